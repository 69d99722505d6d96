"""Read and atomically write small files and folders, locally or on Spark's file systems."""

import bz2
import gzip
import json
import os
import re
import shutil
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from sparkl1._data.files.listing.stores import local_path
from sparkl1._data.tables.sessions import is_connect, session_for
from sparkl1._errors import InputError, NoSuchModelError, warn

# Databricks mounts these on every machine, whatever Spark's default file system is.
SHARED_MOUNTS = ("/Volumes/", "/dbfs/", "/Workspace/")
LARGEST_MODEL_FILE = 256 << 20
WRITE_BYTES = 1 << 20  # py4j sends bytes as one line of base64, which the JVM copies many times
GROUPS_HINT = "; saved groups are read by load_groups"
RECENT_VERSIONS = 8  # a file system's clock is coarse, so these are told apart by their stamps
STAMP, STAMP_BYTES = re.compile(rb'\{"saved": (\d+),'), 40  # how a version in a folder begins
_CODECS: dict[str, Callable[[bytes], bytes]] = {
    "deflate": zlib.decompress,
    "gz": gzip.decompress,
    "bz2": bz2.decompress,
}


@contextmanager
def staged(path: str, swaps_folders: bool = False) -> Iterator[str]:
    """Yield a hidden name beside a local path. On success, what was written replaces the path."""
    target = Path(os.path.realpath(path))
    stage = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield str(stage)
        if swaps_folders and target.exists() and (target.is_dir() or stage.is_dir()):
            _swap(stage, target)
        else:
            os.replace(stage, target)
    except OSError as error:
        if error.filename is None:
            raise
        raise InputError(f"{path} cannot be written: {error.strerror}") from None
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        with suppress(OSError):
            stage.unlink()


def _swap(stage: Path, target: Path) -> None:
    """Exchange the stage and the target by renames, since one rename cannot replace a folder."""
    old = stage.with_name(f"{stage.name}.old")
    os.replace(target, old)
    try:
        os.replace(stage, target)
    finally:
        os.replace(old, stage if target.exists() else target)


def write_text(path: str, text: str, spark: Any) -> None:
    content = _readable(path, text.encode())
    if local_path(path) is None and is_connect(spark := _session(path, spark)):
        from sparkl1._results.storage.spark_writing import add_version

        line = json.dumps({"saved": time.time_ns(), "document": text})
        _readable(path, f"{line}\n".encode())
        version = spark.createDataFrame([(line,)], "value string").coalesce(1)
        writer = version.write.format("text").option("compression", "none")
        add_version(path, [(writer, lambda: _read_with_spark(path, spark) == content)])
    else:
        write_bytes(path, content, spark)


