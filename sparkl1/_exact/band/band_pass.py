"""A refinement pass collects the rows near each fitted plane, and sums all the others."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkl1._exact.band.relations import Relations
from sparkl1._exact.band.screen import Screen
from sparkl1._exact.band.zones import Ellipsoid, Zone
from sparkl1._linalg.matrix import Matrix, Structure
from sparkl1._linalg.ties import Plane
from sparkl1._numeric import Array, Indices, Mask, stream
from sparkl1._passes.base import Pass
from sparkl1._passes.block import Block
from sparkl1._passes.reservoir import SKEW, Reservoir, Sample, task_share

MOST_WITNESSES = 0.25  # as a share of the rows that a pass collects
LOOK_COST = 200  # a row that passes the screen costs its norm, plus so many columns' worth of work


@dataclass(frozen=True)
class BandSpec:
    """A spec says what a pass collects for one plane. Vectors have an entry per block column.

    If the residual of a row a is only rounding, the row is tied, and its tie-break draw - shift·a
    takes the residual's place: it gives the row a side, and a distance.
    """

    plane: Plane
    shift: Array
    off_plane: Zone
    on_plane: Zone
    relations: Relations | None = None  # that the columns are believed to obey

    @property
    def zones(self) -> tuple[Zone, Zone]:
        return self.off_plane, self.on_plane

    def may_prove(self) -> bool:
        return self.off_plane.is_ample if self.on_plane.takes_all else self.on_plane.is_ample

    def needs_keeping(self) -> bool:
        """Tell whether the zones have the rows that a proof needs, but too many for the driver."""
        return self.may_prove() and any(zone.exceeds_capacity for zone in self.zones)


@dataclass
class Band:
    """A band has rows, and sums Σ slope·(a, r). The slope is w·τ above the plane, w·(τ-1) below."""

    reservoirs: tuple[Reservoir, Reservoir]  # off the plane and on it
    witnesses: Reservoir  # rows that refute a linear dependence which a sample showed
    sure_sums: Array  # for each reservoir, over the rows that it was sure to keep at first
    rest_sums: Array
    settled_sums: Array  # over the rows that a keeping pass did not keep
    misplaced: float = 0.0  # Σ w·|r| over the ties whose rounding is not on their side
    perfect: bool = True  # the plane fits every row
    least_chance: float = 0.0  # a row sampled with less is left out, as another sample has more

    @property
    def loss(self) -> float:
        return float(self.sure_sums[:, -1].sum() + self.rest_sums[-1] + self.misplaced)

    @property
    def complete(self) -> bool:
        return all(each.complete for each in self.reservoirs)

    def split(self, spec: BandSpec) -> tuple[list[Sample], Sample, Array]:
        """Return each zone's rows that were sure to be kept, the sampled rows, and the sums.

        The sums omit the sure rows, which were summed apart to keep a heavy one's rounding out.
        """
        sure, sampled, sums = [], [], self.rest_sums.copy()
        for reservoir, zone, own_sums in zip(self.reservoirs, spec.zones, self.sure_sums):
            rows = reservoir.sample()
            sure.append(rows.where(rows.chance == 1))
            sampled.append(rows.where((self.least_chance <= rows.chance) & (rows.chance < 1)))
            if reservoir.rate < zone.rate:
                sums += own_sums - summed(sure[-1], spec.plane.normal)
        return sure, Sample.join(sampled), sums

    def chances(self, spec: BandSpec, rows: Sample) -> Array:
        """Return the chance that each of these centred rows had to be collected."""
        residuals = spec.plane.residuals(rows.matrix)
        offsets = residuals, rows.draws - rows.matrix.matvec(spec.shift)
        off, on = (
            min(reservoir.sample_rate(), 1e100) * zone.scores(rows.matrix, rows.weights, own)
            for reservoir, zone, own in zip(self.reservoirs, spec.zones, offsets)
        )
        return np.where(residuals == 0, on, off)


def summed(rows: Sample, plane: Array) -> Array:
    return _sums(rows.matrix, rows.matrix.matvec(plane), rows.slopes)


def _sums(rows: Matrix, residuals: Array, slopes: Array) -> Array:
    return np.append(rows.rmatvec(slopes), slopes @ residuals)


@dataclass(frozen=True)
class BandPass(Pass[Block, list[Band]]):
    specs: Sequence[BandSpec]
    centre: Array
    structure: Structure
    precision: type[np.floating]
    seed: int
    number: int
    screen: Screen | None = None  # of the specs' ellipsoids
    keeps: bool = False  # `sift` returns the rows of all the zones, and the others are summed apart
    partitions: int | None = None  # limits each task's rows, if the zones' rates are only guesses

    name = "refine"

    @property
    def may_prove(self) -> bool:
        return all(spec.may_prove() for spec in self.specs)

    def start(self) -> list[Band]:
        return [self._empty_band(spec) for spec in self.specs]

    def add(self, state: list[Band], block: Block) -> list[Band]:
        return self.sift(state, block)[0]

    def sift(self, state: list[Band], given: Block) -> tuple[list[Band], Block]:
        block, is_member = given.centred(self.centre), np.zeros(len(given), bool)
        if self.partitions:
            self._limit(state, block.least_partitions(self.partitions))
        planes = np.array([spec.plane.normal for spec in self.specs], self.precision)
        residuals = block.matrix.matvec(planes).astype(np.float64, copy=False)
        rng = stream(self.seed, self.number, block.identity)
        slopes, summed_apart = np.empty((1 + self.keeps, *residuals.shape)), []
        close_rows = _close_rows(self.specs, self.screen, block, residuals)
        for spec, band, own, close, r in zip(self.specs, state, slopes[0], close_rows, residuals):
            np.subtract(spec.plane.quantile, r <= 0, out=own)
            if block.weights is not None:
                own *= block.weights
            summed_apart.append(_collect(spec, band, block, close, r, own, rng, is_member))
            band.perfect = band.perfect and spec.plane.fits(block.matrix, r)
            if spec.relations is not None:
                is_member[broken := spec.relations.broken_by(block.matrix)] = True
                band.witnesses.offer(block, np.ones(len(broken)), rng, broken)
        if self.keeps:
            np.multiply(slopes[0], ~is_member, out=slopes[1])
        for own, sure in zip(slopes[0], summed_apart):
            own[sure] = 0
        _add_sums(state, block.matrix, residuals, slopes)
        return state, given.take(np.flatnonzero(is_member)) if self.keeps else given

    def merge(self, state: list[Band], other: list[Band]) -> list[Band]:
        self._limit(state, 1)
        for band, more in zip(state, other):
            for reservoir, rows in zip(band.reservoirs, more.reservoirs):
                reservoir.absorb(rows)
            band.witnesses.absorb(more.witnesses)
            band.sure_sums = band.sure_sums + more.sure_sums
            band.rest_sums = band.rest_sums + more.rest_sums
            band.settled_sums = band.settled_sums + more.settled_sums
            band.misplaced += more.misplaced
            band.perfect &= more.perfect
        return state

    def state_bytes(self) -> int:
        rows = sum(each.off_plane.capacity + each.on_plane.capacity for each in self.specs)
        if (self.partitions or 1) > 1:  # all the states together have only so many even shares
            rows = rows * SKEW // 32
        sums = 4 * 8 * len(self.specs[0].plane.normal) * len(self.specs)
        return Reservoir.bytes_for(len(self.centre) + self.structure.cells, rows) + sums

    def _limit(self, state: list[Band], partitions: int) -> None:
        for spec, band in zip(self.specs, state):
            for zone, reservoir in zip(spec.zones, band.reservoirs):
                reservoir.capacity = task_share(zone.capacity, SKEW, partitions)

    def _empty_band(self, spec: BandSpec) -> Band:
        columns, length = len(self.centre), len(spec.plane.normal) + 1
        off, on = (Reservoir(columns, z.capacity, z.rate, self.structure) for z in spec.zones)
        most = int(MOST_WITNESSES * (off.capacity + on.capacity))
        witnesses = Reservoir(columns, most, structure=self.structure)
        return Band((off, on), witnesses, np.zeros((2, length)), *np.zeros((2, length)))


def _add_sums(state: list[Band], rows: Matrix, residuals: Array, slopes: Array) -> None:
    """Add each plane's first set of slopes to its rest, and any second to its settled sums."""
    gradients = rows.rmatvec(slopes.reshape(-1, len(rows))).reshape(*slopes.shape[:2], -1)
    for place, band in enumerate(state):
        sums = np.column_stack([gradients[:, place], slopes[:, place] @ residuals[place]])
        band.rest_sums += sums[0]
        band.settled_sums += sums[1:].sum(axis=0)


