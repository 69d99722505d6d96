"""Each kernel against its matrix, built entry by entry from the same random draws."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import block_diag, hadamard
from scipy.stats import kstest

from sparkl1._coreset.sketches.fast_cauchy import HADAMARD_ROWS
from sparkl1._coreset.sketches.grouped import count_sketch, group_rows, grouped_srht
from sparkl1._coreset.sketches.hadamard import power_of_two, walsh_hadamard
from sparkl1._coreset.sketches.registry import SKETCHES
from sparkl1._numeric import cauchy, stream

COLUMNS, SIZE = 3, 7


def normalised(size):
    return hadamard(size) / np.sqrt(size)


def repeated(block, rows):
    return block_diag(*[block] * -(-rows // block.shape[1]))


def srht_matrix(length, size, rng):
    mixing = normalised(length) @ np.diag(rng.choice([-1.0, 1.0], length))
    return mixing[rng.choice(length, size, replace=False)] * np.sqrt(length / size)


def fct1_matrix(rows, rng):
    groups = np.eye(-(-rows // HADAMARD_ROWS))
    halves = normalised(HADAMARD_ROWS), np.eye(HADAMARD_ROWS)
    spread = np.vstack([np.kron(half, groups)[:, :rows] for half in halves])
    scaling = np.diag(cauchy(rng, len(spread)))
    buckets = np.eye(SIZE)[:, rng.integers(SIZE, size=len(spread), dtype=np.int32)]
    return buckets @ scaling @ spread


def fct2_matrix(rows, rng):
    shrink = repeated(srht_matrix(32, SIZE, rng), rows)
    return cauchy(rng, (len(shrink), SIZE)).T @ shrink


MATRICES = {
    "fct1": fct1_matrix,
    "fct2": fct2_matrix,
    "cauchy": lambda rows, rng: cauchy(rng, (rows, SIZE)).T,
    "gaussian": lambda rows, rng: rng.standard_normal((rows, SIZE)).T,
    "srht": lambda rows, rng: srht_matrix(power_of_two(max(rows, SIZE)), SIZE, rng),
}


@pytest.mark.parametrize("rows", [1, 64, 333])
@pytest.mark.parametrize("name", MATRICES)
def test_a_kernel_equals_its_explicit_matrix(name, rows, rng):
    data = rng.normal(size=(rows, COLUMNS))
    expected = MATRICES[name](rows, stream(5))[:, :rows] @ data
    np.testing.assert_allclose(
        SKETCHES[name].transform(data.T, SIZE, stream(5)).T, expected, atol=1e-9
    )


def test_fct1_in_pieces_is_the_sum_of_their_matrices(rng, monkeypatch):
    monkeypatch.setattr(
        sys.modules["sparkl1._coreset.sketches.fast_cauchy"], "PIECE_CELLS", 64 * COLUMNS
    )
    data, draws = rng.normal(size=(150, COLUMNS)), stream(5)
    expected = sum(
        fct1_matrix(len(piece), draws)[:, : len(piece)] @ piece
        for piece in np.split(data, [64, 128])
    )
    np.testing.assert_allclose(SKETCHES["fct1"].transform(data.T, SIZE, stream(5)).T, expected)


def test_the_count_sketch_equals_its_explicit_matrix(rng):
    data, draws = rng.normal(size=(50, COLUMNS)), stream(5)
    signs = draws.choice([-1.0, 1.0], 50)
    matrix = np.eye(SIZE)[:, draws.integers(SIZE, size=50)] * signs
    np.testing.assert_allclose(count_sketch(data.T, SIZE, stream(5)).T, matrix @ data)


def test_the_grouped_sketch_equals_its_explicit_matrix(rng):
    data, draws, size = rng.normal(size=(600, COLUMNS)), stream(5), group_rows(COLUMNS)
    shrink = repeated(srht_matrix(128, size, draws), 600)[:, :600]
    signs = draws.choice([-1.0, 1.0], 5)
    slots = np.kron(np.eye(2)[:, draws.integers(2, size=5)] * signs, np.eye(size))
    np.testing.assert_allclose(grouped_srht(data.T, 2 * size, stream(5)).T, slots @ shrink @ data)


@pytest.mark.parametrize("size", [1, 2, 32, 64, 2048])
def test_the_fast_transform_is_the_hadamard_matrix(size, rng):
    data = rng.normal(size=(2, size))
    np.testing.assert_allclose(walsh_hadamard(data), data @ normalised(size), atol=1e-12)


def test_the_draws_are_cauchy(rng):
    assert kstest(cauchy(rng, 100_000), "cauchy").pvalue > 0.01


def test_the_tails_of_the_draws_are_not_cut_off():
    near_the_pole = SimpleNamespace(random=lambda _: np.array([0.5 + 2.0**-40]))
    assert cauchy(near_the_pole, 1) == pytest.approx(2.0**40 / np.pi, rel=1e-6)
