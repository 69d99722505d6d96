"""Fit a rolling window, publish a model if it is no worse, and score. It needs Airflow 3.

Airflow needs only its Spark provider. That installs pyspark-client, which cannot share an
environment with pyspark, so keep Spark in another: see docs/spark.md.

A day's fit is the next day's candidate. So the two tasks do not wait for each other, and a failed
fit leaves no day unscored. A retry is safe: models and scores appear whole or not at all.
"""

import json
import os
import re
import shutil
import tempfile
import tomllib
from datetime import UTC, datetime, timedelta
from pathlib import Path

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG, Param
from airflow.timetables.interval import CronDataIntervalTimetable

HOME = Path(os.environ.get("SPARKL1_HOME", Path(__file__).resolve().parents[1]))
OPTIONS = HOME / "conf/fit.toml"
PROPERTIES = HOME / "conf" / os.environ.get("SPARKL1_PROPERTIES", "cluster.conf")
WINDOW = int(os.environ.get("SPARKL1_WINDOW", 28))  # days
# A manual run may have no data interval. It then fits the last whole day.
DAY = (
    "{{ params.day or (data_interval_start | default(None)"
    " or dag_run.run_after - macros.timedelta(days=1)) | ds }}"
)
DATA, MODELS = "{{ var.value.sparkl1_data }}", "{{ var.value.sparkl1_models }}"
SCORES = "{{ var.value.get('sparkl1_scores', var.value.sparkl1_models ~ '/scores') }}"
# The options of the fit that also apply to reading its held-out days.
SHARED = (
    "weight format delimiter decimal encoding skip_rows date_order null_values sheet column_names"
)


def settings(path: Path) -> dict[str, str]:
    """For --conf, since with --properties-file Spark skips the site's spark-defaults.conf."""
    return dict(re.findall(r"^[ \t]*(spark\.[^\s=:]+)[ \t=:]+(.*\S)", path.read_text(), re.M))


class SubmitWithSparkl1(SparkSubmitOperator):
    """Ships the checkout's package, unless `py_files` names one that the cluster can reach."""

    def execute(self, context):
        # On YARN in cluster mode, the provider could follow an old attempt only by the REST API.
        if getattr(self, "durable", False) and not self._yarn_track_via_rm_api:
            self.durable = False
        with tempfile.TemporaryDirectory() as folder:
            archive = f"{folder}/sparkl1"
            self.py_files = self.py_files or shutil.make_archive(archive, "zip", HOME, "sparkl1")
            super().execute(context)


with DAG(
    "sparkl1_daily_fit",
    # A plain "@daily" has an empty data interval in Airflow 3.
    schedule=CronDataIntervalTimetable("0 0 * * *", timezone="UTC"),
    start_date=datetime(2013, 1, 1, tzinfo=UTC),
    catchup=False,
    max_active_runs=1,
    params={"day": Param(None, "for a manual run", type=["null", "string"], format="date")},
    default_args={
        "retries": int(os.environ.get("SPARKL1_RETRIES", 2)),
        "retry_delay": timedelta(minutes=5),
    },
):
    spark = {
        "conn_id": "spark_default",
        "conf": settings(PROPERTIES),
        "py_files": os.environ.get("SPARKL1_PY_FILES"),
    }
    SubmitWithSparkl1(
        task_id="fit",
        name="sparkl1-daily-fit",
        application=str(HOME / "jobs/fit.py"),
        files=str(OPTIONS),
        application_args=[
            f"--window={WINDOW}",
            f"{DATA}/day={DAY}",
            f"--config={OPTIONS}",
            f"--output={MODELS}/{DAY}.json",
        ],
        **spark,
    )
    options = {
        k.replace("-", "_"): x for k, x in tomllib.loads(OPTIONS.read_text("utf-8-sig")).items()
    }
    if "by" not in options:
        shared = json.dumps({key: options[key] for key in SHARED.split() if key in options})
        SubmitWithSparkl1(
            task_id="publish_and_score",
            name="sparkl1-daily-publish",
            application=str(HOME / "jobs/publish.py"),
            application_args=[DAY, DATA, MODELS, SCORES, shared],
            max_active_tis_per_dag=1,
            **spark,
        )
