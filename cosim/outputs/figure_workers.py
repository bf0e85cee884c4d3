"""Processes that load the plotting library while a run is solved, and then share its figures."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager

_MOST = 4


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def follow_parent() -> None:
    """Leave interrupts to the parent process, and end when it does, however that is."""

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ.update(
        dict.fromkeys(
            ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
        )
    )
    threading.Thread(target=wait, daemon=True).start()


def _prepare(spare_cores: AbstractContextManager[object]) -> None:
    import gc

    follow_parent()
    gc.disable()
    with spare_cores:  # the run itself keeps one
        from validation.report.drawing import warm_up

        warm_up()


@contextmanager
def figure_workers(wanted: bool) -> Iterator[Executor | None]:
    """None where there is no core to spare, or no way to start a process."""
    count = min(core_count(), _MOST)
    if not wanted or count < 2:
        yield None
        return
    try:
        context = multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(count, context, _prepare, (context.Semaphore(count - 1),))
        for _ in range(count):
            pool.submit(int)
    except (OSError, NotImplementedError):
        yield None
        return
    try:
        yield pool
    finally:
        for process in list(pool._processes.values()):  # they hold nothing worth waiting for
            process.kill()
        pool.shutdown(cancel_futures=True)
