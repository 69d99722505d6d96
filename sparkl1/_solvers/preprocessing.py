"""Preprocessing solves a long program exactly, taking all but a few rows' signs as known.

If the short program's optimum leaves every other row clearly on its side, its duals and those
rows' slopes prove it for the long one (Portnoy and Koenker). `smoothing.py` finds the few rows.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparkl1._numeric import Array
from sparkl1._solvers.problem import Problem
from sparkl1._solvers.program import Solution
from sparkl1._solvers.smoothing import neighbourhood

# The short program may have so many rows for each dense column and each level, and at least 600.
ROWS_PER_COLUMN, ROWS_PER_LEVEL, FEWEST_ROWS = 10, 25, 600
LEAST_SAVING = 2.5  # a program is shortened only if it has so many times more rows than that
ATTEMPTS = 3
WIDEST_WEIGHTS = 1e10  # their sum over the least: a lighter row could hide in the sum's rounding


def solve_shortened(
    problem: Problem, start: Array, solve: Callable[[Problem, Array, bool], Solution]
) -> Solution | None:
    """Solve with the near rows. Return None on failure, several optima, or a tied summed row."""
    program, dense = problem.program, problem.program.rows.dense_columns
    count = max(FEWEST_ROWS, ROWS_PER_COLUMN * dense + ROWS_PER_LEVEL * (len(start) - dense))
    if not len(start) or len(program) < LEAST_SAVING * count:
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
    (x, near), used = around, np.zeros(len(program), bool)
    smoothed, used[near] = program.residuals(x), True
    above = smoothed > 0
    for _ in range(ATTEMPTS):
        rows = np.flatnonzero(used)
        short = replace(problem, program=program.reduced_to(rows, above), draws=problem.draws[rows])
        solution = solve(short, x, False)
        if solution.duals is None or solution.flat_edges:
            return None
        x, residuals = solution.x, problem.residuals(solution.x)
        if not (astray := ~used & np.where(above, residuals <= 0, residuals >= 0)).any():
            duals = program.slopes(above)
            duals[rows] = solution.duals
            return replace(solution, duals=duals)
        if np.count_nonzero(astray) > count:
            return None
        used |= astray | (np.abs(residuals) < np.abs(smoothed) / 2)
    return None
