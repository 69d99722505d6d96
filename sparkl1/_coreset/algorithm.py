"""FastCauchyRegression (Clarkson et al., Figure 2).

Steps 1 and 2 are `FitContext.begin` and `scorer`. The sample size is an argument, since
the theorem's is larger than any data set.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkl1._coreset.sampling_pass import SamplingPass
from sparkl1._coreset.scoring import Scorer, scorer
from sparkl1._passes.loss import LossPass
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.context import FitContext
from sparkl1._problem.regression import Estimate, Target
from sparkl1._problem.setup import pose
from sparkl1._threads import in_threads


def draw_coreset(context: FitContext, scores: Scorer | None = None) -> Sample:
    """Steps 3 to 7: keep row i with chance pᵢ = min(1, s·λᵢ/Σλ), and weight it by 1/pᵢ."""
    if context.whole or context.factors:
        return context.pilot
    context.budget.require(1)
    with context.budget.reserving(1):
        scores = scores or scorer(context)
    size, seed = context.settings.sample_size, context.settings.seed
    rate = _generous_rate(context, scores)
    return context.run(
        SamplingPass(scores.of_block, context.data.columns, size, rate, seed)
    ).sample()


def _generous_rate(context: FitContext, scores: Scorer) -> float:
    """s over an underestimate of Σλ. The reservoir thins the surplus while merging."""
    pilot = scores(context.pilot.values, context.pilot.weights)
    total = 0.8 * float(np.minimum(pilot, np.quantile(pilot, 0.98)) @ (1 / context.pilot.chance))
    return context.settings.sample_size / total if total else np.inf


def fit_coreset(context: FitContext, targets: Sequence[Target]) -> tuple[list[Estimate], Sample]:
    coreset = context.centred(draw_coreset(context))
    regressions = pose(context, coreset, targets)
    estimates = in_threads(lambda each: Estimate(each, each.solve_sample(coreset).x), regressions)
    return list(estimates), coreset


def with_losses(context: FitContext, estimates: Sequence[Estimate]) -> list[Estimate]:
    planes = np.array([each.regression.plane(each.x) for each in estimates])
    losses = context.run(
        LossPass(planes, [each.regression.quantile for each in estimates], context.centre)
    )
    return [
        replace(each, objective=float(loss) + each.regression.penalty(each.x))
        for each, loss in zip(estimates, losses)
    ]
