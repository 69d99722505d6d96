"""A term is a column as a model knows it."""

from collections.abc import Iterable
from dataclasses import dataclass

from sparkl1._data.columns import Kind

MAX_LEVELS = 1_000_000  # in the largest factor
MAX_SKETCHED = 2000  # features, with dummies, of the methods that sketch them all
BOOLEAN_LEVELS = ("false", "true")


@dataclass(frozen=True)
class Term:
    """A term is a model's view of a column. A factor has levels, with its reference first."""

    name: str
    kind: Kind
    levels: tuple[str, ...] | None = None
    has_reference: bool = True  # else every level has a coefficient

    @property
    def width(self) -> int:
        """Return the number of coefficients that the term has."""
        return 1 if self.levels is None else max(0, len(self.levels) - self.has_reference)

    def expanded(self) -> list[str]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}={level}" for level in self.levels[self.has_reference :]]


def coefficient_names(terms: Iterable[Term]) -> list[str]:
    return [name for term in terms for name in term.expanded()]
