"""This module estimates a sample solution's error. That steers a search, and proves nothing."""

from dataclasses import dataclass

import numpy as np

from sparkl1._blas import THREADED_COLUMNS
from sparkl1._linalg.rank import regular_inverse
from sparkl1._numeric import Array, Indices, column_norms, or_one, rough_norms
from sparkl1._passes.reservoir import Sample
from sparkl1._threads import in_threads

BANDWIDTH = 2.0  # of the density estimate, in standard deviations of the fitted value
FAINT_TAIL = 1e-6  # of the kernel. It keeps H regular; with more, far rows would inflate the floor
KERNEL_ROWS_PER_COLUMN = 4  # on wide data, within one standard deviation
FEWEST_ROWS = 20_000  # so many cost nothing to look at

MAX_ROUNDS = 40
MAX_WORK = 2e10  # rows · columns² over all rounds: wide data gets few, and goes on in the next pass
WIDE, PART_ROWS = 48, 2048  # columns, and the rows of such data in a thread's product
SETTLED, WIDE_SETTLED = 0.4, 0.9  # the log of the largest change in a row's reach
LARGEST_CHANGE = 1e3  # of any direction in one round
COVERED = 0.9  # of a direction's rows: with so many in the kernel, widening it gains nothing

ROWS_PER_DEVIATION = 40  # so many rows a column in a pass afford one row of the floor's deviation
HIGHEST_FLOOR, LOWEST_FLOOR = 25, 0.1  # rows' worth of variance; the second is for sure rows too
LARGEST_ERROR = 0.13  # of the rows that a direction rests on, for the floor's standard deviation


@dataclass(frozen=True)
class Noise:
    """These arrays describe each row's contribution to the sampling error of the gradient."""

    mass: Array  # its weight in the sample that was solved
    missed: Array  # the chance that this sample had to miss it
    slope_variance: Array  # the square of the slope that sampling it contributed
    share: Array  # its chance to be among these rows, given that it was in the sample
    floor: float  # so many rows' worth of noise is added in every direction

    @classmethod
    def of(
        cls, rows: Sample, slope_variance: Array, share: Array, rows_per_column: float
    ) -> "Noise":
        """Set the noise floor only as high as a pass can afford, since it widens the band."""
        floor = float(np.clip((rows_per_column / ROWS_PER_DEVIATION) ** 2, 1, HIGHEST_FLOOR))
        return cls(rows.mass, 1 - rows.chance, slope_variance, share, floor)


def rows_for_covariance(columns: int) -> int:
    """Return how many rows a covariance needs. With more columns, errors average out in a norm."""
    return min(200 * columns, 8000 + 30 * columns)


def thin_out(
    sizes: Array, slope_variance: Array, columns: int, rng: np.random.Generator
) -> tuple[Indices, Array]:
    """Sample enough well-conditioned rows, by size, for an estimate. Return indices and chances."""
    wanted = max(FEWEST_ROWS, rows_for_covariance(columns))
    chance = np.minimum(1, sizes * (wanted / (sizes.sum() or 1)))
    chance[slope_variance == 1] = 1
    chosen = np.flatnonzero(rng.random(len(sizes)) < chance)
    return chosen, chance[chosen]


