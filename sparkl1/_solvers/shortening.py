"""Solve a long dense program exactly, with the signs of all but a few rows taken as known.

If the short program's optimum leaves every other row clearly on its side, its duals and those
rows' slopes prove it for the long one (Portnoy and Koenker).
"""

from dataclasses import replace

import numpy as np

from sparkl1._numeric import Array
from sparkl1._solvers.coordinates import Problem
from sparkl1._solvers.program import Solution
from sparkl1._solvers.smoothing import neighbourhood
from sparkl1._solvers.solve import solve_from

# Smoothing over k rows for each column moves a fitted value by about 1/√(3k) of their distance.
ROWS_PER_COLUMN, FEWEST_ROWS = 10, 600
LEAST_SAVING = 2.5  # the long program's rows over the short one's
ATTEMPTS = 3
WIDEST_WEIGHTS = 1e10  # their sum over the least: a lighter row could hide in the sum's rounding


def solve_shortened(problem: Problem, start: Array) -> Solution | None:
    """None unless the optimum is unique and no summed row is tied: the others need every row."""
    program, count = problem.program, max(FEWEST_ROWS, ROWS_PER_COLUMN * len(start))
    if program.rows.codes or not len(start) or len(program) < LEAST_SAVING * count:
        return None
    if not program.width.sum() < WIDEST_WEIGHTS * program.width.min():
        return None
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            around = neighbourhood(problem, start, count)
    except (np.linalg.LinAlgError, FloatingPointError):
        return None
    if around is None:
        return None
    x, above, used = around.x, around.residuals > 0, np.zeros(len(program), bool)
    used[around.nearest(count)] = True
    for _ in range(ATTEMPTS):
        rows = np.flatnonzero(used)
        short = replace(problem, program=program.reduced_to(rows, above), draws=problem.draws[rows])
        solution = solve_from(short, x, warm=False)
        if solution.duals is None or solution.flat_edges:
            return None
        x = _start_if_same(short, start, solution.x)
        residuals = problem.residuals(x)
        if not (astray := ~used & np.where(above, residuals <= 0, residuals >= 0)).any():
            duals = program.slopes(above)
            duals[rows] = solution.duals
            return replace(solution, x=x, duals=duals)
        if np.count_nonzero(astray) > count:
            return None
        used |= astray | (np.abs(residuals) < np.abs(around.residuals) / 2)
    return None


def _start_if_same(problem: Problem, start: Array, x: Array) -> Array:
    """A search knows that it is at rest by a step of exactly zero."""
    is_same = np.array_equal(np.sign(problem.residuals(start)), np.sign(problem.residuals(x)))
    return start if is_same else x
