"""Set models side by side, as text, HTML, LaTeX and data."""

import html
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa

from sparkl1._data.columns import find_column
from sparkl1._errors import InputError, explaining
from sparkl1._results.model import Model, as_list
from sparkl1._results.report.entries import Coefficient, FoldedFactor, entries
from sparkl1._results.report.restrictions import by_entry
from sparkl1._results.report.summary import MOST_LINES, NO_MATH, Summary, printable

WIDTH = 100  # of the text; more models go on below
_Rows = list[list[str]]  # each has a name, and then a cell for each model
_IN_LATEX = {mark: f"\\{mark}" for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
    "-": "-{}",  # or two would make a dash
    "²": r"\textsuperscript{2}",
}
_NUMBER = re.compile(r"(\(?-?[\d.,]+(?:e[-+]\d+)?\)?)(\**)")
_LEGEND = "*, **, ***: p < .1, .05, .01"


class Comparison(Summary):
    """This string holds the table as text, and a notebook shows it as HTML."""

    _models: Mapping[str, Model]
    _blocks: Sequence[_Rows]  # the heading, the coefficients and the facts

    def to_html(self) -> str:
        """Return the comparison as an HTML table."""
        return self._html

    def to_latex(self) -> str:
        """Return the comparison as a LaTeX `tabular`, which needs no package."""
        lines = [r"\begin{tabular}{l" + "c" * len(self._models) + "}", r"\hline"]
        for rows in self._blocks:
            lines += [" & ".join(map(_in_latex, row)) + r" \\" for row in rows] + [r"\hline"]
        return "\n".join([*lines, r"\end{tabular}", ""])

    def table(self, level: float = 0.95) -> pa.Table:
        """Return each model's `table()`, with its title, label, quantile, rows, loss and R²."""
        tables = []
        for name, model in self._models.items():
            own = model.table(level)
            before = {"model": name, "label": model.label, "quantile": model.quantile}
            after = {"rows": model.rows, "loss": model.objective, "pseudo_r2": model.pseudo_r2}
            facts = [_repeated(each, len(own)) for each in (before, after)]
            tables.append(pa.table(facts[0] | dict(zip(own.column_names, own.columns)) | facts[1]))
        return pa.concat_tables(tables)


def _repeated(facts: dict[str, Any], count: int) -> dict[str, pa.Array]:
    typed = (pa.scalar(None, pa.float64()) if each is None else each for each in facts.values())
    return {name: pa.repeat(value, count) for name, value in zip(facts, typed)}


