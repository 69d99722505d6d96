"""Choose, for each fit, a way to find errors whose intervals cover. The only choice is made here.

The sandwich comes first, and its pass counts what the rules need. The limits are about where, in
`benchmarks/coverage.py`, a 95% interval began to cover under 92%, or was half as wide again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparkl1._data.design.request import Design
from sparkl1._inference.assessment import Assessment, assess, with_families
from sparkl1._inference.bandwidth import hall_sheather, normal_lean
from sparkl1._inference.bootstrap.replicates import turns
from sparkl1._inference.bootstrap.spread import bootstrap_errors, with_bias, with_jackknife
from sparkl1._inference.bootstrap.weights import MOST_PARTS
from sparkl1._inference.errors import REPLICATES, Errors, InferenceOptions
from sparkl1._inference.evidence_pass import NARROWING
from sparkl1._numeric import Indices, Mask
from sparkl1._passes.reservoir import Sample
from sparkl1._passes.tally import Tally
from sparkl1._problem.context import FitContext
from sparkl1._problem.regression import Estimate, Regression

# Any interval needs so many rows beyond the plane, and so many clusters. So does a level or a flag.
FEWEST_BEYOND, FEWEST_CLUSTERS = 4, 5
SHORTEST_PANEL = 9.5  # rows a level
MOST_BIAS, SKEW = 2.0, 0.3  # see `is_biased`; the second allows for skew at the median

# A sandwich needs these rows beyond the plane, and the kernel more of them outside the quartiles.
SANDWICH_BEYOND, TAIL_BEYOND, JACKKNIFE_BEYOND = 50, 200, 25
FEWEST_LABELS = 12  # distinct ones near the plane
# Limits on the density by a narrow kernel over that by the sandwich's, which a peak raises.
FLATNESS, TAIL_FLATNESS = (0.85, 1.35), (0.88, 1.2)
EXTRA_LEAN = 0.1  # the kernel's surplus on the thick side, as a share, beyond a normal density's
MOST_BY_SIGNS = 1.12  # an error by the residuals' own signs, over the usual one
LEAST_NID, NID_NOISE = 0.85, 1.5  # an error by nid, over the kernel's
MOST_INTERPOLATED = 0.25  # coefficients for each row in the kernel; each puts one row on the plane
FEWEST_BETWEEN = 15  # rows for each coefficient, between nid's fits at τ − h and τ + h
MOST_CROSSED = 0.05  # the share of rows at which those two fits meet or cross
OWN_SUPPORT = 15  # a level's or flag's rows in the kernel, and its clusters

# The bootstrap is chosen for at most so many coefficients. For the sake of one rare level or flag,
# it is chosen only in a small table, and if the factor has few levels.
MOST_COEFFICIENTS, SMALL_TABLE, FEW_LEVELS = 5000, 100_000, 10
FEW_CLUSTERS = "the clusters are few or uneven"


def assess_covering(
    context: FitContext,
    sample: Sample,
    estimates: Sequence[Estimate],
    options: InferenceOptions,
    sides: Sequence[Estimate],
    design: Design,
) -> Assessment:
    def supports(errors: Sequence[Errors]) -> list[Support]:
        own, tally = replace(first, errors=errors), context.data.tally
        return [Support(own, k, fit.regression, design, tally) for k, fit in enumerate(estimates)]

    errors = list((first := assess(context, sample, estimates, options, sides)).errors)
    if sides and not first.is_sampled and context.budget.allows(1):
        by_kernel = assess(context, sample, estimates, options, ()).errors
        for fit, other in zip(supports(errors), by_kernel):
            if fault := fit.nid_fault(other):
                errors[fit.place] = replace(other, reason=fault)
    errors = [fit.safer_sandwich for fit in supports(errors)]

    hopeful = [fit for fit in supports(errors.copy()) if not fit.refusal]
    needy = [fit for fit in hopeful if fit.need and not fit.obstacle]
    passes = len(turns(sample.matrix.columns, len(estimates), REPLICATES + MOST_PARTS))
    if needy and context.budget.allows(passes):
        own = [estimates[fit.place] for fit in needy]
        if all(fit.need == FEW_CLUSTERS for fit in needy):
            found = with_jackknife(context, sample, own, [fit.errors for fit in needy])
        else:
            found = bootstrap_errors(
                context, sample, own, REPLICATES, first.clustering, context.run
            )
        for fit, better in zip(needy, found):
            better = better.beside(fit.errors) if len(needy) < len(hopeful) else better
            errors[fit.place] = replace(better, reason=fit.need)

    # A bootstrap by rows shows the bias by itself.
    blind = [fit for fit in hopeful if first.clustering.count or not errors[fit.place].replicates]
    if any(fit.is_biased for fit in blind) and context.budget.allows(1):
        own, plain = [estimates[fit.place] for fit in blind], [errors[fit.place] for fit in blind]
        for fit, wider in zip(blind, with_bias(context, sample, own, plain)):
            errors[fit.place] = wider
    return replace(first, errors=with_families(errors))


@dataclass(frozen=True)
class Support:
    """This tells what the rows can support, for the regression at `place` in an assessment."""

    assessment: Assessment
    place: int
    regression: Regression
    design: Design
    tally: Tally

    @property
    def errors(self) -> Errors:
        return self.assessment.errors[self.place]

    @property
    def rank(self) -> int:
        return len(self.regression.estimated)

    @cached_property
    def refusal(self) -> str:
        """Say why no method covers, if none does."""
        assessment, rank = self.assessment, self.rank
        if assessment.is_sampled:
            return "they would leave out the coreset's own error; use method='exact'"
        if 0 < (clusters := assessment.clustering.count) < FEWEST_CLUSTERS:
            return f"it takes {FEWEST_CLUSTERS} clusters, and there are {clusters}"
        if self._beyond < max(FEWEST_BEYOND, rank / 2) or self.tally.weighted_rows <= rank:
            return f"{self._few_beyond}, for {rank:,} coefficients"
        if self.is_biased and (length := self._rows / self._levels) < SHORTEST_PANEL:
            return (
                f"a factor has only {length:.1f} rows a level, so its effects can bias the other "
                "coefficients by an amount that the rows do not show"
            )
        return ""

    @cached_property
    def need(self) -> str:
        """Say why the sandwich would not cover, or would be far too wide."""
        assessment, evidence, tau = self.assessment, self.assessment.evidence, self._thin_side
        if self.errors.is_resampled:
            return ""
        is_kernel = self.errors.method.startswith("kernel")
        few_clusters = assessment.clustering.needs_jackknife
        enough = TAIL_BEYOND if is_kernel and tau < 0.25 else SANDWICH_BEYOND
        if self._beyond < (JACKKNIFE_BEYOND if few_clusters else enough):
            return self._few_beyond
        # With more ties, the label's steps are wider than the error of a quantile.
        rank, noise = self.rank, np.sqrt(self.tally.weighted_rows * tau * (1 - tau))
        is_tied = evidence.ties[self.place] - rank > max(rank / 2, noise)
        if is_tied or evidence.labels[self.place] <= min(FEWEST_LABELS, self._between / 6):
            return "the label has few distinct values near the plane"
        is_judged = is_kernel and not self.is_biased and self._beyond >= SANDWICH_BEYOND
        if is_judged and (cause := self._kernel_fault):
            return cause
        if few_clusters:
            return FEW_CLUSTERS
        if self.tally.rows <= SMALL_TABLE and not self.obstacle and self._has_rare_term:
            return "a level or a flag is rare"
        return ""

    @property
    def obstacle(self) -> str:
        """Say why the bootstrap is not chosen even if it is needed."""
        if self.assessment.options.ways > 1:
            return "the bootstrap that this needs takes only one cluster"
        is_slow = self.rank > MOST_COEFFICIENTS
        return "standard_errors='bootstrap' covers, but is slow for so many levels" * is_slow

    def nid_fault(self, by_kernel: Errors) -> str:
        """nid needs its two planes apart, and straight. The kernel needs neither."""
        is_close = self._between < FEWEST_BETWEEN * self.rank
        if is_close or self.errors.crossed > MOST_CROSSED:
            return "the two extra fits of 'nid' are too close"
        ratios = (self.errors.values / by_kernel.values)[self._numbers] * max(1, self._flatness)
        is_small = (ratios < LEAST_NID - NID_NOISE / np.sqrt(self._between)).any()
        return "those of 'nid' are too small here" * bool(is_small)

    @property
    def safer_sandwich(self) -> Errors:
        """Use the residuals' signs if they widen an error, as where the true quantile is curved."""
        if (by_signs := self.errors.by_signs) is None:
            return self.errors
        ratios = (by_signs.values / self.errors.values)[self._numbers]
        noise = np.sqrt(4 * np.log(1 + len(ratios)) / self._beyond)
        if not (ratios > max(MOST_BY_SIGNS, 1 + noise)).any():
            return self.errors
        return replace(by_signs, reason="the share of rows beyond the plane varies with a feature")

    @property
    def is_biased(self) -> bool:
        """Tell whether the largest factor's effects bias the other coefficients, as in a panel.

        With T rows a level, that bias is of order 1/T, and the standard errors of order 1/√n.
        """
        tau = self._thin_side
        bias = self._levels * (0.5 - tau + SKEW) / np.sqrt(self._rows * tau * (1 - tau))
        return bool(len(self.design.features) > 1 and self._levels > 2 and bias > MOST_BIAS)

    @cached_property
    def scarce(self) -> Mask:
        """Mark the block columns that have too few rows beyond the plane for any method."""
        return self._spread(self.assessment.evidence.rows * self._thin_side < FEWEST_BEYOND)

    def in_few_clusters(self, fewest: int) -> Mask:
        counts = self.assessment.evidence.clusters
        are_few = counts < np.minimum(fewest, counts[:, -1:])
        are_few[:, self.assessment.clustering.confined] = True
        return self._spread(np.asarray(are_few.any(axis=0)))

    def unfit_for_sandwich(self, margin: float = 1) -> Mask:
        in_kernel = self.assessment.evidence.kernel_rows[self.place]
        are_few = in_kernel < min(margin * OWN_SUPPORT, in_kernel[-1] / 2)
        return self._spread(are_few) | self.in_few_clusters(int(margin * OWN_SUPPORT))

    @property
    def _kernel_fault(self) -> str:
        evidence, rank = self.assessment.evidence, self.rank
        in_kernel = evidence.kernel_rows[self.place, -1]
        if rank > MOST_INTERPOLATED * in_kernel:
            is_panel = rank - self._levels < MOST_INTERPOLATED * (in_kernel - self._levels)
            return "" if is_panel else f"few rows lie near the plane, for {rank:,} coefficients"
        lean = np.sign(0.5 - self.regression.quantile) * evidence.lean[self.place] / in_kernel
        is_steep = lean > normal_lean(self.regression.quantile, self.tally) + EXTRA_LEAN
        low, high = TAIL_FLATNESS if self._thin_side < 0.25 else FLATNESS
        is_flat = low < self._flatness < high and not is_steep
        return "" if is_flat else "the residuals' density is far from flat"

    @property
    def _flatness(self) -> float:
        evidence, rank = self.assessment.evidence, self.rank
        in_kernel = max(1.0, evidence.kernel_rows[self.place, -1] - rank)
        return float(NARROWING * (evidence.narrow_rows[self.place] - rank) / in_kernel)

    @property
    def _numbers(self) -> Indices:
        """Return the estimated dense columns that are not rare, whose errors have little noise."""
        estimated = self.regression.estimated
        dense = estimated[estimated < len(self.design.names)]
        return dense[~self.unfit_for_sandwich(4)[dense]]

    @property
    def _has_rare_term(self) -> bool:
        """Tell whether a flag or a small factor has an error that only the bootstrap finds."""
        terms, columns = self.design.features, np.array(self.design.feature_columns()[0], int)
        is_small = np.repeat([t.width < FEW_LEVELS for t in terms], [t.width for t in terms])
        is_hopeless = self.scarce | self.in_few_clusters(FEWEST_CLUSTERS)
        return bool((self.unfit_for_sandwich(2) & ~is_hopeless)[columns[is_small > 0]].any())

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
        usual, features = self.assessment.usual, len(design.names) - len(design.labels)
        spans += [slice(0)] * bool((marked[:features] & (usual[:features] != 0)).any())
        for span in spans:
            columns[span] = True
            columns[0] |= design.intercept
        return columns

    @property
    def _rows(self) -> float:
        return self.tally.effective_rows

    @property
    def _levels(self) -> int:
        return 1 + max((term.width for term in self.design.features), default=0)

    @property
    def _thin_side(self) -> float:
        return round(min(self.regression.quantile, 1 - self.regression.quantile), 12)

    @property
    def _beyond(self) -> float:
        return round(self._rows * self._thin_side, 6)

    @property
    def _between(self) -> float:
        return 2 * hall_sheather(self.regression.quantile, self.tally.weighted_rows) * self._rows

    @property
    def _few_beyond(self) -> str:
        uneven = " with these uneven weights" * bool(self._rows < 0.9 * self.tally.weighted_rows)
        return f"only about {self._beyond:.0f} rows{uneven} lie beyond the plane"
