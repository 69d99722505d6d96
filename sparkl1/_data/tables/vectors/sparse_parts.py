"""This module decides which positions of a column of vectors stay sparse."""

from dataclasses import dataclass

import numpy as np

from sparkl1._data.columns import MAX_COLUMNS
from sparkl1._data.tables.vectors.runs import PositionUsage, Run
from sparkl1._numeric import Indices, Mask

MOST_FILLED = 0.2  # the share of rows that use a sparse position
SHORTEST_PART = 33  # positions; fewer are as fast if they are dense
# Rare words form runs by chance, but those cover few rows, and a true factor's run covers many.
LEAST_COVERED = 0.25
# With more columns per row than this and no penalty, only dense algebra finds the dependent ones.
SQUARE = 0.8
# A dense lasso is wide from this many columns, if it has fewer than this many rows for each.
FEWEST_WIDE, ROWS_PER_WIDE = 200, 4


@dataclass(frozen=True)
class SparsePart:
    positions: Indices
    is_slope: bool  # no row has two entries in it


def is_wide(rows: int, columns: int) -> bool:
    """Tell whether a lasso on so many dense columns is better solved as if they were sparse."""
    return columns > MAX_COLUMNS or (columns >= FEWEST_WIDE and ROWS_PER_WIDE * columns > rows)


def divide(usage: PositionUsage, penalised: bool) -> tuple[list[Run], list[SparsePart]]:
    """Return the one-hot runs and the sparse parts. Any other position that is used is dense."""

    def is_factor(run: Run) -> bool:
        is_huge = len(run.positions) > MAX_COLUMNS / 2 and not penalised
        return is_huge or usage.counts[run.positions].sum() >= LEAST_COVERED * usage.rows

    all_runs, left = usage.runs(), usage.counts > 0
    for run in (runs := list(filter(is_factor, all_runs))):
        left[run.positions] = False
    is_rare = usage.counts <= MOST_FILLED * usage.rows
    sloped = (run.positions for run in usage.sloped_runs(left) if is_factor(run))
    parts = [SparsePart(each, True) for each in sloped if len(each) >= SHORTEST_PART]
    for part in parts:
        left[part.positions] = False
    if not penalised:
        is_rare &= not SQUARE * usage.rows < np.count_nonzero(left) <= MAX_COLUMNS
        groups = _ranges(left & is_rare, usage.counts > 0)
    else:  # no column is aliased, so their order does not matter
        all_are_sparse = is_wide(usage.rows, int(np.count_nonzero(left & ~is_rare)))
        groups = [np.flatnonzero(left & (is_rare | all_are_sparse))]
    parts += [SparsePart(each, False) for each in groups if len(each) >= SHORTEST_PART]
    return (runs, parts) if parts else (all_runs, [])


def _ranges(chosen: Mask, used: Mask) -> list[Indices]:
    """Split the chosen positions wherever another used one stands between them."""
    positions = np.flatnonzero(chosen)
    before = np.cumsum(used & ~chosen)[positions]
    return np.split(positions, np.flatnonzero(np.diff(before)) + 1)
