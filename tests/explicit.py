"""Matrices with codes and sparse parts, each beside the same matrix written out."""

import numpy as np
from scipy.sparse import csr_array

from sparkl1._linalg.matrix import Matrix


def coded_and_explicit(rng, rows, dense, sizes, slopes=0, words=0):
    """Some rows have no level in a factor. Any slopes are those of the first factor."""
    values = rng.normal(size=(dense, rows))
    codes = tuple(rng.integers(0, size + 1, rows) for size in sizes)
    dummies = [each[:, None] == np.arange(size) for each, size in zip(codes, sizes)]
    parts = [dummies[0] * rng.normal(size=(rows, 1)) for _ in range(slopes)]
    parts += [rng.normal(size=(rows, words)) * (rng.random((rows, words)) < 0.1)] if words else []
    matrix = Matrix(values, codes, tuple(sizes), tuple(map(csr_array, parts)))
    return matrix, np.hstack([values.T, *dummies, *parts])
