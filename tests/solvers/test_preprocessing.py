import numpy as np
import pytest

from sparkl1._linalg.coordinates import Coordinates
from sparkl1._linalg.rank import column_space, triangle
from sparkl1._linalg.ties import TieRule
from sparkl1._numeric import mixed_down, rough_norms
from sparkl1._solvers import preprocessing, smoothing
from sparkl1._solvers.preprocessing import solve_shortened
from sparkl1._solvers.problem import Problem
from sparkl1._solvers.solve import solve, solve_all_rows, solve_program
from tests import problems
from tests.solvers.test_vertex import program_of

SMOOTH = {"plain", "heavy_tails", "sorted_by_label", "two_humps"}
TIED = {"zero_inflated", "binary_label", "mostly_exact"}


def posed(program, rng):
    columns = program.rows.columns
    coordinates = Coordinates(column_space(program.rows.dense).whitener, np.zeros((columns, 0)))
    draws = rng.random(len(program)) - 0.5
    return Problem(program, coordinates, TieRule.of(program.target), draws, np.ones(columns))


def assert_proven(program, solution):
    assert ((program.lower <= solution.duals) & (solution.duals <= program.upper)).all()
    sizes = abs(program.rows).rmatvec(program.width)
    assert (np.abs(program.imbalance(solution.duals)) < 1e-12 * sizes).all()
    assert program.target @ solution.duals == pytest.approx(program.loss(solution.x), rel=1e-11)


@pytest.mark.parametrize("family", problems.FAMILIES)
def test_smooth_programs_are_shortened_tied_ones_are_not_and_all_are_proven(family, rng):
    program = program_of(family(rng, 20_000))
    problem, start = posed(program, rng), np.zeros(program.rows.columns)
    shortened, found = solve_shortened(problem, start, solve_all_rows), solve(problem, start, False)
    if family.__name__ in SMOOTH | TIED:
        assert bool(shortened) == (family.__name__ in SMOOTH)
    assert_proven(program, found)
    if shortened:
        assert found.x.tolist() == shortened.x.tolist()
        np.testing.assert_allclose(found.x, solve_program(program).x, rtol=1e-12, atol=1e-14)


def test_too_few_near_rows_never_give_a_wrong_answer(rng, monkeypatch):
    monkeypatch.setattr(smoothing, "DEVIATIONS", 0.7)
    monkeypatch.setattr(preprocessing, "FEWEST_ROWS", 1)
    found = 0
    for _ in range(30):
        program = program_of(problems.plain(rng, 2000))
        if solution := solve_shortened(
            posed(program, rng), np.zeros(program.rows.columns), solve_all_rows
        ):
            assert_proven(program, solution)
            found += 1
    assert 0 < found < 30


@pytest.mark.parametrize("likeness", [0, 1e3, 1e10])
def test_a_wide_triangle_is_accurate_however_alike_the_columns_are(likeness, rng):
    rows = rng.normal(size=(40, 500)) + likeness * rng.normal(size=500)
    expected = np.abs(np.linalg.qr(rows.T, "r").diagonal())
    np.testing.assert_allclose(np.abs(triangle(rows).diagonal()), expected, rtol=1e-4)


def test_mixing_columns_down_keeps_norms_roughly_and_few_columns_exactly(rng):
    basis, rows = rng.normal(size=(200, 200)), rng.normal(size=(200, 3000))
    ratios = rough_norms(basis, rows) / np.linalg.norm(basis.T @ rows, axis=0)
    assert 0.5 < ratios.min() < ratios.max() < 1.7 and mixed_down(basis).shape == (200, 32)
    np.testing.assert_array_equal(mixed_down(basis[:, :40]), basis[:, :40])
