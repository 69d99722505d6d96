"""Newton passes take a coreset's solution to the proven least p-norm. See docs/certificate.md."""

from dataclasses import dataclass, replace

import numpy as np

from sparkl1._exact.certificate import TOLERANCE, check_bound
from sparkl1._linalg.rank import ALIASED
from sparkl1._numeric import EPS, Array, column_norms, weighted_quantile
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.context import FitContext
from sparkl1._problem.regression import Estimate, Regression
from sparkl1._variants.pnorm.newton_pass import (
    Duals,
    Expansion,
    NewtonPass,
    Ranking,
    Step,
    conjugate,
)
from sparkl1._variants.pnorm.solver import minimise_power
from sparkl1._variants.pnorm.taylor import Taylor, derivatives

BALANCE = 1e-10  # of the largest whitened column's absolute sum, for Σ y·a
SUM_ROUNDING = 1e-12  # of a bound: millions of equal terms round all the same way
# The kink of |r| is smoothed over the first share of the mean residual, so a tie adds at most 0.3
# of that share to the gap. The width is at least the second share of a usual row's terms.
SMOOTHING, LEAST_SMOOTHING = 1e-9, 16 * EPS
CLEAR_MISFIT = 2.0  # times the coreset's sampling noise, for the error of a quadratic
BACKTRACK = 0.25  # of a step that raised the norm
PATIENCE = 6  # passes that lower the norm by no more than its tolerance, and prove nothing
MOST_PASSES = 200


@dataclass(frozen=True)
class Proposal:
    """A proposal holds what one pass finds at x: the norm there, and its model's best step."""

    x: Array
    found: Expansion
    next_x: Array
    predicted_norm: float
    step: Step
    kept_duals: Duals  # summed at x, as the next pass sums those of the other rows


def descend(context: FitContext, coreset: Sample, start: Estimate, p: float) -> Estimate:
    """Run Newton passes. Each measures the norm, and a bound from the previous pass's duals."""
    regression = start.regression
    best = last = propose(context, coreset, regression, start.x, p)
    x, bound, fruitless = best.next_x, 0.0, 0
    proofs: list[tuple[Duals, Array, float]] = []
    for _ in range(MOST_PASSES):
        if _is_proven(best, bound) or fruitless == PATIENCE or not context.budget.allows(1):
            break
        new = propose(context, coreset, regression, x, p, last.step)
        duals = new.found.duals + last.kept_duals
        if is_feasible(duals, regression, context.data.tally.weighted_rows):
            proofs.append((duals, last.x, _rounding(last)))
        gain = 1 - new.found.norm / best.found.norm
        fruitless += abs(gain) <= TOLERANCE
        last, best = new, new if gain > -TOLERANCE / 10 else best
        x = new.next_x if gain > -TOLERANCE else best.x + BACKTRACK * (x - best.x)
        bounds = (holder_bound(own, regression, best.x - at) - error for own, at, error in proofs)
        bound = max([0.0, *bounds])
        check_bound(bound, min(best.found.norm, new.found.norm), 16 * _rounding(best))
    norm = best.found.norm
    return Estimate(regression, best.x, norm, bound, _is_proven(best, bound), fruitless == PATIENCE)


def propose(
    context: FitContext,
    coreset: Sample,
    regression: Regression,
    x: Array,
    p: float,
    last_step: Step | None = None,
) -> Proposal:
    capacity = len(coreset) if context.whole else context.shared_rows(1)
    ranking = _ranking(coreset, regression, x, p, capacity)
    if last_step and last_step.ranking.smoothing < 2 * ranking.smoothing:
        ranking = replace(ranking, smoothing=last_step.ranking.smoothing)  # or ties would move
    work = NewtonPass(ranking, context.centre, capacity, last_step)
    found = work.thinned(context.run(work))
    ranking, (kept,) = replace(ranking, threshold=found.threshold), found.kept
    weights, residuals, values = kept[1], kept[2], kept[3:]
    rows = ranking.basis.T @ values
    solution = minimise_power(rows, residuals, weights, found.others, ranking.smoothing)
    step = solution.step
    if p < 2 and (sampled := _misjudged_rows(coreset, ranking, step)):
        step = _sampled_step(sampled, ranking, rows, residuals, weights, found.others)
    return Proposal(
        x,
        found,
        x + regression.whitener @ step,
        solution.norm,
        Step(ranking, solution.dual_step, solution.unit),
        Duals.of(conjugate(p), values, weights, residuals, solution.z),
    )


