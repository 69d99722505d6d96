"""Which files a path means, and what their folders say."""

import datetime as dt
import errno
import os

import pyarrow as pa
import pytest

import sparkl1
from sparkl1._data.files.listing.paths import Pattern
from tests.data.lakes import databricks_jobs, line, put


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(path, features=("x",), **options):
    return sparkl1.fit(path, "y", features, spark=False, **options)


def scored(path):
    return fit(pa.table(line(3))).predict(path, spark=False)


@pytest.mark.parametrize(
    ("glob", "selected", "passed_over"),
    [
        ("*.csv", "a.csv c.csv/p.csv", "b/a.csv .a.csv _a.csv c.csv/_p"),
        ("**/*.csv", "a.csv b/c/a.csv _k=1/a.csv", "_temporary/a.csv .k=1.new/a.csv a.tsv"),
        ("k=[1-3]", "k=2/p", "k=4/p k=22/p k=2/p._COPYING_"),
        ("k=[!1]/?", "k=2/p", "k=1/p k=2/pp"),
        ("a[[]1]/*", "a[1]/p", "a1/p"),
    ],
)
def test_globs_select(glob, selected, passed_over):
    names = f"{selected} {passed_over}".split()
    for number, name in enumerate(names):
        put(f"t/{name}", {"x": [number]}, "csv")
    assert sorted(names[int(k)] for k in scored(f"t/{glob}")["x"].to_pylist()) == sorted(
        selected.split()
    )
    pattern = Pattern.parse(f"/t/{glob}")
    assert [name for name in names if pattern.may_select(f"/t/{name}", False)] == selected.split()


@pytest.mark.parametrize("glob", ["{a,b}/p.csv", "[^b]/p.csv", "\\a/*"])
def test_a_glob_that_only_hadoop_knows_is_refused_and_a_list_does_its_work(glob):
    for name in "abc":
        put(f"t/{name}/p.csv", line(3))
    with pytest.raises(sparkl1.InputError, match="give a list of paths"):
        fit(f"t/{glob}")
    assert fit(["t/a", "t/b/p.csv", "t/[ab]/*"]).rows == 6


@pytest.mark.parametrize(("call", "name"), [("stat", "t/_delta_log"), ("listdir", "t/k=2")])
def test_a_failing_disk_is_not_taken_for_an_absent_log_or_an_empty_folder(call, name, monkeypatch):
    for key in (1, 2):
        put(f"t/k={key}/p.parquet", line(3))
    working = getattr(os, call)

    def failing(path, **options):
        if str(path).endswith(name):
            raise OSError(errno.EIO, "Input/output error", path)
        return working(path, **options)

    monkeypatch.setattr(os, call, failing)
    with pytest.raises(sparkl1.InputError, match=f"{name} cannot be read"):
        fit("t/k=*")


@pytest.mark.parametrize(
    "values", [("89014103211118510720", "89014103211118510721"), ("2E1", "20"), ("1.1", "1.10")]
)
def test_two_partitions_are_two_groups(values):
    for slope, value in enumerate(values, 1):
        put(f"t/k={value}/p.parquet", line(9, slope))
    groups = sparkl1.fit_by("t", "k", "y ~ x", spark=False)
    assert [groups[value][0].coefficients["x"] for value in values] == [1, 2]


@pytest.mark.parametrize("path", ["t", "t/**/*.parquet", "t/*"])
def test_unfinished_output_is_not_data(path):
    put("t/day=1/p.parquet", line(100))
    for stray in (".day=2.01.new/p.parquet", "day=1/q.parquet._COPYING_", "_temporary/p.parquet"):
        put(f"t/{stray}", line(300, 9), "parquet")
    assert fit(path).rows == 100


def test_an_empty_path_is_not_the_working_folder():
    put("p.csv", line(3))
    with pytest.raises(sparkl1.InputError, match="path is empty"):
        fit("")


def test_a_name_that_exists_is_no_glob_and_may_be_hidden():
    for name, rows in (("t[1]/p.csv", 5), ("t1/p.csv", 6), ("_p.csv", 7)):
        put(name, line(rows))
    assert [fit(path).rows for path in ("t[1]", "t[12]", "_p.csv")] == [5, 6, 7]


