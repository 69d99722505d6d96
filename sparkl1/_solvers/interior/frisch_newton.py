"""This is Portnoy and Koenker's Frisch-Newton interior-point method, with Mehrotra's corrector.

It departs from theirs in three ways. The start is on the central path but for the balance of the
duals, and each row's barrier follows the weights and residuals of its levels, so that outliers,
extreme quantiles and groups of unlike sizes start as well as a plain median. And where a few rows
block a step that many must cross, it leaps: x goes on by a line search on the smoothed loss.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparkl1._linalg.matrix import Matrix, level_sums
from sparkl1._linalg.normal.equations import FINE, NormalEquations
from sparkl1._numeric import Array, Indices, Mask, or_one
from sparkl1._solvers.program import Program, Status

MAX_ITERATIONS = 200
# The first barrier smooths over so many typical residuals. One that is too wide costs an iteration
# or two, and one that is too narrow costs dozens.
FIRST_SMOOTHING = 3.0
# Steps of 0.9995 leave some rows so near their bounds that extreme quantiles stall.
TO_BOUNDARY = 0.97
# Mehrotra's second-order term assumes a full predictor step. After a short one it can be far larger
# than the problem, and following it is what makes the method diverge. So it is scaled down.
SHORT_STEP = 0.1
STALLED_STEP, MOST_STALLS = 1e-3, 8
# In a flat direction the curvature falls with the barrier, until rounding alone would drive x.
LEAST_CURVATURE = 1e-11
# The accuracy of an iterative solve that only steers. A step's error unbalances the duals, so its
# accuracy follows the barrier.
ROUGH = 1e-2
MILD_BARRIER = 1e-3  # above it, the weights of the normal equations differ little

BLOCKED_STEP = 0.4  # a shorter step is worth trying a leap, which must then go twice as far
LEAP_SHRINK = 0.35  # of the barrier
LEAP_ROOM = 0.1  # the least share of its distance to a bound that a leap leaves each dual
MOST_LEAPS = 30  # leaps can undo each other, so in the end the plain method is left to finish


@dataclass(frozen=True)
class Point:
    """An iterate has residual = positive - negative, dual = upper - headroom = lower + footroom."""

    x: Array
    positive: Array
    negative: Array
    headroom: Array
    footroom: Array

    @property
    def parts(self) -> tuple[Array, ...]:
        """Return the arrays that have an entry for each row."""
        return self.positive, self.negative, self.headroom, self.footroom

    def duals(self, program: Program) -> Array:
        """Compute each dual from its nearer bound, which keeps more digits."""
        near_top = self.headroom < self.footroom
        return np.where(near_top, program.upper - self.headroom, program.lower + self.footroom)


@dataclass(frozen=True)
class _Direction:
    """A direction holds the change in x, and the relative change in each other part of a point."""

    x: Array
    positive: Array
    negative: Array
    headroom: Array
    footroom: Array

    def lengths(self, damping: float) -> tuple[float, float]:
        """Return the primal and dual step lengths, at most 1, that keep the parts positive."""
        primal = -min(self.positive.min(), self.negative.min())
        dual = -min(self.headroom.min(), self.footroom.min())
        return damping / max(primal, damping), damping / max(dual, damping)

    def applied(self, point: Point, primal: float, dual: float) -> Point:
        return Point(
            point.x + primal * self.x,
            point.positive * (1 + primal * self.positive),
            point.negative * (1 + primal * self.negative),
            point.headroom * (1 + dual * self.headroom),
            point.footroom * (1 + dual * self.footroom),
        )


class InteriorPoint:
    """The method follows the central path from x = 0. `barrier` and `infeasibility` go 1 to 0."""

    def __init__(self, program: Program, by_level: bool = True) -> None:
        self.program, self.equations = program, NormalEquations(program.rows)
        sizes = np.abs(program.target)
        usual = typical(program.rows, sizes) if by_level else np.full(len(sizes), sizes.mean())
        self.scales = FIRST_SMOOTHING * usual
        # Barriers in proportion to the widths would drown the light rows, and equal ones would let
        # a wide row swing its dual from end to end. The geometric mean does neither.
        weights = np.sqrt(program.width * typical(program.rows, program.width))
        self.first_products = weights * self.scales
        self.least_curvature = LEAST_CURVATURE * weights / self.scales
        self.point = self._centred(np.zeros(program.rows.columns), program.target, 1.0)
        self.barrier = self.infeasibility = 1.0
        self.rows: Indices = np.arange(len(program))  # in use; see `Narrowed`
        self.iterations = self.stalls = self.leaps = 0
        self.status = Status.SOLVED  # as far as it has been asked to go

    def advance(self, barrier: float) -> Status:
        """Iterate until the barrier is that small. A bad iterate never replaces the point."""
        while self.status is Status.SOLVED and max(self.barrier, self.infeasibility) > barrier:
            self.status = self._try_iteration()
        return self.status

    @property
    def halved_barrier(self) -> float:
        return max(self.barrier, self.infeasibility) / 2

    def distances(self) -> Array:
        """Return the rows' distances from the plane, in widths of the barrier's smoothing."""
        return np.abs(self.point.positive - self.point.negative) / (self.barrier * self.scales)

    @property
    def above(self) -> Mask:
        return self.point.positive > self.point.negative

    @property
    def all_above(self) -> Mask:
        """Mark the rows above the plane, including those that are not in use."""
        return self.above

    def tie_odds(self) -> Array:
        """Return odds that tend to infinity for rows tied on the optimal face, and else to 0."""
        point = self.point
        room = np.minimum(point.headroom, point.footroom) / self.program.width
        return room * self.scales / np.maximum(point.positive, point.negative)

    def _try_iteration(self) -> Status:
        if self.iterations == MAX_ITERATIONS:
            return Status.ITERATION_LIMIT
        if self.stalls == MOST_STALLS:
            return Status.NO_PROGRESS
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                self._iterate()
        except (np.linalg.LinAlgError, FloatingPointError):
            return Status.NUMERICAL_ERROR
        return Status.SOLVED

    def _iterate(self) -> None:
        system = _NewtonSystem(self)
        direction = self._predict_and_correct(system)
        primal, dual = direction.lengths(TO_BOUNDARY)
        blocked = min(primal, dual) < BLOCKED_STEP and self.leaps < MOST_LEAPS
        leap = self._leap(system, 2 * min(primal, dual)) if blocked else None
        point = leap or direction.applied(self.point, primal, dual)
        if not np.isfinite(point.x).all():
            raise FloatingPointError
        self.point, self.barrier = point, self._barrier_at(point)
        self.infeasibility = self.barrier if leap else self.infeasibility * (1 - dual)
        self.stalls = 0 if leap or max(primal, dual) > STALLED_STEP else self.stalls + 1
        self.iterations, self.leaps = self.iterations + 1, self.leaps + bool(leap)

    def _predict_and_correct(self, system: "_NewtonSystem") -> _Direction:
        point, predictor = self.point, system.direction(0.0, 0.0, ROUGH)
        primal, dual = predictor.lengths(1.0)
        shrink = self._barrier_at(predictor.applied(point, primal, dual)) / self.barrier
        aim = (min(1.0, shrink) ** 3 * self.barrier) * self.first_products
        trust = min(1.0, primal * dual / SHORT_STEP)
        return system.direction(
            aim / (point.positive * point.headroom)
            - trust * predictor.positive * predictor.headroom,
            aim / (point.negative * point.footroom)
            - trust * predictor.negative * predictor.footroom,
            float(np.clip(ROUGH * self.barrier, FINE, ROUGH)),
        )

    def _leap(self, system: "_NewtonSystem", shortest: float) -> Point | None:
        """Take Newton's step on the loss smoothed by a smaller barrier, unless it is too short."""
        program, point, barrier = self.program, self.point, LEAP_SHRINK * self.barrier
        residuals = point.positive - point.negative
        here = self._centred(point.x, residuals, barrier)
        gradient = program.imbalance(here.duals(program))
        step = system.factorisation.solve(gradient, ROUGH)
        change = program.rows.matvec(step)

        def at(length: float) -> Point:
            return self._centred(point.x + length * step, residuals - length * change, barrier)

        def descent(length: float) -> float:
            return float(at(length).duals(program) @ change + program.linear @ step)

        if not (length := line_search(descent, float(gradient @ step), shortest)):
            return None
        # The duals take their own Newton step, each stopping short of its bounds.
        headroom = np.maximum(here.headroom + system.curvature * change, LEAP_ROOM * point.headroom)
        footroom = np.maximum(here.footroom - system.curvature * change, LEAP_ROOM * point.footroom)
        there, fit = at(length), program.width / (headroom + footroom)
        return Point(there.x, there.positive, there.negative, fit * headroom, fit * footroom)

    def _centred(self, x: Array, residuals: Array, barrier: float) -> Point:
        """Return the point with these residuals and every complementary pair at the barrier."""
        products, sizes = barrier * self.first_products, np.abs(residuals)
        level = products / self.program.width
        small = level + 2 * level * (level / (np.sqrt(sizes**2 + 4 * level**2) + sizes))
        positive, negative = small + np.maximum(residuals, 0), small - np.minimum(residuals, 0)
        return Point(x, positive, negative, products / positive, products / negative)

    def _barrier_at(self, point: Point) -> float:
        products = point.positive * point.headroom + point.negative * point.footroom
        return float(np.mean(products / self.first_products)) / 2


