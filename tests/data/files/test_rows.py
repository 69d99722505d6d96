"""A CSV is parsed a batch at a time, which must give what Arrow makes of it in one piece."""

import io
import threading
from itertools import chain

import pyarrow as pa
import pytest
from pyarrow import csv

import sparkl1
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.files.text import rows
from sparkl1._data.tables.opening import open_source


def cells(text):
    """Each row's text or cells, whatever its length."""
    ragged = []

    def keep(row):
        ragged.append(row.text)
        return "skip"

    table = csv.read_csv(
        pa.BufferReader(text),
        csv.ReadOptions(use_threads=False, column_names=["a"]),
        csv.ParseOptions(
            newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=keep
        ),
        csv.ConvertOptions(column_types={"a": pa.binary()}),
    )
    return table["a"].to_pylist(), ragged


def test_batches_of_any_text_end_where_arrows_rows_do(rng, monkeypatch):
    monkeypatch.setattr(rows, "CHUNK_BYTES", 3)
    count = 0
    for _ in range(600):
        pieces = rng.choice(['"', '""', ",", "a", "\n", "\r\n", "\r", ',"a\n",'], 12)
        text = "".join([*pieces, "\n"]).encode()
        try:
            batches = list(rows.whole_rows(rows.whole_lines(io.BytesIO(text)), ","))
        except sparkl1.InputError:
            assert b'"' in text
            continue
        assert b"".join(batches) == text
        assert tuple([*chain(*each)] for each in zip(*map(cells, batches))) == cells(text)
        count += len(batches)
    assert count > 500


def test_a_quote_that_stays_open_does_not_gather_the_whole_file(tmp_path):
    (path := tmp_path / "open.csv").write_text(
        "x,y,note\n" + "1,2,a\n" * 300_000 + '3,4,"b\n' + "5,6,c\n" * 4_000_000
    )
    with pytest.raises(sparkl1.InputError, match=r"not closed.* in '3,4,"):
        sparkl1.fit(path, "y", ["x"], spark=False)


def test_no_thread_of_arrows_reads_through_python(tmp_path, monkeypatch):
    """One that did could hang the process when an error ends the reading."""
    readers, whole_lines = set(), rows.whole_lines

    def watched(stream):
        for chunk in whole_lines(stream):
            readers.add(threading.get_ident())
            yield chunk

    monkeypatch.setattr(rows, "whole_lines", watched)
    (path := tmp_path / "table.csv").write_text("x,y\n" + "1,2\n" * 100)
    (shard,) = open_source(path, False, ReadOptions(), ["x", "y"]).table.shards(1)
    assert sum(map(len, shard.batches(["x", "y"]))) == 100
    assert readers == {threading.get_ident()}


NOTES = {
    "quoted": ['"a"', '"b,c"', '"say ""hi"""', '""'],
    "line breaks": ['"a\nb"', '"\n\n\n\n"', '"""\n"', "c"],
    "rows in a cell": ['"\n1,2,x\n3,4,y\n"', "d"],
    "stray quotes": ['5" nail', '"a\nb"', "e", "e", "e", "e"],
    "backslashes": ['"a\\"b"', '"c\\\\d"', *"fghijklmnop"],
    "byte order marks": ["a", "\ufeffa"],
}


def read(path):
    table = open_source(path, False, ReadOptions(), ["x", "y"]).table
    return pa.Table.from_batches(table.shard(table.files).batches(["x", "y", "note"])).to_pydict()


@pytest.mark.parametrize(("ending", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-8-sig")])
@pytest.mark.parametrize("kind", NOTES)
def test_small_chunks_hold_every_row_once(kind, ending, encoding, tmp_path, rng, monkeypatch):
    lines = [f"{k},{k % 7}.5,{note}" for k, note in enumerate(rng.choice(NOTES[kind], 600))]
    text = ending.join(["A title", "", "x,y,note", *lines, "Source: a survey", ""])
    (path := tmp_path / "table.csv").write_bytes(text.encode(encoding))
    whole = read(path)
    monkeypatch.setattr(rows, "CHUNK_BYTES", 200)
    assert read(path) == whole and whole["x"] == list(range(600))


@pytest.mark.parametrize("label", ["Total", ""])
def test_a_total_of_many_chunks_is_refused(label, tmp_path, rng, monkeypatch):
    monkeypatch.setattr(rows, "CHUNK_BYTES", 200)
    values = rng.integers(1, 99, (600, 2))
    lines = [f"{x},{y},a" for x, y in values] + ["{},{},".format(*values.sum(axis=0)) + label]
    (path := tmp_path / "table.csv").write_text("\n".join(["x,y,note", *lines, *[",,", ""] * 90]))
    with pytest.raises(sparkl1.InputError, match="is a total"):
        read(path)
