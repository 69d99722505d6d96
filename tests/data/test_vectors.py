"""Vectors as Spark would send them, in Arrow batches."""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pytest
from threadpoolctl import threadpool_limits

import sparkl1
from sparkl1._api.fitting import FitOptions
from sparkl1._api.vectors import fit_vectors
from sparkl1._data.tables.vectors.entries import read_entries
from sparkl1._data.tables.vectors.layout import VectorLayout
from sparkl1._data.tables.vectors.runs import RunsPass
from sparkl1._data.tables.vectors.source import VectorSource
from sparkl1._engines.base import Shard
from sparkl1._engines.local import LocalEngine
from sparkl1._results.captions import captions_of
from tests import oracle

ROWS, OTHERS = 400, ["y", "w"]
SCHEMA = pa.schema(
    {
        "size": pa.int32(),
        "indices": pa.list_(pa.int32()),
        "values": pa.list_(pa.float64()),
        "y": pa.float64(),
        "w": pa.float64(),
    }
)


def one_hot(rng, levels):
    return np.eye(levels)[rng.permutation(ROWS) % levels]


def batches(matrix, label=None, weights=None):
    """By turns dense, sparse, and sparse with a stored zero. A row of NaN is a null vector."""
    rows = []
    for k, row in enumerate(matrix):
        stored = np.flatnonzero((row != 0) | (np.arange(len(row)) == k % len(row)) & (k % 3 == 2))
        sparse = {"size": len(row), "indices": stored, "values": row[stored]}
        dense = {"indices": [], "values": row}
        vector = {} if np.isnan(row).all() else sparse if k % 3 else dense
        y, w = (1.0 if each is None else each[k] for each in (label, weights))
        rows.append(vector | {"y": y, "w": w})
    return pa.Table.from_pylist(rows, SCHEMA).to_batches(150)


def layout_of(matrix):
    work = RunsPass(matrix.shape[1])
    usage = work.start()
    for batch in batches(matrix):
        usage = work.merge(usage, work.add(work.start(), read_entries(work.size, OTHERS, batch)))
    return VectorLayout.of("v", usage)


@dataclass(frozen=True)
class Sent(Shard):
    parts: list
    rows, is_in_memory = range(ROWS), True

    def batches(self, columns):
        return iter(self.parts)


def fit(matrix, label, weights, intercept):
    opener = partial(LocalEngine, [Sent(batches(matrix, label, weights))], ())
    rest, size = [(name, "number") for name in OTHERS], matrix.shape[1]
    source = VectorSource.of(opener, "v", size, 100, OTHERS, rest, penalised=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sparkl1.Sparkl1Warning)
        return fit_vectors(source, FitOptions(quantiles=[0.7], intercept=intercept))


def nested(rng):
    inner = one_hot(rng, 36)
    return [inner.reshape(ROWS, 9, 4).sum(axis=2)[:, 1:], inner[:, 1:]]


