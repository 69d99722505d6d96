import numpy as np
import pytest

from sparkl1._solvers.interior.frisch_newton import frisch_newton
from sparkl1._solvers.program import Program
from sparkl1._solvers.solve import solve_program
from tests import oracle, problems


def program_of(problem):
    weights = np.ones(len(problem.label)) if problem.weights is None else problem.weights
    used = weights > 0
    return Program.quantile(
        problem.design[used].T, problem.label[used], weights[used], problem.quantile
    )


@pytest.mark.parametrize("rows", [80, 2000])
@pytest.mark.parametrize("family", problems.FAMILIES)
def test_the_solver_equals_highs(family, rows, rng):
    problem = family(rng, rows)
    program = program_of(problem)
    assert program.loss(solve_program(program).x) == pytest.approx(problem.optimum(), rel=1e-9)


@pytest.mark.parametrize("family", problems.FAMILIES)
def test_the_duals_of_a_long_program_prove_its_solution(family, rng):
    program = program_of(family(rng, 40_000))
    vertex = solve_program(program)
    assert ((program.lower - 1e-12 <= vertex.duals) & (vertex.duals <= program.upper + 1e-12)).all()
    assert np.abs(program.imbalance(vertex.duals)).max() < 1e-7
    assert program.target @ vertex.duals == pytest.approx(program.loss(vertex.x), rel=1e-9)


def test_the_interior_point_method_alone_nears_the_optimum(rng):
    problem = problems.plain(rng, 2000)
    program = program_of(problem)
    assert program.loss(frisch_newton(program, 1e-11)[0]) == pytest.approx(
        problem.optimum(), rel=1e-9
    )


@pytest.mark.parametrize("rows", [3, 500])
def test_a_rank_deficient_design_is_solved_with_zeros_for_the_later_columns(rows, rng):
    a = rng.normal(size=(rows, 3))
    design, label = np.c_[a, a[:, 0] - 2 * a[:, 1], np.zeros(rows)], rng.normal(size=rows)
    x = solve_program(Program.quantile(design.T, label, np.ones(rows), 0.3)).x
    assert x[3:].tolist() == [0, 0]
    assert oracle.loss(design, label, x, 0.3) == pytest.approx(
        oracle.optimum(design, label, 0.3), rel=1e-9
    )


def test_of_many_optima_the_same_is_chosen_in_any_row_order(rng):
    for _ in range(5):
        label = rng.permutation(10).astype(float)
        assert solve_program(Program.quantile(np.ones((1, 10)), label, np.ones(10), 0.5)).x == [4.0]