def screen_for(specs: Sequence[BandSpec], examples: Array) -> Screen | None:
    """Choose the diagonal screen, unless it passes many more centred examples than the full one."""
    if not (spreads := [zone.spread for zone in _ellipsoids(specs).values()]):
        return None
    residuals = np.array([spec.plane.normal for spec in specs]) @ examples

    def passed(screen: Screen) -> int:
        found = _close_rows(specs, screen, Block(examples, None, 0), residuals)
        return sum(len(rows) for rows in found if rows is not None)

    diagonal, full = Screen(spreads, is_diagonal=True), Screen(spreads, is_diagonal=False)
    affordable = len(full.envelope) / (len(full.envelope) + LOOK_COST)
    is_tight = passed(diagonal) - passed(full) < affordable * examples.shape[1]
    return diagonal if is_tight else full


def _close_rows(
    specs: Sequence[BandSpec], screen: Screen | None, block: Block, residuals: Array
) -> list[Indices | None]:
    """Return for each spec the rows that may be in its zones, or None if any row may be."""
    close: list[Indices | None] = [None] * len(specs)
    if screen is None:
        return close
    sizes = screen.sizes(block.values)
    for (place, zone), scale in zip(_ellipsoids(specs).items(), screen.scales):
        reach = scale * sizes  # an upper bound
        distance = zone.distances(block.matrix, block.weights, residuals[place], reach)
        close[place] = np.flatnonzero(distance <= zone.radius * reach)
    return close


