"""What each way to find standard errors costs on Spark, beside the same fit without them."""

import tempfile
import time
import warnings

import numpy as np
import pandas as pd

import sparkl1
from benchmarks import contenders

ROWS = 2_000_000
NUMBERS = " + ".join(f"x{k}" for k in range(5))
CASES = {
    "Kernel": (f"y ~ {NUMBERS}", {}),
    "Kernel, 10,000 clusters": (f"y ~ {NUMBERS}", {"cluster": "firm"}),
    "Kernel, two ways to cluster": (f"y ~ {NUMBERS}", {"cluster": ["firm", "state"]}),
    "Jackknife, 20 clusters": (f"y ~ {NUMBERS}", {"cluster": "state"}),
    "Bootstrap, for 100 rows beyond the plane": (f"y ~ {NUMBERS}", {"quantile": 1 - 100 / ROWS}),
    "Bootstrap, for counts": (f"count ~ {NUMBERS}", {}),
    "A panel's bias, 10,000 levels": (f"y ~ {NUMBERS} | firm", {}),
}


def table() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(ROWS, 5))).add_prefix("x")
    rows["y"], rows["count"] = rows.x0 + rng.laplace(size=ROWS), rng.poisson(3.67, ROWS)
    return rows.assign(firm=rng.integers(10_000, size=ROWS), state=rng.integers(20, size=ROWS))


def timed(path: str, formula: str, **options) -> tuple[sparkl1.Model, float]:
    start = time.perf_counter()
    model = sparkl1.fit(contenders.session().read.parquet(path), formula, **options)
    return model, time.perf_counter() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        table().to_parquet(path := f"{folder}/rows.parquet", row_group_size=ROWS // 4)
        timed(path, CASES["Kernel"][0], cluster="firm")
        for name, (formula, options) in CASES.items():
            plain, before = timed(path, formula, quantile=options.get("quantile", 0.5))
            model, after = timed(path, formula, standard_errors=True, **options)
            more = f"{model.passes - plain.passes} | {before:.1f} | {after:.1f}"
            print(f"| {name} | {more} |", model._errors.kind, *model._errors.doubts, flush=True)
