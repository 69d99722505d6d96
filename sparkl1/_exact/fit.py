"""The exact fit: plan, pilot, read, narrow, prove.

Rows far from a fitted plane have a known sign, so they enter the loss linearly and can be summed
(Portnoy and Koenker). A read does that around a pilot fit, and keeps the band of the other rows on
the workers. Passes over those narrow the band, until its duals prove the optimum.
"""

from collections.abc import Sequence

from sparkl1._coreset.algorithm import draw_coreset
from sparkl1._exact.in_hand.whole import solve_whole
from sparkl1._exact.pilot import draw_pilot
from sparkl1._exact.plan import choose_plan
from sparkl1._exact.reads import Reads
from sparkl1._passes.data import Data
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.context import Ask, FitContext
from sparkl1._problem.regression import Estimate, Target
from sparkl1._problem.setup import pose

Fit = tuple[FitContext, Sample, list[Estimate]]  # the sample stands for all rows in later passes


def fit_exact(data: Data, ask: Ask, later_passes: int = 0) -> Fit:
    """Find and prove each target's optimum, and leave `later_passes` of the budget."""
    data.expect(later_passes)
    plan = choose_plan(data, *ask())
    fit = _search(draw_pilot(plan, data, ask), ask, later_passes)
    data.expect(later_passes - 1)
    return fit


def from_first_sample(context: FitContext, targets: Sequence[Target]) -> list[Estimate]:
    """Go on from a first pass that has drawn the pilot."""
    return _search(context, lambda: (context.settings, targets), 0)[2]


def _search(context: FitContext, ask: Ask, later_passes: int) -> Fit:
    context.budget.require(1 + later_passes)
    with context.budget.reserving(1 + later_passes):
        has_coreset = context.settings.wants_coreset and context.sketch.size
        is_drawn = has_coreset and context.budget.allows(1)
        pilot = context.centred(draw_coreset(context) if is_drawn else context.pilot)
    regressions = pose(context, pilot, ask()[1])
    if context.whole:
        return context, pilot, solve_whole(pilot, regressions)
    reads = Reads(context, pilot, regressions, ask)
    while reads.unfinished and context.budget.allows(1 + later_passes):
        reads.read_all_rows()
        while reads.inside_their_bands:
            reads.read_kept_rows()
    return reads.context, reads.sample, [search.result() for search in reads.searches]
