"""Write through Spark, and confirm each write by reading it back.

Spark reports success even if each executor wrote to a folder that no other machine has.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from sparkl1._data.files.listing.patterns import Pattern
from sparkl1._data.files.listing.spark_stores import SPARK_ERRORS, HadoopPath, cause, load
from sparkl1._data.tables.sessions import is_connect, store_for
from sparkl1._errors import InputError


def write_frame(frame: Any, path: str, form: str, options: Mapping[str, Any]) -> None:
    """Write a DataFrame as a folder that replaces whatever is at the path."""
    spark, rows = frame.sparkSession, frame.count()
    writer = frame.write.format(form).options(**options)
    if is_connect(spark) and store_for(path, spark).existing([path]):
        frame.write.format("noop").mode("overwrite").save()  # a bad row must fail before the delete

    def count(folder: str) -> int:
        reader = spark.read.format(form).options(**options, multiLine=form == "csv")
        return load(reader.schema(frame.schema), [folder]).count()

    with replacing(path, spark) as folder:
        writer.mode("overwrite").save(folder)
        confirm(path, lambda: count(folder) == rows)


def add_version(path: str, parts: Iterable[tuple[Any, Callable[[], bool]]]) -> None:
    """Append a stamped version, since Connect cannot rename and its overwrite deletes first.

    Each part is a writer and its test. The last part makes the version the one that loads take.
    """
    for writer, is_whole in parts:
        writer.mode("append").save(path)
        confirm(path, is_whole)


@contextmanager
def replacing(path: str, spark: Any) -> Iterator[str]:
    """Yield the folder to write. What is at the path stays until the block has succeeded.

    Connect cannot rename, so there it is the path itself, once the executors have shown that they
    can reach the old files.
    """
    store = store_for(path, spark)
    if is_connect(spark):
        confirm(path, lambda: store.files(Pattern(store.absolute(path))) is not None)
        yield path
        return
    with HadoopPath(spark, "file:" * store.is_local + store.absolute(path)).staged() as stage:
        yield stage.toString()


def confirm(path: str, is_whole: Callable[[], bool]) -> None:
    reason = ""
    try:
        if is_whole():
            return
    except (InputError, *SPARK_ERRORS) as error:
        reason = f" ({cause(error)[:200]})"
    raise InputError(
        f"{path} was not written: Spark cannot read all of it back{reason}. The driver and every "
        "executor must share that folder, and the input must not change meanwhile"
    )
