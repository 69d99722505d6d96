"""Two huge factors are solved by preconditioned conjugate gradients.

Say that the pivot is workers, and the second factor firms. Once the workers are eliminated, the
firms' block L of AᵀDA is the Laplacian of a graph, in which a worker who moves links his firms.
Any other columns are a narrow dense border.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from sparkl1._linalg.matrix import level_sums, scaled_rows
from sparkl1._linalg.normal.cholesky import RIDGES, RidgedCholesky, Solver
from sparkl1._linalg.normal.laplacian import Graph, Preconditioner, first_largest
from sparkl1._numeric import Array, or_one

# A dense factorisation is faster for a second factor with fewer levels, unless its Schur complement
# would take very many multiplications to form.
FEWEST_LEVELS, FEWEST_IF_COSTLY, COSTLY = 1200, 300, 5e7
MOST_BORDER = 300  # columns; each costs a rough solve, and a vector as long as the second factor
# So a wide border favours a dense factorisation too. Counted in a sparse product's multiplications,
# a rough solve costs SOLVE_COST for each row, and a factorisation costs size³ / CUBE_ADVANTAGE.
FREE_BORDER, SOLVE_COST, CUBE_ADVANTAGE, MOST_DIRECT = 16, 5, 1000, 8000
MOST_STEPS, MOST_PLAIN_STEPS = 1000, 25
ROUGH = 0.03  # the accuracy to which the firms' part is taken out of each column of the border
LEAST_REST = 1e-12  # of a column, that the firms are taken to leave unexplained

Operator = Callable[[Array], Array]


def suits(levels: int, border: int, rows: int, multiplications: float = 0) -> bool:
    """Tell whether to solve iteratively, given what forming the Schur complement would cost."""
    is_costly = multiplications > COSTLY * (1 + border / 10) and levels >= FEWEST_IF_COSTLY
    direct = multiplications + (levels + border) ** 3 / CUBE_ADVANTAGE
    is_wide = (border - FREE_BORDER) * rows * SOLVE_COST > direct and levels <= MOST_DIRECT
    return (is_costly or levels >= FEWEST_LEVELS) and border <= MOST_BORDER and not is_wide


@dataclass(frozen=True)
class System:
    times: Operator
    precondition: Operator
    most_steps: int


class TwoWay:
    """This is what remains of the second factor's equations once the pivot is eliminated.

    `pairs` has the weight of each worker in each firm, and `totals` that of each worker. `alone` is
    a worker's weight in rows with no firm, and `ground` a firm's in rows with no worker. `coupling`
    has a row for each column of the border.
    """

    def __init__(
        self, pairs: Any, totals: Array, alone: Array, ground: Array, coupling: Array
    ) -> None:
        if not np.isfinite(totals.sum() + ground.sum()):
            raise np.linalg.LinAlgError("the weights are not finite")
        self.pairs, self.totals, self.alone, self.coupling = pairs, totals, alone, coupling
        self.shares = scaled_rows(pairs, 1 / or_one(totals))
        diagonal = ground + pairs.T @ np.ones(len(totals))
        self.is_used = diagonal > 0
        self.ridge = np.where(self.is_used, RIDGES[0] * diagonal, 1)
        self.ground, self.diagonal = ground + self.ridge, diagonal + self.ridge
        self.is_plain = False

    def factor(self, complement: Array, diagonal: Array, is_mild: bool) -> Solver:
        """Return a function that solves for the border and the firms, to a given accuracy.

        If the weights are mild, the plain Laplacian serves until it proves too slow.
        """
        self.is_plain = is_mild
        effects, coupling, complement = self.separated(complement, diagonal, ROUGH)
        cholesky, border = RidgedCholesky(complement, diagonal), len(diagonal)

        def bordered(inner: System) -> System:
            def times(x: Array) -> Array:
                own, firms = x[:border], x[border:]
                top = complement @ own + cholesky.ridge * own + coupling @ firms
                return np.concatenate([top, own @ coupling + inner.times(firms)])

            def precondition(x: Array) -> Array:
                return np.concatenate([cholesky.solve(x[:border]), inner.precondition(x[border:])])

            return System(times, precondition, inner.most_steps)

        def solve(right: Array, accuracy: float) -> Array:
            firms = right[border:] * self.is_used
            right = np.concatenate([right[:border] - effects @ firms, firms])
            x = self._solve(right, lambda found: accuracy**2 * found, bordered)
            x[border:] -= x[:border] @ effects
            return x

        return solve

    def separated(
        self, complement: Array, diagonal: Array, accuracy: float
    ) -> tuple[Array, Array, Array]:
        """Take the firms' part out of each column of the border.

        Return the firms' coefficients for each column, and the coupling and complement that are
        left. That is a change of variables, so it is exact however rough the coefficients are.
        """
        effects, left = np.zeros((2, *self.coupling.shape))
        for place, column in enumerate(self.coupling):
            enough = partial(_of_the_rest, accuracy, complement[place, place], diagonal[place])
            effects[place] = self._solve(column, enough, lambda inner: inner)
            left[place] = column - self._laplacian.times(effects[place])
        rest = complement - self.coupling @ effects.T - effects @ left.T
        return effects, left, (rest + rest.T) / 2

    def _solve(
        self, right: Array, enough: Callable[[float], float], wrap: Callable[[System], System]
    ) -> Array:
        x, has_converged = conjugate_gradients(wrap(self._laplacian), right, enough)
        if has_converged or not self.is_plain:
            return x
        self.is_plain = False
        return self._solve(right, enough, wrap)

    @property
    def _laplacian(self) -> System:
        return self._plain if self.is_plain else self._by_edges

    @cached_property
    def _plain(self) -> System:
        """Subtract what the workers explain, and precondition by the diagonal, with no setup."""
        pairs, shares, whole = self.pairs, self.shares, self.diagonal
        left = whole - level_sums(pairs.indices, len(whole), pairs.data * shares.data)
        left = np.maximum(left, self.ridge)
        steps = min(MOST_PLAIN_STEPS, MOST_STEPS)
        return System(lambda x: whole * x - pairs.T @ (shares @ x), lambda x: x / left, steps)

    @cached_property
    def _by_edges(self) -> System:
        """Multiply by differences along the edges, which do not cancel whatever the weights."""
        from scipy.sparse import csr_array

        # Rows with no firm count as one more firm, whose effect is 0. Those who stay drop out.
        size, ground, alone = len(self.ground), self.ground, self.alone
        counts = np.diff(self.pairs.indptr) + (alone > 0)
        movers = np.flatnonzero(counts > 1)
        table, outside = self.pairs[movers], np.flatnonzero(alone[movers])
        firms = np.insert(table.indices, table.indptr[outside], size).astype(np.int32)
        weights = np.insert(table.data, table.indptr[outside], alone[movers[outside]])
        # Each edge runs to the worker's heaviest firm, so that no weight is subtracted from itself.
        heaviest, counts = first_largest(weights, counts[movers]), counts[movers] - 1
        hubs = np.repeat(firms[heaviest], counts)
        firms, weights = np.delete(firms, heaviest), np.delete(weights, heaviest)
        edges, parts = len(firms), weights / np.repeat(self.totals[movers], counts)
        places = np.arange(edges + 1, dtype=np.int32)
        cells = np.tile([1.0, -1.0], edges), np.column_stack([firms, hubs]).ravel(), 2 * places
        incidence = csr_array(cells, (edges, size + 1))
        starts = np.append(0, np.cumsum(counts)).astype(np.int32)
        averaging = csr_array((parts, places[:-1], starts), (len(movers), edges))

        def times(x: Array) -> Array:
            flows = incidence @ np.append(x, 0)
            flows -= np.repeat(averaging @ flows, counts)
            flows *= weights
            return (incidence.T @ flows)[:-1] + ground * x

        graph = Graph.of(firms, hubs, weights * (1 - parts), ground)
        return System(times, Preconditioner(graph), MOST_STEPS)


def conjugate_gradients(
    matrix: System, right: Array, enough: Callable[[float], float]
) -> tuple[Array, bool]:
    """Solve A·x = right, and tell whether the error's estimated energy fell below enough(xᵀAx).

    Every step lowers that energy, so the last x is the best even if the steps run out.
    """
    x, residual, found = np.zeros(len(right)), right.copy(), 0.0
    direction = matrix.precondition(residual)
    error = float(residual @ direction)
    for _ in range(matrix.most_steps):
        if not error > enough(found):
            break
        image = matrix.times(direction)
        if not (curvature := float(direction @ image)) > 0:
            break
        x += error / curvature * direction
        residual -= error / curvature * image
        found += error * (error / curvature)
        descent, before = matrix.precondition(residual), error
        error = float(residual @ descent)
        direction = descent + error / before * direction
    return x, error <= enough(found)


def _of_the_rest(accuracy: float, whole: float, diagonal: float, found: float) -> float:
    """Return the error allowed in a column, relative to what the firms leave unexplained of it."""
    return accuracy**2 * max(whole - found, LEAST_REST * diagonal)
