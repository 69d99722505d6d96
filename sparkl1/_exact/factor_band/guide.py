"""This guide steers a search with large factors level by level, and needs no covariance."""

from dataclasses import replace

import numpy as np

from sparkl1._coreset.strata import Strata, enough_rows
from sparkl1._exact.band.band_pass import Band
from sparkl1._exact.band.guide import Guide
from sparkl1._exact.band.zones import TAIL_POWER, ByLevel, Zone, level_distance, side_codes
from sparkl1._exact.factor_band.quotas import Grouping, Quota, StepNoise, profile_for, share_out
from sparkl1._exact.factor_band.trust import POOR_MODEL, LevelTrust
from sparkl1._exact.pool import Pool
from sparkl1._linalg.coordinates import Coordinates
from sparkl1._linalg.rank import regular_inverse
from sparkl1._numeric import Array, Mask, or_one
from sparkl1._passes.reservoir import Sample, rate_for
from sparkl1._problem.context import FitContext

# Shares of the capacity. Counts are estimates, so a pass is not planned to fill it.
PLANNED = 0.9
FITS = 0.75  # so many rows are taken whole
SPARE = 0.03  # on each side of the divide between ties and other rows, for those the pool missed
RETRACED = 0.2  # for the rows that a step which went wrong has moved
GROWTH = 2.0  # of the rows allowed in each pass after the second, up to the capacity
STEP_MARGIN = 1.5  # times a step that went wrong, for the next


class LevelGuide(Guide):
    """Each pass draws a new pool, in which each level has its share of rows, mostly the nearest."""

    misled = False  # there is no better sample to start again from

    def __init__(self, pool: Pool, context: FitContext, capacity: int) -> None:
        factors = context.factors
        self.factors, self.enough, self.passes = factors, enough_rows(factors), 0
        self.strata = Strata.of(factors, min(capacity, self.enough), context.tally)
        self.noise = StepNoise.of_sample(pool, self._stands_for(pool.sample))
        self.trust = LevelTrust(pool, factors)
        self.leverage = _leverage_basis(pool)
        self.loss, self.predicted_descent = np.inf, 0.0
        self.step: Array | None = None  # the last one
        self.poor_step: Array | None = None  # the last whose descent fell short of the prediction

    def plan(self, pool: Pool, capacity: int, room: float) -> tuple[Zone, Zone]:
        self.passes += 1
        most = min(PLANNED * capacity, self.enough * GROWTH ** np.clip(self.passes - 2, 0, 30))
        off_quotas, on_quotas = share_out(pool, self._groupings(pool), self.noise, most)
        off_rows, on_rows = _rows_of(off_quotas), _rows_of(on_quotas)
        spare = pool.rows.columns + SPARE * capacity  # the basic rows are ties too
        for_ties = spare + (capacity - spare) * on_rows / (off_rows + on_rows or 1)
        for_ties = int(min(for_ties, (1 - SPARE) * capacity))
        off_plane, self.trust.watched = self._zone(
            pool, ~pool.tied, capacity - for_ties, off_quotas, self.poor_step
        )
        on_plane, _ = self._zone(pool, pool.tied & ~pool.basic, for_ties, on_quotas, None)
        return off_plane, on_plane

    def forget_columns(self) -> None:
        """Forget nothing, since this guide's state is indexed by block column."""

    def rows_for_next_pool(self, sampled: Sample, band: Band, loss: float) -> list[Sample]:
        """Compare the last step's descent with its prediction, and return only the sampled rows."""
        if self.predicted_descent > 0:
            agreement = (self.loss - loss) / self.predicted_descent
            self.trust.note_agreement(agreement)
            self.poor_step = self.step if agreement < POOR_MODEL else None
        self.loss = loss
        return [sampled]

    def level_limits(self, pool: Pool) -> Array:
        return self.trust.limits_for(pool)

    def known_region(self, pool: Pool) -> tuple[Coordinates, float]:
        return pool.regression.space.coordinates, pool.dense_extent

    def review(self, before: Pool, after: Pool, predicted_descent: float) -> None:
        self.noise = StepNoise.of_step(before, after, self._stands_for(after.sample))
        self.trust.note_step(before, after)
        self.predicted_descent = predicted_descent
        self.step = after.regression.embed(after.solution.x - before.solution.x)

    def _stands_for(self, rows: Sample) -> Array:
        return self.strata.emphasis(rows.matrix, rows.weights) / rows.chance

    def _groupings(self, pool: Pool) -> list[Grouping]:
        parts, count = zip(pool.sample.matrix.entries, self.factors), len(pool.sample)
        width = self.leverage.shape[1]
        dense = Grouping(slice(None), np.zeros(count, int), pool.counts.sum()[None], width)
        return [*(Grouping(own.rows, own.codes, census.counts) for own, census in parts), dense]

    def _zone(
        self, pool: Pool, members: Mask, capacity: int, quotas: list[Quota], step: Array | None
    ) -> tuple[Zone, Array]:
        """Return the zone, and for each level how far below and above it samples densely."""
        wanted = min(PLANNED * capacity, _rows_of(quotas))
        if pool.counts @ members <= min(FITS * capacity, wanted):
            return Zone(capacity=capacity), np.full_like(self.trust.watched, np.inf)
        chosen = np.flatnonzero(members)
        sample, offsets = pool.sample.take(chosen), pool.offsets[chosen]
        rows, above, counts = sample.matrix, offsets > 0, pool.counts[chosen]
        distance = level_distance(offsets, self.strata.emphasis(rows, sample.weights))
        leverage = or_one(rows.norms(self.leverage))
        factors = [
            profile_for(quota, side_codes(codes, above[own]), distance[own], counts[own])
            for (own, codes, *_), quota in zip(rows.entries, quotas)
        ]
        if step is not None:
            crossing = np.minimum(np.abs(rows.matvec(step)) / distance, 1e100) ** TAIL_POWER
            affordable = rate_for(RETRACED * capacity, crossing, counts) ** (1 / TAIL_POWER)
            step = min(STEP_MARGIN, affordable) * step
        zone = ByLevel(
            capacity=capacity,
            levels=tuple(reach for reach, _ in factors),
            dense=profile_for(quotas[-1], 1 * above, distance / leverage, counts)[0],
            leverage=self.leverage,
            usual_leverage=float(np.average(leverage, weights=counts)),
            step=step,
            strata=self.strata,
        )
        rate = max(1.0, rate_for(wanted, zone.scores(rows, sample.weights, offsets), counts))
        watched = np.concatenate([distances for _, distances in factors])
        return replace(zone, rate=rate), watched.reshape(-1, 2).T


def _rows_of(quotas: list[Quota]) -> float:
    return float(sum(each.rows.sum() for each in quotas))


def _leverage_basis(pool: Pool) -> Array:
    """Return a matrix that whitens the dense features, with a row for each dense block column."""
    sample, features = pool.sample, np.asarray(pool.regression.target.features)
    dense = features[features < len(sample.values)]
    basis = np.zeros((len(sample.values), len(dense)))
    if len(dense):
        basis[dense] = regular_inverse(sample.values[dense] * np.sqrt(sample.mass))
    return basis
