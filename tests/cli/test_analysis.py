"""From a fit to a paper, by commands."""

import json
from pathlib import Path

import pandas as pd
import pytest

import sparkl1
from tests import sandwiches

SHOPS = sandwiches.shops(3001).assign(year=lambda own: own.index % 50)
FIT = "fit", "t.parquet", "--formula", "y ~ x + z + g", "--output", "m.json"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SHOPS.assign(**{"a, b": SHOPS.firm}).to_parquet("t.parquet")


def test_several_quantiles_are_printed_typeset_contrasted_and_tested(cli):
    flags = "--quantile 0.2,0.5,0.8 --standard-errors nid --cluster firm,year --table t.tex"
    code, out, _ = cli(*FIT, *flags.split(), "--plot", "p.svg", "--terms", "x", "--level", 0.9)
    table = sparkl1.compare(models := sparkl1.load_many("m.json"), ["x"])
    assert (code, out) == (0, f"{table}\n") and "nid, 80 by 50 clusters" in out
    assert (
        Path("t.tex").read_text() == table.to_latex() and "90% bands" in Path("p.svg").read_text()
    )

    out = cli("compare", "m.json", "m.json", "--quantile", 0.5, "--table", "t.html")[1]
    assert out == f"{sparkl1.compare([models[1]] * 2)}\n" and "<tfoot" in Path("t.html").read_text()
    out = cli(
        "contrast", "m.json", "--terms", "x,g=b", "--values=-1,2", "--quantile", "0.8,0.2", "--json"
    )[1]
    assert [json.loads(out)] == sparkl1.contrast(models[::-2], {"x": -1, "g=b": 2}).to_pylist()
    out = cli("wald-test", "m.json", "--terms", "x", "--values", 1, "--quantile", 0.5, "--json")[1]
    assert json.loads(out) == vars(sparkl1.wald_test(models[1], {"x": 1}))
    assert cli("wald-test", "m.json")[1].startswith("F(8, 42) = ")
    assert cli("contrast", "m.json", "--terms", "x", "--quantile", 0.3)[0] == 2


def test_models_of_any_loss_share_a_table_and_a_term_may_hold_commas(cli):
    sparkl1.fit(SHOPS, "y ~ bs(x, df=4)", standard_errors=True).save("m.json")
    sparkl1.fit_lp(SHOPS, "y ~ x", p=2).save("lp.json")
    assert cli("compare", "m.json", "lp.json", "--table", "t.csv")[0] == 0
    assert pd.read_csv("t.csv").p.count() == 2
    assert cli("wald-test", "m.json", "--terms", "bs(x,df=4)")[1].startswith("F(4, ")


def test_compare_wants_spark_if_any_of_its_models_has_a_scheme(cli, monkeypatch):
    monkeypatch.setattr("sparkl1._cli.session._find_spark", lambda: False)
    code, _, error = cli("compare", "m.json", "viewfs://lake/m.json")
    assert code == 1 and "Spark was not found" in error


def test_a_cluster_with_a_comma_in_its_name_is_quoted(cli):
    assert "kernel, 80 clusters" in cli(*FIT, "--cluster", '"a, b"')[1]


def test_evaluate_saves_the_best_of_a_path(cli):
    assert cli(*FIT, "--quantile", "0.2,0.8", "--alpha", "1,0.001,0.1", "--table", "t.csv")[0] == 0
    assert set(pd.read_csv("t.csv").alpha) == {1, 0.001, 0.1}
    code, out, _ = cli("evaluate", "m.json", "t.parquet", "--by", "g", "--best", "best.json")
    assert code == 0 and "alpha=0.1" in out
    assert sparkl1.load_many("best.json") == sparkl1.load_many("m.json")[1::3]


def test_groups_get_standard_errors(cli):
    flags = "--by g --label y --features x --standard-errors --table t.csv"
    assert cli("fit-by", "t.parquet", *flags.split())[0] == 0
    assert (pd.read_csv("t.csv").std_error > 0).all()
