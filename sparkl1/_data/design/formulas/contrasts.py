"""Decide which factors of each term drop their reference, so that no column is redundant."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from sparkl1._data.design.formulas.syntax import Product
from sparkl1._data.design.formulas.variables import Variable
from sparkl1._errors import InputError

MOST_CROSSED = 6  # factors in one term
_Span = tuple[frozenset[Variable], frozenset[Variable]]  # some numbers, times some factors


@dataclass(frozen=True)
class Piece:
    """A piece is a set of a term's columns: all the products of its variables' columns."""

    term: str
    variables: Product
    factors: Product  # the variables that are factors
    reduced: frozenset[Variable] = frozenset()  # those factors whose reference has no column
    has_constant: bool = True  # False if it is a factor whose levels must span the constant

    @property
    def name(self) -> str:
        return ":".join(each.name for each in self.variables)

    @property
    def is_factor(self) -> bool:
        return self.variables == self.factors


def pieces(terms: Sequence[Product], factors: Collection[str], intercept: bool) -> list[Piece]:
    """Split terms into pieces. A term spans its numbers times each factor subset's contrasts.

    Subsets that no earlier term has spanned are new, and are merged into as few pieces as can be.
    A condition is like a factor: if no term spans the rest of its term, its opposite is added.
    """
    found: list[Piece] = []
    spanned = set[_Span]()
    if intercept:
        spanned.add((frozenset(), frozenset()))
    for name, term in _with_opposites(terms, factors, spanned):
        own = [variable for variable in term if variable.name in factors]
        if len(own) > MOST_CROSSED:
            raise InputError(f"the term {name} crosses more than {MOST_CROSSED} factors")
        numbers, sizes = frozenset(term) - set(own), range(len(own) + 1)
        subsets = [frozenset(each) for k in sizes for each in itertools.combinations(own, k)]
        new = [each for each in subsets if (numbers, each) not in spanned]
        spanned.update((numbers, each) for each in new)
        if not numbers and new in (subsets, subsets[1:]):
            found.append(Piece(name, term, term, has_constant=new != subsets))
            continue
        for present, reduced in _merged(new):
            variables = tuple(each for each in term if each in numbers | present)
            found.append(Piece(name, variables, tuple(v for v in own if v in present), reduced))
    return found


def _with_opposites(
    terms: Sequence[Product], factors: Collection[str], spanned: set[_Span]
) -> Iterator[tuple[str, Product]]:
    """Yield the named terms, and then those for the false rows. `spanned` grows meanwhile."""
    named = [(":".join(variable.name for variable in term), term) for term in terms]
    yield from named.copy()
    for name, term in named:
        own = frozenset(variable for variable in term if variable.name in factors)
        for condition in (variable for variable in term if variable.is_condition):
            if (rest := (frozenset(term) - own - {condition}, own)) not in spanned:
                spanned.add(rest)
                named.append((name, tuple(v.opposite if v == condition else v for v in term)))
                yield named[-1]


def _merged(
    subsets: list[frozenset[Variable]],
) -> list[tuple[frozenset[Variable], frozenset[Variable]]]:
    """Merge the subsets into pairs of the factors present and those that drop their reference.

    Columns X, together with X times a factor's contrasts, span X times all the factor's levels.
    """
    parts = [(each, each) for each in subsets]
    while True:
        for small, large in itertools.permutations(parts, 2):
            extra = large[0] - small[0]
            if len(extra) == 1 and small[0] < large[0] and large[1] == small[1] | extra:
                parts[parts.index(large)] = large[0], small[1]
                parts.remove(small)
                break
        else:
            return parts
