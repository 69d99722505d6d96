"""A dense Schur complement is factored with a ridge, which holds still what no row determines."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from sparkl1._numeric import Array, or_one

# Shares of the diagonal, tried in turn. The first is just above the elimination's rounding.
RIDGES = (1e-14, 1e-12, 1e-10, 1e-8)

Solver = Callable[[Array, float], Array]  # from a right side and an accuracy


class RidgedCholesky:
    """`diagonal` is that of the columns before the elimination. Empty columns get 0."""

    def __init__(self, matrix: Array, diagonal: Array) -> None:
        scale = 1 / np.sqrt(or_one(diagonal))
        self.scale = scale * (diagonal > 0)
        for ridge in RIDGES:
            scaled = matrix * scale * scale[:, None]
            scaled[np.diag_indices_from(scaled)] += np.where(diagonal > 0, ridge, 1)
            try:
                self.factor = cho_factor(scaled.T, lower=True, overwrite_a=True, check_finite=False)
            except np.linalg.LinAlgError:
                continue
            self.ridge = ridge * diagonal
            return
        raise np.linalg.LinAlgError("the normal equations are not positive definite")

    def solve(self, right: Array, accuracy: float = 0.0) -> Array:
        if not len(right):
            return right
        return self.scale * cho_solve(self.factor, self.scale * right, check_finite=False)
