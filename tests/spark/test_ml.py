from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import OneHotEncoder, RFormula, VectorAssembler
from pyspark.ml.linalg import Vectors
from pyspark.ml.tuning import CrossValidator, ParamGridBuilder

import sparkl1
from sparkl1.ml import PinballLossEvaluator, QuantileRegression, QuantileRegressionModel
from tests import oracle, problems
from tests.results.models import FORMAT_2, RELEASED_2

pytestmark = pytest.mark.ml
PROBLEM = problems.wild_weights(np.random.default_rng(0), 300)


@pytest.fixture(scope="module")
def frame(spark):
    return spark.createDataFrame(PROBLEM.table()).coalesce(1)


def sparse(row):
    return Vectors.sparse(3, dict(enumerate(row)))


def dense_or_sparse(row):
    return Vectors.dense(row) if row[0] > 0 else sparse(row)


@pytest.mark.parametrize("make", [Vectors.dense, sparse, dense_or_sparse, list])
def test_vectors_and_arrays_give_the_optimum_of_highs(make, spark):
    rows = zip(
        map(make, PROBLEM.features.tolist()), PROBLEM.label.tolist(), PROBLEM.weights.tolist()
    )
    frame = spark.createDataFrame(list(rows), ["features", "label", "w"]).coalesce(1)
    model = QuantileRegression(quantile=0.8, weightCol="w", fitIntercept=False).fit(frame)
    best = oracle.highs(PROBLEM.features, PROBLEM.label, 0.8, PROBLEM.weights)
    np.testing.assert_allclose(model.coefficients.toArray(), best, 1e-8)
    loss = PinballLossEvaluator(quantile=0.8, weightCol="w").evaluate(model.transform(frame))
    assert "one-hot runs" not in model.model.summary()
    assert model.model.certified and loss == pytest.approx(
        model.model.objective / PROBLEM.weights.sum()
    )


@pytest.mark.runtime
@pytest.mark.slow
def test_a_pipeline_is_saved_overwritten_and_loaded(frame, tmp_path):
    stages = [
        VectorAssembler(inputCols=PROBLEM.names, outputCol="v"),
        QuantileRegression(featuresCol="v", labelCol="y"),
    ]
    fitted, path = Pipeline(stages=stages).fit(frame), str(tmp_path / "pipeline")
    fitted.save(path)
    fitted.write().overwrite().save(path)
    loaded = PipelineModel.load(path)
    assert loaded.stages[1].model == fitted.stages[1].model
    assert loaded.transform(frame).collect() == fitted.transform(frame).collect()


def test_an_estimator_is_overwritten_only_on_request(spark, tmp_path):
    path = str(tmp_path / "estimator")
    QuantileRegression(quantile=0.1).save(path)
    with pytest.raises(Exception, match="exists"):
        QuantileRegression().save(path)
    QuantileRegression(quantile=0.7).write().overwrite().save(path)
    assert QuantileRegression.load(path).getQuantile() == 0.7


@pytest.mark.slow
def test_cross_validation_finds_the_quantile_that_the_evaluator_scores(frame):
    estimator = QuantileRegression(labelCol="y")
    grid = ParamGridBuilder().addGrid(estimator.quantile, [0.2, 0.9]).build()
    evaluator = PinballLossEvaluator(labelCol="y", quantile=0.9)
    search = CrossValidator(
        estimator=estimator, estimatorParamMaps=grid, evaluator=evaluator, numFolds=2, parallelism=2
    )
    assert (
        search.fit(frame.selectExpr("array(x0, x1, x2) as features", "y")).bestModel.getQuantile()
        == 0.9
    )


@pytest.mark.slow
def test_arrays_of_another_length_are_refused(spark):
    frame = spark.createDataFrame(
        [([1.0], 1.0), ([2.0], 3.0), ([1.0, 2.0], 2.0)], ["features", "label"]
    )
    with pytest.raises(sparkl1.InputError, match="differ in length"):
        QuantileRegression().fit(frame)
    with pytest.raises(Exception, match="needs 1 features"):
        QuantileRegression().fit(frame.limit(2)).transform(frame).collect()


