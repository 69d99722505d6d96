"""Two huge factors are solved by preconditioned conjugate gradients.

Say that the pivot is workers, and the second factor firms. Once the workers are eliminated, the
firms' block L of AᵀDA is the Laplacian of a graph, in which a worker who moves links his firms.
Any other columns are a narrow dense border.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sparkl1._linalg.matrix import level_sums, scaled_rows
from sparkl1._linalg.normal.cholesky import RIDGES, RidgedCholesky
from sparkl1._linalg.normal.laplacian import Graph, Preconditioner, first_largest
from sparkl1._numeric import Array, or_one

FEWEST_LEVELS = 1200  # of the second factor; with fewer, a dense factorisation is faster
MOST_BORDER = 300  # columns; each costs a rough solve, and a vector as long as the second factor
MOST_STEPS = 1000
ROUGH = 0.03  # the accuracy to which the firms' part is taken out of each column of the border
LEAST_REST = 1e-12  # of a column, that the firms are taken to leave unexplained

Operator = Callable[[Array], Array]


def suits(levels: int, border: int) -> bool:
    return levels >= FEWEST_LEVELS and border <= MOST_BORDER


class TwoWay:
    """This is what remains of the second factor's equations once the pivot is eliminated.

    `pairs` has the weight of each worker in each firm, and `totals` that of each worker. `alone` is
    a worker's weight in rows with no firm, and `ground` a firm's in rows with no worker. `coupling`
    has a row for each column of the border.
    """

    def __init__(
        self, pairs: Any, totals: Array, alone: Array, ground: Array, coupling: Array
    ) -> None:
        from scipy.sparse import csr_array

        self.shares, self.coupling = scaled_rows(pairs, 1 / or_one(totals)), coupling
        size, counts = len(ground), np.diff(pairs.indptr)
        diagonal = ground + level_sums(pairs.indices, size, pairs.data)
        self.is_used = diagonal > 0
        self.ground = np.where(self.is_used, ground + RIDGES[0] * diagonal, 1)
        # Rows with no firm count as one more firm, whose effect is 0. Those who stay drop out.
        movers = np.flatnonzero(counts + (alone > 0) > 1)
        table, outside = pairs[movers], np.flatnonzero(alone[movers])
        places = table.indptr[outside]
        firms = np.insert(table.indices, places, size)
        weights = np.insert(table.data, places, alone[movers[outside]])
        counts = counts[movers] + (alone[movers] > 0)
        # Each edge runs to the worker's heaviest firm, so that no weight is subtracted from itself.
        heaviest = first_largest(weights, counts)
        self.counts, hubs = counts - 1, np.repeat(firms[heaviest], counts - 1)
        firms, self.weights = np.delete(firms, heaviest), np.delete(weights, heaviest)
        edges, parts = len(firms), self.weights / np.repeat(totals[movers], self.counts)
        signs, ends = np.tile([1.0, -1.0], edges), np.column_stack([firms, hubs]).ravel()
        layout = np.arange(0, 2 * edges + 1, 2, dtype=np.int32)
        self.incidence = csr_array((signs, ends, layout), (edges, size + 1))
        layout = np.append(0, np.cumsum(self.counts)).astype(np.int32)
        own = np.arange(edges, dtype=np.int32)
        self.averaging = csr_array((parts, own, layout), (len(movers), edges))
        self.precondition = Preconditioner(
            Graph.of(firms, hubs, self.weights * (1 - parts), self.ground)
        )

    def times(self, x: Array) -> Array:
        """Compute L·x from differences along the edges. The assembled matrix would cancel."""
        flows = self.incidence @ np.append(x, 0)
        flows -= np.repeat(self.averaging @ flows, self.counts)
        flows *= self.weights
        return (self.incidence.T @ flows)[:-1] + self.ground * x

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
            effects[place] = conjugate_gradients(self.times, self.precondition, column, enough)
            left[place] = column - self.times(effects[place])
        rest = complement - self.coupling @ effects.T - effects @ left.T
        return effects, left, (rest + rest.T) / 2

    def factor(self, complement: Array, diagonal: Array) -> Callable[[Array, float], Array]:
        """Return a function that solves for the border and the firms, to a given accuracy."""
        effects, coupling, complement = self.separated(complement, diagonal, ROUGH)
        cholesky, border = RidgedCholesky(complement, diagonal), len(diagonal)

        def times(x: Array) -> Array:
            own, firms = x[:border], x[border:]
            top = complement @ own + cholesky.ridge * own + coupling @ firms
            return np.concatenate([top, own @ coupling + self.times(firms)])

        def precondition(x: Array) -> Array:
            return np.concatenate([cholesky.solve(x[:border]), self.precondition(x[border:])])

        def solve(right: Array, accuracy: float) -> Array:
            firms = right[border:] * self.is_used
            right = np.concatenate([right[:border] - effects @ firms, firms])
            x = conjugate_gradients(times, precondition, right, lambda found: accuracy**2 * found)
            x[border:] -= x[:border] @ effects
            return x

        return solve


def conjugate_gradients(
    times: Operator, precondition: Operator, right: Array, enough: Callable[[float], float]
) -> Array:
    """Solve A·x = right, until the error's estimated energy is below enough(xᵀAx).

    Every step lowers that energy, so the last x is the best even if the steps run out.
    """
    x, residual, found = np.zeros(len(right)), right.copy(), 0.0
    direction = precondition(residual)
    error = float(residual @ direction)
    for _ in range(MOST_STEPS):
        if not error > enough(found):
            break
        image = times(direction)
        if not (curvature := float(direction @ image)) > 0:
            break
        x += error / curvature * direction
        residual -= error / curvature * image
        found += error * (error / curvature)
        descent, before = precondition(residual), error
        error = float(residual @ descent)
        direction = descent + error / before * direction
    return x


def _of_the_rest(accuracy: float, whole: float, diagonal: float, found: float) -> float:
    """Judge a column's error beside what the firms leave unexplained of it."""
    return accuracy**2 * max(whole - found, LEAST_REST * diagonal)
