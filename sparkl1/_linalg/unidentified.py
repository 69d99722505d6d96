"""Tell the rows whose prediction rests on which of some dependent columns were set to 0.

A fit identifies a row only if the row obeys every relation among the fit's columns. One random mix
of the relations tests them all: a row that breaks any of them almost surely breaks the mix.
"""

import numpy as np

from sparkl1._numeric import Array, Indices, Mask, or_one, stream

BROKEN = 1e-6  # a row breaks the mix if its product with it is larger
_REAL, _ROUNDING = 1e-9, 1e-13  # shares of a relation's largest term


def mixed_relations(
    owners: Indices, columns: Indices, values: Array, sizes: Array, is_level: Mask
) -> Array:
    """Return each column's weight in the mix. An entry is a relation's number, column and value.

    `sizes` are those of each column's cells. A relation among numbers alone is left out, so that a
    number which was constant in the fit, such as the year, may change.
    """
    terms, largest = np.abs(values) * or_one(sizes)[columns], np.zeros(owners.max(initial=-1) + 1)
    np.maximum.at(largest, owners, terms)
    shares = terms / largest[owners]
    has_level = np.bincount(owners, (shares > _REAL) & is_level[columns], len(largest)) > 0
    scales = has_level * stream(0, 11).uniform(1, 2, len(largest)) / or_one(largest)
    parts = values * (shares > _ROUNDING) * scales[owners]
    return np.bincount(columns, parts, len(sizes)).astype(float)


def typical(values: Array, weights: Array, axis: int = 0) -> tuple[Array, Array]:
    """Return a new level's value and weight, from those of the levels along an axis.

    Only levels of equal weight keep their differences whichever columns are set to 0. So the value
    is the median of those that have the middle weight, which without relations are all of them.
    """
    middle = np.quantile(weights, 0.5, axis, method="lower", keepdims=True)
    unlike = np.abs(weights - middle) > BROKEN / 10
    return np.ma.getdata(
        np.ma.median(np.ma.array(values, mask=unlike), axis, keepdims=True)
    ), middle
