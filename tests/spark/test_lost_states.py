"""On Connect, no partition's result may go missing in silence."""

import numpy as np
import pytest

import sparkl1
from sparkl1._engines.connect import parcels


def pieces(node, first_row, state):
    batches = parcels.encode(node, parcels.Parcel(state, first_row))
    return [tuple(row.values()) for batch in batches for row in batch.to_pylist()]


def test_a_lost_or_repeated_piece_is_an_error_and_two_states_at_one_node_are_not(monkeypatch):
    monkeypatch.setattr(parcels, "PIECE_BYTES", 64)
    first, second = pieces(0, 0, "a" * 200), pieces(0, 9, "b")
    assert [each.state for _, each in parcels.decode(first + second)] == ["a" * 200, "b"]
    for rows in (first[:-1], first[1:], sorted(first + first)):
        ((_, parcel),) = parcels.decode(rows)
        assert isinstance(parcel.state, sparkl1.Sparkl1Error)


@pytest.mark.connect
def test_a_partition_that_never_reports_is_noticed(spark, monkeypatch):
    from sparkl1._engines.connect.engine import ConnectEngine

    merge = ConnectEngine._merge_tree
    monkeypatch.setattr(
        ConnectEngine, "_merge_tree", lambda *given: merge(*given[:2], given[2].where("node = 0"))
    )
    frame = spark.range(0, 400, 1, 4).selectExpr("id % 3 as row", "0 as column", "id as delta")
    with pytest.raises(sparkl1.DataChangedError, match="cells, but Spark counts"):
        sparkl1.fit(frame, "delta", ["row"], sketch="fct1")
    noisy = spark.range(0, 40_000, 1, 4).selectExpr("randn(1) as y")
    with pytest.raises(sparkl1.DataChangedError, match="cells, but Spark counts"):
        sparkl1.fit(noisy, "y", sample_size=1000)  # in the pass that keeps rows
    with pytest.raises(sparkl1.DataChangedError, match="100 rows, but Spark counts 400"):
        sparkl1.TurnstileSketch(["x", "y"], megabytes=1).update_from(frame)


@pytest.mark.runtime
def test_the_parts_of_a_local_table_are_all_fitted(spark):
    """Spark gives every row of it the partition 0, and then splits it."""
    rows = [(float(x), float(y)) for x, y in np.random.default_rng(0).normal(size=(101, 2))]
    assert sparkl1.fit(spark.createDataFrame(rows, "x double, y double"), "y").rows == 101
