"""This module holds and validates the user's options for reading files."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

from sparkl1._errors import InputError

FORMATS = ("parquet", "orc", "feather", "csv", "json", "delta", "table")
DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class ReadOptions:
    """An option left as None is detected, except `null_values`, which has default words."""

    format: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    date_order: str | None = None
    null_values: Sequence[str] | None = None
    sheet: str | None = None
    column_names: Sequence[str] | None = None  # for a file with no header

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Build the options from a function's `locals()`. Signatures list them for editors."""
        own = (field.name for field in fields(cls))
        return cls(**{name: arguments[name] for name in own if name in arguments})

    def __post_init__(self) -> None:
        delimiter, skip = self.delimiter, self.skip_rows
        if self.format not in (None, *FORMATS):
            raise InputError(f"format must be one of {', '.join(FORMATS)}, not {self.format!r}")
        if delimiter is not None and not re.fullmatch(r"[\t !#-/:-@\[-`{-~]", str(delimiter)):
            raise InputError(
                f"delimiter must be one punctuation mark, a space or a tab, not {delimiter!r}"
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if skip is not None and (not isinstance(skip, int) or skip < 0):
            raise InputError(f"skip_rows must be a whole number of at least 0, not {skip!r}")
        if self.date_order not in (None, *DATE_ORDERS):
            raise InputError(f"date_order must be dmy, mdy or ymd, not {self.date_order!r}")
        try:
            "a".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError):
            raise InputError(f"there is no encoding {self.encoding!r}") from None
        if self.sheet is not None and not isinstance(self.sheet, str):
            raise InputError(f"sheet must be the name of a sheet, not {self.sheet!r}")
        for name in ("null_values", "column_names"):
            if (given := getattr(self, name)) is not None:
                is_list = isinstance(given, Iterable) and not isinstance(given, str)
                texts = tuple(given) if is_list else (given,)
                if not all(isinstance(each, str) for each in texts):
                    raise InputError(f"{name} must be a list of texts, not {given!r}")
                object.__setattr__(self, name, texts)

    def refuse_for(self, what: str) -> None:
        """Reject `sheet` and `column_names`, since ignoring them would change the answer."""
        for name in ("sheet", "column_names"):
            if getattr(self, name) is not None:
                raise InputError(f"`{name}` is for CSV files and workbooks, not for {what}")
