"""This module finds the independent columns, and coordinates in which they are well conditioned."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular

from sparkl1._numeric import (
    EPS,
    Array,
    Indices,
    column_norms,
    or_one,
    rough_norms,
    weighted_quantile,
)

# A column is aliased when earlier ones explain it to this share of the numbers involved, and no row
# misses by much more than rounding does in the others.
ALIASED = 2.0**-44
LEAST_MISS, STANDS_OUT = 4 * EPS, 16.0
# What centring took out was rounded with the data, but our own arithmetic never sees it.
OFFSET_SHARE = 1 / 8
# A column is doubtful when earlier ones explain it to this share of its size, as happens if a
# dependent column was rounded to single precision or to seven decimals.
NEARLY_ALIASED = 1e-6
WIDE = 32  # columns, from which QR is slow
MOST_INFLATION = 1e8  # the sum of the columns' variance inflation factors, for a Cholesky factor
NEGLIGIBLE = 1e-11  # a smaller share of a relation among columns is rounding


@dataclass(frozen=True)
class ColumnSpace:
    kept: Indices
    whitener: Array  # whitener.T @ rows[kept] is well conditioned
    relations: dict[int, Array]  # for each aliased column, a v with 1 there and v @ rows = 0
    doubtful: Indices  # kept, though earlier columns nearly explain them


def column_space(
    rows: Array, centre: Array | None = None, hints: Array | None = None
) -> ColumnSpace:
    """Find the columns that earlier ones do not explain, as R's `lm` does.

    Rows are scaled to one size first, so that neither weights nor huge cells hide a direction.
    `centre` is what was subtracted from the columns: rounding is relative to the values before.
    `hints` are noisier combinations of rows; they count where the rows show nothing.
    """
    evidence = rows if hints is None else np.hstack([rows, hints])
    scale = typical_sizes(rows, np.abs(evidence).max(axis=1, initial=0))
    scaled = evidence / scale[:, None]
    sizes = or_one(np.abs(scaled).max(axis=0, initial=0))
    sizes[rows.shape[1] :] *= 1e3
    scaled /= sizes
    offsets = np.zeros(len(rows)) if centre is None else centre / scale
    return _space(rows, scale, scaled, scaled, offsets)


def remaining_space(rest: Array, dense: Array, row_scales: Array, centre: Array) -> ColumnSpace:
    """Apply `column_space`'s test to the rest that the levels leave of the dense columns."""
    scale = or_one(column_norms((dense * row_scales).T))
    scaled, cells = (part * row_scales / scale[:, None] for part in (rest, dense))
    return _space(rest, scale, scaled, cells, centre * scale[:1] / scale)


def rounding_share(misses: Array, terms: Array, usual: Array | float) -> float:
    """Return the share of its own and a usual row's terms by which a row may miss a relation.

    Rounding is spread over the rows, so a relation that most of them meet exactly allows little.
    """
    if not terms.any():
        return LEAST_MISS
    sizes = or_one(terms + usual)
    noise = weighted_quantile(np.abs(misses) / sizes, terms / sizes, 0.9)
    return max(LEAST_MISS, STANDS_OUT * noise)


def _space(rows: Array, scale: Array, scaled: Array, cells: Array, offsets: Array) -> ColumnSpace:
    """Judge the `scaled` columns, which came from `cells`. With offsets, column 0 is constant."""
    offsets, norms = OFFSET_SHARE * np.abs(offsets), column_norms(cells.T)

    def holds(relation: Array, kept: list[int], upper: Array) -> bool:
        real, relation = slice(rows.shape[1]), relation.copy()  # hints are too noisy for this test
        # The factor's rounding is spread over all columns, which would swamp a rare level's rows.
        for _ in range(2 if kept else 0):
            slope = (scaled[:, real] @ (relation @ scaled[:, real]))[kept]
            relation[kept] -= cho_solve((upper, False), slope, check_finite=False)
        misses, sizes = relation @ scaled[:, real], np.abs(relation)
        terms = sizes @ np.abs(cells[:, real]) + sizes @ offsets * cells[0, real]
        usual = sizes @ norms / max(1, len(misses)) ** 0.5
        return bool(
            (np.abs(misses) <= rounding_share(misses, terms, usual) * (terms + usual)).all()
        )

    kept, upper, relations = _orthogonalise(triangle(scaled), norms + offsets * norms[:1], holds)
    relations = {column: own * (scale[column] / scale) for column, own in relations.items()}
    whitener = levelled(invert_triangle(upper) / scale[kept, None], rows[kept])
    columns = np.array(kept, int)
    doubtful = columns[upper.diagonal() < NEARLY_ALIASED * column_norms(upper)]
    return ColumnSpace(columns, whitener, relations, doubtful)


def levelled(whitener: Array, rows: Array) -> Array:
    """Shrink the directions in which a few rows are so long that their other entries are lost.

    Each round is a step of the iteration for Lewis weights, and takes the root of the excess.
    """
    for _ in range(8):
        sizes = rough_norms(whitener, rows)
        if not sizes.any() or sizes.max() < 1e4 * np.median(sizes[sizes > 0]):
            break
        whitener = whitener @ ridge_inverse(whitener.T @ rows / np.sqrt(or_one(sizes)))
    return whitener


