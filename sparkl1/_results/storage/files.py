"""A model's document is one file or, where Connect cannot rename, a folder of stamped versions."""

import bz2
import gzip
import json
import re
import time
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from sparkl1._data.files.listing.paths import Pattern, below
from sparkl1._data.tables.sessions import is_connect
from sparkl1._errors import InputError, NoSuchModelError
from sparkl1._results.storage.replacing import file_store, meant_for_the_cluster, write_bytes

LARGEST_MODEL_FILE = 256 << 20
GROUPS_HINT = "; saved groups are read by load_groups"
STAMP, STAMP_BYTES = re.compile(rb'\{"saved": (\d+),'), 40  # how a version in a folder begins
_CODECS: dict[str, Callable[[bytes], bytes]] = {
    "deflate": zlib.decompress,
    "gz": gzip.decompress,
    "bz2": bz2.decompress,
}


class Part(NamedTuple):
    """A version has one file or several. It is whole once the part with its header is there."""

    stamp: int
    file: Any
    header: str | None


def newest(parts: Sequence[Part]) -> list[Part]:
    """Return the parts of the newest whole version, that with the header first."""
    stamp = max(part.stamp for part in parts if part.header is not None)
    return sorted((part for part in parts if part.stamp == stamp), key=lambda k: k.header is None)


def write_text(path: str, text: str, spark: Any) -> None:
    content, store = _readable(path, text.encode()), file_store(path, spark)
    if store.is_local or not is_connect(store.spark):
        write_bytes(path, content, spark)
        return
    from sparkl1._results.storage.spark_writing import add_version

    line = json.dumps({"saved": time.time_ns(), "document": text})
    _readable(path, f"{line}\n".encode())
    version = store.spark.createDataFrame([(line,)], "value string").coalesce(1)
    writer = version.write.format("text").option("compression", "none")
    add_version(path, [(writer, lambda: read_document(path, spark) == content)])


def _readable(path: str, content: bytes) -> bytes:
    """Refuse content too large to load, so that it cannot replace a file that loads."""
    if len(content) > LARGEST_MODEL_FILE:
        raise InputError(
            f"{path} would take {len(content) >> 20:,} MiB, and the limit for a model file is "
            f"{LARGEST_MODEL_FILE >> 20:,} MiB; save fewer models in each file"
        )
    return content


def read_document(path: str, spark: Any) -> bytes:
    store = file_store(path, spark)
    files = store.files(Pattern(target := store.absolute(path)))
    if not files and not store.existing([target]):
        doubt = meant_for_the_cluster(path, spark)
        where = f" on the driver's own disk, {doubt}" if doubt else ""
        raise NoSuchModelError(f"{path} cannot be read: there is no such file{where}")
    if any(file.size > LARGEST_MODEL_FILE for file in files):
        raise InputError(f"{path} is too large to be a sparkl1 model")

    def contents(some: Sequence[Any], size: int) -> list[bytes]:
        return [_unpacked(k.path, content) for k, content in zip(some, store.parts(some, 0, size))]

    if [below(file.path, target) for file in files] != [""]:
        if not files or not all(re.search(r"/part-[^/]*\.txt[^/]*$", k.path) for k in files):
            raise _damaged(path)
        is_plain = all(file.path.endswith(".txt") for file in files)
        heads = map(STAMP.match, contents(files, STAMP_BYTES if is_plain else LARGEST_MODEL_FILE))
        parts = [Part(int(head[1]), file, "") for head, file in zip(heads, files) if head]
        if len(parts) < len(files):
            raise _damaged(path)
        files = [newest(parts)[0].file]
    (content,) = contents(files, LARGEST_MODEL_FILE)
    try:
        return json.loads(content)["document"].encode() if STAMP.match(content) else content
    except (ValueError, KeyError, AttributeError):
        raise _damaged(path) from None


def _unpacked(name: str, content: bytes) -> bytes:
    """Decompress a part file. Version 0.1 let Hadoop's settings compress saves on Connect."""
    if not (found := re.search(r"part-[^/]*\.txt\.(\w+)$", name)):
        return content
    try:
        return _CODECS[found[1]](content)
    except (KeyError, OSError, EOFError, zlib.error):
        raise InputError(f"{name} cannot be unpacked; save the model again at a new path") from None


def _damaged(path: str) -> InputError:
    return InputError(f"{path} is damaged or is not a sparkl1 model{GROUPS_HINT}")
