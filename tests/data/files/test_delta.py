"""Delta tables, as the deltalake package writes them."""

import datetime as dt
import json
import sys
from pathlib import Path

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

import sparkl1
from sparkl1._engines.runner import PassRunner
from tests.data.lakes import line, put


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(path, features=("x",), **options):
    return sparkl1.fit(path, "y", features, spark=False, **options)


def rows(count, slope=2.0, **constants):
    return pa.table(line(count, slope) | {name: [x] * count for name, x in constants.items()})


def rewritten(root="t", **options):
    """Three partitions of 10, 20 and 30 live rows, among superseded files."""
    write_deltalake(root, rows(300, 9, k="NA"), partition_by=["k"], **options)
    live = [rows(count, k=k) for count, k in ((10, "NA"), (20, "a/b %41"), (30, "c"))]
    write_deltalake(root, pa.concat_tables(live), mode="overwrite")


def commit(*actions):
    version = DeltaTable("t").version() + 1
    Path(f"t/_delta_log/{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


@pytest.mark.parametrize(
    ("path", "count"),
    [
        ("t", 60),
        ("t/k=NA", 10),
        ("t/k=a%2Fb%20%2541", 20),
        (["t/k=NA", "t/k=c"], 40),
    ],
)
def test_a_table_and_its_partitions_give_the_live_rows(path, count):
    rewritten()
    model = fit(path, format="parquet")
    assert (model.rows, model.coefficients["x"]) == (count, pytest.approx(2))
    assert len(model.predict(path, spark=False)) == count


def test_a_checkpoint_a_delete_and_a_new_column_are_honoured():
    rewritten()
    DeltaTable("t").delete("x < 5")
    DeltaTable("t").create_checkpoint()
    write_deltalake("t", rows(4, k="d", z=1.5), mode="append", schema_mode="merge")
    model = fit("t", ["k", "x"])
    assert (model.rows, list(model.coefficients)[:3]) == (49, ["k=a/b %41", "k=c", "k=d"])
    assert model.predict("t", spark=False)["z"].null_count == 45


def test_partition_values_have_the_tables_types():
    time = dt.datetime(2024, 1, 1, 3, tzinfo=dt.UTC)
    table = rows(3, zip="007", big=2**60 + 1, time=time, day=time.date(), flag=True)
    write_deltalake("t", table, partition_by=table.column_names[2:])
    model = fit(f"t/zip=007/big={2**60 + 1}/time=2024-01-01T03%3A00%3A00.000000Z")
    assert model.predict("t", spark=False).drop_columns("prediction").equals(table)


def test_every_pass_reads_one_version_while_others_write(monkeypatch):
    rewritten()
    run = PassRunner.run

    def then_overwrite(self, work):
        state = run(self, work)
        write_deltalake("t", rows(50, 7, k="c"), mode="overwrite")
        return state

    monkeypatch.setattr(PassRunner, "run", then_overwrite)
    model = fit("t", sample_size=10)
    assert model.passes > 1 and (model.rows, model.coefficients["x"]) == (60, pytest.approx(2))


def test_deletion_vectors_are_refused_only_where_a_file_has_one():
    rewritten(configuration={"delta.enableDeletionVectors": "true"})
    assert fit("t").rows == 60
    log = map(json.loads, Path(f"t/_delta_log/{1:020}.json").read_text().splitlines())
    add = next(each["add"] for each in log if each.get("add", {}).get("path", "")[:3] == "k=c")
    vector = {"storageType": "u", "pathOrInlineDv": "a" * 20, "sizeInBytes": 34, "cardinality": 1}
    commit(
        {"remove": {"path": add["path"], "dataChange": True}},
        {"add": add | {"deletionVector": vector | {"offset": 1}}},
    )
    assert fit("t/k=NA").rows == 10
    with pytest.raises(sparkl1.InputError, match="has deletion vectors"):
        fit("t")


def test_column_mapping_and_unknown_features_are_refused_by_name():
    write_deltalake("mapped", rows(3), configuration={"delta.columnMapping.mode": "name"})
    with pytest.raises(sparkl1.InputError, match="uses column mapping"):
        fit("mapped")
    rewritten()
    features = dict.fromkeys(["readerFeatures", "writerFeatures"], ("timeTravellers",))
    commit({"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    with pytest.raises(sparkl1.InputError, match="timeTravellers"):
        fit("t")


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("lake", "Delta table .* must be read alone"),
        ("lake/*/k=c", "Delta table .* must be read alone"),
        (["lake/t", "lake"], "alone and with no glob"),
        ("lake/t/k=c/part-00000-1*", "with no glob; pass the DataFrame of spark.read"),
        ("lake/t/k=*", "with no glob"),
        ("lake/t/j=1", "not partitioned by 'j'"),
        ("lake/t/k=z", "no rows"),
    ],
)
def test_a_path_that_the_log_cannot_answer_is_refused(path, cause):
    rewritten("lake/t")
    with pytest.raises(sparkl1.InputError, match=cause):
        fit(path)


def test_a_plain_folder_beside_the_log_is_not_part_of_the_table():
    rewritten()
    put("t/exports/p.csv", line(7))
    assert (fit("t/exports").rows, fit("t").rows) == (7, 60)


def test_a_missing_file_or_package_is_named(monkeypatch):
    rewritten()
    next(Path("t/k=c").iterdir()).unlink()
    with pytest.raises(sparkl1.InputError, match=r"k=c/part.*cannot be read"):
        fit("t")
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(sparkl1.InputError, match="extra `delta`"):
        fit("t")


def test_the_command_reads_a_table_in_process_and_will_not_write_into_it(cli):
    rewritten()
    assert cli("fit", "t", "--label", "y", "--features", "x", "--output", "m.json")[0] == 0
    code, _, error = cli("predict", "m.json", "t/k=NA", "--output", "t/k=c", "--overwrite")
    assert code == 2 and "would change the Delta table" in error
