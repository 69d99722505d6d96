"""The DAG under a real `airflow dags test`, from Airflow's own virtual environment."""

import datetime as dt
import json
import os
import re

import pandas as pd
import pytest

import sparkl1
from tests import problems
from tests.data.lakes import put
from tests.jobs.commands import ROOT, run
from tests.jobs.test_examples import DEMO_OPTIMUM

pytestmark = pytest.mark.airflow
PROPERTIES = "spark.executor.memory 1g\nspark.executor.cores=1\nspark.log.level ERROR\n"


def connection(master, **extra):
    return json.dumps({"conn_type": "spark", "host": master, "extra": extra})


@pytest.fixture
def airflow(bare_python, spark_home, site, tmp_path):
    """Neither driver nor executors have sparkl1, and the data is behind the site's own mount."""
    (tmp_path / "small.conf").write_text(PROPERTIES)
    variables = {
        "PATH": f"{spark_home / 'bin'}{os.pathsep}{os.environ['PATH']}",
        "PYSPARK_PYTHON": bare_python,
        "SPARK_HOME": spark_home,
        "SPARK_CONF_DIR": site,
        "AIRFLOW_HOME": tmp_path / "airflow",
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW__CORE__DAGS_FOLDER": ROOT / "jobs/airflow_dag.py",
        "AIRFLOW__API__HOST": "127.0.0.1",
        "AIRFLOW_CONN_SPARK_DEFAULT": connection("local[2]"),
        "AIRFLOW_VAR_SPARKL1_DATA": "viewfs://site/lake/data",
        "AIRFLOW_VAR_SPARKL1_MODELS": "viewfs://site/lake/models",
        "SPARKL1_PROPERTIES": tmp_path / "small.conf",
        "SPARKL1_RETRIES": 0,
    }

    def call(*arguments, program="airflow", check=True, **more):
        command = ROOT / ".venv-airflow/bin" / program
        return run(command, *arguments, folder=tmp_path, check=check, **variables | more)

    call("db", "migrate")
    return call


def test_the_dag_saves_the_days_model_and_a_failed_rerun_keeps_it(airflow, tmp_path):
    data = tmp_path / "lake/data/day=2013-01-01/part.parquet"
    output = tmp_path / "lake/models/2013-01-01.json"
    put(data, problems.flights())
    cluster = connection("local-cluster[1,1,2048]")
    airflow("dags", "test", "sparkl1_daily_fit", "2013-01-02", AIRFLOW_CONN_SPARK_DEFAULT=cluster)
    assert sparkl1.load(output).objective == pytest.approx(DEMO_OPTIMUM, rel=1e-12)

    saved = output.read_bytes()
    put(data, problems.flights().assign(hour=float("inf")))
    second = airflow("dags", "test", "sparkl1_daily_fit", "2013-01-02", check=False)
    assert second.returncode != 0 and "holds infinity" in second.stdout + second.stderr
    assert output.read_bytes() == saved
    assert [name for name in os.listdir(output.parent) if name[-4:] != ".crc"] == [output.name]


def test_the_dag_publishes_a_good_model_holds_back_a_worse_one_and_scores(airflow, tmp_path):
    flights, lake = problems.flights().dropna().sample(20_000, random_state=0), tmp_path / "lake"
    days = {day: flights[day - 1 :: 4] for day in (1, 2, 3, 4)}
    for day, rows in days.items():
        put(lake / f"data/day=2013-01-0{day}/part.parquet", rows)
    days[2] = days[2].assign(dep_delay=days[2]["dep_delay"] * 60)  # it was fitted on seconds
    features = ["dep_delay", "distance", "air_time", "hour", "carrier"]
    for day in (1, 2):
        sparkl1.fit(days[day], "arr_delay", features).save(lake / f"models/2013-01-0{day}.json")

    airflow("dags", "test", "sparkl1_daily_fit", "2013-01-04")
    published = (current := lake / "models/current.json").read_bytes()
    model = sparkl1.load(current)
    assert model.coefficients == sparkl1.load(lake / "models/2013-01-01.json").coefficients
    assert model.calibration["rows"] == 5000

    log = airflow(
        "dags",
        "test",
        "sparkl1_daily_fit",
        "2013-01-05",
        AIRFLOW_VAR_SPARKL1_SCORES="viewfs://site/lake/scores",
    )
    assert "held back the model of 2013-01-02" in log.stdout + log.stderr
    assert current.read_bytes() == published
    for day, folder in ((3, "models/scores"), (4, "scores")):
        scored = pd.read_parquet(lake / folder / f"day=2013-01-0{day}")["prediction"]
        expected = model.predict(days[day], unseen="median")["prediction"]
        assert sorted(scored) == pytest.approx(sorted(expected))


def with_a_stand_in(folder):
    """A PATH on which spark-submit only notes what it is asked."""
    (folder / "bin").mkdir()
    (folder / "bin/spark-submit").write_text(f'#!/bin/sh\necho "$@" >> {folder}/calls\n')
    (folder / "bin/spark-submit").chmod(0o755)
    return f"{folder}/bin{os.pathsep}{os.environ['PATH']}"


def test_a_manual_run_fits_the_day_given_or_yesterday_and_ships_its_options(airflow, tmp_path):
    script = """
from airflow.models import DagBag
dag = DagBag().dags["sparkl1_daily_fit"]
for conf in (None, {"day": "2020-02-29"}):
    dag.test(logical_date=None, run_conf=conf)
"""
    today = dt.datetime.now(dt.UTC).date()
    airflow("dags", "reserialize")
    airflow("-c", script, program="python", PATH=with_a_stand_in(tmp_path))
    calls = (tmp_path / "calls").read_text()
    first, second = re.findall(r"day=(\S+)", calls)
    assert first in {
        str(today - dt.timedelta(1)),
        str(dt.datetime.now(dt.UTC).date() - dt.timedelta(1)),
    }
    assert second == "2020-02-29" and f"--files {ROOT}/conf/fit.toml" in calls


def test_the_dag_submits_to_yarn_in_cluster_mode(airflow, tmp_path):
    """A script stands in for spark-submit, so nothing is contacted."""
    path = with_a_stand_in(tmp_path)
    yarn = connection("yarn", **{"deploy-mode": "cluster"})
    airflow(
        "dags",
        "test",
        "sparkl1_daily_fit",
        "2013-01-02",
        PATH=path,
        AIRFLOW_CONN_SPARK_DEFAULT=yarn,
    )
    calls = (tmp_path / "calls").read_text()
    assert "--master yarn" in calls and "--deploy-mode cluster" in calls
