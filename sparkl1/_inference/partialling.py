"""Beside too many levels for the sandwich, the numbers get their errors by partialling out.

Each number is replaced by what the levels leave unexplained of it, in a least-squares fit that is
weighted by the kernel. The small sandwich of those residuals is the numbers' block of the whole one
(Frisch, Waugh and Lovell). If the rows in the kernel are too many, that fit is to a sample of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sparkl1._coreset.sampling_pass import SamplingPass
from sparkl1._coreset.strata import Strata
from sparkl1._inference.cluster_pass import ClusterPass, Scores, Ways, checked
from sparkl1._inference.errors import KEPT_CELLS, Errors, InferenceOptions
from sparkl1._inference.kernel_pass import kernel
from sparkl1._inference.sandwich import Bread, Meat, Sandwich, cluster_meats, matrix_root
from sparkl1._linalg.matrix import Gram
from sparkl1._linalg.normal.equations import NormalEquations
from sparkl1._linalg.ties import Plane
from sparkl1._numeric import Array, Indices, or_one
from sparkl1._passes.base import CombinedPass, Sum
from sparkl1._passes.block import Block
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.context import FitContext
from sparkl1._problem.regression import Estimate, Regression

NO_PIVOT = np.zeros(0, int)


@dataclass(frozen=True)
class PartialledScores(Scores):
    """For each plane, a centred row a has the partialled numbers `contrasts`·a."""

    contrasts: Sequence[Array] = ()

    def of(self, block: Block, weights: Array) -> Any:
        rows, parts = block.centred(self.centre).matrix, [weights[None]]
        for plane, contrasts in zip(self.planes, self.contrasts):
            parts.append(rows.matvec(contrasts) * weights * plane.slopes(plane.residuals(rows)))
        return np.vstack(parts).T


class PartialledPass(Sum):
    """This pass sums w²·zzᵀ for all the planes' numbers z together, and below it each one's H."""

    name = "standard errors"

    def __init__(self, scores: PartialledScores, widths: Array, unit_weight: float) -> None:
        self.scores, self.widths, self.unit_weight = scores, widths, unit_weight
        self.shape = (len(widths) + 1) * len(scores.columns), len(widths) * len(scores.columns)

    def of_block(self, block: Block) -> Array:
        rows = block.centred(self.scores.centre).matrix
        weights = block.weights_at(np.arange(len(block))) / self.unit_weight
        numbers = [rows.matvec(each) for each in self.scores.contrasts]
        densities = [
            own * (weights * _density(plane, width, rows)) @ own.T
            for own, plane, width in zip(numbers, self.scores.planes, self.widths)
        ]
        weighted = np.vstack(numbers) * weights
        return np.vstack([weighted @ weighted.T, np.hstack(densities)])


def partialled_errors(
    context: FitContext,
    sample: Sample,
    estimates: Sequence[Estimate],
    options: InferenceOptions,
    widths: Array,
    run: Callable[[Any], Any],
) -> tuple[list[Errors], Ways]:
    first, tally, count = estimates[0].regression, context.data.tally, len(estimates)
    planes, usable = [each.regression.as_plane(each.x) for each in estimates], or_one(widths)
    numbers, unit = first.kept[: len(first.whitener)], tally.weight / tally.weighted_rows
    near = [sample] * count if context.whole else _kernel_rows(context, planes, usable, run)
    contrasts = list(map(partial(_contrasts, first), near, planes, usable))
    scores = PartialledScores(planes, context.centre, numbers, first.whitener, contrasts)
    work, ways = PartialledPass(scores, usable, unit), list[Any]()
    if options.clustered:
        buckets = ClusterPass.buckets_for(
            tally.rows, count * len(numbers), context.data.partitions, options.ways
        )
        clusters = ClusterPass(scores, unit, NO_PIVOT, (), 1, False, buckets, options.ways)
        sums, ways = run(CombinedPass(work, clusters))
        meats = cluster_meats(checked(ways, tally.weighted_rows), count)
    else:
        sums = run(work)
        roots = zip(np.split(matrix_root(sums[: sums.shape[1]]), count), planes)
        meats = [Meat(np.sqrt(p.quantile * (1 - p.quantile)) * root, True) for root, p in roots]

    def errors(place: int, density: Array) -> Errors:
        width, meat = widths[place], meats[place]
        values, bread = np.full(sample.matrix.columns, np.nan), Bread.of(Gram(density), NO_PIVOT)
        if not width or not np.isfinite(bread.inverse).all():
            return Errors(values)
        sandwich = Sandwich(numbers, NO_PIVOT, first.whitener, bread, meat)
        values[numbers] = np.sqrt(sandwich.variances())
        values[_moved_in_the_report(context, first)] = np.nan
        covariance = sandwich.covariance(KEPT_CELLS // count)
        covariance = covariance and covariance.take(~np.isnan(values[numbers]))
        # The levels fit their own sample too well by about as much as they fit all rows too badly.
        rows = near[place]
        weights = rows.mass * _density(planes[place], width, rows.matrix) / unit
        fitted = rows.matrix.matvec(contrasts[place]) ** 2 @ weights
        excess = 1 - fitted / or_one(density.diagonal())
        return Errors(values, covariance, float(excess.max(initial=0)) / 2)

    densities = np.hsplit(sums[sums.shape[1] :], count)
    return [errors(*each) for each in enumerate(densities)], ways


def _density(plane: Plane, width: float, rows: Any) -> Array:
    return kernel(rows.matvec(plane.normal) / width) / width


def _scores(strata: Strata, plane: Plane, width: float, centre: Array, block: Block) -> Array:
    return strata.of_block(block) * _density(plane, width, block.centred(centre).matrix)


def _kernel_rows(
    context: FitContext, planes: Sequence[Plane], widths: Array, run: Callable[[Any], Any]
) -> list[Sample]:
    """Sample the rows for each plane, by their weight in its kernel, and some of every level."""
    size, structure = context.shared_rows(len(planes)), context.pilot.matrix.structure
    strata = Strata.of(context.factors, size, context.tally)
    scores = (partial(_scores, strata, *each, context.centre) for each in zip(planes, widths))
    works = (SamplingPass(own, context.data.columns, size, np.inf, 0, structure) for own in scores)
    return [context.centred(each.sample()) for each in run(CombinedPass(*works))]


def _contrasts(regression: Regression, near: Sample, plane: Plane, width: float) -> Array:
    """Return a row of coefficients for each whitened number, which gives its partialled value."""
    coordinates, weights = regression.space.coordinates, _density(plane, width, near.matrix)
    white, weights = coordinates.rows(regression.rows(near)), weights * near.mass
    count, found = white.dense_columns, []
    factorisation = NormalEquations(white.levels).factor(weights)
    for unit, column in zip(np.eye(count), white.select(np.arange(count)).as_array()):
        effects = factorisation.solve(white.levels.rmatvec(weights * column))
        found.append(regression.embed(coordinates.step(np.append(unit, -effects))))
    return np.reshape(found, (len(found), near.matrix.columns))


def _moved_in_the_report(context: FitContext, regression: Regression) -> Indices:
    """Return the columns whose reported coefficients are not simply those that were solved for."""
    dense, relations = len(context.centre), regression.space.relations
    moved = [
        each.columns
        for each in relations
        if each.column >= dense or each.column in regression.kept[:dense]
    ]
    is_centred = context.settings.intercept and context.centre.any()
    return np.concatenate([np.zeros(int(is_centred), int), *moved])
