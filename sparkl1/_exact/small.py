"""Many small, well-behaved regressions are solved at once, and proven as in `certificate.py`."""

from dataclasses import dataclass

import numpy as np

from sparkl1._exact.certificate import is_balanced, judge_gap
from sparkl1._linalg.rank import NEARLY_ALIASED
from sparkl1._linalg.ties import TIE
from sparkl1._numeric import EPS, Array, Indices, Mask, hashed_uniform, unrelated_numbers
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.regression import Estimate, Regression
from sparkl1._solvers.simplex.batched import Programs, pivot_together
from sparkl1._solvers.simplex.pivoting import FREE

MOST_ROWS, MOST_COLUMNS = 4000, 24  # beyond, an interior point is faster than pivots
BATCH_CELLS = 1 << 17  # of regressions that are solved together, and then stay in cache
WIDEST_WEIGHTS = 1e6  # their ratio: lighter rows could hide in the rounding of the others
JITTER = 1e-10  # of the mean residual, to break ties
TILT = 1e-9  # of a row's slope, to prefer among optima the one that any other fit would
FLAT = 1e-7  # of a row's weight: a dual so near its bound may mean that there are other optima


@dataclass(frozen=True)
class SmallFits:
    """Each array has an entry for each regression, which is of use only if it is `certified`."""

    x: Array
    objective: Array
    lower_bound: Array
    certified: Mask
    is_unique: Mask


def is_small(rows: Indices | int, columns: int) -> Mask:
    return (columns < np.asarray(rows)) & (rows <= MOST_ROWS) & (0 < columns <= MOST_COLUMNS)


def suits(regression: Regression, rows: Sample) -> bool:
    """Tell whether the batched simplex suits this regression. `rows` must be all the data."""
    target = regression.target
    is_plain = not (target.bounds or target.alpha or rows.matrix.factors)
    return is_plain and bool(is_small(len(rows), len(regression.kept)))


def unique_optimum(regression: Regression, rows: Sample) -> Estimate | None:
    """Fit all the data as a batch of one. Return None unless a unique optimum is proven."""
    if regression.space.relations or not suits(regression, rows):
        return None
    fits = fit_reweighted(regression, rows, rows.weights[None])
    estimate = Estimate(regression, fits.x[0], fits.objective[0], fits.lower_bound[0], True)
    return estimate if fits.certified[0] and fits.is_unique[0] else None


def fit_reweighted(regression: Regression, rows: Sample, weights: Array) -> SmallFits:
    """Fit the same regression once for each row of `weights`."""
    columns, labels = rows.values[regression.kept], rows.values[regression.target.label]
    columns, labels = (np.repeat(each[None], len(weights), axis=0) for each in (columns, labels))
    return fit_small(columns, labels, weights, regression.quantile)


def fit_small(
    rows: Array, labels: Array, weights: Array, quantile: Array | float, start: Array | None = None
) -> SmallFits:
    """Fit a batch. `rows` has the axes regression, column, row. All three arrays pad with zeros."""
    present = weights > 0
    unit = weights.max(axis=1, keepdims=True)
    weights = weights / unit
    with np.errstate(all="ignore"):
        white, whitener, usable = _whitened(rows)
        usable &= np.where(present, weights, 1).min(axis=1) * WIDEST_WEIGHTS > 1
        lower, upper = weights * (quantile - 1), weights * quantile
        fitted = (
            _combined(_summed(white, labels), white) if start is None else _combined(start, rows)
        )
        residuals = labels - fitted
        draws = hashed_uniform(np.arange(labels.shape[1], dtype=np.uint64)) - 0.5
        size = (JITTER * np.abs(residuals) + EPS * np.abs(labels)).mean(axis=1, keepdims=True)
        residuals += np.where(size > 0, size, 1) * draws
        tilt = unrelated_numbers(rows.shape[1]) @ whitener
        tilt *= (TILT * weights.mean(axis=1) / np.linalg.norm(tilt, axis=1))[:, None]
        basis, above = pivot_together(Programs(white, residuals, lower, upper, tilt))
        usable &= (basis != FREE).all(axis=1)
        vertices = _Vertices(rows, labels, lower, upper, white, whitener, basis)
        loss, bound, proven, is_unique = vertices.judge(above)
    return SmallFits(vertices.x, loss * unit[:, 0], bound * unit[:, 0], usable & proven, is_unique)


