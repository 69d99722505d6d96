"""Standard errors beside two huge factors, and of a slope for each level."""

import numpy as np
import pandas as pd
import pytest

import sparkl1
from sparkl1._data.design import limits
from sparkl1._inference import partialling
from sparkl1._linalg.normal import two_way
from tests import sandwiches, sparse_tables, tables

pytestmark = [
    pytest.mark.filterwarnings("ignore::sparkl1.Sparkl1Warning"),
    pytest.mark.usefixtures("plain_sandwich"),
]


@pytest.fixture
def huge(monkeypatch):
    """Treat a second factor of a dozen levels as one of thousands."""
    monkeypatch.setattr(limits, "MAX_COLUMNS", 11)
    monkeypatch.setattr(two_way, "FEWEST_LEVELS", 10)


def fit(table, firms=None, **options):
    frame = table.frame if firms is None else table.frame.assign(firm_id=firms)
    options |= {"weight": "w" if "w" in frame else None, "standard_errors": True}
    options["cluster"] = None if firms is None else "firm_id"
    return sparkl1.fit_many(frame, "y", table.features, **options)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("graph", sparse_tables.GRAPHS)
@pytest.mark.slow
def test_the_numbers_errors_are_those_of_the_whole_sandwich(graph, clustered, huge, rng):
    table = sparse_tables.two_way(1, graph, rows=2500)
    numbers = pd.DataFrame(rng.normal(size=(2500, 2)) + np.array([0, 2000]), columns=["u", "v"])
    frame = numbers.join(table.frame[["worker", "firm"]]).assign(w=rng.lognormal(0, 0.5, 2500))
    frame["u"] += pd.factorize(frame.firm)[0] / 10
    table = tables.Table(frame.assign(y=frame.u + rng.normal(size=2500)))
    firms = rng.integers(200, size=2500) if clustered else None
    models, roots = fit(table, firms, quantiles=[0.3, 0.6]), []
    for model in models:
        _, root = sandwiches.of_table(table, model, model._aliased, firms)
        found = pd.Series(model.standard_errors).dropna()
        assert list(found.index) == ["u", "v"]
        np.testing.assert_allclose(model.covariance[1:3, 1:3], root[1:3] @ root[1:3].T, 1e-5)
        roots.append(root[1])
    # At two quantiles the rows' signs have the correlation τ₁(1 - τ₂) / √(τ₁(1 - τ₁)τ₂(1 - τ₂)).
    shared = (1 if clustered else 0.12 / np.sqrt(0.21 * 0.24)) * roots[0] @ roots[1]
    variance = sum(each @ each for each in roots) - 2 * shared
    difference = models[0].coefficients["u"] - models[1].coefficients["u"]
    assert sparkl1.wald_test(models, ["u"]).statistic == pytest.approx(
        difference**2 / variance, 1e-4
    )


@pytest.mark.parametrize("clustered", [False, True])
def test_a_sample_of_the_rows_in_the_kernel_gives_nearly_the_same(clustered, huge, rng):
    """Many levels are rare, and the levels explain nearly all of x0."""
    table = tables.panel(rng, 15_000, [150, 20], skew=1.5)
    table.frame["x0"] += 3 * pd.factorize(table.frame.g0)[0]
    firms = rng.integers(300, size=15_000) if clustered else None
    (model,) = fit(table, firms, sample_size=4000)
    _, root = sandwiches.of_table(table, model, clusters=firms)
    found = [model.standard_errors[name] for name in ("x0", "x1")]
    assert model.passes > 2 and found == pytest.approx(np.linalg.norm(root[1:3], axis=1), 0.05)


def test_a_sample_that_leaves_too_much_of_the_levels_in_the_numbers_gives_no_errors(
    huge, rng, monkeypatch
):
    monkeypatch.setattr(partialling, "_scores", lambda *a: 1.0 * (a[-1].matrix.codes[0] % 2))
    table = tables.panel(rng, 8000, [60, 20])
    table.frame["x0"] += pd.factorize(table.frame.g0)[0]
    with pytest.warns(sparkl1.Sparkl1Warning, match="no standard errors.*raise sample_size"):
        fit(table, sample_size=4000)


def test_the_summary_says_why_levels_have_no_errors_and_intervals_are_refused(huge, rng, tmp_path):
    table = tables.panel(rng, 4000, [60, 20])
    fit(table, table.frame.g0.to_numpy())[0].save(tmp_path / "model.json")
    model = sparkl1.load(tmp_path / "model.json")
    assert "only numbers" in model.summary() and "few clusters" not in model.summary()
    with pytest.raises(sparkl1.InputError, match="predictions have no intervals"):
        model.predict(table.frame, interval=0.95)


def test_a_number_that_the_second_factor_absorbs_has_no_error(huge, rng):
    table = tables.panel(rng, 2000, [60, 20])
    table.frame["x0"] = pd.factorize(table.frame.g1)[0] ** 0.5
    errors = fit(table)[0].standard_errors
    assert np.isnan(errors["x0"]) and 0.01 < errors["x1"] < 0.1


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("formula", ["y ~ z + g * x", "y ~ z + g + g:x"])
def test_slopes_have_the_errors_and_intervals_of_explicit_columns(formula, clustered, rng):
    frame = tables.panel(rng, 4000, [40]).frame.set_axis(["z", "x", "g", "y"], axis=1)
    frame["x"], frame["firm"] = frame.x + 3, rng.integers(300, size=4000)
    model = sparkl1.fit(frame, formula, standard_errors=True, cluster="firm" if clustered else None)
    dummies, x = pd.get_dummies(frame.g).to_numpy(float), frame[["x"]].to_numpy()
    slopes = np.c_[x, dummies[:, 1:] * x] if "*" in formula else dummies * x
    design = np.c_[np.ones(4000), frame.z, dummies[:, 1:], slopes]
    scored = model.predict(frame, interval=0.95)
    residuals, firms = frame.y - scored.prediction, frame.firm if clustered else None
    root = sandwiches.root(design, residuals.to_numpy(), 0.5, clusters=firms)
    np.testing.assert_allclose(model.covariance, root @ root.T, 1e-6, 1e-12)
    widths = (scored.prediction_high - scored.prediction) / np.linalg.norm(design @ root, axis=1)
    assert np.ptp(widths) < 1e-6 and widths[0] == pytest.approx(1.96, abs=0.01)


def test_beside_thousands_of_slopes_only_the_numbers_have_errors(huge, rng):
    frame = tables.panel(rng, 4000, [40]).frame.set_axis(["z", "x", "g", "y"], axis=1)
    model = sparkl1.fit(frame, "y ~ z + g * x", standard_errors=True)
    dummies = pd.get_dummies(frame.g).to_numpy(float)
    design = np.c_[frame.z, frame.x, dummies, dummies[:, 1:] * frame[["x"]].to_numpy()]
    root = sandwiches.root(design, (frame.y - model.predict(frame).prediction).to_numpy(), 0.5)
    found = pd.Series(model.standard_errors).dropna().to_dict()
    assert found == pytest.approx(dict(zip("zx", np.linalg.norm(root[:2], axis=1))), 1e-6)
