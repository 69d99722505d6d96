"""This finds the L1 best-fit hyperplane (Clarkson et al., 4.3.2) and the condition number κ̄₁."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkl1._coreset.algorithm import draw_coreset, solve_coreset
from sparkl1._exact.fit import from_first_sample
from sparkl1._numeric import Array
from sparkl1._passes.loss import LossPass
from sparkl1._problem.context import FitContext
from sparkl1._problem.regression import Target


@dataclass(frozen=True)
class BestPlane:
    normal: Array  # over the block columns, the intercept's included
    distance: float
    certified: bool


def best_hyperplane(context: FitContext, exact: bool) -> BestPlane:
    """Return the best of d regressions, since a shortest L1 path to a plane follows one axis.

    The paper solves them on a coreset; with `exact`, all d go on to their optima.
    """
    columns = range(context.data.columns)
    labels = columns[context.settings.intercept :]
    targets = [Target(j, [k for k in columns if k != j]) for j in labels]
    if exact:
        estimates = from_first_sample(context, targets)
    else:
        with context.budget.reserving(1):
            coreset = context.centred(draw_coreset(context))
        estimates = context.with_losses(solve_coreset(context, coreset, targets))
    best = min(estimates, key=lambda each: each.objective or 0.0)
    loss = best.objective or 0.0
    normal = -best.regression.coefficients(best.x)
    normal[best.regression.target.label] = 1
    # A rival need not be solved to the end, if its bound already rules it out.
    proven = best.certified and all(e.certified or (e.lower_bound or 0) >= loss for e in estimates)
    return scaled_plane(normal, 2 * loss, labels, proven)


def scaled_plane(normal: Array, norm: float, axes: Sequence[int], certified: bool) -> BestPlane:
    """Scale the normal so its largest entry among `axes` is 1, which makes `norm` the distance."""
    largest = normal[max(axes, key=lambda column: abs(normal[column]))]
    return BestPlane(normal / largest + 0.0, float(norm / abs(largest)), certified)


def condition_number(context: FitContext) -> float:
    """Return κ̄₁ = α·β of section 6.1, with α = ‖U‖₁ and 1/β the least ‖Uz‖₁ over ‖z‖∞ = 1.

    The paper's d linear programs bound z by a box. Their minimum is the same without it, since
    a z with a larger entry scales down to a better one: it is the best hyperplane's distance.
    """
    size = context.data.columns
    alpha = 2 * context.run(LossPass(np.eye(size), [0.5] * size, np.zeros(size))).sum()
    if size == 1:
        return 1.0
    distance = best_hyperplane(context, exact=True).distance
    return float(alpha / distance) if distance else np.inf
