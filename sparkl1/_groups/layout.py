"""Describe what the models of all groups share, and the table that holds their coefficients."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._data.columns import Schema
from sparkl1._data.design.formulas.formula import Formula
from sparkl1._data.design.terms import Term, coefficient_names
from sparkl1._errors import InputError
from sparkl1._numeric import Array, Indices, Mask
from sparkl1._results.inference import Inference
from sparkl1._results.model import Model
from sparkl1._results.predict.linear import Linear, with_offsets
from sparkl1._results.storage import document, saved_terms
from sparkl1._results.storage.checks import (
    DamagedError,
    is_flag,
    is_number,
    is_object,
    is_text,
    list_of,
    require,
)

FORMAT, VERSION = "sparkl1-groups", 1
SHOWN = ("quantile", "term", "estimate", "rows", "certified", "error")
PROOF = ("objective", "lower_bound")  # older files lack these columns
WEIGHT = "unidentified"  # and this one, which is the slot's weight in a `Linear.check`
# A row for each group, quantile and slot, after the group's `key` and its own cells. A reference
# has a row with no term, and a group that failed has one with no slot.
COEFFICIENTS = pa.schema(
    [
        *zip(SHOWN, (pa.float64(), pa.string(), pa.float64(), pa.int64(), pa.bool_(), pa.string())),
        ("slot", pa.int32()),
        ("dropped", pa.int64()),
        ("warning", pa.string()),
        *((name, pa.float64()) for name in (*PROOF, WEIGHT)),
    ]
)
# With standard errors, the rows have these too. All but the last are shown after the estimate.
ERRORS = ("std_error", "low", "high", "p_value", "df")
METHOD = "method_of_errors"  # in older files, all groups have the layout's
SHARED = ("alpha", "version", "fitted_at", "_fields", "_label_kind")
MOST_ON_DRIVER = 2_000_000  # of those rows, which take about 200 MB
UNSEEN_GROUP = "there is no model for the group, or it cannot identify the levels, in a row with "


@dataclass(frozen=True)
class GroupLayout:
    by: tuple[Term, ...]
    label: str
    quantiles: tuple[float, ...]
    terms: tuple[Term, ...]  # with the levels of all groups
    intercept: bool
    formula: Formula | None
    shared: tuple[tuple[str, Any], ...] = ()  # other fields that all the groups' Models have
    errors: str = ""  # "kernel", "nid" or "bootstrap", if standard errors were asked for
    guards: tuple[Term, ...] = ()  # in older files: the last slots say what levels a group had

    @cached_property
    def schema(self) -> pa.Schema:
        errors = [*((name, pa.float64()) for name in ERRORS), (METHOD, pa.string())]
        return pa.schema([*COEFFICIENTS, *errors * bool(self.errors)])

    @property
    def shown(self) -> tuple[str, ...]:
        return SHOWN[:3] + ERRORS[:-1] * bool(self.errors) + SHOWN[3:]

    @property
    def cells(self) -> list[str]:
        """Return the names that the `by` columns have in the table of coefficients."""
        return [f"by{place}" for place in range(len(self.by))]

    @cached_property
    def slots(self) -> list[str]:
        """Name the slots, which are the coefficients that any group may have.

        Every level has one, since one group's reference may be estimated in another.
        """
        names = (name for term in self.slotted for name in term.expanded())
        return ["intercept"] * self.intercept + list(names)

    @cached_property
    def starts(self) -> list[int]:
        """Return the index of each term's first slot."""
        starts = [int(self.intercept)]
        for term in self.slotted:
            starts.append(starts[-1] + term.width)
        return starts[:-1]

    @cached_property
    def probes(self) -> list[Linear]:
        """Return a function for each term that gives a row's number, or its level's slot.

        If the formula has offsets, one more function gives their sum.
        """
        probes = []
        for place, (term, start) in enumerate(zip(self.slotted, self.starts)):
            formula = self.formula if place < len(self.terms) else None
            values = map(float, range(start, start + term.width) if term.levels else [1])
            probes.append(Linear([term], dict(zip(term.expanded(), values)), 0.0, formula))
        offsets = with_offsets(Linear([], {}, 0.0, self.formula))
        return probes + [offsets] * bool(offsets.terms)

    @property
    def used(self) -> Schema:
        own = Linear(self.terms, {}, 0.0, self.formula).used
        return [*((each.name, each.kind) for each in self.by), *own]

    @cached_property
    def slotted(self) -> list[Term]:
        return [replace(each, has_reference=False) for each in (*self.terms, *self.guards)]

    def rows(self, slots: Indices, listed: Mask, estimates: Array, **facts: Any) -> pa.Table:
        """Build `COEFFICIENTS` rows for these slots, which may be those of several groups.

        A slot that is `listed` has an estimate, and any other is a reference. A fact is one value,
        or one for each slot.
        """
        values = np.zeros(len(slots))
        values[listed] = estimates
        terms = self._names.take(pa.array(slots, mask=~listed))
        columns = {"term": terms, "estimate": values, "slot": slots}
        for field in (each for each in self.schema if each.name not in columns):
            fact = facts.get(field.name)
            columns[field.name] = (
                pa.array(fact, field.type, from_pandas=True)
                if isinstance(fact, np.ndarray)
                else pa.repeat(pa.scalar(fact, field.type), len(slots))
            )
        return pa.table(columns, schema=self.schema)

    @cached_property
    def _names(self) -> pa.Array:
        return pa.array(self.slots, pa.string())

    def models(self, rows: pa.Table) -> list[Model]:
        """Build one group's model for each quantile, from its `COEFFICIENTS` rows."""
        entries = sorted(rows.to_pylist(), key=lambda row: (row["term"] is not None, row["slot"]))
        return [self._model([e for e in entries if e["quantile"] == q]) for q in self.quantiles]

    def _model(self, entries: list[dict[str, Any]]) -> Model:
        """Build a model from its rows, which list the references first, and the others by slot."""
        terms, facts = [], entries[0]
        for term, start in zip(self.slotted, self.starts[: len(self.terms)]):
            own = [each for each in entries if start <= each["slot"] < start + term.width]
            if term.levels:
                levels = tuple(term.levels[each["slot"] - start] for each in own)
                term = replace(term, levels=levels, has_reference=own[0]["term"] is None)
            terms.append(term if term.levels else replace(term, has_reference=True))
        own = [each for each in entries if each["term"] is not None]
        estimates = [each["estimate"] for each in own]
        weights = zip([None] * self.intercept + coefficient_names(terms), own)
        model = Model(
            label=self.label,
            method="exact",
            quantile=facts["quantile"],
            coefficients=dict(zip(coefficient_names(terms), estimates[self.intercept :])),
            intercept=estimates[0] if self.intercept else 0.0,
            objective=facts.get("objective"),
            lower_bound=facts.get("lower_bound"),
            certified=facts["certified"] and facts.get("lower_bound") is not None,
            rows=facts["rows"],
            dropped_rows=facts["dropped"],
            passes=0,
            _terms=tuple(terms),
            _has_intercept=self.intercept,
            _formula=self.formula,
            _unidentified=tuple((name, row[WEIGHT]) for name, row in weights if row.get(WEIGHT)),
            **dict(self.shared),
        )
        if not self.errors:
            return model
        errors = {k: e["std_error"] or np.nan for (k, _), e in zip(model._estimates, own)}
        doubts, kind = tuple(filter(None, [facts["warning"]])), facts.get(METHOD) or self.errors
        inference = Inference(facts["df"], doubts=doubts, method=kind)
        return replace(model, standard_errors=errors, _inference=inference)

    def described(self, key: str) -> str:
        """Format a group's key for a message, as name=value pairs."""
        parts = []
        for each in self.by:
            length, _, rest = key.partition(":")
            if key.startswith("null"):
                text, key = "null", key[5:]
            else:
                text, key = rest[: int(length)], rest[int(length) + 1 :]
            parts.append(f"{each.name}={text}")
        return ", ".join(parts)

    def dumps(self, coefficients: int) -> str:
        return json.dumps(
            {
                "format": FORMAT,
                "version": VERSION,
                "coefficients": coefficients,
                "by": [[each.name, each.kind] for each in self.by],
                "label": self.label,
                "quantiles": self.quantiles,
                "features": list(map(saved_terms.term_entry, self.terms)),
                "has_intercept": self.intercept,
                "formula": self.formula and saved_terms.formula_entry(self.formula),
                "guards": list(map(saved_terms.term_entry, self.guards)),
                "errors": self.errors,
                "shared": document.plain_entry(dict(self.shared)),
            }
        )

    @classmethod
    def loads(cls, text: str, source: str) -> "GroupLayout":
        try:
            saved: dict[str, Any] = json.loads(text)
            require("format", saved["format"] == FORMAT)
            if saved["version"] > VERSION:
                raise InputError(f"{source} has a newer format; upgrade sparkl1 to read it")
            require("by", list_of(list_of(is_text))(saved["by"]) and bool(saved["by"]))
            require("label", is_text(saved["label"]) and is_flag(saved["has_intercept"]))
            require("quantiles", list_of(is_number)(saved["quantiles"]) and saved["quantiles"])
            terms = tuple(saved_terms.read_terms(saved["features"]))
            if formula := saved["formula"] and saved_terms.read_formula(saved["formula"]):
                saved_terms.check_formula(formula, terms)
            by, quantiles = tuple(Term(*each) for each in saved["by"]), tuple(saved["quantiles"])
            guards = tuple(saved_terms.read_terms(saved.get("guards", [])))
            require("errors", is_text(errors := saved.get("errors", "")))
            require("shared", is_object(shared := saved.get("shared", {})))
            shared = tuple(document.plain_fields(shared, SHARED if shared else ()).items())
        except InputError:
            raise
        except (DamagedError, KeyError, TypeError, ValueError):
            raise InputError(f"{source} is damaged: its header is invalid") from None
        intercept = saved["has_intercept"]
        return cls(
            by, saved["label"], quantiles, terms, intercept, formula or None, shared, errors, guards
        )


def has_coefficient(terms: Sequence[Term], intercept: bool) -> Mask:
    """Mark the slots of these terms that have a coefficient, which is all but the references."""
    own = ([False] * (bool(t.levels) and t.has_reference) + [True] * t.width for t in terms)
    return np.array([True] * intercept + [each for flags in own for each in flags])
