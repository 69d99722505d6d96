"""Prediction and reports for factors: without a reference, and with many levels."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sparkl1
from sparkl1._data.design import blocks
from sparkl1._data.design.spellings import Spellings
from sparkl1._data.design.terms import BOOLEAN_LEVELS, Term
from tests.results.models import X, factor, looked_up, model_of

SHOPS = factor("shop", 100_000)


@pytest.mark.parametrize("has_reference", [True, False])
def test_only_a_reference_has_no_effect(has_reference):
    table = pd.DataFrame({"g": ["L0", "L2", None, "L1"], "flag": [True, False, True, False]})
    for term in (
        factor("g", 3, has_reference),
        Term("flag", "boolean", BOOLEAN_LEVELS, has_reference),
    ):
        model = model_of(term)
        predicted = model.predict(table)["prediction"]
        np.testing.assert_array_equal(predicted, looked_up(model, table))
        assert (predicted[1] == model.intercept) == has_reference


@pytest.mark.parametrize("kind", ["pandas", "category", "file"])
@pytest.mark.slow
def test_many_levels_are_matched_in_large_batches_for_all_models(kind, rng, tmp_path, monkeypatch):
    shops = [None, "new", *(f"L{k}" for k in rng.integers(100_000, size=270_000))]
    data = table = pd.DataFrame({"shop": shops, "x": rng.normal(size=len(shops))})
    if kind == "category":
        data = table.astype({"shop": "category"})
    elif kind == "file":
        pq.write_table(pa.table(table), data := tmp_path / "t.parquet", row_group_size=20_000)
    matches, places = [], Spellings.places
    monkeypatch.setattr(Spellings, "places", lambda *a: matches.append(1) or places(*a))
    models = [model_of(X, SHOPS, quantile=each) for each in (0.1, 0.9)]
    scored = sparkl1.predict_many(models, data, unseen="null", sort=False, spark=False)
    assert len(matches) == 2
    np.testing.assert_array_equal(scored["prediction_q90"], looked_up(models[1], table))
    with pytest.raises(sparkl1.InputError, match="'shop' has the level 'new'"):
        models[0].predict(data, spark=False)


def test_batches_are_joined_only_while_their_types_agree_and_they_fit(monkeypatch):
    whole, real = (pa.record_batch([pa.array([each] * 10)], ["x"]) for each in (1, 1.5))
    batches = [whole, whole, real, real, real, real]
    assert [len(each) for each in blocks.joined(batches, 30)] == [20, 30, 10]
    assert list(blocks.joined(batches, 0)) == batches
    monkeypatch.setattr(blocks, "JOINED_BYTES", 160)
    assert [len(each) for each in blocks.joined(batches, 1000)] == [20, 20, 20]


def test_a_model_prepares_its_levels_once_and_does_not_pickle_them(monkeypatch):
    model, table = model_of(factor("g", 50)), pa.table({"g": ["L3"]})
    before, scored = pickle.dumps(model), model.predict(table)
    monkeypatch.delattr(Term, "expanded")
    assert model.predict(table) == scored and pickle.dumps(model) == before


def test_the_summary_folds_a_large_factor_and_lists_a_small_one():
    model = model_of(X, factor("<shop>", 1005), factor("g", 30), aliased=["<shop>=L5", "g=L2"])
    shops = [name for name in model.coefficients if "shop" in name and name != "<shop>=L5"]
    model.coefficients.update(zip(shops, range(1, 1004)))
    summary = model.summary()
    note = "1,005 levels, reference 'L1004', 1 aliased; "
    note += "effects 0 to 1003, quartiles 250.8, 501.5, 752.2"
    assert [line for line in summary.splitlines() if "shop" in line] == [f"<shop>     {note}"]
    assert summary.count("\ng=L") == 30 and summary.count("aliased") == 2
    assert '<td>&lt;shop&gt;</td><td colspan="5">1,005 levels' in summary._repr_html_()
    assert len(summary.splitlines()[2]) < 70  # the note does not widen the columns


def test_a_factor_with_no_reference_and_nothing_estimated_is_still_reported():
    shops = factor("shop", 40, has_reference=False)
    model = model_of(shops, aliased=shops.expanded())
    assert "\nshop  40 levels, no reference, 40 aliased\n" in model.summary()
    assert sparkl1.plot([model]).axes[0].get_title() == "shop: 40 levels\nno reference, 40 aliased"


def test_the_plot_gives_a_large_factor_one_panel(tmp_path):
    models = [model_of(factor("$shop", 500), X, quantile=each) for each in (0.9, 0.1)]
    figure = sparkl1.plot(models)
    figure.savefig(tmp_path / "plot.png")
    titles = [axes.get_title() for axes in figure.axes]
    assert titles == ["intercept", "$shop: 500 levels\nagainst 'L499'", "x"]
    medians = [np.median([0, *list(each.coefficients.values())[:-1]]) for each in models[::-1]]
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), medians)


def test_a_repr_is_whole_for_a_small_model_and_short_for_a_large_one():
    small, large = model_of(X, factor("g", 5)), model_of(X, factor("g", 5000))
    assert repr(small).startswith("Model(label='y', ") and repr(small.coefficients) in repr(small)
    assert len(repr(large)) < 5000 and "... and 4,950 more}" in repr(large)
