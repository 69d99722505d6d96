"""Record how a model's standard errors were found, and what else tests and intervals need."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real

from sparkl1._errors import InputError
from sparkl1._linalg.covariance import Covariance

NUMBERS_ONLY = (
    "beside so many levels, only numbers and two-level factors have standard errors, and "
    "predictions have no intervals"
)


@dataclass(frozen=True)
class Inference:
    df: float  # of Student's t
    clusters: int = 0
    replicates: int = 0  # of the bootstrap; 0 for the kernel sandwich
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    covariance: Covariance | None = None  # its places are those of the model's table
    crowding: float = 0.0  # the coefficients divided by the rows in the kernel
    doubts: tuple[str, ...] = ()  # why errors are missing
    is_nid: bool = False  # the sandwich's density is not the kernel's
    more_clusters: int = 0  # with two ways to cluster, the larger count; `clusters` is the smaller
    has_bias: bool = False  # a panel's is the last column of the covariance's root
    reason: str = ""  # for a method that is not the one asked for
    method: str = ""  # older files name none
    is_aligned: bool = False  # a bootstrap has the sandwich's correlations with other quantiles

    @property
    def is_empirical(self) -> bool:
        """Return whether this is a sample covariance, of clusters or bootstrap replicates."""
        return bool(self.clusters or self.replicates)

    @property
    def jointly(self) -> "Inference":
        """Return the inference as it holds between this model and another quantile."""
        return replace(self, replicates=0) if self.is_aligned else self

    def critical_value(self, level: float) -> float:
        from scipy.special import stdtrit

        return float(stdtrit(self.df, (1 + level) / 2))

    def describe(self) -> str:
        why = f", since {self.reason}" * bool(self.reason)
        return f"{self.kind}{why}; Student's t with {self.df:,.0f} degrees of freedom"

    @property
    def kind(self) -> str:
        sandwich = self.method or ("nid" if self.is_nid else "kernel")
        method = f"bootstrap, {self.replicates:,} replicates" if self.replicates else sandwich
        counts = " by ".join(f"{each:,}" for each in (self.more_clusters, self.clusters) if each)
        parts = method, f"{counts} clusters" * bool(counts), "with the panel's bias" * self.has_bias
        return ", ".join(filter(None, parts))


def checked_level(name: str, level: object) -> float:
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"{name} must be strictly between 0 and 1, such as 0.95, not {level!r}")
    return float(level)
