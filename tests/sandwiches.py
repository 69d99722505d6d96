"""Independent truth for standard errors: the sandwiches written out with explicit matrices."""

import numpy as np
import pandas as pd
from scipy.stats import norm


def hall_sheather(tau, rows):
    z = norm.ppf(tau)
    return (norm.ppf(0.975) ** 2 * 1.5 * norm.pdf(z) ** 2 / (2 * z**2 + 1) / rows) ** (1 / 3)


def bandwidth(residuals, tau, weights=None):
    rows, quartiles = len(residuals), np.quantile(residuals, [0.25, 0.75])
    if weights is not None and np.ptp(weights):
        rows = min(rows, 4 * weights.sum() ** 2 / (weights @ weights))
        order = np.argsort(residuals)
        shares = np.cumsum(weights[order]) / weights.sum()
        quartiles = residuals[order[np.searchsorted(shares, [0.25, 0.75])]]
    share = hall_sheather(tau, rows)
    spread = min(np.sqrt(np.cov(residuals, aweights=weights)), np.ptp(quartiles) / 1.34)
    return (norm.ppf(tau + share) - norm.ppf(tau - share)) * spread


def root(design, residuals, tau, weights=None, clusters=None):
    """A row for each coefficient and a column for each row or cluster: the covariance's root."""
    width = bandwidth(residuals, tau, weights)
    weights = np.ones(len(design)) if weights is None else weights
    density = weights * norm.pdf(residuals / width) / width
    inverse = np.linalg.inv(np.linalg.qr(design * np.sqrt(density)[:, None], "r"))
    influence = weights[:, None] * design @ inverse @ inverse.T
    if clusters is None:
        return np.sqrt(tau * (1 - tau)) * influence.T
    slopes = tau - 0.5 + 0.5 * np.sign(np.round(residuals, 8))
    sums = pd.DataFrame(influence * slopes[:, None]).groupby(np.asarray(clusters)).sum().to_numpy()
    return sums.T * np.sqrt(len(sums) / (len(sums) - 1))


def of_table(table, model, without=(), clusters=None):
    """The names and the root, for a `tables.Table`."""
    names, design = table.design()
    kept = [place for place, name in enumerate(names) if name not in without]
    names, design = [names[place] for place in kept], design[:, kept].toarray()
    x = [{"intercept": model.intercept, **model.coefficients}[name] for name in names]
    residuals = table.frame.y.to_numpy() - design @ x
    return names, root(design, residuals, model.quantile, table.weights, clusters)


def shops(rows=801):
    """The data for which the tests hold R's and pyfixest's figures."""
    rng = np.random.default_rng(7)
    firm, x, kind = rng.integers(80, size=rows), rng.uniform(0, 2, rows), rng.integers(3, size=rows)
    z = rng.normal(size=80)[firm] + rng.normal(size=rows)
    y = x + 0.1 * kind + rng.normal(size=80)[firm] + (1 + x / 2) * rng.normal(size=rows)
    return pd.DataFrame({"x": x, "z": z, "g": np.array(list("abc"))[kind], "firm": firm, "y": y})
