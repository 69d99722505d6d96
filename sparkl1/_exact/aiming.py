"""Each pass is aimed from a pool: its band, and how densely the band's rows are sampled."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparkl1._exact.band.axes import Axes
from sparkl1._exact.band.band import Band
from sparkl1._exact.band.band_pass import Aim, pulls
from sparkl1._exact.band.relations import Relations
from sparkl1._exact.band.sizing import band_for, rough
from sparkl1._exact.pool import Pool
from sparkl1._numeric import Array, Mask
from sparkl1._passes.reservoir import Sample, rate_for

MANY_TIES = 0.1  # of the capacity; fewer ties are all collected, and need no band
FULL = 0.8  # of the capacity: a band that seems to fill no more is collected whole
MOST_WIDENING = 100.0
SHAKY_TIES = 0.01  # of the rows
FAR_SHARE, FAR_PER_COLUMN = 0.1, 12  # of the capacity, or rows, that stand for those outside it
KERNEL_ROUNDING = 100.0  # times a tie's tolerance


class Room(NamedTuple):
    """A band should hold the first number of rows, and a pass may collect the second."""

    least: float
    most: int


@dataclass(frozen=True)
class Survey:
    """A survey shows what a pass would collect, by the rows of the pool."""

    pool: Pool
    aim: Aim
    is_member: Mask
    scores: Array

    @classmethod
    def of(
        cls, pool: Pool, axes: Axes, way_back: Array, room: Room, rng: np.random.Generator
    ) -> "Survey":
        regression, solution, sample = pool.regression, pool.solution, pool.sample
        tie_band = None
        if pool.counts @ (pool.tied & ~pool.basic) > MANY_TIES * room.most:
            breaks = np.where(pool.tied, pool.offsets, np.copysign(np.inf, pool.offsets))
            tie_band = band_for(pool, axes, breaks, np.zeros(len(sample)))
            tie_band = _filling(tie_band, pool, breaks, room.least)
        band = band_for(pool, axes, pool.residuals, KERNEL_ROUNDING * pool.tolerance)
        band = _filling(band.stretched(way_back), pool, pool.residuals, room.least)
        plane, shift = regression.as_plane(solution.x), regression.embed(solution.shift)
        aim = Aim(
            plane,
            shift,
            band,
            tie_band,
            Relations.of(regression, rng),
            _hardest_pull(pool, band, room.least),
            room.most,
        )
        return cls.by(aim, pool)

    @classmethod
    def by(cls, aim: Aim, pool: Pool) -> "Survey":
        rows, cheap, every = pool.sample.matrix, roughly(aim), np.arange(len(pool.sample))
        lengths, tied = cheap.band.measured(rows), np.flatnonzero(pool.tied)
        is_member, decisive = cheap.members(rows, lengths.reach, pool.offsets, pool.slopes, tied)
        scores = cheap.scores(rows, lengths, every, pool.sample.weights, pool.offsets, pool.tied)
        scores[decisive] = 1
        return cls(pool, aim, is_member, scores)

    def of_rows(self, rows: Sample) -> "Survey":
        """Survey another sample with the same aim."""
        pool = replace(self.pool, sample=rows)
        is_same = rows.matrix is self.pool.sample.matrix
        return replace(self, pool=pool) if is_same else self.by(self.aim, pool)

    @property
    def rows(self) -> float:
        """Estimate the number of rows in the band."""
        return float(self.pool.counts @ self.is_member)

    @property
    def share(self) -> float:
        return self.rows / float(self.pool.counts.sum())

    @property
    def fits(self) -> bool:
        return self.rows <= FULL * self.aim.capacity

    @property
    def is_shaky(self) -> bool:
        """Tell whether ties hold several factors, where one level that moves can loosen others."""
        band, pool = self.aim.band, self.pool
        has_ties = pool.counts @ (pool.tied & ~pool.basic) > SHAKY_TIES * pool.counts.sum()
        return bool(has_ties and len(pool.sample.matrix.entries) > 1 and band.limits.any())

    def sampled(self, wanted: float, capacity: int, knows_rows: bool) -> Aim:
        """Return the aim that collects about so many of the band's rows."""
        scores, counts = self.scores[self.is_member], self.pool.counts[self.is_member]
        rate = rate_for(wanted, scores, counts) if knows_rows else np.inf
        return replace(self.aim, capacity=capacity, rate=rate)

    def far_rows(self, rng: np.random.Generator) -> Sample:
        """Sample the pool's rows outside the band, which steer an unexpectedly long step."""
        pool, outside = self.pool, np.flatnonzero(~self.is_member)
        wanted = max(FAR_SHARE * self.aim.capacity, FAR_PER_COLUMN * len(pool.solution.x))
        if len(outside) <= 1.5 * wanted:
            return pool.sample.take(outside)
        scores = np.sqrt(self.scores[outside] * pool.sample.weights[outside])
        least = max(np.median(scores), scores.mean() / 2)  # where ties hold the plane, most score 0
        scores = (scores + least) / pool.sample.chance[outside]
        chance = np.minimum(1, rate_for(wanted, scores, np.ones(len(outside))) * scores)
        chosen = np.flatnonzero(rng.random(len(outside)) < chance)
        return pool.sample.take(outside[chosen], chance[chosen])


def roughly(aim: Aim) -> Aim:
    return replace(aim, band=rough(aim.band), tie_band=aim.tie_band and rough(aim.tie_band))


def _reach(pool: Pool, band: Band) -> Array:
    return band.axes.lengths(pool.sample.matrix, [rough(band).spread])[0]


def _hardest_pull(pool: Pool, band: Band, rows: float) -> float:
    """Return twice the pull that about so many rows exceed."""
    found = pulls(pool.slopes, _reach(pool, band), band)
    hardest = np.argpartition(-found, count := min(int(rows), len(found) - 1))[: count + 1]
    order = hardest[np.argsort(-found[hardest])]
    return 2 * float(
        found[order[min(int(np.searchsorted(np.cumsum(pool.counts[order]), rows)), count)]]
    )


def _filling(band: Band, pool: Pool, offsets: Array, rows: float) -> Band:
    """Widen a band that holds fewer than so many rows."""
    widths = band.widths(pool.sample.matrix, pool.above, _reach(pool, band))
    ratios, may_join = np.full(len(widths), np.inf), (widths > 0) & np.isfinite(offsets)
    np.divide(np.abs(offsets), widths, out=ratios, where=may_join)
    if pool.counts @ (ratios < 1) >= rows:
        return band
    order = np.argsort(ratios)
    last = min(int(np.searchsorted(np.cumsum(pool.counts[order]), rows)), len(order) - 1)
    return band.widened(float(np.clip(0.99 * ratios[order[last]], 1, MOST_WIDENING)))
