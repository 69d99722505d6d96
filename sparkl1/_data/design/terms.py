"""A term is a column as a model knows it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from sparkl1._data.columns import Kind, SparseColumns
from sparkl1._numeric import Array

MAX_LEVELS = 1_000_000  # in a factor
MAX_SLOPED_LEVELS = 100_000  # in a factor that multiplies a number
MAX_SPARSE = 1_000_000  # columns
MAX_SKETCHED = 2000  # features and dummies, for the methods that cannot hold factors as codes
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

    def effects(self, coefficients: Mapping[str, float]) -> Array:
        """Return each level's coefficient, which is 0 for the reference."""
        return np.array(
            [0.0] * self.has_reference + [coefficients[k] for k in self.expanded()], float
        )


@dataclass(frozen=True)
class SparseTerm(Term):
    """A fit reads these numbers together, as a sparse part. A model has a term for each."""

    columns: SparseColumns = field(kw_only=True)

    @property
    def width(self) -> int:
        return len(self.columns.names)

    def expanded(self) -> list[str]:
        return list(self.columns.names)


def model_terms(terms: Iterable[Term]) -> tuple[Term, ...]:
    def split(term: Term) -> list[Term]:
        is_sparse = isinstance(term, SparseTerm)
        return [Term(name, "number") for name in term.expanded()] if is_sparse else [term]

    return tuple(each for term in terms for each in split(term))


def coefficient_names(terms: Iterable[Term]) -> list[str]:
    return [name for term in terms for name in term.expanded()]
