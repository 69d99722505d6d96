"""Tables as offices, R and old tools leave them."""

import datetime as dt
import json

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import sparkl1
from tests import tables
from tests.data.lakes import line, put

FRAME = tables.mixed(61)[["x", "y", "a"]].round(3)
EXPECTED = pytest.approx(sparkl1.fit(FRAME, "y ~ x + a").objective, 1e-12)


@pytest.fixture
def fit(tmp_path):
    def run(text, **options):
        (tmp_path / "t.data").write_bytes(text.encode())
        return sparkl1.fit(tmp_path / "t.data", "y ~ x + a", spark=False, **options)

    return run


@pytest.mark.parametrize("sep", ",;\t")
@pytest.mark.parametrize(
    "notes",
    ["____\n(c) An Office 2024\nmade: 2024-03-01", "\nSource: a, b\n", "Data of May{0}{0}\n"],
)
def test_notes_below_the_table_are_passed_over(notes, sep, fit, tmp_path):
    model = fit(FRAME.to_csv(index=False, sep=sep) + notes.format(sep))
    assert (
        model.objective == EXPECTED and len(model.predict(tmp_path / "t.data", spark=False)) == 61
    )


@pytest.mark.parametrize(
    "end",
    [
        *["1.5,2\n", "1.5\nSource\n", "Sou", "p\n", "a note\n1,2,p\n"],
        *["Korea, Rep. of,$4.50,1e3\n", "1;2;New York\n", "1 2 p\n", '"1,2,New York"\n'],
    ],
)
def test_a_broken_row_is_no_note(end, fit):
    with pytest.raises(sparkl1.InputError, match="the header has 3 cells"):
        fit(FRAME.to_csv(index=False) + end)


def test_a_last_row_with_escaped_quotes_is_no_note(fit, tmp_path):
    text = FRAME[["a", "x", "y"]].to_csv(index=False) + '"17\\" wide, black, 2\\" deep",{}\n'
    assert fit(text.format("1,2")).rows == 62
    (tmp_path / "new.csv").write_text(text.format(","))
    assert len(sparkl1.fit(FRAME, "y ~ x").predict(tmp_path / "new.csv", spark=False)) == 62


def test_a_workbooks_notes_are_padded_to_its_width(fit):
    assert fit(FRAME.to_csv(index=False) + "Source: Census 2020,,\nNotes,,\n").objective == EXPECTED


@pytest.mark.parametrize("first", [FRAME.x + FRAME.index, FRAME.index])
def test_a_blank_within_the_last_cell_shifts_no_column(first, fit):
    frame = FRAME.assign(x=first, when=pd.Timestamp("2020-01-01 10:30"))
    with pytest.raises(sparkl1.InputError):
        fit(frame.to_string(index=False) + "\n")


@pytest.mark.parametrize("sep", " \t")
def test_row_names_are_taken_only_where_the_file_shows_them(sep, fit):
    named = FRAME.set_axis(FRAME.index.astype(str))
    assert fit(named.to_csv(sep=sep, index_label=False, quoting=2)).objective == EXPECTED
    assert fit(FRAME[["a", "x", "y"]].to_csv(sep=sep, index_label=False)).objective == EXPECTED
    with pytest.raises(sparkl1.InputError, match=r"header has 3 cells.*`column_names`"):
        fit(FRAME.to_csv(sep=sep, index_label=False))


@pytest.mark.parametrize("delimiter", [None, " "])
@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_string(index=False),
        FRAME.to_string().replace("\n", "  \r\n"),
        FRAME.assign(a='"' + FRAME.a + '  z"').to_string(index=False),
    ],
    ids=["aligned", "printed", "quoted"],
)
def test_columns_may_be_parted_by_spaces(text, delimiter, fit):
    assert fit(text + "\n", delimiter=delimiter).objective == EXPECTED


def test_two_single_spaces_still_enclose_a_missing_cell(fit):
    with pytest.warns(sparkl1.Sparkl1Warning, match="dropped 1 of 62"):
        assert (
            fit(FRAME.to_csv(sep=" ", index=False) + "1.0  p\n", delimiter=" ").objective
            == EXPECTED
        )


