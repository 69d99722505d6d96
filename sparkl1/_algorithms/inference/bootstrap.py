"""The bootstrap with random weights, of rows or of clusters.

A replicate moves the plane only a little. So its loss is the exact linear part at the fit, plus the
kinks of the rows that cross, and one pool of rows near the plane serves all the replicates. If the
rows that cross were all sure to be in the pool, a replicate is exact. Otherwise sampling adds some
variance, which is measured, and if that matters the pass is made again with a better aim.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sparkl1._algorithms.inference.errors import KEPT_CELLS, Errors, Wanted, affordable
from sparkl1._algorithms.inference.level_sampling import largest_factor
from sparkl1._algorithms.inference.replicator import ROUNDING, TRIALS, Replicator
from sparkl1._algorithms.regression import Estimate
from sparkl1._algorithms.study import Study
from sparkl1._errors import InputError
from sparkl1._numeric import Array, column_norms
from sparkl1._passes.clusters import ClusterPass, Meat, Scores
from sparkl1._passes.replicates import RandomWeights, ReplicatePass
from sparkl1._passes.reservoir import Sample

ATTEMPTS = 3
ACCEPTED_NOISE = 0.05  # of the variance; 200 replicates leave twice as much to chance
GRADIENT_CELLS = 1 << 24  # in one pass; with more, the replicates take turns
MOST_CELLS = 500_000_000  # of all the replicates of all the models, which the driver holds


def check_size(replicates: int, coefficients: int) -> None:
    if replicates * coefficients > MOST_CELLS:
        raise InputError(
            f"{replicates:,} replicates of {coefficients:,} coefficients are too many; the limit "
            f"for their product is {MOST_CELLS:,}"
        )


def turns(study: Study, models: int, replicates: int) -> list[range]:
    """The replicates of each pass."""
    step = max(TRIALS, GRADIENT_CELLS // (models * study.pilot.matrix.columns))
    return [range(replicates)[start : start + step] for start in range(0, replicates, step)]


def bootstrap_errors(
    study: Study,
    sample: Sample,
    estimates: Sequence[Estimate],
    wanted: Wanted,
    run: Callable[[Any], Any],
) -> tuple[list[Errors], Meat | None]:
    weights, meat = RandomWeights(wanted.seed, wanted.replicates), None
    if wanted.clustered:
        meat = run(_counting_clusters(study)).checked(study.data.tally.weighted_rows)
    firsts = [Replicator(each, sample, weights) for each in estimates]
    if study.whole:
        found = [(each.of_all_rows(), 0.0) for each in firsts]
    else:
        found = _in_passes(study, firsts, weights, run)
    cells = KEPT_CELLS // len(estimates)
    return [_errors(first, *each, cells) for first, each in zip(firsts, found)], meat


def _counting_clusters(study: Study) -> ClusterPass:
    none, tally = np.zeros(0, int), study.data.tally
    scores = Scores((), study.centre, none, np.zeros((0, 0)))
    buckets = ClusterPass.buckets_for(tally.rows, 0, study.data.partitions)
    return ClusterPass(scores, tally.weight / tally.weighted_rows, none, (), 1, False, buckets)


def _in_passes(
    study: Study, firsts: Sequence[Replicator], weights: RandomWeights, run: Callable[[Any], Any]
) -> list[tuple[Array, float]]:
    """For each regression the replicates' steps, and the share of their variance that is noise."""
    aims = [each.aim(replace(each, failures=[]).trials()) for each in firsts]
    matrix = study.pilot.matrix
    shares = turns(study, len(firsts), weights.replicates)
    steps: list[list[Array]] = [[] for _ in firsts]
    worst = np.zeros(len(firsts))
    for turn, numbers in enumerate(shares):
        for _ in range(ATTEMPTS):
            capacity = study.shared_rows(len(firsts))
            states = run(
                ReplicatePass(aims, weights, numbers, study.centre, matrix.sizes, capacity)
            )
            found = [
                replace(first, sample=state.pool.sample()).of_pool(numbers, state.gradients)
                for first, state in zip(firsts, states)
            ]
            noise = [each for _, each in found]
            aims = [first.aim(own) for first, (own, _) in zip(firsts, found)]
            if max(noise) <= ACCEPTED_NOISE or not study.budget.allows(len(shares) - turn):
                break
        worst = np.maximum(worst, noise)
        for parts, (own, _) in zip(steps, found):
            parts.append(own)
    return [(np.vstack(parts), float(noise)) for parts, noise in zip(steps, worst)]


def _errors(first: Replicator, steps: Array, noise: float, cells: int) -> Errors:
    regression, x = first.estimate.regression, first.estimate.x
    columns = np.setdiff1d(regression.target.features, regression.aliased)
    moved = [x if first.is_still(step) else x + step for step in steps]
    root = np.array([regression.coefficients(each)[columns] for each in moved]).T
    rounding = ROUNDING * np.finfo(float).eps * np.abs(root).max(axis=1)
    root -= root[:, :1].copy()
    root = (root - root.mean(axis=1, keepdims=True)) / np.sqrt(len(steps) - 1)
    values, sizes = np.full(len(regression.magnitudes), np.nan), column_norms(root.T)
    values[columns] = np.where(sizes > rounding, sizes, np.nan)
    # A coefficient that its bound holds still is a constant, but one that ties hold is unknown.
    known = (sizes > rounding) | np.isin(columns, list(regression.target.bounds))
    not_pivot = known & ~np.isin(columns, largest_factor(first.sample.matrix))
    tiers = map(np.flatnonzero, (known, not_pivot, known & (columns < len(regression.centre))))
    covariance = affordable(columns, root, list(tiers), cells)
    return Errors(
        values,
        covariance and replace(covariance, family=""),
        noise,
        len(first.failures) / len(steps),
    )