class _NewtonSystem:
    """The normal equations at one point are factored once, for all the directions tried there."""

    def __init__(self, method: InteriorPoint) -> None:
        self.program, self.point = program, point = method.program, method.point
        self.duals = program.upper - point.headroom
        self.curvature = 1 / (point.positive / point.headroom + point.negative / point.footroom)
        weights, is_mild = self.curvature + method.least_curvature, method.barrier > MILD_BARRIER
        self.factorisation = method.equations.factor(weights, is_mild=is_mild)

    def direction(
        self, positive_aim: Array | float, negative_aim: Array | float, accuracy: float
    ) -> _Direction:
        """Return Newton's step towards multiplying each complementary product by its aim."""
        point = self.point
        to_positive, to_negative = positive_aim - 1, negative_aim - 1
        pull = to_negative * point.negative - to_positive * point.positive
        right = self.program.imbalance(self.duals + self.curvature * pull)
        x = self.factorisation.solve(right, accuracy)
        # In place, since for millions of rows new memory costs more than the arithmetic.
        pull -= self.program.rows.matvec(x)
        pull *= self.curvature
        headroom = -(pull / point.headroom)
        footroom = np.divide(pull, point.footroom, out=pull)
        to_positive -= headroom
        to_negative -= footroom
        return _Direction(x, to_positive, to_negative, headroom, footroom)


