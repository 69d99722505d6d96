"""Each side of each level gets a quota of the next pass's rows, largest where least settled."""

from dataclasses import dataclass

import numpy as np

from sparkl1._coreset.strata import SMALLEST_PASS, allot
from sparkl1._exact.band.zones import TAIL_POWER, NearnessProfile, other_side, side_codes
from sparkl1._exact.pool import Pool
from sparkl1._linalg.matrix import level_sums
from sparkl1._numeric import Array, Indices, Mask, or_one

# Each side of a level is watched to a depth of so many standard errors, and so many rows more.
DEVIATIONS, MARGIN = 2.5, 6.0
LARGEST_ERROR = 0.25  # of a level's rows
WITHIN_DEPTH = 0.6  # of a side's rows in a pass; the others are its tail
# Whatever the pool shows, a side is assumed to have this share of the rows that τ puts there.
FEWEST_ON_SIDE = 0.7
SETTLED_SHARE = 0.05  # a level's claim on spare rows, to which 1 is added if a row crossed in it
ECHO = 0.25  # of the rows that crossed in a step, about so many cross in the next as levels settle
STILL = 1e-9  # a residual that changed by a smaller share has not moved

STEADY = 3  # pool rows that a density is taken from, at least
SAME_DISTANCE = 0.01  # in log₂: rows this close together are one value of a discrete label
AMPLE = 4.0  # times the farthest row: the reach of a side that is to be taken whole
_OCTAVES = 4096  # more than a double has, so that one key sorts by side and then by distance


@dataclass(frozen=True)
class StepNoise:
    """These arrays record what the last solve did to each row of the pool."""

    variance: Array  # that it added to the gradients of its levels, in rows²
    crossed: Mask
    moved: Mask

    @classmethod
    def of_sample(cls, pool: Pool, stands_for: Array) -> "StepNoise":
        tau, none = pool.regression.quantile, np.zeros(len(pool.sample), bool)
        return cls(tau * (1 - tau) * stands_for**2 * (1 - pool.sample.chance), none, none)

    @classmethod
    def of_step(cls, before: Pool, after: Pool, stands_for: Array) -> "StepNoise":
        """Measure a step's noise. Only rows that it took across or onto the plane add any."""
        crossed = before.above != after.above
        variance = stands_for**2 * (1 - (1 - ECHO) * after.sample.chance) * (crossed | after.basic)
        moved = np.abs(after.residuals - before.residuals) > STILL * np.abs(after.residuals)
        return cls(variance, crossed | (before.basic != after.basic), moved & ~after.tied)


@dataclass(frozen=True)
class Grouping:
    """A grouping is a factor, a sparse part, or the dense columns taken as one level."""

    rows: Indices | slice  # of the pool, with one entry for each level that the row is in
    codes: Indices
    counts: Array  # of each level's rows in the data
    coefficients: int = 1


@dataclass(frozen=True)
class Quota:
    """Each array has an entry for each side of each level, in the order of `side_codes`."""

    rows: Array  # that a pass may collect
    depth: Array  # the optimum is thought to lie within so many rows of the plane
    total: Array  # about so many rows are there


@dataclass(frozen=True)
class _Need:
    rows: Array
    depth: Array
    total: Array
    urgency: Array


def share_out(
    pool: Pool, groupings: list[Grouping], noise: StepNoise, most: float
) -> tuple[list[Quota], list[Quota]]:
    """Divide at most `most` rows into each grouping's quotas off the plane and on it."""
    needs = [need for grouping in groupings for need in _needs(pool, grouping, noise)]
    wishes = [need.rows for need in needs]
    shares = allot([np.minimum(need.rows, need.total) for need in needs], wishes, most)
    spare = min(most, SMALLEST_PASS) - sum(map(np.sum, shares))
    if spare > 0:
        room = [need.total - share for need, share in zip(needs, shares)]
        extras = allot(room, [need.rows * need.urgency for need in needs], spare)
        shares = [share + extra for share, extra in zip(shares, extras)]
    quotas = [Quota(share, need.depth, need.total) for share, need in zip(shares, needs)]
    return quotas[0::2], quotas[1::2]


