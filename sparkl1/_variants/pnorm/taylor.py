"""A quadratic approximates the loss Σ w·|r|ᵖ/p. Passes sum it, and the solver minimises it."""

from dataclasses import dataclass

import numpy as np

from sparkl1._numeric import Array


@dataclass(frozen=True)
class Taylor:
    """After a step s the loss is about unitᵖ·(value - gradient·t + t·hessian·t/2), t = s/unit.

    The unit is as large as any residual, so that no power overflows.
    """

    p: float
    unit: float
    value: float
    gradient: Array
    hessian: Array

    @classmethod
    def zero(cls, p: float, columns: int) -> "Taylor":
        return cls(p, 0.0, 0.0, np.zeros(columns), np.zeros((columns, columns)))

    @classmethod
    def of(
        cls, rows: Array, residuals: Array, weights: Array, p: float, smoothing: float
    ) -> "Taylor":
        unit = float(np.abs(residuals).max(initial=smoothing))
        values, slopes, curvatures = derivatives(residuals / unit, p, smoothing / unit)
        scaled = rows * np.sqrt(weights * curvatures)
        return cls(p, unit, float(weights @ values), rows @ (weights * slopes), scaled @ scaled.T)

    def negated(self) -> "Taylor":
        return Taylor(self.p, self.unit, -self.value, -self.gradient, -self.hessian)

    def in_unit(self, unit: float) -> "Taylor":
        """Return the same quadratic in another unit, which must be no smaller."""
        ratio, p = self.unit / unit if self.unit else 1.0, self.p
        gradient, hessian = self.gradient * ratio ** (p - 1), self.hessian * ratio ** (p - 2)
        return Taylor(p, unit, self.value * ratio**p, gradient, hessian)

    def after(self, step: Array) -> "Taylor":
        t = step / self.unit
        value = self.value - float((self.gradient - self.hessian @ t / 2) @ t)
        return Taylor(self.p, self.unit, value, self.gradient - self.hessian @ t, self.hessian)

    def __add__(self, other: "Taylor") -> "Taylor":
        unit = max(self.unit, other.unit)
        a, b = self.in_unit(unit), other.in_unit(unit)
        gradient, hessian = a.gradient + b.gradient, a.hessian + b.hessian
        return Taylor(self.p, unit, a.value + b.value, gradient, hessian)


def derivatives(residuals: Array, p: float, smoothing: float) -> tuple[Array, Array, Array]:
    """Return |r|ᵖ/p and its first two derivatives. Below p = 2, |r| is √(r² + smoothing²)."""
    squares = residuals * residuals
    sizes = squares + (smoothing**2 if p < 2 else 1e-300)  # from p = 2 on there is no kink
    powers = sizes ** (p / 2 - 1)
    return powers * sizes / p, powers * residuals, powers * (1 + (p - 2) * squares / sizes)
