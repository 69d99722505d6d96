"""Quantile regression from start to end, by either method."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkl1._algorithms.coreset import draw_coreset, pose, serves_as_coreset
from sparkl1._algorithms.exact import refine, solve_whole
from sparkl1._algorithms.inference import with_inference
from sparkl1._algorithms.regression import Estimate, Target
from sparkl1._algorithms.study import Study
from sparkl1._errors import InputError
from sparkl1._passes.evaluation import LossPass
from sparkl1._threads import in_threads


def fit_exact(study: Study, targets: Sequence[Target], inference: bool) -> list[Estimate]:
    _require_passes(study, 1 + inference)
    coreset = study.centred(study.pilot)
    regressions = pose(study, coreset, targets)
    if study.passes_left >= 2 + inference and not serves_as_coreset(study, coreset, regressions):
        coreset = study.centred(draw_coreset(study))
        regressions = pose(study, coreset, targets)
    if study.whole:
        estimates = solve_whole(coreset, regressions)
    else:
        estimates = refine(study, coreset, regressions, study.passes_left - inference)
    return with_inference(study, coreset, estimates) if inference else estimates


def fit_coreset(
    study: Study, targets: Sequence[Target], inference: bool, evaluate: bool
) -> list[Estimate]:
    _require_passes(study, 1 + (inference or evaluate))
    coreset = study.centred(draw_coreset(study))
    regressions = pose(study, coreset, targets)
    estimates = list(
        in_threads(lambda each: Estimate(each, each.solve_sample(coreset).x), regressions)
    )
    if inference:
        return with_inference(study, coreset, estimates)
    return _with_losses(study, estimates) if evaluate else estimates


def _with_losses(study: Study, estimates: Sequence[Estimate]) -> list[Estimate]:
    planes = np.array([each.regression.plane(each.x) for each in estimates])
    losses = study.run(
        LossPass(planes, [each.regression.quantile for each in estimates], study.centre)
    )
    return [replace(each, objective=float(loss)) for each, loss in zip(estimates, losses)]


def _require_passes(study: Study, needed: int) -> None:
    if not study.whole and study.passes_left < needed:
        raise InputError(f"max_passes must be at least {study.data.passes + needed} for this fit")
