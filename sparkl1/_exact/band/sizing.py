"""A band is sized to hold the optimum, by the noise that sampling left in the last solution."""

from dataclasses import replace

import numpy as np

from sparkl1._exact.band.axes import Axes
from sparkl1._exact.band.band import Band, Lengths
from sparkl1._exact.band.spread import Witnesses, cheapest_ellipsoid, covariance_factor
from sparkl1._exact.pool import Pool
from sparkl1._linalg.matrix import Entries, level_sums
from sparkl1._linalg.rank import regular_inverse
from sparkl1._numeric import Array, Indices, Mask, mixed_down, or_one, stream

MISSED = 0.02  # the chance that some level moves beyond its limit, if no other has room to spare
MARGIN = 3  # sampled rows beyond each limit, since a noise that rests on few rows is not normal
BEYOND = 1.03  # times the distance of that row, so that the band holds all rows as far as it
FEWEST_WITNESSES = 10_000  # so many rows cost nothing to look at
_OCTAVES = 4096  # more than a double has, so that one key sorts by side and then by distance


def band_for(pool: Pool, axes: Axes, offsets: Array, rounding: Array) -> Band:
    """Size a band for the rows' offsets from the plane. A row that cannot cross has ±∞."""
    rows, mass = pool.sample.matrix, pool.sample.mass * ~pool.basic
    chosen, chance = _witnesses(pool)
    cells, variance = axes.dense(rows.take(chosen)), pool.variance[chosen] / chance
    weights = pool.sample.weights[chosen], pool.sample.mass[chosen]
    sampled = np.abs(offsets[chosen]), mass[chosen] / chance, variance, *weights, rounding[chosen]
    spread, radius = cheapest_ellipsoid(covariance_factor(Witnesses(cells, *sampled)), cells)

    levels = axes.levels(rows)
    deviations = deviations_for(levels.columns)
    noise = np.sqrt(levels.with_cells(np.square).rmatvec(pool.variance) * axes.inflation)
    parts = [
        _level_limits(part, offsets, pool.above, mass, noise[part.span], deviations)
        for part in levels.entries
    ]
    limits, errors = np.split(np.hstack([np.zeros((3, 0)), *parts]), [2])
    # Ties hold a level in place only as far as the dense coefficients leave them on the plane.
    (reach,) = axes.lengths(rows, [mixed(spread)])
    limits[:, : sum(rows.sizes)] += np.median(reach[chosen])
    ones = np.ones(levels.columns)
    band = Band(axes, rows.sizes, spread, radius, limits, errors[0], np.zeros(0), ones)

    # Of the rows' weights near the plane, squared, the leverage of any row follows.
    nearness = band.scores(rows.levels, Lengths(reach, 1 + 0 * reach), 1 + 0 * reach, offsets)
    squares = pool.counts * pool.sample.weights**2 * nearness
    cells *= np.sqrt(squares[chosen] / chance)
    basis = np.maximum(np.linalg.norm(cells, axis=1), 1e-100) ** -1
    if spread.ndim == 2 and spread.any():
        basis = mixed_down(regular_inverse(cells))
    totals = levels.with_cells(np.square).rmatvec(squares)
    return replace(band, basis=basis, level_scales=np.maximum(totals, 1e-200) ** -0.5)


def deviations_for(levels: int) -> float:
    """Return the standard errors within which all of so many levels are likely to stay."""
    return float(np.sqrt(2 * np.log(max(1, levels) / MISSED))) - 0.5


def rough(band: Band) -> Band:
    """Return a band that is cheap to measure however wide the rows, but may contain no step."""
    return replace(band, spread=mixed(band.spread))


def mixed(basis: Array) -> Array:
    return basis if basis.ndim == 1 else mixed_down(basis)


def _witnesses(pool: Pool) -> tuple[Indices, Array]:
    """Sample enough rows for a covariance, by their lengths and by their noise."""
    columns = len(pool.regression.whitener)
    wanted = max(FEWEST_WITNESSES, min(200 * columns, 8000 + 30 * columns))
    norms, noise = pool.norms + (np.mean(pool.norms) or 1) / 4, np.sqrt(pool.variance)
    shares = norms / norms.sum() + norms * noise / (norms @ noise or 1) / 2
    chance = np.minimum(1, wanted * shares)
    chosen = np.flatnonzero(stream(0, 4).random(len(chance)) < chance)
    return chosen, chance[chosen]


def _level_limits(
    part: Entries, offsets: Array, above: Mask, mass: Array, noise: Array, deviations: float
) -> Array:
    """Return how far each level may fall and rise, and its standard error, in three rows.

    A level moves until the rows that it crosses make up for the noise in its gradient. So order
    statistics give its limits, whatever its rows' scale or ties. With too few rows, a limit is ∞.
    """
    used = np.flatnonzero(part.weighted(mass))
    rows, codes = np.arange(len(mass))[part.rows][used], part.codes[used]
    cells = 1.0 if part.values is None else part.values[used]
    sides = 2 * codes + (above[rows] == (cells > 0))
    distances = np.abs(offsets[rows] / cells)
    order = np.argsort(sides * _OCTAVES + np.log2(np.clip(distances, 1e-300, 1e300)))
    needs = np.repeat(np.maximum(deviations * noise, 1e-200), 2)
    # As shares of what their side needs, the weights of one level cannot swamp another's.
    shares = np.minimum(mass[rows] * np.abs(cells) / needs[sides], 1)
    held, ordered = np.append(0, np.cumsum(shares[order])), np.append(distances[order], np.inf)
    ends = np.cumsum(counts := np.bincount(sides, minlength=2 * part.size))
    places = np.searchsorted(held, held[ends - counts] + 1 - 1e-6) - 1 + MARGIN
    limits = np.where(places < ends, BEYOND * ordered[np.minimum(places, len(order))], np.inf)

    # For want of a limit, the error comes from the level's farthest row that was sampled.
    farthest = np.where(counts > 0, ordered[np.minimum(places, ends - 1)], 0)
    farthest = np.where(np.isfinite(farthest), farthest, 0).reshape(-1, 2)
    crossed = np.minimum(held[np.minimum(places + 1, ends)] - held[ends - counts], 1).reshape(-1, 2)
    errors = farthest.sum(axis=1) / or_one(crossed.sum(axis=1)) / deviations
    is_unknown = level_sums(codes, part.size, 1.0 * np.isfinite(distances)) < 2
    return np.vstack([limits.reshape(-1, 2).T, np.where(is_unknown, 1e100, errors)])