@pytest.fixture(scope="module")
def shops(spark):
    rng, rows = np.random.default_rng(1), 600
    shop, x = rng.permutation(rows) % 40, rng.normal(size=rows)
    table = {"shop": shop, "name": [f"s{k}" for k in shop], "day": rng.choice(["a", "b"], rows)}
    table |= {"x": x, "y": x + shop % 7 + rng.normal(size=rows)}
    return spark.createDataFrame(pd.DataFrame(table)).coalesce(2)


def assert_optimal(model, frame, label):
    """`frame` holds the model's predictions."""
    rows = frame.select("features", label, "prediction").collect()
    design = np.array([[1, *row[0].toArray()] for row in rows])
    y, predictions = np.array([row[1:] for row in rows]).T
    x = [model.intercept, *model.coefficients]
    np.testing.assert_allclose(predictions, design @ x, atol=1e-12)
    assert oracle.loss(design, y, x, 0.71) == pytest.approx(oracle.optimum(design, y, 0.71), 1e-9)


def line_names(model):
    return [line.split()[0] for line in model.model.summary().split("\n\n")[1].splitlines()[1:]]


@pytest.mark.slow
def test_a_formulas_terms_are_named_in_the_summary_and_after_loading(shops, tmp_path):
    encoded = RFormula(formula="y ~ x + name + day:x").fit(shops).transform(shops)
    with pytest.warns(sparkl1.Sparkl1Warning, match=r"'features\[41\]': linearly dependent"):
        fitted = QuantileRegression(quantile=0.71).fit(encoded)
    fitted.save(str(tmp_path / "model"))
    loaded = QuantileRegressionModel.load(str(tmp_path / "model"))
    assert_optimal(loaded, loaded.transform(encoded), "label")
    assert line_names(loaded)[:3] == ["intercept", "x", "name"]
    assert sorted(line_names(loaded)[3:]) == ["day_a:x", "day_b:x"]
    assert list(loaded.model.coefficients) == [f"features[{k}]" for k in range(42)]
    assert f"{len(loaded.model._timings)}: one-hot runs" in loaded.model.summary()
    assert loaded.model is loaded.model
    loaded.model.save(tmp_path / "plain.json")
    assert sparkl1.load(tmp_path / "plain.json") == fitted.model


@pytest.mark.slow
def test_an_encoders_last_and_invalid_levels_are_set_to_zero(shops):
    encoder = OneHotEncoder(inputCol="shop", outputCol="hot", dropLast=False, handleInvalid="keep")
    assembler = VectorAssembler(inputCols=["hot", "x"], outputCol="features")
    encoded = assembler.transform(encoder.fit(shops).transform(shops))
    with pytest.warns(sparkl1.Sparkl1Warning, match=r"^'features\[39\]', 'features\[40\]': lin"):
        model = QuantileRegression(labelCol="y", quantile=0.71).fit(encoded)
    assert_optimal(model, model.transform(encoded), "y")
    assert line_names(model) == ["intercept", "hot", "x"]


@pytest.mark.filterwarnings("ignore:.*linearly dependent", "ignore:dropped 1 of")
@pytest.mark.slow
def test_long_sparse_vectors_are_fitted_and_scored(spark):
    size, used = 100_000, range(0, 100_000, 2000)
    rows = [(Vectors.sparse(size, {k: 1}), k + noise) for k in used for noise in (-1.0, 0.5, 9.0)]
    frame = spark.createDataFrame([(None, 1.0), *rows], ["features", "label"]).coalesce(1)
    model = QuantileRegression(fitIntercept=False).fit(frame)
    assert model.numFeatures == size and line_names(model) == ["features[0:100000]"]
    found = [row.prediction for row in model.transform(frame).select("prediction").collect()]
    assert found[0] is None and found[1::3] == pytest.approx([k + 0.5 for k in used])


def test_a_model_that_version_0_1_saved_scores_every_form_of_vector(spark):
    model = QuantileRegressionModel.load(str(Path(__file__).with_name("ml-model-v1")))
    assert (model.intercept, list(model.coefficients)) == (1, [2, -3])
    assert line_names(model) == ["intercept", "features[0]", "features[1]"]
    vectors = [Vectors.dense(1, 2), Vectors.sparse(2, {1: 2}), Vectors.sparse(2, {}), None]
    vectors.append(Vectors.sparse(2, {0: np.nan}))
    frame = spark.createDataFrame([(each,) for each in vectors], ["features"])
    *found, last = (row.prediction for row in model.transform(frame).collect())
    assert found == [-3, -5, 1, None] and np.isnan(last)
    with pytest.raises(Exception, match="needs 2 features"):
        model.transform(spark.createDataFrame([(Vectors.sparse(3, {}),)], ["features"])).collect()


