"""Dates, amounts, totals, quotes and containers, as people and programs write them."""

import bz2
import csv
import datetime as dt
import io
import json
import lzma
import subprocess
import sys

import pandas as pd
import pytest
from pytest import approx

import sparkl1
from tests.data.lakes import line


@pytest.fixture
def fit(tmp_path):
    def run(content, features=("x",), name="d.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return sparkl1.fit(tmp_path / name, "y", features, spark=False, **options)

    return run


def lines(*rows, header=("x", "y")):
    csv.writer(text := io.StringIO()).writerows([header, *rows])
    return text.getvalue()


DAYS = ["%d/%m/%Y", "%m/%d/%Y", "%-m/%-d/%y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%d-%b-%y"]
DAYS += ["%B %-d, %Y", "%-d. %B %Y", "%Y-%b-%d"]


@pytest.mark.parametrize("clock", ["", " %H:%M", " %-I:%M:%S %p", "T%H:%M:%S.%f+00:00"])
@pytest.mark.parametrize("day", DAYS)
def test_dates_and_times_are_read_where_the_column_shows_their_order(day, clock, fit):
    step, unit = (dt.timedelta(7, 6 * 3600), 1) if clock else (dt.timedelta(7), 86400)
    times = [dt.datetime(2024, 3, 1, tzinfo=dt.UTC) + k * step for k in range(9)]
    rows = [(f"{time:{day}{clock}}", time.timestamp() / unit) for time in times]
    records = "\n".join(json.dumps({"x": x, "y": y}) for x, y in rows)
    for model in (fit(lines(*rows)), fit(records, name="d.jsonl")):
        assert (model.intercept, model.coefficients["x"]) == approx((0, 1), abs=1e-4)


def test_a_doubt_about_the_order_names_the_flag_that_settles_it(fit):
    for cells in (["01/02/2024", "02/02/2024"], ["14/02/24", "15/02/24"]):
        content = lines(*zip(cells, [1, 2]))
        with pytest.raises(sparkl1.InputError, match=r"day or month.*--date-order"):
            fit(content)
        assert fit(content, date_order="dmy").coefficients["x"] == approx(1)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["10.15.17", "11.2.13"], "short year.*--categorical"),
        (["01/15/50", "01/15/82"], "either century"),
        (["€900", "€1.100"], "--decimal"),
    ],
)
def test_cells_that_may_mean_something_else_are_refused(cells, cause, fit):
    with pytest.raises(sparkl1.InputError, match=cause):
        fit(lines(*zip(cells, [1, 2])))


def test_a_month_with_its_year_is_a_level(fit):
    assert fit(lines(("Jan 2020", 1), ("Feb 2020", 3))).coefficients == approx({"x=Jan 2020": -2})


def test_a_late_row_settles_the_order_and_never_overturns_it(fit, tmp_path):
    early = [("01/02/2024", 1), ("02/02/2024", 2)] * 40_000
    assert fit(lines(*early, ("13/02/2024", 13))).coefficients["x"] == approx(1)
    with pytest.raises(sparkl1.InputError, match="'02/14/2024', which has another order"):
        fit(lines(("13/02/2024", 13), *early, ("02/14/2024", 14)))
    (tmp_path / "d.csv").write_text(lines(*early[:2]))
    (tmp_path / "e.csv").write_text(lines(("13/02/2024", 13)))
    assert sparkl1.fit(tmp_path, "y", spark=False).coefficients["x"] == approx(1)


@pytest.mark.parametrize(
    "cells",
    [
        ["$1.50", "$1,200.00", "-$20.25"],
        ["£1.50", "£ 1200", "(£20.25)"],
        ["1,50 €", "1.200,00\u00a0€", "-20,25 €"],
        ["R$ 1,50", "R$ 1.200,00", "R$ -20,25"],
    ],
)
def test_one_currency_sign_is_read_and_two_are_not(cells, fit):
    model = fit(lines(*zip(cells, [1.5, 1200, -20.25])))
    assert model.coefficients["x"] == approx(1) and model.objective < 1e-9
    with pytest.raises(sparkl1.InputError, match="mixes"):
        fit(lines(*zip([*cells, "¥5"], range(4))))


def test_only_the_columns_in_use_settle_a_decimal_mark(fit):
    content = (
        "lat;rate;x;y\n52.52;0,5;1.200;1200\n48.14;0,7;900;900\n50.11;0,1;2.400;2400\n1;1;5;5\n"
    )
    with pytest.raises(sparkl1.InputError, match="--decimal"):
        fit(content)
    assert fit(content, ["rate", "x"]).coefficients["x"] == approx(1)


BODY = [(name, x, y) for name, x, y in zip("abcdef", [1, 2, 3, 5, 8, 4], [2, 5, 6, 9, 17, 8])]


