import contextlib
import doctest
import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sparkl1
from sparkl1.sklearn import QuantileRegressor

TABLE = pd.DataFrame(
    {"<b>x</b>": [1.0, 2, 3, 1, 2, 3], "g": list("aaabbb"), "y": [3.0, 5, 7, 13, 15, 17]}
)
SAVED = Path(__file__).with_name("model-v1.json")


@pytest.fixture
def model():
    return sparkl1.fit(TABLE, "y", ["<b>x</b>", "g"])


@pytest.fixture
def fan(rng):
    x = rng.uniform(1, 2, 500)
    table = pd.DataFrame({"$x": x, "y": x * rng.normal(size=500)})
    return sparkl1.fit_many(table, "y", quantiles=[0.9, 0.025, 0.5], standard_errors=True)


def test_prediction_keeps_the_table_and_marks_missing_features(model):
    table = pd.DataFrame({"G": ["b", None, "a"], "<b>x</b>": [10, 1, None]}, index=[7, 5, 3])
    scored = model.predict(table)
    pd.testing.assert_frame_equal(scored.drop(columns="prediction"), table)
    np.testing.assert_array_equal(scored["prediction"], [31, np.nan, np.nan])


def test_an_unseen_level_is_an_error_or_null(model):
    table = TABLE[:2].assign(g=["a", "z"])
    with pytest.raises(sparkl1.InputError, match="'g' has the level 'z'"):
        model.predict(table)
    np.testing.assert_array_equal(model.predict(table, unseen="null")["prediction"], [3, np.nan])


def test_prediction_refuses_to_overwrite_a_column_or_misread_a_type(model):
    with pytest.raises(sparkl1.InputError, match="already has a column"):
        model.predict(model.predict(TABLE))
    with pytest.raises(sparkl1.InputError, match="is timestamp here"):
        model.predict(TABLE.assign(**{"<b>x</b>": pd.Timestamp("2024-01-01")}))


def test_crossing_quantiles_can_be_sorted(fan):
    names, table = (
        ["prediction_q2_5", "prediction_q50", "prediction_q90"],
        pd.DataFrame({"$x": [-50.0, 2]}),
    )
    raw, ordered = (
        sparkl1.predict_many(fan, table, sort=sort)[names].to_numpy() for sort in (False, True)
    )
    assert raw[0, 0] > raw[0, 2]
    np.testing.assert_array_equal(ordered, np.sort(raw))


def test_the_summary_shows_inference_and_escapes_names(model, fan):
    assert "&lt;b&gt;x&lt;/b&gt;" in model.summary()._repr_html_()
    assert "<b>" not in model.summary()._repr_html_()
    low = (
        fan[0].coefficients["$x"]
        - stats.t.ppf(0.975, fan[0]._errors.df) * fan[0].standard_errors["$x"]
    )
    for fact in (f"{low:.6g}", "p-value", "pseudo R²", "certified; gap", "collect"):
        assert fact in fan[0].summary()


def test_the_plot_draws_each_coefficient_by_quantile(fan, tmp_path):
    figure = sparkl1.plot(fan)
    figure.savefig(tmp_path / "plot.png")
    assert [axes.get_title() for axes in figure.axes] == ["intercept", "$x"]
    assert figure.axes[1].lines[0].get_ydata().tolist() == [
        fan[k].coefficients["$x"] for k in (1, 2, 0)
    ]


def test_models_survive_saving_and_pickling(model, fan, tmp_path):
    model.save(tmp_path / "new/one.json")
    sparkl1.save_many(fan, tmp_path / "fan.json")
    assert sparkl1.load(tmp_path / "new/one.json") == model == pickle.loads(pickle.dumps(model))
    assert [each.summary() for each in sparkl1.load_many(tmp_path / "fan.json")] == [
        each.summary() for each in fan
    ]
    with pytest.raises(sparkl1.InputError, match="load_many"):
        sparkl1.load(tmp_path / "fan.json")


def test_a_file_of_format_1_still_opens_and_predicts():
    model = sparkl1.load(SAVED)
    table = pd.DataFrame(
        {"x": [2.0], "g": ["b"], "flag": [True], "day": [pd.Timestamp("1970-01-11").date()]}
    )
    assert model.predict(table)["prediction"][0] == 1 + 2 * 2 + 10 + 100 + 0.5 * 10
    assert model.certified and model.standard_errors["x"] == 0.25


def test_a_failed_save_leaves_the_old_file_and_nothing_else(model, tmp_path, monkeypatch):
    (tmp_path / "m.json").write_text("old")

    def interrupted(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.save(tmp_path / "m.json")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"m.json": "old"}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[:-40], "damaged"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "newer model format 3"),
        (lambda text: text.replace('"g=b"', '"g=c"'), "'coefficients'"),
        (lambda text: text.replace('"intercept": 1.0', '"intercept": NaN'), "'intercept'"),
        (lambda text: "[]", "not a sparkl1 model"),
    ],
)
def test_a_damaged_or_newer_file_is_refused_by_name(change, cause, tmp_path):
    (tmp_path / "m.json").write_text(change(SAVED.read_text()))
    with pytest.raises(sparkl1.InputError, match=f"m.json.*{cause}"):
        sparkl1.load(tmp_path / "m.json")


@pytest.mark.slow
def test_a_fuzzed_file_is_refused_or_gives_a_whole_model(tmp_path, rng):
    junk, loaded = [None, True, -1, 0.5, 1e999, 10**400, "", "text", [], [[]], {}, {"x": {}}], 0
    for _ in range(1500):
        node = document = json.loads(SAVED.read_text())
        while True:
            key = (
                list(node)[rng.integers(len(node))]
                if isinstance(node, dict)
                else rng.integers(len(node))
            )
            if not node[key] or not isinstance(node[key], (dict, list)) or rng.random() < 0.15:
                break
            node = node[key]
        node[key] = junk[rng.integers(len(junk))]
        if rng.random() < 0.2:
            del node[key]
        (tmp_path / "m.json").write_text(json.dumps(document))
        with contextlib.suppress(sparkl1.InputError):
            model = sparkl1.load(tmp_path / "m.json")
            assert list(model.coefficients) == ["x", "g=b", "flag=true", "day"]
            assert "flag=true" in model.summary()
            loaded += 1
    assert 0 < loaded < 500


def test_the_public_names_are_the_deliberate_ones():
    public = {name for name in vars(sparkl1) if not name.startswith("_")}
    assert public - {"ml", "sklearn", "mlflow"} == set(sparkl1.__all__)


@pytest.mark.parametrize(
    "documented",
    [
        sparkl1.fit,
        sparkl1.fit_by,
        sparkl1.evaluate,
        sparkl1.calibrate,
        sparkl1.contrast,
        sparkl1.TurnstileSketch,
        QuantileRegressor,
    ],
)
def test_the_examples_in_docstrings_run(documented):
    test = doctest.DocTestParser().get_doctest(
        documented.__doc__,
        vars(sparkl1) | {"QuantileRegressor": QuantileRegressor},
        "example",
        None,
        0,
    )
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed
