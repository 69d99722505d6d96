"""Tables on which rounding could give a false proof, a false bound or no proof, against HiGHS."""

import warnings
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import sparkl1
from tests import oracle
from tests.seeds import seeds

pytestmark = pytest.mark.filterwarnings("ignore::sparkl1.Sparkl1Warning")
ROWS = 3000
SECONDS, MILLISECONDS, MICROSECONDS = 1.7e9, 1.7e12, 1.7e15


@pytest.fixture
def levels(seed):
    return [1, 40][seed % 2]


@pytest.fixture
def sample_size(seed):
    """With `levels`, any four seeds in a row are dense and coded, whole and in passes."""
    return [None, 500][seed // 2 % 2]


def exact_loss(model, table):
    """Return the loss of the model's doubles, in rational arithmetic."""
    residuals = np.array([*map(Fraction, table.y)]) - Fraction(model.intercept)
    for name, value in model.coefficients.items():
        column, is_level, level = name.partition("=")
        cells = (1.0 * (table[column] == level) if is_level else table[column]).to_numpy()
        rows = np.flatnonzero(cells)
        residuals[rows] -= np.array([Fraction(cell) * Fraction(value) for cell in cells[rows]])
    return float(sum(r * (Fraction(model.quantile) - (r < 0)) for r in residuals))


def dummies(codes):
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def fitted(rng, columns, same_span, label, levels=1, **options):
    """Return the model, its exact loss, and the optimum for columns that are easier to solve."""
    table, codes = pd.DataFrame({**columns, "y": label}), rng.integers(levels, size=len(label))
    if levels > 1:
        table["g"] = [f"L{code:02}" for code in codes]
    quantile = float(rng.choice([0.1, 0.3, 0.5]))
    model = sparkl1.fit(table, "y", list(table.columns.drop("y")), quantile=quantile, **options)
    design = sparse.hstack([dummies(codes), sparse.csr_array(np.column_stack(same_span))])
    return model, exact_loss(model, table), oracle.optimum(design.toarray(), label, quantile)


def assert_proven(model, loss, optimum):
    assert model.certified and model.lower_bound <= optimum * (1 + 1e-12)
    assert loss == pytest.approx(optimum, rel=2e-9)
    assert model.objective == pytest.approx(loss, rel=1e-9)


def assert_honest(model, loss, optimum):
    assert model.lower_bound <= optimum * (1 + 1e-12)
    if model.certified:
        assert_proven(model, loss, optimum)


def late_rows(seed, first, span, delay, levels, sample_size):
    """Fit two timestamps that are equal but for three rows."""
    rng = np.random.default_rng(seed)
    ticks, is_late = rng.integers(span, size=ROWS), rng.permutation(ROWS) < 3
    columns = {"start": first + ticks, "end": first + ticks + delay * is_late}
    label = 5 * delay * is_late + rng.normal(size=ROWS)
    return fitted(rng, columns, [ticks / span, is_late], label, levels, sample_size=sample_size)


@seeds(4, 24)
@pytest.mark.parametrize(
    ("first", "delay"), [(MILLISECONDS, 1), (MILLISECONDS, 200), (MICROSECONDS, 5)]
)
def test_timestamps_that_seldom_differ_are_proven(first, delay, levels, sample_size, seed):
    assert_proven(*late_rows(seed, first, 10**8, delay, levels, sample_size))


@seeds(4, 24)
@pytest.mark.parametrize(
    ("first", "span", "delay"),
    [(1e12, 7 * 10**11, 1), (MICROSECONDS, 10**13, 5), (1e15, 7 * 10**14, 200)],
)
def test_wide_timestamps_that_seldom_differ_get_no_false_proof(
    first, span, delay, levels, sample_size, seed
):
    assert_honest(*late_rows(seed, first, span, delay, levels, sample_size))


@pytest.mark.parametrize("seed", [7, 14])
def test_one_slope_makes_up_for_the_rounding_of_another_that_it_cancels(seed):
    """Rounded each by itself, these slopes miss the optimum by more than a proof allows."""
    rng, rows = np.random.default_rng(seed), 14_000
    ticks, is_late = rng.integers(10**10, size=rows), rng.permutation(rows) < 3
    table = pd.DataFrame(
        {"start": MILLISECONDS + ticks, "end": MILLISECONDS + ticks + 200 * is_late}
    )
    table["y"] = 2000 * is_late + rng.normal(size=rows)
    model = sparkl1.fit(table, "y", sample_size=rows // 6)
    same_span = np.column_stack([np.ones(rows), ticks / 1e10, is_late])
    assert_proven(model, exact_loss(model, table), oracle.optimum(same_span, table.y, 0.5))


def shares(rng):
    parts = rng.lognormal(size=(8, ROWS))
    return list(parts / parts.sum(axis=0))


def with_sum(first, second):
    return [first, second, first + second]


def printed(columns):
    return [np.array([float(f"{cell:.15g}") for cell in column]) for column in columns]


def logs_of_a_product(rng):
    first, second = rng.lognormal(size=(2, ROWS))
    return list(np.log([first, second, first * second]))


DEPENDENCES = {
    "shares": shares,
    "heavy tails": lambda rng: with_sum(*rng.lognormal(0, 3, (2, ROWS))),
    "mostly zeros": lambda rng: with_sum(*rng.random((2, ROWS)) * (rng.random((2, ROWS)) < 0.03)),
    "a duration": lambda rng: with_sum(SECONDS + 1e5 * rng.random(ROWS), 60 * rng.random(ROWS)),
    "15 digits": lambda rng: printed(with_sum(SECONDS + 1e5 * rng.random(ROWS), rng.random(ROWS))),
    "logarithms": logs_of_a_product,
    "two units": lambda rng: [time := MILLISECONDS + 1e9 * rng.random(ROWS), time / 1000 / 3600],
}


@seeds(4, 24)
@pytest.mark.parametrize("kind", DEPENDENCES)
def test_a_dependence_that_only_rounding_breaks_is_aliased(kind, levels, sample_size, seed):
    rng = np.random.default_rng(seed)
    columns = {f"x{place}": column for place, column in enumerate(DEPENDENCES[kind](rng))}
    *earlier, last = columns
    same_span = [columns[name] - np.median(columns[name]) for name in earlier]
    label = rng.normal(size=ROWS)
    model, loss, optimum = fitted(rng, columns, same_span, label, levels, sample_size=sample_size)
    assert model.coefficients[last] == 0
    assert_proven(model, loss, optimum)


def blips(rng, size):
    """Return a column that is 0 but for ten rows, and labels that stand out in those."""
    is_blip = rng.permutation(ROWS) < 10
    return size * rng.normal(size=ROWS) * is_blip, rng.normal(size=ROWS) + 100 * is_blip


@seeds(4, 24)
@pytest.mark.parametrize("size", [1e-6, 1e-9])
@pytest.mark.parametrize("base", [0.1, 1.0, -3e-5])
def test_a_constant_with_tiny_blips_has_a_true_and_tight_bound(base, size, sample_size, seed):
    change, label = blips(rng := np.random.default_rng(seed), size)
    column = base * (1 + change)
    same_span = [(column - base) / (base * size)]
    model, loss, optimum = fitted(rng, {"x": column}, same_span, label, sample_size=sample_size)
    assert_honest(model, loss, optimum)
    assert model.lower_bound == pytest.approx(optimum, rel=1e-9)
    assert model.objective == pytest.approx(loss, rel=1e-9)
    assert model.certified or size == 1e-9  # there, no doubles may reach the optimum


@seeds(4, 24)
@pytest.mark.parametrize("size", [1e-7, 1e-9])
def test_blips_that_centring_cannot_bring_out_give_no_false_bound(size, sample_size, seed):
    change, label = blips(rng := np.random.default_rng(seed), size)
    first = rng.uniform(0.1, 0.2, ROWS)
    columns = {"x": first, "z": first + change}
    same_span = [first, (columns["z"] - first) / size]
    assert_honest(*fitted(rng, columns, same_span, label, sample_size=sample_size))


def trend(seed, first, span, levels, sample_size):
    rng = np.random.default_rng(seed)
    ticks = rng.integers(span, size=ROWS)
    label = 3300 * ticks / span + rng.normal(size=ROWS)
    return fitted(rng, {"x": first + ticks}, [ticks], label, levels, sample_size=sample_size)


@seeds(4, 24)
@pytest.mark.parametrize(
    ("first", "span"), [(SECONDS, 3600), (MILLISECONDS, 60_000), (MICROSECONDS, 10**8)]
)
def test_the_doubles_of_a_steep_trend_in_time_are_proven(first, span, levels, sample_size, seed):
    assert_proven(*trend(seed, first, span, levels, sample_size))


@seeds(4, 24)
@pytest.mark.parametrize("span", [100, 1000])
def test_doubles_that_miss_the_optimum_have_their_own_loss_and_a_warning(
    span, levels, sample_size, seed
):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model, loss, optimum = trend(seed, MICROSECONDS, span, levels, sample_size)
    assert_honest(model, loss, optimum)
    assert model.objective == pytest.approx(loss, rel=1e-9)
    assert model.certified != any("rounded to doubles" in str(one.message) for one in caught)


@seeds(1, 8)
def test_two_huge_factors_with_labels_of_many_scales_are_proven(seed):
    rng = np.random.default_rng(seed)
    a, b, x = rng.integers(1500, size=6000), rng.integers(1300, size=6000), rng.normal(size=6000)
    y = x + rng.normal(size=1500)[a] + rng.normal(size=1300)[b] + rng.normal(size=6000)
    y, quantile = np.round(y) * 10 ** rng.uniform(-3, 6, 1500)[a], rng.choice([0.25, 0.5, 0.9])
    table = pd.DataFrame({"a": a, "b": b, "x": x, "y": y})
    model = sparkl1.fit(table, "y ~ x + C(a) + C(b)", quantile=quantile)
    design = sparse.hstack([dummies(a), dummies(b), sparse.csr_array(x[:, None])]).tocsr()
    assert model.certified
    assert model.objective == pytest.approx(oracle.optimum(design, y, quantile), rel=1e-9)


@pytest.mark.parametrize("seed", [19, 34])
def test_crossed_factors_with_cells_of_one_row_have_their_dependences_found(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.normal(size=ROWS)})
    table["g"], table["h"] = rng.choice(list("BCDEFG"), ROWS), rng.choice(list("pqr"), ROWS)
    table["y"] = table.x + rng.normal(size=ROWS)
    table.loc[rng.choice(ROWS, 2), "g"] = "A"
    table.loc[rng.choice(ROWS, 2), "h"] = rng.choice(["a", "z"])
    model = sparkl1.fit(table, "y ~ x + g * h")
    design = np.column_stack([table.x, pd.get_dummies(table.g + table.h, dtype=float)])
    assert model.certified
    assert model.objective == pytest.approx(oracle.optimum(design, table.y.to_numpy()), rel=1e-9)
