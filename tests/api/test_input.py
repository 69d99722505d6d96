import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sparkl1

TABLE = pd.DataFrame(
    {"distance": [1.0, 2, 3, 4, 5], "y": [3.0, 5, 7, 9, 99], "city": list("ababa")}
)


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ({}, {"features": ["distanse"]}, "did you mean 'distance'"),
        ({}, {"label": "city"}, "'city' must be numeric"),
        ({}, {"features": ["distance", "y"]}, "'y' is used twice"),
        ({}, {"features": ["distance", "Distance"]}, "used twice"),
        ({}, {"features": [], "intercept": False}, "nothing to fit"),
        ({}, {"quantile": 1}, "strictly between 0 and 1"),
        ({}, {"quantile": float("nan")}, "must be a number"),
        ({}, {"method": "fast"}, "exact, coreset"),
        ({}, {"sketch": "fct9"}, "fct1"),
        ({}, {"seed": -1}, "seed"),
        ({}, {"sample_size": 2}, "at least 6"),
        ({}, {"intercept": "no"}, "True or False"),
        ({}, {"bounds": {"distance": (2, 1)}}, "no number lies within"),
        (
            {"twin": TABLE.distance},
            {"features": ["distance", "twin"], "bounds": {"distance": (0, 1)}},
            "'twin' depends",
        ),
        ({"y": [1, 2, np.inf, 4, 5]}, {}, "'y' holds infinity"),
        ({"y": [1, 2, 1e300, 4, 5]}, {}, "beyond the limit"),
        ({"y": np.nan}, {}, "all 5 have a missing value"),
        ({"y": [1, 2, None, 4, 5]}, {"missing": "error"}, "'y' has a missing value"),
        ({"w": [1, -1, 1, 1, 1]}, {"weight": "w"}, "below zero"),
        ({"w": 0}, {"weight": "w"}, "every weight is zero"),
        ({"distance": [1, 2, "oops", 4, 5]}, {}, "'distance'.*'oops'"),
        ({"distance": [[1]] * 5}, {}, "has the type"),
        ({"city=b": 1.0}, {"features": ["city", "city=b"]}, "two features would be named"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, options, cause):
    with pytest.raises(sparkl1.InputError, match=cause):
        sparkl1.fit(TABLE.assign(**changes), **{"label": "y", "features": ["distance"], **options})


def test_an_empty_table_and_a_list_are_refused():
    with pytest.raises(sparkl1.InputError, match="no rows"):
        sparkl1.fit(TABLE[:0], "y", ["distance", "city"])
    with pytest.raises(sparkl1.InputError, match="not list"):
        sparkl1.fit([1, 2], "y")


def levels(count, rows):
    return [f"u{k % count}" for k in range(rows)]


def test_a_column_is_refused_as_an_id_beyond_three_levels_in_four_rows(rng):
    table = pd.DataFrame({"id": levels(3001, 4000), "g": levels(3000, 4000), "y": rng.random(4000)})
    with pytest.raises(sparkl1.InputError, match="'id' has 3,001 levels in 4,000 rows, nearly one"):
        sparkl1.fit(table, "y", ["id"])
    assert sparkl1.fit(table, "y", ["g"]).certified


def test_more_than_a_million_levels_are_refused():
    ids = pa.array(np.arange(1_000_002))
    with pytest.raises(sparkl1.InputError, match="'id' has more than 1,000,000 levels"):
        sparkl1.fit(pa.table({"id": ids, "y": ids}), "y", ["id"], categorical=["id"])


def test_methods_that_sketch_every_column_keep_their_lower_limits():
    with pytest.raises(sparkl1.InputError, match="'g' has more than 2,000 levels"):
        sparkl1.fit_lp(pd.DataFrame({"g": levels(2002, 9000), "y": 1.0}), "y", ["g"], p=3)
    with pytest.raises(sparkl1.InputError, match=r"2,001 features .* except for `fit`"):
        sparkl1.fit_lp(pd.DataFrame(np.ones((2, 2002))), "0", p=3)


def test_fewer_rows_than_columns_give_a_perfect_fit(rng):
    with pytest.warns(sparkl1.Sparkl1Warning, match="fewer rows than columns"):
        model = sparkl1.fit(pd.DataFrame(rng.normal(size=(3, 6))), "0")
    assert model.certified and model.objective < 1e-14


@pytest.mark.parametrize(
    ("cells", "step"),
    [
        (pa.array([1, 2, 3, 4, 5], pa.uint8()), 1),
        (pa.array([1, 2, 3, 4, 5], pa.float32()), 1),
        (pa.array([Decimal(k) / 10 for k in range(5)]), 0.1),
        (pa.array([datetime.date(2024, 1, k) for k in range(1, 6)]), 1),
        (
            pa.array(
                [datetime.datetime(2024, 1, 1, k) for k in range(5)],
                pa.timestamp("ns", "Asia/Tokyo"),
            ),
            3600,
        ),
        (pa.array([1, 2, 3, 4, 5]).dictionary_encode(), 1),
    ],
)
def test_each_numeric_type_is_fitted_and_predicted(cells, step):
    table = pa.table({"x": cells, "y": TABLE.y})
    model = sparkl1.fit(table, "y")
    assert model.coefficients["x"] == pytest.approx(2 / step)
    assert model.predict(table)["prediction"].to_pylist() == pytest.approx([3, 5, 7, 9, 11])


def test_levels_come_only_from_rows_that_are_fitted():
    table = pd.DataFrame({"g": list("abbbccc"), "y": [None, 1, 2, 3, 11, 12, 13]}).astype(
        {"g": "category"}
    )
    with pytest.warns(sparkl1.Sparkl1Warning, match="dropped 1 of 7"):
        model = sparkl1.fit(table, "y", ["g"])
    assert (model.intercept, model.coefficients, model.passes) == (2, {"g=c": 10}, 1)


@pytest.mark.parametrize("arguments", [("y", ["X "]), ("y ~ log(x)",)])
def test_columns_that_are_not_used_are_never_converted(arguments, rng):
    class Costly:
        def __str__(self):
            raise AssertionError("converted")

    table = pd.DataFrame({"x": rng.random(9), "w": 2.0, "y": rng.random(9), "other": Costly()})
    model = sparkl1.fit(table, *arguments, weight="W")
    assert model.certified and model.predict(table).prediction.notna().all()
