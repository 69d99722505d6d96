"""Name the vector positions in a model's summary. The keys of its coefficients do not change."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

from sparkl1._data.columns import repeated
from sparkl1._data.design.terms import Term
from sparkl1._data.tables.vectors.layout import ALL_ZERO, VectorLayout
from sparkl1._data.tables.vectors.runs import Run
from sparkl1._errors import InputError
from sparkl1._results.model import Model
from sparkl1._results.report.entries import LISTED_LEVELS
from sparkl1._results.report.summary import Summary


class Caption(NamedTuple):
    """A caption names a line of the summary, for a position, or a run of levels or slopes."""

    name: str
    width: int = 1
    has_reference: bool = False  # some rows are zero throughout the run


def captions_of(layout: VectorLayout, attributes: Mapping[int, str]) -> list[Caption]:
    slopes = [Run(part.positions, is_full=True) for part in layout.parts if part.is_slope]
    used = set(layout.used.tolist())
    folded: dict[int, Caption] = {}
    taken = 0
    for run in sorted([*layout.runs, *slopes], key=lambda run: run.positions[0]):
        prefix = _prefix(run, attributes)
        # Levels that no fitted row has may lie just outside the run.
        start, stop = int(run.positions[0]), int(run.positions[-1]) + 1
        while start > taken and _is_spare(start - 1, prefix, used, attributes):
            start -= 1
        while stop < layout.size and _is_spare(stop, prefix, used, attributes):
            stop += 1
        is_alone = len(used.intersection(range(start, stop))) == len(run.positions)
        if is_alone and stop - start + (not run.is_full) > LISTED_LEVELS:
            name = f"{layout.name}[{start}:{stop}]"
            name = prefix[:-1] + _suffix(run, attributes) if prefix[:-1] else name
            folded[start], taken = Caption(name, stop - start, not run.is_full), stop
    captions, position = {}, 0
    while position < layout.size:
        single = Caption(attributes.get(position) or layout.key(position))
        captions[position] = folded.get(position, single)
        position += captions[position].width
    return _distinct(captions)


def _prefix(run: Run, attributes: Mapping[int, str]) -> str:
    """Return the prefix that a run's names share. Spark joins column and level with `_`."""
    names = [attributes.get(position, "") for position in run.positions.tolist()]
    agreeing = itertools.takewhile(lambda pair: pair[0] == pair[1], zip(min(names), max(names)))
    common = "".join(letter for letter, _ in agreeing)
    return common[: common.rfind("_") + 1]


def _suffix(run: Run, attributes: Mapping[int, str]) -> str:
    """Return the `:x` that ends all the names of slopes on x."""
    ends = {attributes.get(position, "").rpartition(":")[1:] for position in run.positions.tolist()}
    return "".join(ends.pop()) if len(ends) == 1 else ""


def _is_spare(position: int, prefix: str, used: set[int], attributes: Mapping[int, str]) -> bool:
    return position not in used and attributes.get(position, "").startswith(prefix)


def _distinct(captions: dict[int, Caption]) -> list[Caption]:
    """Make the names unique by appending its position to each repeated one."""
    while twice := set(repeated(["intercept", *(each.name for each in captions.values())])):
        captions = {
            place: each._replace(name=f"{each.name} [{place}]") if each.name in twice else each
            for place, each in captions.items()
        }
    return list(captions.values())


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CaptionedModel(Model):
    """This `Model` has a coefficient for each position of a vector, and captions to name them."""

    _captions: Sequence[Caption] = field(repr=False)

    def __eq__(self, other: object) -> bool:
        """Ignore the captions, so that the model equals the copy that `sparkl1.load` reads."""
        compared = (each.name for each in fields(Model) if each.compare)
        return isinstance(other, Model) and all(
            getattr(self, name) == getattr(other, name) for name in compared
        )

    @property
    def _groups(self) -> dict[str, list[str]]:
        keys = iter(self.coefficients)
        shown = {each.name: [*itertools.islice(keys, each.width)] for each in self._captions}
        return shown | super()._groups

    def to_sql(self, *, unseen: str = "error", undefined: str = "error") -> str:
        """Raise `InputError`, since SQL cannot read the positions of a vector."""
        raise InputError("SQL cannot read a vector's positions; fit the columns with sparkl1.fit")

    def summary(self) -> Summary:
        keys = iter(self.coefficients)
        terms = tuple(_term(each, [*itertools.islice(keys, each.width)]) for each in self._captions)
        names = dict(zip(self.coefficients, (name for term in terms for name in term.expanded())))
        shown = replace(
            self,
            coefficients={names[key]: value for key, value in self.coefficients.items()},
            standard_errors=self.standard_errors
            and {names.get(key, key): value for key, value in self.standard_errors.items()},
            _terms=terms,
            _aliased=tuple(names[key] for key in self._aliased),
        )
        return Model.summary(shown)


def _term(caption: Caption, keys: Sequence[str]) -> Term:
    if caption.width == 1:
        return Term(caption.name, "number")
    levels = (*[ALL_ZERO] * caption.has_reference, *keys)
    return Term(caption.name, "text", levels, caption.has_reference)
