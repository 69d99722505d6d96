"""A search takes one regression from a pilot's solution to its proven optimum."""

from dataclasses import dataclass, replace

import numpy as np

from sparkl1._exact import certificate
from sparkl1._exact.band.band_pass import Reading, Sums
from sparkl1._exact.band.settled import Settled, on_kept_columns
from sparkl1._exact.certificate import Relaxation
from sparkl1._exact.pool import Pool
from sparkl1._exact.step import is_stopped, take_step, with_step_bounds
from sparkl1._exact.uniqueness import ambiguous_columns
from sparkl1._linalg.rank import levelled
from sparkl1._numeric import Array, pinball
from sparkl1._passes.reservoir import Sample
from sparkl1._passes.revision import Revision
from sparkl1._problem.regression import Estimate, Regression
from sparkl1._solvers.program import Solution, Status

# A search gives up after so many passes in a row that neither lowered the loss nor proved it least,
# although they had all the rows that a proof needs, or because the solver failed.
PATIENCE = 3
TRUST_GROWTH = 4.0  # of the bounds on a step, after one that they stopped


@dataclass(frozen=True)
class Finding:
    """This is what a pass showed of all the rows, around one plane."""

    plane: Array
    shift: Array
    near: Sample
    is_complete: bool  # those are all the band's rows
    near_sums: Sums
    other_sums: Sums  # over the rows outside the band
    far: Sample  # stands for those
    witnesses: int
    is_perfect: bool
    summed: Settled  # the rows that this pass found in no band
    earlier: Settled | None  # those that an earlier read did, if this pass read only the others

    @classmethod
    def of(
        cls, reading: Reading, summed: Settled, earlier: Settled | None, far: Sample
    ) -> "Finding":
        plane, near = summed.aim.plane.normal, reading.near.sample()
        sums = reading.far_sums + reading.settled_sums
        if earlier:
            sums += earlier.sums_at(plane)
        rows = near, reading.near.complete, reading.near_sums, sums, far
        facts = reading.witnesses, reading.is_perfect and not earlier
        return cls(plane, summed.aim.shift, *rows, *facts, summed, earlier)

    @property
    def loss(self) -> float:
        return self.near_sums.loss + self.other_sums.loss

    def contains(self, plane: Array) -> bool:
        """Tell whether it is certain that no row but those collected has crossed this plane."""
        regions = filter(None, [self.summed, self.earlier])
        return self.is_complete and all(region.holds(plane) for region in regions)

    def revised(self, revision: Revision, strangers: Sample) -> "Finding":
        """Move to the true columns, and add the centred rows of the levels that are new."""
        plane, quantile = revision.vector(self.plane), self.summed.aim.plane.quantile
        slopes = strangers.weights * (quantile - (strangers.matrix.matvec(plane) <= 0))
        strangers = replace(strangers, slopes=slopes)
        near_sums, other_sums = (
            replace(sums, gradient=revision.vector(sums.gradient))
            for sums in (self.near_sums, self.other_sums)
        )
        return replace(
            self,
            plane=plane,
            shift=revision.vector(self.shift),
            near=Sample.join([revision.sample(self.near), strangers]),
            near_sums=near_sums + Sums.of_sample(strangers, plane, self.summed.precision),
            other_sums=other_sums,
            far=revision.sample(self.far),
            is_perfect=False,
            summed=replace(self.summed, places=revision.places),
        )


