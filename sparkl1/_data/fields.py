"""Find the fields of structs that names such as `trip.km` mean, in a table of any kind."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import pyarrow as pa

from sparkl1._data.columns import FieldPath, folded

Node = TypeVar("Node")  # a column or a field: its type, or its cells


def find_fields(
    wanted: Iterable[str],
    columns: Mapping[str, Node],
    children: Callable[[Node], Mapping[str, Node]],
) -> dict[FieldPath, Node]:
    """Return the fields among the wanted names. A column of the same name comes first."""
    if not (dotted := [name for name in wanted if "." in name]):
        return {}
    taken = set(map(folded, columns))
    found = (find_field(name, columns, children) for name in dotted if folded(name) not in taken)
    return dict(filter(None, found))


def find_field(
    name: str, nodes: Mapping[str, Node], children: Callable[[Node], Mapping[str, Node]]
) -> tuple[FieldPath, Node] | None:
    """Follow a name down from these nodes, ignoring case. Their own names may have dots."""
    steps = name.split(".")
    for count in range(len(steps), 0, -1):
        head, rest = ".".join(steps[:count]), ".".join(steps[count:])
        for own in [head] if head in nodes else [k for k in nodes if folded(k) == folded(head)]:
            if count == len(steps):
                return (own,), nodes[own]
            if nodes[own] is None or _is_untyped(nodes[own]):  # a struct that is missing
                return (own, rest), nodes[own]
            if found := find_field(rest, children(nodes[own]), children):
                return (own, *found[0]), found[1]
    return None


def _is_untyped(cells: Any) -> bool:
    return isinstance(cells, (pa.Array, pa.ChunkedArray)) and pa.types.is_null(cells.type)


def with_structs(names: Iterable[str]) -> set[str]:
    """Return the folded names, and those of the structs that they may be fields of."""
    paths = (folded(name).split(".") for name in names)
    return {".".join(path[: count + 1]) for path in paths for count in range(len(path))}


def arrow_fields(cells: Any) -> dict[str, Any]:
    """Return the fields of an Arrow struct array, which are null where the struct is."""
    if not pa.types.is_struct(getattr(cells, "type", pa.null())):
        return {}
    return dict(zip((field.name for field in cells.type), cells.flatten()))


def backticked(path: FieldPath) -> str:
    """Name a column, or a field of one, as Spark SQL does."""
    return ".".join("`" + name.replace("`", "``") + "`" for name in path)
