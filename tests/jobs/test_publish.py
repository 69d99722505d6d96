"""The DAG's second task, called as spark-submit calls it. The truth is y = slope·x."""

import numpy as np
import pandas as pd
import pytest

import sparkl1
from jobs import publish
from tests.data.lakes import put

pytestmark = [pytest.mark.classic, pytest.mark.slow, pytest.mark.filterwarnings("ignore:model ")]


def line(slope):
    x = np.arange(1.0, 41)
    return pd.DataFrame({"x": x, "z": x % 3, "g": np.resize([*"ab"], 40), "y": slope * x})


class Lake:
    def __init__(self, folder, capsys):
        self.folder, self.capsys = folder, capsys

    def fitted(self, name, slope, formula="y ~ x", **options):
        sparkl1.fit(line(slope), formula, **options).save(self.folder / f"models/{name}.json")

    def run(self, day, rows):
        put(self.folder / f"data/day={day}/part.parquet", rows)
        publish.main(day, *(str(self.folder / name) for name in ("data", "models", "scores")))
        return self.capsys.readouterr().out

    def slopes(self, day):
        scored = pd.read_parquet(self.folder / f"scores/day={day}")
        return set((scored.prediction / scored.x).round(9))

    @property
    def current(self):
        return round(sparkl1.load(self.folder / "models/current.json").coefficients["x"], 9)


@pytest.fixture
def lake(spark, tmp_path, capsys):
    return Lake(tmp_path, capsys)


def test_a_backfill_uses_the_models_of_its_day_and_keeps_the_current_one(lake):
    for day, slope in {"01": 2, "02": 5, "21": 9}.items():
        lake.fitted(f"2024-01-{day}", slope)
    assert "published the model of 2024-01-21" in lake.run("2024-01-22", line(9))
    assert "not scored" in lake.run("2024-01-01", line(2))
    assert "chose the model of 2024-01-01" in lake.run("2024-01-02", line(2))
    assert "held back the model of 2024-01-02" in lake.run("2024-01-03", line(2))
    assert lake.slopes("2024-01-03") == {2} and lake.slopes("2024-01-22") == {9} == {lake.current}


def test_a_rerun_replaces_the_scores_unless_it_fails(lake):
    for slope in (2, 3):
        lake.fitted("current", slope, "y ~ x + g")
        lake.run("2024-01-01", line(2))
    with pytest.raises(sparkl1.InputError, match="no column 'g'"):
        lake.run("2024-01-01", line(2).drop(columns="g"))
    with pytest.raises(sparkl1.InputError, match="has no rows"):
        lake.run("2024-01-01", line(2)[:0])
    assert lake.slopes("2024-01-01") == {3}
    assert [path.name for path in (lake.folder / "scores").iterdir()] == ["day=2024-01-01"]


def test_a_fallback_scores_new_levels(lake):
    lake.fitted("current", 2, "y ~ x + g")
    lake.fitted("fallback", 3)
    lake.run("2024-01-01", line(2).replace("b", "new"))
    assert lake.slopes("2024-01-01") == {2, 3}


def test_what_cannot_be_judged_is_held_back_and_the_day_is_still_scored(lake):
    rows, day = line(3), "2024-01-03"
    lake.fitted("current", 2, "y ~ x + g")
    lake.fitted("2024-01-01", 3, "y ~ x + z", quantile=0.9)
    assert "quantiles differ" in lake.run(day, rows)
    lake.fitted("2024-01-01", 3, "y ~ x + z")
    assert "scores fewer rows" in lake.run(day, rows.assign(z=rows.z.where(rows.x > 3)))
    assert "no row has a label" in lake.run(day, rows.assign(y=np.nan))
    with pytest.raises(sparkl1.InputError, match="no column 'z'"):
        lake.run("2024-01-04", rows.drop(columns="z"))
    assert lake.slopes("2024-01-04") == {2} == {lake.current}
    for faulty in (rows.drop(columns="g"), rows.assign(g=0.5, x=np.inf)):
        with pytest.raises(sparkl1.InputError):
            lake.run("2024-01-05", faulty)
        assert lake.current == 2


def test_a_run_that_fails_while_it_writes_still_makes_earlier_days_backfills(lake, monkeypatch):
    lake.fitted("2024-01-01", 2)
    lake.run("2024-01-02", line(3))
    lake.fitted("2024-01-02", 3)
    with monkeypatch.context() as patch, pytest.raises(AttributeError):
        patch.setattr(publish, "replace_folder", lambda *_: None.write)
        lake.run("2024-01-03", line(3))
    lake.run("2024-01-02", line(3))
    assert lake.slopes("2024-01-02") == {2} and lake.current == 3
