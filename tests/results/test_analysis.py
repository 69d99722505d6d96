"""Tables, contrasts and plots for a paper."""

import itertools

import numpy as np
import pytest
from scipy import stats

import sparkl1
from tests.tables import mixed

TRAIN = mixed(2001).assign(shop=np.arange(2001) % 40)
MODELS = sparkl1.fit_many(TRAIN, "y ~ x + z + a", quantiles=[0.3, 0.7], standard_errors=True)


def test_a_contrast_within_a_model_follows_its_covariance():
    model, weights = MODELS[0], np.array([0, 2, 0, 0, -1])
    (found,) = sparkl1.contrast(model, {"a=r": -1, "x": 2}, level=0.9).to_pylist()
    value = weights @ model.table()["estimate"].to_numpy()
    error = np.sqrt(weights @ model.covariance @ weights)
    low, high = stats.t.interval(0.9, 1996, value, error)
    p_value = 2 * stats.t.sf(abs(value) / error, 1996)
    assert found.pop("term") == "- a=r + 2 * x"
    assert list(found.values()) == pytest.approx([value, error, low, high, p_value])
    assert sparkl1.contrast(model, {"a=q": 1, "a=p": -1})[1] == sparkl1.contrast(model, "a=q")[1]
    assert sparkl1.contrast(model, "z").to_pylist() == [pytest.approx(model.table().to_pylist()[2])]


def test_a_contrast_between_quantiles_is_the_wald_test_of_one_term():
    (found,), test = sparkl1.contrast(MODELS, "z").to_pylist(), sparkl1.wald_test(MODELS, "z")
    assert found["estimate"] == MODELS[1].coefficients["z"] - MODELS[0].coefficients["z"]
    assert (found["estimate"] / found["std_error"]) ** 2 == pytest.approx(test.statistic)
    assert found["p_value"] == pytest.approx(test.p_value)


@pytest.mark.parametrize(
    ("models", "weights", "cause"),
    [
        (MODELS, "a", "has 2 coefficients"),
        (MODELS, {"a=p": 1}, "reference"),
        (MODELS, {"x": "1"}, "finite number"),
        (MODELS, ["x", "z"], "a dict of coefficients"),
        (MODELS * 2, "x", "one model or two"),
        (MODELS[:1] * 2, "x", "only once"),
        (
            [MODELS[0], sparkl1.fit(TRAIN[1:], "y ~ x + z + a", standard_errors=True)],
            "x",
            "one call",
        ),
        ([MODELS[0], sparkl1.fit(TRAIN, "y ~ z")], "z", "one call"),
    ],
)
def test_a_contrast_that_cannot_be_made_is_refused(models, weights, cause):
    with pytest.raises(sparkl1.InputError, match=cause):
        sparkl1.contrast(models, weights)


def test_specifications_stand_side_by_side():
    short, long = MODELS[0], sparkl1.fit(TRAIN, "y ~ x + C(shop) | k", quantile=0.31)
    table = sparkl1.compare({"short": short, "long": long})
    lines = [line.split() for line in table.splitlines()]
    place = lines.index(["x", *(f"{each.coefficients['x']:.3f}" for each in (short, long))])
    assert lines[place + 1] == [f"({short.standard_errors['x']:#.3g})"]
    assert lines[0] == ["short", "long"] and ["rows", "2,001", "2,001"] in lines
    assert ["C(shop)", "40", "levels"] in lines and ["C(k)", "3", "levels"] in lines
    assert ["pseudo", "R²", f"{short.pseudo_r2:.3f}"] in lines and ["a=p", "reference"] in lines
    data = table.table().to_pandas()
    assert list(data.estimate[data.model == "long"]) == long.table()["estimate"].to_pylist()
    assert set(data.loss) == {short.objective, long.objective}


def test_many_models_go_on_below():
    text = sparkl1.compare(sparkl1.fit_many(TRAIN, "y ~ x", quantiles=np.arange(1, 20) / 20))
    assert max(map(len, text.splitlines())) <= 100 and text.count("certified") == 19


def test_names_stay_text_in_html_and_latex():
    name = r"[<b>$a_1$ & 5% \input{x}--^"
    table = sparkl1.compare({"<i>#": sparkl1.fit(TRAIN.assign(**{name: -TRAIN.x}), "y", [name])})
    assert "<b>" not in table._repr_html_() and "&lt;i&gt;#" in table.to_html()
    escaped = (
        r"\textgreater{}\$a\_1\$ \& 5\% \textbackslash{}input\{x\}-{}-{}\textasciicircum{}} & $-$"
    )
    assert "\n{[" in table.to_latex() and escaped in table.to_latex()


