"""Model files of both versions."""

import contextlib
import gzip
import io
import json
import math
import pickle
from dataclasses import replace
from functools import partial, reduce
from operator import getitem

import numpy as np
import pyarrow as pa
import pytest

import sparkl1
from sparkl1._data.design.terms import BOOLEAN_LEVELS, Term
from sparkl1._results.storage import document, files
from tests import tables
from tests.results.models import (
    FORMAT_1,
    FORMAT_2,
    FORMAT_3,
    RELEASED,
    RELEASED_2,
    RELEASED_3,
    X,
    factor,
    model_of,
)

MODEL = model_of(factor("g", 3, has_reference=False), X, Term("flag", "boolean", BOOLEAN_LEVELS))


@pytest.mark.parametrize("name", RELEASED["in_process"])
def test_format_1_loads_whole_and_predicts_as_released_also_when_saved_again(name, tmp_path):
    unknown = dict.fromkeys(["calibration", "version", "fitted_at"])
    saved = json.loads((FORMAT_1 / f"{name}.json").read_text())["models"]
    sparkl1.save_many(sparkl1.load_many(FORMAT_1 / f"{name}.json"), tmp_path / f"{name}.json")
    assert json.loads((tmp_path / f"{name}.json").read_text())["version"] == 2
    for folder in (FORMAT_1, tmp_path):
        models = sparkl1.load_many(folder / f"{name}.json")
        scored = sparkl1.predict_many(models, pa.table(RELEASED["rows"]))
        assert scored.to_pydict() == RELEASED["rows"] | RELEASED["in_process"][name]
        for model, entry in zip(models, saved, strict=True):
            assert entry | {"alpha": 0} | unknown == document.attributes(model) | {
                "features": [
                    {"name": t.name, "kind": t.kind, "levels": t.levels and list(t.levels)}
                    for t in model._terms
                ],
                "has_intercept": model._has_intercept,
                "aliased": list(model._aliased),
                "timings": list(map(list, model._timings)),
            }


def test_models_with_different_references_share_a_file(tmp_path):
    flag = Term("flag", "boolean", BOOLEAN_LEVELS, has_reference=False)
    models = [MODEL, model_of(X, factor("g", 3)), model_of(flag, factor("g", 1)), model_of()]
    sparkl1.save_many(models, tmp_path / "m.json")
    assert sparkl1.load_many(tmp_path / "m.json") == models


def test_a_level_is_spelt_once_and_an_unknown_error_is_kept(tmp_path):
    shops = factor("shop", 20_000)
    models = [model_of(X, shops, quantile=each, aliased=["shop=L1"]) for each in (0.1, 0.9)]
    models[0].standard_errors["shop=L7"] = math.nan
    sparkl1.save_many(models, tmp_path / "m.json")
    text, loaded = (tmp_path / "m.json").read_text(), sparkl1.load_many(tmp_path / "m.json")
    assert text.count("L12345") == 1 and len(text) < 100 * len(shops.levels)
    assert loaded[1] == models[1] and math.isnan(loaded[0].standard_errors["shop=L7"])


def test_coefficients_are_saved_by_name_whatever_their_order(tmp_path):
    replace(MODEL, coefficients=dict(reversed(MODEL.coefficients.items()))).save(tmp_path / "m")
    assert sparkl1.load(tmp_path / "m") == MODEL


def test_a_file_too_large_to_load_is_not_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "LARGEST_MODEL_FILE", 2000)
    MODEL.save(tmp_path / "m.json")
    with pytest.raises(sparkl1.InputError, match=r"m\.json.*fewer models"):
        sparkl1.save_many([MODEL] * 10, tmp_path / "m.json")
    assert sparkl1.load(tmp_path / "m.json") == MODEL


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 2', '"version": 3', "newer model format 3"),
        ('"version": 2', '"version": 1', "'features'"),
        ('"has_reference":false', '"has_reference":true', "'coefficients'"),
        ('"has_reference":false', '"has_reference":0', "'features'"),
        (',"has_reference":false', "", "'features'"),
        ('"L1"', '"L2"', "'features'"),
        ('"features":[0,1,2]', '"features":[0,1,3]', "'features'"),
        ('"features":[0,1,2]', '"features":[0,1,1]', "'coefficients'"),
        ('"coefficients":[', '"coefficients":[1,', "'coefficients'"),
        ('"standard_errors":[', '"standard_errors":[1,', "'standard_errors'"),
        ('"has_intercept":false', '"has_intercept":true', "'standard_errors'"),
        ("\n]}", "", "not JSON"),
    ],
)
def test_a_damaged_file_of_format_2_is_refused_by_name(old, new, cause, tmp_path):
    (tmp_path / "m.json").write_text(document.dumps([MODEL]).replace(old, new))
    with pytest.raises(sparkl1.InputError, match=f"m.json.*{cause}"):
        sparkl1.load(tmp_path / "m.json")


