"""A model means the same on Spark as in process, wherever its table is held."""

import importlib.util
import itertools

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import sparkl1
from sparkl1._cli.output import TableOutput
from tests.data.lakes import line, put, random_text
from tests.data.test_columns import STORED, of_levels


@pytest.mark.slow
def test_a_code_is_one_level_however_spark_stores_it(spark, tmp_path):
    """A union of the predictions makes one job for each kind."""
    forms = {f"{kind}{k}": cells for kind, own in STORED.items() for k, cells in enumerate(own)}
    put(tmp_path / "t.parquet", forms)
    frame = spark.read.parquet(str(tmp_path / "t.parquet"))
    for kind, own in STORED.items():
        names = [f"{kind}{k}" for k in range(len(own))]
        scored = [
            of_levels(cells).predict(frame.selectExpr(f"{name} as k")).select("prediction")
            for cells, name in itertools.product([own[0], own[-1]], names)
        ]
        while len(scored) > 1:
            scored = [*scored[2:], scored[0].union(scored[1])]
        assert [row[0] for row in scored[0].collect()] == [4, 7] * (2 * len(own))


@pytest.mark.runtime
@pytest.mark.filterwarnings("ignore:.*nearly one for each row")
def test_many_numeric_codes_match_through_a_join(spark):
    codes = np.arange(150) + 10_000_000
    model = sparkl1.fit(pa.table({"k": codes, "y": codes % 7}), "y", categorical=["k"])
    frame = spark.range(151).selectExpr("id + 1e7 as k").coalesce(1)
    found = [row.prediction for row in model.predict(frame, unseen="null").collect()]
    assert found[:-1] == pytest.approx(codes % 7) and found[-1] is None


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_fit_and_predict_agree_wherever_the_table_is_held(seed, spark, mounted, tmp_path):
    rng, rows = np.random.default_rng(seed), 41
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=rows).round(4),
            "city": rng.choice(["Köln", "a,b", "Lima"], rows),
            "code": rng.choice([1, 20, 10_000_000], rows),
            "day": (
                pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(99, size=rows), "D")
            ).date,
            "flag": rng.random(rows) < 0.5,
            "y": rng.normal(size=rows).round(4),
        }
    )
    frame.to_csv(tmp_path / "t.csv", index=False)
    put(tmp_path / "t.parquet", frame)
    held = [(frame, False), (pa.table(frame), False), (spark.createDataFrame(frame), spark)]
    held += [(tmp_path / f"t.{form}", False) for form in ("csv", "parquet")]
    held += [(mounted(tmp_path / "t.csv"), spark)]
    if polars := importlib.util.find_spec("polars") and importlib.import_module("polars"):
        held += [(polars.read_parquet(tmp_path / "t.parquet"), False)]
    options = {"features": list(frame)[:-1], "categorical": ["code"], "quantile": 0.37}
    truth = sparkl1.fit(frame, "y", **options)
    for data, session in held:
        model = sparkl1.fit(data, "y", spark=session, **options)
        assert model.coefficients == pytest.approx(truth.coefficients, abs=1e-9)
        scored = truth.predict(data, spark=session)
        scored = scored.select("prediction").toPandas() if session else scored
        assert np.asarray(scored["prediction"]) == pytest.approx(
            truth.predict(frame).prediction.to_numpy()
        )


@pytest.mark.runtime
@pytest.mark.slow
def test_what_pandas_saved_means_the_same_behind_a_scheme(spark, mounted, tmp_path):
    frame = pd.DataFrame(
        {
            "k": pd.Categorical([1, 2, 3, 1]),
            "wait": pd.to_timedelta([1, 2, 3, 5], "s"),
            "y": [1, 9, 0, 5],
        },
        index=pd.Index([7, 3, 5, 1], name="id"),
    )
    frame.to_parquet(tmp_path / "t.parquet")
    model = sparkl1.fit(path := mounted(tmp_path / "t.parquet"), "y", spark=spark)
    assert model.coefficients == pytest.approx({"k=2": 7, "k=3": -3, "wait": 1})
    for data in (path, spark.createDataFrame(frame.astype({"k": int}))):
        scored = model.predict(data, spark=spark).select("prediction").collect()
        assert [row[0] for row in scored] == pytest.approx([1, 9, 0, 5])


@pytest.mark.runtime
@pytest.mark.slow
def test_text_is_kept_and_numbers_are_numbers_in_parquet(spark, rng, tmp_path):
    rows, model = random_text(rng, tmp_path / "in.csv"), sparkl1.fit(pa.table(line(3)), "y")
    scored = model.predict(tmp_path / "in.csv", spark=spark).select("a", "b").collect()
    assert list(map(list, scored)) == [row[:2] for row in rows]
    texts = {"zip": ["01", "2"], "version": ["1.1", "1.10"], "german": ["1.200", "950"]}
    put(tmp_path / "n.csv", {"x": [1, 2], "y": ["3.5", "NA"], "n": ["", "7"], **texts})
    output = TableOutput.named(str(tmp_path / "out"), is_folder=True)
    output.write(model.predict(tmp_path / "n.csv", spark=spark), spark)
    expected = {"y": [3.5, None], "n": [None, 7], **texts}
    assert parquet.read_table(tmp_path / "out", columns=list(expected)).to_pydict() == expected


@pytest.mark.filterwarnings("ignore:.*nearly one for each row")
def test_a_csv_that_spark_wrote_is_read_back(spark, tmp_path):
    levels = ["a", '27" screen, used', '"', 'x\\y, "z"', "C:\\dir"]
    frame = spark.createDataFrame([(level, k) for k, level in enumerate(levels)], "k string, y int")
    frame.coalesce(1).write.csv(str(tmp_path / "t"), header=True)
    model = sparkl1.fit(tmp_path / "t", "y", ["k"], reference={"k": "a"}, spark=False)
    assert model.coefficients == pytest.approx(
        {f"k={level}": k for k, level in enumerate(levels) if k}
    )
