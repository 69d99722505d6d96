"""A CSV as people save it gives the clean file's model, or an error that names the cause."""

import contextlib
import gzip
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import sparkl1
from tests.data.forms import CLEAN, FEATURES, FORMS, assert_clean_model, random_form, text_of
from tests.seeds import seeds


def fit(path, content, features=None, **options):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return sparkl1.fit(path, "y", features, spark=False, **options)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_model(form, tmp_path):
    assert_clean_model(fit(tmp_path / "data.csv", FORMS[form], FEATURES))


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-be"])
def test_other_encodings_are_never_guessed(encoding, tmp_path):
    content = text_of(CLEAN).encode(encoding)
    with pytest.raises(sparkl1.InputError, match="`encoding`"):
        fit(tmp_path / "data.csv", content, FEATURES)
    assert_clean_model(fit(tmp_path / "data.csv", content, FEATURES, encoding=encoding))


@pytest.mark.parametrize(
    "content",
    [
        "# a remark, on the station\n" * 200 + "x\ty\n1\t2\n2\t4\n3\t6\n",
        "# x y z\n1 2 7 \n2 4 1 \n3 6 5 \n",
        "# x y\n1 2\n2 4\n3 6\n",
        "#,x,y\n1,1,2\n2,2,4\n3,3,6\n",
        'x,y,note\n1,2,"Dear Sir\nthanks, and, goodbye"\n2,4,a\n3,6,"Big" box\n',
    ],
)
def test_comments_and_quotes_shift_no_column_and_lose_no_row(content, tmp_path):
    model = fit(tmp_path / "d.txt", content, ["x"])
    assert (model.rows, model.coefficients) == (3, {"x": 2})


@pytest.mark.parametrize(
    ("words", "quoting", "rows"),
    [
        (["red", "blue", "NA"], "", 8),
        (["EWR", "JFK", "NA"], "", 8),
        (["Ca", "K", "Na"], "", 12),
        (['"APAC"', '"EMEA"', '"NA"'], '"', 12),
        (['"DE"', '"NA"', "NA"], '"', 8),
        (["DE", "FR", "NA"], "", None),
        (["APAC", "EMEA", "NA"], "", None),
    ],
)
@pytest.mark.filterwarnings("ignore:dropped")
def test_na_is_missing_among_words_text_in_quotes_and_in_doubt_among_codes(
    words, quoting, rows, tmp_path
):
    header = ",".join(f"{quoting}{name}{quoting}" for name in "gy")
    content = header + "".join(f"\n{word},{k % 3}" for k, word in enumerate(words * 4))
    if rows:
        assert fit(tmp_path / "d.csv", content, ["g"]).rows == rows
        return
    with pytest.raises(sparkl1.InputError, match="'g' holds NA alone or among other codes"):
        fit(tmp_path / "d.csv", content, ["g"])
    found = [fit(tmp_path / "d.csv", content, ["g"], null_values=k).rows for k in ([""], ["NA"])]
    assert found == [12, 8]


def test_compressed_files_are_read(tmp_path):
    assert_clean_model(fit(tmp_path / "data.csv.gz", gzip.compress(FORMS["tabs"]), FEATURES))
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("data.csv", FORMS["clean"])
    assert_clean_model(sparkl1.fit(tmp_path / "data.zip", "y", FEATURES, spark=False))


def test_each_file_is_bound_by_its_own_header_and_dialect(tmp_path):
    (tmp_path / "a.csv").write_text(text_of(CLEAN[:20]))
    (tmp_path / "b.csv").write_text(
        text_of(CLEAN[20:].iloc[:, ::-1].rename(columns=str.upper), ";", ",")
    )
    (tmp_path / "c.csv").write_text(text_of(CLEAN[:0]))
    for path in (tmp_path, tmp_path / "*.csv"):
        assert_clean_model(sparkl1.fit(path, "y", FEATURES, spark=False, sample_size=30))


def test_missing_cells_are_dropped_and_counted(tmp_path):
    content = "x,y\n1,2\n2,4\n3,6\n" + "".join(
        f"{cell},5\n" for cell in ["NA", "N/A", "null", "", " NaN "]
    )
    with pytest.warns(sparkl1.Sparkl1Warning, match="dropped 5 of 8"):
        assert fit(tmp_path / "d.csv", content).coefficients == {"x": 2}


def test_a_cell_that_equals_the_label_does_not_make_its_row_the_header(tmp_path):
    with pytest.warns(sparkl1.Sparkl1Warning, match="left out"):
        model = fit(tmp_path / "d.csv", ",ok,x,y\n0,y,1,2\n1,n,2,4\n2,y,3,6\n")
    assert (model.rows, model.coefficients) == (3, {"x": 2})


def test_columns_left_out_are_named(tmp_path):
    with pytest.warns(sparkl1.Sparkl1Warning, match=r"left out '\(unnamed\)', 'city', 'note'"):
        assert list(fit(tmp_path / "d.csv", CLEAN.to_csv()).coefficients) == ["größe", "rate"]


