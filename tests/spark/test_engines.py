"""These run on classic Spark and, with `--connect`, on Spark Connect."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import sparkl1
from sparkl1._data.tables.sources import frame_engine
from sparkl1._engines import base
from sparkl1._engines.runner import PassLog
from sparkl1._passes.loss import NormPass
from sparkl1._passes.tally import TallyPass
from tests import problems
from tests.problems import vector


@pytest.fixture(scope="module")
def problem():
    return problems.wild_weights(np.random.default_rng(0), 6000)


@pytest.fixture(scope="module")
def frame(spark, problem):
    return spark.createDataFrame(problem.table())


def fit(data, problem, **options):
    return sparkl1.fit(data, "y", **{"sample_size": 1500, **problem.options(), **options})


def assert_optimal(model, problem):
    assert model.certified and model.rows == len(problem.label)
    np.testing.assert_allclose(vector(model), vector(fit(problem.table(), problem)), 1e-12)


@pytest.mark.filterwarnings("ignore:dropped")
@pytest.mark.runtime
def test_flights_give_rs_optimum_from_a_frame_and_from_a_path(spark, tmp_path):
    problems.flights().to_parquet(tmp_path / "flights.parquet", row_group_size=100_000)
    path, arguments = str(tmp_path / "flights.parquet"), ("arr_delay", problems.FLIGHT_FEATURES)
    for data in (spark.read.parquet(path), path):
        model = sparkl1.fit(data, *arguments)
        assert (model.rows, model.dropped_rows, model.certified) == (327_346, 9430, True)
        assert model.objective == pytest.approx(problems.FLIGHT_OPTIMUM, rel=1e-12)
    rough = sparkl1.fit(path, *arguments, method="coreset", sample_size=20_000)
    assert rough.objective == pytest.approx(problems.FLIGHT_OPTIMUM, rel=1e-3)


@pytest.mark.slow
def test_one_partition_and_empty_partitions_work(frame, problem):
    for layout in (frame.coalesce(1), frame.repartition(5, frame.x0 > 0)):
        assert_optimal(fit(layout, problem), problem)


@pytest.mark.slow
def test_a_deep_tree_leaves_the_driver_two_states_and_gives_the_same_answer(
    frame, problem, monkeypatch
):
    merge, on_driver = TallyPass.merge, []  # workers import the class afresh
    monkeypatch.setattr(TallyPass, "merge", lambda *both: on_driver.append(1) or merge(*both))

    def merges_in_a_pass():
        on_driver.clear()
        model = fit(frame.repartition(6), problem, method="coreset")
        count = len(on_driver) / model.passes
        assert_optimal(fit(frame.repartition(6), problem), problem)
        return count

    assert merges_in_a_pass() >= 4
    monkeypatch.setattr(base, "MERGE_BYTES", 1)
    assert 0 < merges_in_a_pass() <= 2


def test_the_same_layout_and_seed_give_the_same_coreset_fit(frame, problem):
    first, again = (fit(frame, problem, method="coreset", evaluate=False) for _ in range(2))
    assert first == again


def test_bad_input_is_our_error_and_not_a_failed_job(spark, frame):
    for data, cause in [
        (frame.selectExpr("x0", "double('inf') as y"), "'y' holds infinity"),
        (frame.where("false"), "no rows"),
        (frame.selectExpr("x0", "x1 as x0", "y"), "2 columns are named 'x0'"),
        (
            spark.range(5000).selectExpr("concat('u', id) as x0", "id as y"),
            "5,000 levels in 5,000 rows",
        ),
    ]:
        with pytest.raises(sparkl1.InputError, match=cause):
            sparkl1.fit(data, "y", ["x0"])


def test_two_fits_at_once_do_not_disturb_each_other(frame, problem):
    with ThreadPoolExecutor(2) as pool:
        for model in pool.map(lambda seed: fit(frame, problem, seed=seed), range(2)):
            assert_optimal(model, problem)


@pytest.mark.slow
def test_the_other_algorithms_agree_with_the_local_engine(spark, frame, problem):
    table, columns = problem.table(), ["x0", "x1", "y"]
    plane = sparkl1.fit_hyperplane(frame, columns, sample_size=3000)
    assert plane.normal == pytest.approx(sparkl1.fit_hyperplane(table, columns).normal)
    assert sparkl1.fit_lp(frame, "y", p=3).objective == pytest.approx(
        sparkl1.fit_lp(table, "y", p=3).objective
    )
    assert sparkl1.coreset(frame, columns, sample_size=100).count() == 100
    basis = sparkl1.well_conditioned_basis(frame, columns)
    pd.testing.assert_frame_equal(
        basis.leverage_scores(frame).toPandas(), basis.leverage_scores(table)
    )
    updates = (
        table[columns]
        .melt(var_name="column", value_name="delta", ignore_index=False)
        .reset_index(names="row")
    )
    here, there = (
        sparkl1.TurnstileSketch(columns, megabytes=8).update_from(data).fit("y")
        for data in (updates, spark.createDataFrame(updates))
    )
    assert here == there


@pytest.mark.classic
def test_packed_blocks_stand_in_for_arrow_batches(spark, frame, problem):
    spark.conf.set("spark.sql.execution.arrow.useLargeVarTypes", "true")
    try:
        assert_optimal(fit(frame, problem), problem)
    finally:
        spark.conf.unset("spark.sql.execution.arrow.useLargeVarTypes")


@pytest.mark.connect
@pytest.mark.parametrize("refuse_cache", [False, True])
def test_connect_needs_no_settings_and_frees_or_does_without_its_cache(
    refuse_cache, spark, frame, problem, monkeypatch
):
    from pyspark.errors import AnalysisException

    persist, cached = type(frame).persist, []

    def refuse(*_):
        raise AnalysisException("not supported on serverless compute")

    def spy(self, level):
        cached.append(self)
        return persist(self, level)

    monkeypatch.setattr(type(frame), "persist", refuse if refuse_cache else spy)
    get = type(spark.conf).get

    def get_for_pyspark_alone(*arguments):
        ours = sys._getframe(1).f_globals["__name__"].startswith("sparkl1")
        return refuse() if ours else get(*arguments)

    monkeypatch.setattr(type(spark.conf), "get", get_for_pyspark_alone)
    monkeypatch.setattr(type(spark.conf), "set", refuse)
    assert_optimal(fit(frame.repartition(3), problem), problem)
    assert bool(cached) != refuse_cache and not any(each.storageLevel.useDisk for each in cached)


@pytest.mark.classic
@pytest.mark.runtime
def test_a_pass_has_its_name_in_the_ui_and_the_users_description_comes_back(spark):
    context, engine = spark.sparkContext, frame_engine(spark.range(9), lambda *_: iter(()), False)
    context.setJobDescription("nightly")
    try:
        PassLog().run(engine, NormPass(np.ones(1), 2, np.zeros(1)))
        assert context.getLocalProperty("spark.job.description") == "nightly"
    finally:
        context.setJobDescription(None)
    status = context._jsc.sc()
    status.listenerBus().waitUntilEmpty()
    (job,) = status.statusTracker().getJobIdsForTag(engine.tag)
    assert (
        status.statusStore().job(job).description().get() == "nightly | sparkl1: pass 1: evaluate"
    )
    assert engine.progress() == ""
