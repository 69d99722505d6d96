"""Find exact order statistics in a few passes, by narrowing a bracket around each wanted rank."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sparkl1._errors import DataChangedError
from sparkl1._numeric import Array, stream
from sparkl1._passes.base import Pass
from sparkl1._passes.block import Block
from sparkl1._passes.reservoir import Reservoir

# A block's identity, and its finite numbers by name. Weighted ones have a second row, of weights.
Columns = tuple[int, Mapping[str, Array]]

SAMPLE = 100_000  # numbers, in the first pass; two passes then serve 25 million rows
DEVIATIONS = 4.5  # of a sample's rank, on each side of a bracket
MOST_PASSES = 30
CHANGED = "the data changed between the passes that sought its quantiles; use a snapshot"


@dataclass(frozen=True)
class RankBrackets:
    """Sorted edges cut the line into cells: cell 2k lies below edge k, and 2k + 1 is that edge."""

    edges: Array
    watched: Sequence[int]  # cells to sample
    capacity: int  # of each
    is_weighted: bool = False


@dataclass
class Histogram:
    counts: Array  # of each cell
    samples: list[Reservoir]
    weights: Array  # each cell's Σw, and its Σw²


Histograms = dict[str, Histogram]


@dataclass(frozen=True)
class RankPass(Pass[Columns, Histograms]):
    brackets: Mapping[str, RankBrackets]
    number: int

    name = "ranks"

    def start(self) -> Histograms:
        histograms = {}
        for name, each in self.brackets.items():
            samples = [Reservoir(1 + each.is_weighted, each.capacity) for _ in each.watched]
            cells = 2 * len(each.edges) + 1
            histograms[name] = Histogram(np.zeros(cells), samples, np.zeros((2, cells)))
        return histograms

    def add(self, state: Histograms, block: Columns) -> Histograms:
        identity, columns = block
        rng = stream(0, 7, self.number, identity)
        for name, own in self.brackets.items():
            rows, histogram = np.atleast_2d(columns[name]), state[name]
            x, *weights = rows
            below = np.searchsorted(own.edges, x)
            cells = 2 * below + (np.append(own.edges, np.nan)[below] == x)
            histogram.counts += np.bincount(cells, minlength=len(histogram.counts))
            for sums, power in zip(histogram.weights, (1, 2)) if weights else ():
                sums += np.bincount(cells, weights[0] ** power, len(sums))
            for cell, sample in zip(own.watched, histogram.samples):
                inside = rows.compress(cells == cell, axis=1)
                sample.offer(Block(inside, None, identity), np.ones(inside.shape[1]), rng)
        return state

    def merge(self, state: Histograms, other: Histograms) -> Histograms:
        for name, histogram in state.items():
            histogram.counts += other[name].counts
            histogram.weights += other[name].weights
            for sample, more in zip(histogram.samples, other[name].samples):
                sample.absorb(more)
        return state

    def state_bytes(self) -> int:
        rows = sum(each.capacity * len(each.watched) for each in self.brackets.values())
        return Reservoir.bytes_for(2, rows)


class Selection:
    """A selection seeks some of a column's numbers. `ranks` gives their places, from the count."""

    def __init__(self, ranks: Callable[[int], Iterable[int]], sample: Sequence[Array] = ()) -> None:
        self.ranks, self.count, self.is_done = ranks, 0, False
        self.brackets = RankBrackets(np.zeros(0), [0], SAMPLE)
        self.values: dict[int, float] = {}  # by rank, from 0
        if len(numbers := np.sort(np.concatenate([np.zeros(0), *sample]))):
            shares, ends = np.array([*ranks(len(numbers))]) / len(numbers), [-np.inf, np.inf]
            self._watch([_bracket(numbers, share, np.array(ends)) for share in shares])

    def absorb(self, histogram: Histogram) -> None:
        ends, last = np.cumsum(histogram.counts).astype(int), self.brackets
        if self.count not in (0, ends[-1]):
            raise DataChangedError(CHANGED)
        self.count, brackets = int(ends[-1]), []
        values = (np.sort(each.sample().values[0]) for each in histogram.samples)
        samples = dict(zip(last.watched, values))
        limits = np.concatenate([[-np.inf], last.edges, [np.inf]])
        for rank in set(self.ranks(self.count)) - set(self.values):
            cell = int(np.searchsorted(ends, rank, "right"))
            size, sample = int(histogram.counts[cell]), samples.get(cell, np.zeros(0))
            place = rank - (ends[cell] - size)
            if cell % 2 or len(sample) == size:
                self.values[rank] = float(last.edges[cell // 2] if cell % 2 else sample[place])
            else:
                brackets.append(_bracket(sample, place / size, limits[cell // 2 : cell // 2 + 2]))
        self.is_done = not brackets
        self._watch(brackets)

    def _watch(self, brackets: list[Array]) -> None:
        edges = np.unique(brackets)
        edges = edges[np.isfinite(edges)]
        lows, highs = np.append(-np.inf, edges), np.append(edges, np.inf)
        inside = (np.flatnonzero((lows >= low) & (highs <= high)) for low, high in brackets)
        watched = sorted({2 * k for own in inside for k in own.tolist()})
        capacity = np.clip(20 * SAMPLE // (len(watched) or 1), SAMPLE // 10, 4 * SAMPLE)
        self.brackets = RankBrackets(edges, watched, int(capacity), self.brackets.is_weighted)


def select(selections: Mapping[str, Selection], run: Callable[[RankPass], Histograms]) -> None:
    """Run passes, and at least one, until each column's selection has its values."""
    for number in range(MOST_PASSES):
        brackets = {name: each.brackets for name, each in selections.items() if not each.is_done}
        if number and not brackets:
            return
        for name, histogram in run(RankPass(brackets, number)).items():
            selections[name].absorb(histogram)
    raise DataChangedError(CHANGED)


def _bracket(sample: Array, share: float, limits: Array) -> Array:
    """Bracket the quantile `share` by two of the sorted sample's values or the cell's limits."""
    middle = share * len(sample)
    reach = DEVIATIONS * np.sqrt(middle * (1 - share)) + 2
    places = np.clip([np.floor(middle - reach), np.ceil(middle + reach)], 0, len(sample) + 1)
    return np.concatenate([limits[:1], sample, limits[1:]])[places.astype(int)]
