"""Large factors on classic Spark and, with `--connect`, on Spark Connect."""

import numpy as np
import pytest

import sparkl1
from sparkl1._engines import base
from sparkl1._inference import kernel
from tests import tables

FEATURES = ["x0", "x1", "g0", "g1"]
pytestmark = pytest.mark.filterwarnings("ignore:.*few rows lie near the plane")


@pytest.fixture(scope="module")
def table():
    """Sorted, so that no partition has all the levels."""
    rng = np.random.default_rng(0)
    table = tables.panel(rng, 6000, [120, 6], quantile=0.637)
    table.frame = table.frame.assign(w=rng.uniform(1, 2, 6000)).sort_values("g0")
    return table


@pytest.fixture(scope="module")
def frame(spark, table):
    return spark.createDataFrame(table.frame)


def test_the_optimum_is_that_of_highs_and_of_the_local_engine(
    frame, table, monkeypatch, plain_sandwich
):
    monkeypatch.setattr(base, "MERGE_BYTES", 300_000)
    options = {**table.options, "reference": {"g0": "L0100"}, "standard_errors": True}
    table = tables.Table(table.frame, options)
    model = sparkl1.fit(frame, "y", FEATURES, weight="w", sample_size=2500, **options)
    local = table.fit()
    assert model.certified and model.passes > local.passes + 1
    assert table.loss(model) == pytest.approx(table.optimum(), rel=1e-11)
    assert model.coefficients == pytest.approx(local.coefficients, abs=1e-9)
    assert model.standard_errors == pytest.approx(local.standard_errors, rel=0.05)


def test_tied_labels_without_an_intercept_reach_each_optimum(frame, table):
    counts = frame.selectExpr(*FEATURES, "greatest(floor(y), 0) as y")
    models = sparkl1.fit_many(
        counts, "y", FEATURES, quantiles=[0.3, 0.8], intercept=False, sample_size=2500
    )
    rows = table.frame[FEATURES].assign(y=np.floor(table.frame.y).clip(0))
    assert len(models) == 2
    for model in models:
        own = tables.Table(rows, {"quantile": model.quantile, "intercept": False})
        assert model.certified and own.loss(model) == pytest.approx(own.optimum(), rel=1e-11)


@pytest.mark.slow
def test_every_partition_samples_the_same_levels_for_the_errors(
    frame, table, monkeypatch, plain_sandwich
):
    monkeypatch.setattr(kernel, "MOST_CELLS", 700)
    options = {"standard_errors": True, "sample_size": 2500}
    model = sparkl1.fit(frame.repartition(3), "y", FEATURES, weight="w", **table.options, **options)
    expected = table.fit(standard_errors=True).standard_errors
    assert np.isnan(expected["g0=L0001"]) and expected["g1=L0001"] > 0
    assert model.standard_errors == pytest.approx(expected, rel=0.05, nan_ok=True)
