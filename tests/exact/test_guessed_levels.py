"""A small factor's levels are guessed from a preview. The model must never depend on the guess."""

import warnings

import numpy as np
import pandas as pd
import pytest

import sparkl1
from sparkl1._data.design import draft

ROWS = 6000
FORMS = [("y", ["x", "g", "h"]), ("y ~ x * g + h",), ("y ~ x + g * h",), ("y ~ 0 + g + x",)]


@pytest.fixture
def table(rng):
    g, x = rng.integers(3, size=ROWS), rng.normal(size=ROWS)
    texts = {"g": np.array(["b", "c", "d"], object)[g], "h": rng.choice(["1", "2"], ROWS)}
    return pd.DataFrame({"x": x, **texts, "y": x + g + rng.laplace(size=ROWS), "w": 1.0})


@pytest.fixture
def compared(tmp_path, monkeypatch):
    """Fit from a guess, check that against levels found in a pass, and return the steps."""

    def fitted(fewest, *arguments, **options):
        monkeypatch.setattr(draft, "FEWEST_ROWS", fewest)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = sparkl1.fit(tmp_path / "t.parquet", *arguments, spark=False, **options)
        return model, [str(each.message) for each in caught]

    def compare(table, *arguments, warning=None, **options):
        table.to_parquet(tmp_path / "t.parquet")
        options = {"weight": "w", "sample_size": 2000, **options}
        (model, said), (truth, expected) = (fitted(n, *arguments, **options) for n in (2000, ROWS))
        assert model.certified and said == expected and model.rows == truth.rows
        assert warning is None or sum(warning in each for each in said) == 1
        assert model.coefficients == pytest.approx(truth.coefficients, rel=1e-9, nan_ok=True)
        steps = [name for name, _ in model._timings]
        assert steps[0] == "first levels" and model.passes == truth.passes - ("levels" not in steps)
        return steps

    return compare


@pytest.mark.parametrize("form", FORMS)
def test_a_right_guess_saves_the_pass(form, table, compared):
    table.loc[5000, ["g", "x"]] = "only in a dropped row", np.nan
    table.loc[5001, ["g", "w"]] = "only without weight", 0
    assert "levels" not in compared(table, *form, standard_errors=True)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("first", "level"), [(3000, "a"), (ROWS - 9, "z")])
def test_a_missed_level_costs_no_more_than_the_pass(form, first, level, table, compared):
    table.loc[first:, "g"] = level
    assert "levels" in compared(table, *form)


def test_a_missed_pair_of_levels_is_found(table, compared):
    table.loc[(table.index < 4000) & (table["g"] == "d"), "h"] = "1"
    assert "levels" in compared(table, "y ~ x + g:h")


def test_a_later_spelling_of_a_level_is_pointed_out_once(table, compared):
    table.loc[5000:, "h"] += ".0"
    compared(table, "y", ["x", "h"], categorical=["h"], warning="each number is one level")


def test_a_factor_that_proves_large_or_uneven_is_coded(table, compared):
    large, uneven = table.copy(), table.copy()
    large.loc[3000:, "g"] = [f"e{k % 50}" for k in range(3000)]
    uneven.loc[(table.index > 3000) & (table["g"] == "c"), "w"] = 1e8
    for each in (large, uneven):
        steps = compared(each, "y", ["x", "g"])
        assert steps[steps.index("levels") + 1] == "sample"


@pytest.mark.parametrize("option", [{"reference": {"g": "z"}}, {"bounds": {"g=z": (9, 10)}}])
def test_an_option_may_name_a_level_that_the_preview_lacks(option, table, compared):
    table.loc[5000:, "g"] = "z"
    assert compared(table, "y", ["x", "g"], **option)[1] == "levels"
