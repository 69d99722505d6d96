"""Many quantiles of one label are solved from their neighbours, with all the rows in hand.

The plane between two solved ones is nearly known, so only a few rows near it have unknown signs.
The others become two rows, the means of those above and of those below (Portnoy and Koenker).
Pooling rows can only lower a loss, and changes nothing while each stays on its side. So if none
has crossed, the short regression's proof is a proof for all the rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sparkl1._exact import certificate
from sparkl1._exact.in_hand.small import MOST_COLUMNS, fit_small
from sparkl1._numeric import Array, Indices, Mask, or_one, weighted_quantile
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.regression import Estimate, Regression, Target
from sparkl1._threads import in_threads

FEWEST_QUANTILES = 8
RADIUS = 4.0  # standard deviations of a guess, for its band
FEWEST_PER_COLUMN = 30  # rows in a band
ATTEMPTS, MOST_ROWS = 4, 60_000  # each attempt has twice the rows
BATCH_CELLS, RESIDUAL_CELLS = 1 << 19, 1 << 23
SAMPLED_ROWS = 130_000  # for guesses
FARTHEST = 1e150  # a failed solve may give any x, and its residuals must not overflow
LONGEST_SHARE = 0.08  # of the rows; a wider band is slower than a solve from nothing
COUNTED_ROWS = 400  # in a band, among the rows that its width is read from
MEAN_SCALE = 64.0  # the means are scaled up by this and their weights down, to be nearer a row's


def is_process(targets: Sequence[Target]) -> bool:
    """Tell whether these are many quantiles of one narrow regression with no constraints."""
    first = targets[0]
    is_free = not (first.bounds or any(each.alpha for each in targets))
    is_plain = is_free and 0 < len(first.features) <= MOST_COLUMNS
    is_one = all(each.label == first.label for each in targets)
    return is_plain and is_one and len(targets) >= FEWEST_QUANTILES


def fit_process(
    rows: Sample, regressions: Sequence[Regression]
) -> tuple[dict[int, Estimate], dict[int, Array]]:
    """Return, by their places, the optima that are proven and unique, and a guess at each x."""
    targets, first = [each.target for each in regressions], regressions[0]
    if not is_process(targets) or not rows.matrix.is_dense or first.space.relations:
        return {}, {}
    if LONGEST_SHARE * len(rows) < FEWEST_PER_COLUMN * len(first.kept):
        return {}, {}
    process = _Process(rows, regressions)
    order = np.argsort([each.quantile for each in regressions]).tolist()
    process.solve_alone([order[0], order[-1]], 1 + len(rows) // SAMPLED_ROWS)
    gaps = [order]
    while gaps := [gap for gap in gaps if len(gap) > 2]:
        process.solve_between([(gap[0], gap[len(gap) // 2], gap[-1]) for gap in gaps])
        gaps = [half for g in gaps for half in (g[: len(g) // 2 + 1], g[len(g) // 2 :])]
    return process.proven, dict(enumerate(process.x))


@dataclass(frozen=True)
class _Short:
    near: Indices
    above: Mask  # for every row
    table: Array  # the near rows and the two means; the label is last
    weights: Array


class _Process:
    def __init__(self, rows: Sample, regressions: Sequence[Regression]) -> None:
        first = regressions[0]
        self.rows, self.regressions, self.weights = rows, regressions, rows.weights
        self.table = rows.matrix.select(np.append(first.kept, first.target.label)).as_array()
        self.total, self.weight = self.table @ self.weights, float(self.weights.sum())
        self.nearness = 1 / or_one(first.space.coordinates.norms(first.rows(rows)))
        stride = 1 + len(rows) // SAMPLED_ROWS
        self.some, self.some_weights = self.table[:, ::stride].copy(), self.weights[::stride]
        self.quantiles = np.array([each.quantile for each in regressions])
        self.x = np.zeros((len(regressions), len(first.kept)))  # the best guess at each
        self.proven: dict[int, Estimate] = {}

    def solve_alone(self, places: Sequence[int], stride: int = 1) -> None:
        """Guess each plane by solving for one row in so many."""
        rows, tau = self.rows.take(slice(None, None, stride)), self.quantiles[places]
        self.x[places] = list(
            in_threads(lambda k: self.regressions[k].solve_sample(rows).x, places)
        )
        self._prove(np.array(places), tau * (1 - tau) * (stride - 1))

    def solve_between(self, triples: Sequence[tuple[int, int, int]]) -> None:
        """Guess each middle plane on the line between its neighbours, with its share below it."""
        for low, middle, high in triples:
            (left, right), ends = np.diff(self.quantiles[[low, middle, high]]), self.x[[low, high]]
            over, under = self.some[-1] - ends @ self.some[:-1]
            between = np.flatnonzero((over > 0) & (under < 0))
            way = share = left / (left + right)
            if len(between) >= FEWEST_PER_COLUMN:
                ways = over[between] / (over[between] - under[between])
                way = weighted_quantile(ways, self.some_weights[between], share)
            self.x[middle] = ends[0] + way * (ends[1] - ends[0])
        left, right = np.diff(self.quantiles[np.array(triples)]).T
        self._prove(np.array(triples)[:, 1], left * right / (left + right))

    def _prove(self, places: Indices, variances: Array) -> None:
        """Solve from the guesses. Their errors are those of a Brownian bridge in the quantile."""
        columns = self.x.shape[1]
        sizes = 2 * RADIUS * np.sqrt(columns * variances * len(self.rows))
        size = int(max(FEWEST_PER_COLUMN * columns, sizes.mean()))
        for _ in range(ATTEMPTS):
            if size > min(MOST_ROWS, LONGEST_SHARE * len(self.rows)):
                break
            count = max(1, BATCH_CELLS // (size * columns))
            batches = np.array_split(places, -(-len(places) // count))
            again = in_threads(lambda batch: self._attempt(batch, size), batches)  # noqa: B023
            if not len(places := np.concatenate(list(again)).astype(int)):
                return
            size *= 2
        if variances.any():  # their neighbours need better guesses
            self.solve_alone(places.tolist())

    def _attempt(self, places: Indices, size: int) -> list[int]:
        """Solve with bands of about this size, and return the places that need a wider one."""
        shorts = [self._shortened(each, size) for each in self._residuals(places)]
        length = max(len(each.weights) for each in shorts)
        table, weights = (
            np.zeros((len(places), len(self.table), length)),
            np.zeros((len(places), length)),
        )
        for short, own_table, own_weights in zip(shorts, table, weights):
            own_table[:, : len(short.weights)], own_weights[: len(short.weights)] = (
                short.table,
                short.weights,
            )
        fits = fit_small(
            table[:, :-1], table[:, -1], weights, self.quantiles[places, None], self.x[places]
        )
        guesses, again = self.x[places], []
        self.x[places] = np.where(np.abs(fits.x) < FARTHEST, fits.x, 0)
        for k, (place, short, r) in enumerate(zip(places, shorts, self._residuals(places))):
            crossed = (r > 0) != short.above
            crossed[short.near] = False
            if crossed.any():
                again.append(place)
                if np.count_nonzero(crossed) > size:  # the band missed, and the step is wild
                    self.x[place] = guesses[k]
            elif fits.certified[k] and fits.is_unique[k]:
                own = Estimate(
                    self.regressions[place], fits.x[k], fits.objective[k], fits.lower_bound[k], True
                )
                if estimate := certificate.with_pooled_rounding(own):
                    self.proven[int(place)] = estimate
        return again

    def _shortened(self, residuals: Array, size: int) -> _Short:
        distances, stride = np.abs(residuals) * self.nearness, max(1, size // COUNTED_ROWS)
        width = np.partition(distances[::stride], size // stride)[size // stride]
        near, above = np.flatnonzero(distances <= width)[: 2 * size], residuals > 0
        table, weights = self.table.take(near, axis=1), self.weights[near]
        far = self.weights * above
        far[near] = 0
        sums, weight = self.table @ far, float(far.sum())
        has_below = np.count_nonzero(above) + np.count_nonzero(~above[near]) < len(above)
        masses = np.array([weight, has_below * (self.weight - weight - weights.sum())])
        means = (
            np.column_stack([sums, self.total - sums - table @ weights])
            * (masses > 0)
            / or_one(masses)
        )
        return _Short(
            near,
            above,
            np.hstack([table, MEAN_SCALE * means]),
            np.append(weights, masses / MEAN_SCALE),
        )

    def _residuals(self, places: Indices) -> Iterator[Array]:
        planes = np.column_stack([-self.x[places], np.ones(len(places))])
        step = max(1, RESIDUAL_CELLS // len(self.rows))
        for start in range(0, len(planes), step):
            yield from planes[start : start + step] @ self.table
