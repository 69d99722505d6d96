"""BLAS is kept to one thread, since sparkl1 runs its own work in parallel."""

import ctypes
import importlib
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache, partial
from typing import Any

import threadpoolctl

THREADED_COLUMNS = 800
THREADED_LEVELS = 2500  # a higher limit, since the levels' matrices are only factored
_LINKED_TO_BLAS = ("numpy.linalg._umath_linalg", "scipy.linalg.cython_blas")
_OPENBLAS_NAMES = [
    f"{prefix}openblas_%s_num_threads{suffix}"
    for prefix in ("", "scipy_")
    for suffix in ("", "64_")
]

# The limit is process-wide, so only the first user sets it and only the last restores it.
_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_limiter()())
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


def blas_for(columns: int, levels: int = 0) -> AbstractContextManager[None]:
    """Limit BLAS to one thread, unless the driver factors matrices with very many columns.

    BLAS's threads spin while they wait for each other. On a busy machine, short calls then take
    several times as long as on one thread.
    """
    is_large = columns >= THREADED_COLUMNS or columns + levels >= THREADED_LEVELS
    return nullcontext() if is_large else single_threaded_blas()


def openblas_threads() -> list[tuple[Callable[[], int], Callable[[int], None]]]:
    """Return the thread-count getter and setter of each OpenBLAS that numpy and scipy link to."""
    modules = [ctypes.CDLL(importlib.import_module(name).__file__) for name in _LINKED_TO_BLAS]
    return [
        (getattr(module, name % "get"), getattr(module, name % "set"))
        for module in modules
        for name in _OPENBLAS_NAMES
        if hasattr(module, name % "set")
    ]


@cache
def _limiter() -> Callable[[], AbstractContextManager[Any]]:
    """Choose how to limit BLAS to one thread.

    threadpoolctl 2 has no controller, and prints a traceback at numpy's own OpenBLAS.
    """
    if hasattr(threadpoolctl, "ThreadpoolController"):
        return partial(threadpoolctl.ThreadpoolController().limit, limits=1, user_api="blas")
    if libraries := openblas_threads():
        return partial(_one_thread_each, libraries)
    return partial(threadpoolctl.threadpool_limits, limits=1, user_api="blas")


@contextmanager
def _one_thread_each(libraries: Sequence[tuple[Any, Any]]) -> Iterator[None]:
    with ExitStack() as stack:
        for get_threads, set_threads in libraries:
            stack.callback(set_threads, get_threads())
            set_threads(1)
        yield
