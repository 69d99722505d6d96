"""A band must hold every row that a step which it `contains` takes across the plane."""

import pickle
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

import sparkl1
from sparkl1._engines.base import fold
from sparkl1._exact.aiming import Survey
from sparkl1._exact.band.axes import Axes
from sparkl1._exact.band.band import Band
from sparkl1._exact.band.band_pass import Aim, BandPass, Keeps
from sparkl1._linalg.coordinates import Standardising
from sparkl1._linalg.matrix import Matrix
from sparkl1._linalg.ties import Plane, TieRule
from sparkl1._passes.block import Block, first_row_number
from tests import problems

ROWS, LABEL = 3000, 4


def random_rows(rng, sizes, has_slopes):
    """An intercept, three numbers and the label, then the factors and the first one's slopes."""
    dense = np.vstack([np.ones(ROWS), rng.normal(3, 1, (4, ROWS))])
    codes = tuple(rng.integers(size, size=ROWS) for size in sizes)
    slopes = csr_array((dense[1], codes[0], np.arange(ROWS + 1))) if has_slopes else None
    return Matrix(dense, codes, sizes, (slopes,) if has_slopes else ())


def random_band(rng, rows, is_diagonal):
    columns, levels = np.arange(bool(rows.sizes), LABEL), rows.levels.columns
    means, entangled = rng.normal(3, 1, len(columns)) * (columns > 0), np.arange(bool(levels))
    sparse = Standardising.of(rows) if rows.sparse else None
    projection = rng.normal(size=(len(entangled), levels))
    axes = Axes(columns, means, True, entangled, projection, sparse, np.ones(levels))
    spread = rng.normal(size=len(columns) if is_diagonal else (len(columns),) * 2) / 100
    limits = rng.choice([0.02, 0.1, np.inf], (2, levels), p=[0.3, 0.6, 0.1])
    return Band(axes, rows.sizes, spread, 3.0, limits, np.ones(levels), spread, np.ones(levels))


@pytest.mark.parametrize("is_diagonal", [False, True])
@pytest.mark.parametrize(
    ("sizes", "has_slopes"), [((), False), ((4,), False), ((3, 5), False), ((3, 2), True)]
)
def test_the_longest_contained_step_moves_no_row_beyond_its_width(
    sizes, has_slopes, is_diagonal, rng
):
    rows, closest = random_rows(rng, sizes, has_slopes), 0
    for _ in range(40):
        band, step = random_band(rng, rows, is_diagonal), rng.normal(size=rows.columns)
        step[LABEL] = 0
        step *= next(size for size in 0.8 ** np.arange(200) if band.contains(size * step))
        moves = rows.matvec(step)
        shares = np.abs(moves) / band.widths(rows, moves > 0, band.measured(rows).reach)
        assert shares.max() < 1
        closest = max(closest, shares.max())
    assert closest > 0.5  # so the test of a step is not far stricter than it need be


def test_a_constant_may_pass_between_factors_but_the_label_may_not_move(rng):
    band = random_band(rng, rows := random_rows(rng, (3, 5), False), is_diagonal=True)
    assert band.contains(np.r_[7, 0, 0, 0, 0, [-9] * 3, [2] * 5].astype(float))
    assert not band.contains(1e-9 * (np.arange(rows.columns) == LABEL))


@pytest.mark.parametrize("capacity", [50, ROWS])
@pytest.mark.parametrize("partitions", [1, 13])
def test_the_band_pass_equals_a_naive_loop(partitions, capacity, rng):
    rows, weights, tau = random_rows(rng, (3, 5), False), rng.uniform(1, 2, ROWS), 0.3
    band, normal = random_band(rng, rows, is_diagonal=False), rng.normal(0, 0.2, rows.columns)
    normal[0], normal[LABEL] = -3, 1
    plane = Plane(normal, LABEL, tau, TieRule.of(rows.dense[LABEL]))
    aim = Aim(plane, 0 * normal, band, None, None, np.inf, capacity)
    work = BandPass([aim], np.zeros(5), rows.structure, np.float64, 0, 3, Keeps.NOTHING)
    parts = enumerate(np.array_split(np.arange(ROWS), partitions))
    blocks = (Block.of(rows.take(own), weights[own], first_row_number(k)) for k, own in parts)
    states = (pickle.loads(pickle.dumps(fold(work, [block]))) for block in blocks)
    (reading,) = reduce(work.merge, states)

    sums, inside, axes = np.zeros((2, rows.columns + 1)), [], band.axes
    for row, weight in zip(rows.as_array().T, weights):
        residual, levels = normal @ row, row[5:]
        dense = row[1:LABEL] - axes.means - np.r_[axes.projection @ levels, 0, 0]
        width = 3 * np.linalg.norm(dense @ band.spread)
        width += band.limits[int(residual > 0), levels > 0].sum()
        sums[int(abs(residual) < width)] += weight * (tau - (residual < 0)) * np.r_[row, residual]
        inside += [weight] * int(abs(residual) < width)
    for summed, expected in zip([reading.settled_sums, reading.near_sums], sums):
        np.testing.assert_allclose([*summed.gradient, summed.loss], expected, atol=1e-9)
    found = reading.near.sample().weights.tolist()
    assert reading.near.complete == (capacity == ROWS) and 50 < len(inside) < ROWS
    assert found == inside if capacity == ROWS else len(found) == 50 and set(found) < set(inside)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sparkl1.Sparkl1Warning")
def test_the_far_rows_stand_for_all_outside_the_band_where_ties_hold_the_plane(monkeypatch):
    draw, shares = Survey.far_rows, []

    def measured(survey, rng):
        far, outside = draw(survey, rng), survey.pool.counts @ ~survey.is_member
        shares.append((1 / far.chance).sum() / outside)
        return far

    monkeypatch.setattr(Survey, "far_rows", measured)
    flights = pd.read_csv(problems.flights_path())
    flights["late"] = flights.arr_delay.clip(lower=0)
    assert sparkl1.fit(flights, "late ~ bs(hour, df=5) + C(month) + origin").certified
    assert shares and shares == pytest.approx([1] * len(shares), abs=0.1)
