"""Arrow columns that its own functions cannot read as text."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

_VIEWS = ("string_view", "binary_view")


def readable(cells: Any, is_categorical: bool) -> Any:
    """Views become plain text, and a saved Categorical of bands or periods gets their names."""
    if (wanted := readable_type(cells.type, is_categorical)) == cells.type:
        return cells
    if isinstance(cells, pa.ChunkedArray):
        return pa.chunked_array([readable(each, is_categorical) for each in cells.chunks], wanted)
    if pa.types.is_dictionary(cells.type):
        return pc.take(readable(cells.dictionary, is_categorical), cells.indices)
    if str(cells.type) in _VIEWS:
        return cells.cast(wanted)
    import pandas as pd

    codes, distinct = pd.factorize(cells.to_pandas())
    return pa.array(map(str, distinct), wanted).take(pa.array(codes, mask=codes < 0))


def readable_type(arrow_type: pa.DataType, is_categorical: bool) -> pa.DataType:
    values = arrow_type.value_type if pa.types.is_dictionary(arrow_type) else arrow_type
    is_pandas_own = getattr(values, "extension_name", "").startswith("pandas.")
    has_names = is_categorical and (is_pandas_own or pa.types.is_duration(values))
    return pa.large_string() if has_names or str(values) in _VIEWS else arrow_type
