"""Many small, well-behaved regressions are solved at once, and proven as in `certificate.py`."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparkl1._exact.certificate import is_balanced, judge_gap
from sparkl1._exact.uniqueness import FAR, NOTABLE
from sparkl1._linalg.rank import ALIASED, NEARLY_ALIASED
from sparkl1._linalg.ties import TIE
from sparkl1._numeric import EPS, Array, Indices, Mask, hashed_uniform, or_one, unrelated_numbers
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.regression import Estimate, Regression
from sparkl1._solvers.simplex.batched import Programs, pivot_together
from sparkl1._solvers.simplex.pivoting import FREE, SMALLEST_OPTIONAL_PIVOT

MOST_ROWS, MOST_COLUMNS = 4000, 24  # beyond, an interior point is faster than pivots
BATCH_CELLS = 1 << 17  # of regressions that are solved together, and then stay in cache
WIDEST_WEIGHTS = 1e6  # their ratio: lighter rows could hide in the rounding of the others
JITTER = 1e-10  # of the mean residual, to break ties
TILT = 1e-9  # of a row's slope, to prefer among optima the one that any other fit would
FLAT = 1e-7  # of a row's weight: a dual so near its bound may mean that there are other optima
LIGHTEST_PENALTY = 10 / WIDEST_WEIGHTS  # of the heaviest row's weight
NEARLY_ZERO = 1e-13  # of the mean label, for a penalised coefficient times its column's mean cell


@dataclass(frozen=True)
class Edges:
    """Each basis row can leave a vertex to two sides. These are the edges to the cheaper ones."""

    directions: Array  # regression, basis row, column
    is_flat: Mask
    descends: Mask  # by more than rounding, though perhaps by less than the proof allows
    residuals: Array  # at the vertex, and 0 for tied rows
    sides: Array  # 1 above, -1 below and 0 in the basis; a tied row's is that of its tie-break


@dataclass(frozen=True)
class SmallFits:
    """Each array has an entry for each regression, which is of use only if it is `certified`."""

    x: Array
    objective: Array
    lower_bound: Array
    certified: Mask
    edges: Edges

    @cached_property
    def is_unique(self) -> Mask:
        return np.asarray(~self.edges.is_flat.any(axis=1))


def is_small(rows: Indices | int, columns: Indices | int, is_penalised: bool = False) -> Mask:
    fewest = 0 if is_penalised else columns  # the penalty brings a row for each column
    is_narrow = (columns > 0) & (columns <= MOST_COLUMNS)
    return (fewest < np.asarray(rows)) & (rows <= MOST_ROWS) & is_narrow


def suits(regression: Regression, rows: Sample) -> bool:
    """Tell whether the batched simplex suits this regression. `rows` must be all the data."""
    target = regression.target
    is_plain = rows.matrix.is_dense and not (target.bounds or target.alpha)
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


@dataclass(frozen=True)
class Batch:
    """A batch holds different regressions. Each must get the fit that it would get by itself."""

    rows: Array  # as for `fit_small`, and padded with columns of zeros too
    labels: Array
    weights: Array
    penalties: Array  # the price of each coefficient's size: infinite to leave a column out

    def fit(self, quantile: float) -> tuple[SmallFits, Mask]:
        """Certify only the optima that the usual solver would choose. Mark ambiguous columns."""
        rows, labels, weights, is_data = self._program
        places = np.cumsum(np.isfinite(self.penalties), axis=1) - 1
        preference = unrelated_numbers(rows.shape[1])[places] * ~self._pinned
        quantiles = np.where(is_data, quantile, 0.5)
        fits = fit_small(rows, labels, weights, quantiles, preference=preference)
        x, edges = np.where(self._pinned, 0.0, fits.x), fits.edges
        with np.errstate(all="ignore"):
            # The tilt is lost in rounding beside a column of another scale, or hides a tiny alpha.
            is_wrong = edges.descends | ~(_summed(edges.directions, preference) > 0)
            is_lost = (self.penalties > 0) & (self.penalties < TIE * self._magnitudes)
            is_wrong |= is_lost.any(axis=1, keepdims=True)  # then rounding chooses among optima
            is_doubted = (edges.is_flat & is_wrong).any(axis=1)
            is_doubted |= self._has_inexact_zero(x)
            return replace(fits, x=x, certified=fits.certified & ~is_doubted), self._ambiguous(
                edges
            )

    @cached_property
    def _magnitudes(self) -> Array:
        return _summed(np.abs(self.rows), self.weights)

    @cached_property
    def _pinned(self) -> Mask:
        """Mark the coefficients that are 0 in every optimum: they cost more than they can gain."""
        return self.penalties > self._magnitudes

    @cached_property
    def _program(self) -> tuple[Array, Array, Array, Mask]:
        """Return the rows, labels and weights with a row for each penalty, and which are data.

        A pinned column is cleared, so that its row holds it at 0 at any price.
        """
        pinned, length = self._pinned, self.labels.shape[1]
        if not self.penalties.any():
            return self.rows, self.labels, self.weights, np.ones(length, bool)
        # At the median a row costs half of weight times cell. The cell is as large as the column's
        # others, unless the weight would then be too unlike theirs.
        prices, heaviest = 2 * self.penalties, self.weights.max(axis=1, keepdims=True)
        units = or_one(self._magnitudes / self.weights.sum(axis=1, keepdims=True))
        weights = np.clip(prices / units, LIGHTEST_PENALTY * heaviest, heaviest)
        cells = np.where(pinned, 1, prices / weights)[:, None] * np.eye(pinned.shape[1])
        return (
            np.concatenate([self.rows * ~pinned[:, :, None], cells], axis=2),
            np.hstack([self.labels, np.zeros(pinned.shape)]),
            np.hstack([self.weights, weights * (prices > 0)]),
            np.arange(length + pinned.shape[1]) < length,
        )

    def _ambiguous(self, edges: Edges) -> Mask:
        """Mark each regression's columns that move far along a flat edge: see `uniqueness.py`."""
        rows, _, _, is_data = self._program
        owners, marked = np.nonzero(edges.is_flat)[0], np.zeros(rows.shape[:2], bool)
        if not len(owners):
            return marked
        changes, sizes = (edges.directions @ rows)[edges.is_flat], np.abs(edges.residuals[owners])
        closing = changes * edges.sides[owners]
        ahead = closing > SMALLEST_OPTIONAL_PIVOT * np.abs(changes).max(axis=1, keepdims=True)
        lengths = np.where(ahead, sizes / closing, np.inf).min(axis=1)
        moves, mass = np.abs(changes[:, is_data]), self.weights[owners]
        reach = lengths * (mass * moves**2).sum(axis=1) * moves.sum(axis=1)
        usual = (mass * moves * sizes[:, is_data]).sum(axis=1) * np.linalg.norm(moves, axis=1)
        steps = np.abs(edges.directions[edges.is_flat]) * self._magnitudes[owners]
        is_notable = steps >= NOTABLE * steps.max(axis=1, keepdims=True)
        np.logical_or.at(marked, owners, is_notable & (reach > FAR * usual)[:, None])
        return marked

    def _has_inexact_zero(self, x: Array) -> Mask:
        label_sizes = (self.weights * np.abs(self.labels)).sum(axis=1, keepdims=True)
        is_tiny = np.abs(x) * self._magnitudes < NEARLY_ZERO * label_sizes
        return np.asarray((is_tiny & (x != 0) & (self.penalties > 0)).any(axis=1))


