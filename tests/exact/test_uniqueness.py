import warnings

import numpy as np
import pandas as pd
import pytest

import sparkl1
from tests import tables

whole_or_in_passes = pytest.mark.parametrize("sample_size", [None, 1500])


def with_a_gap(rng, groups):
    """Half of group 3 lies 100 above its other half."""
    codes = np.arange(200 * groups) % groups
    labels = rng.normal(size=len(codes))
    labels[np.flatnonzero(codes == 3)[::2]] += 100
    return tables.Table(pd.DataFrame({"g": tables.text(codes), "y": labels}))


@whole_or_in_passes
def test_a_median_between_two_clusters_is_far_from_unique(sample_size, rng):
    frame = pd.DataFrame({"y": rng.normal(size=4000) + 100 * (np.arange(4000) % 2)})
    with pytest.warns(sparkl1.Sparkl1Warning, match="far from unique.* of '?intercept'? have"):
        assert tables.Table(frame).fit(sample_size=sample_size).certified


@whole_or_in_passes
@pytest.mark.parametrize("groups", [10, 40], ids=["dense", "coded"])
def test_only_the_level_whose_quantile_falls_in_a_gap_is_named(groups, sample_size, rng):
    table = with_a_gap(rng, groups)
    with pytest.warns(sparkl1.Sparkl1Warning, match="far from unique.* of '?g=L0003'? have"):
        assert table.fit(sample_size=sample_size).certified
    assert messages(table, quantile=0.4, sample_size=sample_size) == []


def messages(table, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table.fit(**options)
    return [str(each.message) for each in caught]


@whole_or_in_passes
@pytest.mark.parametrize("numbers", [0, 2])
@pytest.mark.parametrize("sizes", [[], [10], [40], [40, 5]], ids=str)
def test_the_usual_gap_between_neighbours_is_not_worth_a_warning(sizes, numbers, sample_size, rng):
    assert messages(tables.panel(rng, 8000, sizes, numbers), sample_size=sample_size) == []
