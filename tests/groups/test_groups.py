"""`fit_by` in process: each group's model is the one that `fit` gives for its rows."""

import os
import shutil
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import sparkl1
from sparkl1._exact.in_hand import small
from sparkl1._groups import keys
from tests import oracle, tables
from tests.results.models import FORMAT_2
from tests.seeds import seeds

SHOWN = ["quantile", "term", "estimate", "rows", "certified", "error"]


def stores(rows=1500, count=25):
    frame, shares = tables.mixed(rows), 1 / np.arange(1, count + 1)
    return frame.assign(store=np.random.default_rng(1).choice(count, rows, p=shares / shares.sum()))


@seeds(10, 30)
def test_small_problems_solved_together_reach_the_optima_of_highs(seed):
    rng = np.random.default_rng(seed)
    columns, quantile = rng.integers(1, 7), rng.choice([0.5, 0.9, rng.random()])
    rows = rng.normal(size=(8, columns, 60)) * 10.0 ** rng.integers(-3, 4, (1, columns, 1))
    labels, weights = rng.standard_t(2, (8, 60)), rng.integers(1, 1 + rng.integers(1, 4), (8, 60))
    if seed % 2:  # ties, and many optima
        rows, labels = 1.0 * (rows > 0), labels.round()
    rows[:, 0], present = 1, np.arange(60) < rng.integers(45, 61, (8, 1))
    fits = small.fit_small(
        rows * present[:, None], labels * present, 1.0 * weights * present, quantile
    )
    assert fits.certified.all()
    for k, own in enumerate(present):
        problem = rows[k].T[own], labels[k, own]
        least = oracle.optimum(*problem, quantile, weights[k, own])
        assert oracle.loss(*problem, fits.x[k], quantile, weights[k, own]) == pytest.approx(least)
        assert fits.lower_bound[k] <= least * (1 + 1e-12) and fits.objective[k] == pytest.approx(
            least
        )


def test_a_vertex_that_is_not_optimal_is_not_certified(rng, monkeypatch):
    solve = small.pivot_together

    def for_another_quantile(programs):
        programs.lower = programs.lower / 2
        return solve(programs)

    monkeypatch.setattr(small, "pivot_together", for_another_quantile)
    problems = np.ones((20, 1, 50)), rng.normal(size=(20, 50)), np.ones((20, 50))
    assert not small.fit_small(*problems, 0.5).certified.any()


@pytest.mark.parametrize(
    ("label", "features", "options"),
    [
        ("y", ["x", "z"], {}),
        ("y", [], {}),
        ("y", ["x", "a", "flag"], {"weight": "k"}),
        ("y", ["b", "x"], {"intercept": False}),
        ("y", ["x", "k"], {"categorical": "k", "alpha": 0.01}),
        ("y", ["x", "z"], {"bounds": {"z": (0, 0.3)}}),
        ("log(y) ~ log(x) + b * flag", None, {}),
    ],
)
def test_each_group_gets_the_model_that_fit_gives(label, features, options, monkeypatch):
    monkeypatch.setattr(keys, "CHUNK_ROWS", 200)
    monkeypatch.setattr("sparkl1._groups.in_memory.CHUNK_ROWS", 70)
    frame, options = stores(), options | {"quantiles": [0.5, 0.8]}
    frame.loc[::40, "x"] = np.nan
    warnings.simplefilter("ignore")
    groups = sparkl1.fit_by(frame, "store", label, features, **options)
    table, scored = groups.table(), groups.predict(frame, unseen="null")
    assert list(table) == ["store", *SHOWN] and table.store.is_monotonic_increasing
    assert table.certified.all() and table.error.isna().all()
    for store, rows in frame.groupby("store"):
        models = sparkl1.fit_many(rows, label, features, **options)
        own, expected = table[table.store == store], [each.table().to_pandas() for each in models]
        assert list(own.term) == list(pd.concat(expected).term) and set(own.rows) == {
            models[0].rows
        }
        np.testing.assert_allclose(own.estimate, pd.concat(expected).estimate, 1e-8, 1e-10)
        predicted = sparkl1.predict_many(models, rows, unseen="null")
        pd.testing.assert_frame_equal(scored.loc[rows.index], predicted)


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("x", np.inf, "infinity"),
        ("x", -1, "logarithm"),
        ("w", -1, "below zero"),
        ("y", np.nan, "no rows"),
    ],
)
def test_one_bad_group_gets_its_error_and_the_others_their_models(column, value, cause):
    frame = stores().assign(w=1.0)
    frame.loc[frame.store == 7, column] = value
    with pytest.warns(
        sparkl1.Sparkl1Warning, match=f"1 of 25 groups failed, as store=7: .*{cause}"
    ):
        groups = sparkl1.fit_by(frame, "store", "y ~ poly(log(x), 2)", weight="w")
    table = groups.table()
    assert list(table.store[~table.certified]) == [7] and table.estimate.notna().sum() == 24 * 3
    scored = groups.predict(stores())
    assert (scored.prediction.isna() == (scored.store == 7)).all()


