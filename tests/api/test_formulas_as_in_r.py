"""Terms that formulaic lacks or builds otherwise, against R.

r-formulas.json has what R 4.5.3 and quantreg 6.1 gave at the quantile 0.37 for `TRAIN` and `NEW`.
"""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import sparkl1
from tests.tables import mixed

IN_R = json.loads(Path(__file__).with_name("r-formulas.json").read_text())
TRAIN = mixed(701)
NEW = TRAIN[:4].assign(x=[0.01, 0.9, 2.5, 12], z=[-10, -0.2, 1, 10])


WITH_ENDS = [formula for formula in IN_R if "~ bs(" in formula]


@pytest.mark.parametrize("formula", WITH_ENDS)
def test_a_b_spline_holds_its_ends_unless_an_older_file_ran_on_as_r_does(formula, tmp_path):
    (model := sparkl1.fit(TRAIN, formula, quantile=0.37)).save(path := tmp_path / "m.json")
    ((name, (low, *knots, high)),) = model._formula.parameters
    train, new = (rows.assign(**{name[3]: rows[name[3]].clip(low, high)}) for rows in (TRAIN, NEW))
    degree = len(model.coefficients) - len(knots)
    same = f"y ~ bs({name[3]}, knots={knots}, degree={degree}, Boundary.knots=c({low}, {high}))"
    expected = sparkl1.fit(train, same, quantile=0.37).predict(new).prediction
    np.testing.assert_allclose(sparkl1.load(path).predict(NEW).prediction, expected)

    saved = json.loads(path.read_text())
    del saved["formulas"][0]["grammar"]
    intercept, *slopes = IN_R[formula]["coefficients"]
    saved["models"][0] |= {"intercept": intercept, "coefficients": slopes}
    path.write_text(json.dumps(saved))
    found = sparkl1.load(path).predict(NEW).prediction
    np.testing.assert_allclose(found, IN_R[formula]["predictions"], 1e-7)


@pytest.mark.parametrize("formula", [formula for formula in IN_R if formula not in WITH_ENDS])
def test_the_fit_and_its_extrapolation_are_rs_also_after_saving(formula, tmp_path):
    sparkl1.fit(TRAIN, formula, quantile=0.37).save(tmp_path / "m.json")
    model, expected = sparkl1.load(tmp_path / "m.json"), IN_R[formula]
    assert model.certified and model.objective == pytest.approx(expected["objective"], 1e-10)
    np.testing.assert_allclose(model.table()["estimate"], expected["coefficients"], 1e-7, 1e-9)
    np.testing.assert_allclose(model.predict(NEW).prediction, expected["predictions"], 1e-7)
    as_dicts = [row["prediction"] for row in model.predict(NEW.to_dict("records"))]
    np.testing.assert_allclose(as_dicts, expected["predictions"], 1e-7)
    assert sparkl1.evaluate(model, TRAIN).loss[0] == pytest.approx(model.objective / 701)


@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        ("y ~ x | k + a", "y ~ x + C(k) + C(a)"),
        ("y ~ x:k | k^a + C(b)", "y ~ x:k + C(k):C(a) + C(b)"),
        ("y ~ . - flag - b | `k` + a", "y ~ x + z + `my x` + C(k) + C(a)"),
        ("y ~ 1 | a", "y ~ C(a)"),
    ],
)
def test_fixed_effects_after_a_bar_are_factors(formula, plain, tmp_path):
    sparkl1.fit(TRAIN, formula, quantile=0.37).save(tmp_path / "m.json")
    expected = sparkl1.fit(TRAIN, plain, quantile=0.37).coefficients
    assert sparkl1.load(tmp_path / "m.json").coefficients == pytest.approx(expected)


