"""These types hold the options for standard errors, and the results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sparkl1._linalg.covariance import Covariance, narrowed
from sparkl1._numeric import Array, Indices

REPLICATES = 200
KEPT_CELLS = 1 << 22  # of covariance, in all the models of a fit; that is 45 MB of a file


@dataclass(frozen=True)
class InferenceOptions:
    replicates: int = 0  # of the bootstrap, or 0 for the kernel sandwich
    ways: int = 0  # how many columns cluster the rows: 0, 1 or 2
    dummies: Sequence[slice] = ()  # the block columns of each factor that is not coded
    numbers_only: bool = False  # the levels are too many for the sandwich; see `partialling.py`
    is_nid: bool = False  # the density comes from fits at τ ± h; see `nid.py`

    @property
    def clustered(self) -> bool:
        return bool(self.ways)


@dataclass(frozen=True)
class Errors:
    """These are the standard errors of one regression, indexed by block column."""

    values: Array  # NaN where unknown
    covariance: Covariance | None = None
    sampling_noise: float = 0.0  # the share of a variance that is due to sampling the rows
    unsolved: float = 0.0  # the share of its replicates whose solves failed
    crossed: float = 0.0  # the share of rows at which nid's fits at τ ± h meet or cross
    method: str = "kernel"  # or "nid", "bootstrap" or "jackknife"
    replicates: int = 0  # of the bootstrap
    has_bias: bool = False  # they include a panel's
    reason: str = ""  # for a method that is not the one asked for
    is_aligned: bool = False  # see `beside`
    by_signs: "Errors | None" = None  # a sandwich's, with each row's own score in place of the mean

    @property
    def is_resampled(self) -> bool:
        return self.method in ("bootstrap", "jackknife")

    def beside(self, sandwich: "Errors") -> "Errors":
        """Keep these errors, but take the sandwich's correlations with the other quantiles."""
        own, other = self.covariance, sandwich.covariance
        aligned = self.replicates and own and other and own.aligned_with(other)
        return replace(self, covariance=aligned, is_aligned=True) if aligned else self


def affordable(
    columns: Indices, root: Array, tiers: Sequence[Indices], cells: int
) -> Covariance | None:
    """Return the covariance of the first of `tiers`, sets of the root's rows, to fit in `cells`."""
    for rows in tiers:
        if 0 < len(rows) * min(len(rows), root.shape[1]) <= cells:
            narrow, link = narrowed(root[rows])
            return Covariance(columns[rows], narrow, link=link)
    return None