def test_a_fuzzed_file_of_format_2_is_refused_or_gives_a_whole_model(rng):
    junk, loaded = [None, True, -1, 0, 0.5, 1e999, 10**400, "", [], [[]], {}, {"x": {}}], 0
    text = document.dumps([MODEL])
    for _ in range(1500):
        node = whole = json.loads(text)
        while True:
            key = list(node if isinstance(node, dict) else range(len(node)))[
                rng.integers(len(node))
            ]
            if not node[key] or not isinstance(node[key], (dict, list)) or rng.random() < 0.15:
                break
            node = node[key]
        node[key] = junk[rng.integers(len(junk))]
        if rng.random() < 0.2:
            del node[key]
        with contextlib.suppress(sparkl1.InputError):
            model = sparkl1.Model(**document.loads(json.dumps(whole), "m.json")[0])
            assert len(model.coefficients) == 5
            assert all(name in model.summary() for name in model.coefficients)
            loaded += 1
    assert 0 < loaded < 500


def test_a_model_pickled_by_the_first_release_predicts():
    model = pickle.loads((FORMAT_1 / "model.pickle").read_bytes())
    scored = model.predict(pa.table({"x": [1.0], "g": ["b"]}))
    assert scored["prediction"].to_pylist() == pytest.approx([2.0])


class WithFunctions(pickle.Unpickler):
    """One fixture also holds the public functions, whose pickles are no stored data."""

    def find_class(self, module, name):
        is_function = module.startswith("sparkl1") and name.islower() and name in sparkl1.__all__
        return getattr(sparkl1, name) if is_function else super().find_class(module, name)


def unpickled(content):
    if np.__version__ < "2":
        pytest.skip("the fixture holds arrays of numpy 2, which numpy 1 cannot unpickle")
    return WithFunctions(io.BytesIO(content)).load()


def assert_predicts_as_released(scored, name):
    for column, expected in RELEASED_2[name].items():
        assert scored[column].to_pylist() == pytest.approx(expected, 1e-9)


@pytest.mark.parametrize("name", ["models.json", "models.pickle"])
def test_models_of_the_second_release_predict_and_report(name):
    path = FORMAT_2 / name
    models = sparkl1.load_many(path) if name.endswith("json") else unpickled(path.read_bytes())
    scored = sparkl1.predict_many(models, pa.table(RELEASED_2["rows"]), interval=0.9)
    assert_predicts_as_released(scored, "models")
    assert "kind=q" in models[0].summary() and document.loads(document.dumps(models), "")


@pytest.mark.parametrize("name", ["groups", "groups.parquet", "groups.pickle"])
def test_groups_of_the_second_release_predict_also_when_saved_again(name, tmp_path):
    path = FORMAT_2 / name
    is_pickle = name.endswith("pickle")
    groups = unpickled(path.read_bytes()) if is_pickle else sparkl1.load_groups(path, spark=False)
    groups.save(tmp_path / "g")
    for each in (groups, sparkl1.load_groups(tmp_path / "g", spark=False)):
        assert_predicts_as_released(each.predict(pa.table(RELEASED_2["rows"])), "groups")


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_a_scikit_learn_regressor_of_the_second_release_predicts():
    regressor = unpickled((FORMAT_2 / "sklearn.pickle").read_bytes())
    found = regressor.predict([[each] for each in RELEASED_2["rows"]["x"]])
    assert list(found) == pytest.approx(RELEASED_2["line"])


