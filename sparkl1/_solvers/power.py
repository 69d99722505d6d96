"""Minimise Σ w·|r|ᵖ for p > 1 by Newton's method."""

import numpy as np

from sparkl1._numeric import Array

MAX_STEPS = 100


def minimise_power(rows: Array, target: Array, weights: Array, p: float, x: Array) -> Array:
    """The rows must be well conditioned. Below p = 2, |r| is smoothed, less and less."""
    typical = float(np.median(np.abs(target - x @ rows))) or float(np.abs(target - x @ rows).mean())
    for smoothing in (1e-1, 1e-3, 1e-5, 1e-8) if p < 2 else (1e-8,):
        for _ in range(MAX_STEPS if typical else 0):
            step, gain = _newton_step(rows, target - x @ rows, weights, p, smoothing * typical)
            x = x + step
            if gain < 1e-12:
                break
    return x


def _newton_step(
    rows: Array, residuals: Array, weights: Array, p: float, smoothing: float
) -> tuple[Array, float]:
    """A step with a line search, and the share by which it lowers the norm."""

    def norm(moved: Array) -> float:
        sizes = np.hypot(moved, smoothing)
        return float(sizes.max() * (weights @ (sizes / sizes.max()) ** p) ** (1 / p))

    sizes = np.hypot(residuals, smoothing)
    slopes = weights * (sizes / sizes.max()) ** (p - 2)
    curvature = slopes * (1 + (p - 2) * (residuals / sizes) ** 2)
    hessian = (rows * curvature) @ rows.T
    direction = np.linalg.lstsq(hessian, rows @ (slopes * residuals), rcond=1e-14)[0]
    change, before = direction @ rows, norm(residuals)
    length, after = 1.0, norm(residuals - change)
    while after >= before and length > 1e-9:
        length /= 4
        after = norm(residuals - length * change)
    while (further := norm(residuals - 2 * length * change)) < after:
        length, after = 2 * length, further
    return (length * direction, 1 - after / before) if after < before else (0 * direction, 0.0)
