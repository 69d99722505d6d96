"""A large CSV is read in parts, which must give what one reading of it gives."""

import gzip

import numpy as np
import pyarrow as pa
import pytest

import sparkl1
from sparkl1._data.files import fileset
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.files.text import delimited, quotes, rows
from sparkl1._data.tables.opening import open_source

NOTES = {
    "plain": ["a", "b c", ""],
    "quoted": ['"a"', '"b,c"', '"say ""hi"""', '""'],
    "line breaks": ['"a\nb"', '"\n\n\n\n"', '"""\n"', "c"],
    "rows in a cell": ['"\n1,2,x\n3,4,y\n"', "d"],
    "stray quotes": ['5" nail', '"a\nb"', "e", "e", "e", "e"],
    "backslashes": ['"a\\"b"', *"fghijklmnop"],
}


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    for module in (rows, delimited):
        monkeypatch.setattr(module, "PART_BYTES", 700)
    monkeypatch.setattr("sparkl1._data.files.text.rows.BATCH_BYTES", 300)
    monkeypatch.setattr(quotes, "CHUNK_BYTES", 200)
    monkeypatch.setattr(fileset, "SHARD_ROWS", (1, 10**6))


def written(tmp_path, rows, header="x,y,note", ending="\n", encoding="utf-8"):
    path = tmp_path / "table.csv"
    path.write_bytes(ending.join([header, *rows, ""]).encode(encoding))
    return path


def read(path, workers):
    """The number of shards, and their rows."""
    table = open_source(path, False, ReadOptions(), ["x", "y"]).table
    shards, names = table.shards(workers), [each.name for each in table.columns]
    batches = [batch for shard in shards for batch in shard.batches(names)]
    return len(shards), pa.Table.from_batches(batches).to_pydict()


@pytest.mark.parametrize(("ending", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-8-sig")])
@pytest.mark.parametrize("kind", NOTES)
@pytest.mark.slow
def test_the_parts_hold_every_row_once(kind, ending, encoding, tmp_path, rng):
    for _ in range(4):
        rows = [f"{k},{k % 7}.5,{note}" for k, note in enumerate(rng.choice(NOTES[kind], 600))]
        path = written(tmp_path, rows, "A title\n\nx,y,note", ending, encoding)
        count, cells = read(path, 50)
        assert (1, cells) == read(path, 1) and cells["x"] == list(range(600))
        assert count > 5 or kind in ("stray quotes", "backslashes")


def test_an_even_count_of_quotes_proves_nothing(tmp_path):
    rows = [f'{k},1,5" nail' if k % 2 == 0 else f'{k},1,"a' + "\n" * 60 + '"' for k in range(200)]
    assert read(written(tmp_path, rows), 50)[1]["x"] == list(range(200))


def test_two_backslashes_are_one_before_the_first_escaped_quote_too(tmp_path):
    rows = [f'{k},1,"a\\\\b"' for k in range(900)]
    assert set(read(written(tmp_path, rows), 50)[1]["note"]) == {"a\\\\b"}
    rows[700] = '700,1,"say \\"c\\""'
    for workers in (1, 50):
        assert set(read(written(tmp_path, rows), workers)[1]["note"]) == {"a\\b", 'say "c"'}


def test_a_byte_order_mark_in_a_cell_stays_where_a_part_or_a_batch_begins(tmp_path):
    path = written(tmp_path, ["a,0,0", *(f"\ufeffa,{k},1" for k in range(900))], "note,x,y")
    assert read(path, 50)[1]["note"].count("a") == 1


def test_packed_and_recoded_files_are_one_part(tmp_path):
    rows = [f"{k},1,é" for k in range(2000)]
    for encoding in ("utf-16", "cp1252"):
        assert read(written(tmp_path, rows, encoding=encoding), 50)[0] == 1
    path = written(tmp_path, rows)
    path.write_bytes(gzip.compress(path.read_bytes(), 0))
    assert read(path, 50)[0] == 1


def test_a_decimal_mark_that_an_earlier_part_proves_holds_in_the_later(tmp_path):
    cells = ["1"] * 700 + ["0,5"] + ["2"] * 700 + ["1.500"]
    path = written(tmp_path, [f"{k}.25;{cell}" for k, cell in enumerate(cells)], "x;y")
    count, found = read(path, 50)
    assert count > 5 and found["y"][700] == 0.5 and found["y"][-1] == 1500


@pytest.mark.parametrize("blank_rows", [0, 900])
@pytest.mark.parametrize("label", ["Total", ""])
def test_a_total_of_all_parts_is_refused(label, blank_rows, tmp_path, rng):
    values = rng.integers(1, 99, (600, 2))
    rows = [f"{x},{y},a" for x, y in values]
    total = "{},{},".format(*values.sum(axis=0)) + label
    with pytest.raises(sparkl1.InputError, match="is a total"):
        read(written(tmp_path, [*rows, total, *[",,", ""] * blank_rows]), 50)
    assert len(read(written(tmp_path, [*rows, "9999,9999," + label]), 50)[1]["x"]) == 601


@pytest.mark.slow
def test_spark_fits_the_parts(spark, tmp_path, rng):
    x = rng.normal(size=999)
    path = written(tmp_path, [f'{a},{b},"a\nb"' for a, b in zip(x, x + rng.normal(size=999))])
    here, there = (sparkl1.fit(path, "y", ["x"], spark=each) for each in (False, spark))
    assert there.rows == 999 and np.isclose(there.objective, here.objective, rtol=1e-12)
