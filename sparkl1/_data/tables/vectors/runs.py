"""This pass finds the one-hot runs in a column of vectors.

A run is a range of positions that hold only 0 or 1, with at most one 1 in any fitted row. The data
decides, since ML attributes may be absent or wrong.
"""

from dataclasses import dataclass

import numpy as np

from sparkl1._data.tables.vectors.entries import Entries
from sparkl1._numeric import Indices
from sparkl1._passes.base import Pass

SHORTEST_RUN = 8  # fewer dummies are as quick to multiply as a code is to look up
# Rare flags form hundreds of short runs by chance, and the solver crosses every pair of factors.
MOST_RUNS = 50


@dataclass(frozen=True)
class Run:
    positions: Indices  # those that are 1 in some row
    is_full: bool  # no row is all zero, so the positions sum to a constant


@dataclass
class PositionUsage:
    """This summarises how the fitted rows use each position of the vectors."""

    rows: int
    counts: Indices  # of the rows in which it is not zero
    # The earliest start of a run that includes it: just after the nearest 1 that shares a row with
    # a 1 here, or after the position itself if it holds another number.
    starts: Indices

    def runs(self) -> list[Run]:
        """Pick the longest runs first. Left to right, a rare flag could halve a large factor."""
        used = np.flatnonzero(self.counts)
        ends = np.arange(1, len(used) + 1)
        starts = np.maximum.accumulate(np.searchsorted(used, self.starts[used]))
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
        return PositionUsage(0, np.zeros(self.size, np.int64), np.zeros(self.size, np.int64))

    def add(self, state: PositionUsage, block: Entries) -> PositionUsage:
        fitted, is_one = block.fitted[block.rows], block.values == 1
        state.rows += int(block.fitted.sum())
        state.counts += np.bincount(block.positions[fitted], minlength=self.size)
        numbers = block.positions[fitted & ~is_one]
        state.starts[numbers] = numbers + 1
        rows, ones = block.rows[fitted & is_one], block.positions[fitted & is_one]
        together = rows[1:] == rows[:-1]
        np.maximum.at(state.starts, ones[1:][together], ones[:-1][together] + 1)
        return state

    def merge(self, state: PositionUsage, other: PositionUsage) -> PositionUsage:
        starts = np.maximum(state.starts, other.starts)
        return PositionUsage(state.rows + other.rows, state.counts + other.counts, starts)

    def state_bytes(self) -> int:
        return 16 * self.size
