"""`in_threads` maps a function over inputs on threads in this process."""

import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from sparkl1._blas import single_threaded_blas

_Input = TypeVar("_Input")
_Output = TypeVar("_Output")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    function: Callable[[_Input], _Output],
    inputs: Iterable[_Input],
    stop: threading.Event | None = None,
    most: int = 16,
) -> Iterator[_Output]:
    """Yield the results in order, holding few at a time. `stop` is set as the pool closes."""
    rest = iter(inputs)
    if len(first := list(itertools.islice(rest, 2))) < 2:
        yield from map(function, first)
        return
    workers = min(cores(), most)
    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[_Output]] = deque()
    with single_threaded_blas():
        try:
            for each in itertools.chain(first, rest):
                pending.append(pool.submit(function, each))
                if len(pending) > workers + 1:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            if stop:
                stop.set()
            pool.shutdown(cancel_futures=True)
