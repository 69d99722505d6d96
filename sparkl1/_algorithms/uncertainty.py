"""How far the optimum may lie from a sample's solution. It steers, and proves nothing."""

import numpy as np

from sparkl1._numeric import Array, column_norms, or_one
from sparkl1._passes.reservoir import Sample
from sparkl1._solvers.rank import regular_inverse

BANDWIDTH = 2.0  # of the density estimate, in standard deviations of the fitted value
MAX_ROUNDS = 40


def sandwich(
    rows: Array, residuals: Array, sample: Sample, surprise: Array, spread: Array, floor: float
) -> Array:
    """A matrix L such that LLᵀ = H⁻¹JH⁻¹ estimates the covariance of the solution.

    J is the sampling variance of the gradient, to which row i adds in proportion to `surprise`.
    Where few rows cross the plane that says too little, so `floor` rows' worth is added in every
    direction. H is the density of rows at the plane. Each row's bandwidth is a multiple of its own
    uncertainty, found by iteration from `spread`: one bandwidth cannot serve both a group of ties
    and a noisy group.
    """
    mass, missed = sample.mass, 1 - sample.chance
    # A direction that rests on a few rows cannot be uncertain by more rows than it has.
    weighted = rows * mass
    leverage = column_norms(regular_inverse(weighted).T @ weighted) ** 2
    variance = mass**2 * missed * surprise
    extra = mass**2 * np.minimum(floor * missed + 0.1, (0.13 / np.maximum(leverage, 1e-9)) ** 2)
    rows = spread.T @ rows
    reach = or_one(column_norms(rows))
    for _ in range(MAX_ROUNDS):
        squares = np.minimum(np.abs(residuals) / reach, 1e30) ** 2
        height = mass / (np.sqrt(2 * np.pi) * reach)
        # The tail keeps H regular. It is faint, or coarse far rows would inflate the floor.
        tail = 1e-6 / (1 + squares) ** 2
        density = height * (np.exp(-squares / (2 * BANDWIDTH**2)) + tail) / BANDWIDTH
        closeness = height * (np.exp(-squares / 2) + tail)
        change = _covariance_factor(rows, density, variance, extra * closeness)
        rows, spread = change.T @ rows, spread @ change
        before, reach = reach, or_one(column_norms(rows))
        if np.abs(np.log(reach / before)).max() < 0.4:
            break
    return spread


def _covariance_factor(rows: Array, density: Array, variance: Array, extra: Array) -> Array:
    """One round, in coordinates where the last round's covariance is the identity."""
    scaled = rows * np.sqrt(density)
    values, vectors = np.linalg.eigh(scaled @ scaled.T)
    seen = values > 1e-13 * values[-1]
    if not seen.any():
        return np.eye(len(rows))
    whitener = vectors[:, seen] / np.sqrt(values[seen])
    white = whitener.T @ rows
    white *= np.sqrt(variance + extra * column_norms(white) ** 2)
    noise, directions = np.linalg.eigh(white @ white.T)
    factor = whitener @ (directions * np.sqrt(np.abs(noise)))
    axes, lengths, _ = np.linalg.svd(factor, full_matrices=False)
    return np.hstack([axes * np.clip(lengths, 1e-3, 1e3), vectors[:, ~seen]])
