"""The state of one regression on its way from the coreset's solution to the optimum."""

from dataclasses import replace

import numpy as np

from sparkl1._algorithms import certificate
from sparkl1._algorithms.regression import Estimate, Regression
from sparkl1._algorithms.uncertainty import Noise, sandwich, thin_out
from sparkl1._numeric import Array, column_norms, or_one, pinball
from sparkl1._passes.band import Band, Window, with_thin_side
from sparkl1._passes.reservoir import Sample
from sparkl1._solvers.program import Program
from sparkl1._solvers.rank import levelled, regular_inverse, ridge_inverse
from sparkl1._solvers.vertex import Vertex

SMALLEST_RADIUS = 3.5  # standard deviations; few rows beyond it cross the plane


class Search:
    """Alternate `window` and `absorb`, with a band pass between, until `best.certified`.

    The pool is a sample of all the rows, dense near the plane. Each pass replaces its middle.
    """

    spread: Array  # L, where LLᵀ estimates the covariance of the current solution

    def __init__(
        self, regression: Regression, coreset: Sample, capacity: int, rng: np.random.Generator
    ) -> None:
        self.regression, self.pool, self.capacity, self.rng = regression, coreset, capacity, rng
        self.vertex = regression.solve_sample(coreset)
        self.best = Estimate(regression, self.vertex.x, np.inf, 0.0)
        residuals = self._residuals(coreset, self.vertex)
        self.loss = float(pinball(residuals, regression.quantile) @ coreset.mass)  # an estimate
        typical = np.median(np.abs(residuals)) + self.vertex.jitter
        white = regression.whitener.T @ coreset.values[regression.kept]
        self.spread = regression.whitener @ ridge_inverse(white) * typical  # as in least squares
        self.stride: Array | None = None
        self.misled = False  # the last step was far longer than the sample had let us expect
        self.surprise = (regression.quantile - (residuals < 0)) ** 2

    def window(self) -> Window:
        """Choose the next band: wide enough to prove the optimum if that fits, else to sample."""
        regression, pool, vertex = self.regression, self.pool, self.vertex
        rows, residuals = pool.values[regression.kept], self._residuals(pool, vertex)
        floor = np.clip((self.capacity / (40 * len(rows))) ** 2, 1, 25)
        some, share = thin_out(regression.whitener.T @ rows, self.surprise, self.rng)
        few = pool.take(some)
        noise = Noise(few.mass, 1 - few.chance, self.surprise[some], share, floor)
        self.spread = sandwich(few.values[regression.kept], residuals[some], noise, self.spread)
        reach, side = np.maximum(column_norms(self.spread.T @ rows), 1e-200), self._thin_side()
        self.distance = with_thin_side(np.abs(residuals) / reach, residuals, side)
        radius = self._radius()
        near = self.distance[some] < radius
        inside = pool.take(some[near], share[near])
        scaled = inside.values[regression.kept] * (inside.weights / np.sqrt(inside.chance))
        window = Window(
            plane=regression.plane(vertex.x),
            shift=regression.embed(vertex.shift),
            jitter=vertex.jitter,
            spread=regression.embed(self.spread),
            radius=radius,
            slack=self._length(vertex.shift),
            leverage=regression.embed(regular_inverse(scaled)),
            capacity=self.capacity,
            thin_side=side,
        )
        scores = window.scores(inside.values, inside.weights, self.distance[some[near]])
        return replace(window, rate=_rate(scores, 1 / inside.chance, 1.15 * self.capacity))

    def absorb(self, window: Window, band: Band, precision: type[np.floating], last: bool) -> None:
        """Prove the optimum from the band if it can be done, and else move closer."""
        regression, anchor = self.regression, self.vertex
        self.loss = band.loss(regression.quantile)
        rows = band.rows.sample()
        perfect = certificate.is_perfect(regression, anchor.x, self.loss, self.pool)
        self._record(Estimate(regression, anchor.x, self.loss, 0.0, perfect))
        # The band may hold the first rows of a direction that only the sketch had shown.
        regression.whitener = levelled(regression.whitener, rows.values[regression.kept])
        if band.rows.complete and not perfect:
            guards = self._guards(band.far)
            vertex = regression.solve(
                regression.program(rows, rows.weights), rows.draws, [guards], anchor
            )
            relaxation = certificate.Relaxation(regression, rows, band.far, anchor.x, precision)
            self._record(certificate.prove_band(relaxation, window, band, vertex))
        if self.best.certified:
            return
        if last:
            bound = certificate.summed_bound(regression, window, band, anchor)
            self._record(replace(self.best, lower_bound=bound))
            return
        self.pool = Sample.join([rows, self._outskirts(window.radius)])
        self._step(window, band)

    def _step(self, window: Window, band: Band) -> None:
        """Minimise the exact linear part of the loss plus the pool's estimate of its kinks.

        A row adds a kink only if it crosses the plane, so only those rows add sampling noise.
        """
        regression, pool, anchor = self.regression, self.pool, self.vertex
        above = self._residuals(pool, anchor) > 0
        rows, label = pool.values[regression.kept], pool.values[regression.target.label]
        kinks = Program(rows, label, -pool.mass * above, pool.mass * ~above)
        guards = self._guards(band.far + band.near)
        vertex = regression.solve(kinks, pool.draws, [guards], anchor)
        self.stride = (vertex.x - anchor.x) + (vertex.shift - anchor.shift)
        length = self._length(self.stride)
        self.misled = length > 2 * self._ample_radius()
        if (guards.residuals(vertex.x) < 0.5 * guards.residuals(anchor.x)).any():
            # No row of the pool stopped the descent. Go to the edge of what is known, and look on.
            share = min(1.0, window.radius / length)
            vertex = replace(anchor, x=anchor.x + share * (vertex.x - anchor.x))
            self.spread = self.spread * window.radius
        elif band.rows.complete and length < window.radius:
            # All was in hand and yet nothing was proven: the jitter is too coarse for these rows.
            vertex = replace(vertex, jitter=vertex.jitter / 30, shift=vertex.shift / 30)
        self.vertex = vertex
        self.surprise = 1.0 * ((self._residuals(pool, vertex) > 0) != above)

    def _guards(self, sums: Array) -> Program:
        """Summed rows, as two rows far from the plane: they give the slope and end any ray."""
        regression, tau = self.regression, self.regression.quantile
        rows = (sums[:, regression.kept] * [[1], [-1]]).T
        clearance = 100 * (np.abs(sums[:, -1]).sum() + self.vertex.jitter * regression.total_weight)
        clearance += 100 * self.loss
        target = self.vertex.x @ rows + clearance
        return Program(rows, target, np.array([tau - 1, -tau]), np.array([tau, 1 - tau]))

    def _thin_side(self) -> int:
        """At an extreme quantile, the side of the plane whose rows are few enough to take all."""
        tau, rows = self.regression.quantile, (1 / self.pool.chance).sum()
        return int(np.sign(tau - 0.5)) if min(tau, 1 - tau) * rows < self.capacity / 4 else 0

    def _radius(self) -> float:
        order = np.argsort(self.distance)
        counts = np.cumsum(1 / self.pool.chance[order])

        def holding(share: float) -> float:
            place = min(int(np.searchsorted(counts, share * self.capacity)), len(order) - 1)
            return min(float(self.distance[order[place]]), 1e30)

        radius = max(min(holding(0.75), self._ample_radius()), holding(0.05) * (1 + 1e-9), 1e-9)
        # The error that is left is smaller than the last step, whatever the estimate says.
        if self.stride is not None and radius >= 2 * self._length(self.stride):
            return radius
        return max(radius, SMALLEST_RADIUS)

    def _ample_radius(self) -> float:
        """The proof needs the whole step, about √d long, to stay within the radius."""
        return 1.5 * (np.sqrt(len(self.spread)) + 3)

    def _length(self, step: Array) -> float:
        """In standard deviations."""
        return float(np.linalg.norm(np.linalg.solve(self.spread, step)))

    def _outskirts(self, radius: float) -> Sample:
        """The pool's rows outside the band, thinned."""
        outside = np.flatnonzero(self.distance >= radius)
        rows = self.pool.take(outside)
        sizes = column_norms(self.regression.whitener.T @ rows.values[self.regression.kept])
        # A row matters in proportion to its share of all that lies between it and the plane.
        scores, above = rows.mass * sizes, self._residuals(rows, self.vertex) > 0
        order = np.argsort(self.distance[outside])
        for side in (order[above[order]], order[~above[order]]):
            scores[side] /= or_one(np.cumsum(scores[side]))
        rate = _rate(scores, np.ones(len(rows)), max(self.capacity / 10, 200 * len(self.spread)))
        if rate == np.inf:
            return rows
        chance = np.minimum(1, rate * scores)
        kept = np.flatnonzero(self.rng.random(len(rows)) < chance)
        return rows.take(kept, chance[kept])

    def _residuals(self, sample: Sample, vertex: Vertex) -> Array:
        """Jittered, as the band pass computes them."""
        residuals = self.regression.plane(vertex.x) @ sample.values
        shift = self.regression.embed(vertex.shift) @ sample.values
        return residuals + (vertex.jitter * sample.draws - shift)

    def _record(self, estimate: Estimate | None) -> None:
        """Keep the lowest loss and the highest bound seen so far."""
        if estimate is None:
            return
        best = self.best
        bound = max(best.lower_bound or 0.0, estimate.lower_bound or 0.0)
        if estimate.certified or (estimate.objective or 0.0) <= (best.objective or 0.0):
            best = estimate
        self.best = best if best.certified else replace(best, lower_bound=bound)


def _rate(scores: Array, counts: Array, wanted: float) -> float:
    """The rate at which about `wanted` rows are sampled; infinite if there are not many more."""
    if counts.sum() < 1.5 * wanted:
        return np.inf
    rate = wanted / float(or_one(np.atleast_1d(scores @ counts))[0])
    for _ in range(30):
        expected = float(np.minimum(1, rate * scores) @ counts)
        if not 0 < expected < 0.97 * wanted:
            break
        rate *= wanted / expected
    return rate