@pytest.mark.parametrize(
    "rows",
    [
        [*BODY, ("Total", 23, 47), ("Source: a survey", "", "")],
        [*BODY, ("", 23, 47)],
        [*BODY, ("Total", 23, 47), ("Average", 3.83, 7.83)],
        [*BODY, ("Gesamt", 3.83, 47)],
        [*BODY[:3], ("Subtotal", 6, 13), *BODY[3:], ("Subtotal", 17, 34), ("Grand total", 23, 47)],
    ],
)
def test_a_last_row_of_sums_is_refused(rows, fit):
    with pytest.raises(sparkl1.InputError, match="is a total"):
        fit(lines(*rows, header="gxy"))


@pytest.mark.parametrize(
    "rows", [[*BODY, ("Total", 3, 6)], [("a", 1, 3), ("b", 2, 6), ("c", 3, 9)]]
)
def test_a_brand_named_total_and_a_sum_by_chance_are_data(rows, fit):
    assert fit(lines(*rows, header="gxy")).rows == len(rows)


def test_a_closed_quote_may_hold_anything_and_one_closed_by_another_is_refused(fit):
    assert fit(lines(("Acme\nMain Street, 12, 3", 1, 2), *BODY, header="gxy")).rows == 7
    with pytest.raises(sparkl1.InputError, match="quote is not closed"):
        fit('g,x,y\nz,0,0\n"a,1,2\nb,2,4\n"c",3,6\nd,4,8\n')


@pytest.mark.parametrize("before", [1, 150_000])
def test_sparks_backslashes_and_those_of_paths_are_told_apart(before, fit):
    cells = [r'"27\" screen, used"', r'"27\", \\new"', r"C:\dir"]
    content = (
        "k,y\n" + "10 inch,0\n" * before + "".join(f"{c},{k}\n" for k, c in enumerate(cells, 1))
    )
    levels = ['27" screen, used', r'27", \new', r"C:\dir"]
    assert fit(content, ["k"]).coefficients == approx(
        {f"k={c}": k for k, c in enumerate(levels, 1)}
    )


def test_a_quoted_path_may_end_in_a_backslash(fit):
    assert fit('k,y\n"a,b",0\n"c,d\\",1\n', ["k"]).coefficients == approx({"k=c,d\\": 1})


def test_null_values_replace_the_usual_words(fit, cli, tmp_path):
    content = lines(("NA", 1, 1), ("US", 1, 2), ("NA", 2, 2), ("US", -999.0, 7), header="gxy")
    with pytest.warns(sparkl1.Sparkl1Warning, match=r"dropped 1 of 4.*'x'"):
        model = fit(content, ["g", "x"], null_values=["-999"])
    assert model.coefficients == approx({"g=US": 1, "x": 1})
    words = ["fit", tmp_path / "d.csv", "--label", "y", "--features", "g", "--null-values", ""]
    assert json.loads(cli(*words, "--json")[1])["models"][0]["rows"] == 4


@pytest.mark.parametrize("before", [1, 2000])
def test_bytes_that_are_not_utf8_are_an_error_only_in_a_column_in_use(before, fit):
    content = lines(*[("Omsk", 0, 0)] * before, ("Тверь", 1, 2), header="gxy").encode("cp1251")
    assert fit(content).coefficients == approx({"x": 2})
    with pytest.raises(sparkl1.InputError, match=r"d\.csv is not in the encoding.*--encoding"):
        fit(content, ["g"])
    assert fit(content, ["g"], encoding="cp1251").coefficients == approx({"g=Тверь": 2})


@pytest.mark.parametrize("compress", [lzma.compress, lambda raw: bz2.compress(raw, 1)])
def test_xz_and_bz2_are_read_and_their_damage_is_named(compress, fit):
    packed = compress(lines(*zip(range(999), range(999))).encode())
    assert fit(packed, name="d").rows == 999
    with pytest.raises(sparkl1.InputError, match="cannot be read"):
        fit(packed[:-40], name="d")


def test_a_workbook_is_read_like_a_csv(fit, monkeypatch):
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    for row in (
        ["Report"],
        [],
        ["x", "y", "note"],
        *([dt.datetime(2024, 1, k), k / 8] for k in (1, 2, 5)),
    ):
        book.active.append(row)
    book.save(content := io.BytesIO())
    assert fit(content.getvalue(), name="d.xlsx").coefficients == approx({"x": 1 / 8})
    book.active.append([dt.datetime(2024, 1, 9), 9 / 8])
    book.save(content := io.BytesIO())
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(sparkl1.InputError, match="extra `excel`"):
        fit(content.getvalue(), name="d.xlsx")


@pytest.mark.parametrize("version", [114, 118])
def test_a_stata_file_is_called_one(version, fit):
    pd.DataFrame(line(5)).to_stata(content := io.BytesIO(), version=version)
    with pytest.raises(sparkl1.InputError, match="is a Stata file") as caught:
        fit(content.getvalue(), name="d.dta")
    assert "encoding" not in str(caught.value)


@pytest.mark.parametrize("path", ["-", "/dev/stdin"])
def test_the_command_reads_a_pipe(path):
    command = [sys.executable, "-m", "sparkl1", "fit", path, "--label", "y", "--json"]
    done = subprocess.run(command, input=lines((1, 2), (2, 4)), capture_output=True, text=True)
    assert json.loads(done.stdout)["models"][0]["coefficients"] == approx({"x": 2})
