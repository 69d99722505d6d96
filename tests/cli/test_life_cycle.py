"""From a saved model to production, by commands."""

import json
from pathlib import Path

import pandas as pd
import pytest

import sparkl1
from tests.tables import mixed

TRAIN, LATER = mixed(600), mixed(1000).assign(y=lambda rows: rows.y + 1)
MODELS = sparkl1.fit_many(TRAIN, "y ~ log(x) + a", quantiles=[0.1, 0.9])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sparkl1.save_many(MODELS, "old.json")
    sparkl1.save_many(sparkl1.calibrate(MODELS, LATER), "new.json")
    LATER[:400].to_csv("1.csv", index=False)
    LATER[400:].to_csv("2.csv", index=False)


def test_calibrate_and_evaluate_give_what_the_functions_do(cli):
    assert cli("calibrate", "old.json", "1.csv", "2.csv", "--output", "m.json")[0] == 0
    models = sparkl1.load_many("m.json")
    assert models == sparkl1.load_many("new.json")
    outputs = "--output", "e.parquet", "--plot", "e.png", "--json"
    code, out, _ = cli("evaluate", "m.json", "1.csv", "2.csv", "--by", "a", *outputs)
    expected = sparkl1.evaluate({"model": models}, LATER, "a")
    pd.testing.assert_frame_equal(pd.read_parquet("e.parquet"), expected)
    pd.testing.assert_frame_equal(pd.DataFrame(json.loads(out)["evaluation"]), expected)
    assert code == 0 and Path("e.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize(
    ("command", "code", "message"),
    [
        ("new.json --against old.json --compare both --max-coverage-error 0.03", 0, ""),
        ("new.json --against new.json --max-loss 0.3,0.6 --max-unscored 0", 0, ""),
        ("old.json --against new.json", 4, "loss of y at the quantile 0.1 is"),
        ("old.json --against new.json --cluster z", 4, "above the current"),
        ("old.json --against new.json --compare coverage", 4, "above the rival's"),
        ("old.json --max-coverage-error 0.03 --by a", 4, "quantile 0.1, a=p is"),
        ("new.json --max-loss 0.3", 4, "quantile 0.9 is"),
        ("new.json --max-loss 1,2,3", 2, "one for each of 2"),
        ("new.json --max-coverage-error 2", 2, "are shares"),
        ("new.json --compare loss", 2, "needs --against"),
        ("new.json --against one.json", 2, "one current model of y at the quantile 0.9, and has 0"),
        ("new.json --against none.json", 2, "cannot be read"),
        ("new.json --output 2.csv", 2, "would overwrite or change the input"),
    ],
)
def test_the_gate(command, code, message, cli):
    MODELS[0].save("one.json")
    model, *flags = command.split()
    found, _, errors = cli("evaluate", model, "2.csv", *flags)
    assert found == code and message in errors


def test_rows_that_cannot_be_scored_do_not_slip_through_the_gate(cli):
    LATER.assign(a="new").to_csv("new.csv", index=False)
    assert cli("evaluate", "new.json", "new.csv", "--max-loss", 9)[0] == 4
    assert cli("evaluate", "new.json", "new.csv", "--max-loss", 9, "--unseen", "median")[0] == 0
    assert cli("evaluate", "new.json", "new.csv", "1.csv", "--max-unscored", 0.5)[0] == 4


def test_a_model_that_scores_fewer_rows_than_its_rival_is_worse(cli):
    sparkl1.save_many(sparkl1.fit_many(LATER, "y ~ x * k + z", quantiles=[0.1, 0.9]), "m.json")
    LATER.assign(z=LATER.z.where(LATER.b == "u")).to_csv("gaps.csv", index=False)
    assert cli("evaluate", "m.json", "2.csv", "--against", "old.json")[0] == 0
    code, _, errors = cli("evaluate", "m.json", "gaps.csv", "--against", "old.json")
    assert code == 4 and "and the current 1,000" in errors


def test_groups_are_predicted_and_judged_with_a_fallback(cli):
    groups = sparkl1.fit_by(TRAIN, "k", "y ~ log(x)", quantiles=[0.1, 0.9])
    groups.save("groups", spark=False)
    (rows := LATER.assign(k=LATER.k + 1, x=LATER.x.round())).to_parquet("t.parquet")
    flags = "--fallback old.json --sort --undefined null --output s.parquet"
    assert cli("predict", "groups", "t.parquet", *flags.split())[0] == 0
    expected = groups.predict(rows, fallback=MODELS, sort=True, undefined="null")
    pd.testing.assert_frame_equal(pd.read_parquet("s.parquet"), expected)
    code, out, _ = cli("evaluate", "groups", "t.parquet", "--fallback", "old.json", "--json")
    assert code == 0 and json.loads(out)["evaluation"][0]["unscored"] == (rows.x == 0).sum()


def test_sql_prints_a_named_expression_for_each_model(cli):
    low, high = (each.to_sql(unseen="null") for each in MODELS)
    expected = f"{low} AS `prediction_q10`,\n{high} AS `prediction_q90`\n"
    assert cli("sql", "old.json", "--unseen", "null", "--no-sort") == (0, expected, "")
