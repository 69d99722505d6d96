"""Attach to a model the standard errors whose intervals cover, and say why any others are null."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparkl1._api.choice import FEWEST_CLUSTERS, Support
from sparkl1._data.columns import listing
from sparkl1._numeric import Array, Mask
from sparkl1._problem.regression import Target
from sparkl1._results.inference import NUMBERS_ONLY, Inference

MOST_NOISE = 0.1  # the share of a variance that is due to sampling the rows
MOST_UNSOLVED = 0.05  # the share of bootstrap replicates on which the solver failed


@dataclass(frozen=True)
class Reliability:
    support: Support
    coefficients: Array  # for each block column
    absorbed: Sequence[int]  # block columns that a factor's levels explain

    def attributes(self, names: list[str], doubts: Sequence[str]) -> dict[str, Any]:
        """Return the model's inference attributes, with the standard errors keyed by `names`."""
        assessment, target, errors = self.support.assessment, self._target, self.support.errors
        is_null = np.full(len(errors.values), bool(self._refusal))
        for columns, _ in self._gaps:
            is_null |= columns
        values = np.where(is_null, np.nan, errors.values)
        values[list(self.absorbed)] = np.nan  # they stay in the covariance, for predictions
        places, features = np.zeros(len(values), int), np.asarray(target.features, int)
        places[features] = np.arange(len(features))
        if covariance := None if self._refusal else errors.covariance:
            is_null[list(target.monotone)] &= ~self._is_held[list(target.monotone)]  # for its band
            covariance = covariance.take(~is_null[covariance.places])
            covariance = covariance.at(places[covariance.places])
        is_partial = assessment.options.numbers_only and not errors.replicates
        inference = Inference(
            max(0, self._df),
            assessment.clustering.count,
            errors.replicates,
            {names[places[column]]: pair for column, pair in target.bounds.items()},
            covariance,
            0.0 if errors.is_resampled else self._crowding,
            (*doubts, *[NUMBERS_ONLY] * is_partial),
            errors.method.startswith("nid"),
            max(way.clusters for way in ways) if (ways := assessment.clustering.ways)[1:] else 0,
            errors.has_bias,
            errors.reason,
            errors.method,
            errors.is_aligned,
        )
        errors_by_name = dict(zip(names, values[features].tolist()))
        return {"standard_errors": errors_by_name, "_inference": inference}

    def doubts(self) -> Iterator[tuple[str, str]]:
        """Yield (finding, cause) pairs. Each finding has a `{}` for the name of the fit."""
        if self._refusal:
            yield "no standard errors{}", self._refusal
            return
        unsaid = self.support.regression.estimated
        unsaid = unsaid[np.isfinite(self.support.errors.values[unsaid])]
        for is_null, cause in self._gaps:
            if len(columns := unsaid[is_null[unsaid]]):
                names = self.support.design.column_names
                listed = listing((names[column] for column in columns), 6)
                yield "some standard errors{} are missing", cause.format(listed)
            unsaid = unsaid[~is_null[unsaid]]
        if self.support.errors.sampling_noise > MOST_NOISE:
            yield "the standard errors{} are wider than need be", "raise sample_size"

    @cached_property
    def _refusal(self) -> str:
        support, errors = self.support, self.support.errors
        if support.refusal:
            return support.refusal
        is_by_rows = errors.replicates and not support.assessment.clustering.count
        if support.is_biased and not (errors.has_bias or is_by_rows):
            return "the bias of so many effects takes another pass; raise max_passes"
        if errors.is_resampled:
            cause = "the solver failed on some replicates; rescale the weights or the columns"
            return cause * (errors.unsolved > MOST_UNSOLVED)
        if support.need:
            return f"{support.need}; {support.obstacle or 'raise max_passes'}"
        if errors.sampling_noise > MOST_NOISE:
            return "too few rows came to the driver; raise sample_size"
        return "too many residuals are exactly zero" * bool(np.isnan(errors.values).all())

    @cached_property
    def _gaps(self) -> list[tuple[Mask, str]]:
        """List the block columns whose own intervals would not cover, by cause."""
        support, own = self.support, "for {}, or the reference,"
        gaps = [
            (self._is_held, "the bound of {} holds"),
            (support.in_few_clusters(FEWEST_CLUSTERS), f"{own} the rows lie in too few clusters"),
            (support.scarce, f"{own} too few rows lie beyond the plane"),
        ]
        rare = (
            f"{own} few rows or clusters lie near the plane; standard_errors='bootstrap' has them"
        )
        return (
            gaps if support.errors.is_resampled else [*gaps, (support.unfit_for_sandwich(), rare)]
        )

    @cached_property
    def _is_held(self) -> Mask:
        is_held = np.zeros(len(self.coefficients), bool)
        for column, pair in self._target.bounds.items():
            is_held[column] = self.coefficients[column] in pair
        return is_held

    @property
    def _df(self) -> float:
        tally = self.support.tally
        spare = tally.weighted_rows - self.support.rank
        counts = self.support.assessment.clustering.count, self.support.errors.replicates
        samples = [count - 1 for count in counts if count]
        return min([round(spare * tally.effective_rows / tally.weighted_rows, 3), *samples])

    @property
    def _crowding(self) -> float:
        support, tally = self.support, self.support.tally
        rows = support.assessment.evidence.kernel_rows[support.place, -1]
        worth = rows * tally.effective_rows / tally.weighted_rows
        return float(support.rank / max(1.0, worth))

    @property
    def _target(self) -> Target:
        return self.support.regression.target
