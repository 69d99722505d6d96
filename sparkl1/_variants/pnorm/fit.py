"""This fits ℓp regression (Clarkson et al., section 5), and least squares by sketch-and-solve."""

from dataclasses import replace

import numpy as np

from sparkl1._coreset.algorithm import sample_by_scores, sketch_data
from sparkl1._coreset.scoring import Scorer
from sparkl1._coreset.sketches.grouped import count_sketch, group_rows, grouped_srht
from sparkl1._coreset.sketches.registry import Sketch
from sparkl1._exact.fit import fit_exact
from sparkl1._linalg.rank import ColumnSpace, column_space
from sparkl1._linalg.space import Space
from sparkl1._linalg.ties import TieRule
from sparkl1._numeric import p_norm
from sparkl1._passes.data import Data
from sparkl1._passes.loss import NormPass
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.context import FitContext, Settings
from sparkl1._problem.regression import Estimate, Regression, Target
from sparkl1._problem.setup import pose
from sparkl1._variants.pnorm.ellipsoid import lp_basis
from sparkl1._variants.pnorm.newton import descend, propose, smoothing_at
from sparkl1._variants.pnorm.solver import minimise_power
from sparkl1._variants.pnorm.taylor import Taylor

SKETCH_CELLS = 1 << 21
LONG_WAY = 0.8  # the optimum is far if one Newton step leaves less than this share of Σ w·|r|ᵖ
HIGHEST_POWER = 64.0  # of a score; a higher one would rank the rows the same, and might overflow


def begin_lp(data: Data, settings: Settings, p: float) -> FitContext:
    rows = group_rows(data.columns)
    slots = int(np.clip(SKETCH_CELLS // (rows * data.columns), 1, 256))
    return sketch_data(data, settings, Sketch(grouped_srht, lambda _: slots * rows), p)


def fit_sampled(data: Data, settings: Settings, p: float, evaluate: bool) -> Estimate:
    """Fit on a coreset. For p > 1, the pass that evaluates the norm also estimates the optimum."""
    context, coreset, estimate = _on_coreset(data, settings, p, evaluate)
    if not evaluate:
        return replace(estimate, estimated_optimum=None if context.whole or p <= 2 else np.nan)
    if p == 1:
        return _with_norm(context, estimate, p)
    found = propose(context, coreset, estimate.regression, estimate.x, p)
    norm, least = found.found.norm, found.predicted_norm
    # At a high power one step shows only that the way is long. The coreset's norm shows how long.
    if least < norm * LONG_WAY ** (1 / p):
        residuals = estimate.regression.plane(estimate.x) @ coreset.values
        least = min(least, p_norm(residuals, p, coreset.mass))
    return replace(estimate, objective=norm, estimated_optimum=least)


def fit_least_norm(data: Data, settings: Settings, p: float) -> Estimate:
    if p == 1:  # twice the loss at the median
        _, _, (median,) = fit_exact(data, lambda: (settings, [_last_on_others(data)]))
        loss, bound = median.objective or 0.0, median.lower_bound or 0.0
        return replace(median, objective=2 * loss, lower_bound=2 * bound)
    return descend(*_on_coreset(data, settings, p, 1), p)


def _on_coreset(
    data: Data, settings: Settings, p: float, later_passes: int
) -> tuple[FitContext, Sample, Estimate]:
    """Run FastLpRegression (section 5.4), with exact row norms in place of a second projection."""
    context = begin_lp(data, settings, p)
    context.budget.require(1 + later_passes)
    sample = context.pilot if context.whole else sample_by_scores(context, _scorer(context, p))
    coreset = context.centred(sample)
    (regression,) = pose(context, coreset, [_last_on_others(data)])
    x = regression.solve_sample(coreset).x
    if p > 1 and len(x):
        rows = regression.whitener.T @ coreset.values[regression.kept]
        plane, none = regression.plane(x), Taylor.zero(p, len(x))
        residuals, smoothing = plane @ coreset.values, smoothing_at(coreset, plane)
        solved = minimise_power(rows, residuals, coreset.mass, none, smoothing)
        x = x + regression.whitener @ solved.step
    return context, coreset, Estimate(regression, x)


def _scorer(context: FitContext, p: float) -> Scorer:
    basis = lp_basis(context.sketch, group_rows(context.data.columns), p)
    return Scorer(basis, "norm", min(p, HIGHEST_POWER))


def fit_sketched(data: Data, settings: Settings, evaluate: bool) -> Estimate:
    """Solve least squares on the sketch SX, in one pass. Of many solutions, take the least norm.

    S is a CountSketch, since the cost of a Gaussian matrix would grow with its rows.
    """
    columns = data.columns
    size = min(settings.sample_size, 2000 * columns, max(SKETCH_CELLS // columns, 20 * columns))
    context = sketch_data(data, settings, Sketch(count_sketch, lambda _: size), 2)
    pilot = context.pilot
    rows = pilot.values * np.sqrt(pilot.weights) if context.whole else context.sketch
    space = column_space(rows[:-1])
    x = np.zeros(columns - 1)
    white = space.whitener.T @ rows[space.kept]
    x[space.kept] = space.whitener @ np.linalg.lstsq(white.T, rows[-1], rcond=None)[0]
    if space.relations:
        null = np.linalg.qr(np.array(list(space.relations.values())).T)[0]
        x -= null @ (null.T @ x)
    space = ColumnSpace(np.arange(columns - 1), np.eye(columns - 1), {}, np.arange(0))
    every = Space.of_dense(space)
    zeros = np.zeros(columns)
    regression = Regression(_last_on_others(data), every, zeros, zeros, 0, TieRule(0), zeros, zeros)
    estimate = Estimate(regression, x)
    context.budget.require(evaluate)
    return _with_norm(context, estimate, 2) if evaluate else estimate


def _last_on_others(data: Data) -> Target:
    return Target(data.columns - 1, list(range(data.columns - 1)))


def _with_norm(context: FitContext, estimate: Estimate, p: float) -> Estimate:
    work = NormPass(estimate.regression.plane(estimate.x), p, estimate.regression.centre)
    return replace(estimate, objective=context.run(work))
