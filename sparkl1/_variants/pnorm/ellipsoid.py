"""Ellipsoidal rounding (Clarkson et al., Theorem 8) gives a basis for the p-norm."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sparkl1._linalg.rank import regular_inverse
from sparkl1._numeric import Array

# For a point outside the unit ball C of a norm, a g with g @ point > 1 and |g @ x| ≤ 1 on C.
Separation = Callable[[Array], Array | None]


def lp_basis(sketch: Array, group: int, p: float) -> Array:
    """Return R⁻¹ by rounding (Σᵢ ‖Ãᵢx‖₂ᵖ)^(1/p) ≤ 1: steps 3 and 4 of FastLpBasis (Figure 4)."""
    inverse = regular_inverse(sketch)
    white = inverse.T @ sketch
    # One more group fills the directions that the data lacks, so that the set is bounded.
    values, vectors = np.linalg.eigh(np.eye(len(white)) - white @ white.T)
    filler = np.pad(vectors * np.sqrt(np.abs(values)), ((0, 0), (0, group - len(white))))
    groups = np.hstack([white, filler]).T.reshape(-1, group, len(white))
    radius = len(groups) ** max(0.0, 0.5 - 1 / p)
    return inverse @ round_ellipsoid(partial(_separate, groups, p), radius * np.eye(len(white)))


def _separate(groups: Array, p: float, point: Array) -> Array | None:
    """Return the gradient of the norm at the point, or None if the norm there is at most 1."""
    images = groups @ point
    lengths = np.maximum(np.linalg.norm(images, axis=1), 1e-150)
    norm = lengths.max() * np.linalg.norm(lengths / lengths.max(), p)
    if norm <= 1:
        return None
    return np.tensordot(images * ((lengths / norm) ** (p - 1) / lengths)[:, None], groups, 2)


def round_ellipsoid(separate: Separation, axes: Array) -> Array:
    """Shrink E = {axes @ u : ‖u‖₂ ≤ 1}, which must contain C, until C also contains E/(2d).

    If the ends of all axes, scaled by 1/(2√d), lie in C, so does their hull, and that holds
    E/(2d). Otherwise two parallel cuts give a smaller ellipsoid by Todd's formula.
    """
    size = len(axes)
    while size > 1:
        cuts = map(separate, axes.T / (2 * np.sqrt(size)))
        cut = next((each for each in cuts if each is not None), None)
        if cut is None:
            break
        normal = axes.T @ cut
        depth = 1 / (normal @ normal)  # β², below 1/(4d)
        stretch, squeeze = size * (1 - depth) / (size - 1), (size - 1) * depth / (1 - depth)
        along = np.outer(axes @ normal, normal) * depth
        axes = np.sqrt(stretch) * (axes - (1 - np.sqrt(squeeze)) * along)
    return axes
