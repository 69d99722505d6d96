"""Groups that lack levels or have a penalty are fitted together, and get what `fit` gives."""

import warnings

import numpy as np
import pandas as pd
import pytest

import sparkl1
from sparkl1._groups.batched import BatchFitter
from sparkl1._groups.fitter import Alone
from tests import oracle

GROUPS = 6


@pytest.fixture
def alone(monkeypatch):
    """The groups that took the slow route."""
    sources, fit = [], Alone.fit

    def recording(self, source, log_level):
        sources.append(source)
        return fit(self, source, log_level)

    monkeypatch.setattr(Alone, "fit", recording)
    return sources


def shops(rows=36):
    """Each group has two or three levels of `a`, and five of the 30 of `many`."""
    rng, g = np.random.default_rng(0), np.arange(GROUPS * rows) // rows
    frame = pd.DataFrame({"g": g, "x": rng.normal(size=len(g)), "z": rng.normal(size=len(g))})
    frame["a"] = np.array(list("pqrs"))[(g + rng.integers(2 + g % 2)) % 4]
    frame["b"], frame["flag"] = rng.choice(list("uv"), len(g)), rng.random(len(g)) < 0.5
    frame["many"], frame["w"] = 5 * g + rng.integers(5, size=len(g)), rng.integers(4, size=len(g))
    frame["y"] = frame.x + (frame.a == "q") + rng.uniform(-1, 1, len(g))
    return frame.assign(tiny=1e-9 * frame.z, huge=1e7 * frame.x, whole=(3 * frame.y).round())


def assert_as_fit(frame, formula, **options):
    warnings.simplefilter("ignore", sparkl1.Sparkl1Warning)
    table = sparkl1.fit_by(frame, "g", formula, **options).table()
    assert table.certified.all()
    for g, rows in frame.groupby("g"):
        own, models = table[table.g == g], sparkl1.fit_many(rows, formula, **options)
        expected = pd.concat(each.table().to_pandas() for each in models)
        assert list(own.term) == list(expected.term) and set(own.rows) == {models[0].rows}
        np.testing.assert_allclose(own.estimate, expected.estimate, 1e-9)  # so zeros are exact


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a + x", {"quantiles": [0.5, 0.8]}),
        ("y ~ a + b", {}),  # many optima
        ("y ~ 0 + a + flag + x", {}),
        ("y ~ x + a:b", {"quantiles": [0.37]}),
        ("y ~ C(many) + x", {"weight": "w"}),
        ("y ~ x + z", {"alpha": 0.05, "quantiles": [0.5, 0.9]}),
        ("y ~ 0 + x + a", {"alpha": 0.02, "weight": "w"}),
        ("y ~ a + flag", {"alpha": 1 / 72}),  # the penalty makes optima tie too
        ("y ~ a + x", {"alpha": 0.02, "reference": {"a": None}}),
        ("whole ~ a + b", {"alpha": 0.03}),
        ("y ~ tiny + huge + a", {"alpha": 0.01, "quantiles": [0.37]}),
        ("y ~ x + z", {"alpha": 1e-12}),
        ("y ~ x + a", {"alpha": 1e90}),
        ("y ~ 0 + x + z", {"alpha": 10}),
    ],
)
def test_groups_fitted_together_get_the_models_of_fit(formula, options, alone):
    frame = shops()
    frame.loc[::50, "x"] = np.nan
    assert_as_fit(frame, formula, **options)
    assert not alone


@pytest.mark.parametrize(("rows", "alpha"), [(36, 0), (36, 0.04), (3, 0.04), (1, 0.04)])
def test_groups_fitted_together_reach_the_optima_of_highs(rows, alpha, alone):
    frame = shops(rows).assign(w=lambda own: own.w + 1)
    options = {"alpha": alpha, "weight": "w", "quantiles": [0.3]}
    table = sparkl1.fit_by(frame, "g", "y ~ x + z + a + flag", **options).table()
    assert table.certified.all() and not alone
    for g, own in frame.groupby("g"):
        dummies = pd.get_dummies(own.a, drop_first=True)
        design = np.column_stack([np.ones(rows), own.x, own.z, dummies, own.flag]).astype(float)
        units = np.eye(design.shape[1])[1:]  # a row and its negative cost |x| at any quantile
        design, label = np.vstack([design, units, -units]), np.pad(own.y, (0, 2 * len(units)))
        weights = np.append(own.w, np.full(2 * len(units), alpha * own.w.sum()))
        loss = oracle.loss(design, label, table.estimate[table.g == g], 0.3, weights)
        assert loss == pytest.approx(oracle.optimum(design, label, 0.3, weights), 1e-9)


