"""Fix the bases of a formula: knots at exact quantiles, and the recurrences of polynomials.

As in R and formulaic, every number of the variable counts, whatever its weight or its row's gaps.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sparkl1._data.design.formulas.variables import Variable
from sparkl1._errors import DataChangedError, InputError
from sparkl1._numeric import Array, stream
from sparkl1._passes.base import Pass
from sparkl1._passes.block import Block
from sparkl1._passes.reservoir import Reservoir

Columns = tuple[int, Mapping[str, Array]]  # a block's identity, and its finite numbers by name
DEGENERATE = 1e-13  # of the spread: a smaller norm means that there are no more distinct values

SAMPLE = 100_000  # numbers, in the first pass; two passes then serve 25 million rows
DEVIATIONS = 4.5  # of a sample's rank, on each side of a bracket
MOST_PASSES = 30


@dataclass(frozen=True)
class RankBrackets:
    """Sorted edges cut the line into cells: cell 2k lies below edge k, and 2k + 1 is that edge."""

    edges: Array
    watched: Sequence[int]  # cells to sample
    capacity: int  # of each


@dataclass
class Histogram:
    counts: Array  # of each cell
    samples: list[Reservoir]


@dataclass(frozen=True)
class Quadrature:
    """A quadrature of n weighted nodes keeps the moments of many numbers up to order 2n - 1."""

    nodes: Array
    weights: Array

    def recurrence(self, steps: int) -> tuple[Array, Array]:
        """Return the orthogonal polynomials' centres and norms, found by Lanczos's method."""
        shares = self.weights / self.weights.sum()
        mean = shares @ self.nodes
        scale = np.abs(self.nodes - mean).max() or 1.0
        x, basis, centres, norms = (self.nodes - mean) / scale, np.sqrt(shares)[None], [], []
        for _ in range(steps):
            following = x * basis[-1]
            centres.append(following @ basis[-1])
            for _ in range(2):
                following -= (basis @ following) @ basis
            if len(centres) == steps or (norm := np.linalg.norm(following)) <= DEGENERATE:
                break
            norms.append(norm)
            basis = np.vstack([basis, following / norm])
        return mean + scale * np.array(centres), scale * np.array(norms)

    def with_more(self, other: "Quadrature", count: int) -> "Quadrature":
        """Merge two quadratures into Gauss's rule of `count` nodes, after Golub and Welsch."""
        nodes, weights = np.append(self.nodes, other.nodes), np.append(self.weights, other.weights)
        both = Quadrature(nodes, weights)
        if len(both.nodes) <= count:
            return both
        centres, norms = both.recurrence(count)
        nodes, vectors = np.linalg.eigh(np.diag(centres - centres[0]) + np.diag(norms, -1))
        return Quadrature(nodes + centres[0], both.weights.sum() * vectors[0] ** 2)


@dataclass
class Shapes:
    histograms: dict[str, Histogram]
    quadratures: dict[str, Quadrature]


@dataclass(frozen=True)
class BasesPass(Pass[Columns, Shapes]):
    searches: Mapping[str, RankBrackets]
    degrees: Mapping[str, int]
    number: int

    name = "knots"

    def start(self) -> Shapes:
        histograms = {}
        for name, each in self.searches.items():
            samples = [Reservoir(1, each.capacity) for _ in each.watched]
            histograms[name] = Histogram(np.zeros(2 * len(each.edges) + 1), samples)
        return Shapes(histograms, dict.fromkeys(self.degrees, Quadrature(np.zeros(0), np.zeros(0))))

    def add(self, state: Shapes, block: Columns) -> Shapes:
        identity, columns = block
        rng = stream(0, 7, self.number, identity)
        for name, search in self.searches.items():
            x, histogram = columns[name], state.histograms[name]
            below = np.searchsorted(search.edges, x)
            cells = 2 * below + (np.append(search.edges, np.nan)[below] == x)
            histogram.counts += np.bincount(cells, minlength=len(histogram.counts))
            for cell, sample in zip(search.watched, histogram.samples):
                own = x[cells == cell]
                sample.offer(Block(own[None], None, identity), np.ones(len(own)), rng)
        for name, degree in self.degrees.items():
            more = Quadrature(columns[name], np.ones(len(columns[name])))
            state.quadratures[name] = state.quadratures[name].with_more(more, degree + 1)
        return state

    def merge(self, state: Shapes, other: Shapes) -> Shapes:
        for name, histogram in state.histograms.items():
            histogram.counts += other.histograms[name].counts
            for sample, more in zip(histogram.samples, other.histograms[name].samples):
                sample.absorb(more)
        for name, degree in self.degrees.items():
            own = state.quadratures[name]
            state.quadratures[name] = own.with_more(other.quadratures[name], degree + 1)
        return state

    def state_bytes(self) -> int:
        rows = sum(each.capacity * len(each.watched) for each in self.searches.values())
        return Reservoir.bytes_for(1, rows)


