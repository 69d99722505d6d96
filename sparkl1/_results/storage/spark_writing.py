"""Write through Spark, and confirm each write by reading it back.

Spark reports success even if each executor wrote to a folder that no other machine has.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from sparkl1._data.files.listing.paths import Pattern, below
from sparkl1._data.files.listing.spark_stores import SPARK_ERRORS, cause, load
from sparkl1._data.tables.sessions import is_connect, store_for
from sparkl1._errors import InputError
from sparkl1._results.storage.replacing import replacing


def write_frame(frame: Any, path: str, form: str, options: Mapping[str, Any]) -> None:
    """Write a DataFrame as a folder that replaces whatever is at the path."""
    spark, rows = frame.sparkSession, frame.count()
    writer = frame.write.format(form).options(**options)
    store = store_for(path, spark)
    if is_connect(spark) and (old := store.files(Pattern(target := store.absolute(path)))):
        if not below(old[0].path, target):
            raise InputError(
                f"Spark Connect cannot safely replace the file {path}; remove it first"
            )
        # A bad row must fail before the old files are deleted. The trial is deleted with them.
        writer.mode("overwrite").save(f"{target}/_trial")

    def count(folder: str) -> int:
        reader = spark.read.format(form).options(**options, multiLine=form == "csv")
        return load(reader.schema(frame.schema), [folder]).count()

    with replacing_folder(path, spark) as folder:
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
def replacing_folder(path: str, spark: Any) -> Iterator[str]:
    """Yield the folder to write. What is at the path stays until the block has succeeded.

    Connect cannot rename, so there it is the path itself, once the executors have shown that they
    can reach the old files.
    """
    store = store_for(path, spark)
    if is_connect(spark):
        confirm(path, lambda: store.files(Pattern(store.absolute(path))) is not None)
        yield path
        return
    with replacing(store, path) as stage:
        yield "file:" * store.is_local + stage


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
