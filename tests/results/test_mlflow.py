"""The flavour, against real MLflow with a store in a temporary folder."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sparkl1
from sparkl1.sklearn import QuantileRegressor
from tests.results.awkward import awkward_case
from tests.tables import mixed

pytestmark = pytest.mark.slow  # MLflow takes seconds to import, and more to create its store
TRAIN = mixed(600)
MODELS = sparkl1.fit_many(TRAIN, "y ~ log(x) + a + C(k)", quantiles=[0.1, 0.9], max_passes=9)


@pytest.fixture(scope="module")
def mlflow(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        folder = tmp_path_factory.mktemp("mlflow")
        patch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{folder}/store.db")
        patch.setenv("MLFLOW_EXPERIMENT_ID", "")
        library = pytest.importorskip("mlflow")
        library.set_experiment(experiment_id=library.create_experiment("tests", folder.as_uri()))
        yield library


def test_models_are_logged_registered_and_served(mlflow):
    info = sparkl1.mlflow.log_model(MODELS, "delay", registered_model_name="delay", unseen="null")
    assert mlflow.active_run() is None and sparkl1.mlflow.load_model("models:/delay/1") == MODELS
    assert info.signature.inputs.input_names() == ["x", "a", "k"]
    logged = mlflow.get_run(info.run_id).data
    assert logged.params.items() >= {("quantile_q90", "0.9"), ("max_passes", "9"), ("label", "y")}
    assert logged.metrics["objective_q10"] == MODELS[0].objective
    assert mlflow.get_logged_model(info.model_id).params == logged.params

    served = mlflow.pyfunc.load_model(info.model_uri)
    rows = TRAIN[:9].assign(x=np.arange(1, 10), a=pd.Categorical([*"pqrpqrp", "new", None]))
    for params in ({}, {"unseen": "median"}):
        expected = sparkl1.predict_many(MODELS, rows, **{"unseen": "null"} | params).iloc[:, -2:]
        pd.testing.assert_frame_equal(served.predict(rows, params), expected)


@pytest.mark.parametrize("seed", range(4))
def test_a_pyfunc_predicts_as_its_model_does(mlflow, seed, tmp_path):
    model, table, rules = awkward_case(seed)
    sparkl1.mlflow.save_model(model, tmp_path / "model", **rules)
    found = mlflow.pyfunc.load_model(tmp_path / "model").predict(table.to_pandas())
    np.testing.assert_allclose(found.prediction, model.predict(table, **rules)["prediction"], 1e-11)


def test_a_second_model_in_a_run_keeps_its_own_options(mlflow):
    with mlflow.start_run() as run:
        for name, model in zip(("low", "high"), MODELS):
            sparkl1.mlflow.log_model(model, name)
    params = mlflow.get_run(run.info.run_id).data.params
    assert (params["quantile"], params["high.quantile"]) == ("0.1", "0.9")


def test_a_saved_folder_holds_the_json_and_no_pickle(mlflow, tmp_path):
    named = {"low": MODELS[0], "high": sparkl1.calibrate(MODELS[1], mixed(99))}
    sparkl1.mlflow.save_model(named, tmp_path / "m")
    texts = {path.name: path.read_text() for path in tmp_path.rglob("*") if path.is_file()}
    assert json.loads(texts["model.json"])["models"][1]["method"] == "calibrated"
    assert sparkl1.mlflow.load_model(tmp_path / "m") == named
    assert list(mlflow.pyfunc.load_model(str(tmp_path / "m")).predict(TRAIN)) == ["low", "high"]


def test_mlflows_own_options_work_and_the_folder_holds_the_code(mlflow):
    from mlflow.pyfunc.scoring_server import invocations

    named, simpler = (
        dict(zip(["a b", "a-b"], MODELS)),
        sparkl1.fit_many(TRAIN, "y ~ z", quantiles=[0.1, 0.9]),
    )
    info = sparkl1.mlflow.log_model(
        named, artifact_path="fares", extra_pip_requirements=["polars"], fallback=simpler
    )
    folder = Path(mlflow.artifacts.download_artifacts(info.model_uri))
    required = re.findall(r"(?m)^\w+", (folder / "requirements.txt").read_text())
    assert {"polars", "scipy"} <= set(required) and "sparkl1" not in required
    assert info.name == "fares" and (folder / "code/sparkl1/__init__.py").exists()
    assert sum("objective" in key for key in mlflow.get_run(info.run_id).data.metrics) == 2
    served, row = mlflow.pyfunc.load_model(info.model_uri), {"x": None, "a": "p", "k": 1, "z": 2}
    request = json.dumps({"dataframe_records": [row, row | {"z": None}]})
    answer = invocations(request, "application/json", served, served.metadata.get_input_schema())
    first, second = json.loads(answer.response)["predictions"]
    assert first["a b"] == pytest.approx(simpler[0].predict(row)["prediction"])
    assert second == {"a b": None, "a-b": None}


def test_groups_are_logged_and_served(mlflow):
    groups = sparkl1.fit_by(TRAIN, "a", "y ~ x")
    pooled, rows = sparkl1.fit(TRAIN, "y ~ x"), TRAIN.replace("p", "new")
    uri = sparkl1.mlflow.log_model(groups, "groups", fallback=pooled).model_uri
    assert sparkl1.mlflow.load_model(uri)["q"] == groups["q"]
    found = mlflow.pyfunc.load_model(uri).predict(rows).prediction
    np.testing.assert_array_equal(found, groups.predict(rows, fallback=pooled).prediction)


def test_a_request_may_hold_times_as_text_but_no_code_that_was_rounded(mlflow, tmp_path):
    from mlflow.pyfunc.scoring_server import invocations

    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(TRAIN.z, "h")
    model = sparkl1.fit(TRAIN.assign(at=times, k=TRAIN.k + 2**60), "y ~ at + C(k)")
    sparkl1.mlflow.save_model(model, tmp_path / "m", unseen="median")
    served, row = (
        mlflow.pyfunc.load_model(str(tmp_path / "m")),
        {"at": "2024-01-01T01:00Z", "k": 2**60 + 1},
    )
    request = json.dumps({"dataframe_records": [row]})
    answer = invocations(request, "application/json", served, served.metadata.get_input_schema())
    expected = model.predict(row)["prediction"]
    assert json.loads(answer.response)["predictions"] == [{"prediction": pytest.approx(expected)}]
    with pytest.raises(sparkl1.InputError, match="lost digits"):
        served.predict(pd.DataFrame([row, row | {"k": None}]))


def test_scikit_learns_flavour_has_only_the_public_class_to_trust(mlflow, tmp_path):
    fitted = QuantileRegressor(alpha=0).fit(rows := TRAIN[["x", "z"]], TRAIN.y)
    mlflow.sklearn.save_model(
        fitted,
        tmp_path / "m",
        serialization_format="skops",
        skops_trusted_types=["sparkl1.sklearn.QuantileRegressor"],
        pip_requirements=["sparkl1"],
    )
    loaded = mlflow.sklearn.load_model(str(tmp_path / "m"))
    assert loaded.model_ == fitted.model_ and (loaded.predict(rows) == fitted.predict(rows)).all()
    with pytest.raises(sparkl1.InputError, match="not of the flavour"):
        sparkl1.mlflow.load_model(tmp_path / "m")


@pytest.mark.classic
def test_spark_udf_predicts_as_the_model_does_or_refuses_to_lose_a_zone(mlflow, spark):
    rows = TRAIN.assign(at=pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(TRAIN.z, "h"))
    frame, timed = spark.createDataFrame(rows[:50]), sparkl1.fit(rows, "y ~ at")

    def scored(models):
        udf = mlflow.pyfunc.spark_udf(spark, sparkl1.mlflow.log_model(models).model_uri)
        return [row[0] for row in frame.select(udf()).collect()]

    np.testing.assert_allclose(scored(MODELS), sparkl1.predict_many(MODELS, rows[:50]).iloc[:, -2:])
    zone = spark.conf.get(key := "spark.sql.session.timeZone")
    spark.conf.set(key, "Asia/Tokyo")
    try:
        with pytest.raises(Exception, match="loses the time zone of 'at'"):
            scored(timed)
        spark.conf.set(key, "UTC")
        np.testing.assert_allclose(scored(timed), timed.predict(rows[:50]).prediction)
    finally:
        spark.conf.set(key, zone)
