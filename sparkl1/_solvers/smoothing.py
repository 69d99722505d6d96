"""Newton's method on a smoothed loss finds the few rows among which a dense optimum lies.

Each kink is spread over the distance that holds the nearest rows, in the manner of Madsen and
Nielsen's finite smoothing. Only those rows have curvature, so a step costs two products with the
matrix, where an interior point costs as many as there are columns.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from sparkl1._numeric import Array, Indices, or_one
from sparkl1._solvers.coordinates import Problem
from sparkl1._solvers.interior import line_search
from sparkl1._solvers.program import Program

MOST_STEPS = 25
SETTLED = 0.1  # of the smoothing's width, for the usual move of a near row in the last step
LONGEST_MOVE = 0.6  # of that width, for any near row
RIDGE = 1e-6  # of the mean curvature: it lets a step follow a direction that no near row has
THINNEST = 1e-3  # of the mean curvature: with less in some direction, the near rows will not do


@dataclass(frozen=True)
class Neighbourhood:
    x: Array
    residuals: Array
    distances: Array  # of the rows from the plane, by their lengths

    def nearest(self, count: int) -> Indices:
        return np.sort(np.argpartition(self.distances, count)[:count])


def neighbourhood(problem: Problem, start: Array, count: int) -> Neighbourhood | None:
    """Around the optimum of the loss that is smoothed over so many rows. None if it is not found.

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
        white = coordinates.rows(program.rows.take(near)).dense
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
