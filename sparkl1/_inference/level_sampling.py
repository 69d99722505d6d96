"""The sandwich may sample the largest factor's levels, which can leave some errors unknown.

Once that factor is eliminated, the sandwich is a sum over its levels. If they are too many, a
sample of whole levels estimates it without bias.
"""

import numpy as np

from sparkl1._inference.kernel_pass import LevelSample
from sparkl1._linalg.matrix import Matrix
from sparkl1._numeric import Array, Indices, Mask, hashed_uniform, or_one
from sparkl1._passes.reservoir import Sample, rate_for
from sparkl1._passes.tally import Census

FEWEST_ROWS = 30  # sampled, for a column's density to be known to a fifth or so
MOST_MISCOUNT = 0.3  # of a column's rows; its error is off by about half as much


def largest_factor(rows: Matrix) -> Indices:
    """Return the columns of the largest factor, or no columns if there are no factors."""
    return np.arange(rows.columns)[rows.largest_factor.span if rows.factors else slice(0)]


def choose(
    factors: tuple[Census, ...], sample: Sample, columns: Indices, most_cells: int
) -> tuple[Indices, LevelSample | None]:
    """Return the columns that remain, and the sample of levels, which is None if all levels fit."""
    if not (factors := tuple(each for each in factors if not each.is_sparse)):
        return columns, None
    counts = max((each.counts for each in factors), key=len)
    levels = largest_factor(sample.matrix)
    has_own = np.isin(levels, columns)
    dense, others = np.count_nonzero(columns < len(sample.values)), len(columns) - has_own.sum()
    cells = 1 + np.minimum(others, dense + counts * (len(factors) - 1))
    if cells.sum() <= most_cells:
        return columns, None
    chance = np.minimum(1, counts / cells * rate_for(most_cells, counts / cells, cells))
    chance[~has_own] = 1  # the intercept rests on these
    chosen = hashed_uniform(levels.astype(np.uint64)) < chance
    usual = np.quantile(sample.values, 0.5, axis=1, method="lower")
    return np.setdiff1d(columns, levels[~chosen]), LevelSample(chosen / or_one(chance), usual)


def unknown(
    sample: Sample, columns: Indices, levels: LevelSample, coverage: Array, intercept: bool
) -> Mask:
    """Mark the block columns that the sample misrepresents, and those measured against them."""
    rows, (count, sampled, estimate) = sample.matrix, coverage
    thin = sampled < np.minimum(count, FEWEST_ROWS)
    thin |= np.abs(estimate - count) > MOST_MISCOUNT * count
    thin[largest_factor(rows)] = False
    dense, has_own = rows.dense_columns, np.isin(np.arange(rows.columns), columns)
    # Where a dummy is nearly always 1, the constant rests on its few zeros.
    constant_is_thin = (thin & has_own)[:dense] @ (levels.usual != 0)
    for *_, span in rows.factors:
        if (thin & ~has_own)[span].any():
            thin[span], constant_is_thin = True, True
    if constant_is_thin and intercept:
        thin[0] = True
    elif constant_is_thin:  # any dummies may stand in for the intercept
        thin[:dense] |= np.isin(sample.values, (0, 1)).all(axis=1)
        thin[dense:] = True
    return thin
