"""What warnings, summaries and plots tell the reader of a fit."""

import warnings

import numpy as np
import pandas as pd
import pytest

import sparkl1
from sparkl1._results.report import plot as plotting
from tests import tables


def said(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(*arguments, **options), [str(each.message) for each in caught]


def panel(rng, people, years):
    person, x = np.arange(people * years) // years, rng.uniform(0, 2, people * years)
    y = rng.normal(size=people)[person] + x + (1 + x) * rng.normal(size=len(x))
    return pd.DataFrame(
        {
            "id": person,
            "school": 8.0 + person % 7,
            "race": np.array(list("abc"))[person % 3],
            "x": x,
            "y": y,
        }
    )


@pytest.mark.parametrize("people", [12, 200])
def test_what_fixed_effects_absorb_is_named_and_has_no_error(people, rng):
    frame = panel(rng, people, 60)
    model, words = said(sparkl1.fit, frame, "y ~ school + race + x + C(id)", standard_errors=True)
    assert any(
        "'school', 'race=b', 'race=c': absorbed by the effects of 'C(id)'" in w for w in words
    )
    plain, _ = said(sparkl1.fit, frame, "y ~ x + C(id)", standard_errors=True)
    assert np.isnan([model.standard_errors[name] for name in ("school", "race=b")]).all()
    assert np.isnan(model.covariance[1]).all()
    assert model.standard_errors["x"] == pytest.approx(plain.standard_errors["x"], 0.05)
    found, expected = (each.predict(frame[:200], interval=0.9) for each in (model, plain))
    widths = [each.prediction_high - each.prediction_low for each in (found, expected)]
    np.testing.assert_allclose(*widths, 0.2)


def test_one_cause_is_one_warning_that_names_its_quantiles(rng):
    frame = panel(rng, 50, 40).assign(z=lambda own: own.y - own.x)
    _, words = said(
        sparkl1.fit_many, frame, "y + z ~ x + C(id)", quantiles=[0.3, 0.5], cluster="id"
    )
    (confined,) = words
    assert "quantile 0.3, 0.5 of 'y' and quantile 0.3, 0.5 of 'z'" in confined


def test_a_dict_gives_the_values_that_a_test_is_against():
    models = sparkl1.fit_many(
        tables.mixed(2000), "y ~ x + a", quantiles=[0.4, 0.6], standard_errors=True
    )
    model = models[0]
    value = model.coefficients["x"] + 2 * model.standard_errors["x"]
    for given in ({"x": value}, pd.Series({"x": value})):
        assert sparkl1.wald_test(model, given).statistic == pytest.approx(4)
    assert sparkl1.wald_test(model, model.coefficients).statistic == 0
    assert sparkl1.wald_test(model, {"a": 0}) == sparkl1.wald_test(model, "a")
    for several, given in [(model, {"x": "1"}), (model, {"a": 0, "a=q": 1}), (models, {"x": 1})]:
        with pytest.raises(sparkl1.InputError):
            sparkl1.wald_test(several, given)


@pytest.mark.parametrize(
    "levels",
    [
        pd.Series([-10, -2, 2, 5, 10, 20.5]),
        pd.Series(["wk 2", "wk 9", "wk 10"]),
        pd.Series(["2024-3", "2024-11", "2025-1"]),
        pd.Series(pd.Categorical(["low", "mid", "high"], ["low", "mid", "high"])),
        pd.Series(pd.cut([-7, 1, 7, 50], [-np.inf, 0, 5, 10, 100])),
    ],
)
def test_reports_list_levels_in_their_order_and_name_the_reference(levels, tmp_path):
    frame = pd.DataFrame({"k": levels.repeat(3), "y": np.arange(3 * len(levels))})
    model = sparkl1.fit(frame, "y", ["k"], categorical=["k"])
    model.save(tmp_path / "m.json")
    names = [f"k={each}".removesuffix(".0") for each in levels]
    assert list(model.coefficients) == sorted(names)[1:]
    lines = sparkl1.load(tmp_path / "m.json").summary().splitlines()[4 : 4 + len(names)]
    assert [line.rpartition(" ")[0].strip() for line in lines] == names
    assert lines[names.index(min(names))].endswith(" reference")
    titles = [axes.get_title() for axes in sparkl1.plot([model]).axes[1:]]
    assert titles == [f"{n}\nagainst {min(names)[2:]!r}" for n in names if n != min(names)]


def test_a_crowded_plot_folds_factors_and_names_what_it_leaves_out(rng, monkeypatch):
    frame = pd.DataFrame({name: rng.integers(25, size=900) for name in "abcxy"})
    model, _ = said(sparkl1.fit, frame, "y ~ C(a) + C(b) + C(c) + x")
    titles = [axes.get_title().partition(":")[0] for axes in sparkl1.plot([model]).axes]
    assert titles == ["intercept", "C(a)", "C(b)", "C(c)", "x"]
    monkeypatch.setattr(plotting, "MOST_PANELS", 4)
    with pytest.warns(sparkl1.Sparkl1Warning, match="leaves out 'x'"):
        sparkl1.plot([model])


@pytest.mark.parametrize(
    "values", [[f"{1960 + k // 12}-{k % 12 + 1:02}" for k in range(60)], [*map(str, range(9))]]
)
def test_a_level_for_each_row_is_pointed_out(values):
    with pytest.warns(
        sparkl1.Sparkl1Warning, match=f"'k' has {len(values)} levels in {len(values)}"
    ):
        sparkl1.fit(pd.DataFrame({"k": values, "y": range(len(values))}), "y ~ k")


@pytest.mark.parametrize(
    ("label", "cause"),
    [
        (["y ~ x", "y ~ x + z"], "give one formula"),
        ("y ~ a.code", "'a' has no such field"),
    ],
)
def test_other_dialects_get_advice_that_helps(label, cause):
    with pytest.raises(sparkl1.InputError, match=cause):
        sparkl1.fit_many(tables.mixed(50), label)


def test_sorting_leaves_a_missing_prediction_in_its_column():
    frame = tables.mixed(300)
    models = [
        sparkl1.fit(frame.assign(y=frame.y - 100 * tau), formula, quantile=tau)
        for tau, formula in {0.11: "y ~ x", 0.51: "y ~ x + a", 0.91: "y ~ x"}.items()
    ]
    rows = pd.DataFrame({"x": [1.0, 1.0], "a": ["p", "new"]})
    plain, ordered = (
        sparkl1.predict_many(models, rows, unseen="null", sort=k) for k in (False, True)
    )
    np.testing.assert_array_equal(ordered.iloc[:, 2:], plain.iloc[:, :1:-1])


def test_many_predictions_do_not_fragment_a_frame():
    frame = tables.mixed(200).set_index(np.zeros(200))
    models, _ = said(sparkl1.fit_many, frame, "y ~ x", quantiles=np.arange(1, 120) / 120)
    scored, words = said(sparkl1.predict_many, models, frame)
    assert not words and scored.iloc[:, : frame.shape[1]].equals(frame)