def test_a_plot_has_the_terms_chosen_their_bands_and_a_zero_line():
    figure = sparkl1.plot(MODELS, ["z", "a"], level=0.5)
    assert [axes.get_title().split()[0] for axes in figure.axes] == ["z", "a=q", "a=r"]
    band = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(max(each.table(0.5)["high"][2].as_py() for each in MODELS))
    assert list(figure.axes[1].lines[-1].get_ydata()) == [0, 0]
    models = sparkl1.fit_many(TRAIN, "y ~ C(shop)", quantiles=[0.31, 0.71])
    titles = [axes.get_title() for axes in sparkl1.plot(models, ["C(shop)=7", "shop"]).axes]
    assert titles == ["C(shop)=7\nagainst '0'", "C(shop): 40 levels\nagainst '0'"]


def test_long_titles_do_not_collide():
    names = [f"{k}_" + "HOUSEHOLD_INCOME_" * 5 for k in range(3)]
    rows = TRAIN.assign(**dict(zip(names, (TRAIN.x, TRAIN.z, TRAIN["my x"]))))
    figure = sparkl1.plot(sparkl1.fit_many(rows, "y", names, quantiles=[0.3, 0.7]))
    figure.draw_without_rendering()
    boxes = [axes.title.get_window_extent() for axes in figure.axes]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (
            lambda: sparkl1.fit_by(TRAIN, "a", "y ~ x", cluster="k"),
            "it is for challenge, fit, fit_many",
        ),
        (lambda: sparkl1.fit_many(TRAIN, "y ~ x", quantile=0.1), "did you mean 'quantiles'"),
        (lambda: MODELS[0].predict(TRAIN, level=0.9), "it is for Model.table, contrast, plot"),
        (lambda: sparkl1.fit_lp(TRAIN, "y ~ x", p=2, tau=1), "its options are data, label"),
    ],
)
def test_an_option_that_a_function_lacks_gets_a_sentence(call, advice):
    with pytest.raises(sparkl1.InputError, match=advice) as caught:
        call()
    assert isinstance(caught.value, TypeError)


def test_a_table_has_the_lines_names_decimals_and_stars_that_are_asked_for():
    model = sparkl1.fit(TRAIN, "y ~ x + z + a", standard_errors=True)
    table = sparkl1.compare([model], ["a=q", "x"], {"x": "Price", "rows": "N"}, 2, stars=True)
    rows, slope = [line.split() for line in table.splitlines()], model.table().to_pylist()[1]
    assert slope["p_value"] < 0.01 and rows[2][0] == "a=q" and ["N", f"{len(TRAIN):,}"] in rows
    assert rows[4:6] == [["Price", f"{slope['estimate']:.2f}***"], [f"({slope['std_error']:.2f})"]]
    assert f"Price & {slope['estimate']:.2f}$^{{***}}$" in table.to_latex()
    for options in ({"terms": "xx"}, {"labels": {"xx": "X"}}, {"digits": -1}):
        with pytest.raises(sparkl1.InputError, match=r"xx|digits"):
            sparkl1.compare([model], **options)


@pytest.mark.filterwarnings("ignore:.*linearly dependent")
def test_a_term_that_effects_absorb_is_no_estimate_also_after_saving(tmp_path):
    rows = TRAIN.assign(size=TRAIN.shop % 7)
    sparkl1.save_many(
        sparkl1.fit_many(rows, "y ~ x + size | shop", quantiles=[0.3, 0.6]), tmp_path / "m.json"
    )
    models = sparkl1.load_many(tmp_path / "m.json")
    assert "size & absorbed & absorbed" in sparkl1.compare(models).to_latex()
    assert models[0].table()["estimate"][2].as_py() is None
    assert [axes.get_title() for axes in sparkl1.plot(models).axes] == ["intercept", "x"]


def test_named_sets_are_drawn_side_by_side_and_never_joined():
    halves = {"early": TRAIN[::2], "late": TRAIN[1::2]}
    sets = {k: sparkl1.fit_many(own, "y ~ x", quantiles=[0.3, 0.6]) for k, own in halves.items()}
    figure = sparkl1.plot(sets, "x")
    for line, models in zip(figure.axes[0].lines, sets.values()):
        assert list(line.get_ydata()) == [model.coefficients["x"] for model in models]
    assert [text.get_text() for text in figure.legends[0].texts] == list(sets)
    with pytest.raises(sparkl1.InputError, match="dict of lists"):
        sparkl1.plot(sets["early"] + sets["late"])
