import json
import os
import shlex
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest

import sparkl1
from sparkl1._cli import arguments
from sparkl1._cli.arguments import parse
from sparkl1._engines import runner
from tests import problems
from tests.results.models import X, model_of


@pytest.fixture
def data(tmp_path, rng, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = problems.plain(rng, 3000).table().round(4).assign(zip="00123")
    table.to_csv("data.csv", index=False)
    return table


FIT = ["fit", "data.csv", "--label", "y", "--features", "x0,x1,x2"]


def test_json_is_all_that_goes_to_stdout(cli, data):
    code, out, err = cli(*FIT, "--quantile", "0.1,0.5", "--json", "--sample-size", 500)
    expected = sparkl1.fit(data, "y", ["x0", "x1", "x2"], quantile=0.1)
    first, second = json.loads(out)["models"]
    assert (code, second["quantile"], first["certified"]) == (0, 0.5, True)
    assert first["coefficients"] == pytest.approx(expected.coefficients) and "pass 1: refine" in err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["fit", "nowhere.csv", "--label", "y"], "no file or folder"),
        (["fit", "data.csv", "--label", "x9"], "no column 'x9'"),
        (["fit", "data.csv"], "--label"),
        ([*FIT, "--quantile", "half"], "not a list of numbers"),
        ([*FIT, "--method", "magic"], "method must be"),
        ([*FIT, "--bounds", "x0"], "not like"),
        ([*FIT, "--reference", "zip"], "not like"),
        ([*FIT, "--reference", 'zip="1,2'], "not like"),
        ([*FIT, "--reference", "zip=1,zip=2"], "given twice"),
        ([*FIT, "--plot", "picture.doc"], "--plot needs"),
        ([*FIT, "--output", "data.csv"], "overwrite or change the input"),
        ([*FIT, "--config", "data.csv"], "TOML"),
        ([*FIT, "--encoding", "klingon"], "no encoding"),
        (["predict", "data.csv", "data.csv", "--output", "out.csv"], "not a sparkl1 model"),
        ([], "required"),
    ],
)
def test_bad_usage_is_one_line_and_exit_2(arguments, cause, cli, data):
    code, out, err = cli(*arguments)
    assert (code, out, err.count("\n")) == (2, "", 1) and cause in err


def test_an_uncertified_fit_exits_3_and_spares_the_old_model(cli, data, monkeypatch):
    assert cli(*FIT, "--output", "m.json")[0] == 0
    monkeypatch.setattr("sparkl1._exact.reads.MOST_KEPT_PASSES", 0)
    code, out, err = cli(*FIT, "--output", "m.json", "--sample-size", 50, "--max-passes", 2)
    assert code == 3 and "NOT certified" in out and "not certified" in err
    assert sparkl1.load("m.json").certified and not sparkl1.load("m.json.uncertified").certified


def test_flags_override_a_config_file(cli, data, tmp_path):
    (tmp_path / "c.toml").write_text(
        'label = "y"\nfeatures = ["x0", "x1"]\nquantile = 0.2\nintercept = false'
    )
    (model,) = json.loads(
        cli(
            "fit", "data.csv", "--quantile=0.7", "--config", "c.toml", "--bounds", "x1=0:", "--json"
        )[1]
    )["models"]
    assert (model["quantile"], model["intercept"], model["coefficients"]["x1"]) == (0.7, 0, 0)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("origin=JFK, carrier=UA", {"origin": "JFK", "carrier": "UA"}),
        ("age=>=65,note=", {"age": ">=65", "note": ""}),
        ('city="Rome, NY","size=5"", or 6"', {"city": "Rome, NY", "size": '5", or 6'}),
        ('"a=b"="c=d,e","f,g"=h', {"a=b": "c=d,e", "f,g": "h"}),
    ],
)
def test_references_reach_the_library_as_a_dict(text, expected, cli, monkeypatch):
    given = []

    def fit(*_, reference, **__):
        given.append(reference)
        return model_of(X)

    monkeypatch.setattr(sparkl1, "fit_lp", fit)
    monkeypatch.setattr(sparkl1, "fit_many", lambda *a, **options: [fit(**options)])
    for command in (FIT, ["lp", *FIT[1:], "--p", 2]):
        assert cli(*command, "--reference", text, "--engine", "local")[0] == 0
    assert given == [expected, expected]


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ('"origin=JFK,carrier=UA"', {"origin": "JFK", "carrier": "UA"}),
        ('["origin=JFK", "city=Rome, NY"]', {"origin": "JFK", "city": "Rome, NY"}),
        ("{'a=b' = 'c,\"d\"', e = ' F'}", {"a=b": 'c,"d"', "e": " F"}),
        ("{hour = 5, size = 3.0, late = true}", {"hour": "5", "size": "3", "late": "true"}),
    ],
)
def test_references_in_a_config_file_are_text_or_a_table(value, expected, tmp_path):
    (tmp_path / "c.toml").write_text(f"reference = {value}")
    assert parse([*FIT, "--config", str(tmp_path / "c.toml")])["reference"] == expected


