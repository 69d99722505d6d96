import inspect
from dataclasses import fields

import pytest

import sparkl1
from sparkl1._api.fitting import FitOptions
from sparkl1._data.files.options import ReadOptions

METHODS = [
    sparkl1.Model.predict,
    sparkl1.Groups.predict,
    sparkl1.Basis.leverage_scores,
    sparkl1.Basis.condition_number,
    sparkl1.TurnstileSketch.update_from,
]
FUNCTIONS = list(filter(inspect.isfunction, map(vars(sparkl1).get, sparkl1.__all__)))


@pytest.mark.parametrize("function", FUNCTIONS + METHODS)
def test_a_signature_shows_every_option_with_the_one_default_that_it_has(function):
    parameters = inspect.signature(function).parameters
    assert all(each.kind is not each.VAR_KEYWORD for each in parameters.values())
    for option in fields(FitOptions):
        if option.name in parameters and option.name != "intercept":
            assert parameters[option.name].default == option.default


def test_fit_many_has_all_the_options_and_fit_the_same():
    many, one = (
        set(inspect.signature(each).parameters) for each in (sparkl1.fit_many, sparkl1.fit)
    )
    assert many >= {each.name for each in fields(FitOptions)} - {"reading", "roles"} | {
        *ReadOptions.__annotations__
    }
    assert many ^ one == {"labels", "label", "quantiles", "quantile"}
