import numpy as np
import pytest
from scipy import sparse

from sparkl1._linalg.matrix import Matrix
from sparkl1._linalg.normal import equations as normal
from sparkl1._linalg.normal import laplacian, sparse_factor, two_way
from sparkl1._linalg.normal.equations import NormalEquations
from sparkl1._linalg.normal.row_space import RowSpace
from sparkl1._linalg.normal.sparse_factor import SparseEquations
from tests.explicit import coded_and_explicit


@pytest.fixture(params=["dense table", "sparse table"])
def equations_of(request, monkeypatch):
    dense = request.param == "dense table"
    monkeypatch.setattr(normal, "DENSE_ADVANTAGE", np.inf if dense else -1)

    def build(matrix):
        equations = NormalEquations(matrix)
        assert not matrix.codes or equations.with_pivot.is_dense == dense
        return equations

    return build


PLAIN = [(3, []), (0, [9]), (3, [9]), (0, [4, 9]), (2, [3, 30, 5, 4])]


@pytest.mark.parametrize("shape", [*PLAIN, (2, [9, 4], 2), (1, [9], 1, 50)], ids=str)
def test_solutions_equal_those_of_the_explicit_equations(shape, equations_of, rng):
    matrix, explicit = coded_and_explicit(rng, 400, *shape)
    equations = equations_of(matrix)
    for _ in range(2):  # the table's index serves any weights
        weights, right = rng.lognormal(0, 2, 400), rng.normal(size=matrix.columns)
        expected = np.linalg.solve(explicit.T * weights @ explicit, right)
        np.testing.assert_allclose(equations.factor(weights).solve(right), expected, 1e-8)


@pytest.mark.parametrize("is_mild", [False, True])
@pytest.mark.parametrize("shape", [(0, [60, 30]), (2, [30, 3, 60]), (1, [60, 30], 0, 12)], ids=str)
def test_iterative_solutions_equal_them_too_whatever_the_weights(shape, is_mild, rng, monkeypatch):
    monkeypatch.setattr(two_way, "FEWEST_LEVELS", 10)
    monkeypatch.setattr(laplacian, "COARSEST", 3)
    matrix, explicit = coded_and_explicit(rng, 900, *shape)
    equations, roots, y = NormalEquations(matrix), rng.lognormal(0, 2, 900), rng.normal(size=900)
    x = equations.factor(roots**2, is_mild=is_mild).solve(matrix.rmatvec(roots * y))
    expected = np.linalg.lstsq(explicit * roots[:, None], y, rcond=None)[0]
    assert equations.second and np.abs(roots * (explicit @ (x - expected))).max() < 1e-6


@pytest.mark.parametrize(("route", "rows"), [(SparseEquations, 1500), (RowSpace, 300)])
def test_rare_words_and_few_rows_have_routes_of_their_own(route, rows, rng):
    """Each column has a row of its own, as for a penalty, and some of those are very light."""
    words = sparse.random(rows, 900, 1 / 900 if rows > 900 else 0.1, "csr", random_state=0)
    data = Matrix(np.ones((1, rows)), sparse=(sparse.csr_array(words),))
    matrix = Matrix.join([data, data.unit_rows(np.arange(1, 901))])
    weights = rng.lognormal(0, 2, rows + 900) * np.where(np.arange(rows + 900) < rows + 50, 1, 1e6)
    weights[rows : rows + 50] *= 1e-6
    equations, explicit, right = NormalEquations(matrix), matrix.as_array(), rng.normal(size=901)
    expected = np.linalg.solve(explicit * weights @ explicit.T, right)
    assert isinstance(equations._sparse_route, route)
    np.testing.assert_allclose(equations.factor(weights).solve(right), expected, 1e-5, 1e-9)


def test_the_cost_of_a_sparse_factorisation_is_counted_exactly():
    cells = sparse.random(60, 60, 0.03, random_state=1)
    gram = sparse.csr_array(cells.T @ cells + sparse.eye(60))
    below = np.count_nonzero(np.linalg.cholesky(gram.toarray()), axis=0) - 1
    assert sparse_factor._multiplications(gram, 2) == ((below + 2) ** 2).sum() / 2


def test_a_level_without_rows_gets_zero_and_disturbs_no_other(equations_of, rng):
    matrix, explicit = coded_and_explicit(rng, 400, 2, [9, 4])
    empty, right = [3, 12], rng.normal(size=15)
    weights = 1.0 - explicit[:, empty].any(axis=1)
    x, explicit = equations_of(matrix).factor(weights).solve(right), np.delete(explicit, empty, 1)
    expected = np.linalg.solve(explicit.T * weights @ explicit, np.delete(right, empty))
    assert not x[empty].any()
    np.testing.assert_allclose(np.delete(x, empty), expected, 1e-9)


def test_dependent_factors_still_give_the_least_squares_fit(equations_of, rng):
    codes, y = rng.integers(0, 12, 400), rng.normal(size=400)
    matrix = Matrix(np.ones((1, 400)), (codes // 4, codes), (3, 12))
    x = equations_of(matrix).factor(np.ones(400)).solve(matrix.rmatvec(y))
    means = np.bincount(codes, y) / np.bincount(codes)
    np.testing.assert_allclose(matrix.matvec(x), means[codes], atol=1e-10)


def test_large_means_within_levels_do_not_cancel(rng):
    codes, within = rng.integers(0, 9, 400), rng.normal(size=400)
    within -= (np.bincount(codes, within) / np.bincount(codes))[codes]
    matrix = Matrix(np.array([1e8 * codes + within]), (codes,), (9,))
    complement = NormalEquations(matrix).eliminate(np.ones(400)).complement
    assert complement.item() == pytest.approx(within @ within, rel=1e-6)
