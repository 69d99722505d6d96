"""A step minimises what a pass has summed of the loss, plus the pool's estimate of the rest."""

from dataclasses import replace

import numpy as np

from sparkl1._exact.certificate import Relaxation
from sparkl1._exact.pool import Pool
from sparkl1._linalg.matrix import level_sums
from sparkl1._numeric import Array, Mask, or_one
from sparkl1._solvers.problem import Problem, step_bounds
from sparkl1._solvers.program import Program, Status

LONGEST = 3.0  # times the usual size of a level's residuals, for its step


def take_step(
    pool: Pool, exact: Relaxation, was_above: Mask, trust: float, is_complete: bool
) -> tuple[Problem, Pool]:
    """Step from the pool's solution. Its first rows are those of `exact`.

    Each other row was summed on the side `was_above`, and adds only its kink, where it crosses the
    plane. So only the rows that cross add sampling noise.
    """
    regression, start, others = pool.regression, pool.solution.x, slice(len(exact.rows), None)
    above, mass = was_above[others], pool.sample.mass[others]
    labels = pool.sample.values[regression.target.label, others]
    kinks = Program.of(pool.rows.take(others), labels, -mass * above, mass * ~above)
    constraints = np.zeros(len(exact.program) - len(exact.rows))
    program = Program.join([exact.program, kinks], None if len(constraints) else pool.rows)
    draws = np.concatenate([pool.draws[: len(exact.rows)], constraints, pool.draws[others]])
    problem = regression.problem(program, draws)
    solution = regression.solve(problem, start, is_bounded=False)
    # Where no row ends the descent, keep to what the pool shows. Among many sampled levels there
    # are always some with no such row, and following them far is what stalls a solver.
    if solution.status is Status.NEEDS_STEP_BOUNDS and (is_complete or pool.rows.is_dense):
        problem = with_step_bounds(pool, program, draws)
        solution = regression.solve(problem, start)
    if solution.status is Status.NEEDS_STEP_BOUNDS or is_stopped(problem, solution.x):
        problem = with_step_bounds(pool, program, draws, trust)
        solution = regression.solve(problem, start)
    after = replace(pool, solution=solution, was_above=was_above)
    # A search rests on a step of exactly 0, and rounding may give the same vertex other digits.
    if _have_same_signs(after.residuals, pool.residuals) and _have_same_signs(
        problem.residuals(start), problem.residuals(solution.x)
    ):
        return problem, replace(after, solution=replace(solution, x=start))
    return problem, after


def _have_same_signs(first: Array, second: Array) -> bool:
    return np.array_equal(np.sign(first), np.sign(second))


def with_step_bounds(pool: Pool, program: Program, draws: Array, trust: float = 0.0) -> Problem:
    """Bound each coordinate's step: beyond all rows, or at `trust` times their usual distance."""
    regression, dense = pool.regression, len(pool.regression.whitener)
    limits = pool.limits_beyond_all_rows
    if trust:
        limits = trust * np.append(np.full(dense, pool.dense_extent), _level_extents(pool))
    bounds = step_bounds(program, regression.space.coordinates, pool.solution.x, limits, limits)
    draws = np.pad(draws, (0, len(program) + len(bounds) - len(draws)))
    return regression.problem(Program.join([program, bounds]), draws, len(bounds))


def is_stopped(problem: Problem, x: Array) -> bool:
    """Tell whether a coordinate has gone most of the way to a bound on its step."""
    bounds = np.arange(len(problem.program) - problem.step_bound_rows, len(problem.program))
    floor, ceiling = np.split(problem.program.take(bounds).residuals(x), 2)
    return bool((np.minimum(-floor, ceiling) < 0.1 * (ceiling - floor)).any())


def _level_extents(pool: Pool) -> Array:
    """Return a multiple of each level's geometric mean residual, which outliers hardly move."""
    sizes = np.abs(pool.residuals)
    logs, counts = np.log(or_one(sizes)), pool.counts * (sizes > 0)
    usual = logs @ counts / (counts.sum() or 1)
    extents = [np.zeros(0)]
    for part in pool.rows.entries:
        total = level_sums(part.codes, part.size, counts[part.rows])
        means = level_sums(part.codes, part.size, (logs * counts)[part.rows]) / or_one(total)
        extents.append(LONGEST * np.exp(np.where(total > 0, np.maximum(means, usual), usual)))
    return np.concatenate(extents)
