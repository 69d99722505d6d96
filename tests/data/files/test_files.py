import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import orc, parquet

import sparkl1
from sparkl1._engines.runner import PassRunner
from tests.data.forms import CLEAN, FEATURES, assert_clean_model


def fit(path, **options):
    return sparkl1.fit(path, "y", FEATURES, spark=False, sample_size=30, **options)


def test_parquet_files_are_bound_by_name_across_row_groups(tmp_path):
    CLEAN[:25].to_parquet(tmp_path / "a.parquet", row_group_size=4)
    CLEAN[25:].iloc[:, ::-1].to_parquet(tmp_path / "b.parquet")
    CLEAN[:0].to_parquet(tmp_path / "c.parquet")
    (tmp_path / "_SUCCESS").write_text("done")
    assert_clean_model(fit(tmp_path))
    assert_clean_model(fit(f"file://{tmp_path}/*.parquet"))


def test_partition_folders_are_columns(tmp_path):
    parquet.write_to_dataset(pa.Table.from_pandas(CLEAN), tmp_path, ["city", "rate"])
    assert_clean_model(fit(tmp_path))


def test_orc_and_json_lines_give_the_same_model(tmp_path):
    orc.write_table(pa.Table.from_pandas(CLEAN), tmp_path / "data.orc")
    CLEAN.to_json(tmp_path / "data.jsonl.gz", orient="records", lines=True)
    assert_clean_model(fit(tmp_path / "data.orc"))
    assert_clean_model(fit(tmp_path / "data.jsonl.gz"))


def test_a_stray_word_far_down_a_json_file_is_an_error_that_names_its_key(tmp_path):
    lines = [json.dumps({"x": k, "y": k % 5}) for k in range(70_000)] + ['{"x": "oops", "y": 1}']
    (tmp_path / "d.jsonl").write_text("\n".join(lines))
    with pytest.raises(sparkl1.InputError, match=r"d\.jsonl.*/x.*from number to string"):
        sparkl1.fit(tmp_path / "d.jsonl", "y", spark=False)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (
            lambda folder: CLEAN.drop(columns="rate").to_parquet(folder / "b.parquet"),
            "b.parquet.*no column 'rate'",
        ),
        (
            lambda folder: CLEAN.assign(rate="high").to_parquet(folder / "b.parquet"),
            "'rate'.*'high'",
        ),
        (lambda folder: (folder / "b.parquet").write_bytes(b"PAR1 cut short"), "b.parquet"),
        (lambda folder: (folder / "b.csv").write_text("y\n1\n"), "differ in format"),
        (lambda folder: (folder / "_delta_log").mkdir(), "Delta table .* cannot read"),
    ],
)
def test_a_bad_neighbour_is_an_error(write, cause, tmp_path):
    CLEAN.to_parquet(tmp_path / "a.parquet")
    write(tmp_path)
    with pytest.raises(sparkl1.InputError, match=cause):
        fit(tmp_path)


def test_a_file_rewritten_between_passes_is_reported(tmp_path, monkeypatch):
    CLEAN.to_parquet(tmp_path / "a.parquet")
    run = PassRunner.run

    def then_rewrite(self, work):
        state = run(self, work)
        CLEAN[1:].to_parquet(tmp_path / "a.parquet")
        return state

    monkeypatch.setattr(PassRunner, "run", then_rewrite)
    with pytest.raises(sparkl1.DataChangedError, match=r"a\.parquet was written to"):
        sparkl1.fit(tmp_path, "y", ["rate"], spark=False, method="coreset", sample_size=20)


@pytest.mark.runtime
@pytest.mark.skipif(pa.__version__.startswith("14."), reason="pyarrow 14 knows no checksums")
def test_a_page_that_fails_its_checksum_is_an_error(tmp_path, rng):
    path, table = tmp_path / "a.parquet", pa.table({name: rng.random(5000) for name in "xy"})
    pq.write_table(table, path, use_dictionary=False, compression="none", write_page_checksum=True)
    content = bytearray(path.read_bytes())
    content[20_000:20_800] = bytes(800)
    path.write_bytes(content)
    with pytest.raises(sparkl1.InputError, match=r"a\.parquet.*checksum"):
        sparkl1.fit(path, "y", spark=False)


def test_stored_text_that_is_not_utf8_is_an_error(rng):
    words = pa.array([b"caf\xe9", b"tea"] * 5).view(pa.string())
    with pytest.raises(sparkl1.InputError, match="'g' holds text that is not UTF-8"):
        sparkl1.fit(pa.table({"g": words.dictionary_encode(), "y": rng.random(10)}), "y", ["g"])
