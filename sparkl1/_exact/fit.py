"""The exact fit goes from a sample to the proven optimum, in passes that all regressions share.

Rows far from a fitted plane have a known sign, so they enter the loss linearly and can be summed
(Portnoy and Koenker). The first read does that around a pilot fit, and keeps the band of the other
rows on the workers. Passes over those narrow the band, until it fits on the driver.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkl1._coreset.algorithm import draw_coreset, sketch_data
from sparkl1._coreset.strata import sample_levels
from sparkl1._exact.certificate import Relaxation
from sparkl1._exact.first_read import FirstRead, context_of
from sparkl1._exact.pilot import DRIVER_BYTES, are_many, are_uneven
from sparkl1._exact.pool import Pool
from sparkl1._exact.process import fit_process, is_process
from sparkl1._exact.refinement import Refinement
from sparkl1._exact.small import unique_optimum
from sparkl1._exact.uniqueness import ambiguous_columns
from sparkl1._numeric import column_norms, or_one
from sparkl1._passes.data import Data
from sparkl1._passes.reservoir import Reservoir, Sample
from sparkl1._passes.tally import Census
from sparkl1._passes.uniform import UniformPass
from sparkl1._problem.context import FitContext, Settings, run_first_pass
from sparkl1._problem.regression import Estimate, Regression, Target
from sparkl1._problem.setup import pose
from sparkl1._threads import in_threads

# To replace the coreset, a pilot needs so many rows a column, and so many in every direction.
ROWS_PER_COLUMN, FEWEST_IN_A_DIRECTION = 100, 20


def fit_exact(
    data: Data,
    settings: Settings,
    targets: Sequence[Target],
    factors: tuple[Census, ...] = (),
    later_passes: int = 0,
) -> tuple[FitContext, Sample, list[Estimate]]:
    """Find and prove each target's optimum, and leave `later_passes` of the budget.

    Return also a sample that stands for all the rows in those passes.
    """
    context, read = _first_pass(data, settings, targets, factors, later_passes)
    with context.budget.reserving(later_passes):
        if read and (refinement := read.resume()):
            estimates, sample = refinement.finish(), read.sample
            if later_passes and serves_as_coreset(context, read.uniform, refinement.regressions):
                sample = read.uniform
        else:
            estimates, sample = from_first_sample(context, targets)
    data.expect(later_passes - 1)
    return context, sample, estimates


def _first_pass(
    data: Data,
    settings: Settings,
    targets: Sequence[Target],
    factors: tuple[Census, ...],
    later_passes: int,
) -> tuple[FitContext, FirstRead | None]:
    """Begin with a sample of each level, all the rows, a read that a pilot plans, or a sketch."""
    if factors:  # among many optima, the sample must not choose by the seed
        return sample_levels(data, replace(settings, seed=0), factors), None
    if _suits_the_driver(data, settings, targets, data.expected_rows()):
        return _all_rows(data, settings), None
    if read := FirstRead.run(data, settings, targets, later_passes):
        if not (read.needs_coreset and read.context.budget.allows(3 + later_passes)):
            return read.context, read
        data.expect(2)
    context = sketch_data(data, settings)
    may_read_again = not context.whole and context.budget.allows(1)
    if may_read_again and _suits_the_driver(data, settings, targets, data.tally.rows):
        context = _all_rows(data, settings)
    return context, None


def _suits_the_driver(
    data: Data, settings: Settings, targets: Sequence[Target], rows: int | None
) -> bool:
    """Tell whether to collect all the rows, since so many quantiles' bands would hold most."""
    is_free = settings.is_default_size and not settings.wants_coreset
    pays = is_process(targets) and are_many(targets)
    return is_free and pays and rows is not None and settings.sample_size < rows <= _most_rows(data)


def _most_rows(data: Data) -> int:
    return DRIVER_BYTES // Reservoir.bytes_for(data.columns, 1)


def _all_rows(data: Data, settings: Settings) -> FitContext:
    """Collect the rows, or a sample of them if they are more than were expected."""
    data.expect(0)
    work = UniformPass(
        data.columns, _most_rows(data), data.partitions, settings.sample_size / _most_rows(data)
    )
    return context_of(data, settings, run_first_pass(data, settings, work))


def from_first_sample(
    context: FitContext, targets: Sequence[Target]
) -> tuple[list[Estimate], Sample]:
    """Go on from a first pass that only sampled. Return the estimates and their starting sample."""
    context.budget.require(1)
    sample = context.centred(context.pilot)
    regressions = pose(context, sample, targets)
    if context.whole:
        return solve_whole(sample, regressions), sample
    refinement = _from_pilot(context, sample, regressions)
    if refinement is None:
        with context.budget.reserving(1):
            sample = context.centred(draw_coreset(context))
        refinement = Refinement.of(context, sample, pose(context, sample, targets))
    return refinement.finish(), sample


def _from_pilot(
    context: FitContext, pilot: Sample, regressions: Sequence[Regression]
) -> Refinement | None:
    """Start from the uniform pilot, and save the coreset's pass, or return None if it is poor."""
    if not context.sketch.size:
        return Refinement.of(context, pilot, regressions)
    suits = not context.settings.wants_coreset and serves_as_coreset(context, pilot, regressions)
    if context.budget.allows(2) and not suits:
        return None
    refinement = Refinement.of(context, pilot, regressions)
    if context.budget.allows(3):
        refinement.advance()  # only the whole data shows the heavy rows that the pilot missed
    return None if refinement.misled else refinement


def serves_as_coreset(
    context: FitContext, pilot: Sample, regressions: Sequence[Regression]
) -> bool:
    """Tell whether the rows matter so equally that the uniform pilot can replace the coreset.

    That saves a pass. Every direction of the kept columns must rest on many pilot rows.
    """
    if len(pilot) < min(context.settings.sample_size, ROWS_PER_COLUMN * context.data.columns):
        return False
    for regression in {tuple(each.kept): each for each in regressions}.values():
        rows = regression.whitener.T @ pilot.values[regression.kept]
        scores = column_norms(rows) * pilot.weights
        rows /= or_one(column_norms(rows))
        thinnest = np.linalg.eigvalsh(rows @ rows.T).min(initial=np.inf)
        if thinnest < FEWEST_IN_A_DIRECTION or are_uneven(scores):
            return False
    return True


def solve_whole(rows: Sample, regressions: Sequence[Regression]) -> list[Estimate]:
    """Solve and prove with no further pass, since these rows are all the data."""

    found, guesses = fit_process(rows, regressions)

    def solve(place: int) -> Estimate:
        regression = regressions[place]
        if estimate := unique_optimum(regression, rows):
            return estimate
        problem = regression.sample_problem(rows)
        solution = regression.solve(problem, guesses.get(place))
        duals = np.zeros(len(problem.program)) if solution.duals is None else solution.duals
        estimate = Relaxation.whole(regression, rows, solution.x).judge(solution.x, duals)
        if not estimate.certified:
            return replace(estimate, beyond_precision=True)
        pool = Pool(regression, rows, solution)
        return replace(estimate, ambiguous=ambiguous_columns(pool, problem))

    rest = [place for place in range(len(regressions)) if place not in found]
    found |= zip(rest, in_threads(solve, rest))
    return [found[place] for place in range(len(regressions))]
