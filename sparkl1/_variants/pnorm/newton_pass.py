"""A p-norm Newton pass keeps the rows that a quadratic would misjudge, and sums the others.

Beside that it sums the duals of the step before, from which Hölder's inequality gives a bound.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparkl1._numeric import Array, column_norms, p_norm
from sparkl1._passes.base import Pass
from sparkl1._passes.block import Block, centred
from sparkl1._variants.pnorm.taylor import Taylor, derivatives


@dataclass(frozen=True)
class Ranking:
    """A ranking scores the rows at a plane. Those that score above the threshold are kept."""

    plane: Array
    p: float
    basis: Array  # it whitens the features
    smoothing: float  # see `derivatives`
    leverage_worth: float  # in residual, for each unit of a whitened row's length
    threshold: float

    def scores(self, residuals: Array, white: Array) -> Array:
        """Favour rows that are or may soon be far if p ≥ 2, and else rows that may cross zero."""
        if self.p >= 2:
            return np.abs(residuals) + self.leverage_worth * column_norms(white)
        return column_norms(white) / np.maximum(np.abs(residuals), self.smoothing)


@dataclass(frozen=True)
class Duals:
    """This holds sums of the dual variables y = w·z over some rows."""

    q: float
    rows: int = 0
    value: float = 0.0  # Σ y·r
    norm: float = 0.0  # of z, in the weighted q-norm
    imbalance: Array | float = 0.0  # Σ y·a
    size: Array | float = 0.0  # Σ |y·a|

    @classmethod
    def of(cls, q: float, values: Array, weights: Array, residuals: Array, z: Array) -> "Duals":
        y = weights * z
        balance = values @ y, np.abs(values) @ np.abs(y)
        return cls(q, len(y), float(y @ residuals), p_norm(z, q, weights), *balance)

    def __add__(self, other: "Duals") -> "Duals":
        norm = p_norm(np.array([self.norm, other.norm]), self.q)
        balance = self.imbalance + other.imbalance, self.size + other.size
        return Duals(self.q, self.rows + other.rows, self.value + other.value, norm, *balance)


@dataclass(frozen=True)
class Step:
    """This is the previous pass's step. A summed row's dual is its quadratic's slope after it."""

    ranking: Ranking
    white: Array
    unit: float

    def duals(self, values: Array, weights: Array, white: Array) -> Duals:
        ranking, before = self.ranking, self.ranking.plane @ values
        summed = np.flatnonzero(ranking.scores(before, white) <= ranking.threshold)
        scaled, moves = before[summed] / self.unit, (self.white @ white)[summed] / self.unit
        _, slopes, curvatures = derivatives(scaled, ranking.p, ranking.smoothing / self.unit)
        rows = values.take(summed, axis=1), weights[summed], before[summed]
        return Duals.of(conjugate(ranking.p), *rows, slopes - curvatures * moves)


def conjugate(p: float) -> float:
    return p / (p - 1)


@dataclass
class Expansion:
    kept: list[Array]  # each with the rows: score, weight, residual, and then the centred columns
    threshold: float
    others: Taylor
    duals: Duals
    norm: float = 0.0  # of the residuals
    term_norm: float = 0.0  # of the sums of their terms' sizes, which tell their rounding


@dataclass(frozen=True)
class NewtonPass(Pass[Block, Expansion]):
    ranking: Ranking
    centre: Array
    capacity: int
    last_step: Step | None

    name = "Newton"

    def start(self) -> Expansion:
        ranking, none = self.ranking, np.empty((3 + len(self.centre), 0))
        others = Taylor.zero(ranking.p, ranking.basis.shape[1])
        return Expansion([none], ranking.threshold, others, Duals(conjugate(ranking.p)))

    def add(self, state: Expansion, block: Block) -> Expansion:
        ranking, values = self.ranking, centred(block.values, self.centre)
        weights = block.weights_at(np.arange(len(block)))
        residuals, white = ranking.plane @ values, ranking.basis.T @ values
        scores = ranking.scores(residuals, white)
        keep = scores > state.threshold
        kept = np.vstack([scores[keep], weights[keep], residuals[keep], values[:, keep]])
        others = Taylor.of(white, residuals * ~keep, weights * ~keep, ranking.p, ranking.smoothing)
        duals = Duals(state.duals.q)
        if self.last_step:
            duals = self.last_step.duals(values, weights, white)
        terms = np.abs(ranking.plane) @ np.abs(values)
        norms = (p_norm(each, ranking.p, block.weights) for each in (residuals, terms))
        return self.merge(state, Expansion([kept], state.threshold, others, duals, *norms))

    def merge(self, state: Expansion, other: Expansion) -> Expansion:
        pairs = (state.norm, other.norm), (state.term_norm, other.term_norm)
        total = Expansion(
            state.kept + other.kept,
            max(state.threshold, other.threshold),
            state.others + other.others,
            state.duals + other.duals,
            *(p_norm(np.array(pair), self.ranking.p) for pair in pairs),
        )
        is_full = sum(each.shape[1] for each in total.kept) > 1.5 * self.capacity
        return self.thinned(total) if is_full else total

    def thinned(self, state: Expansion) -> Expansion:
        """Join the kept rows in one table, and move all but the top `capacity` to the quadratic."""
        table, threshold, ranking = np.hstack(state.kept), state.threshold, self.ranking
        if (spare := table.shape[1] - self.capacity) > 0:
            threshold = max(threshold, np.partition(table[0], spare - 1)[spare - 1])
        keep = table[0] > threshold
        (weights, residuals), rows = table[1:3, ~keep], ranking.basis.T @ table[3:, ~keep]
        others = state.others + Taylor.of(rows, residuals, weights, ranking.p, ranking.smoothing)
        return replace(state, kept=[table[:, keep]], threshold=threshold, others=others)

    def state_bytes(self) -> int:
        return 12 * (3 + len(self.centre)) * self.capacity
