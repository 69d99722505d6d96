"""One small table, saved in the ways that people and spreadsheets save it."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from tests import oracle

_rng = np.random.default_rng(1)
CLEAN = pd.DataFrame(
    {
        "größe": _rng.integers(500, 3_000_000, 40) / 4,
        "rate": _rng.integers(-999, 999, 40) / 100,
        "city": _rng.choice(["Köln", "São Paulo", "Zürich"], 40),
        "y": _rng.integers(0, 9000, 40) / 1,
        "note": _rng.choice(["fine", 'said "no"; left, early', "two\nlines"], 40),
    }
)
FEATURES = ["größe", "rate", "city"]
_DESIGN = np.c_[
    np.ones(40), CLEAN[FEATURES[:2]], CLEAN.city == "São Paulo", CLEAN.city == "Zürich"
].astype(float)
_OPTIMUM = oracle.optimum(_DESIGN, CLEAN.y.to_numpy())


def assert_clean_model(model):
    assert (model.rows, model.dropped_rows) == (40, 0)
    assert list(model.coefficients) == ["größe", "rate", "city=São Paulo", "city=Zürich"]
    x = [model.intercept, *model.coefficients.values()]
    assert oracle.loss(_DESIGN, CLEAN.y.to_numpy(), x) == pytest.approx(_OPTIMUM, rel=1e-12)


def text_of(
    table,
    delimiter=",",
    decimal=".",
    thousands="",
    ending="\n",
    quoting=0,
    pad="",
    above=(),
    blank=None,
):
    marks = str.maketrans({",": thousands, ".": decimal})
    output = io.StringIO()
    writer = csv.writer(output, delimiter=delimiter, lineterminator=ending, quoting=quoting)
    output.writelines(line + ending for line in above)
    writer.writerow(f"{pad}{name}{pad}" for name in table)
    for number, row in enumerate(table.itertuples(index=False)):
        cells = [
            f"{cell:,.12g}".translate(marks) if isinstance(cell, float) else cell for cell in row
        ]
        writer.writerow(f"{pad}{cell}{pad}" for cell in cells)
        if blank is not None and number % 13 == 0:
            output.write(blank + ending)
    return output.getvalue()


FORMS = {
    "clean": text_of(CLEAN).encode(),
    "byte-order mark": text_of(CLEAN, quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
    "tabs": text_of(CLEAN, "\t", ending="\r\n").encode(),
    "german excel": text_of(CLEAN, ";", ",", ".", "\r\n", above=["Bericht;;;;", ";;;;"]).encode(),
    "french spaces": text_of(CLEAN, ";", ",", "\u202f").encode(),
    "no-break space": text_of(CLEAN).replace("o P", "o\u00a0P", 3).encode(),
    "thousands": text_of(CLEAN, thousands=",").encode(),
    "declared delimiter": text_of(CLEAN, "|", above=["sep=|"]).encode(),
    "title": text_of(CLEAN, above=["Sales, by city, 2024", "", "y"]).encode(),
    "blank rows": text_of(CLEAN, blank=",,,,").encode(),
    "padded": text_of(CLEAN.rename(columns=str.title), pad=" ", blank="  ").encode(),
}


def random_form(rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    delimiter, (decimal, thousands) = (
        pick(*",;\t|"),
        pick((".", ""), (".", ","), (",", ""), (",", "."), (".", "'")),
    )
    text = text_of(
        CLEAN[rng.permutation(list(CLEAN))].rename(columns=pick(str, str.upper)),
        delimiter,
        decimal,
        thousands,
        ending=pick("\n", "\r\n"),
        quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
        pad=pick("", " "),
        above=pick([], ["Report; final, v2"], ["Report" + 4 * delimiter, ""], ["# a", "# b"]),
        blank=pick(None, "", 4 * delimiter),
    )
    return text.encode(pick("utf-8", "utf-8-sig"))
