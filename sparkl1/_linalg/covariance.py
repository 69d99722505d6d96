"""A covariance is stored as a root, so variances need no subtraction and storage stays small."""

from dataclasses import dataclass, field, replace

import numpy as np

from sparkl1._numeric import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Covariance:
    """The coefficients at `places` have the covariance V = root·rootᵀ. The others' is unknown.

    The last rows may be the levels of a large factor. `own` is added to their variances, and
    overlap·overlapᵀ is subtracted from their covariances, which are unknown if `overlap` is None.

    Models of one `family` were estimated together. The covariance of two of them is
    root·link·(root'·link')ᵀ, except for those last rows. A link of None is the identity matrix.
    With two-way clusters, the covariance `less`, of the same places, is subtracted from all this.
    """

    places: Indices
    root: Array
    own: Array = field(default_factory=lambda: np.zeros(0))
    overlap: Array | None = None
    link: Array | None = None
    family: str | None = None
    less: "Covariance | None" = None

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
        return replace(self, overlap=overlap, less=self.less and self.less.take(rows), **parts)  # type: ignore[arg-type]

    def at(self, places: Indices) -> "Covariance":
        """Return this covariance for coefficients that now stand at `places`."""
        return replace(self, places=places, less=self.less and self.less.at(places))

    def matrix(self) -> Array:
        """Return the full covariance matrix, in the order of `places`."""
        matrix = self.root @ self.root.T
        levels = matrix[self.first_level :, self.first_level :]
        variances = levels.diagonal() + self.own
        levels -= np.nan if self.overlap is None else self.overlap @ self.overlap.T
        np.fill_diagonal(levels, variances)
        return matrix - self.less.matrix() if self.less else matrix


def narrowed(root: Array) -> tuple[Array, Array | None]:
    """Split `root` into one with no more columns than rows, times a link (None for identity)."""
    if root.shape[1] <= len(root):
        return root, None
    link, upper = np.linalg.qr(root.T)
    return upper.T, link.T
