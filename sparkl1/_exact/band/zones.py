"""Zones choose, by their residuals, the rows that a refinement pass brings to the driver."""

from dataclasses import dataclass

import numpy as np

from sparkl1._coreset.strata import Strata
from sparkl1._linalg.matrix import Matrix
from sparkl1._numeric import Array, Indices, Mask, or_one

CLEARANCE = 0.99  # of the radius: the rest is a margin for the rounding of residuals and reaches
TAIL_POWER = 1.5  # a row's chance falls with this power of its distance
PEAK = 0.03  # of the tail, added to the plateau so that thinning spares the nearest rows
NEAREST = 100.0  # a higher nearness would change nothing, and might overflow
BASE_SHARE = 0.1  # of its chance in the first sample, which a row keeps however far it is


@dataclass(frozen=True, kw_only=True)
class Zone:
    """A zone keeps a row with the chance min(1, rate·score). This base class scores every row 1."""

    capacity: int
    rate: float = np.inf
    exceeds_capacity: bool = False  # as far as the guide can tell
    is_ample: bool = True  # it is likely to hold all the rows that the next step crosses

    @property
    def takes_all(self) -> bool:
        return type(self) is Zone

    def scores(self, rows: Matrix, weights: Array | None, residuals: Array) -> Array:
        """Return each row's sampling score, which is 0 outside the zone."""
        return np.ones(len(rows))

    def contains(self, step: Array) -> bool:
        """Tell whether it is certain that no row outside the zone crosses the plane in the step."""
        return True


@dataclass(frozen=True, kw_only=True)
class Ellipsoid(Zone):
    """This zone holds the rows a with |r| < radius·h, where h = ‖a @ spread‖₂ is the row's reach.

    `spread` and `leverage` have a row for each block column.
    """

    spread: Array
    radius: float
    leverage: Array  # a basis in which the zone's rows are well conditioned
    thin_side: int = 0  # 1 or -1 takes all the few rows above, or below, an extreme quantile

    def scores(self, rows: Matrix, weights: Array | None, residuals: Array) -> Array:
        """Score a row by its leverage times roughly the root of its chance to cross the plane."""
        reach = rows.norms(self.spread)
        distance = self.distances(rows, weights, residuals, reach)
        inside = distance < self.radius * reach
        deviations = np.where(inside, distance, 0) / or_one(reach)
        scores = inside * rows.norms(self.leverage) / (1 + deviations**2 / 2) ** 2
        return scores if weights is None else scores * weights

    def distances(
        self, rows: Matrix, weights: Array | None, residuals: Array, reach: Array
    ) -> Array:
        """Return |r|, or 0 for a row that is in the zone whatever its residual."""
        return with_thin_side(np.abs(residuals), residuals, self.thin_side)

    def contains(self, step: Array) -> bool:
        """Test the step by the Cauchy-Schwarz bound |a·step| ≤ h·‖spread⁻¹·step‖₂."""
        used = self.spread.any(axis=1)
        if used.sum() > self.spread.shape[1] or step[~used].any():  # mixed down, or a new column
            return False
        length = np.linalg.norm(in_deviations(self.spread[used], step[used]))
        return bool(length <= CLEARANCE * self.radius)


