"""Real flights by aircraft: whole-minute labels, so that most levels have flat stretches."""

import numpy as np
import pandas as pd
import pytest

import sparkl1
from tests import problems

pytestmark = pytest.mark.filterwarnings("ignore:.*linearly dependent")


@pytest.fixture(scope="module")
def flights():
    columns = ["arr_delay", "dep_delay", "carrier", "tailnum"]
    table = pd.read_csv(problems.flights_path(), usecols=columns).dropna()
    return table[table.tailnum < "N4"]


def test_every_level_rests_on_a_row_so_that_its_error_is_of_the_size_of_the_noise(
    flights, plain_sandwich
):
    model = sparkl1.fit(flights, "arr_delay", ["dep_delay", "tailnum"], standard_errors=True)
    residuals = flights.arr_delay - model.predict(flights).prediction
    assert residuals.abs().groupby(flights.tailnum).min().max() < 1e-9
    assert np.max(list(model.standard_errors.values())) < residuals.std()


@pytest.mark.parametrize("name", ["dep_delay", "tailnum=N10156"])
def test_a_bound_that_does_not_bind_changes_neither_loss_nor_proof(name, flights):
    features = ["dep_delay", *["carrier"] * (name == "dep_delay"), "tailnum"]
    free, bounded = (
        sparkl1.fit(flights, "arr_delay", features, bounds=bounds)
        for bounds in (None, {name: (-100, None)})
    )
    assert bounded.certified and bounded.objective == pytest.approx(free.objective, rel=1e-12)


def test_a_bound_on_a_whole_factor_is_explained(flights):
    with pytest.raises(sparkl1.InputError, match=r"'carrier' is a factor.*'carrier=AA'"):
        sparkl1.fit(flights, "arr_delay", ["carrier"], bounds={"carrier": (0, None)})
