"""FastCauchyRegression (Clarkson et al., Figure 2).

Steps 1 and 2, ΠX and R⁻¹, are `Study.begin` and `scorer`. The sample size is an argument, since
the theorem's is larger than any data set.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkl1._coreset.sampling_pass import SamplingPass
from sparkl1._coreset.scoring import Scorer, scorer
from sparkl1._passes.loss import LossPass
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.context import Study
from sparkl1._problem.regression import Estimate, Target
from sparkl1._problem.setup import pose
from sparkl1._threads import in_threads


def draw_coreset(study: Study, scores: Scorer | None = None) -> Sample:
    """Steps 3 to 7: keep row i with chance pᵢ = min(1, s·λᵢ/Σλ), and weight it by 1/pᵢ."""
    if study.whole or study.factors:
        return study.pilot
    study.budget.require(1)
    with study.budget.reserving(1):
        scores = scores or scorer(study)
    size, seed = study.settings.sample_size, study.settings.seed
    rate = _generous_rate(study, scores)
    return study.run(SamplingPass(scores.of_block, study.data.columns, size, rate, seed)).sample()


def _generous_rate(study: Study, scores: Scorer) -> float:
    """s over an underestimate of Σλ. The reservoir thins the surplus while merging."""
    pilot = scores(study.pilot.values, study.pilot.weights)
    total = 0.8 * float(np.minimum(pilot, np.quantile(pilot, 0.98)) @ (1 / study.pilot.chance))
    return study.settings.sample_size / total if total else np.inf


def fit_coreset(study: Study, targets: Sequence[Target]) -> tuple[list[Estimate], Sample]:
    coreset = study.centred(draw_coreset(study))
    regressions = pose(study, coreset, targets)
    estimates = in_threads(lambda each: Estimate(each, each.solve_sample(coreset).x), regressions)
    return list(estimates), coreset


def with_losses(study: Study, estimates: Sequence[Estimate]) -> list[Estimate]:
    planes = np.array([each.regression.plane(each.x) for each in estimates])
    losses = study.run(
        LossPass(planes, [each.regression.quantile for each in estimates], study.centre)
    )
    return [
        replace(each, objective=float(loss) + each.regression.penalty(each.x))
        for each, loss in zip(estimates, losses)
    ]
