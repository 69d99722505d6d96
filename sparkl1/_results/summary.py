"""A fit as a table to read: text in a terminal, HTML in a notebook."""

import html
import math
from statistics import NormalDist

from sparkl1._results.record import Record

Z_95 = NormalDist().inv_cdf(0.975)


class Summary(str):
    """The text of the summary, which a notebook shows as HTML."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(record: Record) -> Summary:
    title, table, facts = _title(record), _table(record), _facts(record)
    widths = [max(map(len, column)) for column in zip(*table)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in table
    ]
    summary = Summary(
        "\n".join([title, "", *lines, "", *(f"{name:<12}{fact}" for name, fact in facts)])
    )
    rows = [_html_row(row, "td" if number else "th") for number, row in enumerate(table)]
    summary._html = (
        f"<table><caption>{html.escape(title)}</caption>{''.join(rows)}</table>"
        f"<table>{''.join(_html_row(list(fact), 'td') for fact in facts)}</table>"
    )
    return summary


def estimates(record: Record) -> list[tuple[str, float]]:
    return [("intercept", record.intercept)] * record._has_intercept + [
        *record.coefficients.items()
    ]


def _html_row(cells: list[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


def _title(record: Record) -> str:
    loss = (
        f"L{record.p:g} regression" if record.quantile is None else f"Quantile {record.quantile:g}"
    )
    return f"{loss} of {_printable(record.label)} ({record.method})"


def _table(record: Record) -> list[list[str]]:
    errors = record.standard_errors
    table = [
        ["", "estimate", *(["std. error", "95% low", "95% high", "p-value"] if errors else [])]
    ]
    for name, value in estimates(record):
        row = [_printable(name), "aliased" if name in record._aliased else f"{value:.8g}"]
        if errors and errors[name] > 0:
            error = errors[name]
            p_value = math.erfc(abs(value) / error / math.sqrt(2))
            row += [f"{error:.4g}", f"{value - Z_95 * error:.6g}", f"{value + Z_95 * error:.6g}"]
            row.append("<1e-16" if p_value < 1e-16 else f"{p_value:.2g}")
        table.append(row + ["-"] * (len(table[0]) - len(row)))
    return table


def _facts(record: Record) -> list[tuple[str, str]]:
    dropped = f" ({record.dropped_rows:,} dropped as missing)" if record.dropped_rows else ""
    facts = [("rows", f"{record.rows:,}{dropped}")]
    if record.objective is not None:
        facts.append(("objective", f"{record.objective:.12g}"))
    if record.objective is None or record.lower_bound is None:
        facts.append(("optimum", "approximate, with no proof"))
    else:
        gap = record.objective - record.lower_bound
        state = "certified" if record.certified else "NOT certified"
        facts.append(("optimum", f"{state}; gap {gap:.2g} to the bound {record.lower_bound:.12g}"))
    if record.pseudo_r2 is not None:
        facts.append(("pseudo R²", f"{record.pseudo_r2:.4f}"))
    times = ", ".join(f"{name} {seconds:.1f} s" for name, seconds in record._timings)
    return [*facts, ("passes", f"{record.passes}" + (f": {times}" if times else ""))]
