"""Where tasks run: in local processes, or on a Dask cluster.

Each has a process to itself, so a crash costs only it.
"""

import os
import pickle
import queue
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

from cosim.errors import InputError
from cosim.studies.job import release

DIED = "The worker process died, perhaps in OpenDSS or for lack of memory. Run it again to retry."
_CONNECT_SECONDS, _WORKER_SECONDS = 15, 120
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)


class _Processes:
    """Child processes that are kept for the next task.

    They end with their input, and so with this process.
    """

    def __init__(self) -> None:
        self._idle, self._all = queue.SimpleQueue[Any](), list[Any]()

    def perform(self, task: bytes) -> Any:
        """What the pickled function returns, or `DIED`."""
        try:
            process = self._idle.get_nowait()
        except queue.Empty:
            environment = os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
            command = [sys.executable, "-P", "-m", "cosim.studies.child"]
            process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment
            )
            self._all.append(process)
        try:
            pickle.dump(task, process.stdin)
            process.stdin.flush()
            outcome = pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            process.kill()
            return DIED
        self._idle.put(process)
        return outcome

    def stop(self) -> None:
        for process in self._all:
            process.kill()
            with suppress(OSError), process:
                pass


class Pool:
    """Takes tasks at any time, and gives back each one's outcome, or a sentence on why it has none."""

    def __init__(
        self, start: Callable[[bytes], Any], size: Callable[[], int], check: Callable[[], None]
    ) -> None:
        self._start, self._size, self._check = start, size, check
        self._done, self._running = queue.SimpleQueue[Any](), dict[Any, Any]()

    def __len__(self) -> int:
        return len(self._running)

    @property
    def size(self) -> int:
        """How many tasks can run at once."""
        return max(self._size(), 1)

    def submit(self, name: Any, task: Callable[[], Any]) -> None:
        """`task` must be a function of this package, or a `partial` of one."""
        self._running[name] = future = self._start(pickle.dumps(task))
        future.add_done_callback(lambda _: self._done.put(name))

    def next_outcome(self) -> tuple[Any, Any]:
        """Wait for any task to finish."""
        while True:
            try:
                name = self._done.get(timeout=1)
            except queue.Empty:
                self._check()
                continue
            try:
                return name, self._running.pop(name).result()
            except Exception as error:  # a lost scheduler, or a worker without this package
                return name, f"The cluster could not run it ({type(error).__name__}: {error})."


@contextmanager
def pool_of(processes: int, scheduler: str | None, on_notice: Callable[[str], None]) -> Iterator[Pool]:
    """Of so many local processes, or of the workers of a Dask scheduler."""
    if scheduler:
        with _cluster(scheduler, on_notice) as pool:
            yield pool
        return
    children, threads = _Processes(), ThreadPoolExecutor(processes)
    try:
        yield Pool(lambda task: threads.submit(children.perform, task), lambda: processes, lambda: None)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        children.stop()
        threads.shutdown()
        children.stop()  # any that a thread was just starting


_OF_THIS_WORKER = _Processes()


def _on_worker(task: bytes, clients_release: str) -> Any:
    if release() != clients_release:
        return (
            f"A worker has release {release()}, and the client {clients_release}. Install the same on both."
        )
    return _OF_THIS_WORKER.perform(task)


@contextmanager
def _cluster(address: str, on_notice: Callable[[str], None]) -> Iterator[Pool]:
    try:
        import distributed
    except ImportError as error:
        raise InputError("--scheduler needs Dask. Install opendss-cosim[cluster].") from error
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}. Check --scheduler.") from error

    def check() -> None:
        """A cluster that scales itself starts its workers only once it has tasks."""
        if not client.nthreads():
            on_notice(f"The Dask scheduler at {address} has no workers. Waiting {_WORKER_SECONDS} s for one.")
            try:
                client.wait_for_workers(1, _WORKER_SECONDS)
            except TimeoutError:
                raise InputError(
                    f"No worker joined {address}. Start one with `dask worker {address}`."
                ) from None

    with client:
        yield Pool(
            lambda task: client.submit(_on_worker, task, release(), pure=False),
            lambda: sum(client.nthreads().values()),
            check,
        )
