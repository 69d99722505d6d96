"""`max_passes` holds for every step of a fit, and limits are checked before any work."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sparkl1
from sparkl1._data.design import request
from sparkl1._data.design.levels import LevelsPass
from sparkl1._inference.bootstrap import replicates as bootstrap

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"a": RNG.standard_cauchy(4000), "c": RNG.integers(80, size=4000)})
FRAME["y"] = FRAME.a + RNG.normal(size=4000)


@pytest.mark.filterwarnings("ignore::sparkl1.Sparkl1Warning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a", {"scores": "lewis", "cluster": "c"}),
        ("y ~ a", {"scores": "lewis", "method": "coreset"}),
        ("y ~ a", {"standard_errors": "bootstrap", "replicates": 20}),
        ("y ~ a + C(c)", {"standard_errors": "bootstrap", "replicates": 16, "cluster": "c"}),
        ("y ~ bs(a, df=4)", {}),
        ("y ~ a", {"p": 1.5}),
    ],
)
def test_a_fit_keeps_within_its_passes_or_says_how_many_it_needs(
    formula, options, monkeypatch, tmp_path
):
    monkeypatch.setattr(bootstrap, "GRADIENT_CELLS", 1)  # so that the replicates take turns
    fit, fitted = sparkl1.fit_lp if "p" in options else sparkl1.fit, 0
    for most in range(1, 18 if "replicates" in options else 9):
        try:
            model = fit(FRAME, formula, sample_size=400, max_passes=most, **options)
        except sparkl1.InputError as error:
            assert "max_passes must be at least" in str(error) and not fitted
            continue
        assert np.isfinite(model.objective) and model.passes <= most
        model.save(tmp_path / "model.json")
        fitted += 1
    assert fitted >= 3


@pytest.mark.parametrize("factor", [0.5, 3])
def test_rows_that_change_after_their_levels_were_counted_are_reported(factor, monkeypatch):
    finish = LevelsPass.finish

    def with_an_earlier_count(*arguments):
        return {name: found.scaled(factor) for name, found in finish(*arguments).items()}

    monkeypatch.setattr(LevelsPass, "finish", with_an_earlier_count)
    with pytest.raises(sparkl1.DataChangedError, match="after its levels were counted"):
        sparkl1.fit(FRAME, "y ~ a + C(c)", sample_size=3000, method="coreset")


@pytest.mark.parametrize("named", [False, True])
def test_too_many_columns_are_refused_before_any_is_looked_up(named, monkeypatch):
    names, find, asked = [f"x{k}" for k in range(20_000)], request.find_column, []
    monkeypatch.setattr(
        request, "find_column", lambda name, known: asked.append(name) or find(name, known)
    )
    table = pa.table([pa.array([1.0])] * 20_001, [*names, "y"])
    with pytest.raises(sparkl1.InputError, match="20,000 features; the limit is 6,000"):
        sparkl1.fit(table, "y", names if named else None)
    assert len(asked) <= 1


def test_too_many_replicates_are_refused(monkeypatch):
    with pytest.raises(sparkl1.InputError, match="the limit is 1,000,000"):
        sparkl1.fit(None, "y", standard_errors="bootstrap", replicates=10**9)
    monkeypatch.setattr(bootstrap, "MOST_CELLS", 1000)
    with pytest.raises(sparkl1.InputError, match="200 replicates of 81 coefficients"):
        sparkl1.fit(FRAME, "y ~ a + C(c)", standard_errors="bootstrap")
