"""These are the exceptions and the warning that sparkl1 raises on purpose."""

import difflib
import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar, get_args

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
_OPTIONS: dict[str, list[str]] = {}  # the parameters of each function that `explaining` wraps
_NOT_THE_USERS = ("sparkl1", "contextlib", "functools", "pyspark")
_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


class Sparkl1Error(Exception):
    """This is the base class of every error that sparkl1 raises on purpose."""


class InputError(Sparkl1Error, ValueError):
    """The data, an option or a model file cannot be used. The message names the cause."""


class NoSuchModelError(InputError, FileNotFoundError):
    """No model is saved at the path, as before a job's first run."""


class NoSuchGroupError(InputError, KeyError):
    """No group has the key."""

    __str__ = Exception.__str__  # a KeyError's would quote the message


class UnknownOptionError(InputError, TypeError):
    """A function was given a keyword that it lacks."""


class DataChangedError(Sparkl1Error):
    """Two passes saw different rows, so no result can be trusted."""


class NewLevelError(DataChangedError):
    """A row has a level that the design lacks."""


class Sparkl1Warning(UserWarning):
    """A result stands, but needs attention: dropped rows, aliased columns, an unproven fit."""


def explaining(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Make the function refuse an unknown keyword with advice, such as which functions take it."""
    name, signature = function.__qualname__, _spelled_out(inspect.signature(function))
    own = _OPTIONS[name] = [k for k in signature.parameters if k != "self"]

    @wraps(function)
    def checked(*arguments: Any, **options: Any) -> Result:
        for option in (each for each in options if each not in own):
            raise UnknownOptionError(f"{name} has no option {option!r}; {_advice(option, own)}")
        return function(*arguments, **options)

    checked.__signature__ = signature  # type: ignore[attr-defined]
    return checked


def _spelled_out(signature: inspect.Signature) -> inspect.Signature:
    """Replace `**options: Unpack[...]` by its keywords, which `help` and notebooks then show."""
    *named, last = signature.parameters.values()
    if last.kind is not last.VAR_KEYWORD:
        return signature
    for name, kind in get_args(last.annotation)[0].__annotations__.items():
        named.append(inspect.Parameter(name, last.KEYWORD_ONLY, default=None, annotation=kind))
    return signature.replace(parameters=named)


def _advice(option: str, own: list[str]) -> str:
    if option == "formula" and {"label", "labels"} & {*own}:
        return "a formula stands in place of the label"
    others = sorted(name for name, options in _OPTIONS.items() if option in options)
    hints = [f"it is for {', '.join(others)}"] * bool(others)
    hints += [f"did you mean {each!r}?" for each in difflib.get_close_matches(option, own, 1, 0.75)]
    return "; ".join(hints) or f"its options are {', '.join(own)}"


def warn(message: str) -> None:
    """Warn at the user's line: the first outside this package and the libraries that call it."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, Sparkl1Warning, stacklevel=level)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Collect this thread's sparkl1 warnings in a list instead of showing them."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)
