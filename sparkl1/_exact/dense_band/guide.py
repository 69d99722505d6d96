"""This guide steers the search of a dense regression by the covariance of its solution."""

from dataclasses import replace

import numpy as np

from sparkl1._exact.band.band_pass import Band
from sparkl1._exact.band.guide import Guide
from sparkl1._exact.band.zones import Ellipsoid, Zone, in_deviations, with_thin_side
from sparkl1._exact.dense_band.uncertainty import Noise, rows_for_covariance, sandwich, thin_out
from sparkl1._exact.pool import Pool
from sparkl1._linalg.coordinates import Coordinates
from sparkl1._linalg.rank import regular_inverse, ridge_inverse
from sparkl1._numeric import Array, Mask, mixed_down, or_one, rough_norms
from sparkl1._passes.reservoir import Sample, rate_for

SMALLEST_RADIUS = 3.5  # standard deviations; few rows beyond it cross the plane
# A band is planned to fill at most the first share of the capacity, since its count is an estimate.
# A band that fills less than the second share would save nothing.
FULL_BAND, SMALLEST_BAND = 0.75, 0.05
GROWTH = 3.0  # of the smallest band in each pass after the second, as the estimates have failed
SPARE = 2.0  # times the rows expected off the plane; ties get the rest of the capacity
TIE_SHARES = (0.03, 0.6)  # of the capacity; the first is for ties that the pool has missed
OVERSAMPLING = 1.15  # the reservoir thins a surplus at no loss, but cannot make up a shortfall
HOPELESS = 1.5  # a band is sampled only if it has so many times the rows wanted
THIN_SIDE = 0.25  # of the capacity, for all the rows beyond an extreme quantile
STEP_MARGIN = 1.5  # times a step, for a band that is to hold another like it
FAR_ROWS_SHARE = 0.1
PROVING_MARGIN = 1.12  # times the 99.9% point of a step's length, as the spread is an estimate


class CovarianceGuide(Guide):
    """Each pass replaces the middle of the pool with a band some standard deviations wide."""

    def __init__(self, pool: Pool, rng: np.random.Generator) -> None:
        self.rng, self.passes, self.far_rows = rng, 0, pool.sample
        self.off_plane, self.on_plane = _Uncertainty(rng), _Uncertainty(rng)
        # The square of the slope that sampling each row of the pool contributed.
        self.slope_variance = (pool.regression.quantile - ~pool.above) ** 2
        self.misled = False  # a step was far longer than the sample had let us expect

    def plan(self, pool: Pool, capacity: int, room: float) -> tuple[Zone, Zone]:
        self.passes += 1
        smallest = min(FULL_BAND, SMALLEST_BAND * GROWTH ** min(max(0, self.passes - 2), 9))
        # The rows that hold the vertex tell most of its uncertainty, though they are ties.
        off_rows = ~pool.tied | pool.basic
        off_capacity = capacity - _room_for_ties(pool, capacity)
        distance = np.zeros(len(off_rows))
        off, distance[off_rows] = self.off_plane.zone(
            pool, off_rows, pool.residuals, self.slope_variance, off_capacity, smallest, room
        )
        needed = SPARE * pool.counts[(distance < 1) & off_rows].sum() + SMALLEST_BAND * capacity
        if pool.counts @ pool.tied > FULL_BAND * (capacity - off_capacity):
            off = replace(off, capacity=int(min(off_capacity, needed)))
        on, distance[pool.tied] = self.on_plane.zone(
            pool,
            pool.tied,
            pool.offsets,
            self.slope_variance,
            capacity - off.capacity,
            smallest,
            room,
        )
        self.far_rows = self._far_rows(pool, distance, capacity)
        return off, on

    def forget_columns(self) -> None:
        self.off_plane, self.on_plane = _Uncertainty(self.rng), _Uncertainty(self.rng)

    def rows_for_next_pool(self, sampled: Sample, band: Band, loss: float) -> list[Sample]:
        for known, reservoir in zip((self.off_plane, self.on_plane), band.reservoirs):
            known.was_whole = reservoir.complete
        return [sampled, self.far_rows]

    def level_limits(self, pool: Pool) -> Array:
        return np.zeros((2, 0))

    def known_region(self, pool: Pool) -> tuple[Coordinates, float]:
        """Return the last band as the region, and widen the next, since no row ended the step."""
        coordinates, known = pool.regression.space.coordinates, self.off_plane
        self.misled = True
        if known.spread is None or not np.linalg.slogdet(known.spread.T)[0]:
            return coordinates, pool.dense_extent
        known.spread = known.spread * known.radius
        return replace(coordinates, whitener=known.spread), 1.0

    def review(self, before: Pool, after: Pool, predicted_descent: float) -> None:
        old, new = before.solution, after.solution
        self.slope_variance = 1.0 * (before.above != after.above)
        same_ties = np.array_equal(before.tied, after.tied)
        step = self.off_plane.stepped(new.x - old.x)
        tie_step = self.on_plane.stepped(new.shift - old.shift if same_ties else None)
        self.misled |= max(step, tie_step) > 2 * _ample_radius(len(old.x))

    def _far_rows(self, pool: Pool, distance: Array, capacity: int) -> Sample:
        """Subsample the pool's rows that lie outside their zone, at a distance of 1 or more."""
        outside = np.flatnonzero(distance >= 1)
        above = pool.above[outside]
        # A row matters in proportion to its share of all that lies between it and the plane.
        scores = (pool.sample.mass * pool.norms)[outside]
        order = np.lexsort([distance[outside], ~pool.tied[outside]])
        for side in (order[above[order]], order[~above[order]]):
            scores[side] /= or_one(np.cumsum(scores[side]))
        wanted = max(FAR_ROWS_SHARE * capacity, rows_for_covariance(pool.rows.columns))
        if len(outside) < HOPELESS * wanted:
            return pool.sample.take(outside)
        chance = np.minimum(1, rate_for(wanted, scores, np.ones(len(outside))) * scores)
        kept = np.flatnonzero(self.rng.random(len(outside)) < chance)
        return pool.sample.take(outside[kept], chance[kept])


