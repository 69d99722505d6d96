"""Write and read the terms and the formula in a model file. See docs/formats.md."""

from collections.abc import Sequence
from typing import Any

from sparkl1._data.design.formulas.formula import Formula
from sparkl1._data.design.formulas.syntax import GRAMMAR
from sparkl1._data.design.terms import Term
from sparkl1._errors import InputError
from sparkl1._results.storage.checks import (
    DamagedError,
    is_flag,
    is_number,
    is_object,
    is_text,
    list_of,
    require,
)

_TERM_KEYS = ("name", "kind", "levels", "has_reference")


def term_entry(term: Term) -> dict[str, Any]:
    return {key: getattr(term, key) for key in _TERM_KEYS}


def read_terms(features: Any) -> list[Term]:
    require("features", list_of(_is_term)(features))
    return [Term(**own | {"levels": own["levels"] and tuple(own["levels"])}) for own in features]


def _is_term(value: Any) -> bool:
    if not isinstance(value, dict) or set(value) != set(_TERM_KEYS):
        return False
    if not is_flag(value["has_reference"]):
        return False
    levels = value["levels"]
    if value["kind"] in ("text", "boolean"):
        are_distinct = list_of(is_text)(levels) and len(set(levels)) == len(levels) > 0
        return is_text(value["name"]) and are_distinct
    is_numeric = value["kind"] in ("number", "date", "timestamp")
    return is_text(value["name"]) and is_numeric and levels is None


def formula_entry(formula: Formula) -> dict[str, Any]:
    return {
        "text": formula.text,
        "columns": dict(formula.columns),
        "dot": formula.dot,
        "intercept": formula.intercept,
        "numbers": list(map(term_entry, formula.numbers)),
        "factors": {name: term and term_entry(term) for name, term in formula.factors},
        "parameters": dict(formula.parameters),
        "grammar": formula.grammar,
    }


def read_formula(saved: Any) -> Formula:
    tests = {"text": is_text, "dot": list_of(is_text), "intercept": is_flag}
    tests |= dict.fromkeys(["columns", "factors", "parameters"], is_object)
    require(
        "formula", is_object(saved) and all(test(saved.get(key)) for key, test in tests.items())
    )
    require("formula", all(map(is_text, saved["columns"].values())))
    require("parameters", all(map(list_of(is_number), saved["parameters"].values())))
    require("grammar", saved.get("grammar", 1) in range(1, GRAMMAR + 1))
    factors = saved["factors"].items()
    return Formula(
        saved["text"],
        tuple(saved["columns"].items()),
        tuple(saved["dot"]),
        saved["intercept"],
        tuple(read_terms(saved.get("numbers"))),
        tuple((name, None if term is None else read_terms([term])[0]) for name, term in factors),
        tuple((name, tuple(map(float, own))) for name, own in saved["parameters"].items()),
        grammar=saved.get("grammar", 1),
    )


def check_formula(formula: Formula, terms: Sequence[Term]) -> None:
    """Raise `DamagedError` unless the formula derives exactly these terms."""
    try:
        require(
            "formula",
            all(term and (term.levels or not key[0]) for key, term in formula.inputs.items()),
        )
        require("formula", all(term.has_reference for term in formula.inputs.values()))
        require("formula", sum(map(formula.width, formula.pieces)) == len(terms))
        derived = [(name, own.is_factor) for own in formula.pieces for name in formula.names(own)]
        require("formula", derived == [(term.name, term.levels is not None) for term in terms])
        require("parameters", formula.has_parameters)
    except (InputError, KeyError):
        raise DamagedError("formula") from None
