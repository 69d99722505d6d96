"""Small files and folders that appear whole or not at all, here or on Spark's file systems."""

import json
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from sparkl1._data.listing import local_path
from sparkl1._data.sources import active_session, is_connect
from sparkl1._errors import InputError

LARGEST_MODEL_FILE = 256 << 20


@contextmanager
def staged(path: str) -> Iterator[str]:
    """A hidden name beside a local path. What is written there replaces the path at the end."""
    target = Path(os.path.realpath(path))
    stage = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield str(stage)
        os.replace(stage, target)
    except OSError as error:
        if error.filename is None:
            raise
        raise InputError(f"{path} cannot be written: {error.strerror}") from None
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        with suppress(OSError):
            stage.unlink()


class HadoopPath:
    """A path on any file system of a classic session."""

    def __init__(self, spark: Any, path: str) -> None:
        self.spark, self.hadoop = spark, spark._jvm.org.apache.hadoop.fs
        self.path = self.hadoop.Path(path)
        self.system = self.path.getFileSystem(spark._jsparkSession.sessionState().newHadoopConf())

    def exists(self) -> bool:
        return self.system.exists(self.path)

    @contextmanager
    def staged(self) -> Iterator[Any]:
        """As `staged`. Hadoop's rename does not replace, so what was there steps aside first."""
        stage, old = (
            self.hadoop.Path(
                self.path.getParent(), f".{self.path.getName()}.{uuid.uuid4().hex}.{end}"
            )
            for end in ("new", "old")
        )
        try:
            yield stage
            replacing = self.exists() and self.system.rename(self.path, old)
            try:
                if self.exists() or not self.system.rename(stage, self.path):
                    raise InputError(f"{self.path.toString()} cannot be written")
            finally:
                if replacing and not self.exists():
                    self.system.rename(old, self.path)
            self.system.delete(old, True)
        finally:
            self.system.delete(stage, True)


def write_text(path: str, text: str, spark: Any) -> None:
    if (here := local_path(path)) is not None:
        with staged(here) as stage, open(stage, "w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
    elif is_connect(spark := _session(path, spark)):
        # Connect cannot rename, and its overwrite deletes first. So add a version to a folder.
        line = json.dumps({"saved": time.time_ns(), "document": text})
        spark.createDataFrame([(line,)], "value string").coalesce(1).write.mode("append").text(path)
    else:
        target = HadoopPath(spark, path)
        if target.system.isDirectory(target.path):
            raise InputError(f"{path} cannot be written: it is a folder")
        with target.staged() as stage:
            stream = target.system.create(stage)
            try:
                stream.write(bytearray(text.encode()))
            finally:
                stream.close()


def read_text(path: str, spark: Any) -> bytes:
    if (here := local_path(path)) is None:
        return _read_with_spark(path, _session(path, spark))
    try:
        if os.path.isdir(here):
            return _newest([part.read_bytes() for part in Path(here).glob("part-*.txt")], path)
        if os.path.getsize(here) > LARGEST_MODEL_FILE:
            raise InputError(f"{path} is too large to be a sparkl1 model")
        return Path(here).read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None


def _read_with_spark(path: str, spark: Any) -> bytes:
    from pyspark.errors import AnalysisException

    try:
        files = spark.read.format("binaryFile").load(path).where(f"length <= {LARGEST_MODEL_FILE}")
        rows = files.orderBy("modificationTime", ascending=False).limit(8).collect()
    except AnalysisException:
        raise InputError(f"{path} cannot be read: there is no such file") from None
    contents = [bytes(row.content) for row in rows]
    is_file = len(rows) == 1 and not contents[0].startswith(b'{"saved"')
    return contents[0] if is_file else _newest(contents, path)


def _newest(versions: list[bytes], path: str) -> bytes:
    try:
        return max(map(json.loads, versions), key=lambda each: each["saved"])["document"].encode()
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged or is not a sparkl1 model") from None


def _session(path: str, spark: Any) -> Any:
    if spark := active_session() if spark is None else spark:
        return spark
    raise InputError(f"{path} needs Spark: pass `spark`, or --engine spark")
