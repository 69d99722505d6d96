"""Tables, intervals and tests. R's figures are from quantreg 5.94, with se = "ker"."""

import json
from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sparkl1
from sparkl1._results.storage import document
from tests import sandwiches
from tests.results.models import FORMAT_1

FEATURES, QUANTILES = ["x", "z", "g"], [0.27, 0.51, 0.83]
NEW = pd.DataFrame({"x": [0.5, 3, None, 1], "z": [0, -1, 0, 0], "g": ["a", "c", "a", "new"]})


def fitted(**options):
    options = {"quantiles": QUANTILES, "standard_errors": True} | options
    return sparkl1.fit_many(sandwiches.shops(), "y", FEATURES, **options)


@pytest.fixture(params=["as fitted", "saved and loaded"])
def models(request, tmp_path_factory, plain_sandwich):
    if request.param == "as fitted":
        return fitted()
    sparkl1.save_many(fitted(), path := tmp_path_factory.mktemp("models") / "m.json")
    return sparkl1.load_many(path)


def test_the_table_and_the_covariance_are_those_of_summary_rq(models):
    table = models[0].table(0.8).to_pandas()
    assert list(table) == ["term", "estimate", "std_error", "low", "high", "p_value"]
    assert list(table.term) == ["intercept", "x", "z", "g=b", "g=c"]
    p_values = [5.868664487e-05, 3.563362698e-07, 3.310264823e-02, 0.6657475657, 0.6273486504]
    np.testing.assert_allclose(table.p_value, p_values, 1e-7)
    np.testing.assert_allclose(table.high - table.estimate, stats.t.ppf(0.9, 796) * table.std_error)
    row = [-0.0222526031265, 0.0255398047606, 0.0005601445037, 0.0008860955358, 0.0021021921746]
    np.testing.assert_allclose(models[0].covariance[1], row, 1e-8)


def test_intervals_are_those_of_predict_rq_and_null_without_a_prediction(models):
    scored = models[0].predict(NEW, interval=0.9, unseen="null", column="fit")
    expected = [[-0.7221498106, -0.1637911948], [1.2334096831, 2.5143012881], *[[np.nan] * 2] * 2]
    np.testing.assert_allclose(scored[["fit_low", "fit_high"]], expected, 1e-8)
    assert "prediction_q83_high" in sparkl1.predict_many(models, NEW[:2], interval=0.9)


@pytest.mark.parametrize(
    ("several", "terms", "expected"),
    [
        (False, "g", (0.427349631, 2, 796, 0.6523850243)),
        (False, ["g=c", "z", "g"], (1.906175275, 3, 796, 0.1270626074)),
        (True, None, (2.382842738, 8, 2395, 0.01480072858)),
        (True, "x", (6.9248946635, 2, 2401, 0.001002760524)),
    ],
)
def test_wald_tests_are_those_of_anova_rq(several, terms, expected, models):
    found = sparkl1.wald_test(models if several else models[0], terms)
    np.testing.assert_allclose(astuple(found), expected, 1e-8)


def test_equal_slopes_by_cluster_follow_the_sandwich_written_out(tmp_path, plain_sandwich):
    frame, roots, slopes = sandwiches.shops(), [], []
    sparkl1.save_many(fitted(cluster="firm"), tmp_path / "m.json")
    models = sparkl1.load_many(tmp_path / "m.json")[::2]
    design = np.c_[np.ones(801), frame.x, frame.z, frame.g == "b", frame.g == "c"]
    for model in models:
        x = model.table()["estimate"].to_numpy()
        residuals = frame.y.to_numpy() - design @ x
        roots.append(sandwiches.root(design, residuals, model.quantile, None, frame.firm)[1:])
        slopes.append(x[1:])
    root, difference = roots[1] - roots[0], slopes[1] - slopes[0]
    hotelling = difference @ np.linalg.solve(root @ root.T, difference) * 76 / (4 * 79)
    expected = hotelling, 4, 76, stats.f.sf(hotelling, 4, 76)
    np.testing.assert_allclose(astuple(sparkl1.wald_test(models)), expected, 1e-7)


def test_the_bootstrap_keeps_the_correlation_between_quantiles():
    options = {"quantiles": [0.4, 0.6], "standard_errors": "bootstrap", "replicates": 100}
    by_kernel = sparkl1.wald_test(fitted(quantiles=[0.4, 0.6]), "x").statistic
    assert sparkl1.wald_test(fitted(**options), "x").statistic == pytest.approx(by_kernel, 0.5)


def test_an_aliased_column_is_no_restriction_and_spoils_no_interval(models):
    frame = sandwiches.shops().assign(twice=lambda own: 2 * own.x)
    with pytest.warns(sparkl1.Sparkl1Warning, match="linearly dependent"):
        model = sparkl1.fit(frame, "y", [*FEATURES, "twice"], quantile=0.27, standard_errors=True)
    assert sparkl1.wald_test(model).df == 4 and np.isnan(model.covariance[-1]).all()
    pd.testing.assert_frame_equal(
        *(each.predict(frame, interval=0.9) for each in (model, models[0]))
    )


