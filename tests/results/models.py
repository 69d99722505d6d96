"""Models made without a fit, and the files of the releases."""

import json
from pathlib import Path

import numpy as np

import sparkl1
from sparkl1._data.design.terms import Term

# What each release saved, and what it predicted from those files. They must never change.
FORMAT_1 = Path(__file__).with_name("format-1")
RELEASED = json.loads((FORMAT_1 / "predictions.json").read_text())
FORMAT_2 = Path(__file__).with_name("format-2")
RELEASED_2 = json.loads((FORMAT_2 / "predictions.json").read_text())
FORMAT_3 = Path(__file__).with_name("format-3")
RELEASED_3 = json.loads((FORMAT_3 / "predictions.json").read_text())
X = Term("x", "number")


def factor(name, count, has_reference=True):
    """The levels are not in sorted order, as when a reference was chosen."""
    return Term(name, "text", tuple(f"L{k}" for k in reversed(range(count))), has_reference)


def model_of(*terms, quantile=0.5, aliased=()):
    rng = np.random.default_rng(round(1000 * quantile))
    names = [name for term in terms for name in term.expanded()]
    has_intercept = all(term.has_reference for term in terms)
    coefficients = dict(zip(names, rng.normal(size=len(names)).tolist()))
    estimated = ["intercept"] * has_intercept + names
    return sparkl1.Model(
        label="y",
        method="exact",
        quantile=quantile,
        coefficients=coefficients | dict.fromkeys(aliased, 0.0),
        intercept=3.0 * has_intercept,
        objective=1.0,
        lower_bound=1.0,
        certified=True,
        rows=10,
        dropped_rows=0,
        passes=2,
        standard_errors=dict(zip(estimated, rng.random(len(estimated)).tolist())),
        _terms=terms,
        _has_intercept=has_intercept,
        _aliased=tuple(aliased),
    )


def looked_up(model, table):
    """The prediction by the coefficients' names, with NaN for a missing or unseen level."""
    total = np.full(len(table), model.intercept)
    for term in model._terms:
        cells = table[term.name].tolist()
        if term.levels is None:
            total += model.coefficients[term.name] * np.array(cells)
            continue
        known = {f"{term.name}={term.levels[0]}": 0.0} | model.coefficients
        spelt = (str(cell).lower() if isinstance(cell, bool) else cell for cell in cells)
        total += [known.get(f"{term.name}={level}", np.nan) for level in spelt]
    return total
