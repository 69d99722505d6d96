"""The covariance is H⁻¹JH⁻¹, with H the density of rows at the plane and J the scores' variance.

The pivot is a large factor, whose block of H is diagonal, or no columns at all. With the scores s,
the other coefficients err by inverse·u, where u = s_others - meansᵀ·s_pivot, and a level of the
pivot by s_level/own - means·inverse·u.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from sparkl1._inference.cluster_pass import Ways
from sparkl1._inference.errors import affordable
from sparkl1._linalg.covariance import Covariance, candidates, narrowed
from sparkl1._linalg.matrix import Gram
from sparkl1._linalg.normal.equations import eliminate_pivot
from sparkl1._numeric import Array, Indices, Mask, column_norms, or_one

MOST_LEVEL_CELLS = 1 << 24  # levels times other columns, for the largest factor's own variances
FEWEST_SHARED = 30  # sampled levels of the largest factor, in which another level must have rows


@dataclass(frozen=True)
class Bread:
    """The bread of the sandwich is H, with the pivot factor eliminated."""

    own: Array  # the pivot's diagonal
    means: Any  # of the other columns within each of its levels; sparse if there is a pivot
    inverse: Array  # of what is left; NaN if that is singular
    seen: Mask  # of the other columns: those with a row in the kernel

    @classmethod
    def of(cls, density: Gram, pivot: Indices) -> "Bread":
        own, cross, rest = density.blocks(pivot)
        means, explained = eliminate_pivot(own, cross)
        return cls(own, means, _inverse(rest - explained), rest.diagonal() > 0)


@dataclass(frozen=True)
class Meat:
    """The meat of the sandwich is J, with the pivot factor eliminated."""

    root: Array  # of the covariance of u
    is_joint: bool  # the columns of the root mean the same for the other models
    known: Mask | bool = True  # of the other columns
    level_squares: Array | None = None  # the variance of each level's score
    level_products: Any = None  # its covariance with u
    independent_levels: bool = False
    less: "Meat | None" = None  # for two ways to cluster, the part that is subtracted from J
    first_way: "Meat | None" = None


def row_meats(
    gram: Gram,
    pivot: Indices,
    breads: Sequence[Bread],
    quantiles: Sequence[float],
    joint: bool,
    exact: bool,
) -> list[Meat]:
    """Return each model's J for independent rows. Unless `exact`, the pivot's levels are sampled.

    Joint roots leave out the correlation of two quantiles' slopes, which the quantiles give.
    """
    own, cross, rest = gram.blocks(pivot)
    variances = [tau * (1 - tau) for tau in quantiles]
    if not len(pivot):
        root = matrix_root(rest)
        return [Meat(np.sqrt(each) * root, is_joint=True) for each in variances]
    couplings = [cross - each.means.multiply(own[:, None]).tocsr() for each in breads]

    def product(left: int, right: int) -> Array:
        explained = cross.T @ breads[right].means + breads[left].means.T @ couplings[right]
        return rest - explained.toarray()

    places = range(len(breads))
    if joint:
        whole = np.block([[product(left, right) for right in places] for left in places])
        roots = np.split(matrix_root(whole), len(breads))
    else:
        roots = [matrix_root(product(each, each)) for each in places]
    known = exact or np.bincount(cross.indices, minlength=len(rest)) >= FEWEST_SHARED
    has_levels = exact and len(pivot) * len(rest) <= MOST_LEVEL_CELLS
    return [
        Meat(np.sqrt(each) * root, joint, known, each * own, each * coupling, True)
        if has_levels
        else Meat(np.sqrt(each) * root, joint, known)
        for each, root, coupling in zip(variances, roots, couplings)
    ]


def cluster_meats(ways: Ways, models: int) -> list[Meat]:
    """Return each model's J. For two ways it is the sum of theirs, less that of their pairs.

    That is Cameron, Gelbach and Miller's. The parts stay apart, since the difference has no root.
    """
    meats = _summed_meats(ways[:2], models)
    if pairs := ways[2:]:
        parts = zip(meats, _summed_meats(pairs, models), _summed_meats(ways[:1], models))
        return [replace(both, less=less, first_way=first) for both, less, first in parts]
    return meats


def _summed_meats(ways: Ways, models: int) -> list[Meat]:
    """Each way's sum over G clusters counts G/(G - 1) times, because the scores sum to zero."""

    def total(name: str) -> Any:
        return sum(w.clusters / max(1, w.clusters - 1) * getattr(w, name) for w in ways)

    roots = list(map(matrix_root, total("products")))
    roots = np.split(roots[0], models) if (joint := len(roots) == 1) else roots
    if not len(ways[0].level_products):
        return [Meat(root, joint) for root in roots]
    levels = zip(total("level_squares"), total("level_products"))
    return [Meat(root, joint, True, *own) for root, own in zip(roots, levels)]


