"""Score each day's flights with models of earlier days: by window, and calibrated on yesterday."""

import warnings

import pandas as pd

import sparkl1
from tests import problems

FORMULA = "arr_delay ~ dep_delay + distance + hour + carrier + origin"
WINDOWS = (1, 7, 28)  # days


def judged(flights: pd.DataFrame, day: int) -> pd.DataFrame:
    def fitted(first: int, last: int) -> list[sparkl1.Model]:
        rows = flights[flights.number.between(first, last)]
        return sparkl1.fit_many(rows, FORMULA, quantiles=[0.1, 0.5, 0.9])

    models = {f"{days} days": fitted(day - days, day - 1) for days in WINDOWS}
    yesterday = flights[flights.number == day - 1]
    older = fitted(day - 1 - WINDOWS[-1], day - 2)
    models[f"{WINDOWS[-1]} days, calibrated"] = sparkl1.calibrate(older, yesterday, unseen="null")
    found = sparkl1.evaluate(models, flights[flights.number == day])
    return found.assign(day=day, points=100 * (found.coverage - found["quantile"]).abs())


def daily_flights() -> pd.DataFrame:
    flights = pd.read_csv(problems.flights_path())
    return flights.assign(number=pd.to_datetime(flights[["year", "month", "day"]]).dt.day_of_year)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table = daily_flights()
    days = pd.concat([judged(table, day) for day in range(WINDOWS[-1] + 2, 366)])
    print(days.day.nunique(), "days")
    print(days.groupby(["quantile", "model"])[["loss", "points"]].agg(["mean", "max"]).round(2))