def _needs(pool: Pool, grouping: Grouping, noise: StepNoise) -> tuple[_Need, _Need]:
    """Estimate how many rows each side of each level needs, off the plane and on it."""
    codes, size, tau = grouping.codes, len(grouping.counts), pool.regression.quantile
    sides = side_codes(codes, pool.above[grouping.rows])

    def by_side(values: Array) -> Array:
        return level_sums(sides, 2 * size, values[grouping.rows])

    def by_level(values: Array) -> Array:
        return level_sums(codes, size, values[grouping.rows])

    ties = by_side(pool.counts * (pool.tied & ~pool.basic))
    expected = FEWEST_ON_SIDE * np.outer(grouping.counts, [tau, 1 - tau]).ravel()
    others = np.maximum(by_side(pool.counts * ~pool.tied), expected - ties)

    error = np.sqrt(grouping.coefficients * by_level(noise.variance))
    error = np.minimum(error, LARGEST_ERROR * grouping.counts)
    depth = np.repeat(DEVIATIONS * error + MARGIN * max(grouping.coefficients, 1), 2)

    # Many ties shield the rows behind them, unless other coefficients keep moving those rows.
    exposure = 1 / (1 + (ties / depth) ** 2)
    moved = np.repeat(by_level(pool.counts * noise.moved), 2)
    exposed_depth = depth * np.maximum(exposure, moved / or_one(others + other_side(others)))
    # An exposed plane may go on to the label's next value, which has about as many rows as this.
    next_value = exposure**2 * (ties + other_side(ties))

    urgency = SETTLED_SHARE + np.repeat(by_level(1.0 * noise.crossed) > 0, 2)
    off_plane = _Need((exposed_depth + next_value) / WITHIN_DEPTH, exposed_depth, others, urgency)
    return off_plane, _Need(depth / WITHIN_DEPTH, depth, ties, urgency)


def profile_for(
    quota: Quota, sides: Indices, distance: Array, counts: Array
) -> tuple[NearnessProfile, Array]:
    """Return the plateau and tail that collect each side's quota, and how far it samples densely.

    Pool rows lie on these sides at these distances, and each stands for so many rows of the data.
    """
    whole = quota.rows >= (1 - 1e-9) * quota.total
    depth = np.where(whole, np.inf, np.maximum(quota.depth, WITHIN_DEPTH * quota.rows))
    edge, measured = _distance_holding(depth, sides, distance, counts)
    # A side with no row in the pool has few, and can afford more than the other side's edge.
    edge = np.where(measured > 0, edge, np.where(whole, AMPLE, 1) * other_side(edge))

    height = np.minimum(1, WITHIN_DEPTH * quota.rows / or_one(np.minimum(depth, quota.total)))
    nearness = edge[sides] / distance
    falling = np.where(nearness < 1, nearness, 0) ** TAIL_POWER
    beyond = level_sums(sides, len(edge), counts * falling)
    tail = np.minimum(height, (1 - WITHIN_DEPTH) * quota.rows / or_one(beyond))
    height, tail = (np.where(whole, 1, chance) ** (1 / TAIL_POWER) for chance in (height, tail))
    watched = np.where(whole | (edge == 0), np.inf, np.maximum(edge, measured))
    return NearnessProfile(edge, height, edge * tail), watched


def _distance_holding(
    depth: Array, sides: Indices, distance: Array, counts: Array
) -> tuple[Array, Array]:
    """Return each side's distance that holds `depth` rows, and that of the row it is scaled from.

    The pool may be sparser than the next pass, so it is scaled from the nearest few rows. It stops
    short of a value of a discrete label that has too many rows. Both are 0 for an empty side.
    """
    if not len(sides):
        return np.zeros(len(depth)), np.zeros(len(depth))
    keys = sides * _OCTAVES + np.log2(distance)
    order = np.argsort(keys)
    keys, held = keys[order], np.append(0, np.cumsum(counts[order]))
    ends = np.searchsorted(keys, (np.arange(len(depth) + 1) - 0.5) * _OCTAVES)
    first, last = ends[:-1], ends[1:] - 1
    deep_enough = np.searchsorted(held, held[first] + depth) - 1
    place = np.minimum(np.maximum(deep_enough, first + STEADY - 1), last)
    first_alike = np.maximum(np.searchsorted(keys, keys[place] - SAME_DISTANCE), first)
    within = held[np.minimum(first_alike + 1, len(keys))] - held[first]
    longest = np.where(deep_enough > last, AMPLE, 2**-SAME_DISTANCE)
    measured = distance[order[place]] * (last >= first)
    return measured * np.minimum(longest, depth / or_one(within)), measured
