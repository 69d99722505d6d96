"""These rules say what becomes of a row that the fit did not foresee."""

from dataclasses import dataclass

from sparkl1._errors import InputError

UNSEEN = ("error", "null", "median", "reference")
UNDEFINED = ("error", "null")
UNSEEN_ADVICE = "; unseen='null' (--unseen null) predicts null for it"
UNSEEN_SUFFIX = f"', which the fit did not see{UNSEEN_ADVICE}, and 'median' a typical value"
UNIDENTIFIED = "the fit cannot identify a row's mix of "
UNIDENTIFIED_ADVICE = (
    f"; pass `fallback` (--fallback), a simpler model for such rows{UNSEEN_ADVICE}"
)


@dataclass(frozen=True)
class Rules:
    unseen: str = "error"  # for a level that the fit did not see
    undefined: str = "error"  # for an undefined term, such as log(0)

    def __post_init__(self) -> None:
        for name, choices in (("unseen", UNSEEN), ("undefined", UNDEFINED)):
            if not isinstance(value := getattr(self, name), str) or value not in choices:
                listed = f"{', '.join(map(repr, choices[:-1]))} or {choices[-1]!r}"
                raise InputError(f"{name} must be {listed}, not {value!r}")

    @property
    def substitutes(self) -> bool:
        """Return whether an unseen level is given another effect."""
        return self.unseen in ("median", "reference")


LENIENT = Rules("null", "null")


def unseen_prefix(column: str) -> str:
    return f"column {column!r} has the level '"
