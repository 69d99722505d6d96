"""The cluster-robust sandwich, and the shuffle that it rests on."""

import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sparkl1
from sparkl1._data.design.keys import hashed
from sparkl1._engines import local
from sparkl1._inference import assessment, cluster_pass
from tests import sandwiches, tables

FEATURES = ["x", "z", "g"]


def errors(frame, features=FEATURES, **options):
    model = sparkl1.fit(frame, "y", features, cluster="firm", **options)
    return np.array(list(model.standard_errors.values()))


def test_errors_are_those_of_pyfixest_but_for_its_bandwidth():
    # quantreg("y ~ x + z + g", quantile=0.51, vcov={"CRV1": "firm"}) in pyfixest 0.60.
    expected = [0.13540883, 0.02270475, 0.0650533, 0.0271888, 0.02785187]
    np.testing.assert_allclose(errors(sandwiches.shops(40_001), quantile=0.51), expected, 0.025)


@pytest.mark.parametrize("count", [90, 100_000])
def test_clusters_across_partitions_and_buckets_give_the_sandwich_written_out(
    count, rng, monkeypatch
):
    monkeypatch.setattr(cluster_pass, "BUCKET_BYTES", 1 << 19)
    table, firms = tables.panel(rng, 300_000, [3]), rng.integers(count, size=300_000)
    table.frame["w"] = rng.lognormal(size=300_000)
    plain = table.fit()
    residuals = (table.frame.y - plain.predict(table.frame).prediction).to_numpy()
    width = sandwiches.bandwidth(residuals, 0.5, table.weights)
    monkeypatch.setattr(assessment, "bandwidth", lambda *_: width)
    frame = table.frame.assign(firm=firms)
    model = sparkl1.fit(frame, "y", table.features, weight="w", cluster="firm")
    _, root = sandwiches.of_table(table, model, clusters=firms)
    np.testing.assert_allclose(model.covariance, root @ root.T, 1e-6)
    assert model.passes == plain.passes + 1 and f"{len(set(firms)):,} clusters" in model.summary()


def test_a_lost_piece_of_the_shuffle_is_an_error(monkeypatch):
    append = local._Spool.append
    monkeypatch.setattr(
        local._Spool, "append", lambda self, cell: b"Tally" in cell and append(self, cell)
    )
    with pytest.raises(sparkl1.Sparkl1Error, match="0 of 801 rows came through the shuffle"):
        errors(sandwiches.shops(), sample_size=200)


KEYS = {
    "text": lambda ids: pa.array([f"a long common prefix, é{each}" for each in ids]),
    "large integers": lambda ids: pa.array(ids + 2**60),
    "fractions": lambda ids: pa.array(ids / 8),
    "dates": lambda ids: pa.array(ids.astype("datetime64[D]")),
    "decimals": lambda ids: pa.array([decimal.Decimal(10**25 + int(each)) for each in ids]),
    "a dictionary": lambda ids: pa.array(ids.astype(str)).dictionary_encode(),
}


@pytest.mark.parametrize("kind", KEYS)
def test_clusters_may_be_of_any_type(kind):
    frame = sandwiches.shops()
    table = pa.table(frame.drop(columns="firm")).append_column(
        "firm", KEYS[kind](frame.firm.values)
    )
    np.testing.assert_allclose(errors(table), errors(frame), 1e-10)


def test_long_ids_in_a_csv_are_not_rounded(tmp_path):
    frame = sandwiches.shops()
    frame.assign(firm=[f"{10**22 + each}" for each in frame.firm.tolist()]).to_csv(
        tmp_path / "a.csv", index=False
    )
    np.testing.assert_allclose(errors(tmp_path / "a.csv", spark=False), errors(frame), 1e-9)


def test_texts_get_equal_keys_just_if_they_are_equal(rng):
    texts = ["".join(rng.choice(list("a\0é"), rng.integers(14))) for _ in range(5000)]
    keys = hashed(pa.array(["cut off", *texts, None]).slice(1))
    assert np.isnan(keys[-1]) and len(set(zip(texts, keys))) == len(set(texts)) == len(
        set(keys[:-1])
    )


def test_a_row_without_a_cluster_is_dropped_and_the_column_is_no_default_feature():
    frame = sandwiches.shops().drop(columns="g")
    gaps = frame.assign(firm=frame.firm.where(frame.index >= 10))
    with pytest.warns(sparkl1.Sparkl1Warning, match=r"dropped 10 .*'firm' \(10\)"):
        found = errors(gaps, None)
    np.testing.assert_allclose(found, errors(frame[10:], ["x", "z"]), 1e-10)


@pytest.mark.parametrize("method", [True, "bootstrap"])
def test_the_clusters_own_effects_have_no_errors(method):
    frame = sandwiches.shops(6000).query("firm < 35")
    options = {"replicates": 10} if method == "bootstrap" else {}
    with pytest.warns(sparkl1.Sparkl1Warning, match="'intercept', 'firm=1'.* too few clusters"):
        found = errors(frame, ["x", "firm"], categorical="firm", standard_errors=method, **options)
    assert np.flatnonzero(pd.notna(found)).tolist() == [1]
