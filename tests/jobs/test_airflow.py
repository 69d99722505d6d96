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


def test_the_dag_fits_a_window_and_scores_a_day_whose_fit_fails(airflow, tmp_path):
    flights, lake = problems.flights().dropna().sample(15_000, random_state=0), tmp_path / "lake"
    days = {1: flights[::3], 3: flights[1::3], 4: flights[2::3].assign(arr_delay=float("nan"))}
    for day, rows in days.items():
        put(lake / f"data/day=2013-01-0{day}/part.parquet", rows)
    airflow("dags", "test", "sparkl1_daily_fit", "2013-01-04", SPARKL1_WINDOW=5)
    model = sparkl1.load(lake / "models/2013-01-03.json")
    assert model.rows == 10_000 and not (lake / "models/current.json").exists()

    scores = {"AIRFLOW_VAR_SPARKL1_SCORES": "viewfs://site/lake/scores", "SPARKL1_WINDOW": 1}
    assert airflow(
        "dags", "test", "sparkl1_daily_fit", "2013-01-05", check=False, **scores
    ).returncode
    assert sparkl1.load(lake / "models/current.json") == model
    scored = pd.read_parquet(lake / "scores/day=2013-01-04")["prediction"].dropna()
    expected = model.predict(days[4], unseen="null")["prediction"].dropna()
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
    first, second = re.findall(r"--window=28 \S+day=(\S+)", calls)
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
