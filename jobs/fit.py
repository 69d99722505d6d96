"""`sparkl1 fit` for spark-submit, with the same flags. docs/spark.md shows the command.

`--window=N FOLDER/day=DATE`, as the first two arguments, fits the N days that end with that one.
"""

import os
import runpy
import sys
from datetime import date, timedelta


def with_window(arguments: list[str]) -> list[str]:
    """Add the folders of the earlier days. Only the last day must exist."""
    if not arguments or not arguments[0].startswith("--window="):
        return arguments
    from pyspark.sql import SparkSession

    window, last, *flags = arguments
    spark, (folder, _, day) = SparkSession.builder.getOrCreate(), last.rpartition("day=")

    def exists(path: str) -> bool:
        found = spark._jvm.org.apache.hadoop.fs.Path(path)
        return found.getFileSystem(spark._jsc.hadoopConfiguration()).exists(found)

    ages = range(int(window.removeprefix("--window=")) - 1, 0, -1)
    earlier = (f"{folder}day={date.fromisoformat(day) - timedelta(age)}" for age in ages)
    return [*filter(exists, earlier), last, *flags]


def as_shipped(path: str) -> str:
    """In cluster deploy mode, what --files names is in the driver's working folder."""
    name = os.path.basename(path)
    return name if not os.path.exists(path) and os.path.isfile(name) else path


def with_shipped_config(arguments: list[str]) -> list[str]:
    words = [part for word in arguments for part in _split_config(word)]
    return [as_shipped(w) if before == "--config" else w for before, w in zip(["", *words], words)]


def _split_config(word: str) -> list[str]:
    return word.split("=", 1) if word.startswith("--config=") else [word]


if __name__ == "__main__":
    sys.argv[1:] = ["fit", "--engine", "spark", *with_shipped_config(with_window(sys.argv[1:]))]
    runpy.run_module("sparkl1", run_name="__main__")
