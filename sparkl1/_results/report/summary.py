"""Format a fit as a readable table: text in a terminal, and HTML in a notebook."""

import html
from collections.abc import Sequence
from typing import NamedTuple

from sparkl1._results.record import Record
from sparkl1._results.report.entries import Coefficient, FoldedFactor, Reference, entries

NO_MATH = 'class="tex2jax_ignore mathjax_ignore"'  # or a notebook would typeset a name with $
MOST_LINES = 200  # beyond so many, the coefficients that are 0 share one line


class Summary(str):
    """This string holds the text of a summary, and a notebook shows it as HTML."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class _Note(NamedTuple):
    """A note is a row whose text runs across the columns of numbers."""

    name: str
    text: str


_Row = list[str] | _Note


def summarise(record: Record) -> Summary:
    title, table, facts = _title(record), _table(record), _facts(record)
    widths = [max(map(len, column)) for column in zip(*(r for r in table if isinstance(r, list)))]
    widths[0] = max(len(row[0]) for row in table)
    lines = [_text_row(row, widths) for row in table]
    summary = Summary(
        "\n".join([title, "", *lines, "", *(f"{name:<12}{fact}" for name, fact in facts)])
    )
    rows = [_html_row(table[0], "th")] + [
        _html_note(row, len(widths)) if isinstance(row, _Note) else _html_row(row, "td")
        for row in table[1:]
    ]
    summary._html = (
        f"<table {NO_MATH}><caption>{html.escape(title)}</caption>{''.join(rows)}</table>"
        f"<table {NO_MATH}>{''.join(_html_row(list(fact), 'td') for fact in facts)}</table>"
    )
    return summary


def _text_row(row: _Row, widths: list[int]) -> str:
    cells = [row.text] if isinstance(row, _Note) else map(str.rjust, row[1:], widths[1:])
    return "  ".join([row[0].ljust(widths[0]), *cells]).rstrip()


def _html_note(note: _Note, columns: int) -> str:
    name, text = map(html.escape, note)
    return f'<tr><td>{name}</td><td colspan="{columns - 1}">{text}</td></tr>'


def _html_row(cells: Sequence[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


def _title(record: Record) -> str:
    loss = (
        f"L{record.p:g} regression" if record.quantile is None else f"Quantile {record.quantile:g}"
    )
    lasso = f", lasso with alpha {record.alpha:g}" * bool(record.alpha)
    return f"{loss} of {printable(record.label)} ({record.method}{lasso})"


def _table(record: Record) -> list[_Row]:
    inference = ["std. error", "95% low", "95% high", "p-value"] if record.standard_errors else []
    table: list[_Row] = [["", "estimate", *inference]]
    listed = found = entries(record)
    if len(found) > MOST_LINES:
        listed = [each for each in found if not isinstance(each, Coefficient) or each.value]
    for entry in listed:
        if isinstance(entry, FoldedFactor):
            table.append(_Note(printable(entry.name), _described(entry)))
        elif isinstance(entry, Reference):
            table.append([printable(entry.name), "reference", *[""] * len(inference)])
        else:
            row = [printable(entry.name), entry.excuse or f"{entry.value:.8g}"]
            table.append(row + _inference(entry) if inference else row)
    if zeros := len(found) - len(listed):
        table.append(_Note(f"{zeros:,} others", "0" if record.alpha else "0, or aliased"))
    return table


def _inference(coefficient: Coefficient) -> list[str]:
    error, p_value = coefficient.error, coefficient.p_value
    if not error > 0:
        return ["-"] * 4
    return [
        f"{error:.4g}",
        f"{coefficient.low:.6g}",
        f"{coefficient.high:.6g}",
        "<1e-16" if p_value < 1e-16 else f"{p_value:.2g}",
    ]


def _described(factor: FoldedFactor) -> str:
    reference = "no reference" if factor.reference is None else f"reference {factor.reference!r}"
    text = f"{factor.levels:,} levels, {reference}"
    if factor.aliased:
        text += f", {factor.aliased:,} aliased"
    if len(factor.effects):
        least, lower, median, upper, most = factor.percentiles(0, 25, 50, 75, 100)
        text += f"; effects {least:.4g} to {most:.4g}"
        text += f", quartiles {lower:.4g}, {median:.4g}, {upper:.4g}"
    return text


def _facts(record: Record) -> list[tuple[str, str]]:
    dropped = f" ({record.dropped_rows:,} dropped as missing)" if record.dropped_rows else ""
    facts = [("rows", f"{record.rows:,}{dropped}")]
    if record._offsets:
        facts.append(("offset", printable(record._offsets)))
    if record.objective is not None:
        facts.append(("objective", f"{record.objective:.12g}"))
    if calibration := record.calibration:
        moved = f"the intercept moved by {calibration['shift']:.8g}"
        facts.append(("calibrated", f"on {calibration['rows']:,} held-out rows; {moved}"))
        facts.append(("optimum", "not claimed, since the model was moved from it"))
    elif record.objective is None or record.lower_bound is None:
        facts.append(("optimum", "approximate, with no proof"))
    else:
        gap = record.objective - record.lower_bound
        state = "certified" if record.certified else "NOT certified"
        facts.append(("optimum", f"{state}; gap {gap:.2g} to the bound {record.lower_bound:.12g}"))
    if record.standard_errors is not None:
        facts.append(("errors", record._errors.describe()))
        facts += [("warning", each) for each in record._errors.doubts]
    if record.pseudo_r2 is not None:
        facts.append(("pseudo R²", f"{record.pseudo_r2:.4f}"))
    times = ", ".join(f"{name} {seconds:.1f} s" for name, seconds in record._timings)
    return [*facts, ("passes", f"{record.passes}" + (f": {times}" if times else ""))]
