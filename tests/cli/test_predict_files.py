"""`predict` gives a file's rows and unused cells back, in the format that is named."""

import csv
import json

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import sparkl1
from tests.data.lakes import line, put, random_text
from tests.seeds import seeds

MODEL = sparkl1.fit(pa.table(line(3)), "y")


@pytest.fixture
def predict(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MODEL.save("m.json")
    return lambda source, output: cli("predict", "m.json", source, "--output", output)


@seeds(10, 30)
def test_random_text_is_kept_in_a_csv_and_in_json(seed, predict):
    rows = random_text(np.random.default_rng(seed), "in.csv")
    assert predict("in.csv", "out.csv")[0] == 0
    with open("out.csv", newline="", encoding="utf-8") as file:
        assert [row[:2] for row in csv.reader(file)][1:] == [row[:2] for row in rows]
    with open("in.jsonl", "w") as file:
        file.writelines(json.dumps({"a": a, "x": 1}) + "\n" for a, *_ in rows)
    assert MODEL.predict("in.jsonl", spark=False)["a"].to_pylist() == [row[0] for row in rows]


def test_blank_rows_totals_and_a_text_index_are_kept(predict, tmp_path):
    (tmp_path / "in.csv").write_text("g,x\na,1\n,\nb,2\nc,4\nTotal,7\n")
    assert MODEL.predict("in.csv", spark=False)["prediction"].to_pylist() == [2, None, 4, 8, 14]
    (tmp_path / "one.csv").write_text("x\n1\n\n2\n")
    assert MODEL.predict("one.csv", spark=False)["prediction"].to_pylist() == [2, None, 4]
    pd.DataFrame({"x": [1]}, index=["first"]).to_parquet("in.parquet")
    assert MODEL.predict("in.parquet", spark=False)["__index_level_0__"].to_pylist() == ["first"]


def test_late_json_keys_come_out_with_their_own_types(predict, tmp_path):
    late = {"x": 2, "id": 2**60 + 1, "tags": ["a"], "day": "2024-01-01", "code": "7"}
    (tmp_path / "in.jsonl").write_text(
        '{"x": 1, "pad": "aaaaaaaaaaaaaaaa"}\n' * 40_000 + json.dumps(late)
    )
    assert predict("in.jsonl", "out.parquet")[0] == 0
    assert parquet.read_table("out.parquet")[-1:].to_pylist() == [
        late | {"pad": None, "prediction": 4}
    ]


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_types_widen_across_files_and_absent_columns_are_null(form, predict):
    for number in range(70):
        put(f"t/{number:02}.{form}", {"x": [1.5], "note": ["a"]} if number == 1 else {"x": [1]})
    assert predict("t", "out.parquet")[0] == 0
    scored = parquet.read_table("out.parquet")
    assert (scored["prediction"][:2].to_pylist(), scored["note"].null_count) == ([2, 3], 69)


def test_text_becomes_numbers_in_parquet_where_nothing_is_lost(predict):
    columns = {"x": [1, 2], "y": ["3.5", "NA"], "n": ["", "-7"], "zip": ["02134", "10001"]}
    columns |= {"card": ["1" * 19, "2"], "country": ["NA", "NA"], "part": ["1", "1E5x"]}
    columns |= {"version": ["1.1", "1.10"], "german": ["1.200", "950"], "seat": ["1E5", "2E3"]}
    columns |= {"fine": ["0.1234567890123456789", "1"], "price": ["1.50", "2.25"]}
    put("in.csv", columns)
    assert predict("in.csv", "out.parquet")[0] == 0
    numbers = {"y": [3.5, None], "n": [None, -7], "price": [1.5, 2.25], "prediction": [2, 4]}
    assert parquet.read_table("out.parquet").to_pydict() == columns | numbers


@pytest.mark.parametrize(
    ("quote", "name"), [('"', "o.csv"), ("", "o.csv"), ('"', "o.parquet"), ("", "o.xlsx")]
)
def test_a_missing_word_is_still_missing_in_the_scored_file(quote, name, predict, tmp_path):
    words = ["'red'", "'blue'", "NA"] * 4
    rows = [f"{k},{2 * k + 5 * (k % 3)},{word}" for k, word in enumerate(words)]
    (tmp_path / "in.csv").write_text("\n".join(["'x','y','g'", *rows]).replace("'", quote))
    assert predict("in.csv", name)[0] == 0
    with pytest.warns(sparkl1.Sparkl1Warning, match="dropped 4 of 12"):
        refit = sparkl1.fit(name, "y ~ x + g", spark=False)
    assert (refit.rows, refit.coefficients) == (8, pytest.approx({"x": 2, "g=red": -5}))


@pytest.mark.parametrize("name", ["o.csv", "o.parquet", "o.xlsx"])
def test_european_numbers_keep_their_values_in_the_scored_file(name, predict, tmp_path):
    rows = [f"{k},5;{k + 1}.100;{k},25;a,b" for k in range(6)]
    (tmp_path / "in.csv").write_text("\n".join(["x;y;z;note", *rows]))
    assert predict("in.csv", name)[0] == 0
    fits = sparkl1.fit_many(name, ["y", "z"], ["x"], spark=False)
    assert [each.intercept for each in fits] == pytest.approx([600, -0.25])
    assert MODEL.predict("in.csv", spark=False)["note"].to_pylist() == ["a,b"] * 6


def test_long_ids_keep_their_digits_in_a_workbook_and_from_json(predict, tmp_path):
    rows = [{"x": k, "y": k, "id": 10**17 + k, "hash": 2**63 + k % 2} for k in range(6)]
    (tmp_path / "in.jsonl").write_text("\n".join(map(json.dumps, rows)))
    assert predict("in.jsonl", "o.xlsx")[0] == 0
    _, *cells = openpyxl.load_workbook("o.xlsx").active.values
    assert cells == [(k["x"], k["y"], str(k["id"]), str(k["hash"]), 2 * k["x"]) for k in rows]
    groups = sparkl1.fit_by("in.jsonl", "hash", "y ~ x", spark=False)
    assert set(groups.table()["hash"].to_pylist()) == {str(2**63), str(2**63 + 1)}


def test_na_alone_is_in_doubt_since_it_may_be_a_level(tmp_path):
    model = sparkl1.fit(pa.table({"g": ["NA", "DE"] * 2, "y": [1, 5] * 2}), "y ~ g")
    (path := tmp_path / "namibia.csv").write_text("k,g\n1,NA\n2,NA\n")
    with pytest.raises(sparkl1.InputError, match="null_values"):
        model.predict(path, spark=False)
    scored = model.predict(path, spark=False, null_values=[""])
    assert scored["prediction"].to_pylist() == pytest.approx([1, 1])


def test_a_json_key_that_begins_late_can_be_fitted(tmp_path):
    late = [json.dumps({"y": 3 * k, "late": k}) + "\n" for k in range(5)]
    (path := tmp_path / "in.jsonl").write_text(
        '{"y": 1, "pad": "aaaaaa"}\n' * 50_000 + "".join(late)
    )
    with pytest.warns(sparkl1.Sparkl1Warning, match="dropped 50,000"):
        model = sparkl1.fit(path, "y ~ late", spark=False)
    assert model.coefficients == pytest.approx({"late": 3})


def test_numpys_header_may_stand_between_commas(tmp_path):
    np.savetxt(path := tmp_path / "in.csv", [[3, 1], [6, 2], [9, 3]], delimiter=",", header="y,x")
    assert sparkl1.fit(path, "y ~ x", spark=False).coefficients == pytest.approx({"x": 3})


def test_a_model_replaces_only_a_model_and_a_table_no_other_folder(predict, cli, tmp_path):
    put("in.csv", line(3))
    put("keep.parquet", line(4))
    code, _, error = cli("fit", "in.csv", "--label", "y", "--output", "keep.parquet")
    assert code == 2 and "is no model" in error and len(parquet.read_table("keep.parquet")) == 4
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs/thesis.txt").write_text("All my work")
    code, _, error = cli("predict", "m.json", "in.csv", "--output", "docs", "--overwrite")
    assert code == 2 and "thesis.txt, which is no table" in error


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("o.csv.gz", b"\x1f\x8b"),
        ("o.tsv.bz2", b"BZh"),
        ("o.csv.xz", b"\xfd7z"),
        ("o.csv.zst", b"\x28\xb5"),
        ("o.feather", b"ARROW1"),
        ("o.xlsx", b"PK"),
        ("o.gz.parquet", b"PAR1"),
        ("o.v2", b"PAR1"),
    ],
)
def test_an_output_is_what_its_name_says_and_can_be_fitted(name, start, predict, tmp_path):
    put("in.csv", line(3, slope=3))
    assert predict("in.csv", name)[0] == 0 and (tmp_path / name).read_bytes().startswith(start)
    assert sparkl1.fit(name, "y", ["x"], spark=False).coefficients == pytest.approx({"x": 3})


