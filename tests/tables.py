"""Seeded tables as people have them: factors, ties, bounds and weights. HiGHS gives the truth."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import sparse

import sparkl1
from tests import oracle

SPELLINGS = [
    ("1", "1.0"),
    ("1e0", "1"),
    ("TRUE", "true"),
    ("\u00e9", "e\u0301"),
    ("007", "7"),
    ("a", "A"),
    ("a", "a "),
    ("1.1", "1.10"),
]
LABELS = {
    "continuous": lambda y, rng: y,
    "integer": lambda y, rng: y.round(),
    "binary": lambda y, rng: 1.0 * (y > np.quantile(y, rng.uniform(0.2, 0.9))),
    "censored": lambda y, rng: np.maximum(y - np.quantile(y, rng.uniform(0.3, 0.9)), 0).round(2),
    "capped": lambda y, rng: np.minimum(y, np.quantile(y, rng.uniform(0.1, 0.7)).round(1)),
    "counts": lambda y, rng: 1.0 * rng.poisson(np.exp(np.clip(y / 3 - 1, -5, 4))),
}


@dataclass
class Table:
    """The label is `y`, the weight `w`, and the other columns are features."""

    frame: pd.DataFrame
    options: dict = field(default_factory=dict)

    @property
    def features(self):
        return [name for name in self.frame if name not in ("y", "w")]

    @property
    def weights(self):
        return self.frame["w"].to_numpy() if "w" in self.frame else None

    def fit(self, **options):
        weight = "w" if "w" in self.frame else None
        return sparkl1.fit(self.frame, "y", self.features, weight=weight, **self.options | options)

    def design(self):
        """The names and the sparse matrix of R's treatment contrasts."""
        rows, has_constant = len(self.frame), self.options.get("intercept", True)
        names, parts = ["intercept"] * has_constant, [np.ones((rows, 1))] * has_constant
        for name in self.features:
            cells = self.frame[name]
            if cells.dtype.kind == "f":
                names, parts = [*names, name], [*parts, cells.to_numpy()[:, None]]
                continue
            codes, levels = pd.factorize(cells, sort=True)
            reference = self.options.get("reference", {}).get(
                name, levels[0] if has_constant else None
            )
            has_constant |= reference is None
            dummies = sparse.csc_array((np.ones(rows), (np.arange(rows), codes)))
            names += [f"{name}={level}" for level in levels if level != reference]
            parts.append(dummies[:, np.flatnonzero(levels != reference)])
        return names, sparse.csr_array(sparse.hstack([sparse.csr_array(part) for part in parts]))

    def loss(self, model):
        names, design = self.design()
        x = [{"intercept": model.intercept, **model.coefficients}[name] for name in names]
        return oracle.loss(design, self.frame.y.to_numpy(), x, model.quantile, self.weights)

    def optimum(self):
        names, design = self.design()
        bounds = [self.options.get("bounds", {}).get(name, (None, None)) for name in names]
        quantile = self.options.get("quantile", 0.5)
        return oracle.optimum(design, self.frame.y.to_numpy(), quantile, self.weights, bounds)


def text(codes):
    return np.array([f"L{k:04}" for k in range(np.max(codes) + 1)], object)[codes]


def panel(rng, rows, sizes, numbers=2, skew=0.0, label="continuous", **options):
    frame = pd.DataFrame(rng.normal(size=(rows, numbers))).add_prefix("x")
    y = frame.to_numpy().sum(axis=1) + rng.laplace(size=rows)
    for place, size in enumerate(sizes):
        shares = rng.permutation(np.arange(1.0, size + 1) ** -skew)
        codes = rng.choice(size, rows, p=shares / shares.sum())
        frame[f"g{place}"], y = text(codes), y + rng.normal(size=size)[codes]
    return Table(frame.assign(y=LABELS[label](y, rng)), options)


def mixed(rows):
    """A column of each kind that a formula takes."""
    rng = np.random.default_rng(rows)
    frame = pd.DataFrame({"x": rng.lognormal(0, 0.5, rows), "z": rng.normal(size=rows)})
    frame["a"], frame["b"] = rng.choice(list("pqr"), rows), rng.choice(list("uv"), rows)
    frame["k"], frame["flag"] = rng.integers(3, size=rows), rng.random(rows) < 0.5
    frame["my x"] = rng.uniform(1, 2, rows)
    return frame.assign(
        y=frame.x * (1 + frame.k) + np.exp(frame.z / 2) + rng.exponential(size=rows)
    )


def random_table(seed, rows=3000, label=None):
    """One to three factors, and any mix of what makes a table hard."""
    rng = np.random.default_rng(seed)
    sizes = rng.choice([2, 3, 5, 8, 15, 40, 70], rng.integers(1, 4))
    label = label or rng.choice(list(LABELS))
    quantile = rng.choice([0.5, 0.5, 0.1, 0.25, 0.75, 0.9, 0.99, rng.random()])
    table = panel(rng, rows, sizes, rng.choice([0, 1, 3]), rng.choice([0, 1, 2]), label)
    frame, options = table.frame, table.options
    options.update(quantile=float(quantile), intercept=bool(rng.random() > 0.15))
    if "x1" in frame:
        frame["x1"] = rng.choice([frame.x1.round(), np.exp(2 * frame.x1), 2000 + frame.x1.round(1)])
    if rng.random() < 0.3:
        frame["w"] = rng.choice([rng.lognormal(0, 1.5, rows), 1.0 * rng.integers(1, 4, rows)])
    if "x0" in frame and rng.random() < 0.4:
        options["bounds"] = {"x0": [(1.5, None), (None, -0.25), (0.1, 0.2)][rng.integers(3)]}
    if rng.random() < 0.2:
        options["reference"] = {"g0": frame.g0.iloc[0]}
    return table