def test_keys_of_several_columns_and_types_with_nulls_stay_apart():
    pairs = [("a,1:b", None), ("a", 3.0), (None, 3.0), ("null", 3.0), ("", 0.5), ("a", np.nan)]
    frame = pd.DataFrame([(*key, float(y)) for y, key in enumerate(pairs)] * 3, columns=list("ghy"))
    groups = sparkl1.fit_by(frame, ["g", "H"], "y ~ 1")
    assert list(groups.predict(frame).prediction) == list(frame.y)
    assert groups.predict(pa.table({"g": ["a"], "h": [3]}))["prediction"].to_pylist() == [1]
    with pytest.raises(sparkl1.InputError, match="in a row with g=null, h=4; pass `fallback`"):
        groups.predict(pa.table({"g": pa.array([None], pa.string()), "h": [4]}))


def test_a_level_that_a_group_lacks_is_unseen_there():
    frame = stores().query("store < 3 and not (store == 1 and a == 'p')")
    groups = sparkl1.fit_by(frame, "store", "y", ["a"], quantiles=[0.37])
    assert list(groups.table().query("store == 1").term) == ["intercept", "a=r"]
    new = pd.DataFrame({"store": [1, 1, 2], "a": ["p", "q", "p"]})
    assert list(groups.predict(new, unseen="null").prediction.isna()) == [True, False, False]
    with pytest.raises(sparkl1.InputError, match="store=1"):
        groups.predict(new)


def test_the_table_is_of_the_kind_given_and_groups_survive_saving(tmp_path):
    frame = stores()[["store", "x", "y"]]
    for data in (frame, pa.table(frame)):
        groups = sparkl1.fit_by(data, "store", "y")
        assert type(groups.table()) is type(data)
        groups.save(tmp_path / "g")
    loaded = sparkl1.load_groups(tmp_path / "g", spark=False)
    assert loaded.table() == groups.table() and loaded.predict(frame).equals(groups.predict(frame))
    with pytest.raises(sparkl1.InputError, match="other than saved groups"):
        groups.save(tmp_path)
    with pytest.raises(sparkl1.InputError, match="load_groups"):
        sparkl1.load(tmp_path / "g")


@pytest.mark.parametrize(
    ("by", "features", "cause"),
    [
        ("stor", ["x"], "did you mean"),
        ([], ["x"], "at least one"),
        ("k", ["k"], "constant in each"),
    ],
)
def test_a_bad_request_is_no_groups_error(by, features, cause):
    with pytest.raises(sparkl1.InputError, match=cause):
        sparkl1.fit_by(stores(), by, "y", features)


def test_the_command_fits_saves_and_predicts_groups_with_long_ids(cli, tmp_path):
    data, saved, config, table = (tmp_path / n for n in ("in.csv", "g", "c.toml", "t.csv"))
    frame = stores().rename(columns={"x": "=x"})
    frame.assign(store=[f"{10**20 + each}" for each in frame.store.tolist()]).to_csv(
        data, index=False
    )
    config.write_text('by = ["store"]\nformula = "y ~ `=x`"')
    code, out, _ = cli("fit", data, "--config", config, "--output", saved, "--table", table)
    assert (code, out[:19]) == (0, "25 groups: 0 failed") and pd.read_csv(table).term[1] == "'=x"
    assert cli("predict", saved, data, "--output", tmp_path / "out.csv")[0] == 0
    expected = sparkl1.fit_by(frame, "store", "y", ["=x"]).predict(frame).prediction
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").prediction, expected, 1e-9)


def test_groups_with_warnings_are_counted_in_one():
    frame = stores().assign(twice=lambda own: own.x.where(own.store < 2, own.z))
    with pytest.warns(sparkl1.Sparkl1Warning) as caught:
        sparkl1.fit_by(frame, "store", "y", ["x", "twice"], quantiles=[0.37])
    (message,) = (str(each.message) for each in caught)
    assert message.startswith("2 of 25 groups came with a warning, as store=0: 'twice': linearly")


