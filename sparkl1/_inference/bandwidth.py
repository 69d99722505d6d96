"""The kernel's bandwidth comes from the first sample's residuals, and so needs no pass."""

from statistics import NormalDist

import numpy as np

from sparkl1._numeric import Array, weighted_quantile
from sparkl1._passes.reservoir import Sample
from sparkl1._passes.tally import Tally
from sparkl1._problem.regression import Estimate

# With uneven weights, the bandwidth is for at most this many times the effective rows. In
# simulations, a 95% interval covered up to 99.5% with a factor of 1, and down to 83% with no limit.
UNDERSMOOTHING = 4.0
NOISE = 100.0  # times the tolerance of a tie: residuals that spread no wider are only rounding


def hall_sheather(quantile: float, rows: float) -> float:
    """Return Hall and Sheather's bandwidth, on the scale of the quantile."""
    normal = NormalDist()
    z = normal.inv_cdf(quantile)
    shape = 1.5 * normal.pdf(z) ** 2 / (2 * z * z + 1)
    width = (normal.inv_cdf(0.975) ** 2 * shape / rows) ** (1 / 3)
    while not width < quantile < 1 - width:
        width /= 2
    return width


def normal_bandwidth(quantile: float, tally: Tally) -> float:
    """Return the bandwidth for residuals with a standard deviation of 1."""
    width = hall_sheather(quantile, min(tally.weighted_rows, UNDERSMOOTHING * tally.effective_rows))
    return NormalDist().inv_cdf(quantile + width) - NormalDist().inv_cdf(quantile - width)


def normal_lean(quantile: float, tally: Tally) -> float:
    """Return the share by which the kernel's denser side outweighs the other, for normal errors."""
    width, normal = normal_bandwidth(quantile, tally), NormalDist()
    return 2 * normal.cdf(abs(normal.inv_cdf(quantile)) * width / np.hypot(1, width)) - 1


def bandwidth(sample: Sample, estimate: Estimate, tally: Tally) -> float:
    """Return the bandwidth on the scale of the residuals, or 0 if they have no spread."""
    regression = estimate.regression
    residuals = sample.matrix.matvec(regression.plane(estimate.x))
    noise = np.abs(residuals) <= NOISE * regression.tolerance(sample, estimate.x)
    scale = _spread(residuals, sample.mass) * bool(_spread(residuals * ~noise, sample.mass))
    return normal_bandwidth(regression.quantile, tally) * scale


def _spread(residuals: Array, mass: Array) -> float:
    """Return the smaller of the standard deviation and the interquartile range over 1.34."""
    if mass.min() == mass.max():
        low, high = np.quantile(residuals, [0.25, 0.75])
    else:
        low, high = (weighted_quantile(residuals, mass, share) for share in (0.25, 0.75))
    shares = mass / mass.sum()
    variance = (residuals - shares @ residuals) ** 2 @ shares / (1 - shares @ shares or 1)
    return min(float(np.sqrt(variance)), float(high - low) / 1.34)