@pytest.mark.parametrize("sep", ",; ")
def test_a_file_with_no_header_needs_its_names(sep, fit, cli, tmp_path):
    text = FRAME.to_csv(index=False, header=False, sep=sep)
    with pytest.raises(sparkl1.InputError, match="add a header row, or give `column_names`"):
        fit(text, delimiter=sep)
    with pytest.raises(sparkl1.InputError, match="has 4 names, but the first row has 3"):
        fit(text, column_names=list("xyab"))
    assert fit(f"A title\n{text}", column_names=list("xya"), skip_rows=1).objective == EXPECTED
    assert fit(text, column_names=list("xya")).objective == EXPECTED
    _, out, _ = cli(
        "fit", tmp_path / "t.data", "--formula", "y ~ x + a", "--column-names", "x,y,a", "--json"
    )
    assert json.loads(out)["models"][0]["objective"] == EXPECTED


@pytest.mark.parametrize("marker", ".?")
def test_a_mark_for_missing_is_told_its_option(marker, fit):
    text = FRAME.to_csv(index=False) + f"{marker},1,p\n"
    with pytest.raises(sparkl1.InputError, match="list it in `null_values`"):
        fit(text)
    with pytest.warns(sparkl1.Sparkl1Warning, match="dropped 1"):
        assert fit(text, null_values=[marker]).objective == EXPECTED


@pytest.mark.parametrize("cover", [{}, {"About": ["x"]}])
def test_a_later_sheet_is_named_and_read(cover, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "t.xlsx") as book:
        pd.DataFrame(cover).to_excel(book, sheet_name="Cover", index=False)
        FRAME.to_excel(book, sheet_name="Rows", index=False)
    for sheet in (None, "Cols"):
        with pytest.raises(sparkl1.InputError, match="'Cover', 'Rows'"):
            sparkl1.fit(path, "y ~ x + a", spark=False, sheet=sheet)
    model = sparkl1.fit(path, "y ~ x + a", spark=False, sheet="rows")
    assert model.objective == EXPECTED and len(model.predict(path, spark=False, sheet="Rows")) == 61


@pytest.mark.parametrize("option", [{"sheet": "a"}, {"column_names": ["y", "x"]}])
def test_options_that_a_table_cannot_follow_are_refused(option, tmp_path):
    put(tmp_path / "t.parquet", line(5))
    for data in (tmp_path / "t.parquet", FRAME):
        with pytest.raises(sparkl1.InputError, match="is for CSV files and workbooks"):
            sparkl1.fit(data, "y", spark=False, **option)


def test_a_workbooks_dates_may_get_a_time_late_in_their_column(tmp_path):
    book, start = openpyxl.Workbook(), dt.datetime(2021, 5, 1)
    book.active.append(["when", "y"])
    for hours in [*range(0, 24 * 550, 24), 24 * 550 + 7]:
        book.active.append([start + dt.timedelta(hours=hours), hours])
    book.save(tmp_path / "t.xlsx")
    model = sparkl1.fit(tmp_path / "t.xlsx", "y", spark=False)
    assert model.rows == 551 and model.coefficients["when"] == pytest.approx(1 / 3600)


def test_text_may_be_stored_as_bytes(tmp_path):
    table = pa.table({"x": FRAME.x, "y": FRAME.y, "a": pa.array(list(FRAME.a), pa.binary())})
    parquet.write_table(table, tmp_path / "t.parquet")
    for data in (table, tmp_path / "t.parquet"):
        model = sparkl1.fit(data, "y ~ x + a", spark=False)
        assert model.objective == EXPECTED
        assert model.predict(data, spark=False)["prediction"].to_pylist() == list(
            model.predict(FRAME).prediction
        )
    with pytest.raises(sparkl1.InputError, match="not UTF-8"):
        sparkl1.fit(pa.table({"a": [b"\xff", b"a"], "y": [1, 2]}), "y ~ a")


@pytest.mark.parametrize(
    "values", [pd.period_range("2020-01", periods=20, freq="M"), [dt.time(k) for k in range(20)]]
)
def test_clusters_may_be_periods_or_times_of_day(values):
    frame = FRAME.assign(code=FRAME.index % 20, slot=pd.Index(values)[FRAME.index % 20])
    found, expected = (sparkl1.fit(frame, "y ~ x", cluster=each) for each in ("slot", "code"))
    assert found.standard_errors == pytest.approx(expected.standard_errors)