def test_a_group_without_the_reference_or_its_weight_uses_its_first_level(alone):
    frame = shops().assign(w=lambda own: 1.0 * ((own.g != 1) | (own.a != "r")))
    table = sparkl1.fit_by(frame, "g", "y ~ a", reference={"a": "r"}, weight="w").table()
    terms = table[table.term != "intercept"].groupby("g").term.agg(" ".join)
    assert list(terms[:4]) == ["a=q", "a=s", "a=s", "a=q a=s"] and not alone


@pytest.mark.parametrize(
    "formula", ["y ~ a * x", "y ~ flag + a + z", "whole ~ a + a:flag:z + huge + x"]
)
def test_groups_with_aliased_numbers_are_fitted_together_and_warn_as_alone(
    formula, alone, monkeypatch
):
    frame = shops(60).assign(flag=lambda own: np.where(own.g < 4, own.g % 2 == 0, own.flag))
    options = {"quantiles": [0.5, 0.37], "weight": "w"}
    with pytest.warns(sparkl1.Sparkl1Warning, match="linearly dependent") as caught:
        together = sparkl1.fit_by(frame, "g", formula, **options).table()
        assert not alone
        monkeypatch.setattr(BatchFitter, "fit", lambda *_: ())
        expected = sparkl1.fit_by(frame, "g", formula, **options).table()
    pd.testing.assert_frame_equal(together, expected, rtol=1e-9)
    assert len(alone) == GROUPS and str(caught[0].message) == str(caught[1].message)


def test_a_huge_cell_that_two_columns_share_aliases_neither(alone):
    frame = shops()
    frame.loc[::36, ["x", "z"]] = 1e18
    with pytest.warns(sparkl1.Sparkl1Warning):
        table = sparkl1.fit_by(frame, "g", "y ~ x + z").table()
    assert len(alone) == GROUPS and table.estimate.all()


def test_short_narrow_groups_are_padded_beside_a_long_wide_one(alone):
    frame = shops().query("g > 0").iloc[:-1]
    first = shops(200).query("g == 0").assign(a=np.resize(list("zyxwvu"), 200))
    assert_as_fit(pd.concat([first, frame]), "y ~ a + x")
    assert not alone


def test_columns_of_unlike_scale_do_not_change_the_choice_among_optima():
    assert_as_fit(shops().assign(tiny=lambda own: 1e-9 * own.flag), "y ~ tiny + a")


@pytest.mark.parametrize(
    ("column", "cells", "cause"),
    [
        ("a", ["p", "P"], "differ only in case"),
        ("a", ["1", "1.0"], "each number is one level"),
        ("a", [*"ccdefghijk"], "nearly one for each row"),
        ("flag", np.arange(80) % 2 == 1, "linearly dependent"),
        ("y", [0.0, 0.0, 9.0, 9.0], "far from unique"),
    ],
)
def test_a_group_of_which_fit_warns_keeps_its_warning(column, cells, cause, alone):
    rows = 10 if len(cells) == 10 else 80
    frame = shops(rows).assign(flag=np.arange(GROUPS * rows) % 2 == 0)
    frame.loc[frame.g == 2, "a"] = "p"
    frame.loc[frame.g == 2, column] = np.resize(cells, rows)
    frame["b"] = np.where(frame.g == 2, np.resize(["u", "v"], len(frame)), frame.b)
    formula = {"a": "y ~ a", "flag": "y ~ flag + b", "y": "y ~ a + flag"}[column]
    with pytest.warns(sparkl1.Sparkl1Warning) as caught:
        sparkl1.fit_by(frame, "g", formula, quantiles=[0.5 if column == "y" else 0.37])
    message = str(caught[-1].message)
    assert message.startswith("1 of 6 groups came with a warning, as g=2") and cause in message
    assert len(alone) == (column != "y")  # the batch finds a gap in the labels by itself


@pytest.mark.filterwarnings("ignore::sparkl1.Sparkl1Warning")
def test_groups_of_counts_stay_together_and_name_the_columns_that_fit_names(alone, rng):
    days = np.tile(np.arange(280), 6)
    frame = pd.DataFrame(
        {"g": np.arange(6).repeat(280), "day": days % 7, "y": rng.poisson(1.5, 1680)}
    )
    frame["x"] = rng.normal(size=1680)
    table = sparkl1.fit_by(frame, "g", "y ~ C(day) + x", quantiles=[0.2, 0.8])._held.to_pandas()
    assert not alone and table.warning.notna().any()
    for (group, quantile), rows in table.groupby(["by0", "quantile"]):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            sparkl1.fit(frame[frame.g == group], "y ~ C(day) + x", quantile=quantile)
        assert [str(own.message) for own in caught] == list(rows.warning.dropna()[:1])
