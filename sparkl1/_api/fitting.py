"""`FitOptions` checks the options of a quantile fit, runs it, and returns its models."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Self

import numpy as np

from sparkl1._api.choice import assess_covering
from sparkl1._api.naming import models_of
from sparkl1._api.options import METHODS, Options, flag, one_of, real_number, whole_number
from sparkl1._blas import blas_for
from sparkl1._coreset.algorithm import fast_cauchy_regression, solve_coreset
from sparkl1._coreset.strata import sample_levels
from sparkl1._data.columns import find_column, folded, listing
from sparkl1._data.design.formulas.roles import Roles
from sparkl1._data.design.request import Design
from sparkl1._data.files.options import reading_options
from sparkl1._data.scans.scan import Scan
from sparkl1._data.scans.scanning import scan_with_guess
from sparkl1._errors import DataChangedError, InputError, warn
from sparkl1._exact.certificate import as_returned
from sparkl1._exact.fit import fit_exact, from_first_sample
from sparkl1._inference.assessment import passes_for
from sparkl1._inference.bootstrap.replicates import check_size
from sparkl1._inference.errors import REPLICATES, InferenceOptions
from sparkl1._inference.nid import side_targets
from sparkl1._passes.reservoir import Sample
from sparkl1._passes.tally import TallyPass
from sparkl1._problem.context import FitContext, Settings, run_first_pass
from sparkl1._problem.regression import BoundedAliasError, Estimate, Target
from sparkl1._results.model import Model

Bounds = Mapping[str, tuple[float | None, float | None]]
MOST_REPLICATES = 1_000_000
MISCOUNT = 0.1  # if the row count was off by a larger share, nid's two extra fits are made again
LARGEST_ALPHA = 1e100
_NOT_RECORDED = ("spark", "quantiles", "alpha", "method", "intercept", "reading", "roles")


@dataclass(frozen=True, kw_only=True)
class FitOptions(Options):
    quantiles: Sequence[float] = (0.5,)
    intercept: bool = True
    alpha: float | Sequence[float] = 0.0
    bounds: Bounds | None = None
    standard_errors: bool | str = False
    cluster: str | Sequence[str] | None = None
    replicates: int | None = None
    method: str = "exact"
    evaluate: bool = True
    roles: Roles | None = None  # for one group's fit, whose formula has been applied already

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "quantiles", _quantiles(self.quantiles))
        one_of("method", self.method, METHODS)
        flag("evaluate", self.evaluate)
        object.__setattr__(self, "alpha", _alphas(self.alpha))
        if not isinstance(self.bounds or {}, Mapping):
            raise InputError("bounds must map feature names to (low, high) pairs")
        if self.inference and any(self.alphas):
            raise InputError(
                "standard errors are not valid under the lasso; refit its terms without"
            )

    @property
    def inference(self) -> InferenceOptions | None:
        return _inference_options(self.standard_errors, self.clusters, self.replicates)

    @property
    def alphas(self) -> list[float]:
        return list(self.alpha) if isinstance(self.alpha, Sequence) else [self.alpha]

    @property
    def clusters(self) -> list[str]:
        given = () if self.cluster is None else self.cluster
        own = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        if not all(isinstance(each, str) for each in own) or len({*map(folded, own)}) < len(own):
            raise InputError("cluster must be the name of one column, or a list of two")
        if len(own) > 2:
            raise InputError(f"rows can be clustered in one way or two, not {len(own)}")
        return own

    def with_one_alpha(self) -> Self:
        if isinstance(self.alpha, Sequence):
            raise InputError("alpha must be a number here; `fit_many` takes a list, for a path")
        return self

    def fit(
        self,
        data: Any,
        labels: Sequence[str],
        features: Iterable[str] | None,
        one_label: bool = False,
    ) -> list[Model]:
        if not labels:
            raise InputError("name at least one label")
        request = self.request(labels, features, self.intercept)
        request = replace(request, large_factors=True, clusters=self.clusters, one_label=one_label)
        request = replace(request, exact=self.method == "exact", penalised=any(self.alphas))
        request = replace(request, sparse_slopes=True)
        source, request = self._opened(data, request)
        previewing = partial(self._preview, request.exact, int(bool(self.inference)))
        bounded = list(map(str, self.bounds or ()))
        return scan_with_guess(source, request, previewing, bounded, self._fit_design)

    def _fit_design(self, scan: Scan) -> list[Model]:
        try:
            with blas_for(*scan.design.shape.factored):
                return self._fit_one_snapshot(scan)
        except BoundedAliasError as error:
            raise InputError(
                f"column {scan.design.column_names[error.args[0]]!r} depends linearly on others, "
                "and bounds keep it from being dropped; leave one of those columns out"
            ) from None

    def _fit_one_snapshot(self, scan: Scan) -> list[Model]:
        try:
            return self._fit(scan)
        except DataChangedError:
            if not scan.start_again_from_a_copy():
                raise
        return self._fit(scan)

    def _fit(self, scan: Scan) -> list[Model]:
        inference, assessment, targets = self.inference, None, self._targets(scan.design)
        later = int(self.evaluate and self.method == "coreset")
        if inference:
            inference = _for_design(inference, scan.design, targets)
            later = passes_for(scan.columns + scan.design.levels, len(targets), inference)
        rows = _rows_for_bandwidth(scan) if inference and inference.is_nid else 0
        context, sample, found = self._solve(scan, partial(self._with_sides, rows), later)
        estimates, sides = found[: len(targets)], found[len(targets) :]
        if sides and rows != (counted := scan.tally.weighted_rows):
            more = side_targets(self._targets(scan.design), counted)
            if context.whole:
                sides = from_first_sample(context, more)
            elif abs(rows - counted) > MISCOUNT * counted and context.budget.allows(1 + later):
                sides = self._solve(scan, lambda _: more, later)[2]
        if self.method == "exact" and not all(each.certified for each in sides):
            warn("the two extra fits of 'nid' are not all certified; raise max_passes")
        if inference:  # the first pass may have found more levels
            inference = _for_design(inference, scan.design, self._targets(scan.design))
            assessment = assess_covering(context, sample, estimates, inference, sides, scan.design)
        elif later:
            estimates = context.with_losses(estimates)
        estimates = as_returned(context, estimates)
        design = self._with_roles(scan.design)
        models = models_of(estimates, design, scan, self.method, None, assessment)
        pairs = zip(models, itertools.cycle(self.alphas))
        return [replace(each, alpha=alpha, _options=self._chosen) for each, alpha in pairs]

    def _targets(self, design: Design) -> list[Target]:
        targets = targets_of(design := self._with_roles(design), self.quantiles, self.bounds or {})
        return [_penalised(each, design, alpha) for each in targets for alpha in self.alphas]

    def _with_roles(self, design: Design) -> Design:
        return replace(design, roles=self.roles) if self.roles else design

    def _with_sides(self, rows: int, design: Design) -> list[Target]:
        """Return the targets, and after them any that 'nid' needs for so many rows."""
        targets = self._targets(design)
        return targets + (side_targets(targets, rows) if rows else [])

    @property
    def _chosen(self) -> tuple[tuple[str, str], ...]:
        """Return the options that are not at their defaults, and that no attribute will show."""
        given = ((each, getattr(self, each.name)) for each in fields(self))
        texts = ((each, str(own)) for each, own in given if each.name not in _NOT_RECORDED)
        chosen = [(each.name, text) for each, text in texts if text != str(each.default)]
        return (*((k, str(own)) for k, own in reading_options(self.reading).items()), *chosen)

    def _solve(
        self, scan: Scan, targets_in: Callable[[Design], list[Target]], later_passes: int
    ) -> tuple[FitContext, Sample, list[Estimate]]:
        def ask() -> tuple[Settings, list[Target]]:
            return self._settings(scan.design), targets_in(scan.design)

        if self.method == "exact":
            return fit_exact(scan, ask, later_passes)
        settings, targets = ask()
        if not scan.structure.cells:
            return fast_cauchy_regression(scan, settings, targets, later_passes)
        if scan.structure.widths:  # the first pass takes their census
            run_first_pass(scan, settings, TallyPass())
        context = sample_levels(scan, settings, scan.factors)
        sample = context.centred(context.pilot)
        return context, sample, solve_coreset(context, sample, targets)


def _rows_for_bandwidth(scan: Scan) -> int:
    """Return about how many rows there are. A DataFrame does not tell, and takes a pass."""
    if not (rows := scan.engine.expected_rows()):
        scan.run(TallyPass())
    return max(1, rows or scan.tally.weighted_rows)


def _for_design(
    inference: InferenceOptions, design: Design, targets: Sequence[Target]
) -> InferenceOptions:
    if design.intercept and "intercept" in design.feature_names:
        raise InputError("a feature named 'intercept' would hide the intercept's standard error")
    if targets[0].bounds:  # a sandwich knows nothing of them
        if inference.ways > 1:
            raise InputError("bounds need the bootstrap, which takes only one cluster")
        inference = replace(inference, replicates=inference.replicates or REPLICATES, is_nid=False)
    check_size(inference.replicates, len(targets) * len(targets[0].features))
    numbers_only = design.shape.is_beyond_a_sandwich(design.intercept) and not inference.replicates
    if numbers_only and inference.is_nid:
        raise InputError("beside so many levels 'nid' is not offered; use standard_errors=True")
    if numbers_only and len(design.names) == design.intercept + len(design.labels):
        raise InputError(
            "beside so many levels only plain numbers get standard errors, and there are none; "
            "standard_errors='bootstrap' gives them for levels and slopes too"
        )
    return replace(inference, dummies=list(design.dummies.values()), numbers_only=numbers_only)


def _penalised(target: Target, design: Design, alpha: float) -> Target:
    """Add the lasso penalty. It is on the reported coefficients, so references must stay at 0."""
    marks = [term.name not in design.roles.controls for term in design.features]
    is_penalised = np.repeat(marks, [term.width for term in design.features])
    slopes = list(itertools.compress(target.features[design.intercept :], is_penalised))
    return (
        replace(target, alpha=alpha, penalised=slopes, references=())
        if slopes and alpha
        else target
    )


def _inference_options(
    standard_errors: Any, clusters: Sequence[str], replicates: Any
) -> InferenceOptions | None:
    """Check the options for standard errors. Naming `cluster` implies them: it has no other use."""
    kind = standard_errors if isinstance(standard_errors, str) else None
    if kind not in ("nid", "bootstrap") and not isinstance(standard_errors, (bool, np.bool_)):
        raise InputError(
            f"standard_errors must be True, False, 'nid' or 'bootstrap', not {standard_errors!r}"
        )
    if (is_bootstrap := kind == "bootstrap") and len(clusters) > 1:
        raise InputError("the bootstrap takes one cluster; for two, use standard_errors=True")
    if replicates is not None:
        whole_number("replicates", replicates, 2)
        if replicates > MOST_REPLICATES:
            raise InputError(f"{replicates:,} replicates; the limit is {MOST_REPLICATES:,}")
        if not is_bootstrap:
            raise InputError("replicates are for standard_errors='bootstrap'")
    if not standard_errors and not clusters:
        return None
    count = int(replicates or REPLICATES) * is_bootstrap
    return InferenceOptions(count, len(clusters), is_nid=kind == "nid")


def _alphas(alpha: Any) -> float | list[float]:
    are_several = isinstance(alpha, Iterable) and not isinstance(alpha, str)
    path = [real_number("alpha", each) for each in (alpha if are_several else [alpha])]
    for each in path:
        if not 0 <= each <= LARGEST_ALPHA:
            raise InputError(
                f"alpha must be at least 0 and at most {LARGEST_ALPHA:g}, not {each:g}"
            )
    if not path or len(set(path)) < len(path):
        raise InputError("give at least one alpha, and each only once")
    return path if are_several else path[0]


def _quantiles(quantiles: Any) -> list[float]:
    are_several = isinstance(quantiles, Iterable) and not isinstance(quantiles, str)
    levels = [real_number("quantile", each) for each in (quantiles if are_several else [quantiles])]
    for level in levels:
        if not 0 < level < 1:
            raise InputError(f"quantile must be strictly between 0 and 1, not {level:g}")
    if not levels or len(set(levels)) < len(levels):
        raise InputError("give at least one quantile, and each only once")
    return levels


def targets_of(design: Design, quantiles: Sequence[float], bounds: Bounds) -> list[Target]:
    columns, references = design.feature_columns()
    known = design.feature_names if bounds or design.roles.bounds or design.roles.baselines else []
    for term in (term for term in design.features if term.levels and term.name in bounds):
        example = next(iter(term.expanded()), f"{term.name}=level")
        raise InputError(f"{term.name!r} is a factor; bound one of its levels, as in {example!r}")
    for name in (each for each in bounds if folded(str(each)) not in map(folded, known)):
        raise InputError(
            f"`bounds` names {name!r}, which is not among the features {listing(known)}"
        )
    limits = {columns[find_column(str(k), known)]: _interval(k, pair) for k, pair in bounds.items()}
    places = dict(zip(known, columns))
    for name, (low, high) in design.roles.bounds.items():
        given = limits.get(places[name], (low, high))
        limits[places[name]] = _interval(name, (max(low, given[0]), min(high, given[1])))
    baselines = [places[name] for name in design.roles.baselines if name in places]
    curves = [places[name] for name in design.roles.bounds]
    has_constant = design.intercept or not all(term.has_reference for term in design.features)
    features, first = [0] * design.intercept + columns, len(design.names) - len(design.labels)
    return [
        Target(
            first + place, features, quantile, limits, references * has_constant, baselines, curves
        )
        for place in range(len(design.labels))
        for quantile in quantiles
    ]


def _interval(name: str, pair: Any) -> tuple[float, float]:
    if not isinstance(pair, (tuple, list)) or len(pair) != 2:
        raise InputError(
            f"the bounds of {name!r} must be a (low, high) pair, with None for no bound"
        )
    low = -math.inf if pair[0] is None else real_number(f"the lower bound of {name!r}", pair[0])
    high = math.inf if pair[1] is None else real_number(f"the upper bound of {name!r}", pair[1])
    if low > high or low == math.inf or high == -math.inf:
        raise InputError(f"no number lies within the bounds of {name!r}, {low:g} and {high:g}")
    return low, high
