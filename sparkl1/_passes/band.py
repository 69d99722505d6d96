"""A refinement pass: collect the rows near each fitted plane, and sum all the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparkl1._numeric import Array, Indices, column_norms, or_one, row_products, stream
from sparkl1._passes.base import Block, Pass, centred
from sparkl1._passes.reservoir import Reservoir
from sparkl1._passes.screen import Screen

# Far rows are clear of the plane by this share of the radius, or else counted as doubtful.
CLEARANCE = 0.99


@dataclass(frozen=True)
class Window:
    """The rows near one plane. Vectors and matrices have one entry or row per block column.

    A row x has the residual r = plane @ x and the reach h = ‖x @ spread‖₂. It is in the band when
    its jittered residual, r + jitter·draw - shift @ x, is less than radius·h in size.
    """

    plane: Array
    shift: Array
    jitter: float
    spread: Array
    radius: float
    slack: float  # |shift @ x| ≤ slack·h for every x
    leverage: Array  # a basis in which the band's rows are well conditioned
    capacity: int
    rate: float = np.inf
    thin_side: int = 0  # 1 or -1: all rows above, or below, are in the band too

    def jittered(self, values: Array, residuals: Array, draws: Array) -> Array:
        return residuals + (self.jitter * draws - self.shift @ values)

    def reach(self, values: Array) -> Array:
        return column_norms(self.spread.T @ values)

    def scores(self, values: Array, weights: Array, distance: Array) -> Array:
        """Leverage, times roughly the root of the chance to cross the plane."""
        return weights * column_norms(self.leverage.T @ values) / (1 + distance**2 / 2) ** 2


def with_thin_side(distance: Array, residuals: Array, side: int) -> Array:
    return np.where(residuals * side > 0, 0, distance) if side else distance


@dataclass
class Band:
    """Sums are Σ w·(x, r), one row for the rows above the plane and one for those below."""

    rows: Reservoir
    near: Array  # over the band, sampled or not
    far: Array  # over the rest
    # Doubtful far rows are ties, placed on a side by the jitter alone.
    misplaced: float = 0.0  # Σ w·|r| over far rows whose true residual is on the other side
    doubt: float = 0.0  # Σ w·h over the doubtful rows
    near_misplaced: float = 0.0

    def loss(self, quantile: float) -> float:
        above, below = (self.near + self.far)[:, -1]
        return quantile * above + (quantile - 1) * below + self.misplaced + self.near_misplaced


@dataclass(frozen=True)
class BandPass(Pass[Block, list[Band]]):
    windows: Sequence[Window]
    centre: Array
    precision: type[np.floating]
    seed: int
    number: int

    name = "refine"

    def start(self) -> list[Band]:
        size = len(self.centre)
        return [
            Band(Reservoir(size, window.capacity, window.rate), *np.zeros((2, 2, size + 1)))
            for window in self.windows
        ]

    def add(self, state: list[Band], block: Block) -> list[Band]:
        block = replace(block, values=centred(block.values, self.centre))
        planes = np.array([window.plane for window in self.windows], self.precision)
        residuals = (planes @ block.values).astype(np.float64, copy=False)
        sizes = self._screen.sizes(block.values)
        sides = np.empty((len(state), 2, len(block)))
        rng = stream(self.seed, self.number, block.identity)
        for window, band, r, side, scale in zip(
            self.windows, state, residuals, sides, self._screen.scales
        ):
            width = (window.radius + window.slack) * scale
            above = r > 0
            side[0], side[1] = above, ~above
            distance = with_thin_side(np.abs(r), r, window.thin_side)
            close = np.flatnonzero(distance <= width * sizes + window.jitter)
            if len(close):
                side[:, close] = _sort_close_rows(window, band, block, close, r[close], rng)
        if block.weights is not None:
            sides *= block.weights
        sums = row_products(sides.reshape(-1, len(block)), block.values).reshape(len(state), 2, -1)
        for band, r, side, summed in zip(state, residuals, sides, sums):
            band.far[:, :-1] += summed
            band.far[:, -1] += side @ r
        return state

    def merge(self, state: list[Band], other: list[Band]) -> list[Band]:
        for band, more in zip(state, other):
            band.rows.absorb(more.rows)
            band.near, band.far = band.near + more.near, band.far + more.far
            band.misplaced += more.misplaced
            band.near_misplaced += more.near_misplaced
            band.doubt += more.doubt
        return state

    def state_bytes(self) -> int:
        return Reservoir.bytes_for(len(self.centre), sum(each.capacity for each in self.windows))

    @cached_property
    def _screen(self) -> Screen:
        return Screen([window.spread for window in self.windows])


def _sort_close_rows(
    window: Window,
    band: Band,
    block: Block,
    close: Indices,
    residuals: Array,
    rng: np.random.Generator,
) -> Array:
    """Add the band's rows among `close` to it. Return, for the others, 1 on their side."""
    values, weights = block.values.take(close, axis=1), block.weights_at(close)
    jittered = window.jittered(values, residuals, block.draws_at(close))
    reach = window.reach(values)
    distance = with_thin_side(np.abs(jittered), jittered, window.thin_side)
    inside, above = distance < window.radius * reach, jittered > 0
    sides = np.array([above, ~above], np.float64)

    margin = np.where(above, residuals, -residuals)
    if len(
        unclear := np.flatnonzero(margin < np.where(inside, 0, CLEARANCE * window.radius * reach))
    ):
        misplaced = weights[unclear] * np.maximum(-margin[unclear], 0)
        far = ~inside[unclear]
        band.misplaced += misplaced[far].sum()
        band.near_misplaced += misplaced[~far].sum()
        band.doubt += (weights[unclear] * reach[unclear])[far].sum()

    near = sides * (inside * weights)
    band.near[:, :-1] += near @ values.T
    band.near[:, -1] += near @ residuals
    scores = window.scores(values, weights, distance / or_one(reach))
    band.rows.offer(block, scores[inside], rng, close[inside])
    return sides * ~inside