def test_without_errors_there_is_a_table_but_no_covariance():
    (model,) = fitted(standard_errors=False, quantiles=[0.5])
    assert model.covariance is None and model.table()["p_value"].null_count == 5


def test_a_model_of_the_first_release_has_a_table_but_no_tests():
    model = sparkl1.load_many(FORMAT_1 / "several.json")[0]
    assert model.table()["std_error"].to_pylist()[0] == model.standard_errors["intercept"]
    with pytest.raises(sparkl1.InputError, match="fit it again"):
        sparkl1.wald_test(model)


MISUSES = {
    "did you mean 'g=b'": lambda models: sparkl1.wald_test(models[0], "g=bb"),
    "at least two quantiles": lambda models: sparkl1.wald_test(models[:1]),
    "only once": lambda models: sparkl1.wald_test([models[0], models[0]]),
    "one call of fit_many": lambda models: sparkl1.wald_test([models[0], *fitted(quantiles=[0.6])]),
    "needs standard errors": lambda _: fitted(standard_errors=False)[0].predict(NEW, interval=0.9),
    "need more rows, clusters or replicates": lambda _: sparkl1.wald_test(
        fitted(standard_errors="bootstrap", replicates=5)
    ),
    "such as 0.95, not 95": lambda models: models[0].table(95),
    "already has a column 'prediction_low'": lambda models: models[0].predict(
        NEW.assign(prediction_low=0), interval=0.9
    ),
}


@pytest.mark.parametrize("cause", MISUSES)
def test_a_misuse_names_its_cause(cause, models):
    with pytest.raises(sparkl1.InputError, match=cause):
        MISUSES[cause](models)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("places", [0, 1, 2, 3, 5]),
        ("places", [0, 1]),
        ("root", {"shape": [5, 5], "doubles": "AAAA"}),
        ("root", None),
        ("own", "x"),
        ("link", {"shape": [0, 2], "doubles": ""}),
    ],
)
def test_a_damaged_covariance_is_refused(key, value, models):
    saved = json.loads(document.dumps(models))
    saved["models"][0]["inference"]["covariance"][key] = value
    with pytest.raises(sparkl1.InputError, match="damaged"):
        document.loads(json.dumps(saved), "m.json")


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet", "xlsx"])
def test_the_command_writes_a_table_in_which_no_term_is_a_formula(suffix, cli, tmp_path):
    frame, output = sandwiches.shops().rename(columns={"x": "=a"}), tmp_path / f"t.{suffix}"
    frame.to_parquet(tmp_path / "in.parquet")
    flags = "--label y --features =a,z --quantile 0.3,0.6 --cluster firm --level 0.9 --table"
    assert cli("fit", tmp_path / "in.parquet", *flags.split(), output)[0] == 0
    readers = {"parquet": pd.read_parquet, "xlsx": workbook}
    table = readers.get(suffix, lambda path: pd.read_csv(path, sep=None, engine="python"))(output)
    assert list(table.term[:3]) == ["intercept", "=a" if suffix in readers else "'=a", "z"]
    model = sparkl1.fit(frame, "y", ["=a", "z"], quantile=0.6, cluster="firm")
    np.testing.assert_allclose(table.low[table["quantile"] == 0.6], model.table(0.9)["low"])


def workbook(path):
    """A formula would be read as its value, of which it has none."""
    import openpyxl

    header, *rows = openpyxl.load_workbook(path, data_only=True).active.values
    return pd.DataFrame(rows, columns=header)


@pytest.mark.parametrize(
    "flags", ["--standard-errors bootstrap", "--bootstrap", "--config CONFIG"], ids=str
)
def test_the_command_bootstraps_and_predicts_intervals(flags, cli, tmp_path):
    data, saved, config = (tmp_path / name for name in ("in.csv", "m.json", "c.toml"))
    sandwiches.shops().to_csv(data, index=False)
    config.write_text('standard_errors = "bootstrap"')
    flags = f"--label y --features x --replicates 9 {flags}".replace("CONFIG", str(config))
    assert "bootstrap, 9 replicates" in cli("fit", *flags.split(), data, "--output", saved)[1]
    assert cli("predict", saved, data, "--interval", 0.9, "--output", tmp_path / "o.csv")[0] == 0
    expected = sparkl1.load(saved).predict(sandwiches.shops(), interval=0.9)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "o.csv").prediction_low, expected.prediction_low
    )


def test_the_table_cannot_replace_the_input_or_the_model(cli, tmp_path):
    sandwiches.shops().to_csv(data := tmp_path / "in.csv", index=False)
    start, other = ("fit", data, "--label", "y", "--table"), tmp_path / "t.csv"
    assert "overwrite or change the input" in cli(*start, data)[2]
    assert "two outputs" in cli(*start, other, "--output", other)[2]
