"""This module defines the linear program of every L1 solver here, and how a solve can end."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property

import numpy as np

from sparkl1._linalg.matrix import Matrix
from sparkl1._numeric import Array, Indices, Mask


class Status(Enum):
    SOLVED = "solved"
    INEXACT = "near the optimum, but rounding kept it from a proof"
    ITERATION_LIMIT = "too many iterations"
    UNBOUNDED = "the loss falls without end"
    NEEDS_STEP_BOUNDS = "not tried, since the loss might fall without end"
    NO_PROGRESS = "no progress"
    NUMERICAL_ERROR = "a numerical error"


@dataclass(frozen=True)
class Solution:
    """Whatever the status, x is finite and no worse than the start.

    Ties are broken as if each target were moved by an infinitesimal multiple of its row's draw.
    The optimum then moves by that multiple of `shift`.
    """

    status: Status
    x: Array
    shift: Array
    duals: Array | None = None  # they prove x optimal; there if and only if it is solved
    flat_edges: tuple[Array, ...] = ()  # steps from x that leave the loss as it is


@dataclass(frozen=True)
class Program:
    """A program minimises Σ max(lower·r, upper·r) - linear·x over x, where r = target - rows·x.

    Quantile regression has the slopes lower = w(τ-1) and upper = wτ. Other slopes give one-sided
    terms, such as bounds, and `linear` is Σ slope·row over rows whose signs are taken as known.
    The dual is: maximise target·y with rowsᵀ·y + linear = 0 and lower ≤ y ≤ upper.
    """

    rows: Matrix
    target: Array
    lower: Array
    upper: Array
    linear: Array

    @classmethod
    def of(cls, rows: Matrix, target: Array, lower: Array, upper: Array) -> "Program":
        return cls(rows, target, lower, upper, np.zeros(rows.columns))

    @classmethod
    def quantile(
        cls, rows: Matrix | Array, target: Array, weights: Array, quantile: float
    ) -> "Program":
        matrix = rows if isinstance(rows, Matrix) else Matrix(rows)
        return cls.of(matrix, target, weights * (quantile - 1), weights * quantile)

    @classmethod
    def join(cls, parts: Sequence["Program"], rows: Matrix | None = None) -> "Program":
        """Add the parts' losses. Pass `rows` if one matrix already holds all their rows."""
        fields = zip(*((part.target, part.lower, part.upper) for part in parts))
        target, lower, upper = map(np.concatenate, fields)
        linear = np.sum([part.linear for part in parts], axis=0)
        rows = Matrix.join([part.rows for part in parts]) if rows is None else rows
        return cls(rows, target, lower, upper, linear)

    def __len__(self) -> int:
        return len(self.target)

    @cached_property
    def width(self) -> Array:
        """Return each row's weight, which is how much the slope rises at its kink."""
        return self.upper - self.lower

    def take(self, chosen: Indices, factor: Array | float = 1.0) -> "Program":
        """Return the program of the chosen rows, with their slopes multiplied by `factor`."""
        lower, upper = self.lower[chosen] * factor, self.upper[chosen] * factor
        return Program(self.rows.take(chosen), self.target[chosen], lower, upper, self.linear)

    def reduced_to(self, chosen: Indices, above: Mask) -> "Program":
        """Keep the chosen rows, and fold the others into the linear term with the signs `above`."""
        slopes = self.slopes(above)
        slopes[chosen] = 0
        return replace(self.take(chosen), linear=self.imbalance(slopes))

    def residuals(self, x: Array) -> Array:
        return self.target - self.rows.matvec(x)

    def slopes(self, above: Mask) -> Array:
        return np.where(above, self.upper, self.lower)

    def imbalance(self, duals: Array) -> Array:
        return self.rows.rmatvec(duals) + self.linear

    def loss(self, x: Array) -> float:
        residuals = self.residuals(x)
        return float(self.slopes(residuals > 0) @ residuals - self.linear @ x)

    def descent(self, x: Array) -> float:
        """Return loss(0) - loss(x), summed so that a huge target on one side of both cancels."""
        before, residuals = self.slopes(self.target > 0), self.residuals(x)
        return float(self.imbalance(before) @ x - (self.slopes(residuals > 0) - before) @ residuals)
