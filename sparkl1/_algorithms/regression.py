"""One regression among the columns of the blocks: what is asked, and how it is posed to solvers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from sparkl1._errors import InputError
from sparkl1._numeric import EPS, Array, Indices
from sparkl1._passes.reservoir import Sample
from sparkl1._solvers.program import Program
from sparkl1._solvers.rank import ColumnSpace
from sparkl1._solvers.vertex import Solver, Vertex


@dataclass(frozen=True)
class Target:
    """Columns are named by their place in a block."""

    label: int
    features: list[int]
    quantile: float = 0.5
    bounds: Mapping[int, tuple[float, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class Estimate:
    """A fit. `x` has an entry for each kept column, in centred coordinates."""

    regression: "Regression"
    x: Array
    objective: float | None = None
    lower_bound: float | None = None
    certified: bool = False
    errors: Array | None = None  # standard errors, one per block column
    null_objective: float | None = None  # the loss of the best constant


class Regression:
    def __init__(
        self, target: Target, space: ColumnSpace, centre: Array, magnitudes: Array, weight: float
    ) -> None:
        self.target, self.centre = target, centre
        self.magnitudes = magnitudes  # about Σ w·|x| for each column
        self.total_weight = weight  # about Σ w
        self.quantile, self.whitener = target.quantile, space.whitener
        features = np.array(target.features, int)
        self.kept = features[space.kept]
        self.relations = {
            int(features[column]): self._spread_out(relation, features)
            for column, relation in space.relations.items()
        }
        self._check_bounds()
        limits = [target.bounds.get(column, (-np.inf, np.inf)) for column in self.kept]
        self.lowest, self.highest = np.array(limits, float).reshape(-1, 2).T

    def embed(self, entries: Array) -> Array:
        """A vector or matrix over the kept columns, as one over all block columns."""
        return self._spread_out(entries, self.kept)

    def plane(self, x: Array) -> Array:
        """The vector whose product with a centred row is its residual."""
        plane = self.embed(-x)
        plane[self.target.label] = 1
        return plane

    def coefficients(self, x: Array) -> Array:
        """One for each block column, for the data as it was before centring."""
        coefficients = self.embed(x)
        coefficients[0] += float(self.plane(x).astype(np.longdouble) @ self.centre)
        return coefficients + 0.0  # no negative zeros

    def rounding(self, x: Array) -> float:
        """The size of one rounding of every fitted value, summed over the data."""
        return EPS * float(np.abs(x) @ self.magnitudes[self.kept])

    def program(self, sample: Sample, weights: Array) -> Program:
        rows, label = sample.values[self.kept], sample.values[self.target.label]
        return Program.quantile(rows, label, weights, self.quantile)

    def bound_rows(self) -> Program:
        """Each bound as a row that is free inside, and outside costs more than the data gains."""
        limits = np.concatenate([self.lowest, self.highest])
        finite = np.flatnonzero(np.isfinite(limits))
        columns, sign = finite % len(self.kept), np.where(finite < len(self.kept), 1.0, -1.0)
        rows = np.eye(len(self.kept))[:, columns] * sign
        price = 100 * np.maximum(self.magnitudes[self.kept][columns], 1e-100)
        return Program(rows, sign * limits[finite], np.zeros(len(finite)), price)

    def solve(
        self,
        program: Program,
        draws: Array,
        guards: Sequence[Program] = (),
        guess: Vertex | None = None,
    ) -> Vertex:
        """Solve within the bounds. Duals come in the order: rows, bounds, guards."""
        whole = Program.join([program, self.bound_rows(), *guards])
        firm = len(whole) - sum(map(len, guards))
        draws = np.pad(draws, (0, len(whole) - len(draws)))
        vertex = Solver(whole, self.whitener, draws, firm).solve(guess)
        return Vertex(self.clip(vertex.x), vertex.jitter, vertex.shift, vertex.duals)

    def solve_sample(self, sample: Sample) -> Vertex:
        return self.solve(self.program(sample, sample.mass), sample.draws)

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.lowest, self.highest)

    def _spread_out(self, entries: Array, columns: Indices) -> Array:
        full = np.zeros((len(self.centre), *entries.shape[1:]))
        full[columns] = entries
        return full

    def _check_bounds(self) -> None:
        """Dropping an aliased column loses nothing only if the others are free to replace it."""
        for column, relation in self.relations.items():
            low, high = self.target.bounds.get(column, (0, 0))
            others = set(np.flatnonzero(relation)) - {column}
            if not low <= 0 <= high or others & set(self.target.bounds):
                raise BoundedAliasError(column)


class BoundedAliasError(InputError):
    """Carries the block column, for a layer that knows its name."""
