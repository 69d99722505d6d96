"""Solve bootstrap replicates on the driver: on all the rows, or on a pool with their gradients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparkl1._algorithms.pool import Pool
from sparkl1._algorithms.regression import Estimate
from sparkl1._algorithms.small import BATCH_CELLS, fit_reweighted, suits
from sparkl1._blas import single_threaded_blas
from sparkl1._numeric import Array, Mask
from sparkl1._passes.replicates import Aim, RandomWeights
from sparkl1._passes.reservoir import Sample
from sparkl1._solvers.coordinates import Problem, fence
from sparkl1._solvers.program import Program, Solution, Status
from sparkl1._threads import in_threads

TRIALS = 8  # steps by which a pass is aimed
THREADED_ROWS = 5000  # shorter solves would only wait for the interpreter lock
ROUNDING = 100.0  # times the tolerance of a tie, for a step that is none


@dataclass(frozen=True)
class Replicator:
    """Solves replicates on some rows. A result has a row for each: its step from the fit."""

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
        """Each replicate's x, and whether the solver for small problems has found it."""
        regression, sample, count = self.estimate.regression, self.sample, self.weights.replicates
        if not suits(regression, sample):
            return np.zeros((count, len(regression.kept))), np.zeros(count, bool)
        step = max(1, BATCH_CELLS // sample.values.size)
        batches = (range(count)[start : start + step] for start in range(0, count, step))
        weights = (self.weights.of(sample.units, each).T * sample.weights for each in batches)
        fits = [fit_reweighted(regression, sample, each) for each in weights]
        return np.vstack([each.x for each in fits]), np.concatenate([e.certified for e in fits])

    def trials(self) -> Array:
        """Steps of about the right size, from gradients that the first sample imitates."""
        regression, sample, above = self.estimate.regression, self.sample, self._pool.residuals > 0
        slopes = sample.weights * (regression.quantile - ~above) / np.sqrt(sample.chance)

        def step(number: int) -> Array:
            shaken = slopes * (self.weights.in_replicate(sample.units, number) - 1)
            return self._step(sample.mass, above, self._pool.rows.rmatvec(shaken))

        return np.array(self._each(step, range(min(TRIALS, self.weights.replicates))))

    def of_pool(self, numbers: range, gradients: Array) -> tuple[Array, float]:
        """With the share of their variance that comes from sampling the pool."""
        regression, sample, above = self.estimate.regression, self.sample, self.sample.slopes > 0
        gradients = gradients[:, regression.kept]

        def solved(place: int) -> tuple[Array, float]:
            mass = sample.mass * self.weights.in_replicate(sample.units, numbers[place])
            step = self._step(mass, above, gradients[place])
            return step, self._noise(step, above, np.delete(gradients @ step, place))

        steps, noise = zip(*self._each(solved, range(len(numbers))))
        return np.array(steps), float(np.mean(noise))

    def aim(self, steps: Array) -> Aim:
        """The longest of them, since they show what a pool has missed."""
        regression = self.estimate.regression
        lengths = [np.abs(self._pool.rows.matvec(each)) @ self.sample.mass for each in steps]
        longest = steps[np.argsort(lengths)[-TRIALS:]]
        return Aim(regression.as_plane(self.estimate.x), regression.embed(longest.T).T)

    def is_still(self, step: Array) -> bool:
        return bool((np.abs(self._pool.rows.matvec(step)) <= self._rounding).all())

    @cached_property
    def _rounding(self) -> Array:
        return ROUNDING * self.estimate.regression.tolerance(self.sample, self.estimate.x)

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
        fences = fence(program, regression.space.coordinates, x, self._limits, self._limits)
        program = Program.join([program, fences])
        draws = np.pad(self.sample.draws, (0, len(program) - len(self.sample)))
        return self._solved(regression.problem(program, draws, len(fences)))

    def _noise(self, step: Array, above: Any, pulls: Array) -> float:
        """Along the step: the kinks' sampling variance, beside that of the others' `pulls`."""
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
        """Of a step in each coordinate: beyond all the rows."""
        pool, dense = self._pool, len(self.estimate.regression.whitener)
        limits = np.full(len(self.estimate.x), 2 * (np.abs(pool.residuals).max() or 1.0))
        limits[:dense] = 2 * dense**0.5 * pool.dense_distances.max()
        return limits

    def _each(self, solve: Callable[[int], Any], numbers: Sequence[int]) -> list[Any]:
        if len(self.sample) >= THREADED_ROWS:
            return list(in_threads(solve, numbers))
        with single_threaded_blas():
            return list(map(solve, numbers))