def line_search(descent: Callable[[float], float], first: float, shortest: float) -> float:
    """Find a length that at least halves the first rate of descent, or 0 if it is too short."""
    low, high, length = 0.0, np.inf, 1.0
    for _ in range(30):
        rate = descent(length)
        if abs(rate) <= first / 2:
            return length
        low, high = (length, high) if rate > 0 else (low, length)
        length = 4 * low if high == np.inf else np.sqrt(low * high) or high / 3
        if length < shortest:
            return 0.0
    return low


def typical(rows: Matrix, sizes: Array) -> Array:
    """Return each row's typical non-zero size: the median, times a factor for each of its levels.

    The factors are geometric means, which outliers hardly move.
    """
    clear = sizes > 0
    median = np.median(sizes[clear]) if clear.any() else 1.0
    if not rows.factors:
        return np.full(len(sizes), median)
    logs, fitted = np.log(np.where(clear, sizes / median, 1)), np.zeros(len(sizes))
    for codes, size, _ in rows.factors:
        excess = level_sums(codes, size, (logs - fitted) * clear)
        fitted += np.append(excess / or_one(level_sums(codes, size, 1.0 * clear)), 0)[codes]
    return median * np.exp(fitted)


def frisch_newton(program: Program, barrier: float) -> tuple[Array, Status]:
    """Return an x near the optimum, and a status. A failed solve gives no worse an x than 0."""
    method = InteriorPoint(program)
    status, x = method.advance(barrier), method.point.x
    # The method infers its infeasibility from its step lengths, which is wrong along a ray.
    imbalance = np.abs(program.imbalance(method.point.duals(program)))
    sizes = abs(program.rows).rmatvec(program.width) + np.abs(program.linear)
    if status is Status.SOLVED and (imbalance > np.sqrt(barrier) * sizes).any():
        return 0 * x, Status.UNBOUNDED
    return (x if status is Status.SOLVED or program.descent(x) > 0 else 0 * x), status
