"""Coverage of each week's flights by a model of the four weeks before, as fitted and calibrated."""

import warnings

import pandas as pd

import sparkl1
from tests import problems

FORMULA = "arr_delay ~ dep_delay + distance + hour + carrier + origin"


def misses(flights: pd.DataFrame, week: int) -> pd.DataFrame:
    earlier = flights[flights.week.between(week - 4, week - 1)]
    models = sparkl1.fit_many(earlier, FORMULA, quantiles=[0.1, 0.9])
    rows = flights[flights.week == week].sample(frac=1, random_state=0)
    both = {"as fitted": models, "calibrated": sparkl1.calibrate(models, rows[::2])}
    found = sparkl1.evaluate(both, rows[1::2])
    return found.assign(points=100 * (found.coverage - found["quantile"]).abs())


def weekly_flights() -> pd.DataFrame:
    flights = pd.read_csv(problems.flights_path())
    days = pd.to_datetime(flights[["year", "month", "day"]])
    return flights.assign(week=days.dt.day_of_year // 7)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table = weekly_flights()
    weeks = pd.concat([misses(table, week) for week in range(5, 52)])
    print(weeks.groupby(["model", "quantile"]).points.agg(["count", "mean", "max"]).round(1))
