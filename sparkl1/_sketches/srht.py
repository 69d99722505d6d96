"""The subsampled randomised Hadamard transform, an ℓ2 embedding."""

import numpy as np

from sparkl1._numeric import Array
from sparkl1._sketches.hadamard import in_groups, power_of_two, walsh_hadamard


def shrink_groups(groups: Array, size: int, rng: np.random.Generator) -> Array:
    """Apply one SRHT along the last axis, whose length is a power of two and at least `size`."""
    length = groups.shape[-1]
    mixed = walsh_hadamard(groups * rng.choice([-1.0, 1.0], length))
    return mixed[..., rng.choice(length, size, replace=False)] * np.sqrt(length / size)


def srht(values: Array, size: int, rng: np.random.Generator) -> Array:
    """One SRHT per block, where the paper has one for all rows, which would need a shuffle."""
    padded = in_groups(values, power_of_two(max(values.shape[1], size)))
    return shrink_groups(padded[:, 0], size, rng)
