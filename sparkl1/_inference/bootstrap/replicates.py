"""The bootstrap gives random weights to the rows, or to the clusters.

A replicate moves the plane only a little. So its loss is the exact linear part at the fit, plus the
kinks of the rows that cross, and one pool of rows near the plane serves all the replicates. If the
rows that cross were all sure to be in the pool, a replicate is exact. Otherwise sampling adds some
variance, which is measured, and if that matters the pass is made again with a better aim.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparkl1._blas import single_threaded_blas
from sparkl1._errors import InputError
from sparkl1._exact.in_hand.small import BATCH_CELLS, fit_reweighted, suits
from sparkl1._exact.pool import Pool
from sparkl1._inference.bootstrap.replicate_pass import Aim, ReplicatePass
from sparkl1._inference.bootstrap.weights import RandomWeights
from sparkl1._numeric import Array, Mask
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.context import FitContext
from sparkl1._problem.regression import Estimate
from sparkl1._solvers.problem import Problem, step_bounds
from sparkl1._solvers.program import Program, Solution, Status
from sparkl1._threads import in_threads

TRIALS = 8  # steps by which a pass is aimed
THREADED_ROWS = 5000  # shorter solves would only wait for the interpreter lock
ROUNDING = 100.0  # a step within this many times the tolerance of a tie counts as zero

PASS_ATTEMPTS = 3
ACCEPTED_NOISE = 0.05  # of the variance; 200 replicates leave twice as much to chance
GRADIENT_CELLS = 1 << 24  # in one pass; with more, the replicates take turns
MOST_CELLS = 500_000_000  # of all the replicates of all the models, which the driver holds


@dataclass(frozen=True)
class Steps:
    changes: Array  # of each block column's coefficient, in each replicate
    centred: Array  # for each replicate, the step of the estimate's x
    noise: float  # the share of their variance that is due to sampling the rows
    unsolved: float  # the share of the replicates whose solves failed


@dataclass(frozen=True)
class Replicator:
    """This solves bootstrap replicates on a sample. Each result is a row: its step from the fit."""

    estimate: Estimate
    sample: Sample
    weights: RandomWeights
    failures: list[Status] = field(default_factory=list)  # of solves, whose steps are too short

    def of_all_rows(self) -> Array:
        regression, sample, x = self.estimate.regression, self.sample, self.estimate.x

        def step(number: int) -> Array:
            reweighted = sample.weights * self.weights.in_replicate(sample.units, number)
            return self._solved(regression.sample_problem(replace(sample, weights=reweighted)))

        found, is_solved = self._together()
        steps, others = found - x, np.flatnonzero(~is_solved).tolist()
        steps[others] = np.reshape(self._each(step, others), (len(others), len(x)))
        return steps

    def _together(self) -> tuple[Array, Mask]:
        """Return each replicate's x, and whether the batched small-problem solver certified it."""
        regression, sample, count = self.estimate.regression, self.sample, self.weights.replicates
        if not suits(regression, sample):
            return np.zeros((count, len(regression.kept))), np.zeros(count, bool)
        step = max(1, BATCH_CELLS // sample.values.size)
        batches = (range(count)[start : start + step] for start in range(0, count, step))
        weights = (self.weights.of(sample.units, each).T * sample.weights for each in batches)
        fits = [fit_reweighted(regression, sample, each) for each in weights]
        return np.vstack([each.x for each in fits]), np.concatenate([e.certified for e in fits])

    def trials(self) -> Array:
        """Return a few steps of about the right size, from gradients simulated on the sample."""
        regression, sample, above = self.estimate.regression, self.sample, self._pool.residuals > 0
        slopes = sample.weights * (regression.quantile - ~above) / np.sqrt(sample.chance)

        def step(number: int) -> Array:
            shaken = slopes * (self.weights.in_replicate(sample.units, number) - 1)
            return self._step(sample.mass, above, self._pool.rows.rmatvec(shaken))

        return np.array(self._each(step, range(min(TRIALS, self.weights.replicates))))

    def of_pool(self, numbers: range, gradients: Array) -> tuple[Array, float]:
        """Return the replicates' steps, and the share of their variance due to sampling rows."""
        regression, sample, above = self.estimate.regression, self.sample, self.sample.slopes > 0
        gradients = gradients[:, regression.kept]

        def solved(place: int) -> tuple[Array, float]:
            mass = sample.mass * self.weights.in_replicate(sample.units, numbers[place])
            step = self._step(mass, above, gradients[place])
            return step, self._noise(step, above, np.delete(gradients @ step, place))

        steps, noise = zip(*self._each(solved, range(len(numbers))))
        return np.array(steps), float(np.mean(noise))

    def aim(self, steps: Array) -> Aim:
        """Aim the next pass by the longest steps, since they show what a sample has missed."""
        regression = self.estimate.regression
        lengths = [np.abs(self._pool.rows.matvec(each)) @ self.sample.mass for each in steps]
        longest = steps[np.argsort(lengths)[-TRIALS:]]
        return Aim(regression.as_plane(self.estimate.x), regression.embed(longest.T).T)

    def reported(self, steps: Array, noise: float) -> Steps:
        regression, x = self.estimate.regression, self.estimate.x
        rounding = ROUNDING * regression.tolerance(self.sample, x)
        steps = steps * [[(np.abs(self._pool.rows.matvec(own)) > rounding).any()] for own in steps]
        changes = np.transpose([regression.coefficients(x + step) for step in steps])
        changes -= regression.coefficients(x)[:, None]
        return Steps(changes, steps, noise, len(self.failures) / len(steps))

    def _solved(self, problem: Problem) -> Array:
        solution = self.estimate.regression.solve(problem, self.estimate.x)
        if solution.status not in (Status.SOLVED, Status.INEXACT):
            self.failures.append(solution.status)
        return solution.x - self.estimate.x

    def _step(self, mass: Array, above: Any, gradient: Array) -> Array:
        regression, x, pool = self.estimate.regression, self.estimate.x, self._pool
        label = self.sample.values[regression.target.label]
        kinks = Program(pool.rows, label, -mass * above, mass * ~above, gradient)
        program = regression.constrained(kinks)
        bounds = step_bounds(program, regression.space.coordinates, x, self._limits, self._limits)
        program = Program.join([program, bounds])
        draws = np.pad(self.sample.draws, (0, len(program) - len(self.sample)))
        return self._solved(regression.problem(program, draws, len(bounds)))

    def _noise(self, step: Array, above: Any, pulls: Array) -> float:
        """Return the share of the gradient's variance along the step that is due to sampling.

        `pulls` holds the other replicates' gradients along the step.
        """
        moves, residuals = self._pool.rows.matvec(step), self._pool.residuals
        if np.abs(moves).max(initial=0) > np.abs(residuals).max(initial=0) and not self._has_all:
            return 1.0  # no row of the pool ended it
        crossed = np.where(above, 1, -1) * (residuals - 1.001 * moves) < 0
        unit = self.sample.weights.max()
        noise = np.square(self.sample.mass / unit * moves) @ (crossed * (1 - self.sample.chance))
        signal = np.square(pulls / unit).sum() / max(1, len(pulls))
        return float(noise / (noise + signal)) if noise else 0.0

    @property
    def _has_all(self) -> bool:
        return bool((self.sample.chance == 1).all())

    @cached_property
    def _pool(self) -> Pool:
        x = self.estimate.x
        return Pool(self.estimate.regression, self.sample, Solution(Status.SOLVED, x, 0 * x))

    @cached_property
    def _limits(self) -> Array:
        return self._pool.limits_beyond_all_rows

    def _each(self, solve: Callable[[int], Any], numbers: Sequence[int]) -> list[Any]:
        if len(self.sample) >= THREADED_ROWS:
            return list(in_threads(solve, numbers))
        with single_threaded_blas():
            return list(map(solve, numbers))


def check_size(replicates: int, coefficients: int) -> None:
    if replicates * coefficients > MOST_CELLS:
        raise InputError(
            f"{replicates:,} replicates of {coefficients:,} coefficients are too many; the limit "
            f"for their product is {MOST_CELLS:,}"
        )


def turns(columns: int, models: int, replicates: int) -> list[range]:
    """Split the replicates into one range for each pass."""
    step = max(TRIALS, GRADIENT_CELLS // (models * columns))
    return [range(replicates)[start : start + step] for start in range(0, replicates, step)]


def solve_replicates(
    context: FitContext,
    sample: Sample,
    estimates: Sequence[Estimate],
    weights: RandomWeights,
    run: Callable[[Any], Any],
) -> list[Steps]:
    firsts = [Replicator(estimate, sample, weights) for estimate in estimates]
    if context.whole:
        return [first.reported(first.of_all_rows(), 0.0) for first in firsts]
    found = _in_passes(context, firsts, weights, run)
    return [first.reported(*own) for first, own in zip(firsts, found)]


def _in_passes(
    context: FitContext,
    firsts: Sequence[Replicator],
    weights: RandomWeights,
    run: Callable[[Any], Any],
) -> list[tuple[Array, float]]:
    """Return each regression's replicate steps, and the share of their variance due to sampling."""
    aims = [each.aim(replace(each, failures=[]).trials()) for each in firsts]
    structure = context.pilot.matrix.structure
    shares = turns(context.pilot.matrix.columns, len(firsts), weights.replicates)
    steps: list[list[Array]] = [[] for _ in firsts]
    worst = np.zeros(len(firsts))
    for turn, numbers in enumerate(shares):
        for _ in range(PASS_ATTEMPTS):
            capacity = context.shared_rows(len(firsts))
            work = ReplicatePass(aims, weights, numbers, context.centre, structure, capacity)
            states = run(work)
            found = [
                replace(first, sample=state.pool.sample()).of_pool(numbers, state.gradients)
                for first, state in zip(firsts, states)
            ]
            noise = [each for _, each in found]
            aims = [first.aim(own) for first, (own, _) in zip(firsts, found)]
            if max(noise) <= ACCEPTED_NOISE or not context.budget.allows(len(shares) - turn):
                break
        worst = np.maximum(worst, noise)
        for parts, (own, _) in zip(steps, found):
            parts.append(own)
    return [(np.vstack(parts), float(noise)) for parts, noise in zip(steps, worst)]
