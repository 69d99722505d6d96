"""A band pass collects the rows near each fitted plane, and sums all the others."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial

import numpy as np

from sparkl1._exact.band.band import Band, Lengths
from sparkl1._exact.band.relations import Relations
from sparkl1._linalg.matrix import Matrix, Structure
from sparkl1._linalg.ties import Plane
from sparkl1._numeric import Array, Indices, Mask, stream
from sparkl1._passes.base import Pass
from sparkl1._passes.block import Block
from sparkl1._passes.reservoir import SKEW, Reservoir, Sample, task_share


@dataclass(frozen=True)
class Aim:
    """An aim says what a pass collects for one plane. Vectors have an entry per block column.

    If the residual of a row a is only rounding, the row is tied, and its tie-break draw - shift·a
    takes the residual's place: it gives the row a side, and a distance. Many ties get a band of
    their own, for the step of the shift.
    """

    plane: Plane
    shift: Array
    band: Band
    tie_band: Band | None
    relations: Relations | None  # that the columns are believed to obey
    hardest_pull: float  # a row that pulls harder could overturn the solution by itself
    capacity: int
    rate: float = np.inf  # a row in the band is collected with the chance min(1, rate·score)

    def members(
        self, rows: Matrix, reach: Array, offsets: Array, slopes: Array, tied: Indices
    ) -> tuple[Mask, Indices]:
        """Mark the rows in the band, and list those that pull so hard that none may be missed.

        A tie is left out only if no step in the band can move it.
        """
        above, distances = offsets > 0, np.abs(offsets)
        widths = self.band.widths(rows, above, reach)
        is_member = distances < widths
        is_member[tied] = True
        if self.tie_band and len(firm := tied[widths[tied] == 0]):
            (tie_reach,) = self.band.axes.lengths(rows, [self.tie_band.spread])
            is_member[firm] = (distances < self.tie_band.widths(rows, above, tie_reach))[firm]
        decisive = np.flatnonzero(pulls(slopes, reach, self.band) > self.hardest_pull)
        is_member[decisive] = True
        return is_member, decisive

    def scores(
        self,
        rows: Matrix,
        lengths: Lengths,
        chosen: Indices,
        weights: Array,
        offsets: Array,
        is_tied: Mask,
    ) -> Array:
        """Score the chosen rows for a sample. The last three arrays are of those alone."""
        levels = rows.levels.take(chosen)
        scores = self.band.scores(levels, lengths.take(chosen), weights, offsets * ~is_tied)
        if self.tie_band and len(tied := np.flatnonzero(is_tied)):
            ties = rows.take(chosen[tied])
            own = self.tie_band.measured(ties), weights[tied], offsets[tied]
            scores[tied] = self.tie_band.scores(ties.levels, *own)
        return scores


def pulls(slopes: Array, reach: Array, band: Band) -> Array:
    return np.abs(slopes) * reach if band.radius else np.abs(slopes)


@dataclass(frozen=True)
class Sums:
    """These are sums over some rows, whose slopes are w·τ above the plane and w·(τ-1) below."""

    gradient: Array  # Σ slope·a
    linear: float = 0.0  # Σ slope·r
    misplaced: float = 0.0  # Σ w·|r| over the ties whose rounding is not on their side

    @classmethod
    def of(cls, rows: Matrix, residuals: Array, slopes: Array, misplaced: float = 0.0) -> "Sums":
        return cls(rows.rmatvec(slopes), float(slopes @ residuals), misplaced)

    @classmethod
    def of_sample(cls, rows: Sample, plane: Array, precision: type[np.floating]) -> "Sums":
        residuals = rows.matrix.matvec(plane.astype(precision)).astype(np.float64, copy=False)
        misplaced = rows.weights @ _misplaced(residuals, rows.slopes)
        return cls.of(rows.matrix, residuals, rows.slopes, float(misplaced))

    @property
    def loss(self) -> float:
        return self.linear + self.misplaced

    def moved(self, change: Array) -> "Sums":
        """Return the sums for a plane that differs by this, if no row changes its side."""
        return replace(self, linear=self.linear + float(self.gradient @ change))

    def __add__(self, other: "Sums") -> "Sums":
        gradient, linear = self.gradient + other.gradient, self.linear + other.linear
        return Sums(gradient, linear, self.misplaced + other.misplaced)

    def __sub__(self, other: "Sums") -> "Sums":
        gradient, linear = self.gradient - other.gradient, self.linear - other.linear
        return Sums(gradient, linear, max(0.0, self.misplaced - other.misplaced))


def _misplaced(residuals: Array, slopes: Array) -> Array:
    return np.abs(residuals) * (residuals * slopes < 0)


@dataclass
class Reading:
    """This is what a pass found for one plane."""

    near: Reservoir  # the band's rows, or a sample of them
    near_sums: Sums  # over the band, unless it is sure to be sampled
    far_sums: Sums  # over any other rows that are kept
    settled_sums: Sums  # over all the rest
    witnesses: int = 0  # rows that break a relation
    is_perfect: bool = True  # the plane fits every row


class Keeps(Enum):
    NOTHING, BANDS, EVERYTHING = "nothing", "the bands", "every row"


@dataclass(frozen=True)
class BandPass(Pass[Block, list[Reading]]):
    aims: Sequence[Aim]
    centre: Array
    structure: Structure
    precision: type[np.floating]
    seed: int
    number: int
    keeps: Keeps = Keeps.NOTHING
    partitions: int | None = None  # limits each task to a few times its even share of a band

    name = "refine"

    def start(self) -> list[Reading]:
        readings = []
        for aim in self.aims:
            near = Reservoir(len(self.centre), aim.capacity, aim.rate, self.structure)
            nothing = Sums(np.zeros(len(aim.shift)))
            readings.append(Reading(near, nothing, nothing, nothing))
        return readings

    def add(self, state: list[Reading], block: Block) -> list[Reading]:
        self._read(state, block)
        return state

    def sift(self, state: list[Reading], block: Block) -> tuple[list[Reading], Block]:
        kept = self._read(state, block)
        return state, block.take(kept) if self.keeps is Keeps.BANDS else block

    def merge(self, state: list[Reading], other: list[Reading]) -> list[Reading]:
        for aim, reading, more in zip(self.aims, state, other):
            reading.near.capacity = aim.capacity
            reading.near.absorb(more.near)
            reading.near_sums += more.near_sums
            reading.far_sums += more.far_sums
            reading.settled_sums += more.settled_sums
            reading.witnesses += more.witnesses
            reading.is_perfect &= more.is_perfect
        return state

    def state_bytes(self) -> int:
        rows = sum(aim.capacity for aim in self.aims)
        if (self.partitions or 1) > 1:  # all the states together have only so many even shares
            rows = rows * SKEW // 32
        sums = 3 * 8 * len(self.aims[0].shift) * len(self.aims)
        return Reservoir.bytes_for(len(self.centre) + self.structure.cells, rows) + sums

    def _read(self, state: list[Reading], given: Block) -> Indices:
        """Add a block to the readings, and return its rows that are in any band."""
        block = given.centred(self.centre)
        rows, rng = block.matrix, stream(self.seed, self.number, block.identity)
        planes = np.array([aim.plane.normal for aim in self.aims], self.precision)
        residuals = rows.matvec(planes).astype(np.float64, copy=False)
        placed = list(
            map(partial(_Sides.of, block, rows), self.aims, residuals, self._lengths(rows))
        )
        in_any = np.logical_or.reduce([sides.is_member for sides in placed])
        for aim, reading, sides in zip(self.aims, state, placed):
            if self.partitions:
                partitions = block.least_partitions(self.partitions)
                reading.near.capacity = task_share(aim.capacity, SKEW, partitions)
            sides.collect(aim, reading, rng)
            # Summed apart, a band that comes whole leaves none of its rounding in the others' sums.
            is_near = sides.is_member & (aim.rate == np.inf)
            is_kept = in_any if self.keeps is Keeps.BANDS else is_near
            reading.near_sums += sides.sums(is_near)
            reading.far_sums += sides.sums(is_kept & ~is_near)
            reading.settled_sums += sides.sums(~is_kept)
        return np.flatnonzero(in_any)

    def _lengths(self, rows: Matrix) -> list[Lengths]:
        """Measure the rows for all the bands, at once where they share their axes."""
        found: list[Lengths] = []
        for _, group in itertools.groupby(
            (aim.band for aim in self.aims), lambda band: id(band.axes)
        ):
            bands = list(group)
            bases = [basis for band in bands for basis in (band.spread, band.basis)]
            lengths = bands[0].axes.lengths(rows, bases)
            found += map(Lengths, lengths[0::2], lengths[1::2])
        return found


@dataclass(frozen=True)
class _Sides:
    """This says where each row of a block lies, for one plane."""

    block: Block
    rows: Matrix
    lengths: Lengths
    residuals: Array
    offsets: Array  # the residual, or a tie's tie-break
    slopes: Array
    tied: Indices
    is_member: Mask
    decisive: Indices
    witnesses: Indices

    @classmethod
    def of(
        cls, block: Block, rows: Matrix, aim: Aim, residuals: Array, lengths: Lengths
    ) -> "_Sides":
        offsets = residuals
        if len(tied := aim.plane.tied(rows, residuals)):
            offsets = residuals.copy()
            offsets[tied] = block.draws_at(tied) - rows.matvec(aim.shift)[tied]
        slopes = aim.plane.quantile - (offsets <= 0)
        if block.weights is not None:
            slopes *= block.weights
        is_member, decisive = aim.members(rows, lengths.reach, offsets, slopes, tied)
        witnesses = aim.relations.broken_by(rows) if aim.relations else tied[:0]
        is_member[witnesses] = True
        found = slopes, tied, is_member, decisive, witnesses
        return cls(block, rows, lengths, residuals, offsets, *found)

    def collect(self, aim: Aim, reading: Reading, rng: np.random.Generator) -> None:
        """Offer the band's rows to the reading."""
        block, members = self.block, np.flatnonzero(self.is_member)
        is_tied = np.zeros(len(block), bool)
        is_tied[self.tied] = True
        own = block.weights_at(members), self.offsets[members], is_tied[members]
        scores = aim.scores(self.rows, self.lengths, members, *own)
        needed = np.append(self.decisive, self.witnesses)
        scores[np.searchsorted(members, needed)] = 1  # the highest
        reading.near.offer(block, scores, rng, members, self.slopes)
        reading.witnesses += len(self.witnesses)
        reading.is_perfect = reading.is_perfect and aim.plane.fits(self.rows, self.residuals)

    def sums(self, chosen: Mask) -> Sums:
        if not chosen.any():
            return Sums(np.zeros(self.rows.columns))
        slopes, tied = self.slopes * chosen, self.tied
        misplaced = 0.0
        if (rounding := self.residuals[tied]).any():
            misplaced = float(self.block.weights_at(tied) @ _misplaced(rounding, slopes[tied]))
        return Sums.of(self.rows, self.residuals, slopes, misplaced)
