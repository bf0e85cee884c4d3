"""How kernels are compiled."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import numba

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def compiled(**options: Any) -> Callable[[Kernel], Kernel]:
    """`numba.njit`, cached on disk wherever there is a folder that can be written."""

    def decorate(function: Kernel) -> Kernel:
        try:
            return numba.njit(cache=True, error_model="numpy", **options)(function)
        except RuntimeError:  # a read-only install, and no home folder either
            return numba.njit(error_model="numpy", **options)(function)

    return decorate


@cache
def thread_pool() -> ThreadPoolExecutor:
    """For work that releases the interpreter's lock. `NUMBA_NUM_THREADS` sets its size."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS)