class _Uncertainty:
    """This tracks the covariance of x for rows off the plane, or of the shift for rows on it."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.spread: Array | None = None  # L, where LLᵀ estimates the covariance
        self.last_step: Array | None = None
        self.radius = np.inf
        self.was_whole = False  # the last pass collected every row of its band
        self.was_overtaken = False  # the last step was longer than its estimate, about √d

    def zone(
        self,
        pool: Pool,
        members: Mask,
        offsets: Array,
        slope_variance: Array,
        capacity: int,
        smallest: float,
        room: float,
    ) -> tuple[Zone, Array]:
        """Return a zone, and the members' distances in units of its radius.

        The zone is wide enough for a proof if its rows fit the capacity or the room. Otherwise it
        is sampled.
        """
        count, room = float(pool.counts @ members), room * float(pool.counts.sum())
        if count <= max(FULL_BAND * capacity, room / 2):
            self.spread, exceeds = None, count > FULL_BAND * capacity
            return Zone(capacity=capacity, exceeds_capacity=exceeds), np.zeros(members.sum())
        chosen, regression = np.flatnonzero(members), pool.regression
        offsets, slope_variance = offsets[chosen], slope_variance[chosen]
        some, share = thin_out(pool.norms[chosen], slope_variance, pool.rows.columns, self.rng)
        few = pool.sample.take(chosen[some])
        rows = regression.rows(few).as_array()
        if self.spread is None:  # as in least squares
            usual = np.median(np.abs(offsets[offsets != 0]) if offsets.any() else 1)
            white = regression.whitener.T @ rows / np.sqrt(share)
            self.spread = regression.whitener @ ridge_inverse(white) * usual
        noise = Noise.of(few, slope_variance[some], share, capacity / len(rows))
        self.spread = sandwich(rows, offsets[some], noise, self.spread)
        if self.was_whole and self.was_overtaken and self.last_step is not None:
            self.spread = _stretched(self.spread, self.last_step)

        side = _thin_side(pool, capacity)
        reach = rough_norms(self.spread, pool.rows.as_array())[chosen]
        distance = with_thin_side(np.abs(offsets) / np.maximum(reach, 1e-200), offsets, side)
        fewest, most = smallest * capacity, FULL_BAND * capacity
        self.radius = self._radius(distance, pool.counts[chosen], fewest, most)
        proving = proving_radius(len(rows))
        is_kept = 0 < float(pool.counts[chosen] @ (distance < proving)) <= room
        if is_kept and pool.counts[chosen] @ (distance < self.radius) > 2 * fewest:
            self.radius = proving
        near = distance[some] < self.radius
        inside = few.take(np.flatnonzero(near), share[near])
        scaled = regression.rows(inside).as_array() * (inside.weights / np.sqrt(inside.chance))
        counts, wanted = pool.counts[chosen[some[near]]] / share[near], OVERSAMPLING * capacity
        is_sampled = counts.sum() >= HOPELESS * wanted
        may_prove = not is_sampled and self.radius > len(rows) ** 0.5 / 2
        may_prove |= is_kept and self.radius >= proving
        # Above 48 columns, norms that only steer come from 32 random mixtures of the columns. A
        # band that is to give a proof needs the exact ones.
        zone = Ellipsoid(
            capacity=capacity,
            exceeds_capacity=counts.sum() > 1.1 * most,
            is_ample=may_prove,
            spread=regression.embed(self.spread if may_prove else mixed_down(self.spread)),
            radius=self.radius,
            leverage=regression.embed(mixed_down(regular_inverse(scaled))),
            thin_side=side,
        )
        if is_sampled:
            scores = zone.scores(inside.matrix, inside.weights, offsets[some[near]])
            zone = replace(zone, rate=rate_for(wanted, scores, counts))
        return zone, distance / self.radius

    def stepped(self, step: Array | None) -> float:
        """Note a step, and return its length in standard deviations."""
        self.last_step, self.was_overtaken = step, True
        if step is None or self.spread is None:
            return 0.0
        self.was_overtaken = (length := self._length(step)) > len(step) ** 0.5 + 1
        return length

    def _radius(self, distance: Array, counts: Array, fewest: float, most_rows: float) -> float:
        order = np.argsort(distance)
        held = np.searchsorted(np.cumsum(counts[order]), [fewest, most_rows])
        least, most = np.minimum(distance[order[np.minimum(held, len(order) - 1)]], 1e30)
        assert self.spread is not None
        radius = max(min(most, _ample_radius(len(self.spread))), least * (1 + 1e-9), 1e-9)
        # The error that is left is smaller than the last step, whatever the estimate says.
        if self.last_step is not None and radius >= 2 * self._length(self.last_step) > 0:
            return float(radius)
        return float(max(radius, SMALLEST_RADIUS))

    def _length(self, step: Array) -> float:
        assert self.spread is not None
        return float(np.linalg.norm(in_deviations(self.spread, step)))


def _stretched(spread: Array, step: Array) -> Array:
    """Widen the spread along the step, until the smallest band holds the step.

    A step that left a whole band followed a direction with too few rows to estimate a density.
    """
    white = in_deviations(spread, step)
    length = float(np.linalg.norm(white))
    excess = STEP_MARGIN * length / SMALLEST_RADIUS - 1
    return spread + excess / length**2 * np.outer(step, white) if 0 < excess < np.inf else spread


def _room_for_ties(pool: Pool, capacity: int) -> int:
    ties, others = (SPARE * float(pool.counts @ each) for each in (pool.tied, ~pool.tied))
    least, most = (share * capacity for share in TIE_SHARES)
    return int(min(np.clip(ties, least, max(most, capacity - others)), capacity - least))


def proving_radius(columns: int) -> float:
    """Return the least radius that nearly always holds a step, whose square is χ² distributed."""
    return PROVING_MARGIN * (columns**0.5 + 2.3)


def _ample_radius(columns: int) -> float:
    """Return a radius that holds the whole step, about √d long, as the proof requires."""
    return 1.5 * (columns**0.5 + 3)


def _thin_side(pool: Pool, capacity: int) -> int:
    """Return 1 or -1 if the rows above or below the plane are few enough to take all, or else 0."""
    tau = pool.regression.quantile
    thin = min(tau, 1 - tau) * pool.counts.sum() < THIN_SIDE * capacity
    return int(np.sign(tau - 0.5)) if thin else 0
