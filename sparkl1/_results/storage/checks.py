"""Validate the JSON values in a model file."""

from collections.abc import Callable
from typing import Any


class DamagedError(Exception):
    """A model file is damaged. The argument is the key that is missing or invalid."""


def is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1.7e308


def is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**63


def is_text(value: Any) -> bool:
    return isinstance(value, str)


def is_flag(value: Any) -> bool:
    return isinstance(value, bool)


def is_object(value: Any) -> bool:
    return isinstance(value, dict)


def optional(test: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda value: value is None or test(value)


def list_of(test: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, list) and all(map(test, value))


def require(key: str, holds: bool) -> None:
    if not holds:
        raise DamagedError(key)
