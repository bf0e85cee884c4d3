"""A whole federation on this machine: a broker, and a process for each group of agents."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict
from typing import IO

from controllers.errors import LinkError
from controllers.links.federation import GROUP, Broker, Federation

_ONE_THREAD = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


class Processes:
    """A `Carrier`. Each process runs `module`, and reads from its input its parcel and where to join.

    A process ends when its input closes, so none outlives this one, however that ends.
    """

    def __init__(self, module: str, parcels: Sequence[object], timeout_seconds: float) -> None:
        self._children: list[tuple[subprocess.Popen[bytes], IO[bytes]]] = []
        with ExitStack() as stack:
            broker = Broker(len(parcels) + 1, timeout_seconds)
            stack.callback(broker.close)
            environment = os.environ | dict.fromkeys(_ONE_THREAD, "1")
            environment["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
            for number in range(1, len(parcels) + 1):
                log = stack.enter_context(tempfile.TemporaryFile())
                command = [sys.executable, "-P", "-m", module, f"{GROUP}{number}"]
                child = subprocess.Popen(
                    command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=environment
                )
                stack.callback(_end, child)
                self._children.append((child, log))
            for number, ((child, _), parcel) in enumerate(zip(self._children, parcels, strict=True), 1):
                order = {
                    "number": number,
                    "count": len(parcels),
                    "address": asdict(broker.address),
                    "parcel": parcel,
                }
                assert child.stdin
                with suppress(OSError):  # it has ended, and `_check` will say why
                    child.stdin.write(json.dumps(order).encode() + b"\n")
                    child.stdin.flush()
            self._federation = Federation(broker.address, len(parcels), self._check)
            stack.callback(self._federation.close)
            self._stack = stack.pop_all()

    def _check(self) -> None:
        ended = [(i, *x) for i, x in enumerate(self._children, 1) if x[0].poll()]
        # One that was killed explains the others, which end with a complaint of their own.
        for number, child, log in sorted(ended, key=lambda x: x[1].returncode == COMPLAINED):
            log.seek(0)
            last_words = log.read().decode(errors="replace").strip().splitlines()[-1:]
            raise LinkError(
                f"The process {GROUP}{number} (pid {child.pid}) ended with status {child.returncode}. "
                + "".join(last_words)
            )

    def exchange(self, downlink: bytes) -> bytes:
        """One turn."""
        return self._federation.exchange(downlink)

    def close(self) -> None:
        """Leave the federation, end the processes, and stop the broker."""
        self._stack.close()


COMPLAINED = 2
"""The status of a process that has said why it stops."""


def _end(child: subprocess.Popen[bytes]) -> None:
    child.kill()
    child.wait()
    with suppress(OSError):
        assert child.stdin
        child.stdin.close()
