"""A covariance is stored as a root, so variances need no subtraction and storage stays small."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparkl1._numeric import Array, Indices, Mask, column_norms, or_one

WAYS = ("less", "first_way")


@dataclass(frozen=True, eq=False)
class Covariance:
    """The coefficients at `places` have the covariance V = root·rootᵀ. The others' is unknown.

    The last rows may be the levels of a large factor. `own` is added to their variances, and
    overlap·overlapᵀ is subtracted from their covariances, which are unknown if `overlap` is None.

    Models of one `family` were estimated together. The covariance of two of them is
    root·link·(root'·link')ᵀ, except for those last rows. A link of None is the identity matrix.
    With two-way clusters this is the sum of both ways: see `candidates`.
    """

    places: Indices
    root: Array
    own: Array = field(default_factory=lambda: np.zeros(0))
    overlap: Array | None = None
    link: Array | None = None
    family: str | None = None
    less: "Covariance | None" = None
    first_way: "Covariance | None" = None

    @property
    def first_level(self) -> int:
        return len(self.places) - len(self.own)

    @property
    def joint_root(self) -> Array:
        root = self.root[: self.first_level]
        return root if self.link is None else root @ self.link

    def take(self, rows: Mask) -> "Covariance":
        levels = rows[self.first_level :]
        overlap = None if self.overlap is None else self.overlap[levels]
        parts = {"places": self.places[rows], "root": self.root[rows], "own": self.own[levels]}
        ways = self._ways(lambda way: way.take(rows))
        return replace(self, overlap=overlap, **parts, **ways)  # type: ignore[arg-type]

    def at(self, places: Indices) -> "Covariance":
        """Return this covariance for coefficients that now stand at `places`."""
        return replace(self, places=places, **self._ways(lambda way: way.at(places)))

    def with_bias(self, bias: Array) -> "Covariance":
        """Add the bias as a last column of the root, and so once to each of the `candidates`."""
        wider = self._plus(bias[:, None] * np.sqrt(2 if self.less else 1), "bias")
        return replace(wider, **self._ways(lambda way: way.with_bias(bias)))

    def at_least(self, root: Array) -> "Covariance":
        """Make root·rootᵀ another of the `candidates`."""
        overlap = np.zeros((len(self.own), root.shape[1]))
        other = Covariance(self.places, root, 0 * self.own, overlap)
        return replace(self._plus(root, "jackknife"), less=other, first_way=other)

    def _plus(self, root: Array, name: str) -> "Covariance":
        from scipy.linalg import block_diag

        more = root.shape[1]
        return replace(
            self,
            root=np.hstack([self.root, root]),
            overlap=None if self.overlap is None else np.pad(self.overlap, [(0, 0), (0, more)]),
            link=None if self.link is None else block_diag(self.link, np.eye(more)),
            family=None if self.family is None else f"{self.family} {name}",
        )

    def aligned_with(self, other: "Covariance") -> "Covariance | None":
        """Return the same matrix with the root nearest the other's, and so in its family."""
        if other.root.shape != (len(self.places),) * 2 or (other.places != self.places).any():
            return None
        root = nearest_root(self.root, other.root)
        is_same = np.allclose(column_norms(root.T), column_norms(self.root.T), 1e-9, 0)
        return replace(other, root=root) if is_same and not len(other.own) else None

    def _ways(self, change: Callable[["Covariance"], "Covariance"]) -> dict[str, Any]:
        return {name: change(way) for name in WAYS if (way := getattr(self, name))}

    def matrix(self) -> Array:
        """Return the full matrix in the order of `places`, with nothing subtracted."""
        matrix = self.root @ self.root.T
        levels = matrix[self.first_level :, self.first_level :]
        variances = levels.diagonal() + self.own
        levels -= np.nan if self.overlap is None else self.overlap @ self.overlap.T
        np.fill_diagonal(levels, variances)
        return matrix


def candidates(both: Any, variance: Callable[[Any], Any]) -> list[Any]:
    """Return the variance, or for two ways to cluster three, of which the largest counts.

    They are the sum of `both` ways less that of their pairs, and each way's own. Older files have
    only the first. `both` is a `Covariance`, or anything with its `less` and `first_way`.
    """
    total = variance(both)
    found = [total - variance(both.less) if both.less else total]
    if both.first_way:
        found += [first := variance(both.first_way), total - first]
    return found


def nearest_root(root: Array, other: Array) -> Array:
    """Return the root of root·rootᵀ that is nearest the other, which must span its columns."""
    narrow, link = narrowed(other)
    scale = or_one(column_norms(narrow.T))[:, None]
    left, sizes, _ = np.linalg.svd(np.linalg.pinv(narrow / scale) @ (root / scale), False)
    found = narrow @ (left * sizes) @ left.T
    return found if link is None else found @ link


def narrowed(root: Array) -> tuple[Array, Array | None]:
    """Split `root` into one with no more columns than rows, times a link (None for identity)."""
    if root.shape[1] <= len(root):
        return root, None
    link, upper = np.linalg.qr(root.T)
    return upper.T, link.T