@pytest.mark.usefixtures("plain_sandwich")
def test_every_public_class_and_result_of_the_second_release_unpickles():
    saved = unpickled(gzip.decompress((FORMAT_2 / "objects.pickle.gz").read_bytes()))
    assert all(value is getattr(sparkl1, name) for name, value in saved["names"].items())
    model, rows = saved["model"], pa.table(saved["rows"])
    assert model.predict(rows)["prediction"].to_pylist() == pytest.approx(saved["prediction"])
    leverage = saved["basis"].leverage_scores(rows)["leverage"]
    assert leverage.to_pylist() == pytest.approx(saved["leverage"])
    assert sparkl1.wald_test(model).statistic == pytest.approx(saved["test"].statistic)
    assert "poly(z, 2)" in saved["summary"]._repr_html_() and saved["hyperplane"].certified
    assert saved["sketch"].update([9, 9], ["x", "y"], [1, 2]).fit("y").coefficients == {"x": 2.0}


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
@pytest.mark.parametrize("name", RELEASED_3["predictions"])
def test_what_the_third_release_saved_predicts_as_it_did(name):
    path, rows = FORMAT_3 / name, pa.table(RELEASED_3["rows"])
    if name.endswith("pickle"):
        saved = unpickled(path.read_bytes())
    elif name.startswith("mlflow"):
        pytest.importorskip("mlflow")
        saved = sparkl1.mlflow.load_model(path)
    else:
        saved = (sparkl1.load_groups if "groups" in name else sparkl1.load_many)(path, spark=False)
    if name.startswith("sklearn"):
        scored = {"line": saved.predict(np.c_[rows["x"]])}
    elif isinstance(saved, list):
        scored = sparkl1.predict_many(saved, rows, sort=False, interval=0.9).to_pydict()
    else:
        scored = saved.predict(rows).to_pydict()
    for column, expected in RELEASED_3["predictions"][name].items():
        assert list(scored[column]) == pytest.approx(expected, 1e-9)


def test_the_third_releases_conditions_and_two_way_errors_keep_their_meaning(tmp_path):
    expected = json.loads((FORMAT_3 / "conditions-results.json").read_text())
    sparkl1.load(FORMAT_3 / "conditions.json").save(tmp_path / "again.json")
    model = sparkl1.load(tmp_path / "again.json")
    scored = model.predict(pa.table(expected["scored"]).select(["x", "z"]), interval=0.9)
    for name, table in {"scored": scored, "table": model.table()}.items():
        for column, cells in table.to_pydict().items():
            assert cells == pytest.approx(expected[name][column], abs=1e-9)
    assert sparkl1.wald_test(model).p_value == pytest.approx(expected["p_value"], 1e-9)


def leaves(node, path=()):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node[:2]):
        yield (*path, key), value
        if isinstance(value, (dict, list)):
            yield from leaves(value, (*path, key))


@pytest.mark.filterwarnings("ignore::sparkl1.Sparkl1Warning")
@pytest.mark.parametrize("errors", [True, "bootstrap"])
@pytest.mark.slow
def test_each_edit_of_a_file_is_refused_or_leaves_models_that_work(errors):
    frame = tables.mixed(300)
    formula, replicates = "y ~ a * b + poly(x, 2) + z:b", None if errors is True else 30
    options = {"quantiles": [0.3, 0.6], "standard_errors": errors, "replicates": replicates}
    text, used = document.dumps(sparkl1.fit_many(frame, formula, **options)), 0
    rows = pa.table(frame[:5])
    for path, value in leaves(json.loads(text)):
        edits = {bool: [not value], int: [0, 1, -1], float: [0, -1], str: ["", "text", "number"]}
        shorter = [value[1:], value[::-1]] if isinstance(value, list) else []
        for edit in [None, *shorter, *edits.get(type(value), [])]:
            edited = json.loads(text)
            reduce(getitem, path[:-1], edited)[path[-1]] = edit
            try:
                models = [sparkl1.Model(**each) for each in document.loads(json.dumps(edited), "")]
            except sparkl1.InputError:
                continue
            uses = [models[0].summary, partial(sparkl1.wald_test, models, "z")]
            uses += [partial(sparkl1.predict_many, models, rows, interval=k) for k in (None, 0.9)]
            for use in [
                *uses,
                partial(sparkl1.wald_test, models),
                partial(sparkl1.wald_test, models[0]),
            ]:
                with contextlib.suppress(sparkl1.InputError):
                    used += use() is not None
    assert used > 100
