"""The passes of one fit are counted, timed, shown, and checked against each other."""

import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

from sparkl1._engines.base import COPY_FRAME_FROM, Engine
from sparkl1._errors import DataChangedError
from sparkl1._passes.base import CombinedPass, Item, Pass, State
from sparkl1._passes.block import Block
from sparkl1._passes.data import Data
from sparkl1._passes.keeping import KeepingPass
from sparkl1._passes.revision import revised
from sparkl1._passes.tally import Tally, TallyPass

FIRST_SECONDS, NEXT_SECONDS = 1.0, 0.5
ERASE_LINE = "\r\x1b[K"
log = logging.getLogger("sparkl1")


class PassLog:
    """The log records the name and seconds of each step that reads rows, and counts the passes."""

    def __init__(self, level: int = logging.INFO) -> None:
        self.entries: list[tuple[str, float]] = []
        self.level, self.passes = level, 0
        self.is_in_hand = False  # all the rows are on the driver, so later steps read none

    def run(self, engine: Engine, work: Pass[Item, State]) -> State:
        with self.step(engine, work.name):
            return engine.run(work)

    def rename_last_step(self, name: str) -> None:
        self.entries[-1] = name, self.entries[-1][1]
        log.log(self.level, "pass %d gave the %s", self.passes, name)

    @contextmanager
    def step(self, engine: Engine, name: str, is_pass: bool = True) -> Iterator["_Step"]:
        start, step = time.perf_counter(), _Step(name, is_pass)
        if self.is_in_hand:
            yield step
            return
        engine.title = f"sparkl1: {step.title(self.passes + 1)}"
        is_shown = self.level >= logging.INFO
        with showing(engine.title, engine.progress) if is_shown else nullcontext():
            yield step
        self.passes += step.is_pass
        self.entries.append((step.name, time.perf_counter() - start))
        log.log(self.level, "%s, %.1f s", step.title(self.passes), self.entries[-1][1])


@dataclass
class _Step:
    name: str
    is_pass: bool  # over all the rows

    def title(self, number: int) -> str:
        return f"pass {number}: {self.name}" if self.is_pass else self.name


class PassRunner(Data):
    def __init__(self, engine: Engine, columns: int, log: PassLog | None = None) -> None:
        self.engine, self._columns, self.log = engine, columns, log or PassLog()
        self.first: Tally | None = None  # of the blocks as they are read
        self.kept: Engine | None = None
        self.revise: Callable[[Block], Block] | None = None  # each block, after a revision
        self.may_start_again = False

    @property
    def columns(self) -> int:
        return self._columns

    @property
    def partitions(self) -> int:
        return self.engine.partitions

    @property
    def passes(self) -> int:
        return self.log.passes

    @property
    def tally(self) -> Tally:
        return self.first or Tally()

    @property
    def room(self) -> float:
        return self.engine.room

    @property
    def is_in_memory(self) -> bool:
        return self.engine.is_in_memory

    def expect(self, later_passes: int) -> None:
        if self.engine.has_previews:
            self.engine.expected = later_passes
            self.may_start_again = self.engine.copy_pays_from == COPY_FRAME_FROM and bool(self.room)

    def expected_rows(self) -> int | None:
        return self.tally.weighted_rows if self.first else self.engine.expected_rows()

    def run(self, work: Pass[Block, State]) -> State:
        counted = CombinedPass(TallyPass(), *self.riders(), revised(work, self.revise))
        tally, *found, state = self.log.run(self.engine, counted)
        self._check(tally, found)
        return state

    def keep(self, work: Pass[Block, State]) -> tuple[State, Data]:
        self.close()
        is_revised = self.revise is not None
        with self.log.step(self.engine, work.name) as step:
            checked = CombinedPass(*self.riders(), revised(work, self.revise))
            keeping, self.kept = self.engine.keep(KeepingPass(checked))
            step.name += f" (kept {keeping.kept.rows / max(1, keeping.all.rows):.1%})"
        *found, state = keeping.state
        self._check(keeping.all, found)
        return state, _KeptRows(self, self.kept, keeping.kept, None if is_revised else self.revise)

    def riders(self) -> list[Pass[Block, Any]]:
        """Return what else the next pass is to find."""
        return []

    def take_in(self, *found: Any) -> None:
        """Take the states of the first pass's riders."""

    def start_again_from_a_copy(self) -> bool:
        """Prepare to fit a DataFrame whose rows differ from read to read, if that can be done."""
        if not self.may_start_again:
            return False
        log.info("the rows differ from one read to the next: starting again, from a copy")
        self.first, self.may_start_again = None, False
        self.engine.close()
        self.engine.has_previews, self.engine.expected = False, Engine.expected
        return True

    def close(self) -> None:
        """Free the kept rows."""
        if self.kept:
            self.kept.__exit__()
        self.kept = None

    def _check(self, tally: Tally, found: list[Any]) -> None:
        self.revision = None
        if self.first is None:
            self.engine.confirm_all_was_read()
            self.first = tally
            self.take_in(*found)
        require_same(self.first, tally, f"before pass {self.passes}")


@dataclass
class _KeptRows(Data):
    """A lost executor's rows are read and sifted again, so each pass checks their fingerprint."""

    runner: PassRunner
    engine: Engine
    first: Tally
    revise: Callable[[Block], Block] | None

    def run(self, work: Pass[Block, State]) -> State:
        with self.runner.log.step(self.engine, f"{work.name} in the kept rows", is_pass=False):
            tally, state = self.engine.run(CombinedPass(TallyPass(), revised(work, self.revise)))
        self.runner.may_start_again &= tally == self.first
        require_same(self.first, tally, "before some lost rows were read again")
        return state


def require_same(first: Tally, tally: Tally, when: str) -> None:
    if tally != first:
        counts = f"{first.rows:,} rows became {tally.rows:,}"
        cause = "the values differ" if tally.rows == first.rows else counts
        raise DataChangedError(
            f"the data changed {when}: {cause}; "
            "fit a snapshot, such as a table version or a saved copy"
        )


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
