"""Scoring and evaluation of `rides`, as multiples of Spark's scan. Add --connect for Connect."""

import sys
import warnings

import sparkl1
from benchmarks import contenders, datasets
from benchmarks.overheads import medians

FORMULA = f"y ~ {contenders.CURVES['distance']} + {contenders.RIDES_TERMS}"
QUANTILES = contenders.CURVES["quantiles"]


def consumed(frame) -> None:
    frame.write.format("noop").mode("overwrite").save()


def main(connect: bool) -> None:
    sample = datasets.read("few rides")
    models = sparkl1.fit_many(sample, FORMULA, quantiles=QUANTILES, spark=False)
    within = FORMULA.replace(" + zone", "")
    groups = sparkl1.fit_by(sample, "zone", within, quantiles=QUANTILES, spark=False)
    rides = contenders.session(connect).read.parquet(datasets.path_of("rides"))
    actions = {
        "predict_many": lambda: consumed(sparkl1.predict_many(models, rides)),
        "evaluate": lambda: sparkl1.evaluate(models, rides, by="vehicle").collect(),
        "groups": lambda: consumed(groups.predict(rides, unseen="null")),
        "evaluate groups": lambda: sparkl1.evaluate(groups, rides, by="vehicle").collect(),
    }
    scan, *seconds = medians(lambda: consumed(rides), *actions.values())
    for name, own in zip(actions, seconds):
        print(f"{name}: {own:.1f} s, {own / scan:.1f} times the scan")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main("--connect" in sys.argv)
