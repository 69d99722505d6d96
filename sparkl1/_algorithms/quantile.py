"""Quantile regression from start to end, by either method."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkl1._algorithms.coreset import draw_coreset, serves_as_coreset
from sparkl1._algorithms.exact import Refinement, solve_whole
from sparkl1._algorithms.posing import pose
from sparkl1._algorithms.regression import Estimate, Regression, Target
from sparkl1._algorithms.study import Study
from sparkl1._passes.evaluation import LossPass
from sparkl1._passes.reservoir import Sample
from sparkl1._threads import in_threads


def fit_exact(study: Study, targets: Sequence[Target]) -> tuple[list[Estimate], Sample]:
    """With the sample that it started from."""
    study.budget.require(1)
    sample = study.centred(study.pilot)
    regressions = pose(study, sample, targets)
    if study.whole:
        return solve_whole(sample, regressions), sample
    refinement = _from_pilot(study, sample, regressions)
    if refinement is None:
        with study.budget.reserving(1):
            sample = study.centred(draw_coreset(study))
        refinement = Refinement(study, sample, pose(study, sample, targets))
    return refinement.finish(), sample


def _from_pilot(
    study: Study, pilot: Sample, regressions: Sequence[Regression]
) -> Refinement | None:
    """Start from the uniform pilot, and save the coreset's pass. None if that will not do."""
    if study.factors:
        return Refinement(study, pilot, regressions)
    if study.budget.allows(2) and not serves_as_coreset(study, pilot, regressions):
        return None
    refinement = Refinement(study, pilot, regressions)
    if study.budget.allows(3):
        refinement.advance()  # only the whole data shows the heavy rows that the pilot missed
    return None if refinement.misled else refinement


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
