"""`evaluate`, against scikit-learn's pinball loss of the predictions."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.metrics import mean_pinball_loss

import sparkl1
from sparkl1._data.tables import memory
from sparkl1._evaluation import segments
from tests.tables import mixed

TRAIN = mixed(600)
MODELS = sparkl1.fit_many(TRAIN, "y ~ x + a * z", quantiles=[0.1, 0.9])


def held_out():
    """It has each kind of row that cannot be scored."""
    rows = mixed(501).assign(w=np.arange(501) % 4 / 2)
    rows.loc[0, "x"], rows.loc[1, "y"], rows.loc[2:5, "a"], rows.loc[6, "w"] = (
        None,
        None,
        "new",
        None,
    )
    rows.loc[7, "b"] = None
    return rows


def figures(labels, predictions, quantile, weights=None):
    loss = mean_pinball_loss(labels, predictions, alpha=quantile, sample_weight=weights)
    return pytest.approx([loss, np.average(labels <= predictions, weights=weights)], rel=1e-12)


def test_the_figures_of_each_segment_are_those_of_its_predictions(monkeypatch):
    monkeypatch.setattr(memory, "BATCH_ROWS", 32)
    monkeypatch.setattr(memory, "SHARD_ROWS", 128)
    rows = held_out()
    found = sparkl1.evaluate(MODELS, rows, by=["k", "B"], weight="w")
    assert (
        " ".join(found) == "k b model label quantile rows unscored loss coverage below unlabelled"
    )
    assert (
        found.rows.sum() == 2 * 494
        and (found.unscored + found.unlabelled).sum() == 2 * 7
        and len(found) == 14
    )
    assert found.k.is_monotonic_increasing and list(found.model[:2]) == ["0", "1"]
    for row in found.dropna().itertuples():
        own = rows[(rows.k == row.k) & (rows.b == row.b)]
        own = MODELS[int(row.model)].predict(own, unseen="null").dropna()
        assert [row.loss, row.coverage] == figures(own.y, own.prediction, row.quantile, own.w)


def test_models_are_judged_on_the_same_rows_and_the_one_that_lost_some_is_named():
    rows, plain = held_out(), sparkl1.fit(TRAIN, "y", ["z"], quantile=0.9)
    with pytest.warns(
        sparkl1.Sparkl1Warning, match="'new' .* scores 5 fewer rows than model 'old'"
    ):
        found = sparkl1.evaluate({"new": MODELS, "old": plain}, rows)
    assert list(found.model) == ["new", "new", "old"] and set(found.unscored) == {5}
    own = plain.predict(rows[6:])
    assert found.iloc[2][["loss", "coverage"]].tolist() == figures(own.y, own.prediction, 0.9)
    assert set(sparkl1.evaluate(MODELS, rows, unseen="median").unscored) == {1}


@pytest.mark.parametrize(
    ("formula", "label"),
    [
        ("log(y) ~ x", lambda rows: np.log(rows.y.where(rows.y > 0))),
        ("I(y / `my x`) ~ log(x)", lambda rows: rows.y / rows["my x"]),
        ("`my x` ~ .", lambda rows: rows["my x"]),
        ("flag ~ x", lambda rows: 1.0 * rows.flag),
    ],
)
def test_a_label_is_computed_as_in_the_fit(formula, label):
    model, rows = sparkl1.fit(TRAIN, formula, quantile=0.7), mixed(300)
    rows.loc[0, "y"] = 0
    own = model.predict(rows).assign(label=label).dropna()
    (found,) = sparkl1.evaluate(model, pa.Table.from_pandas(rows)).to_pylist()
    assert [found["loss"], found["coverage"]] == figures(own.label, own.prediction, 0.7)
    assert found["rows"] == len(own)


def test_a_label_of_dates_and_a_model_of_another_norm():
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(TRAIN.k, "D")
    model = sparkl1.fit(rows := TRAIN.assign(day=days.dt.date), "day", ["x"])
    assert sparkl1.evaluate(model, rows).loss[0] == pytest.approx(model.objective / 600)
    model = sparkl1.fit_lp(TRAIN, "y", ["x"], p=1.5)
    assert sparkl1.evaluate(model, TRAIN).loss[0] == pytest.approx(model.objective**1.5 / 600)


def test_groups_stand_beside_a_pooled_model():
    groups, rows = sparkl1.fit_by(TRAIN, "k", "y ~ x + a * z", quantiles=[0.1, 0.9]), held_out()
    rows.loc[10:19, "k"] = 7
    assert set(sparkl1.evaluate(groups, rows).unscored) == {15}
    both = {"pooled": MODELS, "own": groups}
    found = sparkl1.evaluate(both, rows, fallback=MODELS).set_index(["model", "quantile"])
    own = groups.predict(rows, fallback=MODELS, unseen="null").dropna(
        subset=["y", "prediction_q90"]
    )
    expected = figures(own.y, own.prediction_q90, 0.9)
    assert found.loc["own", 0.9][["loss", "coverage"]].tolist() == expected


def test_files_give_what_the_table_does_and_long_codes_stay_apart(tmp_path):
    rows = held_out().assign(code=lambda own: (10**18 + own.k).astype(str))
    rows[:200].to_csv(tmp_path / "first.csv", index=False)
    rows[200:].to_csv(tmp_path / "second.csv", index=False)
    found = sparkl1.evaluate(MODELS, sorted(tmp_path.iterdir()), "code", spark=False)
    pd.testing.assert_frame_equal(found.to_pandas(), sparkl1.evaluate(MODELS, rows, "code"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"models": []}, "no models"),
        ({"models": {"a": "m.json"}}, "and has str"),
        ({"data": TRAIN[:0]}, "no rows"),
        ({"data": TRAIN.drop(columns="y")}, "no column 'y'"),
        ({"data": TRAIN.assign(y=np.inf)}, "label 'y' is infinite"),
        ({"data": TRAIN.assign(x=np.inf)}, "predicts infinity"),
        ({"data": TRAIN.assign(loss=1), "by": "loss"}, "its own column 'loss'"),
        ({"by": ["k", "K"]}, "twice"),
        ({"by": "x"}, "coarser"),
        ({"weight": "z"}, "which is no weight"),
        ({"fallback": MODELS[0]}, "needs one model of y"),
        ({"unseen": "mean"}, "unseen must be"),
    ],
)
def test_bad_input_is_named(change, cause, monkeypatch):
    monkeypatch.setattr(segments, "MOST_RESULTS", 1000)
    with pytest.raises(sparkl1.InputError, match=cause):
        sparkl1.evaluate(**{"models": MODELS, "data": TRAIN} | change)


def test_the_plot_has_a_line_for_each_segment_or_named_model():
    def lines(*arguments):
        found = sparkl1.evaluate(*arguments)
        drawn = sparkl1.plot_coverage(found).axes[0].lines[1:]
        assert np.concatenate([each.get_ydata() for each in drawn]).tolist() == list(found.coverage)
        return len(drawn)

    assert lines(MODELS, TRAIN) == 1 and lines(MODELS, TRAIN, "a") == 3
    assert lines({"new": MODELS, "old": MODELS}, TRAIN) == 2
    with pytest.raises(sparkl1.InputError, match="the table that `evaluate` returns"):
        sparkl1.plot_coverage(MODELS)


def test_labels_on_the_prediction_are_covered_whatever_the_rounding():
    stops, bags, place = np.indices((4, 3, 20)).reshape(3, -1)
    fares = (2.9 + 1.1 * stops + 0.35 * bags + 2.5 * (place == 0)).round(2)
    rows = pd.DataFrame({"stops": stops, "bags": bags, "fare": fares})
    assert sparkl1.evaluate(sparkl1.fit(rows, "fare", quantile=0.9), rows).coverage[0] == 0.95


def test_a_label_of_dates_may_come_as_timestamps(tmp_path):
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(TRAIN.k, "D")
    rows = TRAIN.assign(t=times.dt.date)
    sparkl1.fit(rows, "t", ["k"]).save(tmp_path / "m.json")
    both = [sparkl1.load(tmp_path / "m.json"), sparkl1.fit_by(rows, "a", "t", ["k"])]
    assert sparkl1.evaluate(both, TRAIN.assign(t=times)).loss.max() < 1e-9


def test_a_text_files_codes_are_sorted_by_value_and_never_merged(tmp_path):
    rows = pd.DataFrame({"v": ["1.1", "1.10", "10", "2"] * 5, "y": [0, 10, 20, 30] * 5})
    rows.to_csv(path := tmp_path / "t.csv", index=False)
    levels, slope = (sparkl1.fit(path, each, spark=False) for each in ("y ~ C(v)", "y ~ v"))
    found = sparkl1.evaluate(levels, path, "v", spark=False).to_pydict()
    assert found["v"] == ["1.1", "1.10", "2", "10"] and max(found["loss"]) < 1e-9
    with pytest.raises(sparkl1.InputError, match="equal as numbers"):
        sparkl1.evaluate([levels, slope], path, spark=False)
