"""Seeded models whose names and levels would break a careless expression, and rows to score."""

import datetime as dt
import re
import warnings
from functools import partial

import numpy as np
import pyarrow as pa

import sparkl1

NAMES = [
    "a b",
    "it's",
    'say "no"',
    "a.b",
    "select",
    "é;--",
    "${spark.app.name}",
    "a\\b",
    "/*",
    "Ünï",
]
LEVELS = [
    "it's",
    "a\\",
    "\\n",
    "'); drop table t; --",
    "${env:HOME}",
    "a:b",
    '"',
    "é",
    "A",
    "a",
    "a ",
]
LEVELS += ["line\nbreak", "%_", "😀", "{x}", "007", "7", "1.5", "`"]
PARTS = ["it's", "2.0", "new"]
TERMS = [
    "X",
    "log(X)",
    "Z",
    "G",
    "C(K)",
    "F",
    "D",
    "T",
    "G:X",
    "G * H",
    "H:F:Z",
    "C(K) * Z",
    "C(D)",
]
TERMS += [
    "bs(X, df=5)",
    "poly(Z, 3)",
    "I((Z > 0) / X^2)",
    "sqrt(X):abs(Z)",
    "H:bs(Z, df=4)",
    "G:C(K)",
]
TERMS += ["ns(Z, df=3)", "offset(X / 3)", "asinh(-1e9 * Z):sin(pi * X)", "pmax(X, Z, 1):cos(Z)"]
TERMS += [
    "I(Z > 0 & X > 1)",
    "bs(X, df=4, monotone='increasing')",
    "I(G == @ | !F):Z",
    "I(G %in% c(@, 'none') & K != '0')",
]


def awkward_groups(seed):
    """Return groups, a table with a new group too, and what each row's own model predicts."""
    groups, table, _ = awkward_case(seed, partial(sparkl1.fit_by, by="part"))
    rules, expected = {"unseen": "null", "undefined": "null"}, np.full(len(table), np.nan)
    for part in PARTS[:2]:
        own = groups[part][0].predict(table, **rules)["prediction"].to_numpy()
        expected = np.where(table["part"].to_numpy() == part, own, expected)
    return groups, table, rules, expected


def awkward_case(seed, fit=sparkl1.fit):
    """Return a model, an Arrow table with gaps and new levels, and the rules to predict it by."""
    rng = np.random.default_rng(seed)
    names, levels = dict(zip("XZGHKFDT", rng.permutation(NAMES).tolist())), rng.permutation(LEVELS)
    start = dt.datetime(2024, 3, 9, tzinfo=dt.UTC if seed % 2 else None)

    def table(count, more):
        columns = {
            "X": rng.lognormal(0, 0.5, count).round(2) - 0.6 * more,
            "Z": rng.normal(size=count),
            "G": rng.choice(levels[: 5 + more], count).tolist(),
            "H": rng.choice(levels[-2 - more :], count).tolist(),
            "K": rng.integers(-1, 2 + more, count) * (1.0 if more and seed % 3 else 1),
            "F": rng.random(count) < 0.5,
            "D": [
                start.date() + dt.timedelta(k) for k in rng.integers(4 + more, size=count).tolist()
            ],
            "T": [start + dt.timedelta(hours=k) for k in rng.uniform(0, 99, count).tolist()],
        }
        gaps = {key: rng.random(count) < 0.04 * more for key in columns}
        cells = {names[key]: pa.array(own, mask=gaps[key]) for key, own in columns.items()}
        return pa.table(cells | {"part": np.resize(PARTS[: 2 + more], count)})

    terms = " + ".join(rng.choice(TERMS, rng.integers(1, 5), replace=False))
    terms = (
        re.sub("[GH](?! [=%])", r"C(\g<0>)", terms)
        if {"007", "7", "1.5"} & {*levels[:5], *levels[-2:]}
        else terms
    )
    formula = "y ~ " + re.sub("[XZGHKFDT]", lambda key: f"`{names[key[0]]}`", terms)
    formula = formula.replace("@", "'" + re.sub(r"['\\]", r"\\\g<0>", levels[0]) + "'")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sparkl1.Sparkl1Warning)  # of levels that look alike
        rows = table(700, 0).append_column("y", [rng.normal(9, 1, 700)])
        model = fit(rows, label=formula)
    has_references = all(term.has_reference for term in getattr(model, "_terms", ()))
    unseen = rng.choice(["null", "median", "reference"][: 2 + has_references]).item()
    return model, table(60, 1), {"unseen": unseen, "undefined": "null"}
