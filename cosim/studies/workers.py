"""Where jobs run: in local processes, or on a Dask cluster. A worker that dies costs only its own job."""

import multiprocessing
import threading
from collections.abc import Generator, Mapping
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any

from cosim.errors import InputError
from cosim.outputs.painters import follow_parent
from cosim.studies.job import Files, Job, perform

Outcomes = Generator[tuple[str, Files | str], None, None]
"""Each job's name, with its run folder's files or the reason why it has none, as they finish."""

_DIED = "The worker process died, perhaps in OpenDSS or for lack of memory. Run the study again to retry."
_CONNECT_SECONDS = 15


def _serve(pipe: Any) -> None:
    follow_parent()
    with suppress(EOFError, OSError):
        while True:
            pipe.send(perform(pipe.recv(), unpack=False))


class _Worker:
    """A process with a pipe of its own. A shared pool would fail every job when one process dies."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
        self._process.start()
        theirs.close()

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self.pipe.close()


def run_locally(jobs: Mapping[str, Job], processes: int) -> Outcomes:
    """Keep `processes` workers busy, one thread each."""
    waiting = list(jobs)[::-1]
    idle: list[_Worker] = []
    busy: dict[Any, tuple[_Worker, str]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < processes:
                worker, name = idle.pop() if idle else _Worker(), waiting.pop()
                busy[worker.pipe] = worker, name
                with suppress(OSError):  # a dead worker shows below
                    worker.pipe.send(Job(jobs[name].scenario, {}))
            for pipe in wait(list(busy)):
                worker, name = busy[pipe]
                try:
                    outcome = worker.pipe.recv()
                    idle.append(worker)
                except (EOFError, OSError):
                    outcome = _DIED
                    worker.stop()
                del busy[pipe]
                yield name, outcome
    finally:
        for worker in (*idle, *(worker for worker, _ in busy.values())):
            worker.stop()


_ONE_AT_A_TIME = threading.Lock()


def _perform_alone(job: Job) -> Files | str:
    """OpenDSS and matplotlib are not safe to share among a Dask worker's threads."""
    with _ONE_AT_A_TIME:
        return perform(job, unpack=True)


def run_on_cluster(jobs: Mapping[str, Job], address: str) -> Outcomes:
    """Send each job with its files, and take back its run folder."""
    try:
        import distributed
    except ImportError as error:
        raise InputError("--scheduler needs Dask. Install opendss-cosim[cluster].") from error
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}. Check --scheduler.") from error
    with client:
        names = {client.submit(_perform_alone, job, pure=False): name for name, job in jobs.items()}
        for future in distributed.as_completed(list(names), loop=client.loop):
            try:
                outcome = future.result()
            except distributed.KilledWorker:
                outcome = _DIED
            except Exception as error:  # a lost scheduler, or a worker without this package
                outcome = f"The cluster could not run it ({type(error).__name__}: {error})."
            yield names.pop(future), outcome
            future.release()
