"""The chosen estimator of standard errors runs here. Its passes also gather fit diagnostics."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from hashlib import sha256
from typing import Any

import numpy as np

from sparkl1._exact.certificate import check_estimates
from sparkl1._inference.bandwidth import bandwidth
from sparkl1._inference.bootstrap.clustering import Clustering, leverage_of
from sparkl1._inference.bootstrap.replicates import turns
from sparkl1._inference.bootstrap.spread import bootstrap_errors
from sparkl1._inference.bootstrap.weights import MOST_PARTS
from sparkl1._inference.cluster_pass import ClusterPass, Scores, Ways, checked
from sparkl1._inference.errors import Errors, InferenceOptions
from sparkl1._inference.evidence_pass import Evidence, EvidencePass
from sparkl1._inference.kernel import kernel_errors
from sparkl1._inference.nid import Quotients
from sparkl1._inference.partialling import partialled_errors
from sparkl1._linalg.ties import Plane
from sparkl1._numeric import Array, weighted_quantile
from sparkl1._passes.base import CombinedPass, Pass
from sparkl1._passes.block import Block
from sparkl1._passes.loss import ConstantsPass, LossPass
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.context import FitContext
from sparkl1._problem.regression import Estimate, Regression

CONSTANTS = 129  # candidates for the best constant, against which pseudo R² is measured


@dataclass(frozen=True)
class Assessment:
    """This holds errors and diagnostics of fits that share features, with an entry for each fit."""

    options: InferenceOptions
    errors: Sequence[Errors]
    losses: Array
    null_losses: Array  # of the best constant
    evidence: Evidence
    usual: Array  # each dense column's usual value; see `_usual_values`
    is_sampled: bool  # the estimates are a coreset's
    clustering: Clustering


def passes_for(columns: int, models: int, options: InferenceOptions) -> int:
    """Return the passes that `assess` needs. The bootstrap retries only if more are to spare."""
    replicates = options.replicates and options.replicates + MOST_PARTS * options.ways
    return (
        (1 + options.is_nid) * (options.clustered or options.numbers_only)
        + options.is_nid
        + (len(turns(columns, models, replicates)) or 1)
    )


def assess(
    context: FitContext,
    sample: Sample,
    estimates: Sequence[Estimate],
    options: InferenceOptions,
    sides: Sequence[Estimate],
) -> Assessment:
    """Find the errors of the estimates. For "nid", `sides` has each one's fits at τ ± h."""
    planes = [each.regression.as_plane(each.x) for each in estimates]
    widths = np.array([bandwidth(sample, each, context.data.tally) for each in estimates])
    usual, quantiles = _usual_values(context, options), [each.quantile for each in planes]
    reader = _Reader(
        replace(context, whole=False) if options.ways > 1 else context,  # a sample holds one way
        LossPass(np.array([each.normal for each in planes]), quantiles, context.centre),
        ConstantsPass(planes, np.array([_constants(context, sample, each) for each in planes])),
        EvidencePass(planes, widths, context.centre, usual, options.dummies, options.ways),
    )
    leverage = _leverage(context, sample, estimates[0].regression, options)
    is_sampled = not context.whole and estimates[0].lower_bound is None
    if is_sampled:
        errors, ways = (
            [Errors(np.full(sample.matrix.columns, np.nan))] * len(estimates),
            list[Any](),
        )
    elif options.replicates:
        ways = _counted_clusters(context, reader) if options.clustered else []
        clustering = Clustering(ways, *leverage)
        errors = bootstrap_errors(
            context, sample, estimates, options.replicates, clustering, reader.run
        )
    elif options.numbers_only:
        errors, ways = partialled_errors(context, sample, estimates, options, widths, reader.run)
    else:
        quotients = Quotients.of(sides) if sides else None
        errors, ways = kernel_errors(
            context, sample, estimates, options, widths, reader.run, quotients
        )
    losses, nulls, evidence = reader.found or context.run(CombinedPass(*reader.riders))
    for estimate, loss in zip(estimates, losses):
        check_estimates(estimate, replace(estimate, objective=float(loss)))
    facts = losses, nulls.min(axis=1), evidence, usual, is_sampled, Clustering(ways[:2], *leverage)
    return Assessment(options, errors, *facts)


class _Reader:
    """This runs an estimator's passes, and adds the `riders` to the first read of the data."""

    def __init__(self, context: FitContext, *riders: Pass[Block, Any]) -> None:
        self.context, self.riders = context, riders
        self.found: list[Any] = []

    def run(self, work: Pass[Block, Any]) -> Any:
        if self.found:
            return self.context.run(work)
        *self.found, state = self.context.run(CombinedPass(*self.riders, work))
        return state


def _leverage(
    context: FitContext, sample: Sample, regression: Regression, options: InferenceOptions
) -> tuple[list[int], bool]:
    """Judge the clusters' leverage on the numbers and flags."""
    is_checked = np.isin(np.arange(len(context.centre)), regression.target.features)
    for span in (span for span in options.dummies if span.stop > span.start + 1):
        is_checked[span] = False
    is_checked[: context.settings.intercept] = False
    if not options.clustered or not is_checked.any():
        return [], False
    return leverage_of(regression, sample, np.flatnonzero(is_checked))


def _counted_clusters(context: FitContext, reader: _Reader) -> Ways:
    none, tally = np.zeros(0, int), context.data.tally
    scores = Scores((), context.centre, none, np.zeros((0, 0)))
    buckets = ClusterPass.buckets_for(tally.rows, 0, context.data.partitions)
    work = ClusterPass(scores, tally.weight / tally.weighted_rows, none, (), 1, False, buckets)
    return checked(reader.run(work), tally.weighted_rows)


def _constants(context: FitContext, sample: Sample, plane: Plane) -> Array:
    """Return candidates for the best constant: sample quantiles within four standard errors."""
    if not context.settings.intercept:
        return np.zeros(1)
    tau, order = plane.quantile, np.argsort(sample.values[plane.label])
    shares = sample.mass[order] / sample.mass.sum()
    error = np.sqrt(tau * (1 - tau) * (shares**2 @ (1 - sample.chance[order])))
    places = np.searchsorted(np.cumsum(shares), tau + error * np.linspace(-4, 4, CONSTANTS))
    return sample.values[plane.label, order[np.minimum(places, len(order) - 1)]]


def _usual_values(context: FitContext, options: InferenceOptions) -> Array:
    """Return each dense column's median, since a flag may be coded with any two numbers.

    The intercept and the dummies of factors get 0.
    """
    rows = context.pilot.take(np.arange(0, len(context.pilot), 1 + len(context.pilot) // 5000))
    usual = np.array([weighted_quantile(each, 1 / rows.chance, 0.5) for each in rows.values])
    for span in (slice(context.settings.intercept), *options.dummies):
        usual[span] = 0
    return usual


def with_families(errors: Sequence[Errors]) -> list[Errors]:
    """Tag the covariances that were estimated jointly with a name that no other fit has."""
    digest, named = sha256(), list(errors)
    for each in errors:
        digest.update(each.values.tobytes())
    for place, each in enumerate(errors):
        if each.covariance and each.covariance.family is not None:
            covariance = replace(
                each.covariance, family=f"{digest.hexdigest()[:16]}{each.covariance.family}"
            )
            named[place] = replace(each, covariance=covariance)
    return named