@dataclass(frozen=True, kw_only=True)
class WaryEllipsoid(Ellipsoid):
    """This zone also holds the rows unlike any that its pilot saw, whatever their residuals.

    Those pull much harder, by their weight times their reach, or break a linear dependence among
    the pilot's columns. A step of up to half a column of `relations` moves any other row by less
    than the margin that `CLEARANCE` leaves.
    """

    aliased: Indices
    relations: Array  # with a column for each of those
    hardest_pull: float
    stranger_score: float  # for a weight of 1, if the row breaks a relation

    def distances(
        self, rows: Matrix, weights: Array | None, residuals: Array, reach: Array
    ) -> Array:
        distance = super().distances(rows, weights, residuals, reach)
        distance[(reach if weights is None else reach * weights) > self.hardest_pull] = 0
        if len(self.aliased):
            distance[self._break_relations(rows, residuals)] = 0
        return distance

    def scores(self, rows: Matrix, weights: Array | None, residuals: Array) -> Array:
        scores = super().scores(rows, weights, residuals)
        if not len(self.aliased):
            return scores
        least = self.stranger_score * self._break_relations(rows, residuals)
        return np.maximum(scores, least if weights is None else least * weights)

    def _break_relations(self, rows: Matrix, residuals: Array) -> Mask:
        moves = np.abs(rows.matvec(self.relations.T)).sum(axis=0)
        return moves > (1 - CLEARANCE) / 2 * np.abs(residuals)

    def contains(self, step: Array) -> bool:
        lengths = step[self.aliased] / self.relations[self.aliased].diagonal()
        rest = step - self.relations @ lengths
        rest[self.aliased] = 0
        return bool((np.abs(lengths) <= 0.5).all()) and super().contains(rest)


def in_deviations(spread: Array, step: Array) -> Array:
    """Return spread⁻¹·step. Nearly dependent columns can make it singular, and the step endless."""
    try:
        return np.linalg.solve(spread, step)
    except np.linalg.LinAlgError:
        return np.where(step.any(), np.inf, 0 * step)


def with_thin_side(distance: Array, residuals: Array, side: int) -> Array:
    return np.where(residuals * side > 0, 0, distance) if side else distance


@dataclass(frozen=True)
class NearnessProfile:
    """Nearness has a plateau and a tail on each side of each level, in `side_codes` order."""

    edge: Array
    height: Array
    tail: Array

    def nearness(self, sides: Indices, distance: Array) -> Array:
        tail = self.tail.take(sides) / distance
        is_on_plateau = distance < self.edge.take(sides)
        return np.where(is_on_plateau, self.height.take(sides) + PEAK * tail, tail)


def level_distance(residuals: Array, emphasis: Array | float) -> Array:
    """Return distances, shortened for heavy rows so that a tail samples rows by their weight."""
    return np.maximum(np.abs(residuals), 1e-150) / emphasis ** (1 / TAIL_POWER)


def side_codes(codes: Indices, above: Mask) -> Indices:
    return 2 * codes + above


def other_side(values: Array) -> Array:
    return values.reshape(-1, 2)[:, ::-1].ravel()


@dataclass(frozen=True, kw_only=True)
class ByLevel(Zone):
    """This zone scores a row by its greatest nearness in any level, to the power `TAIL_POWER`.

    The tails steer a step that is longer than expected. The dense columns act as one more level,
    in which a row is the nearer the higher its leverage. A direction that rests on a few rows of
    many levels shows only in a `step` that goes wrong, so a row that it would cross is near too.
    """

    levels: tuple[NearnessProfile, ...]
    dense: NearnessProfile
    leverage: Array
    usual_leverage: float
    step: Array | None
    strata: Strata
    is_ample: bool = False

    def scores(self, rows: Matrix, weights: Array | None, residuals: Array) -> Array:
        above, emphasis = residuals > 0, self.strata.emphasis(rows, weights)
        distance = level_distance(residuals, emphasis)
        leverage = or_one(rows.norms(self.leverage))
        nearness = self.dense.nearness(above.astype(np.intp), distance / leverage)
        for level, (own, codes, *_) in zip(self.levels, rows.entries):
            found = level.nearness(side_codes(codes, above[own]), distance[own])
            if isinstance(own, slice):
                np.maximum(nearness, found, out=nearness)
            else:
                np.maximum.at(nearness, own, found)
        if self.step is not None:
            np.maximum(nearness, np.abs(rows.matvec(self.step)) / distance, out=nearness)
        np.minimum(nearness, NEAREST, out=nearness)
        weight = emphasis * np.maximum(1, leverage / self.usual_leverage)
        return nearness * np.sqrt(nearness) + BASE_SHARE * weight * self.strata.scores(rows)

    def contains(self, step: Array) -> bool:
        return False
