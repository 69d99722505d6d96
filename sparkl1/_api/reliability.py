"""Attach standard errors to a model's coefficients, and say when they are unreliable.

The thresholds are about where, in simulations, a 95% interval began to cover less than 90%.
Those for joint tests are in `_results/report/wald.py`.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparkl1._data.columns import listing
from sparkl1._data.design.request import Design
from sparkl1._inference.assessment import Assessment
from sparkl1._inference.bandwidth import hall_sheather, normal_lean
from sparkl1._numeric import Array, Indices, Mask
from sparkl1._passes.tally import Tally
from sparkl1._problem.regression import Regression
from sparkl1._results.inference import NUMBERS_ONLY, Inference

FEWEST_ROWS, FEWEST_CLUSTERS = 30, 30  # if they are uneven, by Kish's count (Σw)²/Σw²
FEWEST_BEYOND = 10  # rows on the thinner side of the plane, besides one for each coefficient
# In a tail thinner than `EXTREME`, a sandwich needs this many rows in place of `FEWEST_BEYOND`.
EXTREME, FEWEST_BEYOND_EXTREME = 0.05, 40
# Each level, or rare value of a flag, needs this many rows beyond the plane, this many rows in the
# kernel, and this many clusters.
FEWEST_OWN_BEYOND, FEWEST_OWN_IN_KERNEL, FEWEST_OWN_CLUSTERS = 3, 6, 5
MOST_INTERPOLATED = 0.25  # coefficients for each row in the kernel; each puts one row on the plane
MOST_NOISE = 0.1  # the share of a variance that is due to sampling the rows
MOST_UNSOLVED = 0.05  # the share of bootstrap replicates on which the solver failed
# The lean is the surplus of the kernel's rows on the thick side of the plane, as a share of them.
# It is too steep if it exceeds `MOST_LEAN`, and also that of normal residuals by `EXTRA_LEAN`.
MOST_LEAN, EXTRA_LEAN = 0.38, 0.15
MOST_BIAS, SKEW = 3.0, 0.3  # see `_bias_of_effects`; the second allows for skew at the median
FEWEST_BETWEEN = 8  # rows for each coefficient, between nid's fits at τ − h and τ + h
MOST_CROSSED = 0.05  # the share of rows at which those two fits meet or cross
_BOOTSTRAP = "try standard_errors='bootstrap'"


@dataclass(frozen=True)
class Reliability:
    """This judges the standard errors of the regression at index `place` in an assessment."""

    assessment: Assessment
    place: int
    regression: Regression
    design: Design
    tally: Tally
    absorbed: Sequence[int]  # block columns that a factor's levels explain

    def attributes(self, names: list[str], doubts: Sequence[str]) -> dict[str, Any]:
        """Return the model's inference attributes, with the standard errors keyed by `names`."""
        features, errors = self._features, self.assessment.errors[self.place]
        values = np.where(self._confined | (self._df <= 0), np.nan, errors.values)
        values[list(self.absorbed)] = np.nan  # they stay in the covariance, for predictions
        places = np.zeros(len(values), int)
        places[features] = np.arange(len(features))
        covariance = errors.covariance if self._df > 0 else None
        numbers_only = self.assessment.options.numbers_only
        if covariance:
            covariance = covariance.take(~self._confined[covariance.places])
            covariance = covariance.at(places[covariance.places])
        bounds: Mapping[int, tuple[float, float]] = self.regression.target.bounds
        inference = Inference(
            max(0, self._df),
            self.assessment.clusters,
            self.assessment.options.replicates,
            {names[places[column]]: pair for column, pair in bounds.items()},
            covariance,
            self._crowding if self._by_kernel else 0.0,
            (*doubts, *[NUMBERS_ONLY] * numbers_only),
            self.assessment.options.is_nid,
            max(counts) if len(counts := self.assessment.cluster_counts) > 1 else 0,
        )
        errors_by_name = dict(zip(names, values[features].tolist()))
        return {"standard_errors": errors_by_name, "_inference": inference}

    def doubts(self, coefficients: Array) -> Iterator[tuple[str, str]]:
        """Yield (finding, cause) pairs. Each finding has a `{}` for the name of the fit.

        `coefficients` has an entry for each block column.
        """
        errors, estimated = self.assessment.errors[self.place], self._estimated
        values = errors.values
        bounds = self.regression.target.bounds
        held = [column for column, pair in bounds.items() if coefficients[column] in pair]
        if self._df <= 0:
            few = "clusters" if self.assessment.clusters == 1 else "rows"
            yield "no standard errors{}", f"there are too few {few}"
        elif np.isnan(values).all() and len(held) < len(estimated) and not errors.negative:
            yield "no standard errors{}", "too many residuals are exactly zero"
        elif cause := self._general_doubt() or self._doubt_of_columns():
            yield "the standard errors{} are unreliable", cause
        confined = estimated[self._confined[estimated]]
        if self.assessment.options.numbers_only:
            confined = confined[np.isfinite(values[confined])]
        if len(confined) and self._df > 0:
            yield (
                "some standard errors{} are missing",
                f"{self._listed(confined)}, or their factor's reference, rest on one cluster",
            )
        negative = np.array(errors.negative, int)
        if len(negative := negative[~self._confined[negative]]) and self._df > 0:
            cause = "have a negative two-way variance, as few clusters can give"
            yield "some standard errors{} are missing", f"{self._listed(negative)} {cause}"
        if held:
            yield (
                "some standard errors{} are rough",
                f"the bound of {self._listed(np.array(held))} holds, where the bootstrap's "
                "error is rough, or NaN if it holds in every replicate",
            )

    def _general_doubt(self) -> str | None:
        assessment, rows, rank = self.assessment, self.tally.effective_rows, len(self._estimated)
        errors, tau = assessment.errors[self.place], self.regression.quantile
        ties, beyond = assessment.evidence.ties[self.place], rows * self._thin_side
        uneven = " with these uneven weights" * bool(rows < 0.9 * self.tally.weighted_rows)
        if assessment.is_sampled:
            return "they leave out the coreset's own error, which is larger; use method='exact'"
        if rows < FEWEST_ROWS:
            return f"there are only {rows:.0f} rows{uneven}"
        if assessment.clusters and assessment.effective_clusters < FEWEST_CLUSTERS:
            count, worth = assessment.clusters, round(assessment.effective_clusters)
            unequal = f", so unequal that they count as {worth}" * (count >= FEWEST_CLUSTERS)
            return f"there are only {count:,} clusters{unequal}"
        # With more ties, the label's steps are wider than the error of a quantile.
        if ties - rank > max(rank / 2, np.sqrt(self.tally.weighted_rows * tau * (1 - tau))):
            return (
                f"{ties:,.0f} of {self.tally.weighted_rows:,} residuals are tied at zero, as with "
                "counts or a rounded label, and the errors assume a continuous one"
            )
        thin = f"only about {beyond:.0f} rows{uneven} lie beyond it, for {rank:,} coefficients"
        if beyond < FEWEST_BEYOND + rank:
            return thin
        if cause := self._bias_of_effects():
            return cause
        if self._by_kernel and self._thin_side < EXTREME and beyond < FEWEST_BEYOND_EXTREME + rank:
            return f"{thin}; {_BOOTSTRAP}"
        kernel_rows = assessment.evidence.kernel_rows[self.place, -1]
        if self._by_kernel and rank > MOST_INTERPOLATED * kernel_rows:
            return f"there are too few rows near the plane for {rank:,} coefficients; {_BOOTSTRAP}"
        lean = np.sign(0.5 - tau) * assessment.evidence.lean[self.place] / (kernel_rows or 1)
        between = 2 * hall_sheather(tau, self.tally.weighted_rows) * rows
        if assessment.options.is_nid and between < FEWEST_BETWEEN * rank:
            return (
                f"only about {between:.0f} rows lie between the two extra fits of 'nid', for "
                f"{rank:,} coefficients, which makes all errors too small; use standard_errors=True"
            )
        if errors.crossed > MOST_CROSSED:
            return f"the two extra fits of 'nid' meet or cross in {errors.crossed:.0%} of the rows"
        is_steep = lean > max(MOST_LEAN, normal_lean(tau, self.tally) + EXTRA_LEAN)
        if self._by_kernel and is_steep and not assessment.options.is_nid:
            return f"the residuals thin out too fast near the plane for the kernel; {_BOOTSTRAP}"
        if errors.unsolved > MOST_UNSOLVED:
            return "the solver failed on some replicates; rescale the weights or the columns"
        if errors.sampling_noise > MOST_NOISE:
            return "too few rows came to the driver; raise sample_size"
        return None

    def _bias_of_effects(self) -> str | None:
        """Report a short panel, in which the largest factor biases the other coefficients.

        With T rows a level, that bias is of order 1/T, and the standard errors of order 1/√n.
        """
        terms, rows, tau = self.design.features, self.tally.effective_rows, self.regression.quantile
        if len(terms) < 2 or (largest := max(terms, key=lambda term: term.width)).width < 2:
            return None
        bias = largest.width * (abs(tau - 0.5) + SKEW) / np.sqrt(rows * tau * (1 - tau))
        if bias <= MOST_BIAS:
            return None
        return (
            f"{largest.name!r} has only {rows / (largest.width + 1):.0f} rows a level, so its many "
            "effects can bias the other coefficients by more than their errors"
        )

    def _doubt_of_columns(self) -> str | None:
        evidence, known = self.assessment.evidence, self.assessment.errors[self.place].values > 0
        rare = evidence.rows * self._thin_side < FEWEST_OWN_BEYOND
        if self._by_kernel:
            rare |= evidence.kernel_rows[self.place] < FEWEST_OWN_IN_KERNEL
        if self.assessment.clusters:
            rare |= evidence.clusters < FEWEST_OWN_CLUSTERS
        doubted = self._estimated[(self._spread(rare) & known & ~self._confined)[self._estimated]]
        if not len(doubted):
            return None
        units = "rows or clusters" if self.assessment.clusters else "rows"
        return f"for {self._listed(doubted)}, or the reference, few {units} lie near the plane"

    @cached_property
    def _confined(self) -> Mask:
        """Mark the block columns whose scores lie in one cluster, where the fit sums them to 0."""
        clusters = self.assessment.evidence.clusters
        return self._spread((clusters == 1) & (self.assessment.clusters > 0))

    def _spread(self, marked: Mask) -> Mask:
        """Extend a mark on a reference level to its factor's other levels and to the intercept."""
        design, columns = self.design, marked[: len(self.regression.magnitudes)].copy()
        pairs = zip(design.dummies.items(), marked[len(columns) :])
        spans = [span for (term, span), mark in pairs if mark and term.has_reference]
        start = len(design.names)
        for place, size in zip(design.coded, design.sizes):
            if marked[start] and design.features[place].has_reference:
                spans.append(slice(start, start + size))
            start += size
        # The few rows without a usual value that is not 0 decide the intercept too.
        spans += [slice(0)] * bool(
            (marked[: len(self.assessment.usual)] & (self.assessment.usual != 0)).any()
        )
        for span in spans:
            columns[span] = True
            columns[0] |= design.intercept
        return columns

    @cached_property
    def _df(self) -> float:
        tally, assessment = self.tally, self.assessment
        spare = tally.weighted_rows - len(self._estimated)
        counts = assessment.clusters, assessment.options.replicates
        samples = [each - 1 for each in counts if each]
        return min([round(spare * tally.effective_rows / tally.weighted_rows, 3), *samples])

    @property
    def _crowding(self) -> float:
        rows = self.assessment.evidence.kernel_rows[self.place, -1]
        worth = rows * self.tally.effective_rows / self.tally.weighted_rows
        return float(len(self._estimated) / max(1.0, worth))

    @property
    def _by_kernel(self) -> bool:
        return not self.assessment.options.replicates

    @property
    def _thin_side(self) -> float:
        return min(self.regression.quantile, 1 - self.regression.quantile)

    @property
    def _features(self) -> Indices:
        return np.asarray(self.regression.target.features, int)

    @cached_property
    def _estimated(self) -> Indices:
        return self._features[~np.isin(self._features, self.regression.aliased)]

    def _listed(self, columns: Indices) -> str:
        names = self.design.column_names
        return listing((names[column] for column in columns), 6)
