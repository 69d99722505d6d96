"""Sparse designs as users meet them: the limits, the lasso on rare levels, reports and files."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import sparkl1
from sparkl1._api.fitting import FitOptions
from sparkl1._api.vectors import fit_vectors
from sparkl1._data.design import limits
from sparkl1._data.tables.vectors import source, sparse_parts
from sparkl1._engines.local import LocalEngine
from sparkl1._engines.runner import PassRunner
from sparkl1._exact import fit
from sparkl1.sklearn import QuantileRegressor
from tests import oracle, sparse_tables, tables


@pytest.fixture
def unsolved(monkeypatch):
    monkeypatch.setattr(fit, "pose", lambda *_: pytest.fail("it was not refused at once"))


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ a + b + c", r"at most 300 other features and levels"),
        ("y ~ a * x + b", r"limit is 6,000 .*'b' has 6,002.* the first has no slopes"),
        ("y ~ d:x", r"100,001 levels; the limits are 1,000,000 and 100,000"),
    ],
)
def test_designs_beyond_the_limits_are_refused_before_any_solving(formula, cause, unsolved):
    rows, sizes = np.arange(140_000), {"a": 7000, "b": 6002, "c": 301, "d": 100_001}
    frame = pd.DataFrame({name: tables.text(rows % size) for name, size in sizes.items()})
    with pytest.raises(sparkl1.InputError, match=cause):
        sparkl1.fit(frame.assign(x=1.5 * rows, y=1.0), formula)


@pytest.mark.parametrize(("alpha", "cause"), [(0, "With the lasso"), (1, "limit is 7,000")])
def test_too_many_sparse_columns_are_refused(alpha, cause, unsolved, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SPARSE", 7000)
    matrix = sparse.diags([2.0, 3.0], [0, 1], (6500 + 1000 * alpha,) * 2)
    with pytest.raises(sparkl1.InputError, match=cause):
        QuantileRegressor(alpha=alpha).fit(matrix.tocsr(), np.ones(matrix.shape[0]))


@pytest.mark.filterwarnings("ignore:.*linearly dependent")
def test_more_columns_than_rows_without_a_penalty_fit_every_row(rng):
    matrix, label = sparse.random(150, 450, 0.03, "csr", random_state=0), rng.normal(size=150)
    fitted = QuantileRegressor(alpha=0).fit(matrix, label)
    assert fitted.model_.certified and np.abs(fitted.predict(matrix) - label).max() < 1e-11


def test_a_penalised_factor_of_rare_levels_is_no_id(rng):
    frame = pd.DataFrame({"x": rng.normal(size=2600), "id": tables.text(np.arange(2600) % 2300)})
    table = tables.Table(frame.assign(y=frame.x + rng.normal(size=2600)), {"alpha": 2.5e-4})
    model, (_, design) = table.fit(), table.design()
    optimum = sparse_tables.penalised_optimum(design, table.frame.y, 0.5, None, 2.5e-4)
    assert model.certified and model.objective == pytest.approx(optimum, 1e-9)


def test_slopes_are_folded_saved_and_predicted_like_any_factor(rng, tmp_path):
    frame = tables.panel(rng, 2000, [40]).frame
    model = sparkl1.fit(frame, "y ~ x0 + g0 * x1")
    lines = model.summary().split("\n\n")[1].splitlines()[1:]
    assert [each.split()[0] for each in lines] == ["intercept", "x0", "g0", "x1", "g0:x1"]
    rows = pd.DataFrame(
        {"x0": 0.0, "x1": [2, 2, None, 2], "g0": ["L0000", "L0007", "L0007", "new"]}
    )
    b = model.coefficients
    first = model.intercept + 2 * b["x1"]
    expected = [first, first + b["g0=L0007"] + 2 * b["g0=L0007:x1"], np.nan, np.nan]
    model.save(tmp_path / "model.json")
    for each in (model, sparkl1.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(each.predict(rows, unseen="null").prediction, expected)


def test_the_summary_of_a_wide_lasso_counts_its_zeros():
    matrix, frame, _ = sparse_tables.words(0, 300, 900)
    fitted = QuantileRegressor(alpha=0.004).fit(matrix, frame.y)
    lines, used = fitted.model_.summary().split("\n\n")[1].splitlines(), fitted.coef_.nonzero()[0]
    assert len(used) and [each.split()[0] for each in lines[2:-1]] == [f"X[{k}]" for k in used]
    assert lines[-1].split() == [str(matrix.shape[1] - len(used)), "others", "0"]


@pytest.mark.parametrize("change", ["a value", "a column", "the rows of two entries"])
@pytest.mark.slow
def test_sparse_cells_that_change_between_passes_are_noticed(change, monkeypatch):
    matrix, frame, _ = sparse_tables.words(0, 6000, 250)
    vectors, run = source.of_matrix(matrix, "X", {"y": frame.y.to_numpy()}, False), PassRunner.run
    (read,) = {id(shard.matrix): shard.matrix for shard in vectors.opener.args[0]}.values()
    own = np.flatnonzero(np.isin(read.indices, vectors.layout.parts[0].positions))

    def changing(self, work):
        if self.passes == 1 and change == "a value":
            read.data[own[0]] *= 1 + 1e-12
        elif self.passes == 1 and change == "a column":
            read.indices[own[0]] = read.indices[own[-1]]
        elif self.passes == 1:
            for cells in (read.data, read.indices):
                cells[own[[0, -1]]] = cells[own[[-1, 0]]]
        return run(self, work)

    monkeypatch.setattr(PassRunner, "run", changing)
    monkeypatch.setattr(LocalEngine, "wants_copy", False)
    with pytest.raises(sparkl1.DataChangedError):
        fit_vectors(vectors, FitOptions(sample_size=2500, method="coreset"))


@pytest.mark.slow
def test_coefficients_that_lose_the_fit_to_rounding_are_refused(rng, monkeypatch):
    monkeypatch.setattr(sparse_parts, "SQUARE", np.inf)
    matrix = sparse.random(700, 2500, 0.004, "csr", random_state=0)
    with pytest.raises(sparkl1.InputError, match="rounding loses the fit"):
        QuantileRegressor(alpha=0).fit(matrix, rng.normal(size=700))


@pytest.mark.parametrize("sample_size", [None, 3000])
def test_a_slope_can_be_bounded(sample_size, rng):
    frame, bounds = tables.panel(rng, 6000, [40]).frame, {"g0=L0003:x1": (2, None)}
    model = sparkl1.fit(frame, "y ~ g0 * x1", bounds=bounds, sample_size=sample_size)
    dummies = pd.get_dummies(frame.g0).to_numpy(float)
    design = np.c_[dummies, frame.x1, dummies[:, 1:] * frame[["x1"]].to_numpy()]
    limits = [(2 if place == 43 else None, None) for place in range(80)]
    optimum = oracle.optimum(design, frame.y.to_numpy(), 0.5, None, limits)
    assert model.certified and model.objective == pytest.approx(optimum, 1e-9)
    assert model.coefficients["g0=L0003:x1"] == 2


def test_a_coreset_of_slopes_is_near_the_optimum(rng):
    frame = tables.panel(rng, 20_000, [40]).frame
    exact, rough = (
        sparkl1.fit(frame, "y ~ g0 * x1", **options).objective
        for options in ({}, {"method": "coreset", "sample_size": 5000})
    )
    assert exact < rough < 1.03 * exact