def ridge_inverse(rows: Array) -> Array:
    """Return R⁻¹ for well-scaled rows, with a tenth of a row added in each direction."""
    sizes = column_norms(rows)
    ridge = 0.1 * (np.median(sizes[sizes > 0]) if sizes.any() else 1) * np.eye(len(rows))
    return invert_triangle(triangle(np.hstack([rows, ridge])))


def _orthogonalise(
    factor: Array, magnitude: Array, holds: Callable[[Array, list[int], Array], bool]
) -> tuple[list[int], Array, dict[int, Array]]:
    """Run Gram-Schmidt in column order, skipping the columns of which only rounding is left."""
    if _is_clearly_regular(factor, magnitude):
        return list(range(len(factor))), factor * np.sign(factor.diagonal())[:, None], {}
    span, upper = np.zeros((2, *factor.shape))
    kept: list[int] = []
    relations = {}
    for column in range(len(factor)):
        rank = len(kept)
        rest, along = factor[:, column], np.zeros(rank)
        for _ in range(2):  # a second sweep makes it as accurate as Householder's method
            part = span[:rank] @ rest
            rest, along = rest - part @ span[:rank], along + part
        mix = solve_triangular(upper[:rank, :rank], along, check_finite=False) if rank else along
        length, shares = np.linalg.norm(rest), np.abs(mix) * magnitude[kept]
        relation = np.eye(1, len(factor), column)[0]
        relation[kept] = -mix
        if length > ALIASED * (magnitude[column] + shares.sum()) or (
            length and not holds(relation, kept, upper[:rank, :rank])
        ):
            span[rank], upper[:rank, rank], upper[rank, rank] = rest / length, along, length
            kept.append(column)
        else:
            relation[kept] *= shares > NEGLIGIBLE * magnitude[column]
            relations[column] = relation
    return kept, upper[: len(kept), : len(kept)], relations


def _is_clearly_regular(upper: Array, magnitude: Array) -> bool:
    """Tell whether all the columns pass the test of `_orthogonalise` with a margin."""
    if not len(upper) or not (np.abs(upper.diagonal()) > NEARLY_ALIASED * magnitude).all():
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        return bool((100 * ALIASED * magnitude @ np.abs(lapack.dtrtri(upper)[0]) < 1).all())


def triangle(rows: Array) -> Array:
    """Return the square R with R.T @ R = rows @ rows.T, by blocked QR, or by Cholesky if wide."""
    size = len(rows)
    if not size:
        return np.zeros((0, 0))
    if size >= WIDE and (upper := _by_cholesky(rows)) is not None:
        return upper
    step = max(2048, 16 * size)
    pieces = [np.linalg.qr(rows[:, i : i + step].T, "r") for i in range(0, rows.shape[1], step)]
    return np.asarray(np.linalg.qr(np.vstack([*pieces, np.zeros((size, size))]), "r"))


def _by_cholesky(rows: Array) -> Array | None:
    """Find R several times faster than QR, or return None if the squared condition is large."""
    with np.errstate(over="ignore", invalid="ignore"):
        gram = rows @ rows.T
    if not ((gram.diagonal() > 1e-200) & (gram.diagonal() < np.inf)).all():
        return None
    sizes = np.sqrt(gram.diagonal())
    upper, failed = lapack.dpotrf(gram / sizes / sizes[:, None])
    is_safe = not failed and lapack.dpotri(upper)[0].trace() < MOST_INFLATION
    return upper * sizes if is_safe else None


def invert_triangle(upper: Array) -> Array:
    return solve_triangular(upper, np.eye(len(upper)), check_finite=False) if len(upper) else upper


def regular_inverse(rows: Array) -> Array:
    """Return R⁻¹ for the rows' triangular factor R, its diagonal floored just above rounding.

    It stands in for the pseudo-inverse. A data row with any part in a direction that `rows`
    lack then gets a huge score, where the pseudo-inverse would give it none.
    """
    scale = or_one(np.abs(rows).max(axis=1, initial=0))
    padded = np.hstack([rows / scale[:, None], 1e-12 * np.eye(len(rows))])
    return invert_triangle(triangle(padded)) / scale[:, None]


def typical_sizes(rows: Array, otherwise: Array) -> Array:
    """Return the median size of each data column's non-zero cells."""
    sizes = _positive_medians(np.abs(rows[:, :: max(1, rows.shape[1] // 1000)]))
    if len(unseen := np.flatnonzero(sizes == 0)):
        sizes[unseen] = _positive_medians(np.abs(rows[unseen]))
    return np.where(sizes > 0, sizes, or_one(otherwise))


def _positive_medians(sizes: Array) -> Array:
    """Return the median of each row's non-zero entries, or 0 if it has none."""
    ordered = np.sort(np.column_stack([np.zeros(len(sizes)), sizes]), axis=1)
    middle = ordered.shape[1] - 1 - np.count_nonzero(sizes, axis=1) // 2
    return ordered[np.arange(len(sizes)), middle]
