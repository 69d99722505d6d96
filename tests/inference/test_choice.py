"""Which method gives the errors, when there are none, and that all the reports agree."""

import warnings

import numpy as np
import pandas as pd
import pytest

import sparkl1
from benchmarks import coverage
from sparkl1._api import choice
from tests import oracle, sandwiches


def noise(rng, rows, **columns):
    return pd.DataFrame({"x": rng.normal(size=rows), "y": rng.normal(size=rows)}).assign(**columns)


def counts(rng):
    return noise(rng, 1000, x=1.0 * rng.integers(2, size=1000), y=rng.poisson(4.67, 1000))


def panel(rng, count, length, **columns):
    return noise(rng, count * length, g=pd.Categorical(np.arange(count).repeat(length)), **columns)


def curved(rng, rows):
    frame = noise(rng, rows)
    return frame.assign(y=frame.y + 0.3 * frame.x**2)


def firms(rng, rows, count):
    return noise(rng, rows, c=np.arange(rows) % count)


METHODS = {
    "kernel;": lambda rng: (noise(rng, 2000).round(3), {}),
    "bootstrap.* only about 20 rows": lambda rng: (noise(rng, 1000), {"quantile": 0.02}),
    "bootstrap.* few distinct values": lambda rng: (counts(rng), {}),
    "bootstrap.* far from flat": lambda rng: (
        noise(rng, 2500, y=rng.exponential(size=2500)),
        {"quantile": 0.1},
    ),
    "bootstrap.* flag is rare": lambda rng: (noise(rng, 1000, flag=np.arange(1000) < 20), {}),
    "bootstrap, 200 replicates;": lambda rng: (noise(rng, 600), {"bounds": {"x": (-9, 9)}}),
    "jackknife, 6 clusters": lambda rng: (firms(rng, 900, 6), {"cluster": "c"}),
    "kernel by signs, since": lambda rng: (curved(rng, 6000), {"quantile": 0.9}),
    "kernel, with the panel's bias": lambda rng: (panel(rng, 200, 10), {}),
    "kernel, since .* 'nid' are too close": lambda rng: (
        panel(rng, 30, 100),
        {"standard_errors": "nid", "quantile": 0.2},
    ),
}
NULLS = {
    "only about 2 rows lie beyond": lambda rng: (noise(rng, 200), {"quantile": 0.99}),
    "3 rows with these uneven": lambda rng: (
        noise(rng, 500, w=np.where(np.arange(500) < 6, 1e6, 1)),
        {"weight": "w"},
    ),
    "5 clusters, and there are 3": lambda rng: (firms(rng, 600, 3), {"cluster": "c"}),
    "only 5.0 rows a level": lambda rng: (panel(rng, 300, 5), {}),
    "the coreset's own": lambda rng: (noise(rng, 3000), {"method": "coreset", "sample_size": 500}),
    "the bound of 'x' holds": lambda rng: (noise(rng, 600), {"bounds": {"x": (1, None)}}),
    "for 'x', or the reference, too few rows": lambda rng: (
        noise(rng, 600, x=1.0 * (np.arange(600) < 3)),
        {},
    ),
    "for 'intercept', 'x', or": lambda rng: (noise(rng, 600, x=1 + (np.arange(600) < 3)), {}),
    "'x', .* too few clusters": lambda rng: (
        firms(rng, 1800, 60).assign(x=lambda own: 1.0 * (own.c < 3)),
        {"cluster": "c"},
    ),
    "'x', or the reference, the rows lie in too few": lambda rng: (
        firms(rng, 1800, 60).assign(x=lambda own: own.x * np.where(own.c < 2, 1, 0.01)),
        {"cluster": "c"},
    ),
    "distinct values.* takes only one cluster": lambda rng: (
        counts(rng).assign(c=np.arange(1000) % 50, d=np.arange(1000) // 20),
        {"cluster": ["c", "d"]},
    ),
    "raise max_passes": lambda rng: (
        noise(rng, 9000),
        {"quantile": 0.01, "sample_size": 3000, "max_passes": 2},
    ),
}


def fitted(frame, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        features = [name for name in frame if name in ("x", "g", "flag")]
        model = sparkl1.fit(frame, "y", features, **{"standard_errors": True, **options})
    return model, "\n".join(str(warning.message) for warning in caught)


def row_of(model, term):
    return model.table().to_pandas().set_index("term").loc[term]


@pytest.mark.parametrize("method", METHODS)
def test_the_summary_names_the_method_and_all_reports_agree_after_saving(method, rng, tmp_path):
    frame, options = METHODS[method](rng)
    fitted(frame, options)[0].save(tmp_path / "m.json")
    slope = row_of(model := sparkl1.load(tmp_path / "m.json"), "x")
    assert pd.Series([model.summary()]).str.contains(f"errors +{method}").all()
    assert sparkl1.wald_test(model, "x").p_value == pytest.approx(slope.p_value)
    assert sparkl1.wald_test(model, {"x": slope.high}).p_value == pytest.approx(0.05)
    assert sparkl1.contrast(model, "x")["low"][0].as_py() == pytest.approx(slope.low)
    scored = model.predict(frame[:1].assign(x=0.0, flag=False), interval=0.95)
    np.testing.assert_allclose(scored.prediction_high, row_of(model, "intercept").high)


@pytest.mark.parametrize("cause", NULLS)
def test_an_interval_that_would_not_cover_is_null_and_the_cause_is_said(cause, rng):
    model, said = fitted(*NULLS[cause](rng))
    assert pd.Series([said, model.summary()]).str.contains(cause).all()
    assert row_of(model, "x").drop("estimate").isna().all()
    with pytest.raises(sparkl1.InputError, match="no standard error"):
        sparkl1.wald_test(model, "x")


def test_a_quantile_that_no_replicate_moves_is_known_to_rounding(rng):
    model, said = fitted(noise(rng, 500, y=3 + 1.0 * (rng.random(500) < 0.1)), {})
    assert not said and row_of(model, "x").p_value > 0.9
    assert list(row_of(model, "intercept")[["low", "high"]]) == pytest.approx([3, 3], 1e-10)


@pytest.mark.parametrize("levels", [1, 400])
def test_a_curved_quantile_gets_the_sandwich_of_its_own_scores(levels, rng):
    frame = curved(rng, 30_000).assign(g=rng.integers(levels, size=30_000))
    with warnings.catch_warnings(action="ignore"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "MOST_BIAS", np.inf)
        model = sparkl1.fit(frame, "y ~ x + C(g)", quantile=0.8987, standard_errors=True)
    design = np.c_[frame.x, pd.get_dummies(frame.g)].astype(float)
    residuals = (frame.y - model.predict(frame).prediction).to_numpy()
    scores = (0.8987 - (residuals < 0)) / np.sqrt(0.1013 * 0.8987)
    expected = np.linalg.norm(sandwiches.root(design, residuals, 0.8987)[0] * scores)
    assert model.standard_errors["x"] == pytest.approx(expected, 0.05)  # ties may count


def test_a_row_without_a_rare_flag_keeps_its_interval(rng):
    frame = noise(rng, 900, flag=1.0 * (np.arange(900) < 3))
    scored = fitted(frame, {})[0].predict(frame[2:4], interval=0.95)
    assert list(scored.prediction_low.isna()) == [True, False]


def test_the_jackknife_is_that_of_highs_and_no_narrower_than_the_sandwich(rng):
    frame = firms(rng, 901, 7).assign(y=lambda own: own.y + rng.normal(size=7)[own.c])
    model, y = sparkl1.fit(frame, "y ~ 1", cluster="c"), frame.y.to_numpy()
    ones = np.ones((901, 1))
    fits = [oracle.highs(ones, y, 0.5, np.where(frame.c == k, 0.01, 1))[0] for k in range(7)]
    jackknife = np.linalg.norm(np.subtract(fits, model.intercept)) * np.sqrt(6 / 7)
    sandwich = np.linalg.norm(sandwiches.root(ones, y - model.intercept, 0.5, None, frame.c))
    assert model.standard_errors["intercept"] == pytest.approx(max(jackknife, sandwich))


def test_a_tail_leaves_the_medians_errors_alone_and_can_be_compared_with_it(rng):
    frame, options = noise(rng, 1500), {"quantiles": [0.5, 0.9, 0.93], "standard_errors": True}
    median, *tails = sparkl1.fit_many(frame, "y", **options)
    for model in (median, *tails):
        alone = sparkl1.fit(frame, "y", quantile=model.quantile, standard_errors=True)
        assert model.standard_errors == pytest.approx(alone.standard_errors)
    for low, high in ((median, tails[0]), tails):
        a, b = low.quantile, high.quantile
        correlation = np.sqrt(a * (1 - b) / (b * (1 - a)))
        first, second = (model.standard_errors["x"] for model in (low, high))
        expected = np.sqrt(first**2 + second**2 - 2 * correlation * first * second)
        found = sparkl1.contrast([low, high], "x")["std_error"][0].as_py()
        assert found == pytest.approx(expected, 0.05)


def test_each_group_gets_the_method_and_the_errors_of_its_own_fit(rng, tmp_path):
    frame = noise(rng, 3000, part=np.where(np.arange(3000) < 60, "small", "large"))
    sparkl1.fit_by(frame, "part", "y ~ x", standard_errors=True).save(tmp_path / "g.parquet")
    groups = sparkl1.load_groups(tmp_path / "g.parquet")
    for part, method in {"small": "bootstrap", "large": "kernel"}.items():
        alone = sparkl1.fit(frame[frame.part == part], "y ~ x", standard_errors=True)
        assert f"errors      {method}" in groups[part][0].summary()
        pd.testing.assert_frame_equal(
            groups[part][0].table().to_pandas(), alone.table().to_pandas()
        )


@pytest.mark.parametrize("method", [name for name in METHODS if "nid" not in name][1:])
def test_in_passes_the_method_is_the_same_and_the_errors_are_near(method, rng):
    frame, options = METHODS[method](rng)
    whole, in_passes = (fitted(frame, options | {"sample_size": k})[0] for k in (None, 500))
    assert in_passes.passes > whole.passes and in_passes._errors.kind == whole._errors.kind
    assert in_passes.standard_errors["x"] == pytest.approx(whole.standard_errors["x"], 0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sparkl1.Sparkl1Warning")
@pytest.mark.parametrize(
    "design",
    [
        "800 rows of t(3), at 0.99",
        "Counts in two groups",
        "6 clusters",
        "A panel of 150 by 15, at 0.85",
    ],
)
def test_the_remedies_cover(design):
    def covers(seed):
        case = coverage.DESIGNS[design](np.random.default_rng(seed))
        slope = row_of(*coverage.fitted(case), "x")
        return slope.low - 1e-9 <= case.slope <= slope.high + 1e-9

    assert np.mean([covers(seed) for seed in range(500, 600)]) >= 0.91
