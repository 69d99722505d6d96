"""Two spellings are one key, or two, alike for levels, groups, segments and clusters."""

import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sparkl1

pytestmark = pytest.mark.filterwarnings("ignore::sparkl1.Sparkl1Warning")
ZURICH = [unicodedata.normalize(form, "Zürich") for form in ("NFC", "NFD")]


@pytest.mark.parametrize(
    ("pair", "keys"),
    [
        (ZURICH, 1),
        (["20", "20.0"], 1),
        (["1e+07", "10000000"], 1),
        (["TRUE", "true"], 1),
        (["20", "2E1"], 2),
        (["1.1", "1.10"], 2),
        (["7", "007"], 2),
    ],
)
def test_every_use_of_a_key_counts_the_same_values(pair, keys, rng):
    data = pa.table({"k": [*pair, *"abcdefgh"] * 9, "y": rng.normal(size=90)})
    model = sparkl1.fit(data, "y ~ 1", cluster="k")
    counts = (
        len(sparkl1.fit(data, "y ~ C(k) - 1").coefficients),
        len(sparkl1.fit_by(data, "k", "y ~ 1").table()),
        len(sparkl1.evaluate(model, data, by="k")),
        model._inference.clusters,
    )
    assert counts == (8 + keys,) * 4


def test_a_float32_group_is_found_in_either_precision():
    data = pa.table({"dose": np.float32([0.1, 0.2] * 3), "y": [1, 5] * 3})
    groups = sparkl1.fit_by(data, "dose", "y ~ 1")
    assert [groups[key][0].intercept for key in (0.1, float(np.float32(0.1)), 0.2)] == [1, 1, 5]
    widened = data.cast(pa.schema([("dose", pa.float64()), ("y", pa.int64())]))
    assert groups.predict(widened)["prediction"].to_pylist() == [1, 5] * 3


@pytest.mark.parametrize("cell", ["{}.25", "{}%", "2024-03-0{}"])
@pytest.mark.parametrize("terms", [["y ~ k"], ["y ~ ."], ["y", ["k"]], ["y"]], ids=str)
@pytest.mark.parametrize("held", [pd.DataFrame, pa.table])
def test_measures_held_as_text_are_neither_levels_nor_left_out(held, terms, cell):
    data = held({"k": [cell.format(k) for k in range(1, 5)] * 3, "x": range(12), "y": range(12)})
    with pytest.raises(sparkl1.InputError, match=r"'k' holds (numbers|dates) as text"):
        sparkl1.fit(data, *terms)
    assert len(sparkl1.fit(data, "y ~ C(k)").coefficients) == 3


def test_a_name_with_brackets_in_a_formula_is_told_backticks():
    data = pa.table({"G(h)": [1, 2, 3], "y": [2, 4, 6]})
    with pytest.raises(sparkl1.InputError, match="backticks"):
        sparkl1.fit(data, "y ~ G(h)")
    assert list(sparkl1.fit(data, "y ~ `G(h)`").coefficients.values()) == [2]
