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


def is_no_worse(candidate, current, rows, **options):
    both = {"candidate": candidate, "current": current}
    if len({frozenset((m.label, m.quantile) for m in models) for models in both.values()}) > 1:
        sys.exit("the labels or quantiles have changed; remove current.json to start anew")
    evaluation = sparkl1.evaluate(both, rows, unseen=UNSEEN, **options)
    evaluation.show(truncate=False)
    losses = evaluation.groupBy("label", "quantile").pivot("model", list(both)).max("loss")
    return all(
        row.candidate is not None and row.candidate <= row.current for row in losses.collect()
    )


def main(day, data, models, scores, options="{}"):
    SparkSession.builder.getOrCreate()
    reading = json.loads(options)
    weight = reading.pop("weight", None)
    yesterday, before = (date.fromisoformat(day) - timedelta(days) for days in (1, 2))
    today, in_use = f"{data}/day={day}", f"{models}/current.json"
    current, candidate = saved(in_use), saved(f"{models}/{before}.json")

    if candidate and saved(f"{models}/{yesterday}.json"):  # so yesterday has data
        held_out = f"{data}/day={yesterday}"
        candidate = sparkl1.calibrate(candidate, held_out, unseen=UNSEEN, **reading)
        if not current or is_no_worse(candidate, current, today, weight=weight, **reading):
            sparkl1.save_many(current := candidate, in_use)
            print(f"published the model of {before}")
        else:
            print(f"held back the model of {before}, which is worse than the one in use")

    if current:
        rules = {"sort": True, "unseen": UNSEEN, "undefined": "null"}
        scored = sparkl1.predict_many(current, today, **rules, **reading)
        scored.write.mode("overwrite").parquet(f"{scores}/day={day}")
    else:
        print("no model is in use yet: the first is published after three days in a row")


if __name__ == "__main__":
    main(*sys.argv[1:])
