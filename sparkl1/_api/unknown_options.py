"""A keyword that a public function lacks gets a sentence, which says where it belongs."""

import difflib
import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from sparkl1._errors import UnknownOptionError

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
_OPTIONS: dict[str, list[str]] = {}  # by function


def explaining(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    name = function.__name__
    own = _OPTIONS[name] = list(inspect.signature(function).parameters)

    @wraps(function)
    def checked(*arguments: Any, **options: Any) -> Result:
        for option in (each for each in options if each not in own):
            raise UnknownOptionError(f"{name} has no option {option!r}; {_advice(option, own)}")
        return function(*arguments, **options)

    return checked


def _advice(option: str, own: list[str]) -> str:
    hints = [f"it is for {', '.join(others)}"] if (others := _having(option)) else []
    hints += [f"did you mean {each!r}?" for each in difflib.get_close_matches(option, own, 1, 0.75)]
    return "; ".join(hints) or f"its options are {', '.join(own)}"


def _having(option: str) -> list[str]:
    return sorted(name for name, options in _OPTIONS.items() if option in options)
