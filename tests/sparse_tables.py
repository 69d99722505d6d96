"""Seeded sparse problems: two-way tables, slopes for each level, and bags of words."""

import numpy as np
import pandas as pd
from scipy import sparse

from tests import oracle
from tests.tables import LABELS, Table, text

GRAPHS = ["connected", "nearly nested", "disconnected", "nested"]


def hardships(rng, frame, y):
    """Add a label, perhaps with ties, and perhaps weights. Return also a quantile."""
    label = rng.choice(["continuous", "continuous", *LABELS])
    frame["y"] = LABELS[label](y + rng.laplace(size=len(y)), rng)
    if rng.random() < 0.4:
        frame["w"] = rng.choice([rng.lognormal(0, 2, len(y)), 1.0 * rng.integers(1, 4, len(y))])
    return float(rng.choice([0.5, 0.5, 0.25, 0.9, 0.01, 0.999, rng.random()]))


def two_way(seed, graph, rows=1500, workers=120, firms=40):
    rng = np.random.default_rng([seed, GRAPHS.index(graph)])
    worker = rng.integers(workers, size=rows)
    firm, elsewhere = rng.integers(firms, size=workers)[worker], rng.integers(firms, size=rows)
    if graph == "disconnected":
        elsewhere = firm - firm % 5 + elsewhere % 5
    share = {"nearly nested": 0.02, "nested": 0}.get(graph, 0.5)
    firm = np.where(rng.random(rows) < share, elsewhere, firm)
    frame = pd.DataFrame(rng.normal(size=(rows, rng.choice([0, 1, 3])))).add_prefix("x")
    y = frame.sum(axis=1) + rng.normal(size=workers)[worker] + rng.normal(size=firms)[firm]
    factors = {"worker": worker, "firm": firm}
    if rng.random() < 0.3:
        factors["year"] = rng.integers(6, size=rows)
    if rng.random() < 0.2:
        factors["sector"] = firm % 4
    if rng.random() < 0.2:
        frame["size"] = rng.normal(size=firms)[firm]
    for name in rng.permutation(list(factors)):
        frame[str(name)] = text(factors[name])
    quantile = hardships(rng, frame, y.to_numpy())
    return Table(frame, {"quantile": quantile, "intercept": bool(rng.random() > 0.15)})


SLOPED = [
    "y ~ z + g * x",
    "y ~ g + g:x",
    "y ~ z + g:x",
    "y ~ 0 + g:x + h",
    "y ~ g * x + g * z",
    "y ~ g * bs(z, df=3)",
    "y ~ g * x + k",
    "y ~ g * x + k * z",
    "y ~ g * h * x",
]


def sloped(seed, rows=2000):
    """Some levels of g have one row or a constant x, which may be far from zero."""
    rng = np.random.default_rng([seed, 9])
    shares = np.arange(1.0, 41) ** -rng.choice([0, 0, 1.5])
    g, k = (
        rng.choice(40, rows, p=shares / shares.sum()),
        rng.integers(rng.choice([35, 70]), size=rows),
    )
    x, z = rng.normal(size=(2, rows))
    x = np.where(g < rng.choice([0, 3]), 0.1 * g, x)
    y = z + rng.normal(size=40)[g] * x + rng.normal(size=40)[g]
    x = [x, x.round(), 2010 + 5 * x, 1.7e9 + 1e6 * x, 1e-6 * np.exp(x)][rng.integers(5)]
    frame = pd.DataFrame({"g": text(g), "k": text(k), "h": rng.choice(["a", "b"], rows)})
    frame["x"], frame["z"] = x, z
    return frame, hardships(rng, frame, y)


def words(seed, rows, columns):
    """Return a sparse matrix, a table with its label and any weights, and a quantile."""
    rng = np.random.default_rng([seed, 10])
    shares = 1 / (np.arange(columns) + rng.choice([2, 50]))
    cells = np.repeat(np.arange(rows), 8), rng.choice(columns, 8 * rows, p=shares / shares.sum())
    values = [np.ones(8 * rows), rng.random(8 * rows), rng.normal(size=8 * rows)][rng.integers(3)]
    matrix = sparse.csr_array((values, cells), (rows, columns))[:, rng.permutation(columns)]
    if rng.random() < 0.3:
        matrix = sparse.csr_array(matrix.multiply(10.0 ** rng.integers(-2, 4, columns)))
    if rng.random() < 0.3:
        matrix = sparse.csr_array(sparse.hstack([matrix, 3 * matrix[:, :5]]))
    sizes = abs(matrix).max(axis=0).toarray().ravel() + 1e-9
    effects = rng.normal(0, 3, len(sizes)) * (rng.random(len(sizes)) < 0.2) / sizes
    frame = pd.DataFrame(index=range(rows))
    return matrix, frame, hardships(rng, frame, matrix @ effects)


def penalised_optimum(design, label, quantile, weights, alpha, free=1):
    """Solve the lasso by HiGHS, with a pair of rows for each column after the first `free`."""
    weights = np.ones(len(label)) if weights is None else weights
    units = sparse.csr_array(sparse.eye(design.shape[1]))[free:]
    rows, count = sparse.csr_array(sparse.vstack([design, units, -units])), 2 * units.shape[0]
    weights = np.append(weights, np.full(count, alpha * weights.sum()))
    return oracle.optimum(rows, np.append(label, np.zeros(count)), quantile, weights)
