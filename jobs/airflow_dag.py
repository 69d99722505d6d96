"""Fit one model for each day's data with SparkSubmitOperator.

Airflow needs only its Spark provider. That installs pyspark-client, which cannot share an
environment with pyspark, so keep Spark and sparkl1 in another: see docs/spark.md.

A retry is safe. The model file appears whole or not at all, and a failed or uncertified run
leaves an earlier one in place.
"""

import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG
from airflow.timetables.interval import CronDataIntervalTimetable

HOME = Path(os.environ.get("SPARKL1_HOME", Path(__file__).resolve().parents[1]))
DAY = "{{ data_interval_start | ds }}"

with DAG(
    "sparkl1_daily_fit",
    # A plain "@daily" has an empty data interval in Airflow 3.
    schedule=CronDataIntervalTimetable("0 0 * * *", timezone="UTC"),
    start_date=datetime(2013, 1, 1, tzinfo=UTC),
    catchup=False,
    default_args={
        "retries": int(os.environ.get("SPARKL1_RETRIES", 2)),
        "retry_delay": timedelta(minutes=5),
    },
):
    SparkSubmitOperator(
        task_id="fit",
        conn_id="spark_default",
        name="sparkl1-daily-fit",
        application=str(HOME / "jobs/fit.py"),
        properties_file=str(HOME / "conf" / os.environ.get("SPARKL1_PROPERTIES", "cluster.conf")),
        application_args=[
            "{{ var.value.sparkl1_data }}/day=" + DAY,
            "--config",
            str(HOME / "conf/fit.toml"),
            "--output",
            "{{ var.value.sparkl1_models }}/" + DAY + ".json",
        ],
    )
