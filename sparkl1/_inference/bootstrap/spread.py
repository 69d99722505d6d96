"""Turn the replicates' steps into one covariance, from which every interval and test follows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sparkl1._inference.bootstrap.clustering import Clustering
from sparkl1._inference.bootstrap.replicates import ROUNDING, solve_replicates
from sparkl1._inference.bootstrap.weights import Halves, RandomWeights
from sparkl1._inference.errors import KEPT_CELLS, Errors, affordable
from sparkl1._inference.level_sampling import largest_factor
from sparkl1._linalg.covariance import Covariance
from sparkl1._linalg.ties import TIE
from sparkl1._numeric import Array, Indices, column_norms, or_one, stream
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.context import FitContext
from sparkl1._problem.regression import Estimate, Regression

LEVEL, DEVIATIONS = 0.95, 1.96
CHECKED, CHECKED_ROWS = 300, 32  # intervals are widened for so many predictions and coefficients
# Halves show a panel's bias with some noise, which matters less the more levels there are.
SPLITS, FEW_LEVELS = 4, 2000


def bootstrap_errors(
    context: FitContext,
    sample: Sample,
    estimates: Sequence[Estimate],
    drawn: int,
    clustering: Clustering,
    run: Callable[[Any], Any],
) -> list[Errors]:
    weights = RandomWeights(context.settings.seed, drawn)
    weights = weights.with_jackknife(sample.units) if clustering.needs_jackknife else weights
    clusters, errors = clustering.count, []
    some_rows = sample.matrix.take(np.arange(0, len(sample), 1 + len(sample) // CHECKED_ROWS))
    for fit, steps in zip(estimates, solve_replicates(context, sample, estimates, weights, run)):
        regression = fit.regression
        columns = np.sort(regression.estimated)
        fitted = some_rows.matvec(regression.embed(steps.centred.T).T).T
        root = _bootstrap_root(np.vstack([fitted, steps.changes[columns]]), drawn, clusters)
        own = _of_root(
            regression, sample, columns, root[len(fitted) :], KEPT_CELLS // len(estimates)
        )
        errors.append(
            Errors(*own, steps.noise, steps.unsolved, method="bootstrap", replicates=drawn)
        )
    return errors


def with_jackknife(
    context: FitContext, sample: Sample, estimates: Sequence[Estimate], errors: Sequence[Errors]
) -> list[Errors]:
    """Take the larger of two variances: the sandwich's, and that of leaving out each cluster."""
    weights, widened = RandomWeights(0, 0).with_jackknife(sample.units), []
    for own, steps in zip(
        errors, solve_replicates(context, sample, estimates, weights, context.run)
    ):
        root = _jackknife_root(steps.changes)
        covariance = own.covariance and own.covariance.at_least(root[own.covariance.places])
        values = np.maximum(own.values, column_norms(root.T))
        widened.append(Errors(values, covariance, steps.noise, steps.unsolved, method="jackknife"))
    return widened


def with_bias(
    context: FitContext, sample: Sample, estimates: Sequence[Estimate], errors: Sequence[Errors]
) -> list[Errors]:
    """Add the square of a panel's bias. With half the rows of each level, that bias is double."""
    splits = SPLITS if sample.matrix.columns <= FEW_LEVELS else 1
    halves, rows = Halves(context.settings.seed, 2 * splits), replace(sample, units=sample.draws)
    widened = []
    for own, steps in zip(errors, solve_replicates(context, rows, estimates, halves, context.run)):
        bias = steps.changes.mean(axis=1)
        covariance = own.covariance and own.covariance.with_bias(bias[own.covariance.places])
        values = np.hypot(own.values, bias)
        widened.append(replace(own, values=values, covariance=covariance, has_bias=True))
    return widened


def _bootstrap_root(moves: Array, drawn: int, clusters: int) -> Array:
    """Measure the moves from the fit, so that a bias counts too. Then widen the intervals.

    They must hold 95% of the moves, which matters with counts and in tails. They must also be as
    wide as the jackknife's, which matters with uneven clusters.
    """
    # Weights on few clusters vary less than new clusters would.
    scaled = moves[:, :drawn] * (np.sqrt((clusters + 1) / (clusters - 1)) if clusters > 1 else 1)
    percentiles = np.quantile(np.abs(scaled[:CHECKED]), LEVEL, axis=1)
    jackknife = column_norms(_jackknife_root(moves[:CHECKED, drawn:]).T)
    return _stretched(scaled / np.sqrt(drawn), np.maximum(percentiles / DEVIATIONS, jackknife))


def _jackknife_root(moves: Array) -> Array:
    return moves * np.sqrt(1 - 1 / max(1, moves.shape[1]))


def _of_root(
    regression: Regression, sample: Sample, columns: Indices, root: Array, cells: int
) -> tuple[Array, Covariance | None]:
    # With counts, no replicate may move a coefficient. It is then known as well as rounding allows.
    cell_sizes = or_one(regression.usual_cells)
    rounding = ROUNDING * TIE * cell_sizes[regression.target.label] / cell_sizes[columns]
    root = root + stream(0, 12).normal(0, root.shape[1] ** -0.5, root.shape) * rounding[:, None]
    values = np.full(len(regression.magnitudes), np.nan)
    values[columns] = column_norms(root.T)
    is_pivot = np.isin(columns, largest_factor(sample.matrix))
    tiers = map(np.flatnonzero, (columns >= 0, ~is_pivot, columns < len(regression.centre)))
    covariance = affordable(columns, root, list(tiers), cells)
    return values, covariance and replace(covariance, family=" resampled")


def _stretched(root: Array, least: Array) -> Array:
    """Stretch the root until its first rows have the `least` lengths. No variance gets smaller."""
    mixing, checked = np.eye(root.shape[1]), root[: len(least)].copy()
    for _ in least:
        lengths = column_norms(checked.T)
        shortfalls = np.where(lengths > 0, least / or_one(lengths), 0)
        if shortfalls[worst := shortfalls.argmax()] <= 1:
            break
        direction = checked[worst] / lengths[worst]
        for rows in (checked, mixing):
            rows += np.outer(rows @ direction, (shortfalls[worst] - 1) * direction)
    return root @ mixing
