"""Newton's method minimises Σ w·|r|ᵖ for p > 1, plus a quadratic that stands for the other rows."""

from dataclasses import dataclass

import numpy as np

from sparkl1._linalg.rank import triangle
from sparkl1._numeric import Array
from sparkl1._variants.pnorm.taylor import Taylor, derivatives

MAX_STEPS = 200
WIDENINGS = 10.0 ** np.arange(8, -1, -1)  # of the smoothing, stage by stage
FINE = 1e-15  # the share of the loss that a step must promise
SETTLED_SLOPES, ROUGH_SLOPES = 1e-7, 0.1  # of the largest, for their change in a step
FLAT_ENOUGH = 0.1  # of the first rate of descent, for a line search to end
MOST_TRIALS = 60


@dataclass(frozen=True)
class PowerSolution:
    """At this solution the duals w·z balance the quadratic's gradient after `dual_step`.

    Both are scaled by `unit`.
    """

    step: Array
    norm: float  # the p-norm that the model gives there
    z: Array
    dual_step: Array
    unit: float


def minimise_power(
    rows: Array, target: Array, weights: Array, others: Taylor, smoothing: float
) -> PowerSolution:
    """Minimise the loss of well-conditioned rows. Below p = 2 the smoothing narrows in stages."""
    step, residuals = np.zeros(len(rows)), target
    for widening in WIDENINGS if others.p < 2 else WIDENINGS[-1:]:
        loss = _SmoothLoss(rows, weights, others, widening * smoothing)
        for _ in range(MAX_STEPS):
            newton = _Newton(loss, step, residuals)
            if newton.is_settled(widening == 1) or not (length := newton.line_search()):
                break
            # Residuals are carried along, since a tie's would drown in the rounding of its target.
            step, residuals = step + length * newton.direction, residuals - length * newton.moves
    newton = _Newton(loss, step, residuals)
    if others.p < 2 and len(rows):
        newton.refine()
    norm = newton.unit * max(0.0, others.p * newton.value) ** (1 / others.p)
    return PowerSolution(step, norm, newton.z, step + newton.direction, newton.unit)


@dataclass(frozen=True)
class _SmoothLoss:
    rows: Array
    weights: Array
    others: Taylor
    smoothing: float


class _Newton:
    """This is the Newton step at one point, with residuals scaled by a unit that suits them."""

    def __init__(self, loss: _SmoothLoss, step: Array, residuals: Array) -> None:
        self.loss, self.residuals, p = loss, residuals, loss.others.p
        largest = float(np.abs(residuals).max(initial=loss.smoothing))
        self.unit = unit = max(largest, loss.others.unit)
        self.others = loss.others.in_unit(unit).after(step)
        values, self.slopes, curvatures = derivatives(residuals / unit, p, loss.smoothing / unit)
        gradient = loss.rows @ (loss.weights * self.slopes) + self.others.gradient
        scaled = loss.rows * np.sqrt(loss.weights * curvatures)
        self.curvatures = curvatures
        change = _solve(scaled @ scaled.T + self.others.hessian, gradient)
        self.direction, self.promise = unit * change, float(gradient @ change)
        self.moves = self.direction @ loss.rows
        self.z = self.slopes - curvatures * self.moves / unit
        self.value = float(loss.weights @ values) + self.others.value

    def is_settled(self, is_last: bool) -> bool:
        """Test convergence. Near p = 1 a row on the plane has no loss, but its slope matters."""
        change, largest = (np.abs(each).max(initial=0) for each in (self.z - self.slopes, self.z))
        size = self.value - self.others.value + abs(self.others.value)
        if not is_last:
            is_small = self.promise <= size * self.loss.smoothing / self.unit
            return is_small and change <= ROUGH_SLOPES * largest
        has_slopes = change <= SETTLED_SLOPES * largest or self.others.p >= 2
        return self.promise <= FINE * size and has_slopes

    def refine(self) -> None:
        """Balance the duals to rounding, through the Hessian's root.

        Ties can be 1e15 times as curved as other rows, and the Hessian then loses some directions.
        """
        loss, (values, vectors) = self.loss, np.linalg.eigh(self.others.hessian)
        scaled = loss.rows * np.sqrt(loss.weights * self.curvatures)
        root = triangle(np.hstack([scaled, vectors * np.sqrt(np.abs(values))]))
        inverse = np.linalg.pinv(root, 1e-12)
        for _ in range(2):
            imbalance = loss.rows @ (loss.weights * self.z)
            imbalance += self.others.after(self.direction).gradient
            change = inverse @ (imbalance @ inverse)
            self.direction = self.direction + self.unit * change
            self.z = self.z - self.curvatures * (change @ loss.rows)

    def line_search(self) -> float:
        """Find a step length by the derivative, which rounding hides far later than the loss."""
        low, high, length = 0.0, np.inf, 1.0
        for _ in range(MOST_TRIALS * (self.promise > 0)):
            rate = self._descent(length)
            if abs(rate) <= FLAT_ENOUGH * self.promise:
                return length
            low, high = (length, high) if rate > 0 else (low, length)
            length = 4 * low if high == np.inf else np.sqrt(low * high) or high / 4
        return low

    def _descent(self, length: float) -> float:
        loss, unit = self.loss, self.unit
        with np.errstate(over="ignore", invalid="ignore"):
            moved = (self.residuals - length * self.moves) / unit
            slopes = derivatives(moved, self.others.p, loss.smoothing / unit)[1]
            own = (loss.weights * slopes) @ self.moves
        gradient = self.others.after(length * self.direction).gradient
        return float(own + gradient @ self.direction) / unit


def _solve(hessian: Array, gradient: Array) -> Array:
    """Solve by least squares: at a high power few rows count, so the Hessian can be singular."""
    return np.linalg.lstsq(hessian, gradient, rcond=1e-15)[0] if len(gradient) else gradient
