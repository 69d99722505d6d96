"""Formulas, against formulaic's model matrices and HiGHS."""

import json
import pickle

import formulaic
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sparkl1
from sparkl1._data.design.formulas import bases
from sparkl1._passes import order_statistics
from sparkl1._results.storage import document
from tests import oracle
from tests.seeds import seeds
from tests.tables import mixed

FORMULAS = [
    "y ~ x + z",
    "log(y) ~ log(x) + sqrt(x) + exp(z) + abs(z) + log1p(x)",
    "y ~ a * x",
    "y ~ a:x + z",
    "y ~ 0 + a:x",
    "y ~ a:b",
    "y ~ a * b",
    "y ~ a + a:b",
    "y ~ 0 + a:b + x",
    "y ~ x + a + b - 1",
    "y ~ a * b * x",
    "y ~ a * b * C(k)",
    "y ~ a:b:flag + b",
    "y ~ a:x + b:x",
    "y ~ (x + z + a)**2 - x:z",
    "y ~ a / x",
    "y ~ C(k) + flag + flag:z + I(k * z)",
    "y ~ 0 + flag",
    "y ~ 1",
    "I(y / x) ~ I(x**2 - 3 * z) + I(-z**2) + I(1 / (x + 1)) + I(z > 0.5) + I(2**-z)",
    "y ~ `my x` + log(`my x`)",
    "y ~ bs(x, df=6) + poly(z, 3)",
    "y ~ a:bs(log(x), df=4, degree=2) + poly(z, degree=2, raw=True)",
    "y ~ 0 + bs(z, knots=[-1, 0.5], degree=1) + poly(x, 2):b",
    "y ~ bs(x, df=3):poly(z, 2)",
]


def matrices(formula, frame):
    """A boolean is a factor, as in R."""
    frame, functions = frame.astype({"flag": str}), {"log1p": np.log1p, "sqrt": np.sqrt}
    label, design = formulaic.model_matrix(formula, frame, context=functions)
    return np.asarray(design, float), np.asarray(label, float).ravel()


def assert_optimal(model, formula, frame):
    design, label = matrices(formula, frame)
    assert model.certified
    assert model.objective == pytest.approx(oracle.optimum(design, label, model.quantile), 1e-9)
    residuals = label - model.predict(frame).prediction
    assert residuals @ (model.quantile - (residuals < 0)) == pytest.approx(model.objective, 1e-9)


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_formula_reaches_the_optimum_of_formulaics_matrix_and_survives_saving(formula, tmp_path):
    frame = mixed(700)
    sparkl1.fit(frame, formula, quantile=0.37).save(tmp_path / "m.json")
    model = sparkl1.load(tmp_path / "m.json")
    assert len(model.table()) == matrices(formula, frame)[0].shape[1] and model.formula == formula
    assert_optimal(model, formula, frame)
    assert pickle.loads(pickle.dumps(model)).predict(frame).equals(model.predict(frame))


@pytest.mark.parametrize("sample", [300, 100_000])
def test_coefficients_are_those_of_formulaics_columns_so_knots_are_exact(sample, monkeypatch):
    monkeypatch.setattr(order_statistics, "SAMPLE", sample)
    frame, formula = mixed(3001), "y ~ bs(x, df=7) + poly(z, 3) + a + k:b"
    frame.loc[::50, "a"] = None
    with pytest.warns(sparkl1.Sparkl1Warning, match="dropped 61"):
        model = sparkl1.fit(frame, formula, quantile=0.37, sample_size=1000)
    np.testing.assert_allclose(
        model.table()["estimate"], oracle.highs(*matrices(formula, frame), 0.37), 1e-6
    )


@seeds(4, 12)
def test_knots_and_polynomials_of_awkward_numbers_in_many_blocks(seed, monkeypatch):
    monkeypatch.setattr(order_statistics, "SAMPLE", 2000)
    rng = np.random.default_rng(seed)
    x = [rng.normal(size=150_000), rng.poisson(9, 150_000), np.sort(rng.pareto(3, 150_000))][
        seed % 3
    ]
    x = x + 1.7e9 * (seed % 2)
    formula = f"y ~ bs(x, df={4 + seed}):u + poly(x, 4)"
    table = pa.table({"x": x, "u": rng.normal(size=len(x)), "y": rng.normal(size=len(x))})
    options = {"method": "coreset", "sample_size": 3000, "evaluate": False}
    cuts, recurrence = map(
        dict(sparkl1.fit(table, formula, **options)._formula.parameters).get,
        (f"bs(x, df={4 + seed})", "poly(x, 4)"),
    )
    np.testing.assert_array_equal(cuts, np.quantile(x, np.linspace(0, 1, seed + 3)))
    columns = np.array(bases.polynomials(x, recurrence))
    np.testing.assert_allclose(columns @ columns.T, np.eye(4), atol=1e-5 if seed % 2 else 1e-12)


