"""This is Powell's kernel sandwich, and Parente and Santos Silva's version for clusters.

With neither weights nor clusters it is what R's quantreg computes for `se = "ker"`. R takes weights
as precisions, and applies the kernel to w·r. Here they are sampling weights, so it is applied to r.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sparkl1._errors import InputError
from sparkl1._inference import level_sampling
from sparkl1._inference.cluster_pass import ClusterPass, Scores, Ways, checked
from sparkl1._inference.errors import KEPT_CELLS, Errors, InferenceOptions
from sparkl1._inference.kernel_pass import KernelPass, KernelSums
from sparkl1._inference.nid import Quotients
from sparkl1._inference.sandwich import (
    MOST_LEVEL_CELLS,
    Bread,
    Meat,
    Sandwich,
    cluster_meats,
    row_meats,
)
from sparkl1._linalg.covariance import nearest_root
from sparkl1._linalg.rank import regular_inverse
from sparkl1._numeric import Array, Indices, Mask, or_one
from sparkl1._passes.base import CombinedPass
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.context import FitContext
from sparkl1._problem.regression import Estimate

# This limits the cross-products of the largest factor with the other columns. Beyond it, the
# factor's levels are sampled.
MOST_CELLS = 1 << 22
MOST_CLUSTERED_CELLS = 1 << 25  # clusters cut across levels, so a sample of levels will not do
FEW_COLUMNS = 300  # up to here no factor is eliminated, and so every covariance is known
MOST_JOINT_COLUMNS = 1400  # of all the models, for the covariances between them
OFF_CENTRE = 0.15  # nearer the median, the rows' own scores are about as large on both sides
ABSURD_ERROR = 100.0  # times the largest residual, for the effect of a level


def kernel_errors(
    context: FitContext,
    sample: Sample,
    estimates: Sequence[Estimate],
    options: InferenceOptions,
    widths: Array,
    run: Callable[[Any], Any],
    quotients: Quotients | None,
) -> tuple[list[Errors], Ways]:
    estimated = np.sort(estimates[0].regression.estimated)
    work = _kernel_pass(context, sample, estimates, estimated, widths, options.clustered)
    work = replace(work, quotients=quotients)
    is_pivot = np.isin(work.columns, level_sampling.largest_factor(sample.matrix))
    pivot = np.flatnonzero(is_pivot & (len(work.columns) > FEW_COLUMNS or work.levels is not None))
    joint = len(estimates) * (len(work.columns) - len(pivot)) <= MOST_JOINT_COLUMNS
    ways: Ways = []
    if options.clustered:
        sums, breads, ways = _with_clusters(context, estimates, work, pivot, joint, options, run)
        meats = cluster_meats(checked(ways, context.data.tally.weighted_rows), len(estimates))
    else:
        quantiles = [each.regression.quantile for each in estimates]
        tails = {k: tau for k, tau in enumerate(quantiles) if abs(tau - 0.5) >= OFF_CENTRE}
        sums = run(work := replace(work, tails=tails))
        breads = [Bread.of(each, pivot) for each in sums.grams[1 : 1 + len(estimates)]]
        meats = row_meats(sums.grams[0], pivot, breads, quantiles, joint, work.levels is None)
    basis = work.basis
    if context.settings.intercept:  # its error is wanted for the uncentred data
        centre = context.centre[work.columns[: len(basis)]]
        basis = np.vstack([basis[0] - centre @ basis, basis[1:]])
    unknown = np.zeros(sample.matrix.columns, bool)
    if work.levels is not None:
        intercept = context.settings.intercept
        unknown = level_sampling.unknown(sample, estimated, work.levels, sums.coverage, intercept)

    def errors(place: int, bread: Bread, meat: Meat) -> Errors:
        values = np.full(sample.matrix.columns, np.nan)
        if not widths[place] or not np.isfinite(bread.inverse).all():
            return Errors(values)
        sandwich = Sandwich(work.columns, pivot, basis, bread, meat)
        values[work.columns] = np.sqrt(sandwich.variances())
        values[unknown | _unsupported(context, sample, work.planes[place], values)] = np.nan
        if covariance := sandwich.covariance(KEPT_CELLS // len(estimates)):
            covariance = covariance.take(~np.isnan(values[covariance.places]))
        crossed = bool(quotients) * sums.empty_rows[place] / context.data.tally.weighted_rows
        return Errors(values, covariance, crossed=crossed, method="nid" if quotients else "kernel")

    found = [errors(k, *pair) for k, pair in enumerate(zip(breads, meats))]
    for (k, tau), beyond in zip(work.tails.items(), sums.grams[1 + len(estimates) :]):
        thin = min(tau, 1 - tau)  # a row's squared score is thin², or (1 − thin)² beyond the plane
        gram = (sums.grams[0] * thin**2 + beyond * (1 - 2 * thin)) * (1 / (tau * (1 - tau)))
        (meat,) = row_meats(gram, pivot, [breads[k]], [tau], joint, work.levels is None)
        own = errors(
            k,
            breads[k],
            replace(meat, root=nearest_root(meat.root, meats[k].root), is_joint=meats[k].is_joint),
        )
        found[k] = replace(found[k], by_signs=replace(own, method=f"{own.method} by signs"))
    return found, ways


def _kernel_pass(
    context: FitContext,
    sample: Sample,
    estimates: Sequence[Estimate],
    estimated: Indices,
    widths: Array,
    clustered: bool,
) -> KernelPass:
    most = MOST_CLUSTERED_CELLS if clustered else MOST_CELLS
    columns, levels = level_sampling.choose(context.factors, sample, estimated, most)
    if clustered and levels is not None:
        raise InputError(
            "the largest factor has too many levels, beside these other columns, for the "
            "cluster-robust sandwich; standard_errors='bootstrap' has no such limit"
        )
    layout, tally = sample.matrix.select(columns), context.data.tally
    basis = estimates[0].regression.whitener
    if not np.array_equal(columns, estimates[0].regression.kept) or context.factors:
        basis = regular_inverse(sample.values[columns[: layout.dense_columns]])
    planes = np.array([each.regression.plane(each.x) for each in estimates])
    cells = len(basis) * len(columns) + 2 * min(most, layout.levels.columns**2)
    unit = tally.weight / tally.weighted_rows
    return KernelPass(planes, context.centre, or_one(widths), columns, basis, unit, levels, cells)


def _with_clusters(
    context: FitContext,
    estimates: Sequence[Estimate],
    kernel: KernelPass,
    pivot: Indices,
    joint: bool,
    options: InferenceOptions,
    run: Callable[[Any], Any],
) -> tuple[KernelSums, list[Bread], Ways]:
    """Sum H and the clusters' scores in one pass, or two if scores need a factor's level means."""
    planes = [each.regression.as_plane(each.x) for each in estimates]
    cells = len(planes) * (len(kernel.basis) + 2 * context.pilot.matrix.structure.cells)
    others, data = len(kernel.columns) - len(pivot), context.data
    work = ClusterPass(
        Scores(planes, context.centre, kernel.columns, kernel.basis),
        kernel.unit_weight,
        pivot,
        means=(),
        groups=1 if joint else len(planes),
        level_products=len(planes) * len(pivot) * others <= MOST_LEVEL_CELLS,
        shuffle_buckets=ClusterPass.buckets_for(
            data.tally.rows, cells, data.partitions, options.ways
        ),
        ways=options.ways,
    )
    if not len(pivot):
        sums, ways = run(CombinedPass(kernel, work))
        return sums, [Bread.of(each, pivot) for each in sums.grams[1:]], ways
    sums = run(kernel)
    breads = [Bread.of(each, pivot) for each in sums.grams[1:]]
    return sums, breads, run(replace(work, means=[each.means for each in breads]))


def _unsupported(context: FitContext, sample: Sample, plane: Array, errors: Array) -> Mask:
    """Mark the levels with no row in the kernel, and the intercept if the reference is one."""
    is_level = np.arange(len(errors)) >= len(sample.values)
    absurd = errors > ABSURD_ERROR * np.abs(sample.matrix.matvec(plane)).max()
    known = np.isfinite(errors[is_level])
    is_level[0] = context.settings.intercept and known.any() and absurd[is_level][known].all()
    return absurd & is_level
