"""A wide table in memory is solved whole."""

import pandas as pd
import pytest

import sparkl1
from sparkl1._exact import certificate, plan
from sparkl1._problem import context
from sparkl1._solvers import smoothing
from tests import oracle


@pytest.mark.parametrize("quantile", [0.5, 0.9])
def test_the_shortcuts_for_wide_tables_keep_the_optimum(quantile, rng, monkeypatch, caplog):
    for module, name in [
        (plan, "WIDE_COLUMNS"),
        (plan, "USUAL_ROWS"),
        (smoothing, "WIDE"),
        (certificate, "EXTENDED_CELLS"),
    ]:
        monkeypatch.setattr(module, name, 8)
    monkeypatch.setattr(context, "CENTRED_CELLS", 5000)
    monkeypatch.setattr("sparkl1._api.options.default_sample_size", lambda *_: 1000)
    x = rng.standard_t(3, (4000, 12)) + rng.normal(size=(4000, 1))
    rows = pd.DataFrame(x).add_prefix("x").assign(y=x.sum(axis=1) + rng.laplace(size=4000))
    with caplog.at_level("INFO", "sparkl1.plan"):
        model = sparkl1.fit(rows.assign(x0=rows.x0 + 1e6), "y", quantile=quantile)
    expected = oracle.optimum(rows.assign(y=1.0).to_numpy(), rows.y.to_numpy(), quantile)
    assert "the pilot is all the rows, since a band" in caplog.text
    assert model.certified and model.objective == pytest.approx(expected, 1e-9)
