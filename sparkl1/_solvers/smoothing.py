"""Newton's method on a smoothed loss finds the rows near a program's optimum.

Smoothing each row's kink over ±h adds a little noise to the solution. Only the rows within a few
standard errors of that noise stay in play, and they are smoothed over a narrower h in turn.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparkl1._linalg.normal.cholesky import RIDGES
from sparkl1._linalg.normal.equations import Factorisation, NormalEquations
from sparkl1._linalg.rank import regular_inverse, triangle
from sparkl1._numeric import Array, Indices, Mask, or_one, rough_norms
from sparkl1._solvers.interior.frisch_newton import ROUGH, line_search, typical
from sparkl1._solvers.problem import Problem
from sparkl1._solvers.program import Program

DEVIATIONS, SMOOTHED = 4.5, 0.3  # rows within the first stay, and that share of them is smoothed
BIAS = 0.08  # of h: skewed noise moves a smoothed optimum too
FLOOR = 2.0  # rows' worth of noise in each level and direction
MOST_STEPS, FRESH_STEPS = 20, (0, 1, 3, 6, 10, 15)  # the second get a new Hessian
KERNEL_SHARE = 0.2  # of the rows, at the median
SETTLED = 0.15  # of a standard error, for the mean move of a smoothed row in the last step
THIN = 3  # a level with fewer rows in the kernel is steered by all its rows
LEAN, WIDENINGS = 0.6, 4  # of what its near rows can balance: a level that needs more is widened
REMOTE = 5.0  # times the usual length of a row
FEWEST_PER_LEVEL = 50  # rows, at the median; with fewer, most would stay in play
HESSIAN_ROWS = 20  # for each column of a dense program; more are a waste
WIDE = 100  # columns, beyond which a Hessian costs more than several steps
RIDGE = 1e-6  # of the mean curvature: it lets a step follow a direction that no near row has


def neighbourhood(problem: Problem, start: Array, count: int) -> tuple[Array, Indices] | None:
    """Return a point near the optimum and about `count` rows around it, or None.

    At a smoothed optimum the near rows' slopes balance the others', so their program is bounded.
    """
    program, rows = problem.program, np.arange(len(problem.program))
    quantile = float(np.mean(program.upper / program.width))
    tail = (2 * min(quantile, 1 - quantile)) ** 0.7  # a kernel must not reach far beyond a tail
    if tail * len(program) < FEWEST_PER_LEVEL * program.rows.levels.columns:
        return None
    cells, residuals = problem.coordinates.unexplained(program.rows), program.residuals(start)
    norms = rough_norms(problem.coordinates.whitener, cells)
    is_remote = norms > REMOTE * np.median(norms[:: 1 + len(norms) // 5000])
    here = _Smoothed(problem, program, cells, is_remote, start, residuals, np.abs(residuals))
    # From no start, the median comes first: a wide kernel would carry a tail's plane far away.
    median = Program.of(program.rows, program.target, -program.width / 2, program.width / 2)
    opening = [(median, 0.7, 1), (program, 0.5 * tail, 3)] * (not start.any())
    for stage, share, steps in [*opening, (program, KERNEL_SHARE * tail, MOST_STEPS)]:
        sizes = np.abs(here.residuals)
        scales = typical(program.rows, sizes)
        if not (width := np.quantile((sizes / scales)[:: 1 + len(sizes) // 5000], share)):
            return None  # they are ties
        here = replace(here, program=stage, widths=width * scales).descended(steps)
    while here.is_settled:
        short, near, reach = here.narrowed(count)
        if len(near) <= 1.5 * count or len(near) > 0.6 * len(rows):
            return (here.x, rows[near]) if len(near) < 0.6 * len(program) else None
        widths, cells = (
            np.minimum(SMOOTHED * reach, here.widths)[near],
            here.cells.take(near, axis=1),
        )
        here = _Smoothed(
            problem, short, cells, here.is_remote[near], here.x, here.residuals[near], widths
        )
        here, rows = here.descended(MOST_STEPS), rows[near]
    return None


@dataclass(frozen=True)
class _Smoothed:
    problem: Problem
    program: Program  # of the rows in play
    cells: Array  # of their dense columns, less what the levels explain
    is_remote: Mask  # so far out that they may hold a direction alone, with none in the kernel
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
            if number in FRESH_STEPS[:: 1 + 2 * (len(self.cells) > WIDE)]:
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

    def narrowed(self, fewest: int) -> tuple[Program, Indices, Array]:
        """Return the program of the rows that stay in play, their places, and each row's reach."""
        reach = DEVIATIONS * np.maximum(self._errors(), BIAS * self.widths)
        ratios = np.abs(self.residuals) / reach
        if np.count_nonzero(ratios < 1) < (fewest := min(fewest, len(ratios) - 1)):
            reach *= np.partition(ratios, fewest)[fewest]
        for _ in range(WIDENINGS):
            near = np.flatnonzero(np.abs(self.residuals) < reach)
            short = self.program.reduced_to(near, self.residuals > 0)
            # By chance a level may have too few near rows to balance its others.
            pull = np.abs(short.imbalance(short.lower + short.width / 2))
            is_lean = (pull > LEAN * abs(short.rows).rmatvec(short.width / 2))[len(self.cells) :]
            if not is_lean.any():
                break
            reach *= 1 + 2 * (self.program.rows.levels.pattern.matvec(1.0 * is_lean) > 0)
        return short, near, reach

    def _errors(self) -> Array:
        """Return the standard error that the smoothing gives each row's fitted value."""
        kernel = np.flatnonzero(np.abs(self.residuals) < self.widths)
        weights = self.program.width[kernel]
        # A bound is no noisier for its price.
        weights = np.minimum(weights, 100 * np.median(weights))
        curvatures = weights / (2 * self.widths[kernel])
        variances = self._dense_errors(kernel, weights, curvatures) ** 2
        if self.program.rows.is_dense:
            return np.sqrt(variances)
        cells = self.problem.coordinates.levels(self.program.rows).with_cells(np.square)
        some = cells.take(kernel)
        counts = some.pattern.rmatvec(np.ones(len(kernel)))
        noise = some.rmatvec(weights**2) * (1 / 12 + FLOOR / or_one(counts))
        of_levels = np.where(counts >= THIN, noise / or_one(some.rmatvec(curvatures)) ** 2, 1e200)
        return np.sqrt(variances + cells.matvec(of_levels))

    def _dense_errors(self, kernel: Indices, weights: Array, curvatures: Array) -> Array:
        """Apply the sandwich formula. A direction with few rows in the kernel gets the floor."""
        if not len(self.cells):
            return np.zeros(len(self.program))
        some = slice(None, None, stride := self._stride(len(kernel)))
        whitener = self.problem.coordinates.whitener
        white = whitener.T @ self.cells.take(kernel[some], axis=1)
        root = regular_inverse(white * np.sqrt(stride * curvatures[some]))
        white = root.T @ white
        leverage = curvatures[some] * np.square(white).sum(axis=0)
        white *= weights[some] * np.sqrt(stride * (1 / 12 + FLOOR * leverage))
        return rough_norms(whitener @ root @ triangle(white).T, self.cells)

    def _stride(self, rows: int) -> int:
        return max(1, rows // max(HESSIAN_ROWS * len(self.cells), 10_000))

    def _hessian(self, residuals: Array, kernel: Indices) -> Factorisation:
        program = self.program
        stride = self._stride(len(kernel)) if program.rows.is_dense else 1
        counts = 1.0 * (self.is_remote | self._in_thin_levels(kernel))  # that each row stands for
        chosen = kernel[counts[kernel] == 0][::stride]
        counts[chosen] = stride
        rows = np.flatnonzero(counts)
        own, widths = residuals[rows], self.widths[rows]
        secants = np.where(own > 0, program.upper[rows], -program.lower[rows]) / np.maximum(
            np.abs(own), widths
        )
        white = self.problem.coordinates.rows(program.rows.take(rows))
        curvatures = counts[rows] * np.where(
            np.abs(own) < widths, program.width[rows] / (2 * widths), secants
        )
        mean = white.squares(curvatures).mean() if white.dense_columns else 0.0
        return NormalEquations(white).factor(curvatures, RIDGE / RIDGES[0] * mean, is_mild=True)

    def _in_thin_levels(self, kernel: Indices) -> Mask:
        levels = self.program.rows.levels.pattern
        counts = levels.take(kernel).rmatvec(np.ones(len(kernel)))
        is_thin = 1.0 * (counts < THIN)
        return levels.matvec(is_thin) > 0 if is_thin.any() else np.zeros(len(levels), bool)
