"""Preprocessing solves a long dense program exactly, taking all but a few rows' signs as known.

If the short program's optimum leaves every other row clearly on its side, its duals and those
rows' slopes prove it for the long one (Portnoy and Koenker).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from sparkl1._numeric import Array, Indices, or_one
from sparkl1._solvers.interior.frisch_newton import line_search
from sparkl1._solvers.problem import Problem
from sparkl1._solvers.program import Program, Solution

# The short program starts with ten rows for each column, and at least 600. Smoothing over k rows
# for each column moves a fitted value by about 1/√(3k) of their distance.
ROWS_PER_COLUMN, FEWEST_ROWS = 10, 600
LEAST_SAVING = 2.5  # a program is shortened only if it has so many times more rows than that
ATTEMPTS = 3
WIDEST_WEIGHTS = 1e10  # their sum over the least: a lighter row could hide in the sum's rounding

MOST_STEPS = 25
SETTLED = 0.1  # of the smoothing's width, for the usual move of a near row in the last step
LONGEST_MOVE = 0.6  # of that width, for any near row
RIDGE = 1e-6  # of the mean curvature: it lets a step follow a direction that no near row has
THINNEST = 1e-3  # of the mean curvature: with less in some direction, the near rows will not do


def solve_shortened(
    problem: Problem, start: Array, solve: Callable[[Problem, Array, bool], Solution]
) -> Solution | None:
    """Solve with the near rows. Return None on failure, several optima, or a tied summed row."""
    program, count = problem.program, max(FEWEST_ROWS, ROWS_PER_COLUMN * len(start))
    if not program.rows.is_dense or not len(start) or len(program) < LEAST_SAVING * count:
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
        solution = solve(short, x, False)
        if solution.duals is None or solution.flat_edges:
            return None
        x = solution.x
        residuals = problem.residuals(x)
        if not (astray := ~used & np.where(above, residuals <= 0, residuals >= 0)).any():
            duals = program.slopes(above)
            duals[rows] = solution.duals
            return replace(solution, x=x, duals=duals)
        if np.count_nonzero(astray) > count:
            return None
        used |= astray | (np.abs(residuals) < np.abs(around.residuals) / 2)
    return None


@dataclass(frozen=True)
class Neighbourhood:
    x: Array
    residuals: Array
    distances: Array  # of the rows from the plane, by their lengths

    def nearest(self, count: int) -> Indices:
        return np.sort(np.argpartition(self.distances, count)[:count])


def neighbourhood(problem: Problem, start: Array, count: int) -> Neighbourhood | None:
    """Find the optimum of the loss smoothed over `count` rows and the rows' distances, or None.

    At that optimum the near rows' slopes balance the others', so their own program is bounded.
    """
    program, coordinates = problem.program, problem.coordinates
    norms, x, residuals = coordinates.norms(program.rows), start, program.residuals(start)
    is_empty, norms = norms == 0, or_one(norms)
    for _ in range(MOST_STEPS):
        here = Neighbourhood(x, residuals, np.where(is_empty, np.inf, np.abs(residuals) / norms))
        near = here.nearest(count)
        distances = here.distances[near]
        if not 0 < distances.max() < 1e6 * np.median(distances):  # they are ties
            return None
        widths = distances.max() * norms
        gradient = coordinates.gradient(program.imbalance(_slopes(program, residuals, widths)))
        white = coordinates.rows(program.rows.take(near)).as_array()
        scaled = white * np.sqrt(program.width[near] / (2 * widths[near]))
        curvature = scaled @ scaled.T
        mean = curvature.diagonal().mean()
        factor = cho_factor(curvature + RIDGE * mean * np.eye(len(x)), check_finite=False)
        newton = cho_solve(factor, gradient, check_finite=False)
        moves = np.abs(newton @ white) / widths[near]
        if moves.mean() < SETTLED and moves.max() < LONGEST_MOVE:
            return here if factor[0].diagonal().min() ** 2 > THINNEST * mean else None
        step = coordinates.step(newton)
        change = program.rows.matvec(step)
        length = _length(program, residuals, widths, step, change, float(gradient @ newton))
        if not length:
            return None
        x, residuals = x + length * step, residuals - length * change
    return None


def _slopes(program: Program, residuals: Array, widths: Array) -> Array:
    return program.lower + program.width * np.clip(0.5 + residuals / (2 * widths), 0, 1)


def _length(
    program: Program, residuals: Array, widths: Array, step: Array, change: Array, first: float
) -> float:
    def descent(length: float) -> float:
        slopes = _slopes(program, residuals - length * change, widths)
        return float(slopes @ change + program.linear @ step)

    return line_search(descent, first, 1e-8)
