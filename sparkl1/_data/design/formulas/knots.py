"""Fix the bases of a formula: knots at exact quantiles, and the recurrences of polynomials.

As in R and formulaic, every number of the variable counts, whatever its weight or its row's gaps.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sparkl1._data.design.formulas.variables import BOUNDARY, Variable
from sparkl1._errors import InputError
from sparkl1._numeric import Array
from sparkl1._passes.base import Pass
from sparkl1._passes.order_statistics import Columns, Histograms, RankPass, Selection, select

DEGENERATE = 1e-13  # of the spread: a smaller norm means that there are no more distinct values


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
    histograms: Histograms
    quadratures: dict[str, Quadrature]


@dataclass(frozen=True)
class BasesPass(Pass[Columns, Shapes]):
    ranks: RankPass
    degrees: Mapping[str, int]

    name = "knots"

    def start(self) -> Shapes:
        empty = Quadrature(np.zeros(0), np.zeros(0))
        return Shapes(self.ranks.start(), dict.fromkeys(self.degrees, empty))

    def add(self, state: Shapes, block: Columns) -> Shapes:
        self.ranks.add(state.histograms, block)
        for name, degree in self.degrees.items():
            more = Quadrature(x := block[1][name], np.ones(len(x)))
            state.quadratures[name] = state.quadratures[name].with_more(more, degree + 1)
        return state

    def merge(self, state: Shapes, other: Shapes) -> Shapes:
        self.ranks.merge(state.histograms, other.histograms)
        for name, degree in self.degrees.items():
            own = state.quadratures[name]
            state.quadratures[name] = own.with_more(other.quadratures[name], degree + 1)
        return state

    def state_bytes(self) -> int:
        return self.ranks.state_bytes()


def fix(
    variables: Sequence[Variable], run: Callable[[BasesPass], Shapes], sample: Sequence[Columns]
) -> dict[str, tuple[float, ...]]:
    """Return each basis's parameters. A sample of the numbers lets one pass find the knots."""
    splines = [each for each in variables if each.is_spline]
    selections = {
        each.name: Selection(partial(_ranks, each), [numbers[each.name] for _, numbers in sample])
        for each in splines
        if "df" in each.options or BOUNDARY not in each.options
    }
    degrees = {each.name: each.options["degree"] for each in variables if each.wrapper == "poly"}
    found: dict[str, tuple[float, ...]] = {}

    def with_polynomials(ranks: RankPass) -> Histograms:
        shapes = run(BasesPass(ranks, {} if ranks.number else degrees))
        for name, quadrature in shapes.quadratures.items():
            found[name] = _recurrence(name, quadrature, degrees[name])
        return shapes.histograms

    if selections or degrees:
        select(selections, with_polynomials)
    return found | {each.name: _knots(each, selections.get(each.name)) for each in splines}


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


def _places(spline: Variable, count: int) -> Array:
    inner = spline.inner_knots * ("df" in spline.options)
    return np.linspace(0, 1, inner + 2) * (count - 1)


def _ranks(spline: Variable, count: int) -> list[int]:
    if not count:
        raise _no_numbers(spline.name)
    return [int(end(each)) for each in _places(spline, count) for end in (np.floor, np.ceil)]


def _quantiles(spline: Variable, selection: Selection) -> list[float]:
    """Return the extremes and the quantiles between, interpolated as numpy does."""
    places = _places(spline, selection.count)
    low = [selection.values[int(np.floor(each))] for each in places]
    high = [selection.values[int(np.ceil(each))] for each in places]
    return [float(np.quantile(pair, place % 1)) for *pair, place in zip(low, high, places)]


def _knots(spline: Variable, selection: Selection | None) -> tuple[float, ...]:
    knots = _quantiles(spline, selection) if selection else list(spline.options[BOUNDARY])
    given = sorted(spline.options.get("knots", ()))
    knots[0], knots[-1] = sorted(spline.options.get(BOUNDARY, (knots[0], knots[-1])))
    if knots[0] == knots[-1] or any(not knots[0] < each < knots[-1] for each in given):
        raise InputError(
            f"the term {spline.name} needs numbers that vary, and knots strictly inside "
            f"their range, which is {knots[0]:g} to {knots[-1]:g}"
        )
    inner = _off_the_ends(spline, knots) if spline.wrapper == "ns" else knots[1:-1]
    return knots[0], *inner, *given, knots[-1]


def _off_the_ends(spline: Variable, knots: list[float]) -> list[float]:
    """Move each inner knot that is at an end an eighth of the way to the next, as R's `ns` does."""
    low, *inner, high = knots
    for end, nearest in ((low, min), (high, max)):
        if end in inner and not (others := [each for each in inner if each != end]):
            raise InputError(f"the term {spline.name} has all its knots at {end:g}; give `knots`")
        inner = [each + (nearest(others) - end) / 8 if each == end else each for each in inner]
    return inner
