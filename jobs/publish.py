"""Publish a daily model if it is no worse than the one in use, and score the day with the winner.

The candidate was fitted two days ago. It is calibrated on yesterday, and both are judged on today,
which neither has seen. Arguments: the day, the folders of data, models and scores, and the
options for reading, with any `weight`, as JSON.
"""

import json
import sys
from datetime import date, timedelta

from pyspark.sql import SparkSession

import sparkl1

UNSEEN = "median"  # the same for calibrating, judging and scoring


def saved(path):
    try:
        return sparkl1.load_many(path)
    except FileNotFoundError:
        return None


def objection(candidate, current, rows, **options):
    """Say why the candidate must not replace the model in use, or return None."""
    if (
        len({frozenset((m.label, m.quantile) for m in models) for models in (candidate, current)})
        > 1
    ):
        return "its labels or quantiles differ; remove current.json to start anew"
    try:
        verdict = sparkl1.challenge(candidate, current, rows, unseen=UNSEEN, **options)
    except sparkl1.InputError as error:  # as when a column is gone
        sparkl1.evaluate(
            candidate, rows, unseen=UNSEEN, **options
        )  # it raises if the fault is here
        return print(f"the model in use no longer fits the data: {error}")
    return None if verdict.accepted else verdict.reason


def publish(day, data, models, weight, reading):
    yesterday, before = (date.fromisoformat(day) - timedelta(days) for days in (1, 2))
    current, candidate = saved(f"{models}/current.json"), saved(f"{models}/{before}.json")
    if not (candidate and saved(f"{models}/{yesterday}.json")):  # so yesterday has data
        return print("there is no candidate: that takes three days in a row")
    candidate = sparkl1.calibrate(candidate, f"{data}/day={yesterday}", unseen=UNSEEN, **reading)
    today = f"{data}/day={day}"
    if reason := current and objection(candidate, current, today, weight=weight, **reading):
        return print(f"held back the model of {before}: {reason}")
    sparkl1.save_many(candidate, f"{models}/current.json")
    print(f"published the model of {before}")


def main(day, data, models, scores, options="{}"):
    SparkSession.builder.getOrCreate()
    reading = json.loads(options)
    try:
        publish(day, data, models, reading.pop("weight", None), reading)
    finally:  # a candidate that cannot be judged fails the task, but does not cost the scores
        if current := saved(f"{models}/current.json"):
            rules = {"unseen": UNSEEN, "undefined": "null"}
            scored = sparkl1.predict_many(current, f"{data}/day={day}", **rules, **reading)
            scored.write.mode("overwrite").parquet(f"{scores}/day={day}")


if __name__ == "__main__":
    main(*sys.argv[1:])