@dataclass(frozen=True)
class Sandwich:
    columns: Indices  # of a block; the dense ones stand first, and H and J have them in the basis
    pivot: Indices  # places among them
    basis: Array
    bread: Bread
    meat: Meat

    def variances(self) -> Array:
        """Return the variance of each column's coefficient, or NaN where it is unknown."""
        found = np.max(
            candidates(self.meat, lambda own: replace(self, meat=own)._variances), axis=0
        )
        return np.where(found > 0, found, np.nan)

    @property
    def _variances(self) -> Array:
        bread, meat, variances = self.bread, self.meat, np.full(len(self.columns), np.nan)
        root = self._unbased(self._root)
        known = bread.seen & meat.known
        known[: len(self.basis)] = True
        variances[self._others] = np.where(known, column_norms(root.T) ** 2, np.nan)
        if meat.level_squares is not None:
            means, own = bread.means.toarray(), np.where(bread.own > 0, bread.own, np.nan)
            shared = np.einsum("ij,ij->i", meat.level_products @ bread.inverse, means)
            through_others = column_norms((means @ self._root).T) ** 2
            variances[self.pivot] = (meat.level_squares / own - 2 * shared) / own + through_others
        return variances

    def covariance(self, cells: int) -> Covariance | None:
        """Return the covariance that fits in `cells`: of all, non-pivot, or only dense columns."""
        if self.meat.less is None or self.meat.first_way is None:
            return self._covariance(cells)
        meats = self.meat, self.meat.less, self.meat.first_way
        both, less, first = (replace(self, meat=own)._covariance(cells // 3) for own in meats)
        return both and replace(both, less=less, first_way=first)

    def _covariance(self, cells: int) -> Covariance | None:
        others = len(self._others)
        if self.meat.level_squares is not None and (others + 2 * len(self.pivot)) * others <= cells:
            found: Covariance | None = self._with_levels()
        else:
            root = self._unbased(self.bread.inverse @ self.meat.root)
            tiers = np.arange(others), np.arange(len(self.basis))
            found = affordable(self.columns[self._others], root, tiers, cells)
        if found is None or self.meat.is_joint:
            return found and replace(found, family="")
        return replace(found, link=None)

    def _with_levels(self) -> Covariance:
        """Return the full covariance. A level's score is a part that u explains, plus its own."""
        meat, own = self.meat, or_one(self.bread.own)
        narrow, link = self._narrow
        scale = or_one(column_norms(narrow.T))
        explained = meat.level_products @ (np.linalg.pinv(narrow / scale[:, None]) / scale).T
        overlap = explained / own[:, None]
        assert meat.level_squares is not None
        return Covariance(
            self.columns[np.append(self._others, self.pivot)],
            np.vstack([self._unbased(self._root), overlap - self.bread.means @ self._root]),
            np.maximum(meat.level_squares / own**2 - column_norms(overlap.T) ** 2, 0),
            overlap if meat.independent_levels else None,
            link,
        )

    @cached_property
    def _others(self) -> Indices:
        return np.delete(np.arange(len(self.columns)), self.pivot)

    @cached_property
    def _narrow(self) -> tuple[Array, Array | None]:
        return narrowed(self.meat.root)

    @cached_property
    def _root(self) -> Array:
        return self.bread.inverse @ self._narrow[0]

    def _unbased(self, root: Array) -> Array:
        return np.vstack([self.basis @ root[: len(self.basis)], root[len(self.basis) :]])


def _inverse(matrix: Array) -> Array:
    """Invert the matrix, skipping empty columns. A ridge handles those aliased in a sample."""
    scale = 1 / np.sqrt(or_one(matrix.diagonal()))
    ridge = np.diag(np.where(matrix.diagonal() > 0, 1e-14, 1))
    try:
        return np.linalg.inv(matrix * scale * scale[:, None] + ridge) * scale * scale[:, None]
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def matrix_root(matrix: Array) -> Array:
    """Return an F with FFᵀ equal to the matrix, which may be singular."""
    scale, root = np.sqrt(or_one(matrix.diagonal())), np.zeros_like(matrix)
    if not matrix.any():
        return root
    lower, order, rank, _ = lapack.dpstrf(matrix / scale / scale[:, None], lower=True)
    root[order - 1, :rank] = np.tril(lower)[:, :rank]
    return scale[:, None] * root
