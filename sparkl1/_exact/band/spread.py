"""This module estimates the error of the dense coefficients. That steers, and proves nothing."""

from dataclasses import dataclass

import numpy as np

from sparkl1._linalg.rank import regular_inverse
from sparkl1._numeric import Array, column_norms, or_one

BANDWIDTH = 2.0  # of the kernel, in standard errors of the row's fitted value
FAINT_TAIL = 1e-3  # of the kernel; it shows the scale of a direction that has no row near the plane
FLOOR = 3.0  # rows' worth of noise in every direction, since few may have crossed in the last step
MOST_ROUNDS, MOST_WORK = 12, 4e10  # the second counts rows · columns² over all the rounds
FREE_ROUNDS = 2  # later ones may only shrink the spread, or a gap would swing it back and forth
LARGEST_CHANGE = 1e3  # of any direction in one round
NULL_SHARE = 0.1  # it leaves the rounding of a dependence far below any width
SETTLED = 0.6  # no direction shrank below this share


@dataclass(frozen=True)
class Witnesses:
    """These are a few rows that stand for all, with what they say of the last solve."""

    cells: Array  # on the dense axes
    distances: Array  # from the plane
    mass: Array  # 0 for a row that the solve placed on the plane
    variance: Array  # that the row's sampling added to the gradient
    weights: Array  # the user's
    sampled_weights: Array  # in the sample that was solved
    rounding: Array  # no kernel is narrower


def covariance_factor(rows: Witnesses) -> Array:
    """Return L such that LLᵀ = H⁻¹JH⁻¹, or zeros if so many rows tie that the solution is firm.

    J is the sampling variance of the gradient, and H the density of rows at the plane. Each row's
    bandwidth follows its own error, found by iteration: one bandwidth cannot serve both a quiet
    group and a noisy one.
    """
    columns, off_plane = len(rows.cells), rows.distances[np.isfinite(rows.distances)]
    if not columns or not len(off_plane):
        return np.zeros((columns, columns))
    basis = regular_inverse(rows.cells)
    is_null = np.linalg.norm(basis.T @ rows.cells, axis=1) < 0.9
    usual = np.median(off_plane[off_plane > 0]) if off_plane.any() else rows.rounding.max() * 1e9
    spread = _iterated(usual * basis[:, ~is_null], rows) if not is_null.all() else basis[:, :0]
    if not is_null.any():
        return spread
    # Along a dependence among the columns a step may be huge, and any row that breaks it is near.
    error = np.median(column_norms(spread.T @ rows.cells)) if spread.size else usual
    return np.hstack([spread, NULL_SHARE * error * basis[:, is_null]])


def _iterated(spread: Array, rows: Witnesses) -> Array:
    work = rows.cells.size * len(rows.cells)
    for number in range(int(np.clip(MOST_WORK / work, 1, MOST_ROUNDS))):
        white = spread.T @ rows.cells
        density, closeness = _density(rows, column_norms(white))
        crossing = rows.weights**2 + closeness * (rows.sampled_weights**2 - rows.weights**2)
        axes, changes = _sandwich(white, density, rows.variance, crossing)
        if changes.max() < SETTLED and density @ (rows.distances > 0) < 0.01 * density.sum():
            return 0 * spread
        highest = LARGEST_CHANGE**2 if number < FREE_ROUNDS else 1
        changes = np.clip(changes, 1 / LARGEST_CHANGE, highest)
        spread = spread @ axes * changes
        if changes.min() > SETTLED and changes.max() < 1 / SETTLED:
            break
    return spread


def _density(rows: Witnesses, errors: Array) -> tuple[Array, Array]:
    """Return each row's part in H, and its kernel's height. Kernels widen to hold enough rows."""
    widths = np.maximum(BANDWIDTH * errors, np.maximum(rows.rounding, 1e-150))
    ratios = np.where(rows.mass > 0, rows.distances / widths, np.inf)
    fewest = min(50 + 5 * len(rows.cells), int(np.isfinite(ratios).sum()) // 4)
    if 1 < (widening := np.partition(ratios, fewest)[fewest]) < np.inf:
        widths, ratios = widths * widening, ratios / widening
    kernel = np.exp(-(np.minimum(ratios, 30) ** 2) / 2)
    return rows.mass * (kernel + FAINT_TAIL / (1 + ratios)) / (np.sqrt(2 * np.pi) * widths), kernel


def _sandwich(
    white: Array, density: Array, variance: Array, crossing: Array
) -> tuple[Array, Array]:
    """Return the axes of the covariance and their lengths, in the coordinates of `white`."""
    scaled = white * np.sqrt(density)
    curvatures, vectors = np.linalg.eigh(scaled @ scaled.T)
    is_seen = curvatures > 1e-14 * curvatures[-1]
    whitener = vectors[:, is_seen] / np.sqrt(curvatures[is_seen])
    scaled = whitener.T @ white
    leverage = density * column_norms(scaled) ** 2
    scaled *= np.sqrt(variance + FLOOR * crossing * leverage)
    noise, directions = np.linalg.eigh(scaled @ scaled.T)
    factor = whitener @ (directions * np.sqrt(np.abs(noise)))
    axes, lengths, _ = np.linalg.svd(factor, full_matrices=False)
    # Without rows in a direction there is no news of it, so it is left as it was.
    unseen = np.ones(np.count_nonzero(~is_seen))
    return np.hstack([axes, vectors[:, ~is_seen]]), np.append(lengths, unseen)


def cheapest_ellipsoid(spread: Array, cells: Array) -> tuple[Array, float]:
    """Return a spread or its diagonal, which is far cheaper, and a radius that holds a step."""
    if not spread.any():
        return spread, 0.0
    diagonal = np.linalg.norm(spread, axis=1)
    variances = np.linalg.svd(spread / or_one(diagonal)[:, None], compute_uv=False) ** 2
    plain, full = radius_for(variances), radius_for(np.ones(len(spread)))
    few = cells[:, :: 1 + cells.shape[1] // 500]
    ratios = column_norms(diagonal[:, None] * few) / or_one(column_norms(spread.T @ few))
    return (diagonal, plain) if plain * ratios.mean() < 1.25 * full else (spread, full)


def radius_for(variances: Array) -> float:
    """Return about the 99.9% point of a normal vector's length, and a margin for the estimate."""
    return float(1.12 * (variances.sum() ** 0.5 + 2.3 * variances.max(initial=0) ** 0.5))
