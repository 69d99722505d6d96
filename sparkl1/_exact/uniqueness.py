"""This module finds the coefficients that could move far without changing the loss."""

import numpy as np

from sparkl1._exact.pool import Pool
from sparkl1._numeric import Array, Indices, or_one
from sparkl1._solvers.problem import Problem

# A flat stretch matters if it is several standard errors long, each about mean |r| / √rows. The
# usual gap between neighbouring residuals, as at the median of an even count, is mean |r| / rows.
FAR = 3.5
FEWEST_ROWS = 100  # among thousands of smaller levels, some have a long gap by chance
FLAT = 1e-10  # of a level's weight, for its slope
NOTABLE = 0.1  # of the largest change along an edge, for another column to be named too


def ambiguous_columns(pool: Pool, problem: Problem) -> list[int]:
    """Return the block columns that can move far along a flat edge, or as one level alone."""
    columns = [_along_edge(pool, step) for step in pool.solution.flat_edges]
    if problem.program.rows.factors:
        columns.append(_of_levels(pool, problem))
    return pool.regression.kept[np.unique(np.concatenate([[], *columns])).astype(int)].tolist()


def _along_edge(pool: Pool, step: Array) -> Indices:
    moves, mass = np.abs(pool.rows.matvec(step)), pool.sample.mass
    if not moves.any():
        return np.zeros(0, int)
    moves, largest = moves / moves.max(), moves.max()
    rows = (pool.counts @ moves) ** 2 / (pool.counts @ moves**2)
    usual = (mass * moves) @ np.abs(pool.residuals)
    far = largest * (mass @ moves**2) * np.sqrt(rows) > FAR * usual
    changes = np.abs(step) * pool.regression.magnitudes[pool.regression.kept]
    return np.flatnonzero(far & (changes >= NOTABLE * changes.max()))


def _of_levels(pool: Pool, problem: Problem) -> Indices:
    program, rows, sizes = problem.program, pool.rows, np.abs(pool.residuals)
    signs, weights = problem.residuals(pool.solution.x), rows.rmatvec(pool.sample.mass)
    flat_up = program.imbalance(program.slopes(signs > 0)) > -FLAT * weights
    flat_down = program.imbalance(program.slopes(signs >= 0)) < FLAT * weights
    counts, lengths = rows.rmatvec(pool.counts), np.zeros(rows.columns)
    for codes, size, span in rows.factors:
        for flat, side in ((flat_up, pool.residuals > 0), (flat_down, pool.residuals < 0)):
            free = np.append(flat[span] & (counts[span] >= FEWEST_ROWS), False)
            chosen, nearest = side & free[codes], np.full(size, np.inf)
            np.minimum.at(nearest, codes[chosen], sizes[chosen])
            lengths[span] += np.where(nearest < np.inf, nearest, 0)
    typical = rows.rmatvec(pool.sample.mass * sizes) / or_one(weights)
    return np.flatnonzero((lengths > 0) & (lengths * np.sqrt(np.abs(counts)) > FAR * typical))
