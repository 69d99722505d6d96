"""This pass finds the runs in a column of vectors.

A run is a range of positions with at most one entry in any fitted row. If each is 1 the run is
one-hot, and else it is a factor times a number. The data decides, since ML attributes may be absent
or wrong.
"""

from dataclasses import dataclass

import numpy as np

from sparkl1._data.tables.vectors.entries import Entries
from sparkl1._numeric import Indices, Mask
from sparkl1._passes.base import Pass

SHORTEST_RUN = 8  # fewer dummies are as quick to multiply as a code is to look up
# Rare flags form hundreds of short runs by chance, and the solver crosses every pair of factors.
MOST_RUNS = 50


@dataclass(frozen=True)
class Run:
    positions: Indices  # those that some row uses
    is_full: bool  # no row is all zero, so the positions sum to a constant


@dataclass
class PositionUsage:
    """This summarises how the fitted rows use each position of the vectors."""

    rows: int
    counts: Indices  # of the rows in which it is not zero
    # The earliest start of a run that includes it: just after the nearest 1 that shares a row with
    # a 1 here, or after the position itself if it holds another number.
    starts: Indices
    sloped_starts: Indices  # the same, for runs of any numbers

    def runs(self) -> list[Run]:
        """Return the one-hot runs."""
        return self._longest(self.starts)

    def sloped_runs(self, allowed: Mask) -> list[Run]:
        return self._longest(np.where(allowed, self.sloped_starts, np.arange(len(allowed)) + 1))

    def _longest(self, earliest: Indices) -> list[Run]:
        """Pick the longest runs first. Left to right, a rare flag could halve a large factor."""
        used = np.flatnonzero(self.counts)
        ends = np.arange(1, len(used) + 1)
        starts = np.maximum.accumulate(np.searchsorted(used, earliest[used]))
        runs: list[Run] = []
        while len(runs) < MOST_RUNS and (ends - starts).max(initial=0) >= SHORTEST_RUN:
            last = (ends - starts).argmax()
            start, end = starts[last], ends[last]
            positions = used[start:end]
            runs.append(Run(positions, bool(self.counts[positions].sum() == self.rows)))
            starts[start:] = np.maximum(starts[start:], end)
        return sorted(runs, key=lambda run: run.positions[0])


@dataclass(frozen=True)
class RunsPass(Pass[Entries, PositionUsage]):
    size: int

    name = "one-hot runs"

    def start(self) -> PositionUsage:
        return PositionUsage(0, *np.zeros((3, self.size), np.int64))

    def add(self, state: PositionUsage, block: Entries) -> PositionUsage:
        fitted, is_one = block.fitted[block.rows], block.values == 1
        state.rows += int(block.fitted.sum())
        state.counts += np.bincount(block.positions[fitted], minlength=self.size)
        numbers = block.positions[fitted & ~is_one]
        state.starts[numbers] = numbers + 1
        for starts, own in (state.starts, fitted & is_one), (state.sloped_starts, fitted):
            rows, positions = block.rows[own], block.positions[own]
            together = rows[1:] == rows[:-1]
            np.maximum.at(starts, positions[1:][together], positions[:-1][together] + 1)
        return state

    def merge(self, state: PositionUsage, other: PositionUsage) -> PositionUsage:
        starts = np.maximum(state.starts, other.starts)
        sloped = np.maximum(state.sloped_starts, other.sloped_starts)
        return PositionUsage(state.rows + other.rows, state.counts + other.counts, starts, sloped)

    def state_bytes(self) -> int:
        return 24 * self.size
