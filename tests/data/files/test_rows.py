"""A CSV is parsed a batch at a time, which must give what Arrow makes of it in one piece."""

import io
import threading
from itertools import chain

import pyarrow as pa
import pytest
from pyarrow import csv

import sparkl1
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.files.text import delimited, quotes, rows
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
    monkeypatch.setattr(rows, "BATCH_BYTES", 5)
    monkeypatch.setattr(quotes, "CHUNK_BYTES", 3)
    count = 0
    for _ in range(300):
        text = "".join(rng.choice(['"', '""', ",", "a", "\n", "\r\n", "\r"], 40)).encode()
        batches = list(rows.whole_rows(quotes.whole_lines(io.BytesIO(text)), ","))
        assert b"".join(batches) == text
        assert tuple([*chain(*each)] for each in zip(*map(cells, batches))) == cells(text)
        count += len(batches)
    assert count > 1000


def test_a_quote_that_stays_open_does_not_gather_the_whole_file(tmp_path):
    (path := tmp_path / "open.csv").write_text(
        "x,y,note\n" + "1,2,a\n" * 300_000 + '3,4,"b\n' + "5,6,c\n" * 4_000_000
    )
    with pytest.raises(sparkl1.InputError, match=r"not closed within 16 MB.*starts '3,4,"):
        sparkl1.fit(path, "y", ["x"], spark=False)


def test_no_thread_of_arrows_reads_through_python(tmp_path, monkeypatch):
    """One that did could hang the process when an error ends the reading."""
    readers = set()

    def watched(stream):
        for chunk in quotes.whole_lines(stream):
            readers.add(threading.get_ident())
            yield chunk

    monkeypatch.setattr(delimited, "whole_lines", watched)
    (path := tmp_path / "table.csv").write_text("x,y\n" + "1,2\n" * 100)
    (shard,) = open_source(path, False, ReadOptions(), ["x", "y"]).table.shards(1)
    assert sum(map(len, shard.batches(["x", "y"]))) == 100
    assert readers == {threading.get_ident()}
