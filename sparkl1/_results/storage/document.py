"""Write and read the model file format, which is versioned JSON. See docs/formats.md."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from sparkl1._data.design.formulas.formula import Formula
from sparkl1._data.design.terms import Term, coefficient_names
from sparkl1._errors import InputError
from sparkl1._results.record import Record
from sparkl1._results.storage import saved_inference
from sparkl1._results.storage.checks import (
    DamagedError,
    is_count,
    is_flag,
    is_number,
    is_object,
    is_text,
    list_of,
    optional,
    require,
)
from sparkl1._results.storage.files import GROUPS_HINT
from sparkl1._results.storage.saved_terms import (
    check_formula,
    formula_entry,
    read_formula,
    read_terms,
    term_entry,
)

FORMAT, VERSION = "sparkl1-model", 2


def _pair(value: Any) -> bool:
    """Tell whether this is a name, or null, and a number."""
    is_pair = isinstance(value, list) and len(value) == 2
    return is_pair and optional(is_text)(value[0]) and is_number(value[1])


def _calibration(value: Any) -> bool:
    return is_object(value) and is_number(value.get("shift")) and is_count(value.get("rows"))


def _same(value: Any) -> Any:
    return value


class _Field(NamedTuple):
    """This checks, reads and writes a `Record` field. Its key drops any leading underscore."""

    is_valid: Callable[[Any], bool]
    read: Callable[[Any], Any] = _same
    write: Callable[[Any], Any] = _same


# `_entry` and `_arguments` finish those fields that refer to the terms or to each other.
_FIELDS = {
    "label": _Field(is_text),
    "method": _Field(is_text),
    "quantile": _Field(optional(lambda value: is_number(value) and 0 < value < 1)),
    "p": _Field(optional(lambda value: is_number(value) and value >= 1)),
    "alpha": _Field(lambda value: is_number(value) and value >= 0),
    "coefficients": _Field(list_of(is_number)),
    "intercept": _Field(is_number, float),
    "objective": _Field(optional(is_number)),
    "lower_bound": _Field(optional(is_number)),
    "certified": _Field(is_flag),
    "rows": _Field(is_count),
    "dropped_rows": _Field(is_count),
    "passes": _Field(is_count),
    "standard_errors": _Field(optional(list_of(optional(is_number)))),
    "pseudo_r2": _Field(optional(is_number)),
    "calibration": _Field(optional(_calibration)),
    "version": _Field(optional(is_text)),
    "fitted_at": _Field(optional(is_text)),
    "_has_intercept": _Field(is_flag),
    "_aliased": _Field(list_of(is_text), tuple),
    "_absorbed": _Field(list_of(is_text), tuple),
    "_unidentified": _Field(list_of(_pair), lambda pairs: tuple(map(tuple, pairs))),
    "_timings": _Field(list_of(_pair), lambda pairs: tuple(map(tuple, pairs))),
    "_orders": _Field(
        lambda orders: is_object(orders) and all(map(list_of(is_text), orders.values())),
        lambda orders: tuple((name, tuple(levels)) for name, levels in orders.items()),
        dict,
    ),
    "_fields": _Field(list_of(list_of(is_text)), lambda paths: tuple(map(tuple, paths))),
    "_label_kind": _Field(lambda kind: kind in (None, "number", "boolean", "date", "timestamp")),
    "_options": _Field(
        lambda options: is_object(options) and all(map(is_text, options.values())),
        lambda options: tuple(options.items()),
        dict,
    ),
}
# What earlier releases did not save.
_ABSENT: dict[str, Any] = {"orders": {}, "fields": [], "options": {}}
_ABSENT |= {"unidentified": [], "absorbed": []}
_ABSENT |= dict.fromkeys(["calibration", "version", "fitted_at", "label_kind"])


def attributes(record: Record) -> dict[str, Any]:
    """Return the public attributes as JSON values. JSON has no NaN, so an unknown error is null."""
    entry = {name: getattr(record, name) for name in _FIELDS if not name.startswith("_")}
    if record.standard_errors is not None:
        errors = record.standard_errors.items()
        entry["standard_errors"] = {name: None if math.isnan(own) else own for name, own in errors}
    return entry


def dumps(records: Sequence[Record]) -> str:
    """Serialise models. They share terms and list numbers unnamed, so a level is spelt once."""
    terms = list(dict.fromkeys(term for record in records for term in record._terms))
    places = {term: place for place, term in enumerate(terms)}
    formulas = list(dict.fromkeys(filter(None, (record._formula for record in records))))
    features = _lines(map(term_entry, terms))
    models = _lines(_entry(each, places, formulas) for each in records)
    return (
        f'{{"format": "{FORMAT}", "version": {VERSION},\n'
        f'"features": {features},\n"formulas": {_lines(map(formula_entry, formulas))},\n'
        f'"models": {models}}}\n'
    )


def _lines(entries: Iterable[dict[str, Any]]) -> str:
    """Write a JSON list, an entry to a line. `indent` would be slow, and pad each level."""
    lines = (json.dumps(entry, allow_nan=False, separators=(",", ":")) for entry in entries)
    return "[\n" + ",\n".join(lines) + "\n]"


def _entry(record: Record, places: dict[Term, int], formulas: list[Formula]) -> dict[str, Any]:
    names, errors = coefficient_names(record._terms), None
    if record.standard_errors is not None:
        estimated = _with_intercept(names, record._has_intercept)
        known = map(record.standard_errors.__getitem__, estimated)
        errors = [None if math.isnan(each) else each for each in known]
    return plain_entry({name: getattr(record, name) for name in _FIELDS}) | {
        "coefficients": [record.coefficients[name] for name in names],
        "standard_errors": errors,
        "features": [places[term] for term in record._terms],
        "formula": record._formula and formulas.index(record._formula),
        "inference": record._inference and saved_inference.entry(record._inference),
    }


def plain_entry(fields: dict[str, Any]) -> dict[str, Any]:
    """Convert some fields of a `Record` to JSON's values."""
    return {name.lstrip("_"): _FIELDS[name].write(value) for name, value in fields.items()}


