"""Levels are guessed from a preview. The model must never depend on the guess."""

import warnings

import numpy as np
import pandas as pd
import pytest

import sparkl1
from sparkl1._data.scans.draft import Draft
from sparkl1._exact import plan
from tests.problems import steps

ROWS = 6000
FORMS = [("y", ["x", "g", "h"]), ("y ~ x * g + h",), ("y ~ x + g * h",), ("y ~ 0 + g + x",)]


@pytest.fixture
def table(rng):
    g, x = rng.integers(3, size=ROWS), rng.normal(size=ROWS)
    texts = {"g": np.array(["b", "c", "d"], object)[g], "h": rng.choice(["1", "2"], ROWS)}
    return pd.DataFrame({"x": x, **texts, "y": x + g + rng.laplace(size=ROWS), "w": 1.0})


@pytest.fixture
def compared(tmp_path, monkeypatch, plain_sandwich):
    """Fit from a guess, check that against levels found in a pass, and return the steps."""
    monkeypatch.setattr(plan, "_flaw", lambda _: None)  # so the guess is from the first rows

    def fitted(*arguments, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = sparkl1.fit(tmp_path / "t.parquet", *arguments, spark=False, **options)
        return model, [str(each.message) for each in caught]

    def compare(table, *arguments, warning=None, **options):
        table.to_parquet(tmp_path / "t.parquet")
        options = {"weight": "w", "sample_size": 2000, **options}
        model, said = fitted(*arguments, **options)
        with monkeypatch.context() as patch:
            patch.setattr(Draft, "guessed", lambda *_: None)
            truth, expected = fitted(*arguments, **options)
        assert model.certified and said == expected and "levels" in steps(truth)
        assert (model.rows, model.dropped_rows) == (truth.rows, truth.dropped_rows)
        assert warning is None or sum(warning in each for each in said) == 1
        assert model.objective == pytest.approx(truth.objective, rel=1e-12)
        flat = 0.2 * (len(truth.coefficients) > 60)  # a level of an even count has many optima
        assert model.coefficients == pytest.approx(truth.coefficients, rel=1e-9, abs=flat)
        assert list(model.coefficients) == list(truth.coefficients)
        if options.get("standard_errors") or options.get("cluster"):
            assert model.standard_errors == pytest.approx(truth.standard_errors, 0.1, nan_ok=True)
        return steps(model)

    return compare


@pytest.mark.parametrize("form", FORMS)
def test_a_right_guess_saves_the_pass(form, table, compared):
    table.loc[5000, ["g", "x"]] = "only in a dropped row", np.nan
    table.loc[5001, ["g", "w"]] = "only without weight", 0
    assert "levels" not in compared(table, *form, standard_errors=True)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("first", "level"), [(3000, "bb"), (ROWS - 9, "z")])
def test_a_missed_level_costs_no_pass(form, first, level, table, compared):
    table.loc[first:, "g"] = level
    assert "levels" not in compared(table, *form)


@pytest.mark.parametrize("form", FORMS)
def test_a_missed_reference_of_dummies_costs_only_the_pass(form, table, compared):
    table.loc[3000:, "g"] = "a"
    assert "levels" in compared(table, *form)


@pytest.mark.parametrize("options", [{}, {"standard_errors": True}, {"cluster": "k"}])
@pytest.mark.parametrize(
    ("formula", "new"),
    [("y ~ x + g + h", "a"), ("y ~ x + g + h", "z"), ("y ~ x * g", "z"), ("y ~ x + g:h", "z")],
)
def test_missed_levels_of_a_large_factor_cost_no_pass(formula, new, options, table, compared, rng):
    table["g"], table["k"] = [f"g{k:02}" for k in rng.integers(70, size=ROWS)], np.arange(ROWS) // 9
    table.loc[4999:, "g"] = [f"{new}{k}" for k in rng.integers(3, size=ROWS - 4999)]
    table.loc[[5000, 5001], "w"], table.loc[5002, "x"] = 0, np.nan
    assert "levels" not in compared(table, formula, **options)


def test_too_many_rows_of_missed_levels_cost_only_the_pass(table, compared, monkeypatch):
    monkeypatch.setattr("sparkl1._data.scans.scan.SPARE_STRANGERS", 10)
    table.loc[3000:, "g"] = "z"
    assert "levels" in compared(table, "y ~ x + g")


def test_a_missed_pair_of_levels_is_found(table, compared):
    table.loc[(table.index < 4000) & (table["g"] == "d"), "h"] = "1"
    assert "levels" not in compared(table, "y ~ x + g:h")


def test_a_later_spelling_of_a_level_is_pointed_out_once(table, compared):
    table.loc[5000:, "h"] += ".0"
    compared(table, "y", ["x", "h"], categorical=["h"], warning="each number is one level")


def test_a_factor_that_proves_large_or_uneven_is_coded(table, compared):
    large, uneven = table.copy(), table.copy()
    large.loc[3000:, "g"] = [f"e{k % 50}" for k in range(3000)]
    uneven.loc[(table.index > 3000) & (table["g"] == "c"), "w"] = 1e8
    for each in (large, uneven):
        assert compared(each, "y", ["x", "g"])[1] == "levels"


@pytest.mark.parametrize("option", [{"reference": {"g": "z"}}, {"bounds": {"g=z": (9, 10)}}])
def test_an_option_may_name_a_level_that_the_preview_lacks(option, table, compared):
    table.loc[5000:, "g"] = "z"
    assert compared(table, "y", ["x", "g"], **option)[1] == "levels"
