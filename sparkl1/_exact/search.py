"""A search takes one regression from a sample's solution to its proven optimum."""

from dataclasses import replace

import numpy as np

from sparkl1._exact import certificate
from sparkl1._exact.band.band_pass import Band, BandSpec, summed
from sparkl1._exact.band.guide import Guide
from sparkl1._exact.band.relations import Relations
from sparkl1._exact.band.settled import Settled
from sparkl1._exact.certificate import Relaxation
from sparkl1._exact.dense_band.guide import CovarianceGuide
from sparkl1._exact.factor_band.guide import LevelGuide
from sparkl1._exact.pool import Pool
from sparkl1._exact.uniqueness import ambiguous_columns
from sparkl1._linalg.coordinates import Coordinates
from sparkl1._linalg.rank import levelled
from sparkl1._numeric import Array, pinball
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.context import FitContext
from sparkl1._problem.regression import Estimate, Regression
from sparkl1._problem.setup import pose
from sparkl1._solvers.problem import Problem, step_bounds
from sparkl1._solvers.program import Program, Solution, Status

# A search gives up after so many passes in a row that neither lowered the loss nor proved it least,
# although they had all the rows that a proof needs, or because the solver failed.
PATIENCE = 3


class Search:
    """The caller alternates `next_band` and `absorb`, with a band pass between, until `finished`.

    A pass gives the exact loss and gradient at the current solution, and a pool of rows. The next
    solution minimises that linear part plus the pool's estimate of the kinks, where a row's loss
    changes its slope. Only rows that cross the plane add a kink, so only they add sampling noise.

    A row on the plane takes the side of draw - shift·row, where its draw is a fixed pseudorandom
    number and the shift is part of the solution. A sure row is one that had the chance 1 to be
    collected. A witness is a row that refutes a linear dependence among the columns.
    """

    def __init__(
        self,
        context: FitContext,
        regression: Regression,
        sample: Sample,
        capacity: int,
        rng: np.random.Generator,
        start: Solution | None = None,
    ) -> None:
        self.context, self.rng = context, rng
        self.evidence = sample  # the rows that the rank was judged from
        self.pool = Pool(regression, sample, start or regression.solve_sample(sample))
        self.guide: Guide = (
            LevelGuide(self.pool, context, capacity)
            if context.factors
            else CovarianceGuide(self.pool, rng)
        )
        self.best = Estimate(regression, self.pool.solution.x, np.inf, 0.0)
        self.loss = float(pinball(self.pool.residuals, regression.quantile) @ sample.mass)
        self.fruitless, self.least_measured, self.is_descending = 0, np.inf, False
        self.settled: Settled | None = None  # while passes read only the kept rows

    @property
    def finished(self) -> bool:
        return self.best.certified or self.best.beyond_precision

    @property
    def is_within_kept_rows(self) -> bool:
        """Tell whether the kept rows can serve the next pass. The last try reads all the rows."""
        regression, solution = self.pool.regression, self.pool.solution
        plane, shift = regression.plane(solution.x), regression.embed(solution.shift)
        is_hopeful = self.fruitless < PATIENCE - 1
        return is_hopeful and self.settled is not None and self.settled.suits(plane, shift)

    @property
    def needs_extended_precision(self) -> bool:
        pool = self.pool
        return certificate.needs_extended_precision(pool.regression, pool.solution.x, self.loss)

    def next_band(self, capacity: int, room: float) -> BandSpec:
        """Say which rows the next pass is to collect, around the current solution."""
        regression, solution = self.pool.regression, self.pool.solution
        off_plane, on_plane = self.guide.plan(self.pool, capacity, room)
        return BandSpec(
            plane=regression.as_plane(solution.x),
            shift=regression.embed(solution.shift),
            off_plane=off_plane,
            on_plane=on_plane,
            relations=Relations.of(regression, self.rng),
        )

    def absorb(self, spec: BandSpec, band: Band, precision: type[np.floating], last: bool) -> None:
        """Prove the optimum from the band if it can be done, and else move closer."""
        if self.settled:
            band = self.settled.completed(band, spec.plane.normal)
        self._note_loss(band)
        if self.finished:
            return
        rank_holds = self._check_rank(spec, band)
        at_old_x, relaxation, sampled = self._take_in(spec, band, precision, rank_holds)
        problem, at_new_x = self._step(at_old_x, *_model_of_loss(at_old_x, relaxation, sampled))
        if rank_holds:
            self._prove(relaxation, spec, band, at_new_x.solution)
        if self.best.certified:
            self._check_uniqueness(at_new_x, problem)
            return
        if rank_holds and (last or self.finished):
            self._settle_for_a_bound(at_old_x, relaxation, sampled, spec)
        self._move(at_old_x, at_new_x, problem)

    def _note_loss(self, band: Band) -> None:
        """Record the exact loss that the pass measured at the current solution."""
        regression, x = self.pool.regression, self.pool.solution.x
        self.loss = band.loss + regression.penalty(x)
        self.is_descending = self.loss < (1 - certificate.TOLERANCE) * self.least_measured < np.inf
        self.least_measured = min(self.least_measured, self.loss)
        perfect = band.perfect and certificate.is_negligible(regression, x, self.loss)
        self._record(Estimate(regression, x, self.loss, 0.0, perfect))

    def _check_rank(self, spec: BandSpec, band: Band) -> bool:
        """Return whether the rank holds. If rows refute a dependence, find the columns anew."""
        if not len(witnesses := band.witnesses.sample()):
            return True
        self.evidence = Sample.join([self.evidence, witnesses])
        old, solution = self.pool.regression, self.pool.solution
        (new,) = pose(self.context, self.evidence, [old.target])
        if np.array_equal(new.kept, old.kept):
            # Rows that broke a relation since dropped may have crowded out those of another.
            is_same_test = spec.relations is not None and spec.relations.aliased == old.aliased
            return band.witnesses.complete or is_same_test or not old.aliased
        before, after = old.rows(self.evidence), new.rows(self.evidence)
        x = new.space.coordinates.fit(after, before.matvec(solution.x))
        shift = new.space.coordinates.fit(after, before.matvec(solution.shift))
        self.pool = Pool(new, self.pool.sample, Solution(solution.status, new.clipped(x), shift))
        self.guide.forget_columns()
        return False

    def _take_in(
        self, spec: BandSpec, band: Band, precision: type[np.floating], rank_holds: bool
    ) -> tuple[Pool, Relaxation, Sample]:
        """Return the next pool, the relaxation of its sure rows, and the rows that were sampled."""
        sure_parts, sampled, sums = band.split(spec)
        others = self.guide.rows_for_next_pool(sampled, band, self.loss)
        witnesses = band.witnesses.sample()
        # Those that the band has too would count twice, and bend the step.
        if len(witnesses) and (band.witnesses.complete or not rank_holds):
            others.append(witnesses.where(band.chances(spec, witnesses) < 1))
        pool = self._next_pool(Sample.join([*sure_parts, *others]))
        sure = pool.sample.take(slice(sum(map(len, sure_parts))))
        parts = pool.regression, sure, sums, band.misplaced, pool.solution.x, precision
        return pool, Relaxation(*parts, settled=self.settled), sampled

    def _next_pool(self, rows: Sample) -> Pool:
        """Place the new rows around the old solution, in coordinates that suit them too."""
        regression, solution = self.pool.regression, self.pool.solution
        # The band may hold the first rows of a direction that only the sketch had shown.
        coordinates = regression.space.coordinates
        whitener = levelled(coordinates.whitener, coordinates.unexplained(regression.rows(rows)))
        if whitener is not coordinates.whitener:
            space = replace(regression.space, coordinates=replace(coordinates, whitener=whitener))
            regression = replace(regression, space=space)
        return Pool(regression, rows, solution)

    def _step(self, pool: Pool, program: Program, draws: Array) -> tuple[Problem, Pool]:
        """Minimise the program. If no row ends its descent, keep to what the pool shows."""
        problem = pool.regression.problem(program, draws)
        solution = pool.regression.solve(problem, pool.solution.x, is_bounded=False)
        if solution.status is Status.NEEDS_STEP_BOUNDS:
            problem = self._with_step_bounds(pool, program, draws)
            solution = pool.regression.solve(problem, pool.solution.x)
        if problem.step_bound_rows and _is_unbounded(problem, solution):
            problem = self._with_step_bounds(pool, program, draws, self.guide.known_region(pool))
            solution = pool.regression.solve(problem, pool.solution.x)
        return problem, replace(pool, solution=solution)

    def _with_step_bounds(
        self,
        pool: Pool,
        program: Program,
        draws: Array,
        region: tuple[Coordinates, float] | None = None,
    ) -> Problem:
        """Bound each coordinate's step. Dense ones keep to the region, or stop beyond all rows."""
        regression, dense = pool.regression, len(pool.regression.whitener)
        # A row is crossed within √d times its distance along some axis; twice that is clear of it.
        beyond = regression.space.coordinates, 2 * dense**0.5 * pool.dense_distances.max()
        coordinates, limit = region or beyond
        down, up = (np.append([limit] * dense, levels) for levels in self.guide.level_limits(pool))
        bounds = step_bounds(program, coordinates, pool.solution.x, down, up)
        draws = np.pad(draws, (0, len(program) + len(bounds) - len(draws)))
        return regression.problem(Program.join([program, bounds]), draws, len(bounds))

    def _prove(
        self, relaxation: Relaxation, spec: BandSpec, band: Band, solution: Solution
    ) -> None:
        """Try to prove the new solution, if no summed row can have crossed, and then the old one.

        If `PATIENCE` passes in a row should have given a proof and did not, the search gives up.
        """
        regression = relaxation.regression
        step = regression.embed(solution.x - relaxation.anchor)
        contained = band.complete and spec.on_plane.takes_all and spec.off_plane.contains(step)
        if self.settled:
            contained = contained and self.settled.holds(regression.plane(solution.x))
        for x in [solution.x] * contained + [relaxation.anchor]:
            if solution.duals is not None and not self.best.certified:
                self._record(relaxation.judge(x, solution.duals))
        if self.best.certified:
            return
        tie_step = regression.embed(solution.shift) - spec.shift
        at_rest = not step.any() and band.complete and spec.on_plane.contains(tie_step)
        stuck = contained or at_rest or solution.status is not Status.SOLVED
        self.fruitless = self.fruitless + 1 if stuck and not self.is_descending else 0
        self.best = replace(self.best, beyond_precision=self.fruitless >= PATIENCE)

    def _check_uniqueness(self, pool: Pool, problem: Problem) -> None:
        self.best = replace(self.best, ambiguous=ambiguous_columns(pool, problem))

    def _move(self, before: Pool, after: Pool, problem: Problem) -> None:
        self.guide.review(before, after, problem.descent(before.solution.x, after.solution.x))
        self.pool = after

    def _settle_for_a_bound(
        self, pool: Pool, relaxation: Relaxation, sampled: Sample, spec: BandSpec
    ) -> None:
        """Find a lower bound, by shrinking the summed slopes until the band's duals cancel them."""
        rest = relaxation.sums - summed(sampled, spec.plane.normal)
        relaxation = replace(relaxation, rows=Sample.join([relaxation.rows, sampled]), sums=rest)
        regression = pool.regression
        for share in relaxation.balanced_shares():
            scaled = replace(relaxation, sums=share * relaxation.sums)
            problem = self._with_step_bounds(pool, scaled.program, scaled.rows.draws)
            duals = regression.solve(problem, relaxation.anchor).duals
            if duals is not None and (bound := scaled.judge(relaxation.anchor, duals).lower_bound):
                self._record(replace(self.best, lower_bound=bound))
                return

    def _record(self, estimate: Estimate) -> None:
        """Keep the lowest loss and the highest bound seen so far."""
        best = self.best
        certificate.check_estimates(best, estimate)
        bound = max(best.lower_bound or 0.0, estimate.lower_bound or 0.0)
        if estimate.certified or (estimate.objective or 0.0) <= (best.objective or 0.0):
            best = estimate
        self.best = best if best.certified else replace(best, lower_bound=bound)


