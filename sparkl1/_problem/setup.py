"""This module poses regressions from a sample, which gives their rank, coordinates and scales."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkl1._linalg.coordinates import Coordinates
from sparkl1._linalg.matrix import Matrix
from sparkl1._linalg.rank import OFFSET_SHARE, ColumnSpace, column_space, levelled, rounding_share
from sparkl1._linalg.space import Relation, Space, factor_space
from sparkl1._linalg.ties import TieRule
from sparkl1._numeric import Array, Indices, or_one, weighted_quantile
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.context import FitContext
from sparkl1._problem.regression import Regression, Target
from sparkl1._solvers.working_set import holdable_columns


def pose(
    context: FitContext, sample: Sample, targets: Sequence[Target], spaces: Sequence[Space] = ()
) -> list[Regression]:
    """Find each target's scales from a centred sample, and its columns unless `spaces` has them."""
    magnitudes, weight = abs(sample.matrix).rmatvec(sample.mass), float(sample.mass.sum())
    slopes = _row_slopes(context, magnitudes[: len(context.centre)])
    some = sample.take(slice(None, None, 1 + len(sample) // 5000))
    usual = weighted_quantile(some.weights, 1 / some.chance, 0.5)
    units, regressions = _cell_sizes(sample.matrix, magnitudes, weight), list[Regression]()
    for place, target in enumerate(targets):
        holdable = holdable_columns(sample.matrix, np.asarray(target.penalised, int))
        if spaces:
            space = spaces[place]
        elif not regressions or not _are_alike(target, regressions[-1].target):
            rows = _with_unit_rows(sample, target.penalised, units)
            space = (_wide_space if len(holdable) else _space)(context, rows, target)
            if needed := _needed_in_curves(space, target):
                space = _space(context, _with_unit_rows(rows, needed, units), target)
            space = _with_baselines(space, target, len(units))
            relations = (_measured(one, some, context.centre) for one in space.relations)
            space = replace(space, relations=tuple(relations))
        ties = TieRule.of(sample.values[target.label])
        scales = magnitudes, weight, ties, slopes, units, target.alpha * context.tally.weight
        regressions.append(Regression(target, space, context.centre, *scales, usual, holdable))
        if context.guess is None:  # a column that a preview shows as aliased may not be
            regressions[-1].check_bounds()
    return regressions


def _are_alike(target: Target, other: Target) -> bool:
    return np.array_equal(target.features, other.features) and bool(target.alpha) == bool(
        other.alpha
    )


def _needed_in_curves(space: Space, target: Target) -> list[int]:
    """With few values of x, a monotone curve's columns are dependent, yet all are needed."""
    relations = space.relations if target.monotone else ()
    return [own.column for own in relations if np.isin(own.columns, target.monotone).sum() > 1]


def _with_baselines(space: Space, target: Target, columns: int) -> Space:
    if not any(np.isin(own.columns, target.baselines).any() for own in space.relations):
        return space
    ranked, ranks = [*target.features, *target.baselines, *target.references], np.zeros(columns)
    ranks[ranked] = np.arange(len(ranked))
    return space.in_order(np.argsort(np.argsort(ranks)))


def _measured(relation: Relation, sample: Sample, centre: Array) -> Relation:
    """Allow twice the miss that the rank does, so that a row which breaks it changes the rank."""
    if relation.columns.min() >= len(centre):
        return relation
    vector = np.zeros(sample.matrix.columns)
    vector[relation.columns] = relation.values
    terms = abs(sample.matrix).matvec(np.abs(vector))
    offset = OFFSET_SHARE * np.abs(vector[: len(centre)]) @ np.abs(centre)
    usual = float(np.average(terms, weights=sample.mass))
    share = rounding_share(sample.matrix.matvec(vector), terms + offset, usual)
    return replace(relation, tolerance=min(relation.tolerance, 2 * share))


def _row_slopes(context: FitContext, dense_magnitudes: Array) -> Array:
    """Return each column's mean w·|a|, rounded to a power of 4 where a sample estimated it."""
    powers = np.round(np.log2(or_one(dense_magnitudes / context.tally.rows)) / 2)
    levels = (each.weights / or_one(each.counts) for each in context.factors)
    return np.concatenate([4.0**powers, *levels])


def _cell_sizes(rows: Matrix, magnitudes: Array, total_weight: float) -> Array:
    """Return a power of two near a dense column's mean size, or another column's largest cell."""
    sizes = np.append(magnitudes[: rows.dense_columns] / total_weight, rows.levels.largest_cells())
    return 2.0 ** np.round(np.log2(or_one(sizes)))


def _with_unit_rows(sample: Sample, columns: Sequence[int], units: Array) -> Sample:
    """Add a row for each column, as a penalty or a bound does. None of them is then aliased."""
    if not len(own := np.asarray(columns, int)):
        return sample
    rows, ones = sample.matrix.unit_rows(own, units[own]), np.ones(len(own))
    weights = ones * sample.weights.mean()
    extra = Sample(rows, weights, ones, ones, ones, ones)
    return Sample.join([sample, extra])


def _wide_space(context: FitContext, sample: Sample, target: Target) -> Space:
    """Keep all the penalised columns of a wide lasso. Each working set gets its own coordinates."""
    free = np.array(target.features)[~np.isin(target.features, target.penalised)]
    relations = (
        _space(context, sample, replace(target, features=free)).relations if free[1:].size else ()
    )
    columns = np.setdiff1d(target.features, [relation.column for relation in relations])
    coordinates = Coordinates.keeping_all(sample.matrix.select(columns))
    return Space(columns, coordinates, relations, columns[:0])


def _space(context: FitContext, sample: Sample, target: Target) -> Space:
    features = np.asarray(target.features, int)
    if sample.matrix.is_dense:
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
