"""The wide lasso: our scikit-learn class beside the original, and Spark ML on sparse vectors."""

import numpy as np
from scipy.sparse import csr_array

from benchmarks import datasets

ALPHAS_OF = {"notes": [1e-3, 1e-4, 1e-5], "short": [0.1, 0.01]}
ALPHAS = [alpha for alphas in ALPHAS_OF.values() for alpha in alphas]
SPARK_ALPHAS = {"notes": 1e-3, "corpus": 2e-5}


def _arrays(name):
    *columns, label = (each.chunk(0) for each in datasets.read(name).columns)
    if len(columns) > 1:
        return np.column_stack(columns), np.array(label)
    indices, values = (columns[0].field(each) for each in ("indices", "values"))
    parts = values.values, indices.values, indices.offsets
    return csr_array(tuple(map(np.array, parts))), np.array(label)


def estimator(alpha, is_ours, name):
    from sklearn import linear_model

    from sparkl1 import sklearn

    design, label = _arrays(name)
    solver = (sklearn if is_ours else linear_model).QuantileRegressor(
        alpha=alpha, solver="highs-ipm"
    )

    def run():
        solver.fit(design, label)
        loss = np.abs(label - solver.predict(design)).mean() / 2
        objective = loss + alpha * np.abs(solver.coef_).sum()
        return {"objective": f"{objective:.12g}", "in use": int(np.count_nonzero(solver.coef_))}

    return run


def on_spark(spark, name):
    from pyspark.ml.linalg import VectorUDT
    from pyspark.sql.types import StructType

    from sparkl1.ml import QuantileRegression

    schema = StructType().add("features", VectorUDT()).add("y", "double")

    def run():
        frame = spark.read.schema(schema).parquet(datasets.path_of(name))
        model = QuantileRegression(labelCol="y", regParam=SPARK_ALPHAS[name]).fit(frame).model
        in_use = int(np.count_nonzero(list(model.coefficients.values())))
        return {"passes": model.passes, "certified": model.certified, "in use": in_use}

    return run