def fix(
    variables: Sequence[Variable], run: Callable[[BasesPass], Shapes]
) -> dict[str, tuple[float, ...]]:
    selections = {each.name: _QuantileSelection(each) for each in variables if each.wrapper == "bs"}
    degrees = {each.name: each.options["degree"] for each in variables if each.wrapper == "poly"}
    found: dict[str, tuple[float, ...]] = {}
    for number in range(MOST_PASSES):
        searches = {name: each.search for name, each in selections.items() if not each.is_done}
        if number and not searches:
            return found | {name: each.knots() for name, each in selections.items()}
        shapes = run(BasesPass(searches, {} if number else degrees, number))
        for name, histogram in shapes.histograms.items():
            selections[name].absorb(histogram)
        for name, quadrature in shapes.quadratures.items():
            found[name] = _recurrence(name, quadrature, degrees[name])
    raise DataChangedError("the data changed while the knots were sought; fit a snapshot")


def _recurrence(name: str, quadrature: Quadrature, degree: int) -> tuple[float, ...]:
    if not len(quadrature.nodes):
        raise _no_numbers(name)
    centres, norms = quadrature.recurrence(degree + 1)
    if len(norms) < degree:
        raise InputError(f"the term {name} needs more than {degree} distinct values")
    constant = float(np.round(quadrature.weights.sum())) ** -0.5
    return constant, *np.transpose([centres[:degree], norms]).ravel().tolist()


def _no_numbers(name: str) -> InputError:
    return InputError(f"there are no rows to fit: the term {name} has no numbers")


class _QuantileSelection:
    """This search finds exact quantiles by narrowing a bracket around each wanted rank."""

    def __init__(self, variable: Variable) -> None:
        self.variable, self.count, self.is_done = variable, 0, False
        self.search = RankBrackets(np.zeros(0), [0], SAMPLE)
        self.values: dict[int, float] = {}  # by rank

    def absorb(self, histogram: Histogram) -> None:
        ends, search = np.cumsum(histogram.counts).astype(int), self.search
        if not ends[-1]:
            raise _no_numbers(self.variable.name)
        if self.count not in (0, ends[-1]):
            raise DataChangedError("the data changed while the knots were sought; fit a snapshot")
        self.count, brackets = int(ends[-1]), []
        values = (np.sort(each.sample().values[0]) for each in histogram.samples)
        samples = dict(zip(search.watched, values))
        limits = np.concatenate([[-np.inf], search.edges, [np.inf]])
        for rank in {
            int(end(each)) for each in self._places() for end in (np.floor, np.ceil)
        } - set(self.values):
            cell = int(np.searchsorted(ends, rank, "right"))
            size, sample = int(histogram.counts[cell]), samples.get(cell, np.zeros(0))
            place = rank - (ends[cell] - size)
            if cell % 2 or len(sample) == size:
                self.values[rank] = float(search.edges[cell // 2] if cell % 2 else sample[place])
            else:
                brackets.append(_bracket(sample, place / size, limits[cell // 2 : cell // 2 + 2]))
        self.is_done, edges = not brackets, np.unique(brackets)
        edges = edges[np.isfinite(edges)]
        lows, highs = np.append(-np.inf, edges), np.append(edges, np.inf)
        inside = (np.flatnonzero((lows >= low) & (highs <= high)) for low, high in brackets)
        watched = sorted({2 * k for own in inside for k in own.tolist()})
        capacity = np.clip(20 * SAMPLE // (len(watched) or 1), SAMPLE // 10, 4 * SAMPLE)
        self.search = RankBrackets(edges, watched, int(capacity))

    def knots(self) -> tuple[float, ...]:
        """Return the knots, with quantiles interpolated as numpy does."""
        places = self._places()
        low = [self.values[int(np.floor(each))] for each in places]
        high = [self.values[int(np.ceil(each))] for each in places]
        knots = [float(np.quantile(pair, place % 1)) for *pair, place in zip(low, high, places)]
        given = sorted(self.variable.options.get("knots", ()))
        if knots[0] == knots[-1] or any(not knots[0] < each < knots[-1] for each in given):
            raise InputError(
                f"the term {self.variable.name} needs numbers that vary, and knots strictly inside "
                f"their range, which is {knots[0]:g} to {knots[-1]:g}"
            )
        return *knots[:-1], *given, knots[-1]

    def _places(self) -> Array:
        options = self.variable.options
        inner = int(options.get("df", options["degree"])) - options["degree"]
        return np.linspace(0, 1, inner + 2) * (self.count - 1)


def _bracket(sample: Array, share: float, limits: Array) -> Array:
    """Bracket the quantile `share` by two of the sorted sample's values or the cell's limits."""
    middle = share * len(sample)
    reach = DEVIATIONS * np.sqrt(middle * (1 - share)) + 2
    places = np.clip([np.floor(middle - reach), np.ceil(middle + reach)], 0, len(sample) + 1)
    return np.concatenate([limits[:1], sample, limits[1:]])[places.astype(int)]
