"""Let the newest fit challenge the model in use, and score a day with the winner.

Both are judged on that day, which neither has seen. Arguments: the day, the folders of data,
models and scores, and the options for reading, with any `weight`, as JSON.

In the folder of models, `<day>.json` is the fit that ends on a day, `in_use/<day>.json` is the one
chosen to score it, and `current.json` is the one chosen for the newest day.
"""

import json
import os
import sys
from urllib.parse import urlparse

from pyspark.sql import SparkSession

import sparkl1

DAY_FILE = "????-??-??.json"


def in_hadoop(path):
    """Return the file system that holds a path, and the path as Hadoop takes it."""
    spark = SparkSession.builder.getOrCreate()
    found = spark._jvm.org.apache.hadoop.fs.Path(path)
    return found.getFileSystem(spark._jsc.hadoopConfiguration()), found


def days_in(folder):
    """List the days that have a model. With no scheme, a model is on the driver's own disk."""
    folder = folder if urlparse(folder).scheme else f"file:{os.path.abspath(folder)}"
    system, pattern = in_hadoop(f"{folder}/{DAY_FILE}")
    return [file.getPath().getName()[:10] for file in system.globStatus(pattern) or ()]


def saved(path):
    try:
        return sparkl1.load_many(path)
    except FileNotFoundError:
        return None


def objection(candidate, current, rows, **options):
    """Say why the candidate must not replace the model in use, or return None."""
    if {(m.label, m.quantile) for m in candidate} != {(m.label, m.quantile) for m in current}:
        return "its labels or quantiles differ; remove current.json to start anew"
    verdict = sparkl1.challenge(candidate, current, rows, **options)
    return None if verdict.accepted else verdict.reason


def replace_folder(frame, folder, name):
    """Write beside the old rows and then swap, since Spark's overwrite deletes them first."""
    (system, target), (_, staged), (_, old) = (
        in_hadoop(f"{folder}/{own}") for own in (name, f".{name}.new", f".{name}.old")
    )
    frame.write.mode("overwrite").parquet(staged.toString())
    if system.exists(target):
        system.delete(old, True)
        system.rename(target, old)
    if system.exists(target) or not system.rename(staged, target):
        raise OSError(f"{staged} could not take the place of {target}")
    system.delete(old, True)


def main(day, data, models, scores, options="{}"):
    reading, rows = json.loads(options), f"{data}/day={day}"
    weight = reading.pop("weight", None)
    fits, history = days_in(str(models)), days_in(f"{models}/in_use")
    rules = {"unseen": "null", "fallback": saved(f"{models}/fallback.json"), **reading}

    # A backfill sees only what existed on its day, and leaves current.json alone.
    if is_backfill := any(other > day for other in fits + history):
        last = max((other for other in history if other <= day), default=None)
        in_use = last and saved(f"{models}/in_use/{last}.json")
    else:
        in_use = saved(f"{models}/current.json")

    try:
        if fitted := max((other for other in fits if other < day), default=None):
            candidate = sparkl1.load_many(f"{models}/{fitted}.json")
            if reason := in_use and objection(candidate, in_use, rows, weight=weight, **rules):
                print(f"held back the model of {fitted}: {reason}")
            else:
                in_use = candidate
                print(f"{'chose' if is_backfill else 'published'} the model of {fitted}")
    finally:  # a candidate that cannot be judged fails the task, but does not cost the scores
        if in_use:
            scored = sparkl1.predict_many(in_use, rows, undefined="null", **rules)
            if scored.isEmpty():
                raise sparkl1.InputError(f"{rows} has no rows, so any earlier scores stay")
            # The history comes first, since it tells a later run that this day has been reached.
            sparkl1.save_many(in_use, f"{models}/in_use/{day}.json")
            if not is_backfill:
                sparkl1.save_many(in_use, f"{models}/current.json")
            replace_folder(scored, scores, f"day={day}")
        else:
            print(f"{day} is not scored, since no model was fitted before it")


if __name__ == "__main__":
    main(*sys.argv[1:])