LONG = "x,y\n" + "".join(f"{k},{k % 7}\n" for k in range(5000))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("x,y\n1,2\noops,3\n4,5\n", "'x'.*'oops'"),
        ("x,y\noops,2\noops,3\noops,3\n4,5\n", "'x'.*'oops'"),
        (LONG + "n.a.,3\n", "'x'.*'n.a.'"),
        ("x,y\n1%,2\n2%,3\n", "'x'.*'1%'"),
        ("x,y\n1,2\ninf,3\n", "'x' holds infinity"),
        (LONG + "7\n8,9\n", "header has 2 cells, but '7' has 1"),
        (LONG + "7,8,9\n", "but '7,8,9' has 3"),
        ("x;y\n1,234;2\n2,500;3\n", "'1,234'.*--decimal"),
        ("x;y\n1.234;2\n2.500;3\n", "'1.234'.*--decimal"),
        ("x;y\n1.5;2\n2,5;3\n", "'2,5'.*decimal"),
        ("x,y\n01/02/2024,2\n02/02/2024,3\n", "--date-order"),
        ("x,y\n1 Jan 2024,2\n30 Feb 2024,3\n", "no day of the calendar"),
        ("x,x,y\n1,2,3\n", "2 columns are named 'x'"),
        ('x,y,note\n1,2,a\n2,3,"b\n3,4,c\n', "quote is not closed"),
        ("name,x,y\na,1,2\nb,2,3\nTotal,3,5\n", "last row is a total"),
        ("1,2\n3,4\n", "header row"),
        ("x,y\n", "no rows"),
        ("", "no rows"),
        (gzip.compress(LONG.encode())[:-500], "cannot be read"),
        (bytes(range(256)), "not UTF-8 text"),
        ("x,y\nkW,W\n1,2\n2,4\n3,5\n", "seems to hold units, 'kW', 'W'"),
        ("x,y\n1,2\n2,4\nN.A.,3\n", "'N.A.'.*`null_values`"),
        ("# a remark\n" * 600 + "x,y\n1,2\n", "`skip_rows`"),
        ('x,y,note\n1,2,"big box\n2,3,a\nNA,4,b\n3,4,12"\n4,5,c\n', "quote is not closed"),
        ('note,x,y\nz,0,1\n"big box,1,2\n12",3,4\nc,4,5\n', "quote is not closed"),
        ("id\tx\ty\n0\t2\t3\t4\n1\t3\t5\t6\n", "header has 3 cells"),
        ("id x y\n1 2 3 4\n2 3 5 6\n", "header has 3 cells"),
    ],
    ids=lambda value: repr(value[-25:]),
)
@pytest.mark.filterwarnings("ignore:left out")
def test_a_fault_is_an_error_that_names_it(content, cause, tmp_path):
    with pytest.raises(sparkl1.InputError, match=cause):
        fit(tmp_path / "d.csv", content)


def test_flags_settle_what_is_ambiguous(tmp_path):
    content = "x;y\n1,000;1\n2,000;2\n3,000;3\n"
    assert fit(tmp_path / "d.csv", content, decimal=",").coefficients == {"x": 1}
    assert fit(tmp_path / "d.csv", content, decimal=".").coefficients == {"x": 0.001}
    odd = "y:ж\ny:ж\n2:1\n4:2\n".encode("cp1251")
    assert fit(
        tmp_path / "d.csv", odd, delimiter=":", encoding="cp1251", skip_rows=1
    ).coefficients == {"ж": 2}


def test_dates_times_booleans_and_codes_are_read_as_in_a_typed_table(tmp_path, rng):
    times = pd.Timestamp("2024-03-09") + pd.to_timedelta(rng.integers(10**7, size=60), "s")
    table = pd.DataFrame(
        {"time": times, "day": rng.permutation(times.date), "flag": rng.random(60) < 0.5}
    )
    table = table.assign(code=rng.integers(3, size=60), y=rng.normal(size=60))
    model = fit(tmp_path / "d.csv", table.to_csv(index=False), categorical=["code"])
    assert model == sparkl1.fit(table, "y", categorical=["code"])
    assert list(model.coefficients) == ["time", "day", "flag=true", "code=1", "code=2"]


@seeds(50, 150)
@pytest.mark.slow
def test_fuzzed_dialects_give_the_clean_model(seed, tmp_path):
    assert_clean_model(fit(tmp_path / "d.csv", random_form(np.random.default_rng(seed)), FEATURES))


@pytest.mark.slow
def test_damaged_bytes_give_our_error_or_a_model_that_lost_no_more_than_the_damaged_rows(
    tmp_path, rng
):
    survivors = 0
    for _ in range(300):
        content = bytearray(random_form(rng))
        content[rng.integers(len(content))] = rng.choice(list(b'",;\t\n\r\0\xff.x 7'))
        with contextlib.suppress(sparkl1.InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", sparkl1.Sparkl1Warning)
            model = fit(tmp_path / "d.csv", bytes(content), FEATURES)
            assert model.rows + model.dropped_rows >= len(CLEAN) - 1, bytes(content)
            survivors += 1
    assert survivors > 30
