"""The Frisch-Newton interior-point method (Portnoy and Koenker), with Mehrotra's corrector."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from sparkl1._numeric import Array
from sparkl1._solvers.program import Program

MAX_ITERATIONS = 60
TO_BOUNDARY = 0.9995


@dataclass
class _Point:
    """Residual = positive - negative; dual = upper - headroom = lower + footroom."""

    x: Array
    positive: Array
    negative: Array
    headroom: Array
    footroom: Array

    def moved(self, step: "_Point", damping: float) -> tuple["_Point", float]:
        """The farthest point along the step that stays interior, and the dual step's length."""
        primal = _length(damping, (self.positive, step.positive), (self.negative, step.negative))
        dual = _length(damping, (self.headroom, step.headroom), (self.footroom, step.footroom))
        point = _Point(
            self.x + primal * step.x,
            self.positive + primal * step.positive,
            self.negative + primal * step.negative,
            self.headroom + dual * step.headroom,
            self.footroom + dual * step.footroom,
        )
        return point, dual

    def complementarity(self) -> float:
        return float(self.positive @ self.headroom + self.negative @ self.footroom)


def frisch_newton(program: Program, reduction: float) -> Array:
    """Approach the optimum from x = 0, until the barrier has shrunk by the factor `reduction`.

    The rows should be well conditioned and of similar norms. The start is on the central path
    but for rows @ y = 0, so an outlier of any size adds no more to the gap than another row,
    and extreme quantiles start as well as the median.
    """
    width = program.upper - program.lower
    barrier_weights = np.minimum(width, np.quantile(width, 0.95))
    total = 2 * barrier_weights.sum()
    sizes = np.abs(program.target)
    barrier = float(np.quantile(sizes, 0.75)) or float(sizes.mean())
    point = _centred(program, barrier * barrier_weights) if barrier else None
    if point is None:
        return np.zeros(len(program.rows))
    infeasibility = 1.0
    for _ in range(MAX_ITERATIONS):
        try:
            system = _NewtonSystem(program, point)
        except np.linalg.LinAlgError:
            break
        gap = point.complementarity()
        predictor = system.step(0.0, 0.0)
        centring = (point.moved(predictor, 1.0)[0].complementarity() / gap) ** 3
        aim = (min(centring, 1.0) * gap / total) * barrier_weights
        corrector = system.step(
            aim - predictor.positive * predictor.headroom,
            aim - predictor.negative * predictor.footroom,
        )
        point, length = point.moved(corrector, TO_BOUNDARY)
        infeasibility *= 1 - length
        shrunk = point.complementarity() / (total * barrier)
        if max(shrunk, infeasibility) < reduction or not 1e-30 < shrunk < 1e30:
            break
    return point.x


def _centred(program: Program, products: Array) -> _Point:
    """The point with x = 0 whose complementary pairs all multiply to `products`."""
    level = products / (program.upper - program.lower)
    reach = np.hypot(program.target, 2 * level) + np.abs(program.target)
    large, small = level + reach / 2, level + 2 * level * (level / reach)
    above = program.target > 0
    positive, negative = np.where(above, large, small), np.where(above, small, large)
    x = np.zeros(len(program.rows))
    return _Point(x, positive, negative, products / positive, products / negative)


class _NewtonSystem:
    """The normal equations at one point, factored once for the predictor and the corrector."""

    def __init__(self, program: Program, point: _Point) -> None:
        self.rows, self.point = program.rows, point
        self.up, self.down = point.positive / point.headroom, point.negative / point.footroom
        self.diagonal = 1 / (self.up + self.down)
        self.duals = program.upper - point.headroom
        scaled = self.rows * np.sqrt(self.diagonal)
        normal = scaled @ scaled.T
        # The ridge holds x still in directions that no row determines.
        normal[np.diag_indices_from(normal)] += 1e-14 * np.trace(normal)
        self.factor = cho_factor(normal, check_finite=False)

    def step(self, positive_aim: Array | float, negative_aim: Array | float) -> _Point:
        point = self.point
        to_positive = positive_aim / point.headroom - point.positive
        to_negative = negative_aim / point.footroom - point.negative
        pull = to_negative - to_positive
        imbalance = self.rows @ (self.duals + self.diagonal * pull)
        x = cho_solve(self.factor, imbalance, check_finite=False)
        duals = self.diagonal * (pull - x @ self.rows)
        positive, negative = to_positive + self.up * duals, to_negative - self.down * duals
        return _Point(x, positive, negative, -duals, duals)


def _length(damping: float, *pairs: tuple[Array, Array]) -> float:
    fastest = -min(float((change / value).min()) for value, change in pairs)
    return damping / fastest if fastest > damping else 1.0
