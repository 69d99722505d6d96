"""Fast ellipsoidal rounding (Clarkson et al., Theorem 8)."""

from collections.abc import Callable

import numpy as np

from sparkl1._numeric import Array

# For a point outside the unit ball C of a norm, a g with g @ point > 1 and |g @ x| ≤ 1 on C.
Separation = Callable[[Array], Array | None]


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
