"""Seeded p-norm regressions with ties and factors, and their optima by other means."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import sparkl1
from tests import oracle

POWERS = (1.001, 1.001, 1.005, 1.02, 1.1, 1.3, 1.7, 2, 3, 8, 30)
LABELS = ("continuous", "counts", "zeros", "rounded", "flag")


@dataclass
class Case:
    frame: pd.DataFrame
    kind: str
    p: float
    sample_size: int | None

    def describe(self):
        return f"{self.kind}, p={self.p}, {self.frame.shape}, sample_size={self.sample_size}"

    def fit(self):
        features = list(self.frame.columns.drop(["y", "w"]))
        options = {"p": self.p, "weight": "w", "sample_size": self.sample_size}
        return sparkl1.fit_lp(self.frame, "y", features, **options)

    def norm(self, residuals):
        largest = np.abs(residuals).max()
        return largest * (self.frame.w.to_numpy() @ np.abs(residuals / largest) ** self.p) ** (
            1 / self.p
        )

    def least_norm(self):
        """The best of two witnesses: HiGHS's median plane, and BFGS from there or least squares."""
        columns = pd.get_dummies(self.frame.drop(columns=["y", "w"]), drop_first=True)
        design = np.c_[np.ones(len(columns)), columns.to_numpy(float)]
        rows, places = np.unique(np.c_[design, self.frame.y], axis=0, return_inverse=True)
        weights = np.bincount(places.ravel(), self.frame.w)
        basis, label = np.linalg.qr(rows[:, :-1])[0], rows[:, -1]

        def value(z):
            residuals = label - basis @ z
            largest = np.abs(residuals).max()
            norm = largest * (weights @ np.abs(residuals / largest) ** self.p) ** (1 / self.p)
            slopes = np.sign(residuals) * np.abs(residuals / norm) ** (self.p - 1)
            return norm, -basis.T @ (weights * slopes)

        starts = [basis.T @ label]
        if self.p < 1.2 and len(rows) <= 10_000:
            starts.append(
                basis.T @ (rows[:, :-1] @ oracle.highs(rows[:, :-1], label, 0.5, weights))
            )
        options = {"gtol": 1e-13, "maxiter": 400}
        return min(minimize(value, each, jac=True, options=options).fun for each in starts)

    def fault(self, model):
        """What is wrong with a fit, or an empty text."""
        least, own = (
            self.least_norm(),
            self.norm((self.frame.y - model.predict(self.frame).prediction).to_numpy()),
        )
        if model.lower_bound > min(least, own) * (1 + 1e-12):
            return f"the bound {model.lower_bound} is above {min(least, own)}"
        if abs(model.objective / own - 1) > 1e-11:
            return f"the objective {model.objective} is not the model's norm {own}"
        if not model.certified:
            gap = 1 - model.lower_bound / model.objective
            return f"not certified after {model.passes} passes, with the gap {gap:.2g}"
        return f"{own} is above {least}" if own > least * (1 + 2e-9) else ""


def case(seed, sizes=((800, None), (10_000, 300), (30_000, 2000), (150_000, None))):
    rng = np.random.default_rng(seed)
    (rows, sample_size), kind = sizes[rng.integers(len(sizes))], rng.choice(LABELS)
    draw = rng.choice([rng.standard_normal, rng.lognormal, lambda size: rng.poisson(1.0, size)])
    levels = rng.choice([0, 3, 12])
    frame = pd.DataFrame(
        {f"x{k}": 1.0 * draw(size=rows) for k in range(rng.integers(not levels, 4))}, range(rows)
    )
    signal = np.tanh(frame.to_numpy() @ rng.normal(size=frame.shape[1]))
    if levels:
        codes = (rng.random(rows) ** 3 * levels).astype(int)
        frame["f"], signal = (
            np.char.add("f", codes.astype(str)),
            signal + rng.normal(size=levels)[codes],
        )
    noisy = signal + rng.standard_t(3, rows)
    frame["y"] = {
        "continuous": noisy,
        "counts": 1.0 * rng.poisson(np.exp(signal / 2)),
        "zeros": np.maximum(0, noisy - 1),
        "rounded": np.round(3 * noisy + rng.choice([0, 1000])),
        "flag": 1.0 * (noisy > 0),
    }[kind]
    frame["w"] = rng.lognormal(size=rows) if rng.random() < 0.25 else 1.0
    return Case(frame, str(kind), float(rng.choice(POWERS)), sample_size)