def test_an_offset_holds_in_groups_intervals_and_other_norms():
    rest, formula = TRAIN.assign(y=TRAIN.y - TRAIN.x), "y ~ x + z + offset(x)"
    for fit, options in [
        (lambda *both: sparkl1.fit(*both, standard_errors=True), {"interval": 0.9}),
        (lambda *both: sparkl1.fit_lp(*both, p=1.5), {}),
        (lambda rows, own: sparkl1.fit_by(rows, "a", own, quantiles=[0.37]), {}),
    ]:
        found = fit(TRAIN, formula).predict(NEW, **options).filter(like="prediction")
        expected = fit(rest, "y ~ x + z").predict(NEW, **options).filter(like="prediction")
        np.testing.assert_allclose(found, expected.add(NEW.x, axis=0), 1e-7)


def test_a_comparison_with_text_takes_new_levels_codes_and_gaps(tmp_path):
    rows = TRAIN.assign(code=TRAIN.a.map({"p": "007", "q": "7", "r": None}))
    rows.loc[rows.a == "r", "b"] = "only here"
    rows.to_csv(tmp_path / "t.csv", index=False)
    with pytest.warns(sparkl1.Sparkl1Warning, match="dropped"):
        model = sparkl1.fit(tmp_path / "t.csv", "y ~ I(code == '007') + b", spark=False)
    expected = sparkl1.fit(rows.dropna(), "y ~ a + b")
    assert model.objective == pytest.approx(expected.objective) and len(model.coefficients) == 2
    scored = model.predict(pa.table({"code": ["7", "new", None], "b": ["u"] * 3}))
    assert scored["prediction"].to_pylist() == [model.intercept, model.intercept, None]


def test_fractions_as_text_stay_apart_and_a_long_condition_stays_short():
    rows = TRAIN.assign(code=TRAIN.a.map({"p": "250.1", "q": "250.10", "r": "x"}))
    for code, level in (("250.1", "p"), ("250.10", "q")):
        model = sparkl1.fit(rows, f"y ~ I(code == '{code}')")
        expected = sparkl1.fit(rows, f"y ~ I(a == '{level}')").predict(rows).prediction
        np.testing.assert_array_equal(model.predict(rows).prediction, expected)
    condition = " | ".join(f"x > {k} & z > {k}" for k in range(20))
    assert len(sparkl1.fit(TRAIN, f"y ~ I({condition})").to_sql()) < 30_000


def test_a_gap_in_an_offset_is_not_blamed_on_the_label_alone():
    with pytest.warns(sparkl1.Sparkl1Warning, match=r"in 'y - offset\(z\)'"):
        model = sparkl1.fit(TRAIN.assign(z=TRAIN.z.where(TRAIN.k > 0)), "y ~ x + offset(z)")
    assert "offset(z)" in model.summary() and "offset(z)" in sparkl1.compare([model])


def test_a_column_named_pi_comes_before_the_number():
    found = sparkl1.fit(TRAIN.assign(pi=TRAIN.z), "y ~ I(pi * x) + I(flag == TRUE)")
    assert found.objective == sparkl1.fit(TRAIN, "y ~ I(z * x) + flag").objective


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ a:offset(x)", "term of its own"),
        ("y ~ z - offset(x)", r"write \+ offset"),
        ("y ~ I(a > 'p')", "compared with a column, by =="),
        ("y ~ I('p')", "only be compared"),
        ("y ~ I(a %in% 'p')", "expected a list"),
        ("y ~ x > 1", r"inside I\(\)"),
        ("y ~ x | a | b", r"one \| before"),
        ("y ~ z | a[x]", "slopes before the"),
        ("y ~ z | log(x)", "a fixed effect is a column"),
        ("y ~ ns(x, degree=2)", "takes df, knots, Boundary"),
        ("y ~ ns(x, df=31)", "from 1 to 30"),
        ("y ~ ns(I(z > 1), df=3)", "all its knots at 0"),
        ("y ~ bs(x, Boundary.knots=c(1, 1))", "two different numbers"),
        ("y ~ bs(x, knots=3, boundary_knots=[0, 2])", "strictly inside"),
        ("y ~ I(pi)", "must use a column"),
    ],
)
def test_a_bad_formula_names_its_cause(formula, cause):
    with pytest.raises(sparkl1.InputError, match=cause):
        sparkl1.fit(TRAIN, formula)