def _model_of_loss(pool: Pool, relaxation: Relaxation, sampled: Sample) -> tuple[Program, Array]:
    """Add the kinks of the pool's other rows to the relaxation, and give each row its draw."""
    exact, first = relaxation.program, len(relaxation.rows)
    others = slice(first, None)
    above, mass = pool.above[others].copy(), pool.sample.mass[others]
    above[: len(sampled)] = sampled.slopes > 0  # as they were summed
    label = pool.sample.values[pool.regression.target.label, others]
    kinks = Program.of(pool.rows.take(others), label, -mass * above, mass * ~above)
    bounds = np.zeros(len(exact) - first)
    draws = np.concatenate([pool.draws[:first], bounds, pool.draws[others]])
    return Program.join([exact, kinks], None if len(bounds) else pool.rows), draws


def _is_unbounded(problem: Problem, solution: Solution) -> bool:
    """Tell whether only the bound of a dense coordinate has ended the step."""
    dense, first = len(problem.coordinates.whitener), len(problem.program) - problem.step_bound_rows
    floors = first + np.arange(dense)
    room = problem.program.take(np.append(floors, floors + problem.step_bound_rows // 2)).residuals(
        solution.x
    )
    floor, ceiling = np.split(room, 2)
    return bool((np.minimum(-floor, ceiling) < 0.25 * (ceiling - floor)).any())
