import numpy as np
import pytest
from scipy.optimize import minimize

from sparkl1._linalg.rank import column_space
from sparkl1._variants.pnorm.ellipsoid import round_ellipsoid
from sparkl1._variants.pnorm.solver import minimise_power
from sparkl1._variants.pnorm.taylor import Taylor


def test_a_row_of_sentinels_does_not_make_columns_look_parallel(rng):
    rows = rng.normal(size=(3, 1000))
    rows[:, 0] = 1e18
    assert column_space(rows).kept.tolist() == [0, 1, 2]


def test_a_sum_of_timestamps_is_aliased_despite_its_rounding(rng):
    start, duration = 1.75e9 + rng.uniform(0, 1000, 500), rng.uniform(0, 10, 500)
    centre = np.array([0, 1.75e9, 0, 1.75e9])
    rows = np.array([np.ones(500), start, duration, start + duration]) - centre[:, None]
    assert list(column_space(rows, centre).relations) == [3]


@pytest.mark.parametrize("p", [1, 1.5, 4])
def test_the_ellipsoid_holds_the_ball_and_lies_in_it_when_shrunk_by_2d(p, rng):
    matrix = rng.normal(size=(200, 4)) * [1, 30, 1000, 1e5]

    def separate(point):
        image = matrix @ point
        norm = np.linalg.norm(image, p)
        return matrix.T @ (np.sign(image) * np.abs(image / norm) ** (p - 1)) if norm > 1 else None

    axes = round_ellipsoid(separate, 1e3 * np.eye(4))
    directions = rng.normal(size=(4, 5000))
    norms = np.linalg.norm(
        matrix @ axes @ (directions / np.linalg.norm(directions, axis=0)), p, axis=0
    )
    assert norms.min() >= 1 and norms.max() <= 8


@pytest.mark.parametrize("p", [1.1, 1.5, 2, 3, 12])
def test_newtons_method_is_no_worse_than_a_general_optimiser(p, rng):
    rows, target, weights = (
        rng.normal(size=(3, 400)),
        rng.standard_t(3, 400),
        rng.uniform(1, 5, 400),
    )

    def norm(x):
        return (weights @ np.abs(target - x @ rows) ** p) ** (1 / p)

    best = minimize(norm, np.zeros(3), method="Powell", options={"ftol": 1e-13}).fun
    assert norm(minimise_power(rows, target, weights, Taylor.zero(p, 3), 1e-9).step) <= best * (
        1 + 1e-9
    )