def write_bytes(path: str, content: bytes, spark: Any) -> None:
    """Write a local file, or a path with a scheme through a classic Spark session."""
    if (here := local_path(path)) is not None:
        with staged(here) as stage, open(stage, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        warn_if_misplaced(path, spark)
        return
    from sparkl1._data.files.listing.spark_stores import HadoopPath

    target = HadoopPath(_session(path, spark), path)
    if target.system.isDirectory(target.path):
        raise InputError(f"{path} cannot be written: it is a folder")
    with target.staged() as stage:
        stream = target.system.create(stage)
        try:
            for start in range(0, len(content), WRITE_BYTES):
                stream.write(bytearray(content[start : start + WRITE_BYTES]))
        finally:
            stream.close()


def warn_if_misplaced(path: str, spark: Any) -> None:
    if doubt := _meant_for_the_cluster(path, spark):
        warn(f"{path} was saved on the driver's own disk, {doubt}")


def _meant_for_the_cluster(path: str, spark: Any) -> str | None:
    """Explain why the user may not mean the driver's disk by a path with no scheme, if so."""
    spark = session_for(spark)
    is_shared = os.path.abspath(path).startswith(SHARED_MOUNTS)
    if not spark or is_connect(spark) or path.startswith("file:") or is_shared:
        return None
    from sparkl1._data.files.listing.spark_stores import SPARK_ERRORS, HadoopStore

    with suppress(InputError, *SPARK_ERRORS):
        if not (store := HadoopStore(spark)).default_system.startswith("file:"):
            return f"not where Spark takes it to be; write {store.absolute(path)} for that place"
        if spark.conf.get("spark.submit.deployMode", "client") == "cluster":
            return "which cluster deploy mode discards unless it is a mount; give a full URI"
    return None


def _readable(path: str, content: bytes) -> bytes:
    """Refuse content too large to load, so that it cannot replace a file that loads."""
    if len(content) > LARGEST_MODEL_FILE:
        raise InputError(
            f"{path} would take {len(content) >> 20:,} MiB, and the limit for a model file is "
            f"{LARGEST_MODEL_FILE >> 20:,} MiB; save fewer models in each file"
        )
    return content


def read_document(path: str, spark: Any) -> bytes:
    if (here := local_path(path)) is None:
        return _read_with_spark(path, _session(path, spark))
    try:
        if os.path.isdir(here):
            heads = {str(part): _head(part) for part in Path(here).glob("part-*.txt*")}
            newest = _newest(heads, path)
            return _document(_unpacked(newest, Path(newest).read_bytes()), path)
        if os.path.getsize(here) > LARGEST_MODEL_FILE:
            raise InputError(f"{path} is too large to be a sparkl1 model")
        return Path(here).read_bytes()
    except OSError as error:
        doubt = _meant_for_the_cluster(path, spark)
        where = f" on the driver's own disk, {doubt}" if doubt else ""
        fault = NoSuchModelError if isinstance(error, FileNotFoundError) else InputError
        raise fault(f"{path} cannot be read: {error.strerror}{where}") from None


def _head(file: Path) -> bytes:
    with file.open("rb") as stream:
        return _unpacked(file.name, stream.read(_head_bytes(file.name)))[:STAMP_BYTES]


def _head_bytes(name: str) -> int:
    return STAMP_BYTES if name.endswith(".txt") else LARGEST_MODEL_FILE


def _unpacked(name: str, content: bytes) -> bytes:
    """Decompress a part file. Version 0.1 let Hadoop's settings compress saves on Connect."""
    if not (found := re.search(r"part-[^/]*\.txt\.(\w+)$", name)):
        return content
    try:
        return _CODECS[found[1]](content)
    except (KeyError, OSError, EOFError, zlib.error):
        raise InputError(f"{name} cannot be unpacked; save the model again at a new path") from None


def _read_with_spark(path: str, spark: Any) -> bytes:
    """Read a model through Spark. Versions can be large, so only the newest is fetched whole."""
    from pyspark.errors import AnalysisException

    from sparkl1._data.files.listing.spark_stores import NOT_FOUND, cause, load

    try:
        files = load(spark.read.format("binaryFile"), [path])
        files = files.where(f"length <= {LARGEST_MODEL_FILE}")
        listed = files.select("path", "modificationTime").collect()
    except AnalysisException as error:
        if not NOT_FOUND.search(str(error)):
            raise InputError(f"{path} cannot be read: {cause(error)}") from None
        raise NoSuchModelError(f"{path} cannot be read: there is no such file") from None

    def contents(names: list[str], expression: str) -> dict[str, bytes]:
        rows = files.where(files.path.isin(names)).selectExpr("path", expression).collect()
        return {name: _unpacked(name, bytes(content)) for name, content in rows}

    listed.sort(key=lambda file: file.modificationTime)
    names = [file.path for file in listed[-RECENT_VERSIONS:]]
    if len(names) != 1:
        size = max(map(_head_bytes, names), default=0)
        names = [_newest(contents(names, f"substring(content, 1, {size})"), path)]
    content = contents(names, "content")[names[0]]
    return _document(content, path) if STAMP.match(content) else content


def _newest(heads: dict[str, bytes], path: str) -> str:
    """Return the name of the version with the latest stamp, given the first bytes of each."""
    stamps = {name: int(found[1]) for name, head in heads.items() if (found := STAMP.match(head))}
    if not heads or len(stamps) < len(heads):
        raise _damaged(path)
    return max(stamps, key=stamps.__getitem__)


def _document(version: bytes, path: str) -> bytes:
    try:
        return json.loads(version)["document"].encode()
    except (ValueError, KeyError, AttributeError):
        raise _damaged(path) from None


def _damaged(path: str) -> InputError:
    return InputError(f"{path} is damaged or is not a sparkl1 model{GROUPS_HINT}")


def _session(path: str, spark: Any) -> Any:
    if spark := session_for(spark):
        return spark
    raise InputError(f"{path} needs Spark: pass `spark`, or --engine spark")