def test_a_file_uri_is_unquoted_only_where_the_name_as_written_is_absent(tmp_path):
    put("a b#?/p.csv", line(5))
    assert fit((tmp_path / "a b#?").as_uri()).rows == fit(f"file:{tmp_path}/a b#?").rows == 5
    put("a%20b%23%3F/p.csv", line(6))
    assert fit((tmp_path / "a b#?").as_uri()).rows == 6


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_the_partition_value_na_is_a_level_among_words_and_missing_among_numbers(form):
    for region, code in (("EU", 1), ("NA", 2), ("null", "NA")):
        put(f"t/region={region}/code={code}/p.{form}", line(10))
    assert list(fit("t", ["region", "x"]).coefficients) == ["region=NA", "region=null", "x"]
    with pytest.warns(sparkl1.Sparkl1Warning, match="dropped 10 of 30"):
        fit("t", ["code", "x"])


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["1", "20"], [1, 20]),
        (["02134", "10001"], ["02134", "10001"]),
        (["1.10", "1.1"], ["1.1", "1.10"]),
        (["1", "2", "x"], ["1", "2", "x"]),
        (["0.5", "__HIVE_DEFAULT_PARTITION__"], [0.5, None]),
        (["false", "true"], [False, True]),
        (["2024-01-01", "2024-01-01 06%3A00%3A00"], [dt.datetime(2024, 1, 1, h) for h in (0, 6)]),
    ],
)
def test_a_prediction_gives_partition_values_a_type_that_loses_nothing(values, expected):
    for value in values:
        put(f"t/k={value}/p.parquet", line(1))
    assert scored("t")["k"].to_pylist() == expected


def test_a_partition_is_a_column_below_the_first_wildcard_only():
    put("t/a=1/b=2/p.parquet", line(1))
    found = [scored(path).column_names[2:-1] for path in ("t", "t/a=*", "t/a=1", "t/a=1/b=2")]
    assert found == [["a", "b"], ["a", "b"], ["b"], []]


@pytest.mark.parametrize("form", ["parquet", "orc", "csv"])
@pytest.mark.parametrize("files", [2, 70])
def test_a_date_in_one_file_and_a_time_in_another_are_both_times(form, files):
    for k in range(files):
        day = dt.datetime(2024, 1, 1) + dt.timedelta(k)
        time = day + dt.timedelta(hours=12)
        put(
            f"t/{k:02}.{form}",
            {"x": [time], "y": [1.5]} if k == 1 else {"x": [day.date()], "y": [k]},
        )
    if (form, files) == ("csv", 70):  # too many to describe them all, so the guess is a date
        with pytest.raises(sparkl1.InputError, match=r"01\.csv.*not a date"):
            fit("t")
        return
    model = fit("t")
    assert model.coefficients["x"] == pytest.approx(1 / 86400) and model.objective < 1e-6
    assert model.predict("t", spark=False)["prediction"][1].as_py() == pytest.approx(1.5)


def test_a_date_in_one_file_and_a_number_in_another_is_an_error():
    put("t/0.parquet", {"x": [dt.date(2024, 1, 1)], "y": [1]})
    put("t/1.parquet", {"x": [20240102], "y": [2]})
    with pytest.raises(sparkl1.InputError, match=r"1\.parquet.*'x' is a number here, a date"):
        fit("t")


@pytest.mark.parametrize(
    ("log", "name"),
    [(".hoodie/hoodie.properties", "Hudi"), ("metadata/v1.metadata.json", "Iceberg")],
)
@pytest.mark.parametrize(
    "path", ["lake/t", "lake/t/data/k=1", "lake/t/*/*/*.parquet", "lake/*/data", "link", "links"]
)
def test_a_table_that_we_cannot_read_is_refused_from_within_and_from_above(
    log, name, path, tmp_path
):
    put("lake/t/data/k=1/p.parquet", line(5))
    put(f"lake/t/{log}", line(1), "json")
    (tmp_path / "links").mkdir()
    for link in ("link", "links/one"):
        (tmp_path / link).symlink_to(tmp_path / "lake/t/data/k=1")
    with pytest.raises(sparkl1.InputError, match=f"{name} table.*spark.read.format"):
        fit(path)
    assert fit("lake/t/data/k=1/p.parquet").rows == 5


