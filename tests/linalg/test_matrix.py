import numpy as np
import pytest

from sparkl1._linalg.matrix import Matrix
from tests.explicit import coded_and_explicit

SHAPES = [(3, []), (3, [4]), (0, [5, 2]), (2, [3, 7, 1]), (0, [], 0, 9), (2, [5, 3], 2, 6)]


@pytest.fixture(params=SHAPES, ids=str)
def pair(request, rng):
    return coded_and_explicit(rng, 40, *request.param)


def assert_same(matrix, explicit):
    assert (len(matrix), matrix.columns) == explicit.shape
    np.testing.assert_array_equal(matrix.matvec(np.eye(matrix.columns)).T, explicit)


@pytest.mark.parametrize("stack", [(), (3,)])
def test_products_equal_those_of_explicit_dummies(pair, stack, rng):
    matrix, explicit = pair
    x, y = rng.normal(size=(*stack, matrix.columns)), rng.normal(size=(*stack, 40))
    np.testing.assert_allclose(matrix.matvec(x), x @ explicit.T, atol=1e-13)
    np.testing.assert_allclose(matrix.rmatvec(y), y @ explicit, atol=1e-13)


def test_a_product_keeps_extended_precision():
    matrix = Matrix(np.ones((1, 1)), (np.array([0]),), (1,))
    tiny = np.finfo(np.longdouble).eps
    assert matrix.matvec(np.array([1, tiny], np.longdouble))[0] - 1 == tiny


def test_rows_are_taken_and_joined(pair):
    (matrix, explicit), rows = pair, np.array([7, 0, 7, 39])
    assert_same(matrix.take(rows), explicit[rows])
    assert_same(matrix.take(rows[:0]), explicit[:0])
    assert_same(Matrix.join([matrix.take(rows), matrix]), np.vstack([explicit[rows], explicit]))
    assert_same(matrix.take(slice(3, 9)), explicit[3:9])


def test_products_with_the_magnitudes_are_right_across_pieces(rng):
    for sizes in ([], [4]):
        matrix, explicit = coded_and_explicit(rng, 100_000, 3, sizes)
        x, y = rng.normal(size=matrix.columns), rng.random(100_000)
        np.testing.assert_allclose(abs(matrix).matvec(x), np.abs(explicit) @ x, atol=1e-13)
        np.testing.assert_allclose(abs(matrix).rmatvec(y), y @ np.abs(explicit))


def test_any_columns_can_be_selected_or_made_unit_rows(pair, rng):
    matrix, explicit = pair
    for _ in range(20):
        columns = np.flatnonzero(rng.random(matrix.columns) < 0.4)
        assert_same(matrix.select(columns), explicit[:, columns])
        assert 0 not in matrix.select(columns).sizes
        assert_same(matrix.unit_rows(columns[::-1]), np.eye(matrix.columns)[columns[::-1]])
