"""Replace a file or a folder on any file system, so that the old one stays if the writing fails."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from sparkl1._data.files.listing.paths import local_path
from sparkl1._data.files.listing.stores import LocalStore, is_pipe
from sparkl1._data.tables.sessions import is_connect, session_for, store_for
from sparkl1._errors import InputError, warn

# Databricks mounts these on every machine, whatever Spark's default file system is.
SHARED_MOUNTS = ("/Volumes/", "/dbfs/", "/Workspace/")


@contextmanager
def replacing(store: Any, path: str) -> Iterator[str]:
    """Yield a hidden name beside the path, which takes its place on success. Not for Connect."""
    target = store.real(store.absolute(path)) if store.is_local else store.absolute(path)
    folder, _, name = target.rpartition("/")
    stage, old = (f"{folder}/.{name}.{uuid.uuid4().hex}.{end}" for end in ("new", "old"))
    try:
        if store.is_local:
            refuse_device(target)
            os.makedirs(folder or "/", exist_ok=True)
        yield stage
        try:
            is_moved = store.rename(stage, target)
            if not (is_moved or (store.rename(target, old) and store.rename(stage, target))):
                raise InputError(f"{path} cannot be written")
        finally:
            if store.existing([old]):
                store.delete(old) if store.existing([target]) else store.rename(old, target)
    except OSError as error:
        if error.filename is None:
            raise
        raise InputError(f"{path} cannot be written: {error.strerror}") from None
    finally:
        store.delete(stage)


@contextmanager
def writing_file(path: str, spark: Any) -> Iterator[str]:
    """Yield a local name to write, which then becomes the one file at the path."""
    refuse_discarded(path, spark)
    store = file_store(path, spark)
    if store.is_folder(store.absolute(path)):
        raise InputError(f"{path} cannot be written: it is a folder")
    with replacing(store, path) as stage:
        if store.is_local:
            yield stage
            with open(stage, "ab") as file:
                os.fsync(file.fileno())
        else:
            with tempfile.TemporaryDirectory(prefix="sparkl1-") as folder:
                yield (copy := f"{folder}/copy")
                store.create(stage, Path(copy).read_bytes())
    warn_if_misplaced(path, spark)


def refuse_device(path: str) -> None:
    if is_pipe(path):
        raise InputError(f"{path} cannot be written: it is a pipe or a device, and no file")


def write_bytes(path: str, content: bytes, spark: Any) -> None:
    with writing_file(path, spark) as name:
        Path(name).write_bytes(content)


def file_store(path: str, spark: Any) -> Any:
    """Return the store of one small file. With no scheme it is local, whatever Spark's default."""
    return store_for(path, session_for(spark)) if local_path(path) is None else LocalStore()


def warn_if_misplaced(path: str, spark: Any) -> None:
    if doubt := meant_for_the_cluster(path, spark):
        warn(f"{path} was saved on the driver's own disk, {doubt}")


def refuse_discarded(path: str, spark: Any) -> None:
    if not (spark := _classic_session_for(path, spark)):
        return
    # A driver on Kubernetes says that it is in client mode.
    signs = {"spark.submit.deployMode": "cluster", "spark.kubernetes.submitInDriver": "true"}
    if any(spark.conf.get(key, None) == value for key, value in signs.items()):
        raise InputError(
            f"{path} is on the driver's own disk, which cluster deploy mode discards; give a full "
            f"URI, or file:{os.path.abspath(path)} if that is a mount"
        )


def meant_for_the_cluster(path: str, spark: Any) -> str | None:
    """Explain why the user may not mean the driver's disk by a path with no scheme, if so."""
    if not (spark := _classic_session_for(path, spark)):
        return None
    from sparkl1._data.files.listing.spark_stores import SPARK_ERRORS

    with suppress(InputError, *SPARK_ERRORS):
        if not (store := store_for(path, spark)).is_local:
            return f"not where Spark takes it to be; write {store.absolute(path)} for that place"
    return None


def _classic_session_for(path: str, spark: Any) -> Any:
    """Return the session, if its driver runs here and the path may be on a disk of its own."""
    spark, is_bare = session_for(spark), local_path(path) and not path.startswith("file:")
    is_shared = os.path.abspath(path).startswith(SHARED_MOUNTS)
    return spark if spark and not is_connect(spark) and is_bare and not is_shared else None
