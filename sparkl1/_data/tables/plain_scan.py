"""This module detects a DataFrame that only selects Parquet columns, which Python reads faster.

If anything could make Spark's rows differ from those in the files, Spark does the reading.
"""

from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import unquote, urlsplit

import pyarrow as pa
from py4j.protocol import Py4JError
from pyspark.errors import PySparkException

from sparkl1._data.columns import repeated
from sparkl1._data.files.column import Column
from sparkl1._data.files.columnar.formats import Parquet
from sparkl1._data.files.file import File
from sparkl1._data.files.fileset import FileSet, describe
from sparkl1._data.files.listing.stores import local_files
from sparkl1._errors import Sparkl1Error

MOST_FILES = 2000  # the driver reads each one's footer
# Only these mean the same to Spark and Arrow under every setting. Old dates, for one, do not.
_TYPES = {
    "double": [pa.float64()],
    "float": [pa.float32()],
    "bigint": [pa.int64()],
    "int": [pa.int32()],
    "smallint": [pa.int16()],
    "tinyint": [pa.int8()],
    "boolean": [pa.bool_()],
    "string": [pa.string(), pa.large_string()],
}
_SOURCES = "org.apache.spark.sql.execution.datasources."
_LISTING_OPTIONS = {"path", "paths", "basepath", "mergeschema", "recursivefilelookup"}
_ALTERING_SETTINGS = [
    "spark.sql.files.ignoreCorruptFiles",
    "spark.sql.files.ignoreMissingFiles",
    "spark.sql.parquet.fieldId.read.enabled",
]


def plain_scan(frame: Any) -> FileSet | None:
    """Return a classic DataFrame's files, or None. Columns keep its order and stored names."""
    try:
        if (found := _planned(frame)) is None or not (files := _local_files(found[0])):
            return None
        columns = _stored(files, found[1], [kind for _, kind in frame.dtypes])
        if columns is None:
            return None
        table = FileSet(Parquet(), files, columns)
        # Arrow may lack a codec or a key, which only a file with rows shows.
        batches = (batch for file in files for batch in table.shard([file]).batches(found[1]))
        next(filter(len, batches), None)
        return table if table.rows() == frame.count() else None
    except (Py4JError, PySparkException, Sparkl1Error, OSError, pa.ArrowException):
        return None  # if the fault is real, Spark's own scan will name it


def _planned(frame: Any) -> tuple[Any, list[str]] | None:
    """Return Spark's file index and the columns. Classes must match exactly: Delta extends them."""
    plan = frame._jdf.queryExecution().optimizedPlan()
    is_project = _is(plan, "Project")
    cells, leaf = (plan.projectList(), plan.child()) if is_project else (plan.output(), plan)
    if _class(leaf) != _SOURCES + "LogicalRelation":
        return None
    if _class(relation := leaf.relation()) != _SOURCES + "HadoopFsRelation":
        return None
    attributes = [each.child() if _is(each, "Alias") else each for each in _items(cells)]
    settings = (frame.sparkSession.conf.get(key, "false") for key in _ALTERING_SETTINGS)
    is_plain = (
        _class(relation.fileFormat()) == _SOURCES + "parquet.ParquetFileFormat"
        and _class(relation.location()) == _SOURCES + "InMemoryFileIndex"
        and all(key.lower() in _LISTING_OPTIONS for key in _items(relation.options().keys()))
        and all(value.lower() == "false" for value in settings)
        and all(_is(each, "AttributeReference") for each in attributes)
    )
    if not is_plain:
        return None
    names = [each.name() for each in attributes]
    folders = {name.lower() for name in relation.partitionSchema().fieldNames()}
    if repeated(names) or not names or folders & {name.lower() for name in names}:
        return None
    return relation.location(), names


def _local_files(index: Any) -> list[File]:
    addresses = index.inputFiles()
    if len(addresses) > MOST_FILES:
        return []
    places = [urlsplit(each) for each in addresses]
    if any(each.scheme != "file" or each.netloc for each in places):
        return []
    files = local_files([unquote(each.path) for each in places])
    is_as_listed = sum(file.size for file in files) == index.sizeInBytes()
    return sorted(files, key=lambda file: file.path) if is_as_listed else []


def _stored(files: Sequence[File], names: list[str], kinds: list[str]) -> list[Column] | None:
    """Return the columns if every file has each under that exact name and with Spark's type."""
    columns: list[Column] = []
    for described in describe(Parquet(), files):
        by_name = {each.name: each for each in described}
        columns = [by_name[name] for name in names if name in by_name]
        if len(columns) < len(names) or len({name.lower() for name in by_name}) < len(described):
            return None
        if any(each.type not in _TYPES.get(kind, ()) for each, kind in zip(columns, kinds)):
            return None
    return columns


def _class(value: Any) -> str:
    return value.getClass().getName()


def _is(value: Any, name: str) -> bool:
    return _class(value).startswith("org.apache.spark.sql.catalyst.") and value.nodeName() == name


def _items(collection: Any) -> Iterator[Any]:
    rest = collection.iterator()
    while rest.hasNext():
        yield rest.next()