@pytest.mark.parametrize("name", ["o.xls", "o.csv.zip", "o.parquet.gz", "o.txt", "o.gz"])
def test_any_other_name_is_refused_before_the_work(name, predict, tmp_path):
    (tmp_path / "in.csv").write_text("x\noops\n")
    code, _, error = predict("in.csv", name)
    assert code == 2 and "as its name says" in error and not (tmp_path / name).exists()


def test_cells_that_are_passed_on_must_be_in_the_encoding(predict, tmp_path):
    (tmp_path / "in.csv").write_bytes("city,x\nŁódź,1\n".encode("cp1250"))
    assert "`encoding`" in predict("in.csv", "out.csv")[2] and not (tmp_path / "out.csv").exists()


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string(), pa.binary(), "dictionary"])
@pytest.mark.parametrize("name", ["out.csv", "out.xlsx"])
def test_no_key_or_header_of_a_report_becomes_a_formula(kind, name, predict, cli):
    keys = pa.array(["=1+1", "a"] * 3)
    put(
        "in.parquet",
        line(6) | {"=k": keys.dictionary_encode() if kind == "dictionary" else keys.cast(kind)},
    )
    evaluate = ["evaluate", "m.json", "in.parquet", "--by", "=k", "--output", name]
    fit_by = ["fit-by", "in.parquet", "--by", "=k", "--label", "y", "--table", name, "--overwrite"]
    for words in (evaluate, fit_by):
        assert cli(*words)[0] == 0
        if name.endswith("csv"):
            assert set(pd.read_csv(name)["'=k"]) == {"'=1+1", "a"}
        else:
            cells = next(openpyxl.load_workbook(name).active.columns)
            assert {(k.value, k.data_type) for k in cells} == {
                (k, "s") for k in ("=k", "=1+1", "a")
            }
