import numpy as np
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.linalg import Vectors
from pyspark.ml.tuning import CrossValidator, ParamGridBuilder

import sparkl1
from sparkl1.ml import PinballLossEvaluator, QuantileRegression
from tests import oracle, problems

PROBLEM = problems.wild_weights(np.random.default_rng(0), 300)


@pytest.fixture(scope="module")
def frame(spark):
    return spark.createDataFrame(PROBLEM.table()).coalesce(1)


@pytest.mark.parametrize(
    "make", [Vectors.dense, lambda row: Vectors.sparse(3, dict(enumerate(row))), list]
)
def test_vectors_and_arrays_give_the_optimum_of_highs(make, spark):
    rows = zip(
        map(make, PROBLEM.features.tolist()), PROBLEM.label.tolist(), PROBLEM.weights.tolist()
    )
    frame = spark.createDataFrame(list(rows), ["features", "label", "w"]).coalesce(1)
    model = QuantileRegression(quantile=0.8, weightCol="w", fitIntercept=False).fit(frame)
    best = oracle.highs(PROBLEM.features, PROBLEM.label, 0.8, PROBLEM.weights)
    np.testing.assert_allclose(model.coefficients.toArray(), best, 1e-8)
    loss = PinballLossEvaluator(quantile=0.8, weightCol="w").evaluate(model.transform(frame))
    assert model.model.certified and loss == pytest.approx(
        model.model.objective / PROBLEM.weights.sum()
    )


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


def test_arrays_of_another_length_are_refused(spark):
    frame = spark.createDataFrame(
        [([1.0], 1.0), ([2.0], 3.0), ([1.0, 2.0], 2.0)], ["features", "label"]
    )
    with pytest.raises(sparkl1.InputError, match="differ in length"):
        QuantileRegression().fit(frame)
    with pytest.raises(Exception, match="needs 1 features"):
        QuantileRegression().fit(frame.limit(2)).transform(frame).collect()
