"""Evaluate the splines and orthogonal polynomials of one variable, from a fit's parameters."""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from sparkl1._data.design.formulas.arithmetic import Backend


def splines(x: Any, knots: tuple[float, ...], degree: int, backend: Backend) -> list[Any]:
    """Return all B-splines but the first. `knots` include the ends; the end pieces extrapolate."""
    table, columns = _pieces(knots, degree), []
    first = next((k for k in range(len(table)) if knots[k] < knots[k + 1]), len(table) - 1)
    # A piece of no length counts only at the upper end, as formulaic has it.
    pieces = [k for k in range(first, len(table)) if knots[k] < knots[k + 1] or k == len(table) - 1]
    offsets = {k: (x - knots[k]) * (1 / (knots[k + 1] - knots[k] or np.inf)) for k in pieces}
    is_after, zero = {k: x >= knots[k] for k in pieces[1:]}, x * 0.0
    for column in range(1, len(table[0])):
        cells, was_zero = zero, True
        for k in pieces:
            if (is_zero := not any(table[k][column])) and was_zero:
                continue
            own = zero if is_zero else _horner(table[k][column], offsets[k])
            cells = backend.where(is_after[k], own, cells) if k in is_after else own
            was_zero = is_zero
        columns.append(cells)
    return columns


def _horner(coefficients: Sequence[float], x: Any) -> Any:
    total: Any = coefficients[-1]
    for each in reversed(coefficients[:-1]):
        total = x * total + each
    return total


@cache
def _pieces(knots: tuple[float, ...], degree: int) -> list[list[list[float]]]:
    """Return each spline's coefficients on each interval, in a u that runs from 0 to 1 there.

    This is Cox and de Boor's recurrence on polynomials, with 0/0 = 0.
    """
    padded = np.pad(knots, degree, mode="edge")
    table = np.zeros((len(knots) - 1, len(knots) + degree - 1, degree + 1))
    for piece, (left, right) in enumerate(itertools.pairwise(knots)):
        current = np.zeros((len(padded) - 1, degree + 1))
        current[piece + degree, 0] = 1
        for order in range(1, degree + 1):
            spans = (padded[order:] - padded[:-order])[:, None]
            times_u = np.roll(current, 1, axis=1)
            rising = (left - padded[:-order, None]) * current + (right - left) * times_u
            rising /= np.where(spans > 0, spans, np.inf)
            current = rising[:-1] + (current - rising)[1:]
        table[piece] = current
    return table.tolist()


def polynomials(x: Any, recurrence: tuple[float, ...]) -> list[Any]:
    """Evaluate polynomials that are orthonormal over the fitted data, as R's `poly` does.

    `recurrence` holds the constant's value, and then a centre and a norm for each degree.
    """
    columns: list[Any] = [0.0, recurrence[0]]
    last_norm = 0.0
    for centre, norm in zip(recurrence[1::2], recurrence[2::2]):
        columns.append(((x - centre) * columns[-1] - columns[-2] * last_norm) * (1 / norm))
        last_norm = norm
    return columns[2:]