def test_an_undefined_label_in_a_levels_only_row_fails_its_group_alone():
    frame = stores(900, 3)
    frame.loc[frame.store.idxmax(), ["y", "a"]] = 0.0, "lone"
    with pytest.warns(
        sparkl1.Sparkl1Warning, match="1 of 3 groups failed, as store=2: .*logarithm"
    ):
        sparkl1.fit_by(frame, "store", "log(y) ~ a:x")


def test_polars_gets_polars_back():
    polars = pytest.importorskip("polars")
    frame = polars.from_pandas(stores()[["store", "x", "y"]])
    groups = sparkl1.fit_by(frame, "store", "y")
    assert type(groups.table()) is type(groups.predict(frame)) is polars.DataFrame


def test_groups_from_a_csv_predict_the_frame_that_wrote_it(tmp_path):
    frame = pd.DataFrame({"g": [True, False] * 3, "h": [1, 1, 2, 2, None, None], "y": range(6)})
    frame.to_csv(tmp_path / "in.csv", index=False)
    groups = sparkl1.fit_by(tmp_path / "in.csv", ["g", "h"], "y ~ 1", spark=False)
    assert list(groups.predict(frame).prediction) == list(frame.y)


@pytest.mark.filterwarnings("ignore::sparkl1.Sparkl1Warning")
def test_of_many_optima_a_group_gets_that_of_fit_beside_a_column_far_from_zero(rng):
    frame = pd.DataFrame({"g": np.arange(1200) // 40, "x": rng.choice([2454, 2475], 1200)})
    frame["y"] = rng.normal(size=1200)
    alone = [sparkl1.fit(rows, "y ~ x").table()["estimate"] for _, rows in frame.groupby("g")]
    np.testing.assert_allclose(
        sparkl1.fit_by(frame, "g", "y ~ x").table().estimate, np.ravel(alone)
    )


def test_a_run_in_which_every_group_fails_keeps_the_earlier_groups(cli, tmp_path):
    stores().to_parquet(data := tmp_path / "in.parquet")
    start = "fit-by", data, "--by", "store", "--output", tmp_path / "g", "--quantiles", "0.37"
    assert [cli(*start, "--formula", each)[0] for each in ("y ~ x", "y ~ log(-x)")] == [0, 3]
    assert sparkl1.load_groups(tmp_path / "g", spark=False).table()["error"].null_count == 50


@pytest.mark.filterwarnings("ignore:.*differ only in")
@pytest.mark.parametrize("spellings", tables.SPELLINGS)
def test_groups_are_the_levels_that_a_factor_would_have(spellings, recwarn):
    frame = pd.DataFrame({"k": pd.Categorical(np.repeat(spellings, 3)), "y": [1.0, 1, 1, 5, 5, 9]})
    model = sparkl1.fit(frame, "y ~ k", quantile=0.6)
    of_levels = [str(each.message) for each in recwarn]
    groups = sparkl1.fit_by(frame, "k", "y ~ 1", quantiles=[0.6])
    assert [str(each.message) for each in recwarn] == 2 * of_levels
    assert list(groups.predict(frame).prediction) == list(model.predict(frame).prediction)


def test_a_failed_save_keeps_the_folder_that_spark_saved(tmp_path, monkeypatch):
    shutil.copytree(FORMAT_2 / "groups", tmp_path / "g")
    groups, rename = sparkl1.fit_by(stores(), "store", "y ~ x"), os.replace

    def refusing(source, target):
        if os.path.isfile(source):
            raise OSError(28, "No space left on device", str(target))
        rename(source, target)

    with monkeypatch.context() as patch, pytest.raises(sparkl1.InputError, match="No space"):
        patch.setattr(os, "replace", refusing)
        groups.save(tmp_path / "g")
    assert "shop" in repr(sparkl1.load_groups(tmp_path / "g", spark=False))
    groups.save(tmp_path / "g")
    assert os.listdir(tmp_path) == ["g"] and "store" in repr(
        sparkl1.load_groups(tmp_path / "g", spark=False)
    )


def test_saved_groups_that_have_lost_rows_are_refused(tmp_path):
    sparkl1.fit_by(stores(), "store", "y ~ x").save(tmp_path / "g")
    parquet.write_table(parquet.read_table(tmp_path / "g")[:41], tmp_path / "g")
    with pytest.raises(sparkl1.InputError, match="40 of its 50 coefficients"):
        sparkl1.load_groups(tmp_path / "g", spark=False)
