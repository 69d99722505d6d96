"""One contender on one data set, in a process of its own: `DATASET CONTENDER REPEATS ENOUGH`.

It prints a JSON line for each run, and stops early once the runs add up to ENOUGH seconds. The data
is loaded and Spark is started before the clock runs.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pyarrow as pa

import sparkl1
from benchmarks import datasets, floors, groups, lasso

NINE = [0.5, 0.1, 0.2, 0.3, 0.4, 0.6, 0.7, 0.8, 0.9]
PERCENTILES = sorted(np.arange(1, 100) / 100, key=lambda each: each != 0.5)
INFERENCE = {
    "errors": {"standard_errors": True},
    "clusters": {"standard_errors": True, "cluster": "firm"},
    "bootstrap": {"standard_errors": "bootstrap"},
}
RIDES_TERMS = "traffic + rain + stops + rating + zone + vehicle + weekday + airport + C(hour)"
CURVES = {"distance": "bs(km, df=5)", "quantiles": [0.5, 0.1, 0.9]}
WARM_UPS = {
    "rides": "few rides",
    "shops": "few shops",
    "corpus": "notes",
    **{k: k for k in ("slopes", *lasso.ALPHAS_OF)},
}
SLOW_PEER_ROWS = {"statsmodels": 1_000_000, "scikit-learn": 20_000}


@cache
def session(connect: bool = False, heap: str = "4g"):
    from pyspark.sql import SparkSession

    builder = SparkSession.builder.config("spark.driver.memory", heap)
    builder = builder.config("spark.ui.showConsoleProgress", "false").config(
        "spark.ui.enabled", "false"
    )
    if connect:
        builder = builder.config("spark.connect.grpc.binding.address", "127.0.0.1")
    return (builder.remote("local[2]") if connect else builder.master("local[2]")).getOrCreate()


def ours(name, data, distance="km", **options):
    features, has_factors = datasets.schema(name).names[:-1], datasets.has_factors(name)
    if "firm" in features:
        features.remove("firm")
    else:  # the run that warms up
        options.pop("cluster", None)
    terms = [f"y ~ {distance} + {RIDES_TERMS}"] if "km" in features else ["y", features]

    def run():
        models = sparkl1.fit_many(data() if callable(data) else data, *terms, **options)
        coefficients = [models[0].intercept, *models[0].coefficients.values()]
        # A curve's loss is not compared with a line's.
        kind = "loss" if distance == "km" else "objective"
        return {
            **({kind: models[0].objective} if has_factors else {"coefficients": coefficients}),
            "passes": models[0].passes,
            "certified": all(model.certified for model in models),
        }

    return run


def from_path(name, **options):
    return ours(name, datasets.path_of(name), spark=session(), **options)


def from_frame(name, connect=False, **options):
    return ours(name, partial(session(connect).read.parquet, datasets.path_of(name)), **options)


def from_query(name, **options):
    """A filter that keeps every row, so that Spark must do the reading, as for an object store."""
    spark, path = session(), datasets.path_of(name)
    return ours(name, lambda: spark.read.parquet(path).where("y < 1e300"), **options)


def without_cache(name):
    from pyspark.errors import AnalysisException

    def refuse(*_):
        raise AnalysisException("as on serverless compute")

    type(session(True).range(1)).persist = refuse
    return from_frame(name, connect=True)


def from_memory(name, **options):
    return ours(name, datasets.read(name), **options)


def with_slopes(name):
    table = datasets.read(name)

    def run():
        model = sparkl1.fit(table, "y ~ z + C(g) * x")
        return {"loss": model.objective, "passes": model.passes, "certified": model.certified}

    return run


def mllib(name, loss):
    from pyspark.ml.feature import VectorAssembler
    from pyspark.ml.regression import LinearRegression

    spark = session(heap="10g" if loss == "huber" else "4g")  # Huber caches its rows on the heap

    def run():
        frame = spark.read.parquet(datasets.path_of(name))
        vectors = VectorAssembler(inputCols=frame.columns[:-1], outputCol="features").transform(
            frame
        )
        model = LinearRegression(labelCol="y", loss=loss).fit(vectors)
        return {"coefficients": [model.intercept, *model.coefficients]}

    return run


def mllib_formula(name):
    from pyspark.ml.feature import RFormula
    from pyspark.ml.regression import LinearRegression

    spark = session()

    def run():
        frame = spark.read.parquet(datasets.path_of(name))
        if "km" in frame.columns:
            frame = frame.withColumn("hour", frame.hour.cast("string"))
        LinearRegression().fit(RFormula(formula="y ~ .").fit(frame).transform(frame))
        return {}

    return run


def _arrays(name, peer):
    table = datasets.read(name, SLOW_PEER_ROWS.get(peer))
    *design, label = (column.to_numpy() for column in table.columns)
    return np.column_stack([np.ones(len(label)), *design]), label


def statsmodels(name):
    from statsmodels.regression.quantile_regression import QuantReg

    design, label = _arrays(name, "statsmodels")
    return lambda: {
        "coefficients": QuantReg(label, design).fit(0.5).params.tolist(),
        "rows": len(label),
    }


def scikit_learn(name):
    from sklearn.linear_model import QuantileRegressor

    design, label = _arrays(name, "scikit-learn")
    solver = QuantileRegressor(alpha=0, fit_intercept=False, solver="highs-ipm")
    return lambda: {"coefficients": solver.fit(design, label).coef_.tolist(), "rows": len(label)}


def estimator(name, is_ours):
    from sklearn import linear_model

    from sparkl1 import sklearn

    design, label = _arrays(name, None)
    solver = (sklearn if is_ours else linear_model).QuantileRegressor(alpha=0)

    def run():
        solver.fit(design[:, 1:], label)
        return {"coefficients": [solver.intercept_, *solver.coef_]}

    return run


def in_r(name, method, repeats, enough):
    table = datasets.read(name)
    with tempfile.NamedTemporaryFile() as file:
        factors = [each for each in table.schema if not pa.types.is_floating(each.type)]
        for field, column in zip(table.schema, table.columns):
            cells = column.chunk(0).dictionary_encode().indices if field in factors else column
            file.write(cells.to_numpy().astype(float).tobytes())
        file.flush()
        shape = table.shape
        del table, column
        script = Path(__file__).with_name("peers.R")
        arguments = file.name, *shape, method, repeats, len(factors), enough
        subprocess.run(["Rscript", script, *map(str, arguments)], check=True)


CONTENDERS = {
    "sparkl1 path": from_path,
    "sparkl1 DataFrame": from_frame,
    "sparkl1 query": from_query,
    "sparkl1 Connect, no cache": without_cache,
    "sparkl1 Connect": partial(from_frame, connect=True),
    "sparkl1 memory": from_memory,
    "curves query": partial(from_query, **CURVES),
    "curves Connect": partial(from_frame, connect=True, **CURVES),
    "coreset path": partial(from_path, method="coreset"),
    "coreset query": partial(from_query, method="coreset"),
    "percentiles": partial(from_memory, quantiles=PERCENTILES),
    "nine path": partial(from_path, quantiles=NINE),
    "nine memory": partial(from_memory, quantiles=NINE),
    **{
        f"{kind} {source}": partial(fit, **options)
        for kind, options in INFERENCE.items()
        for source, fit in (("memory", from_memory), ("path", from_path))
    },
    "bare path read": lambda name: floors.path_read(session(), name),
    "bare DataFrame read": lambda name: floors.frame_read(session(), name),
    "MLlib least squares": partial(mllib, loss="squaredError"),
    "MLlib RFormula": mllib_formula,
    "MLlib Huber": partial(mllib, loss="huber"),
    "statsmodels": statsmodels,
    "scikit-learn": scikit_learn,
    "sparkl1 class": partial(estimator, is_ours=True),
    "original class": partial(estimator, is_ours=False),
    "sparkl1 formula": with_slopes,
    **{f"sparkl1 lasso {each}": partial(lasso.estimator, each, True) for each in lasso.ALPHAS},
    **{f"highs-ipm {each}": partial(lasso.estimator, each, False) for each in lasso.ALPHAS},
    "sparkl1 Spark ML": lambda name: lasso.on_spark(session(), name),
    "fit_by": lambda name: groups.fit_by(session(), name),
    "applyInPandas": lambda name: groups.apply_in_pandas(session(), name),
}

if __name__ == "__main__":
    dataset, contender = sys.argv[1:3]
    repeats, enough = map(int, sys.argv[3:])
    warnings.simplefilter("ignore")
    if contender.startswith("R "):
        sys.exit(in_r(dataset, contender[2:], repeats, enough))
    if contender not in (*SLOW_PEER_ROWS, "original class"):  # warm the JVM, workers and imports
        CONTENDERS[contender](WARM_UPS.get(dataset, "flights"))()
    fit = CONTENDERS[contender](dataset)
    for _ in range(repeats):
        start = time.perf_counter()
        result = fit()
        print(
            json.dumps({"seconds": (seconds := time.perf_counter() - start), **result}), flush=True
        )
        if (enough := enough - seconds) <= 0:
            break