def _ellipsoids(specs: Sequence[BandSpec]) -> dict[int, Ellipsoid]:
    zones = enumerate(spec.off_plane for spec in specs)
    return {place: zone for place, zone in zones if isinstance(zone, Ellipsoid)}


def _collect(
    spec: BandSpec,
    band: Band,
    block: Block,
    close: Indices | None,
    residuals: Array,
    slopes: Array,
    rng: np.random.Generator,
    is_member: Mask,
) -> Indices:
    """Give the ties their slopes, and offer and mark the zones' rows. Return the sure ones."""
    rows = block.matrix if close is None else block.matrix.take(close)
    close = np.arange(len(block)) if close is None else close
    own = spec.plane.tied(rows, residuals[close])
    tied, tied_rows = close[own], rows.take(own)
    breaks = block.draws_at(tied) - tied_rows.matvec(spec.shift)
    weights, rounding = block.weights_at(tied), residuals[tied]
    slopes[tied] = weights * (spec.plane.quantile - (breaks <= 0))
    band.misplaced += float(weights @ (np.abs(rounding) * ((rounding > 0) != (breaks > 0))))

    near_weights = None if block.weights is None else block.weights[close]
    off_scores = spec.off_plane.scores(rows, near_weights, residuals[close])
    off_scores[own] = 0
    on_scores = spec.on_plane.scores(tied_rows, weights, breaks)
    all_sure = []
    for place, (zone, members, scores) in enumerate(
        [(spec.off_plane, close, off_scores), (spec.on_plane, tied, on_scores)]
    ):
        if not scores.all():
            members, scores = members[scores > 0], scores[scores > 0]
        if place or spec.on_plane.takes_all:  # once ties are settled, the plane cannot move
            is_member[members] = True
        band.reservoirs[place].offer(block, scores, rng, members, slopes)
        all_sure.append(sure := members[zone.rate * scores >= 1])
        if len(sure):
            band.sure_sums[place] += _sums(block.matrix.take(sure), residuals[sure], slopes[sure])
    return np.concatenate(all_sure)
