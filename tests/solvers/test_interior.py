from dataclasses import replace

import numpy as np
import pytest

from sparkl1._linalg.normal.equations import NormalEquations
from sparkl1._solvers.interior.frisch_newton import frisch_newton
from sparkl1._solvers.program import Program, Status
from tests import oracle
from tests.explicit import coded_and_explicit

dense_or_coded = pytest.mark.parametrize("sizes", [[], [12, 4]], ids=["dense", "coded"])


def program_of(rng, sizes, quantile=0.5):
    matrix, explicit = coded_and_explicit(rng, 600, 3, sizes)
    target = explicit @ rng.normal(size=matrix.columns) + rng.standard_t(2, 600)
    return Program.quantile(matrix, target, rng.lognormal(size=600), quantile), explicit


@dense_or_coded
@pytest.mark.parametrize("quantile", [0.01, 0.5, 0.9])
def test_a_solved_program_is_at_the_optimum_of_highs(sizes, quantile, rng):
    program, explicit = program_of(rng, sizes, quantile)
    x, status = frisch_newton(program, 1e-10)
    assert status is Status.SOLVED
    optimum = oracle.optimum(explicit, program.target, quantile, program.width)
    assert oracle.loss(explicit, program.target, x, quantile, program.width) == pytest.approx(
        optimum, rel=1e-7
    )


@dense_or_coded
@pytest.mark.parametrize("excess", [1.01, 2, 1e6])
@pytest.mark.parametrize("column", [0, -1])
def test_an_unbounded_program_is_not_solved_and_its_x_is_finite(sizes, excess, column, rng):
    program, explicit = program_of(rng, sizes)
    linear = np.zeros(program.rows.columns)
    linear[column] = excess * program.upper @ np.abs(explicit[:, column])
    program = replace(program, linear=linear)
    x, status = frisch_newton(program, 1e-10)
    assert status is not Status.SOLVED
    assert np.isfinite(x).all() and program.loss(x) <= program.loss(0 * x)


def test_running_out_of_iterations_is_reported_with_the_progress_made(rng, monkeypatch):
    monkeypatch.setattr("sparkl1._solvers.interior.frisch_newton.MAX_ITERATIONS", 3)
    program, _ = program_of(rng, [12, 4])
    x, status = frisch_newton(program, 1e-10)
    assert status is Status.ITERATION_LIMIT and program.loss(x) < program.loss(0 * x)


def test_a_failed_factorisation_is_reported_with_the_last_good_point(rng, monkeypatch):
    program, _ = program_of(rng, [12, 4])
    with monkeypatch.context() as patch:
        patch.setattr("sparkl1._solvers.interior.frisch_newton.MAX_ITERATIONS", 3)
        third, _ = frisch_newton(program, 1e-10)
    factor, signs = NormalEquations.factor, iter([1, 1, 1, -1])
    monkeypatch.setattr(NormalEquations, "factor", lambda a, d, **_: factor(a, next(signs) * d))
    x, status = frisch_newton(program, 1e-10)
    assert status is Status.NUMERICAL_ERROR and x.tolist() == third.tolist()