@pytest.mark.filterwarnings("ignore:.*linearly dependent")
@pytest.mark.parametrize("cap", [np.minimum, np.maximum])
def test_knots_that_coincide_with_an_end_span_what_formulaics_do(cap):
    frame = mixed(500).assign(z=lambda own: cap(own.z, 0))
    assert_optimal(sparkl1.fit(frame, "y ~ bs(z, df=6)"), "y ~ bs(z, df=6)", frame)


def test_a_spline_holds_its_end_values_beyond_its_range():
    frame = pd.DataFrame({"x": np.linspace(0, 1, 50)}).assign(y=lambda own: own.x**3)
    model = sparkl1.fit(frame, "y ~ bs(x, df=5)")
    found = model.predict(pd.DataFrame({"x": [-1, 2, None]})).prediction
    np.testing.assert_allclose(found, [0, 1, np.nan], atol=1e-8)


def test_names_references_and_tests_of_whole_terms():
    formula, options = (
        "log(Y) ~ C(k) * b + a:x + bs(z,df = 3)",
        {"reference": {"k": 2, "a": "r"}, "quantile": 0.3712},
    )
    model = sparkl1.fit(mixed(3000), formula, standard_errors=True, **options)
    assert model.label == "log(y)" and list(model.coefficients) == [
        *("C(k)=0", "C(k)=1", "b=v", "bs(z, df=3)[1]", "bs(z, df=3)[2]", "bs(z, df=3)[3]"),
        *("C(k):b=0:v", "C(k):b=1:v", "a=r:x", "a=p:x", "a=q:x"),
    ]
    counts = [sparkl1.wald_test(model, each).df for each in ("k", "a:x", "b:C(k)", "bs(z,df=3)")]
    assert counts == [2, 3, 2, 3]
    design = matrices("y ~ C(k) * b + a:x + bs(z, df=3)", frame := mixed(3000))[0]
    plain = sparkl1.fit(
        pd.DataFrame(design[:, 1:]).assign(y=np.log(frame.y)),
        "y",
        standard_errors=True,
        quantile=0.3712,
    )
    expected = plain.predict(pd.DataFrame(design[:, 1:]), interval=0.9).prediction_low
    np.testing.assert_allclose(model.predict(frame, interval=0.9).prediction_low, expected, 1e-6)


def test_the_dot_is_every_other_column():
    frame = mixed(300).drop(columns="my x").assign(w=2.0)
    model = sparkl1.fit(frame, "log(y) ~ . - k - b", weight="w")
    assert list(model.coefficients) == ["x", "z", "a=q", "a=r", "flag=true"]


def test_an_interaction_of_large_factors_is_fitted_as_codes_in_passes(rng):
    frame = mixed(12_000).assign(g=rng.integers(40, size=12_000), h=rng.integers(6, size=12_000))
    formula = "y ~ x + C(g) * C(h)"
    model = sparkl1.fit(frame, formula, quantile=0.37, sample_size=6000)
    assert model.passes == 1 and "refine" in model.summary()
    assert_optimal(model, formula, frame)


def test_levels_with_colons_stay_apart_and_unseen_pairs_are_not_predicted():
    pairs = [("a:b", "c", 1.0), ("a", "b:c", 2.0), ("a", "c", 4.0)]
    frame = pd.DataFrame(pairs * 3, columns=["g", "h", "y"])
    model, new = sparkl1.fit(frame, "y ~ g:h"), pd.DataFrame({"g": ["a:b"], "h": ["b:c"]})
    assert list(model.predict(frame).prediction) == list(frame.y)
    assert model.predict(new, unseen="null").prediction.isna().all()
    with pytest.raises(sparkl1.InputError, match="column 'g:h' has the level"):
        model.predict(new)


def test_a_level_only_in_dropped_rows_gets_no_column():
    frame = mixed(300).assign(w=1.0)
    frame.loc[0, ["a", "y"]], frame.loc[1, ["a", "w"]] = ["gone", np.nan], ["light", 0.0]
    with pytest.warns(sparkl1.Sparkl1Warning, match="dropped 1 "):
        assert len(sparkl1.fit(frame, "y ~ a:x + a:b", weight="w").coefficients) == 8


