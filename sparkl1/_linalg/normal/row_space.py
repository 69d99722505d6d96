"""With more columns than rows, AᵀDA is cheaper to invert through its rows (Woodbury).

Rows with one cell, such as a penalty's, make a diagonal Λ. The others, S, leave the small matrix
D⁻¹ + SΛ⁻¹Sᵀ to factor. That needs a floor under Λ, so it only preconditions conjugate gradients.
"""

import numpy as np

from sparkl1._linalg.matrix import Matrix, gram_of, with_data
from sparkl1._linalg.normal.cholesky import RIDGES, RidgedCholesky, Solver
from sparkl1._linalg.normal.two_way import System, conjugate_gradients
from sparkl1._numeric import Array, Mask

FEWEST_COLUMNS, MOST_ROWS = 300, 0.8  # for this route to pay; the second is a share of the columns
MOST_STEPS = 200
FLOOR = 1e-13  # of the diagonal of AᵀDA. A higher one hides nearly flat edges.


class RowSpace:
    def __init__(self, rows: Matrix, is_wide: Mask) -> None:
        self.table, self.is_wide, self.size = rows.as_sparse(), is_wide, int(is_wide.sum())
        self.wide, self.squares = self.table[is_wide], with_data(self.table, self.table.data**2).T
        self.gram = gram_of(self.wide.T.tocsr())

    @classmethod
    def of(cls, rows: Matrix, border: int) -> "RowSpace | None":
        """Return None unless this is faster than to factor `border` columns densely."""
        if border < FEWEST_COLUMNS or len(rows) > 3 * rows.columns:
            return None
        is_wide = rows.pattern.matvec(np.ones(rows.columns)) > 1
        return cls(rows, is_wide) if 0 < is_wide.sum() < MOST_ROWS * border else None

    def solver(self, weights: Array, least_diagonal: Array) -> Solver:
        table, wide, squares = self.table, self.wide, self.squares
        diagonal = np.maximum(squares @ weights, least_diagonal)
        is_used, roots = diagonal > 0, np.sqrt(weights[self.is_wide])
        inverse = is_used / (squares @ (weights * ~self.is_wide) + FLOOR * diagonal + ~is_used)
        small = self.gram(inverse) * roots * roots[:, None]
        small[np.diag_indices_from(small)] += 1
        cholesky = RidgedCholesky(small, small.diagonal())

        def times(x: Array) -> Array:
            return table.T @ (weights * (table @ x)) + RIDGES[0] * diagonal * x

        def precondition(x: Array) -> Array:
            duals = roots * cholesky.solve(roots * (wide @ (inverse * x)))
            return inverse * (x - wide.T @ duals)

        def solve(right: Array, accuracy: float) -> Array:
            system = System(times, precondition, MOST_STEPS)
            return conjugate_gradients(system, right * is_used, lambda e: accuracy**2 * e)[0]

        return solve
