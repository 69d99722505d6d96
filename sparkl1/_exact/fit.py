"""The exact fit goes from a sample to the proven optimum, in passes that all regressions share.

Rows far from a fitted plane have a known sign, so they enter the loss linearly and can be summed
(Portnoy and Koenker). Each pass narrows the band of the other rows, until it fits on the driver.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from sparkl1._coreset.algorithm import draw_coreset
from sparkl1._exact.band.band_pass import BandPass, screen_for
from sparkl1._exact.certificate import Relaxation
from sparkl1._exact.pool import Pool
from sparkl1._exact.search import Search
from sparkl1._exact.small import unique_optimum
from sparkl1._exact.uniqueness import ambiguous_columns
from sparkl1._numeric import Array, column_norms, or_one, stream
from sparkl1._passes.loss import LossPass
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.context import FitContext
from sparkl1._problem.regression import Estimate, Regression, Target
from sparkl1._problem.setup import pose
from sparkl1._threads import in_threads

# For a pilot to serve: its rows for each column, and their number in the thinnest direction; and
# the share of its rows that their uneven importance is worth.
ROWS_PER_COLUMN, FEWEST_IN_A_DIRECTION, LEAST_EFFICIENCY = 100, 20, 0.25

MOST_PASSES = 1000
EXAMPLES = 500  # rows that show which screen is tight


def fit_exact(context: FitContext, targets: Sequence[Target]) -> tuple[list[Estimate], Sample]:
    """Find and prove each target's optimum. Return the estimates and the starting sample."""
    context.budget.require(1)
    sample = context.centred(context.pilot)
    regressions = pose(context, sample, targets)
    if context.whole:
        return solve_whole(sample, regressions), sample
    refinement = _from_pilot(context, sample, regressions)
    if refinement is None:
        with context.budget.reserving(1):
            sample = context.centred(draw_coreset(context))
        refinement = Refinement(context, sample, pose(context, sample, targets))
    return refinement.finish(), sample


def _from_pilot(
    context: FitContext, pilot: Sample, regressions: Sequence[Regression]
) -> "Refinement | None":
    """Start from the uniform pilot, and save the coreset's pass, or return None if it is poor."""
    if context.factors:
        return Refinement(context, pilot, regressions)
    if context.budget.allows(2) and not serves_as_coreset(context, pilot, regressions):
        return None
    refinement = Refinement(context, pilot, regressions)
    if context.budget.allows(3):
        refinement.advance()  # only the whole data shows the heavy rows that the pilot missed
    return None if refinement.misled else refinement


def serves_as_coreset(
    context: FitContext, pilot: Sample, regressions: Sequence[Regression]
) -> bool:
    """Tell whether the rows matter so equally that the uniform pilot can replace the coreset.

    That saves the second pass. Every direction that the sketch shows must rest on many pilot rows.
    """
    if len(pilot) < min(context.settings.sample_size, ROWS_PER_COLUMN * context.data.columns):
        return False
    for regression in {tuple(each.kept): each for each in regressions}.values():
        rows = regression.whitener.T @ pilot.values[regression.kept]
        scores = column_norms(rows) * pilot.weights
        rows /= or_one(column_norms(rows))
        thinnest = np.linalg.eigvalsh(rows @ rows.T).min(initial=np.inf)
        is_uneven = scores.sum() ** 2 < LEAST_EFFICIENCY * len(pilot) * (scores @ scores)
        if thinnest < FEWEST_IN_A_DIRECTION or is_uneven:
            return False
    return True


def solve_whole(rows: Sample, regressions: Sequence[Regression]) -> list[Estimate]:
    """Solve and prove with no further pass, since these rows are all the data."""

    def solve(regression: Regression) -> Estimate:
        if estimate := unique_optimum(regression, rows):
            return estimate
        problem = regression.sample_problem(rows)
        solution = regression.solve(problem)
        duals = np.zeros(len(problem.program)) if solution.duals is None else solution.duals
        estimate = Relaxation.whole(regression, rows, solution.x).judge(solution.x, duals)
        if not estimate.certified:
            return replace(estimate, beyond_precision=True)
        pool = Pool(regression, rows, solution)
        return replace(estimate, ambiguous=ambiguous_columns(pool, problem))

    return list(in_threads(solve, regressions))


class Refinement:
    """The searches of several regressions start from one sample, and share each pass."""

    def __init__(
        self, context: FitContext, sample: Sample, regressions: Sequence[Regression]
    ) -> None:
        self.context, self.regressions = context, regressions

        def begin(number: int) -> Search:
            rng = stream(context.settings.seed, 4, number)
            return Search(context, regressions[number], sample, self.capacity, rng)

        with_features = [number for number, each in enumerate(regressions) if len(each.kept)]
        self.searches = dict(zip(with_features, in_threads(begin, with_features)))

    @property
    def capacity(self) -> int:
        """Return how many rows the next pass may collect for each regression."""
        return self.context.shared_rows(len(self.regressions))

    @property
    def misled(self) -> bool:
        return any(search.guide.misled for search in self.searches.values())

    def advance(self, last: bool = False) -> None:
        """Run one pass for the regressions that are still unproven, and let each take a step."""
        context = self.context
        if not (searches := [each for each in self.searches.values() if not each.finished]):
            return
        specs = list(in_threads(lambda each: each.next_band(self.capacity), searches))
        delicate = any(each.needs_extended_precision for each in searches)
        precision = np.longdouble if delicate else np.float64
        sizes, number = context.pilot.matrix.sizes, 10 + context.data.passes
        seed, screen = context.settings.seed, screen_for(specs, self._examples)
        bands = context.run(BandPass(specs, context.centre, sizes, precision, seed, number, screen))

        def absorb(index: int) -> None:
            searches[index].absorb(specs[index], bands[index], precision, last)

        list(in_threads(absorb, range(len(searches))))

    @cached_property
    def _examples(self) -> Array:
        pilot, step = self.context.pilot, 1 + len(self.context.pilot) // EXAMPLES
        return self.context.centred(pilot.take(slice(None, None, step))).values

    def finish(self) -> list[Estimate]:
        """Run passes until every search ends or the budget is spent, and return the estimates."""
        for left in reversed(range(min(self.context.budget.left, MOST_PASSES))):
            self.advance(last=not left)
        return [
            self.searches[k].best if k in self.searches else _without_features(self.context, each)
            for k, each in enumerate(self.regressions)
        ]


def _without_features(context: FitContext, regression: Regression) -> Estimate:
    """Measure the loss of a fit whose features all seem to be zero. If they are, it is optimal."""
    planes = np.eye(context.data.columns)[[regression.target.label, *regression.target.features]]
    quantiles = [regression.quantile] * len(planes)
    loss, *sizes = context.run(LossPass(planes, quantiles, context.centre))
    return Estimate(regression, np.zeros(0), loss, 0.0 if any(sizes) else loss, not any(sizes))
