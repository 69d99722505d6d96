"""Set models side by side, as text, HTML, LaTeX and data."""

import html
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa

from sparkl1._errors import InputError, explaining
from sparkl1._results.model import Model, as_list
from sparkl1._results.report.entries import Coefficient, FoldedFactor, entries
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
_NUMBER = re.compile(r"\(?-?[\d.,]+(e[-+]\d+)?\)?")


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
def compare(models: Sequence[Model] | Mapping[str, Model]) -> Comparison:
    """Return a table with a column for each model. A dict's keys are the columns' titles.

    Standard errors stand in brackets. A factor of more than 30 levels, or one after a formula's
    bar, gets one line. The result has `to_latex()`, `to_html()` and `table()`.
    """
    named = _named(models)
    blocks = [
        [["", *named]],
        list(_coefficients(list(named.values()))),
        _facts(list(named.values())),
    ]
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


def _coefficients(models: Sequence[Model]) -> Iterator[list[str]]:
    found: dict[str, dict[int, Any]] = {}
    for place, model in enumerate(models):
        for entry in entries(model, folded=model._fixed_effects):
            found.setdefault(entry.name, {})[place] = entry
    listed = {k: own for k, own in found.items() if len(found) <= MOST_LINES or not _are_zero(own)}
    folded = {
        k for k, own in listed.items() if any(isinstance(e, FoldedFactor) for e in own.values())
    }
    for name in sorted(listed, key=lambda name: (name in folded, name != "intercept")):
        cells = [_cells(listed[name].get(place)) for place in range(len(models))]
        values, errors = zip(*cells)
        yield [name, *values]
        if any(errors):
            yield ["", *errors]
    if zeros := len(found) - len(listed):
        yield [f"{zeros:,} others", *["0"] * len(models)]


def _are_zero(own: dict[int, Any]) -> bool:
    return all(isinstance(each, Coefficient) and not each.value for each in own.values())


def _cells(entry: Any) -> tuple[str, str]:
    if isinstance(entry, FoldedFactor):
        return f"{entry.levels:,} levels", ""
    if not isinstance(entry, Coefficient):
        return "reference" if entry else "", ""
    error = f"({_number(entry.error, 3)})" if entry.error > 0 else ""
    return "aliased" if entry.aliased else _number(entry.value, 4), error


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
    if _NUMBER.fullmatch(cell):
        return cell.replace("-", "$-$")
    text = "".join(_IN_LATEX.get(each, each) for each in cell)
    is_misread = text.lstrip().startswith(("[", "*"))  # as an option of the line's end before it
    return f"{{{text}}}" if is_misread else text