@explaining
def compare(
    models: Sequence[Model] | Mapping[str, Model],
    terms: str | Iterable[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    stars: bool = False,
) -> Comparison:
    """Return a table with a column for each model. A dict's keys are the columns' titles.

    Standard errors stand in brackets. A factor of more than 30 levels, or one after a formula's
    bar, gets one line. `terms` chooses the lines and their order, and `labels` renames any line.
    `digits` is the number of decimals, and `stars` marks the p-values below 0.1, 0.05 and 0.01.
    The result has `to_latex()`, `to_html()` and `table()`.
    """
    if digits is not None and (isinstance(digits, bool) or digits not in range(18)):
        raise InputError(f"digits must be a whole number from 0 to 17, not {digits!r}")
    own = list((named := _named(models)).values())
    facts = _facts(own) + [[_LEGEND, *[""] * len(own)]] * bool(stars)
    blocks = [[["", *named]], list(_coefficients(own, terms, digits, stars)), facts]
    _rename([row for rows in blocks for row in rows], labels or {})
    blocks = [[list(map(printable, row)) for row in rows] for rows in blocks]
    comparison = Comparison(_as_text(blocks))
    comparison._models, comparison._blocks, comparison._html = named, blocks, _as_html(blocks)
    return comparison


def _named(models: Any) -> dict[str, Model]:
    own = list(models.values()) if isinstance(models, Mapping) else as_list(models)
    if not own or not all(isinstance(each, Model) for each in own):
        raise InputError("compare needs a list or a dict of models")
    titles = list(map(str, models)) if isinstance(models, Mapping) else []
    titles = titles or [f"q = {each.quantile:g}" for each in own if each.quantile]
    numbered = [f"({place})" for place in range(1, len(own) + 1)]
    return dict(zip(titles if len(set(titles)) == len(own) else numbered, own))


def _rename(rows: _Rows, labels: Mapping[str, str]) -> None:
    if not isinstance(labels, Mapping):
        raise InputError("labels must map the names of lines to new ones")
    names = [row[0] for row in rows if row[0]]
    new = {names[find_column(str(name), names)]: str(label) for name, label in labels.items()}
    for row in rows:
        row[0] = new.get(row[0], row[0])


def _coefficients(
    models: Sequence[Model], terms: Any, digits: int | None, stars: bool
) -> Iterator[list[str]]:
    found = by_entry(models, terms, lambda own: entries(own, folded=own._fixed_effects), 0.95)
    listed = {k: own for k, own in found.items() if len(found) <= MOST_LINES or not _are_zero(own)}

    def position(name: str) -> tuple[bool, bool]:
        return any(isinstance(e, FoldedFactor) for e in listed[name].values()), name != "intercept"

    for name in sorted(listed, key=position) if terms is None else listed:
        cells = [_cells(listed[name].get(place), digits, stars) for place in range(len(models))]
        values, errors = zip(*cells)
        yield [name, *values]
        if any(errors):
            yield ["", *errors]
    if zeros := len(found) - len(listed):
        yield [f"{zeros:,} others", *["0"] * len(models)]


def _are_zero(own: dict[int, Any]) -> bool:
    return all(isinstance(each, Coefficient) and not each.value for each in own.values())


def _cells(entry: Any, digits: int | None, stars: bool) -> tuple[str, str]:
    if isinstance(entry, FoldedFactor):
        return f"{entry.levels:,} levels", ""
    if not isinstance(entry, Coefficient):
        return "reference" if entry else "", ""
    value, error = _number(entry.value, 4), _number(entry.error, 3)
    if digits is not None:
        value, error = (f"{number:z,.{int(digits)}f}" for number in (entry.value, entry.error))
    marks = "*" * sum(entry.p_value < limit for limit in (0.1, 0.05, 0.01)) * bool(stars)
    return entry.excuse or value + marks, f"({error})" * (entry.error > 0)


def _number(value: float | None, digits: int) -> str:
    if not value:
        return "" if value is None else "0"
    is_whole = 10 ** (digits - 1) <= abs(value) < 1e12
    return f"{value:,.0f}" if is_whole else f"{value:#.{digits}g}".removesuffix(".")


def _facts(models: Sequence[Model]) -> _Rows:
    def of(model: Model) -> dict[str, str]:
        proof = (
            "certified"
            if model.certified
            else "NOT certified"
            if model.method == "exact"
            else model.method
        )
        return {
            "label": model.label,
            "offset": model._offsets,
            "quantile": f"{model.quantile:g}" if model.quantile else "",
            "p": f"{model.p:g}" if model.p else "",
            "alpha": f"{model.alpha:g}" if any(each.alpha for each in models) else "",
            "rows": f"{model.rows:,}",
            "loss" + " with penalty" * any(each.alpha for each in models): _number(
                model.objective, 6
            ),
            "pseudo R²": "" if model.pseudo_r2 is None else f"{model.pseudo_r2:.3f}",
            "errors": "" if model.standard_errors is None else model._errors.kind,
            "optimum": proof,
        }

    facts = list(map(of, models))
    rows = ([name, *(each[name] for each in facts)] for name in facts[0])
    return [row for row in rows if any(row[1:])]


def _as_text(blocks: Sequence[_Rows]) -> str:
    names, *widths = (max(map(len, own)) for own in zip(*(row for rows in blocks for row in rows)))
    step, panels = max(1, (WIDTH - names) // (max(widths) + 2)), []
    for start in range(0, len(widths), step):
        own = widths[start : start + step]
        lines = [
            [
                "  ".join([row[0].ljust(names), *map(str.rjust, row[start + 1 :], own)]).rstrip()
                for row in rows
            ]
            for rows in blocks
        ]
        rule = "-" * (names + sum(own) + 2 * len(own))
        panels.append(f"\n{rule}\n".join(map("\n".join, lines)))
    return "\n\n".join(panels)


def _as_html(blocks: Sequence[_Rows]) -> str:
    def group(rows: _Rows, outer: str, tag: str) -> str:
        cells = (
            f'<th style="text-align: left">{html.escape(name)}</th>'
            + "".join(f'<{tag} style="text-align: center">{html.escape(k)}</{tag}>' for k in own)
            for name, *own in rows
        )
        lines = "".join(f"<tr>{each}</tr>" for each in cells)
        return f'<{outer} style="border-bottom: 1px solid">{lines}</{outer}>'

    groups = map(group, blocks, ("thead", "tbody", "tfoot"), ("th", "td", "td"))
    style = 'style="border-collapse: collapse" cellpadding="3"'
    return f"<table {NO_MATH} {style}>{''.join(groups)}</table>"


def _in_latex(cell: str) -> str:
    if found := _NUMBER.fullmatch(cell):
        return found[1].replace("-", "$-$") + f"$^{{{found[2]}}}$" * bool(found[2])
    text = "".join(_IN_LATEX.get(each, each) for each in cell)
    is_misread = text.lstrip().startswith(("[", "*"))  # as an option of the line's end before it
    return f"{{{text}}}" if is_misread else text
