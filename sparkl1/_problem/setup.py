"""This module poses regressions from a sample, which gives their rank, coordinates and scales."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkl1._linalg.rank import ColumnSpace, column_space, levelled
from sparkl1._linalg.space import Space, factor_space
from sparkl1._linalg.ties import TieRule
from sparkl1._numeric import Array, Indices, or_one, weighted_quantile
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.context import FitContext
from sparkl1._problem.regression import Regression, Target, cell_sizes


def pose(context: FitContext, sample: Sample, targets: Sequence[Target]) -> list[Regression]:
    """Find each target's independent columns, coordinates and scales from a centred sample."""
    magnitudes, weight = abs(sample.matrix).rmatvec(sample.mass), float(sample.mass.sum())
    slopes = _row_slopes(context, magnitudes[: len(context.centre)])
    some = sample.take(slice(None, None, 1 + len(sample) // 5000))
    usual = weighted_quantile(some.weights, 1 / some.chance, 0.5)
    regressions: list[Regression] = []
    for target in targets:
        if not regressions or not np.array_equal(target.features, regressions[-1].target.features):
            units = cell_sizes(magnitudes, weight, len(context.centre))
            space = _space(context, _with_penalty_rows(sample, target, units), target)
        ties = TieRule.of(sample.values[target.label])
        scales = magnitudes, weight, ties, slopes, target.alpha * context.tally.weight
        regressions.append(Regression(target, space, context.centre, *scales, usual))
        if context.guess is None:  # a column that a preview shows as aliased may not be
            regressions[-1].check_bounds()
    return regressions


def _row_slopes(context: FitContext, dense_magnitudes: Array) -> Array:
    """Return each column's mean w·|a|, rounded to a power of 4 where a sample estimated it."""
    powers = np.round(np.log2(or_one(dense_magnitudes / context.tally.rows)) / 2)
    levels = (each.weights / or_one(each.counts) for each in context.factors)
    return np.concatenate([4.0**powers, *levels])


def _with_penalty_rows(sample: Sample, target: Target, units: Array) -> Sample:
    """Add penalty rows, so no column is aliased and the cheaper of two like ones can be used."""
    if not target.alpha:
        return sample
    own = np.asarray(target.penalised, int)
    rows, ones = sample.matrix.unit_rows(own, units[own]), np.ones(len(own))
    weights = ones * sample.weights.mean()
    extra = Sample(rows, weights, ones, ones, ones, ones)
    return Sample.join([sample, extra])


def _space(context: FitContext, sample: Sample, target: Target) -> Space:
    features = np.asarray(target.features, int)
    if not sample.matrix.factors:
        has_hints = context.sketch.size and not context.whole
        hints = context.centred_sketch()[features] if has_hints else None
        dense = _space_of_many(context, sample, features) or column_space(
            sample.values[features], context.centre[features], hints
        )
        return Space.of_dense(dense).renumbered(features)
    # With its reference, each level of the largest factor has a coefficient of its own, which no
    # other level's scale or weight disturbs.
    space = _factor_space(context, sample, np.append(features, _free_references(sample, target)))
    if not any(np.isin(each.columns, list(target.bounds)).any() for each in space.relations):
        return space
    # Bounds are on the reported coefficients, so those are the ones to solve for.
    relations = _factor_space(context, sample, features).relations
    reported = features[~np.isin(features, [each.column for each in relations])]
    space = _factor_space(context, sample, reported)
    return replace(space, relations=space.relations + relations)


def _space_of_many(context: FitContext, sample: Sample, features: Indices) -> ColumnSpace | None:
    """Judge the rank of very many rows from a few, if those show every column as independent."""
    if (stride := len(sample) // context.settings.sample_size) < 2 or not context.whole:
        return None
    space = column_space(sample.values[features, :: 4 * stride], context.centre[features])
    if space.relations or len(space.doubtful):
        return None
    return replace(space, whitener=levelled(space.whitener, sample.values[features]))


def _free_references(sample: Sample, target: Target) -> Indices:
    """Return the reference levels of the factors that have no bounded level."""
    starts = [each.span.start for each in sample.matrix.factors]
    references = np.array(target.references, int)
    factors, bounded = (np.digitize(each, starts) for each in (references, list(target.bounds)))
    return references[~np.isin(factors, bounded)]


def _factor_space(context: FitContext, sample: Sample, features: Indices) -> Space:
    order = np.argsort(features)
    columns = features[order]
    rows = sample.matrix.select(columns)
    centre = context.centre[columns[: rows.dense_columns]]
    return factor_space(rows, sample.mass, order, centre).renumbered(columns)