def _whitened(rows: Array) -> tuple[Array, Array, Mask]:
    """Return orthonormal columns, their R⁻¹, and whether the given ones are clearly independent."""
    factor, columns = np.linalg.qr(rows.transpose(0, 2, 1), "r"), rows.shape[1]
    diagonal = np.abs(np.diagonal(factor, axis1=1, axis2=2))
    usable = (diagonal > 10 * NEARLY_ALIASED * np.linalg.norm(factor, axis=1)).all(axis=1)
    whitener = np.linalg.inv(np.where(usable[:, None, None], factor, np.eye(columns)))
    return whitener.transpose(0, 2, 1) @ rows, whitener, usable


def _summed(rows: Array, values: Array) -> Array:
    return (rows @ values[:, :, None])[:, :, 0]


def _combined(x: Array, rows: Array) -> Array:
    return (x[:, None] @ rows)[:, 0]


class _Vertices:
    """This class finds the x that fits each basis exactly, in the original, unwhitened rows."""

    def __init__(
        self,
        rows: Array,
        labels: Array,
        lower: Array,
        upper: Array,
        white: Array,
        whitener: Array,
        basis: Indices,
    ) -> None:
        self.rows, self.labels, self.lower, self.upper = rows, labels, lower, upper
        self.white, self.held = white, (np.arange(len(basis))[:, None], basis)
        square = white.transpose(0, 2, 1)[self.held]
        is_regular = np.abs(np.linalg.det(square)) > 0
        square = np.where(is_regular[:, None, None], square, np.eye(basis.shape[1]))
        self.inverse = np.linalg.inv(square)
        exact = rows.transpose(0, 2, 1)[self.held].astype(np.longdouble)
        solver, x = whitener @ self.inverse, np.zeros(basis.shape, np.longdouble)
        for _ in range(3):
            x += _summed(solver, (labels[self.held] - _summed(exact, x)).astype(np.float64))
        least = np.where(labels == 0, np.inf, np.abs(labels)).min(axis=1, keepdims=True)
        self.smallest_label = np.where(least < np.inf, least, 0)
        is_noise = np.abs(x) * np.abs(exact).max(axis=1) < EPS * self.smallest_label
        self.x = np.where(is_noise, 0.0, x.astype(np.float64))

    def judge(self, above: Mask) -> tuple[Array, Array, Mask, Mask]:
        """Return the loss, its lower bound, whether that is a proof, and whether x is unique."""
        rows, labels, width = self.rows, self.labels, self.upper - self.lower
        duals = np.where(above, self.upper, self.lower)
        for _ in range(2):
            duals[self.held] -= _combined(_summed(self.white, duals), self.inverse)
        duals = np.clip(duals, self.lower, self.upper)
        forms = rows, self.white
        balanced = [is_balanced(_summed(own, duals), _summed(np.abs(own), width)) for own in forms]
        residuals = (labels - _combined(self.x.astype(np.longdouble), rows)).astype(np.float64)
        slopes = np.where(residuals > 0, self.upper, self.lower)
        sizes = _combined(np.abs(self.x), np.abs(rows))
        ties = TIE * (np.maximum(np.abs(labels), self.smallest_label) + sizes)
        loss, label_size = (slopes * residuals).sum(axis=1), (width * np.abs(labels)).sum(axis=1)
        rounding = 2 * float(np.finfo(np.longdouble).eps) * (width * sizes).sum(axis=1)
        bound, is_proven = judge_gap(residuals, slopes, duals, ties, loss, rounding, label_size)
        room = np.minimum(duals - self.lower, self.upper - duals)[self.held]
        is_unique = np.asarray((room > FLAT * width[self.held]).all(axis=1))
        return loss, bound, balanced[0] & balanced[1] & is_proven, is_unique
