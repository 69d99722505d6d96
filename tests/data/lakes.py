"""Folders of files as lakes have them, with the rows that they are known to hold."""

import csv
import datetime as dt
import json
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import orc, parquet

WRITERS = {
    "parquet": lambda table, path: parquet.write_table(pa.table(table), path),
    "orc": lambda table, path: orc.write_table(pa.table(table), path),
    "csv": lambda table, path: pd.DataFrame(table).to_csv(path, index=False, compression=None),
    "json": lambda table, path: pd.DataFrame(table).to_json(path, orient="records", lines=True),
}
PARTITIONS = {
    "text": [
        "NA",
        "A/B",
        "A/C",
        "a b",
        " a",
        "é+ü",
        "50%",
        "%41",
        "[1]",
        "{a,b}",
        "*",
        "k=v",
        "a:b",
    ],
    "number": [1, 20, -3, 2.5],
    "whole": [7, 20240101000000, 0],
    "boolean": [True, False],
    "date": [dt.date(2024, 1, 1), dt.date(2024, 3, 10)],
    "time": [dt.datetime(2024, 3, 10, 2, 30), dt.datetime(2024, 7, 1, 12)],
}
STRAYS = ["_temporary/0/a/p.{}", ".k=2.0123.new/p.{}", "p.{}._COPYING_", ".p.{}", "_p.{}"]


def line(rows, slope=2.0):
    return {"x": np.arange(rows, dtype=float), "y": slope * np.arange(rows, dtype=float)}


def put(path, table, form=None):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    WRITERS[form or Path(path).suffix[1:]](table, str(path))


def random_lake(root, seed):
    """A path, and the rows that it means. `id` numbers them, and `k` comes from their folders."""
    rng = np.random.default_rng(seed)
    form = list(WRITERS)[seed % len(WRITERS)]
    kind = "text" if seed < len(WRITERS) else list(PARTITIONS)[seed % (len(PARTITIONS) - 1) + 1]
    root = root / rng.choice(["t", "t 1", "t%20+", "tä"])
    parts = []
    for value in PARTITIONS[kind]:
        spelled = str(value).lower() if kind == "boolean" else str(value)
        folder = f"k={quote(spelled, safe=rng.choice(['', ' +[]{},*=']))}"
        for _ in range(rng.integers(1, 3)):
            # Only Spark reads times in the session's zone, and it needs an even layout.
            above, below = rng.choice([""] if kind == "time" else ["", "", "a", "a/b c"], 2)
            x, effect = rng.normal(size=7).round(6), 10 * PARTITIONS[kind].index(value)
            y = (x + effect + rng.normal(size=7)).round(6)
            table = {"id": 7 * len(parts) + np.arange(7), "x": x, "y": y}
            place = root / above / folder / below
            put(
                place / f"p{len(parts)}.{form}",
                dict(rng.permutation(np.array([*table.items()], object))),
            )
            put(rng.choice([root, place]) / rng.choice(STRAYS).format(form), line(9), form)
            (place / "_SUCCESS").touch()
            (place / f"empty.{form}").touch()
            parts.append(pd.DataFrame(table).assign(k=value))
    glob = rng.choice(["", "/", "/*", "/?*", "/[!b]*", "/.", "/[ak]*"])
    return f"{root}{glob}", pd.concat(parts, ignore_index=True)


PIECES = [
    "NA",
    "Null",
    "",
    " ",
    '"',
    ",",
    ";",
    "\n",
    "\t",
    "\\",
    "007",
    "1.50",
    "é",
    "\u00a0",
    "=a",
]


def random_text(rng, path):
    """A CSV of two columns of awkward text and a number `x`. Returns the rows."""
    table = [
        ["".join(rng.choice(PIECES, rng.integers(4))) for _ in range(2)]
        + [rng.choice(["", "1", "2.5"])]
        for _ in range(25)
    ]
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file, quoting=int(rng.integers(2))).writerows([["a", "b", "x"], *table])
    return table


def databricks_jobs(folder):
    """Job 3 replaced job 1 and ran a task twice, and job 2 failed. 12 rows are live."""
    names = {
        k: f"part-00000-tid-{k[0]}-5e1f-{k[1]}-1-c000.snappy.parquet"
        for k in ("10", "20", "30", "31", "40")
    }
    for key, rows in zip(names, (100, 200, 5, 400, 7)):
        put(folder / names[key], line(rows))
        (folder / f"_started_{key[0]}").touch()
    for job, added, removed in (("1", "10", []), ("3", "30", [names["10"]]), ("4", "40", [])):
        commit = {"added": [names[added]], "removed": removed}
        (folder / f"_committed_{job}").write_text(json.dumps(commit))