def smoothing_at(coreset: Sample, plane: Array) -> float:
    """Return the width over which the kink of |r| is rounded, so that a tie has its own slope."""
    shares = coreset.mass / coreset.mass.sum()
    residuals, terms = np.abs(plane @ coreset.values), np.abs(plane) @ np.abs(coreset.values)
    least = max(LEAST_SMOOTHING * float(shares @ terms), 1e-140)
    return max(SMOOTHING * float(shares @ residuals), least)


def _ranking(coreset: Sample, regression: Regression, x: Array, p: float, capacity: int) -> Ranking:
    """Build the ranking of rows at x. Its threshold is a guess that saves shipping spare rows."""
    plane, basis = regression.plane(x), regression.embed(regression.whitener)
    residuals, white, counts = plane @ coreset.values, basis.T @ coreset.values, 1 / coreset.chance

    def exceeded_by(rows: float, values: Array) -> float:
        return weighted_quantile(values, counts, max(0.0, 1 - rows / counts.sum()))

    sizes = np.abs(residuals)
    worth = exceeded_by(capacity / 4, sizes) / (exceeded_by(capacity / 4, column_norms(white)) or 1)
    ranking = Ranking(plane, p, basis, smoothing_at(coreset, plane), worth, -1.0)
    if counts.sum() <= 2 * capacity:
        return ranking
    # The rows that hold the coreset's own solution in place stand for no others.
    scores = ranking.scores(residuals, white)
    counts[np.argsort(scores)[len(scores) - len(x) * (p < 2) :]] = 1
    return replace(ranking, threshold=exceeded_by(2 * capacity, scores))


def _misjudged_rows(coreset: Sample, ranking: Ranking, step: Array) -> Sample | None:
    """Return the coreset's share of the summed rows, if it shows their quadratic fails at `step`.

    That happens when more rows lie on the plane, or cross it, than a pass can keep.
    """
    residuals, white = ranking.plane @ coreset.values, ranking.basis.T @ coreset.values
    summed = ranking.scores(residuals, white) <= ranking.threshold
    unit = float(np.abs(residuals).max(initial=ranking.smoothing))
    residuals, moves, smoothing = residuals / unit, step @ white / unit, ranking.smoothing / unit
    _, slopes, curvatures = derivatives(residuals, ranking.p, smoothing)
    changes = slopes - derivatives(residuals - moves, ranking.p, smoothing)[1]
    white *= summed * coreset.mass / coreset.mass.max()
    misfit = np.linalg.norm(white @ (changes - curvatures * moves))
    noise = np.linalg.norm(column_norms(white) * changes * np.sqrt(1 - coreset.chance))
    return coreset.where(summed) if misfit > CLEAR_MISFIT * noise else None


def _sampled_step(
    sampled: Sample, ranking: Ranking, rows: Array, residuals: Array, weights: Array, others: Taylor
) -> Array:
    """Find a step from the summed rows' exact gradient, with the sample for their curvature."""
    white, own = ranking.basis.T @ sampled.values, ranking.plane @ sampled.values
    counted = others + Taylor.of(white, own, sampled.mass, ranking.p, ranking.smoothing).negated()
    linear = replace(counted, hessian=0 * counted.hessian)
    both = np.hstack([rows, white]), np.append(residuals, own), np.append(weights, sampled.mass)
    return minimise_power(*both, linear, ranking.smoothing).step


def is_feasible(duals: Duals, regression: Regression, rows: int) -> bool:
    """Tell whether each row has a dual, and Σ y·a = 0 to rounding, in aliased columns too."""
    if duals.rows != rows or not 0 < duals.norm < np.inf:
        return False
    imbalance, size, kept = np.asarray(duals.imbalance), np.asarray(duals.size), regression.kept
    allowed = BALANCE * (size[kept] @ np.abs(regression.whitener)).max(initial=0)
    size = size + np.abs(regression.centre) * size[0]
    return bool((np.abs(imbalance[kept] @ regression.whitener) <= allowed).all()) and all(
        abs(each.values @ imbalance[each.columns])
        <= 16 * ALIASED * (np.abs(each.values) @ size[each.columns])
        for each in regression.space.relations
    )


def holder_bound(duals: Duals, regression: Regression, step: Array) -> float:
    """Bound the norm below by Σ y·r ≤ ‖z‖·‖r‖, with Σ y·r moved by `step` to the best x."""
    value = duals.value - float(np.asarray(duals.imbalance)[regression.kept] @ step)
    return (1 - SUM_ROUNDING) * value / duals.norm


def _rounding(proposal: Proposal) -> float:
    return 2 * EPS * proposal.found.term_norm


def _is_proven(best: Proposal, bound: float) -> bool:
    return best.found.norm - bound <= TOLERANCE * best.found.norm + 16 * _rounding(best)