PARTS = {
    "last level dropped": lambda rng: [rng.normal(size=(ROWS, 2)), one_hot(rng, 40)[:, :-1]],
    "two full runs": lambda rng: [one_hot(rng, 12), rng.normal(size=(ROWS, 1)), one_hot(rng, 40)],
    "a full run second": lambda rng: [one_hot(rng, 12)[:, 1:], one_hot(rng, 40)],
    "a short full run first": lambda rng: [one_hot(rng, 3), one_hot(rng, 40)],
    "a constant last": lambda rng: [one_hot(rng, 40), np.ones((ROWS, 1))],
    "unused positions": lambda rng: [np.insert(one_hot(rng, 40), [0, 7, 7, 40], 0, axis=1)],
    "a slope for each level": lambda rng: [one_hot(rng, 20) * rng.normal(size=(ROWS, 1))],
    "independent flags": lambda rng: [1.0 * (rng.random((ROWS, 60)) < 0.01)],
    "nested runs": nested,
}


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("case", PARTS)
def test_the_fit_is_that_of_the_explicit_matrix(case, intercept, rng):
    matrix = np.hstack(PARTS[case](rng))
    size, weights = matrix.shape[1], rng.uniform(0.5, 2, ROWS)
    label = 5 + matrix @ rng.normal(size=size) + rng.normal(size=ROWS)
    # The first five rows are not fitted, so what they hold must not matter.
    matrix[0], matrix[1, -1], matrix[2:4], label[2], weights[3:5] = np.nan, np.nan, 3, np.nan, 0
    model = fit(matrix, label, weights, intercept)

    design = np.c_[np.ones((ROWS, int(intercept))), matrix][5:]
    x = [*[model.intercept] * intercept, *model.coefficients.values()]
    best = oracle.optimum(design, label[5:], 0.7, weights[5:])
    assert oracle.loss(design, label[5:], x, 0.7, weights[5:]) == pytest.approx(best, rel=1e-9)
    assert model.certified and (model.rows, model.dropped_rows) == (ROWS - 3, 3)
    with threadpool_limits(1):
        ranks = [0] + [np.linalg.matrix_rank(design[:, : k + 1]) for k in range(design.shape[1])]
    dependent = [f"v[{k}]" for k in np.flatnonzero(np.diff(ranks)[intercept:] == 0)]
    assert list(model._aliased) == dependent
    assert not any(model.coefficients[key] for key in dependent)
    assert list(model.coefficients) == [f"v[{k}]" for k in range(size)]


def test_vectors_of_zeros_fit_nothing_but_still_tell_which_rows_are_missing(rng):
    matrix = np.r_[np.full((1, 40), np.nan), np.zeros((9, 40))]
    model = fit(matrix, rng.normal(size=10), np.ones(10), intercept=False)
    assert list(model.coefficients.values()) == [0] * 40 and model.dropped_rows == 1


def test_a_rare_flag_does_not_cut_the_run_after_it(rng):
    levels = one_hot(rng, 100)
    layout = layout_of(np.c_[levels[:, 50], levels, one_hot(rng, 3), one_hot(rng, 10)])
    assert [name for name, _ in layout.schema] == [
        *("v[0]", "v[1:101]", "v[101]", "v[102]", "v[103]", "v[104:114]")
    ]


@pytest.mark.parametrize(
    "row", [{0: 1, 1: 1}, {0: 2}, {}, {0: 1, 20: 1}], ids=["two", "not one", "none", "unused"]
)
def test_a_row_that_contradicts_the_runs_means_that_the_data_changed(row, rng):
    matrix = np.c_[one_hot(rng, 20), np.zeros(ROWS)]
    layout = layout_of(matrix)
    matrix[7] = [row.get(position, 0) for position in range(21)]
    with pytest.raises(sparkl1.DataChangedError):
        list(layout.unfold(OTHERS, batches(matrix)))


def test_wide_vectors_that_are_not_sparse_are_refused():
    with pytest.raises(sparkl1.InputError, match="7,000 positions that are seldom 0"):
        layout_of(np.kron(np.eye(2), np.full(3500, 0.5)))


def test_captions_fold_long_runs_with_their_unused_levels_and_never_collide(rng):
    unused = np.zeros((ROWS, 1))
    parts = [rng.normal(size=(ROWS, 4)), one_hot(rng, 40), unused, unused, one_hot(rng, 35)[:, 1:]]
    names = ["x", "x", "intercept", "", *(f"a_b_N{k}" for k in range(41))]
    names += [f"x_{k}" for k in range(35)]
    layout = layout_of(np.hstack(parts))
    assert captions_of(layout, dict(enumerate(names))) == [
        *((name, 1, False) for name in ("x [0]", "x [1]", "intercept [2]", "v[3]")),
        ("a_b", 41, False),
        ("x [45]", 35, True),
    ]
    assert [each.name for each in captions_of(layout, {})][3:] == ["v[3]", "v[4:46]", "v[46:80]"]
