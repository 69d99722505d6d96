"""The solver of programs with factors, alone."""

import numpy as np
import pytest

from sparkl1._linalg.coordinates import Coordinates
from sparkl1._linalg.matrix import Matrix
from sparkl1._linalg.ties import TieRule
from sparkl1._solvers.interior import active_set
from sparkl1._solvers.interior.crossover import descend
from sparkl1._solvers.problem import Problem
from sparkl1._solvers.program import Program, Status
from tests import oracle

ROWS, LEVELS = 6000, 60


def problem_of(rng, quantile, sign=1):
    codes, dense = rng.integers(LEVELS, size=ROWS), rng.normal(size=(2, ROWS))
    label = dense.sum(axis=0) + codes + rng.laplace(size=ROWS)
    program = Program.quantile(Matrix(dense, (codes,), (LEVELS,)), label, np.ones(ROWS), quantile)
    coordinates = Coordinates(np.eye(2), np.zeros((2, LEVELS)))
    preference = sign * np.linspace(1, 2, LEVELS + 2)
    problem = Problem(program, coordinates, TieRule.of(label), np.zeros(ROWS), preference)
    return problem, np.c_[dense.T, np.eye(LEVELS)[codes]]


@pytest.mark.parametrize("quantile", [0.5, 0.02])
@pytest.mark.parametrize("near", [active_set.NEAR, 0.3])
def test_the_optimum_is_exact_even_if_too_few_rows_are_taken_for_near(
    rng, quantile, near, monkeypatch
):
    monkeypatch.setattr(active_set, "NEAR", near)
    problem, design = problem_of(rng, quantile)
    solution, label = descend(problem, np.zeros(LEVELS + 2)), problem.program.target
    assert solution.status is Status.SOLVED
    best = oracle.optimum(design, label, quantile)
    assert oracle.loss(design, label, solution.x, quantile) == pytest.approx(best, rel=1e-12)
    assert solution.duals @ label == pytest.approx(best, rel=1e-10)
    assert np.abs(solution.duals @ design).max() < 1e-9


def test_opposite_preferences_choose_opposite_ends_of_the_optimal_face():
    problems = [problem_of(np.random.default_rng(0), 0.5, sign)[0] for sign in (1, -1)]
    low, high = (descend(each, np.zeros(LEVELS + 2)).x for each in problems)
    assert problems[0].program.loss(low) == pytest.approx(problems[0].program.loss(high), rel=1e-13)
    assert (low <= high + 1e-12).all() and np.count_nonzero(high - low > 1e-6) > LEVELS // 4
    assert all(np.count_nonzero(problems[0].residuals(x) == 0) == LEVELS + 2 for x in (low, high))