def test_a_model_folds_its_coefficients_once_and_takes_its_estimators_params(spark, capsys):
    local = spark.sql("select array(x) as features, 2 * x as label from values (1d), (2d) t(x)")
    estimator = QuantileRegression()
    scored = estimator.fit(local).transform(local, {estimator.predictionCol: "p"})
    scored.explain()
    assert "Project" in (plan := capsys.readouterr().out) and "split(" not in plan
    assert [row.p for row in scored.collect()] == [2, 4] and scored.columns[2:] == ["p"]


def test_the_evaluator_tells_of_unscored_rows_and_refuses_bad_weights(spark):
    values = (
        "values (1d, 3d, 2d), (50d, null, 1d), (9d, double('nan'), -1d) t(label, prediction, w)"
    )
    rows = spark.sql(f"select * from {values}")
    with pytest.warns(sparkl1.Sparkl1Warning, match="leaves out 2 of 3 rows.*2 have no prediction"):
        assert PinballLossEvaluator().evaluate(rows) == 1
    with pytest.raises(sparkl1.InputError, match="below zero"):
        PinballLossEvaluator(weightCol="w").evaluate(rows)


@pytest.mark.slow
def test_a_label_of_zero_on_the_plane_is_covered_despite_rounding(spark):
    rows = spark.range(5).selectExpr("array(0.1D * (id + 3)) as features", "id / 7 as label")
    model = QuantileRegression().fit(rows)
    near = spark.range(5).selectExpr("array(0.3D - id * 1e-16) as features", "0D as label")
    assert model.transform(near).where("prediction < 0").count() > 0
    assert model.evaluate(near).coverage == 1


def test_a_model_of_the_second_release_loads(spark):
    model = QuantileRegressionModel.load(str(FORMAT_2 / "ml"))
    found = np.outer(RELEASED_2["rows"]["x"], model.coefficients.toArray())[:, 0] + model.intercept
    assert list(found) == pytest.approx(RELEASED_2["line"])


@pytest.mark.slow
@pytest.mark.usefixtures("plain_sandwich")
def test_the_model_predicts_a_vector_evaluates_and_has_a_summary(frame):
    rows = VectorAssembler(inputCols=PROBLEM.names, outputCol="features").transform(frame)
    estimator = QuantileRegression(labelCol="y", weightCol="w", quantile=0.8, standardErrors=True)
    model = estimator.fit(rows)
    assert model.uid == estimator.uid and model.hasSummary
    expected = PROBLEM.features @ model.coefficients.toArray() + model.intercept
    first = PROBLEM.features[0]
    for vector in (Vectors.dense(first), Vectors.sparse(3, dict(enumerate(first))), list(first)):
        assert model.predict(vector) == pytest.approx(expected[0])
    with pytest.raises(sparkl1.InputError, match="needs 3 features, not 2"):
        model.predict([1, 2])
    found = model.evaluate(rows.selectExpr("features", "w", "y + 0.01 as y"))
    covered = np.average(PROBLEM.label + 0.01 <= expected, weights=PROBLEM.weights)
    assert (found.coverage, found.numInstances, found.unscored) == (pytest.approx(covered), 300, 0)
    assert model.evaluate(rows).loss == pytest.approx(
        model.summary.objective / PROBLEM.weights.sum()
    )
    assert model.summary.coefficientStandardErrors[-1] == model.model.standard_errors["intercept"]
    assert model.summary == model.model.summary() and model.summary.certified


@pytest.mark.parametrize(
    "kind", [QuantileRegression, QuantileRegressionModel, PinballLossEvaluator]
)
def test_every_param_has_its_setter_and_getter(kind):
    values = {"toString": "text", "toFloat": 0.25, "toInt": 7, "toBoolean": False, "identity": True}
    for param in (each for each in kind().params if not each.name.startswith("_")):
        name, value = param.name[0].upper() + param.name[1:], values[param.typeConverter.__name__]
        assert getattr(getattr(kind(), f"set{name}")(value), f"get{name}")() == value
