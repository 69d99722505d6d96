"""Newton's method on a smoothed loss finds the rows near a program's optimum.

Smoothing each row's kink over ±h adds a little noise to the solution. Only the rows within a few
standard errors of that noise stay in play, and they are smoothed over a narrower h in turn.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparkl1._linalg.normal.cholesky import RIDGES
from sparkl1._linalg.normal.equations import Factorisation, NormalEquations
from sparkl1._numeric import Array, Indices, Mask, or_one
from sparkl1._solvers.interior.frisch_newton import ROUGH, line_search, typical
from sparkl1._solvers.problem import Problem
from sparkl1._solvers.program import Program

DEVIATIONS, SMOOTHED = 4.5, 0.3  # rows within the first stay, and that share of them is smoothed
FLOOR = 2.0  # rows' worth of noise in each level and direction
MOST_STEPS, FRESH_STEPS = 20, (0, 1, 3, 6, 10, 15)  # the second get a new Hessian
# From no start, the first kernels hold these shares of the rows, each for so many steps.
OPENING = ((0.7, 1), (0.5, 2), (0.2, MOST_STEPS))
SETTLED = 0.15  # of a standard error, for the mean move of a smoothed row in the last step
THIN = 3  # a level with fewer rows in the kernel is steered by all its rows
HESSIAN_ROWS = 20  # for each column of a dense program; more are a waste
RIDGE = 1e-6  # of the mean curvature: it lets a step follow a direction that no near row has


def neighbourhood(problem: Problem, start: Array, count: int) -> tuple[Array, Indices] | None:
    """Return a point near the optimum and about `count` rows around it, or None.

    At a smoothed optimum the near rows' slopes balance the others', so their program is bounded.
    """
    program, rows = problem.program, np.arange(len(problem.program))
    norms = problem.coordinates.norms(program.rows)
    here = _Smoothed(problem, program, norms, start, program.residuals(start), norms)
    for share, steps in OPENING[-1:] if start.any() else OPENING:
        sizes = np.abs(here.residuals)
        scales = typical(program.rows, sizes)
        if not (width := np.quantile((sizes / scales)[:: 1 + len(sizes) // 5000], share)):
            return None  # they are ties
        here = replace(here, widths=width * scales).descended(steps)
    while here.is_settled:
        errors = here.errors()
        near = np.flatnonzero(np.abs(here.residuals) < DEVIATIONS * errors)
        if len(near) <= count or len(near) > 0.6 * len(rows):
            return (here.x, rows[near]) if len(near) < 0.6 * len(program) else None
        widths = np.minimum(SMOOTHED * DEVIATIONS * errors, here.widths)[near]
        short = here.program.reduced_to(near, here.residuals > 0)
        here = _Smoothed(problem, short, here.norms[near], here.x, here.residuals[near], widths)
        here, rows = here.descended(MOST_STEPS), rows[near]
    return None


@dataclass(frozen=True)
class _Smoothed:
    problem: Problem
    program: Program  # of the rows in play
    norms: Array  # of their dense parts, in the problem's coordinates
    x: Array
    residuals: Array
    widths: Array
    is_settled: bool = False

    def descended(self, steps: int) -> "_Smoothed":
        """Take Newton steps. Between new Hessians their directions are conjugate."""
        program, coordinates = self.program, self.problem.coordinates
        x, residuals, inverse_widths = self.x, self.residuals, 0.5 / self.widths
        middle = program.lower + program.width / 2

        def slopes(residuals: Array) -> Array:
            return middle + program.width * np.clip(residuals * inverse_widths, -0.5, 0.5)

        def descent_along(residuals: Array, change: Array, linear: float, length: float) -> float:
            return float(slopes(residuals - length * change) @ change) + linear

        for number in range(steps):
            if number in FRESH_STEPS:
                if not len(kernel := np.flatnonzero(np.abs(residuals) < self.widths)):
                    break
                hessian, direction, last = self._hessian(residuals, kernel), 0 * x, None
            gradient = coordinates.gradient(program.imbalance(slopes(residuals)))
            newton = hessian.solve(gradient, ROUGH)
            if last is not None:
                direction *= max(0.0, newton @ (gradient - last[0]) / last[1])
            direction, last = direction + newton, (gradient, gradient @ newton)
            change = program.rows.matvec(step := coordinates.step(direction))
            descent = partial(descent_along, residuals, change, float(program.linear @ step))
            length = line_search(descent, float(gradient @ direction), 1e-8)
            x, residuals = x + length * step, residuals - length * change
            moves = np.abs(change[kernel]) * max(length, 1.0) / self.widths[kernel]
            if moves.mean() < SETTLED * np.sqrt(len(x) / (3 * len(kernel))):
                return replace(self, x=x, residuals=residuals, is_settled=True)
        return replace(self, x=x, residuals=residuals, is_settled=False)

    def errors(self) -> Array:
        """Return the standard error that the smoothing gives each row's fitted value."""
        kernel = np.flatnonzero(np.abs(self.residuals) < self.widths)
        weights = self.program.width[kernel]
        weights = np.minimum(
            weights, 100 * np.median(weights)
        )  # a bound is no noisier for its price
        curvatures, squares = weights / (2 * self.widths[kernel]), self.norms[kernel] ** 2
        dense, variances = self.program.rows.dense_columns, np.zeros(len(self.program))
        if squares.any():
            noise = squares @ weights**2 * (1 / 12 + FLOOR * dense / len(kernel))
            variances += self.norms**2 * (dense * noise / (squares @ curvatures) ** 2)
        if self.program.rows.is_dense:
            return np.sqrt(variances)
        cells = self.problem.coordinates.levels(self.program.rows).with_cells(np.square)
        some = cells.take(kernel)
        counts = some.pattern.rmatvec(np.ones(len(kernel)))
        noise = some.rmatvec(weights**2) * (1 / 12 + FLOOR / or_one(counts))
        of_levels = np.where(counts >= THIN, noise / or_one(some.rmatvec(curvatures)) ** 2, 1e200)
        return np.sqrt(variances + cells.matvec(of_levels))

    def _hessian(self, residuals: Array, kernel: Indices) -> Factorisation:
        program, stride = self.program, 1
        if program.rows.is_dense:
            stride = max(1, len(kernel) // max(HESSIAN_ROWS * len(self.x), 3000))
        elif (is_thin := self._in_thin_levels(kernel)).any():
            is_thin[kernel] = True
            kernel = np.flatnonzero(is_thin)
        rows = kernel[::stride]
        reach = 2 * np.maximum(self.widths[rows], np.abs(residuals[rows]))
        white = self.problem.coordinates.rows(program.rows.take(rows))
        curvatures = stride * program.width[rows] / reach
        mean = white.squares(curvatures).mean() if white.dense_columns else 0.0
        return NormalEquations(white).factor(curvatures, RIDGE / RIDGES[0] * mean, is_mild=True)

    def _in_thin_levels(self, kernel: Indices) -> Mask:
        levels = self.program.rows.levels.pattern
        counts = levels.take(kernel).rmatvec(np.ones(len(kernel)))
        is_thin = 1.0 * (counts < THIN)
        return levels.matvec(is_thin) > 0 if is_thin.any() else np.zeros(len(levels), bool)