@pytest.mark.parametrize("output", ["out.csv", "out.parquet"])
def test_predict_scores_a_file_and_leaves_other_columns_as_written(output, cli, data):
    cli(*FIT, "--quantile", "0.1,0.9", "--output", "m.json", "--plot", "m.png", "--standard-errors")
    predict = ["predict", "m.json", "data.csv", "--output", output, "--sort"]
    assert [cli(*predict)[0], cli(*predict)[0], cli(*predict, "--overwrite")[0]] == [0, 2, 0]
    scored = (
        pd.read_csv(output, dtype={"zip": str}) if output == "out.csv" else pd.read_parquet(output)
    )
    assert set(scored["zip"]) == {"00123"} and os.path.getsize("m.png")
    assert (data.y < scored["prediction_q90"]).mean() == pytest.approx(0.9, abs=0.002)


def test_a_failed_predict_leaves_no_output(cli, data):
    cli(*FIT, "--output", "m.json")
    with open("data.csv", "a") as file:
        file.write("1,2,3,4,5\n" * 500_000 + "oops,2,3,4,5\n")
    assert cli("predict", "m.json", "data.csv", "--output", "out.csv")[0] == 2
    assert sorted(os.listdir()) == ["data.csv", "m.json"]


def test_the_other_commands_agree_with_the_library(cli, data):
    table, columns = data[["x0", "x1", "y"]], ["data.csv", "--columns", "x0,x1,y"]
    (model,) = json.loads(cli("lp", *FIT[1:], "--p", 3, "--json")[1])["models"]
    assert model["objective"] == sparkl1.fit_lp(data, "y", ["x0", "x1", "x2"], p=3).objective
    assert (
        json.loads(cli("hyperplane", *columns, "--json")[1])["normal"]
        == sparkl1.fit_hyperplane(table).normal
    )
    cli("coreset", *columns, "--sample-size", 100, "--output", "c.parquet")
    pd.testing.assert_frame_equal(
        pd.read_parquet("c.parquet"), sparkl1.coreset(table, sample_size=100)
    )
    cli("leverage", *columns, "--output", "l.parquet")
    expected = sparkl1.well_conditioned_basis(table).leverage_scores(table)
    np.testing.assert_allclose(pd.read_parquet("l.parquet")["leverage"], expected["leverage"])


def test_turnstile_reads_a_file_of_updates(cli, tmp_path):
    (tmp_path / "u.csv").write_text("row,column,delta\n1,x,1\n1,y,5\n2,x,2\n2,y,6\n1,y,-2\n")
    out = cli("turnstile", tmp_path / "u.csv", "--columns", "x,y", "--label", "y", "--json")[1]
    assert json.loads(out)["models"][0]["coefficients"] == {"x": 3}


def test_a_small_file_is_fitted_without_pandas_or_spark(data):
    report = "print(main(sys.argv[1:]), {'pandas', 'pyspark'} & set(sys.modules))"
    command = [
        sys.executable,
        "-c",
        f"import sys; from sparkl1._cli.main import main; {report}",
        *FIT,
    ]
    assert subprocess.run(command, capture_output=True, text=True).stdout.endswith("\n0 set()\n")


def test_missing_java_is_said_plainly(data):
    environment = {key: value for key, value in os.environ.items() if "SPARK" not in key}
    command = [sys.executable, "-m", "sparkl1", *FIT, "--engine", "spark"]
    done = subprocess.run(
        command, env=environment | {"JAVA_HOME": "nowhere"}, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.count("\n")) == (
        1,
        1,
    ) and "Java was not found" in done.stderr


@pytest.mark.parametrize("command", arguments.COMMANDS)
def test_the_help_shows_examples_that_parse(command, capsys):
    with pytest.raises(SystemExit):
        arguments.parse([command, "--help"])
    examples = capsys.readouterr().out.split("examples:\n")[1].splitlines()
    assert {arguments.parse(shlex.split(each)[1:])["command"] for each in examples} == {command}


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_pass_shows_its_progress_on_a_terminal_only(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(runner, "FIRST_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setenv("TERM", "xterm")
    asked = threading.Event()
    with runner.showing("pass 1", lambda: asked.set() or "3 of 8 parts"):
        asked.wait(5 if is_terminal else 0.05)
    lines = capsys.readouterr().err.split(runner.ERASE_LINE)
    assert [each[:20] for each in lines] == (
        ["", "pass 1, 3 of 8 parts", ""] if is_terminal else [""]
    )
