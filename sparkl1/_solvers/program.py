"""The linear program that every L1 solver here works on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkl1._numeric import Array, Indices, Mask


@dataclass(frozen=True)
class Program:
    """Minimise over x the sum of max(lower·r, upper·r), where r = target - x @ rows.

    Quantile regression has slopes lower = w(τ-1) and upper = wτ. Other slopes give one-sided
    terms, such as bounds. The dual is: maximise target·y with rows @ y = 0, lower ≤ y ≤ upper.
    """

    rows: Array
    target: Array
    lower: Array
    upper: Array

    @classmethod
    def quantile(cls, rows: Array, target: Array, weights: Array, quantile: float) -> "Program":
        return cls(rows, target, weights * (quantile - 1), weights * quantile)

    @classmethod
    def join(cls, parts: Sequence["Program"]) -> "Program":
        fields = zip(*((part.rows, part.target, part.lower, part.upper) for part in parts))
        return cls(*(np.concatenate(field, axis=-1) for field in fields))

    def __len__(self) -> int:
        return len(self.target)

    def take(self, chosen: Indices, factor: Array | float = 1.0) -> "Program":
        """Some rows, with their slopes multiplied by a factor."""
        lower, upper = self.lower[chosen] * factor, self.upper[chosen] * factor
        return Program(self.rows.take(chosen, axis=1), self.target[chosen], lower, upper)

    def residuals(self, x: Array) -> Array:
        return self.target - x @ self.rows

    def slopes(self, above: Mask) -> Array:
        return np.where(above, self.upper, self.lower)

    def loss(self, x: Array) -> float:
        residuals = self.residuals(x)
        return float(self.slopes(residuals > 0) @ residuals)

    def gap(self, x: Array, duals: Array) -> float:
        """Loss at x minus the bound that feasible duals give, as a sum of non-negative terms."""
        residuals = self.residuals(x)
        return float((self.slopes(residuals > 0) - duals) @ residuals)