def plainly_aliased(rows: Array) -> Mask:
    """Mark each regression's columns that earlier ones explain, but for a usual cell's rounding."""
    sizes, span = np.abs(rows), np.zeros_like(rows)
    logs = np.log(or_one(sizes)).sum(axis=2) / or_one(np.count_nonzero(sizes, axis=2))
    marked = np.zeros(rows.shape[:2], bool)
    for column, usual in enumerate(np.exp(logs).T):
        rest, earlier = rows[:, column] / usual[:, None], span[:, :column]
        for _ in range(2):
            rest = rest - _combined(_summed(earlier, rest), earlier)
        marked[:, column] = np.abs(rest).max(axis=1) <= ALIASED / 2
        lengths = np.where(marked[:, column], np.inf, np.linalg.norm(rest, axis=1))
        span[:, column] = rest / lengths[:, None]
    return marked


def fit_small(
    rows: Array,
    labels: Array,
    weights: Array,
    quantile: Array | float,
    start: Array | None = None,
    preference: Array | None = None,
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
        preference = unrelated_numbers(rows.shape[1])[None] if preference is None else preference
        tilt = _combined(preference, whitener)
        tilt *= (TILT * weights.mean(axis=1) / or_one(np.linalg.norm(tilt, axis=1)))[:, None]
        basis, above = pivot_together(Programs(white, residuals, lower, upper, tilt))
        usable &= (basis != FREE).all(axis=1)
        vertices = _Vertices(rows, labels, lower, upper, white, whitener, basis)
        loss, bound, proven, edges = vertices.judge(above)
    return SmallFits(vertices.x, loss * unit[:, 0], bound * unit[:, 0], usable & proven, edges)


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
        self.solver, x = whitener @ self.inverse, np.zeros(basis.shape, np.longdouble)
        for _ in range(3):
            x += _summed(self.solver, (labels[self.held] - _summed(exact, x)).astype(np.float64))
        least = np.where(labels == 0, np.inf, np.abs(labels)).min(axis=1, keepdims=True)
        self.smallest_label = np.where(least < np.inf, least, 0)
        is_noise = np.abs(x) * np.abs(exact).max(axis=1) < EPS * self.smallest_label
        self.x = np.where(is_noise, 0.0, x.astype(np.float64))

    def judge(self, above: Mask) -> tuple[Array, Array, Mask, Edges]:
        """Return the loss, its lower bound, whether that is a proof, and the edges from x."""
        rows, labels, width = self.rows, self.labels, self.upper - self.lower
        duals = np.where(above, self.upper, self.lower)
        for _ in range(2):
            duals[self.held] -= _combined(_summed(self.white, duals), self.inverse)
        up, down = (duals - self.lower)[self.held], (self.upper - duals)[self.held]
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
        room, sides = np.minimum(up, down), np.where(above, 1.0, -1.0)
        sides[self.held] = 0
        edges = Edges(
            self.solver.transpose(0, 2, 1) * np.where(up < down, 1, -1)[:, :, None],
            ~(room > FLAT * width[self.held]),
            room < -TIE * width.sum(axis=1, keepdims=True),
            np.where(np.abs(residuals) > ties, residuals, 0),
            sides,
        )
        return loss, bound, balanced[0] & balanced[1] & is_proven, edges
