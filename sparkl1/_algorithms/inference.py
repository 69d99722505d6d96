"""Powell's kernel sandwich, as R's quantreg computes it for `se = "ker"`.

The bandwidth's residual quartiles and the constant of the null model come from the coreset, so
that one pass is enough. The null model's loss is then off only to second order.
"""

from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from sparkl1._algorithms.regression import Estimate
from sparkl1._algorithms.study import Study
from sparkl1._numeric import Array, weighted_quantile
from sparkl1._passes.evaluation import KernelPass, LossPass, Together
from sparkl1._passes.reservoir import Sample


def with_inference(study: Study, coreset: Sample, estimates: Sequence[Estimate]) -> list[Estimate]:
    """Add standard errors and the null loss. The estimates share their features."""
    count, first = len(estimates), estimates[0].regression
    planes = np.array([each.regression.plane(each.x) for each in estimates])
    nulls = np.array([_null_plane(study, coreset, each) for each in estimates])
    quantiles = [each.regression.quantile for each in estimates]
    rows = study.data.tally.rows - study.data.tally.weightless
    widths = np.array([_bandwidth(coreset, *pair, rows) for pair in zip(planes, quantiles)])
    basis = first.embed(first.whitener)
    parts = [
        LossPass(np.vstack([planes, nulls]), quantiles * 2, study.centre),
        KernelPass(planes, np.where(widths > 0, widths, 1), basis, study.centre),
    ]
    losses, grams = study.run(Together("standard errors", parts))
    basis[0] -= study.centre @ basis  # the intercept's error is wanted for the uncentred data
    return [
        replace(
            each,
            objective=float(losses[k]) if each.objective is None else each.objective,
            null_objective=float(losses[count + k]),
            errors=_errors(basis, grams[0], grams[1 + k] * (widths[k] > 0), quantiles[k]),
        )
        for k, each in enumerate(estimates)
    ]


def _null_plane(study: Study, coreset: Sample, estimate: Estimate) -> Array:
    target = estimate.regression.target
    plane = np.eye(study.data.columns)[target.label]
    if study.settings.intercept:
        plane[0] = -weighted_quantile(coreset.values[target.label], coreset.mass, target.quantile)
    return plane


def _bandwidth(coreset: Sample, plane: Array, quantile: float, rows: int) -> float:
    """Hall and Sheather's bandwidth, carried to the scale of the weighted residuals."""
    normal = NormalDist()
    z = normal.inv_cdf(quantile)
    width = (normal.inv_cdf(0.975) ** 2 * 1.5 * normal.pdf(z) ** 2 / (2 * z * z + 1) / rows) ** (
        1 / 3
    )
    while not width < quantile < 1 - width:
        width /= 2
    residuals, counts = (plane @ coreset.values) * coreset.weights, 1 / coreset.chance
    if (counts == 1).all():
        low, high = np.quantile(residuals, [0.25, 0.75])
    else:
        low, high = (weighted_quantile(residuals, counts, share) for share in (0.25, 0.75))
    mean = np.average(residuals, weights=counts)
    deviation = np.sqrt((residuals - mean) ** 2 @ counts / max(counts.sum() - 1, 1))
    scale = min(float(deviation), float(high - low) / 1.34)
    return (normal.inv_cdf(quantile + width) - normal.inv_cdf(quantile - width)) * scale


def _errors(basis: Array, gram: Array, density: Array, quantile: float) -> Array:
    """NaN for aliased columns, and for all if the density at the plane cannot be estimated."""
    try:
        influence = np.linalg.solve(density, basis.T)
    except np.linalg.LinAlgError:
        return np.full(len(basis), np.nan)
    variances = quantile * (1 - quantile) * np.einsum("ij,ij->j", influence, gram @ influence)
    return np.sqrt(np.where(variances > 0, variances, np.nan))
