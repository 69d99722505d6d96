"""How record batches are cut and joined into blocks."""

import numpy as np
import pyarrow as pa
import pytest

from sparkl1._data.design.blocks import read_blocks
from sparkl1._data.design.request import Design
from sparkl1._data.design.terms import Term

ROWS, FIRST_ROW = 200_000, 1000


@pytest.mark.parametrize("batch_rows", [700, 10_000, 70_000, ROWS])
def test_blocks_are_long_and_keep_every_row_in_its_place_whatever_the_batches(batch_rows):
    rng = np.random.default_rng(0)
    x, y, is_b = rng.normal(size=ROWS), rng.normal(size=ROWS), rng.random(ROWS) < 0.5
    table = pa.table({"x": x, "kind": np.where(is_b, "b", "a"), "y": y})
    features = Term("x", "number"), Term("kind", "text", ("a", "b"))
    design = Design(features, (Term("y", "number"),), None, ("x", "kind", "y"), True, True)

    blocks = list(read_blocks(design, FIRST_ROW, table.to_batches(batch_rows)))

    assert np.array_equal(np.hstack([each.values for each in blocks]), [np.ones(ROWS), x, is_b, y])
    sizes = [len(each) for each in blocks]
    assert [each.identity for each in blocks] == list(FIRST_ROW + np.cumsum([0, *sizes[:-1]]))
    assert 25_000 < min(sizes[:-1]) <= max(sizes) < 200_000