def plain_fields(entry: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Check and read the named fields of a `Record`."""
    entry, fields = _ABSENT | entry, {}
    for name in names:
        require(key := name.lstrip("_"), key in entry and _FIELDS[name].is_valid(entry[key]))
        fields[name] = _FIELDS[name].read(entry[key])
    return fields


def _with_intercept(names: list[str], has_intercept: bool) -> list[str]:
    return ["intercept"] * has_intercept + names


def loads(text: str | bytes, source: str) -> list[dict[str, Any]]:
    """Return the keyword arguments of each model in a document. `source` names it in errors."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        raise InputError(
            f"{source} is damaged or is not a sparkl1 model: it is not JSON{GROUPS_HINT}"
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{source} is not a sparkl1 model")
    version, entries = document.get("version", 0), document.get("models")
    if is_count(version) and version > VERSION:
        raise InputError(
            f"{source} has the newer model format {version}; upgrade sparkl1 to read it"
        )
    if version not in (1, VERSION) or not list_of(is_object)(entries) or not entries:
        raise InputError(f"{source} is damaged: it has no valid version or no models")
    try:
        if version == 1:
            return [_arguments(*_upgraded(entry)) for entry in entries]
        terms = read_terms(document.get("features"))
        require("formulas", isinstance(document.get("formulas"), list))
        formulas = list(map(read_formula, document["formulas"]))
        return [_arguments(entry, terms, formulas) for entry in entries]
    except DamagedError as error:
        raise InputError(f"{source} is damaged: {error.args[0]!r} is missing or invalid") from None


def _arguments(
    entry: dict[str, Any], shared: Sequence[Term], formulas: Sequence[Formula] = ()
) -> dict[str, Any]:
    fields = plain_fields(entry, _FIELDS)
    require("features", list_of(is_count)(entry.get("features")))
    require("features", all(place < len(shared) for place in entry["features"]))
    require("quantile", (entry["quantile"] is None) != (entry["p"] is None))
    terms = tuple(shared[place] for place in entry["features"])
    require("features", entry["has_intercept"] or bool(terms))
    if (formula := entry.get("formula")) is not None:
        require("formula", is_count(formula) and formula < len(formulas))
        check_formula(formula := formulas[formula], terms)
    names, errors = coefficient_names(terms), entry["standard_errors"]
    coefficients = _by_name("coefficients", names, entry["coefficients"])
    require("aliased", set(entry["aliased"]) <= set(names) | {"intercept"})
    require("unidentified", {name for name, _ in entry.get("unidentified", ())} <= {None, *names})
    objective, bound = entry["objective"], entry["lower_bound"]
    require("certified", not entry["certified"] or None not in (objective, bound))
    inference = None
    if errors is not None:
        estimated = _with_intercept(names, entry["has_intercept"])
        errors = _by_name("standard_errors", estimated, errors)
        if entry.get("inference") is not None:
            inference = saved_inference.read(entry["inference"], len(estimated))
    return fields | {
        "coefficients": coefficients,
        "standard_errors": errors,
        "_terms": terms,
        "_inference": inference,
        "_formula": formula,
    }


def _by_name(key: str, names: list[str], values: list[float | None]) -> dict[str, float]:
    named = dict(zip(names, [math.nan if each is None else float(each) for each in values]))
    require(key, len(named) == len(names) == len(values))
    return named


def _upgraded(entry: dict[str, Any]) -> tuple[dict[str, Any], list[Term]]:
    """Upgrade a version 1 model, which has named numbers and its own terms, all with references."""

    def listed(key: str, names: list[str]) -> list[Any]:
        require(key, is_object(entry.get(key)) and set(entry[key]) == set(names))
        return [entry[key][name] for name in names]

    require("features", list_of(is_object)(entry.get("features")))
    require("has_intercept", is_flag(entry.get("has_intercept")))
    terms = read_terms([each | {"has_reference": True} for each in entry["features"]])
    names = coefficient_names(terms)
    changes = {"features": list(range(len(terms))), "coefficients": listed("coefficients", names)}
    if entry.get("standard_errors") is not None:
        estimated = _with_intercept(names, entry["has_intercept"])
        changes["standard_errors"] = listed("standard_errors", estimated)
    return entry | changes | {"alpha": 0.0}, terms