def test_several_labels_a_p_norm_and_a_column_named_like_a_formula():
    frame = mixed(200)
    assert [each.label for each in sparkl1.fit_many(frame, "y + log(x) ~ z")] == ["y", "log(x)"]
    design, label = matrices("y ~ a * log(x)", frame)
    least = np.linalg.lstsq(design, label, rcond=None)[1][0] ** 0.5
    assert sparkl1.fit_lp(frame, "y ~ a * log(x)", p=2).objective == pytest.approx(least)
    for name in ("y ~ x", "~ 5%"):
        assert sparkl1.fit(frame[["z"]].assign(**{name: frame.y}), name).label == name


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ log(z)", r"term log\(z\) takes the logarithm .* not positive, at -"),
        ("log(k) ~ x", r"term log\(k\) takes the logarithm .*, at 0"),
        ("y ~ a:bs(sqrt(z), df=4)", r"term bs\(sqrt\(z\), df=4\) takes the root"),
        ("y ~ I(x/k)", r"I\(x / k\) divides by zero"),
        ("y ~ I(z^0.5)", "fractional power"),
        ("y ~ exp(1000 * x)", r"'exp\(1000 \* x\)' holds"),
        ("y ~ x^2", r"write I\(x\^2\)"),
        ("y ~ x + 2", "only be 0 or 1"),
        ("y ~ x +", "at its end: expected a column"),
        ("y ~ my x", "backticks"),
        ("y ~ (x + z", r"expected \)"),
        ("y ~ xx", "did you mean 'x'"),
        ("y ~ log(a)", "needs column 'a' as numbers"),
        ("y ~ y", "used twice"),
        ("y + x ~ z", "several labels"),
        ("y ~ 0", "nothing to fit"),
        ("y ~ poly(k, 3)", "more than 3 distinct values"),
        ("y ~ bs(x, df=2)", "whole df from the degree"),
        ("y ~ bs(x, knots=c(1, 900))", "strictly inside"),
        ("y ~ bs(x, spam=1)", "takes df, knots, degree"),
        ("y ~ log(poly(x, 2))", "inside another"),
        ("y ~ C(a, Sum)", "takes one column"),
        ("y ~ __import__('os').getpid()", "the functions are"),
        ("y ~ I(x.__class__)", "no column"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "too deeply"),
        ("y ~ I(" + "x + " * 5000 + "x)", "too long"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_formula_names_its_cause(formula, cause):
    with pytest.raises(sparkl1.InputError, match=cause):
        sparkl1.fit(mixed(100), formula)


def test_a_prediction_refuses_what_is_undefined():
    with pytest.raises(sparkl1.InputError, match=r"term log\(x\)"):
        sparkl1.fit(mixed(100), "y ~ log(x)").predict(pd.DataFrame({"x": [1, 0]}))


def test_a_fuzzed_formula_in_a_file_is_refused_or_gives_a_whole_model(rng):
    frame, loaded = mixed(300), 0
    text = document.dumps([sparkl1.fit(frame, "y ~ a * b + bs(x, df=4) + poly(z, 2):flag")])
    junk = [None, True, -1, 0, "", "y ~ open(x)", "y ~ z", [], [1.0], {}, {"x": {}}]
    for _ in range(600):
        whole = json.loads(text)
        node = whole["formulas"][0]
        while True:
            key = rng.choice(list(node)) if isinstance(node, dict) else rng.integers(len(node))
            if not node[key] or not isinstance(node[key], (dict, list)) or rng.random() < 0.3:
                break
            node = node[key]
        node[key] = junk[rng.integers(len(junk))]
        try:
            model = sparkl1.Model(**document.loads(json.dumps(whole), "m.json")[0])
            loaded += len(model.predict(frame[:3], unseen="null")) == 3
        except sparkl1.InputError:
            continue
    assert 0 < loaded < 200


def test_the_command_takes_a_formula_from_a_flag_or_its_options_file(cli, tmp_path):
    data, saved, config = (tmp_path / name for name in ("in.csv", "m.json", "c.toml"))
    (frame := mixed(300)).to_csv(data, index=False)
    formula = "log(y) ~ bs(x, df=4) + C(k) * b + I(k * z)"
    expected = sparkl1.fit(frame, formula, alpha=0.001)
    for text, flags in [(f'formula = "{formula}"', []), ('label = "z"', ["--formula", formula])]:
        config.write_text(f"{text}\nalpha = 0.001")
        assert cli("fit", data, "--config", config, *flags, "--output", saved)[0] == 0
        assert sparkl1.load(saved).objective == pytest.approx(expected.objective)
    assert cli("predict", saved, data, "--output", tmp_path / "out.csv")[0] == 0
    found = pd.read_csv(tmp_path / "out.csv").prediction
    np.testing.assert_allclose(found, expected.predict(frame).prediction, 1e-7)
    assert "--label or --formula" in cli("fit", data)[2]
