"""Sparse designs on classic Spark and, with `--connect`, on Spark Connect."""

import numpy as np
import pandas as pd
import pytest

import sparkl1
from sparkl1._data.design import limits
from sparkl1._linalg.normal import two_way
from tests import sparse_tables, tables
from tests.spark.test_formulas_and_groups import is_native

pytestmark = [pytest.mark.filterwarnings("ignore::sparkl1.Sparkl1Warning"), pytest.mark.slow]
OPTIONS = {"quantile": 0.637, "standard_errors": True}


@pytest.fixture(scope="module")
def table():
    return tables.panel(np.random.default_rng(0), 6000, [50, 20], quantile=0.637)


@pytest.fixture(scope="module")
def frame(spark, table):
    return spark.createDataFrame(table.frame.sort_values("g0"))


def test_two_huge_factors_give_the_optimum_and_errors_by_cluster(frame, table, monkeypatch):
    monkeypatch.setattr(limits, "MAX_COLUMNS", 11)
    monkeypatch.setattr(two_way, "FEWEST_LEVELS", 10)
    model = sparkl1.fit(frame, "y", table.features, sample_size=3000, cluster="g0", **OPTIONS)
    assert model.certified and table.loss(model) == pytest.approx(table.optimum(), rel=1e-11)
    expected = table.fit(cluster="g0").standard_errors
    assert model.standard_errors == pytest.approx(expected, rel=0.05, nan_ok=True)


@pytest.mark.runtime
def test_slopes_are_fitted_and_predicted_as_in_process(spark, frame, table, capsys):
    model = sparkl1.fit(frame, "y ~ x0 + g0 * x1", sample_size=4000, **OPTIONS)
    expected = sparkl1.fit(table.frame, "y ~ x0 + g0 * x1", **OPTIONS)
    assert model.certified and model.objective == pytest.approx(expected.objective, rel=1e-11)
    rows = table.frame[:200].copy()
    rows.loc[0, "x1"], rows.loc[1, "g0"], rows.loc[2, "g0"] = np.nan, "new", None
    scored = model.predict(spark.createDataFrame(rows), interval=0.9, unseen="null")
    found, wanted = scored.toPandas(), model.predict(rows, interval=0.9, unseen="null")
    assert list(found) == list(wanted) and is_native(scored, capsys)
    pd.testing.assert_frame_equal(found.iloc[:, -3:], wanted.iloc[:, -3:], rtol=1e-9)


@pytest.mark.ml
def test_the_slopes_in_a_formulas_vectors_stay_sparse(frame, table):
    from pyspark.ml.feature import RFormula

    from sparkl1.ml import QuantileRegression

    encoded = RFormula(formula="y ~ x0 + g0 + g0:x1").fit(frame).transform(frame)
    model = QuantileRegression(quantile=0.637).fit(encoded).model
    expected = sparkl1.fit(table.frame, "y ~ x0 + g0 * x1", quantile=0.637)
    assert model.certified and model.objective == pytest.approx(expected.objective, rel=1e-11)
    lines = model.summary().split("\n\n")[1].splitlines()[1:]
    assert [each.split()[0] for each in lines] == ["intercept", "x0", "g0", "g0:x1"]


@pytest.mark.ml
@pytest.mark.runtime
def test_the_lasso_takes_hashed_words(spark):
    from pyspark.ml.linalg import Vectors

    from sparkl1.ml import QuantileRegression

    matrix, frame, _ = sparse_tables.words(0, 400, 900)
    cells = (dict(zip(100 * np.flatnonzero(row), row[row != 0])) for row in matrix.toarray())
    rows = [(Vectors.sparse(1 << 17, own), float(y)) for own, y in zip(cells, frame.y)]
    data = spark.createDataFrame(rows, ["features", "label"])
    model = QuantileRegression(regParam=1e-3, fitIntercept=False).fit(data)
    found = model.transform(data).select("prediction").toPandas().prediction
    loss = np.abs(frame.y - found).sum() / 2 + 0.4 * np.abs(model.coefficients.toArray()).sum()
    optimum = sparse_tables.penalised_optimum(matrix, frame.y, 0.5, None, 1e-3, free=0)
    assert model.model.certified and loss == pytest.approx(optimum, rel=1e-9)
