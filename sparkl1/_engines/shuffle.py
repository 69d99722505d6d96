"""A pass that shuffles has two stages, `send` and `receive`. The engine moves bytes between."""

import pickle
from collections.abc import Iterable, Iterator
from typing import Any

from sparkl1._blas import single_threaded_blas
from sparkl1._engines.base import Folding, merge
from sparkl1._errors import Sparkl1Error
from sparkl1._passes.base import Item, Pass, State


def send(work: Pass[Item, Any], task: int, items: Iterable[Item]) -> Iterator[tuple[int, bytes]]:
    """Yield (bucket, pickled piece) pairs. The last pair holds the task's own state, or error."""
    folding = Folding(work)
    try:
        with single_threaded_blas():
            for bucket, piece in work.scatter(folding.passing(items)):
                yield bucket, pickle.dumps((True, piece), protocol=5)
    except Sparkl1Error as error:
        folding.error = error
    yield task % work.shuffle_buckets, pickle.dumps((False, folding.outcome), protocol=5)


def receive(work: Pass[Any, State], cells: Iterable[Any]) -> State | Sparkl1Error:
    """Combine everything that was sent to one bucket into one state."""
    total: State | Sparkl1Error = work.start()

    def pieces() -> Iterator[Any]:
        nonlocal total
        for is_piece, content in map(pickle.loads, cells):
            if is_piece:
                yield content
            else:
                total = merge(work, total, content)

    with single_threaded_blas():
        gathered = work.gather(pieces())
    return merge(work, total, gathered)