class Search:
    """A pass gives the exact loss and gradient at the current solution, and the rows near it.

    The search steps to the optimum as those rows show it. Then it tries to prove that, or else the
    solution that the pass measured. A sure row is one that had the chance 1 to be collected.
    """

    def __init__(self, regression: Regression, pilot: Sample) -> None:
        self.pool = pool = Pool(regression, pilot, regression.solve_sample(pilot))
        self.best = Estimate(regression, pool.solution.x, np.inf, 0.0)
        self.loss = float(pinball(pool.residuals, regression.quantile) @ pilot.mass)
        self.least_measured, self.fruitless, self.trust = np.inf, 0, 1.0
        # After a step that raised the loss, each band must hold the way back along the last one.
        self.has_overshot = False
        self.way_back: Array = np.zeros(pilot.matrix.columns)
        self.settled: Settled | None = None  # by the last read
        self.last: tuple[Pool, Relaxation] | None = None  # all the rows that a pass collected

    @property
    def is_finished(self) -> bool:
        return self.best.certified or self.best.beyond_precision

    @property
    def is_inside_its_band(self) -> bool:
        """Tell whether the kept rows can serve the next pass. The last try reads all the rows."""
        regression, solution, settled = self.pool.regression, self.pool.solution, self.settled
        if settled is None:
            return True
        holds = self.fruitless < PATIENCE - 1 and settled.holds(regression.plane(solution.x))
        return holds and settled.holds_ties(regression.embed(solution.shift))

    @property
    def needs_extended_precision(self) -> bool:
        pool = self.pool
        return certificate.needs_extended_precision(pool.regression, pool.solution.x, self.loss)

    def narrow_and_prove(self, found: Finding, regression: Regression, rank_holds: bool) -> None:
        """Take one step. `regression` has the columns as they are known after the pass."""
        before, is_same_plane = self._pool_of(regression, found)
        regression, start = before.regression, before.solution.x
        descended = is_same_plane and self._note_loss(regression, start, found)
        if self.is_finished:
            return
        exact, collected = _relaxations(before, found)
        was_above = np.append(collected.rows.slopes > 0, before.above[len(found.near) :])
        problem, self.pool = take_step(before, exact, was_above, self.trust, found.is_complete)
        self.last = (before, collected) if rank_holds else self.last
        solution = self.pool.solution
        is_contained = found.contains(regression.plane(solution.x))
        for x in [solution.x] * is_contained + [start] * is_same_plane:
            if rank_holds and solution.duals is not None and not self.best.certified:
                self._record(exact.judge(x, solution.duals))
        if self.best.certified:
            self.best = replace(self.best, ambiguous=ambiguous_columns(self.pool, problem))
            return
        may_go_further = descended and is_stopped(problem, solution.x)
        self.trust = self.trust * TRUST_GROWTH if may_go_further else 1.0
        self.way_back = regression.embed(start - solution.x) * self.has_overshot
        is_at_rest = is_contained or np.array_equal(solution.x, start)
        is_noisy = self.pool.variance.any()
        is_stuck = (is_at_rest and not is_noisy) or solution.status is not Status.SOLVED
        self.fruitless = self.fruitless + 1 if rank_holds and is_stuck and not descended else 0
        self.best = replace(self.best, beyond_precision=self.fruitless >= PATIENCE)

    def fall_back_on(self, sample: Sample) -> None:
        """Solve the sample afresh if that is less noisy than the step, as after a biased pilot."""
        regression, tau = self.pool.regression, self.pool.regression.quantile
        if self.pool.variance.sum() > tau * (1 - tau) * sample.mass**2 @ (1 - sample.chance):
            self.pool = Pool(regression, sample, regression.solve_sample(sample))

    def result(self) -> Estimate:
        """Return the best fit. Without a proof, shrink the summed slopes to find a bound."""
        if self.best.certified or self.last is None:
            return self.best
        pool, relaxation = self.last
        for share in relaxation.balanced_shares():
            scaled = replace(relaxation, sums=share * relaxation.sums)
            problem = with_step_bounds(pool, scaled.program, scaled.rows.draws)
            duals = pool.regression.solve(problem, relaxation.anchor).duals
            if duals is not None and (bound := scaled.judge(relaxation.anchor, duals).lower_bound):
                self._record(replace(self.best, lower_bound=bound))
                break
        return self.best

    def _pool_of(self, regression: Regression, found: Finding) -> tuple[Pool, bool]:
        """Pool the rows, sure ones first. Tell also whether the plane fits today's columns."""
        near, is_sure = found.near, found.near.chance == 1
        rows = Sample.join([near.where(is_sure), near.where(~is_sure), found.far])
        # The band may hold the first rows of a direction that the pilot hardly showed.
        coordinates = regression.space.coordinates
        whitener = levelled(coordinates.whitener, coordinates.unexplained(regression.rows(rows)))
        if whitener is not coordinates.whitener:
            space = replace(regression.space, coordinates=replace(coordinates, whitener=whitener))
            regression = replace(regression, space=space)
        x, shift = (
            on_kept_columns(regression.space, vector)[regression.kept]
            for vector in (-found.plane, found.shift)
        )
        solution = Solution(Status.INEXACT, regression.clipped(x), shift)
        return Pool(regression, rows, solution), np.array_equal(
            regression.plane(solution.x), found.plane
        )

    def _note_loss(self, regression: Regression, x: Array, found: Finding) -> bool:
        """Record the loss that the pass measured, and tell whether it is clearly the least yet."""
        least, self.loss = self.least_measured, found.loss + regression.penalty(x)
        self.least_measured = min(least, self.loss)
        self.has_overshot |= self.loss > (1 + certificate.TOLERANCE) * least
        is_perfect = found.is_perfect and certificate.is_negligible(regression, x, self.loss)
        self._record(Estimate(regression, x, self.loss, 0.0, is_perfect))
        return self.loss < (1 - certificate.TOLERANCE) * least

    def _record(self, estimate: Estimate) -> None:
        """Keep the lowest loss and the highest bound seen so far."""
        best = self.best
        certificate.check_estimates(best, estimate)
        bound = max(best.lower_bound or 0.0, estimate.lower_bound or 0.0)
        if estimate.certified or (estimate.objective or 0.0) <= (best.objective or 0.0):
            best = replace(estimate, beyond_precision=best.beyond_precision)
        self.best = best if best.certified else replace(best, lower_bound=bound)


def _relaxations(pool: Pool, found: Finding) -> tuple[Relaxation, Relaxation]:
    """Return the relaxation that keeps the sure rows, and the one that keeps all collected."""
    start, relaxations, regions = pool.solution.x, [], [found.summed, found.earlier]
    precision = min(
        (region.precision for region in regions if region), key=lambda kind: np.finfo(kind).nmant
    )
    for count in (np.count_nonzero(found.near.chance == 1), len(found.near)):
        rows, sums = pool.sample.take(slice(count)), found.other_sums
        if not found.is_complete:
            sums += found.near_sums - Sums.of_sample(rows, found.plane, found.summed.precision)
        sums = sums.moved(pool.regression.plane(start) - found.plane)
        summed = np.append(sums.gradient, sums.linear), sums.misplaced, start, precision
        settled = found.earlier or found.summed
        relaxations.append(Relaxation(pool.regression, rows, *summed, settled=settled))
    return relaxations[0], relaxations[1]
