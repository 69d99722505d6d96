"""The dense sketches multiply by a Cauchy (Sohler and Woodruff, Theorem 5) or Gaussian matrix."""

from collections.abc import Callable

import numpy as np

from sparkl1._numeric import Array, cauchy

_DRAWS_AT_ONCE = 1 << 18


def dense_cauchy(values: Array, size: int, rng: np.random.Generator) -> Array:
    return _product(values, size, lambda shape: cauchy(rng, shape))


def gaussian(values: Array, size: int, rng: np.random.Generator) -> Array:
    return _product(values, size, rng.standard_normal)


def _product(values: Array, size: int, draw: Callable[[tuple[int, int]], Array]) -> Array:
    step = max(64, _DRAWS_AT_ONCE // size)
    sketch = np.zeros((len(values), size))
    for start in range(0, values.shape[1], step):
        piece = values[:, start : start + step]
        sketch += piece @ draw((piece.shape[1], size))
    return sketch
