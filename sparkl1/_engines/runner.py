"""The passes of one fit are counted, timed, shown, and checked against each other."""

import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress

from sparkl1._engines.base import Engine
from sparkl1._errors import DataChangedError
from sparkl1._passes.base import CombinedPass, Item, Pass, State
from sparkl1._passes.block import Block
from sparkl1._passes.tally import Tally, TallyPass

FIRST_SECONDS, NEXT_SECONDS = 1.0, 0.5
ERASE_LINE = "\r\x1b[K"
log = logging.getLogger("sparkl1")


class PassLog:
    """The log runs each pass over the data, and records its name and its duration in seconds."""

    def __init__(self, level: int = logging.INFO) -> None:
        self.entries: list[tuple[str, float]] = []
        self.level = level

    def run(self, engine: Engine, work: Pass[Item, State]) -> State:
        start, number = time.perf_counter(), len(self.entries) + 1
        engine.title = f"sparkl1: pass {number}: {work.name}"
        is_shown = self.level >= logging.INFO
        with showing(engine.title, engine.progress) if is_shown else nullcontext():
            state = engine.run(work)
        self.entries.append((work.name, time.perf_counter() - start))
        log.log(self.level, "pass %d: %s, %.1f s", number, *self.entries[-1])
        return state


class PassRunner:
    def __init__(self, engine: Engine, columns: int, log: PassLog | None = None) -> None:
        self.engine, self.columns, self.log = engine, columns, log or PassLog()
        self.first: Tally | None = None

    @property
    def partitions(self) -> int:
        return self.engine.partitions

    @property
    def passes(self) -> int:
        return len(self.log.entries)

    @property
    def tally(self) -> Tally:
        return self.first or Tally()

    def run(self, work: Pass[Block, State]) -> State:
        tally, state = self.log.run(self.engine, CombinedPass(TallyPass(), work))
        if self.first is None:
            self.engine.confirm_all_was_read()
        self.first = self.first or tally
        if tally != self.first:
            counts = f"{self.first.rows:,} rows became {tally.rows:,}"
            raise DataChangedError(
                f"the data changed before pass {self.passes}: "
                f"{'the values differ' if tally.rows == self.first.rows else counts}; "
                "fit a snapshot, such as a table version or a saved copy"
            )
        return state


@contextmanager
def showing(title: str, progress: Callable[[], str]) -> Iterator[None]:
    """Show a progress line, erased afterwards, on a terminal but not a file, pipe or notebook."""
    is_terminal = getattr(sys.stderr, "isatty", bool)() and os.environ.get("TERM") != "dumb"
    if not is_terminal or os.environ.get("SPARKL1_PROGRESS") == "0":
        yield
        return
    done = threading.Event()
    thread = threading.Thread(target=_show, args=(title, progress, done), daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(NEXT_SECONDS)


def _show(title: str, progress: Callable[[], str], done: threading.Event) -> None:
    start = time.monotonic()
    if done.wait(FIRST_SECONDS):
        return
    with suppress(Exception):  # whatever has gone wrong, the pass itself will say
        while not done.is_set():
            parts = filter(None, [title, progress(), f"{time.monotonic() - start:.0f} s"])
            print(ERASE_LINE + ", ".join(parts), end="", file=sys.stderr, flush=True)
            done.wait(NEXT_SECONDS)
    print(ERASE_LINE, end="", file=sys.stderr, flush=True)