def test_a_folder_named_metadata_is_no_table_and_a_hive_transaction_is():
    put("a/data/p.parquet", line(5))
    put("a/metadata/notes.json", line(1))
    put("c/base_20240101/p.parquet", line(5))
    assert fit("a/data").rows == fit("c").rows == 5
    put("b/delta_0000001_0000001_0000/bucket_00000", line(5), "orc")
    with pytest.raises(sparkl1.InputError, match="transactional Hive"):
        fit("b")


@pytest.mark.parametrize("path", ["t", "t/k=1", "t/*/*.parquet"])
def test_a_streaming_sink_needs_spark(path):
    put("t/_spark_metadata/0", line(1), "json")
    put("t/k=1/p.parquet", line(10))
    with pytest.raises(sparkl1.InputError, match=r"streaming query's output.*spark.read"):
        fit(path)


def test_partition_keys_that_differ_in_case_are_one_column():
    for folder in ("Day=1", "day=2"):
        put(f"t/{folder}/p.parquet", line(1))
    assert scored("t").select(["Day"]).to_pydict() == {"Day": [1, 2]}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["predict", "m.json", "t", "--overwrite", "--output", ""], "output is empty"),
        (["compare", "m.json", ""], "model is empty"),
        (["predict", "m.json", "t", "--overwrite", "--output", ".."], "working folder"),
        (["predict", "m.json", "links/t", "--overwrite", "--output", "links"], "the input"),
        (["fit", "t", "--config", "c.toml", "--output", "c.toml"], "the input"),
        (["fit", "t", "--config", "c.toml", "--output", "t/p.csv"], "the input"),
        (["fit", "t", "--config", "c.toml", "--output", "d/_delta_log/0.json"], "Delta table"),
        (["predict", "m.json", "t", "--overwrite", "--output", "d"], "Delta table"),
        (["predict", "m.json", "t/*.csv", "--output", "t/scored.csv"], "the next run"),
        (["predict", "m.json", "t/**/*.csv", "--output", "t/out/scored.csv"], "the next run"),
        (["fit", "t", "--label", "y", "--table", "t/coefficients.csv"], "the next run"),
    ],
)
def test_an_output_that_would_destroy_something_is_refused(words, cause, cli, tmp_path):
    put("t/p.csv", line(3))
    put("d/_delta_log/0.json", line(1))
    fit("t").save("m.json")
    (tmp_path / "c.toml").write_text('label = "y"')
    (tmp_path / "links").mkdir()
    (tmp_path / "links/t").symlink_to(tmp_path / "t")
    code, _, error = cli(*words)
    assert code == 2 and cause in error


def test_a_pipe_is_never_replaced_by_an_output(cli):
    put("p.csv", line(3))
    os.mkfifo("out")
    assert "a pipe or a device" in cli("fit", "p.csv", "--label", "y", "--output", "out")[2]
    with pytest.raises(sparkl1.InputError, match="a pipe or a device"):
        fit("p.csv").save("out")


def test_harmless_outputs_beside_the_input_are_written(cli):
    put("t/p.csv", line(3))
    for _ in range(2):
        assert cli("fit", "t", "--label", "y", "--output", "t/_models/m.json")[0] == 0
    for name in ("scored.parquet", "_scored.csv", "out/scored.csv"):
        assert cli("predict", "t/_models/m.json", "t/*.csv", "--output", f"t/{name}")[0] == 0
    assert fit("t/*.csv").rows == 3


def test_files_beside_databricks_markers_are_refused_unless_one_is_named(tmp_path):
    databricks_jobs(tmp_path / "t/k=1")
    with pytest.raises(sparkl1.InputError, match="only Databricks reads commit markers"):
        fit("t")
    assert fit(next(tmp_path.rglob("*tid-2*"))).rows == 200
    for marker in tmp_path.rglob("_*"):
        marker.unlink()
    assert fit("t").rows == 712