def sandwich(rows: Array, residuals: Array, noise: Noise, spread: Array) -> Array:
    """Return a matrix L such that LLᵀ = H⁻¹JH⁻¹ estimates the covariance of the solution.

    J is the sampling variance of the gradient. Where few rows cross the plane that says too
    little, so `noise.floor` rows' worth is added in every direction.
    H is the density of rows at the plane. Each row's bandwidth is a multiple of its own
    uncertainty, found by iteration from `spread`: one bandwidth cannot serve both a group of ties
    and a noisy group.
    """
    if not len(residuals):  # every row is zero, and tells nothing
        return spread
    mass, missed, share = noise.mass, noise.missed, noise.share
    # A direction that rests on a few rows cannot be uncertain by more rows than it has.
    weighted = rows * (mass / np.sqrt(share))
    leverage = rough_norms(regular_inverse(weighted), weighted) ** 2 * share
    variance = mass**2 * missed * noise.slope_variance / share
    most = (LARGEST_ERROR / np.maximum(leverage, 1e-9)) ** 2
    extra = mass**2 * np.minimum(noise.floor * missed + LOWEST_FLOOR, most)
    rows = _in_basis(spread, rows)
    reach = or_one(column_norms(rows))
    for _ in range(int(np.clip(MAX_WORK / (1 + rows.size * len(rows)), 2, MAX_ROUNDS))):
        deviations = np.minimum(np.abs(residuals) / reach, 1e30)
        widening = _widening(deviations, len(rows))
        squares = (deviations / widening) ** 2
        height = mass / (share * np.sqrt(2 * np.pi) * reach * widening)
        tail = FAINT_TAIL / (1 + squares) ** 2
        density = height * (np.exp(-squares / (2 * BANDWIDTH**2)) + tail) / BANDWIDTH
        closeness = height * (np.exp(-squares / 2) + tail)
        change = _covariance_factor(rows, density, variance, extra * closeness)
        rows, spread = _in_basis(change, rows), spread @ change
        if (lengths := column_norms(change)).max() > 1:
            weights = mass / share / reach**2
            near, total = np.array([weights * np.exp(-squares / 2), weights]) @ np.square(rows).T
            excess = np.where(near >= COVERED * total, np.maximum(lengths, 1), 1)
            rows /= excess[:, None]
            spread /= excess
        before, reach = reach, or_one(column_norms(rows))
        if np.abs(np.log(reach / before)).max() < (SETTLED if len(rows) < WIDE else WIDE_SETTLED):
            break
    return spread


def _parts(rows: Array) -> list[slice]:
    """Split wide rows among threads, unless they are so wide that BLAS has its own."""
    step = PART_ROWS if WIDE <= len(rows) < THREADED_COLUMNS else rows.shape[1]
    return [slice(start, start + step) for start in range(0, rows.shape[1], step)]


def _in_basis(basis: Array, rows: Array) -> Array:
    product = np.empty((basis.shape[1], rows.shape[1]))
    list(in_threads(lambda part: np.matmul(basis.T, rows[:, part], product[:, part]), _parts(rows)))
    return product


def _widening(deviations: Array, columns: int) -> float:
    """Return a factor for all bandwidths. On wide data, a kernel with few rows never converges."""
    if columns < WIDE or len(deviations) <= (fewest := KERNEL_ROWS_PER_COLUMN * columns):
        return 1.0
    return max(1.0, float(np.partition(deviations, fewest)[fewest]))


def _covariance_factor(rows: Array, density: Array, variance: Array, extra: Array) -> Array:
    """Return the next covariance factor, in coordinates where the last covariance is identity."""

    def curvature(part: slice) -> Array:
        scaled = rows[:, part] * np.sqrt(density[part])
        return scaled @ scaled.T

    def gradient_noise(part: slice) -> Array:
        white = whitener.T @ rows[:, part]
        white *= np.sqrt(variance[part] + extra[part] * column_norms(white) ** 2)
        return white @ white.T

    values, vectors = np.linalg.eigh(sum(in_threads(curvature, _parts(rows))))
    seen = values > 1e-13 * values[-1]
    if not seen.any():
        return np.eye(len(rows))
    whitener = vectors[:, seen] / np.sqrt(values[seen])
    noise, directions = np.linalg.eigh(sum(in_threads(gradient_noise, _parts(rows))))
    factor = whitener @ (directions * np.sqrt(np.abs(noise)))
    axes, lengths, _ = np.linalg.svd(factor, full_matrices=False)
    lengths = np.clip(lengths, 1 / LARGEST_CHANGE, LARGEST_CHANGE)
    return np.hstack([axes * lengths, vectors[:, ~seen]])
