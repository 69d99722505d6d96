"""Threads in this process. BLAS keeps to one, since we parallelise above it."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_Input = TypeVar("_Input")
_Output = TypeVar("_Output")

# The limit is process-wide, so only the first user sets it and only the last restores it.
_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@cache
def _controller() -> Any:
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    function: Callable[[_Input], _Output],
    inputs: Sequence[_Input],
    stop: threading.Event | None = None,
) -> Iterator[_Output]:
    """Results in order, with few held at a time. `stop` is set when no more are wanted."""
    if len(inputs) < 2:
        yield from map(function, inputs)
        return
    workers = min(cores(), 16)
    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[_Output]] = deque()
    with single_threaded_blas():
        try:
            for each in inputs:
                pending.append(pool.submit(function, each))
                if len(pending) > workers + 1:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            if stop:
                stop.set()
            pool.shutdown(cancel_futures=True)
