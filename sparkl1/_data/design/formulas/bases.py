"""Evaluate the splines and orthogonal polynomials of one variable, from a fit's parameters."""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from sparkl1._data.design.formulas.arithmetic import Backend
from sparkl1._numeric import Array


class Stretch(NamedTuple):
    """From its start on, each spline is a polynomial in (x − origin)·scale."""

    start: float
    origin: float
    scale: float
    polynomials: list[list[float]]


def splines(x: Any, stretches: Sequence[Stretch], backend: Backend) -> list[Any]:
    """Evaluate each spline. The first stretch and the last go on for ever."""
    offsets, zero = [(x - each.origin) * each.scale for each in stretches], x * 0.0
    are_after, columns = [None, *(x >= each.start for each in stretches[1:])], []
    for polynomials in zip(*(each.polynomials for each in stretches)):
        cells, was_zero = zero, True
        for polynomial, offset, is_after in zip(polynomials, offsets, are_after):
            if (is_zero := not any(polynomial)) and was_zero:
                continue
            own = zero if is_zero else horner(polynomial, offset)
            cells = own if is_after is None else backend.where(is_after, own, cells)
            was_zero = is_zero
        columns.append(cells)
    return columns


def located(x: Any, stretches: Sequence[Stretch], backend: Backend) -> tuple[Any, Any]:
    """Return the number of the stretch that holds x, and the variable of its polynomials."""
    place, offset = backend.number(0), (x - stretches[0].origin) * stretches[0].scale
    for number, stretch in enumerate(stretches[1:], 1):
        place = backend.where(is_after := x >= stretch.start, backend.number(number), place)
        offset = backend.where(is_after, (x - stretch.origin) * stretch.scale, offset)
    return place, offset


def combined(stretches: Sequence[Stretch], coefficients: Array) -> Array:
    """Sum the splines into one curve. Return its coefficients by power, and then by stretch."""
    sums = (coefficients @ stretch.polynomials for stretch in stretches)
    return np.array(list(itertools.zip_longest(*sums, fillvalue=0.0)))


@cache
def b_splines(knots: tuple[float, ...], degree: int) -> list[Stretch]:
    """Return all B-splines but the first. `knots` include the ends."""
    table = _pieces(knots, degree)
    first = next((k for k in range(len(table)) if knots[k] < knots[k + 1]), len(table) - 1)
    # A piece of no length counts only at the upper end, as formulaic has it.
    pieces = [k for k in range(first, len(table)) if knots[k] < knots[k + 1] or k == len(table) - 1]
    scales = {k: 1 / (knots[k + 1] - knots[k] or np.inf) for k in pieces}
    return [Stretch(knots[k], knots[k], scales[k], table[k, 1:].tolist()) for k in pieces]


def rising(splines: Sequence[Stretch]) -> list[Stretch]:
    """Sum each B-spline with all the later ones. Those sums only rise, from 0 to 1."""
    sums = (np.cumsum(stretch.polynomials[::-1], axis=0)[::-1] for stretch in splines)
    return [stretch._replace(polynomials=own.tolist()) for stretch, own in zip(splines, sums)]


@cache
def natural_splines(knots: tuple[float, ...]) -> list[Stretch]:
    """Return R's basis of the cubic splines that are straight beyond the ends.

    It is what Householder's QR leaves orthogonal to the B-splines' curvatures at the two ends.
    """
    cubic = b_splines(knots, 3)
    first, last = (np.array(each.polynomials) for each in (cubic[0], cubic[-1]))
    curvatures = (
        first @ [0, 0, 2, 0] * cubic[0].scale ** 2,
        last @ [0, 0, 2, 6] * cubic[-1].scale ** 2,
    )
    straight = np.linalg.qr(np.transpose(curvatures), "complete")[0][:, 2:].T
    below = cubic[0]._replace(start=-np.inf, polynomials=first[:, :2].tolist())
    above = Stretch(
        knots[-1], knots[-1], cubic[-1].scale, (last @ [[1, 0], [1, 1], [1, 2], [1, 3]]).tolist()
    )
    return [
        own._replace(polynomials=(straight @ own.polynomials).tolist())
        for own in (below, *cubic, above)
    ]


def horner(coefficients: Sequence[Any], x: Any) -> Any:
    total: Any = coefficients[-1]
    for each in reversed(coefficients[:-1]):
        total = x * total + each
    return total


def _pieces(knots: tuple[float, ...], degree: int) -> Array:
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
            up = (left - padded[:-order, None]) * current + (right - left) * times_u
            up /= np.where(spans > 0, spans, np.inf)
            current = up[:-1] + (current - up)[1:]
        table[piece] = current
    return table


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
