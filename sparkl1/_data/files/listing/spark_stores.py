"""These stores access file systems that only Spark can reach, with its own credentials."""

import posixpath
import re
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from py4j.protocol import Py4JError
from pyspark.errors import PySparkException

from sparkl1._data.files.file import File
from sparkl1._data.files.listing.patterns import (
    ANY_FOLDERS,
    Pattern,
    below,
    escaped,
    for_hadoop,
    split_root,
    upwards,
)
from sparkl1._errors import InputError

SPARK_ERRORS = (PySparkException, Py4JError)
NOT_FOUND = re.compile(r"PATH_NOT_FOUND|Path does not exist")
_UNSAFE_IN_BRACES = re.compile(r"[\\*?\[\]{},:]")


def load(reader: Any, paths: Sequence[str]) -> Any:
    """Load exactly these paths, escaped so that Spark does not take them for globs."""
    return reader.load(list(map(escaped, paths)))


def cause(error: BaseException) -> str:
    """Return the first line of Spark's error that says more than that a call failed."""
    lines = [line.strip(": ") for line in str(error).splitlines() if line.strip()]
    return next((line for line in lines if not line.startswith("An error occurred")), "")[:400]


class SparkStore:
    """This store uses only DataFrames, which are all that Spark Connect offers."""

    is_local = False

    def __init__(self, spark: Any) -> None:
        self.spark = spark

    def absolute(self, path: str) -> str:
        root, rest = split_root(path)
        if not root and not rest.startswith("/"):
            root, folder = split_root(self._working_folder)
            rest = f"{folder}/{rest}"
        return root + posixpath.normpath(f"/{rest.lstrip('/')}")

    def real(self, path: str) -> str:
        return path if split_root(path)[0] else split_root(self._working_folder)[0] + path

    def existing(self, paths: Sequence[str]) -> list[str]:
        """Return the paths that exist. Most do not, and one glob rules out many at once."""
        if len(paths) < 2:
            return list(filter(self._exists, paths))
        roots, rests = zip(*map(split_root, paths))
        if len(set(roots)) == 1 and not _UNSAFE_IN_BRACES.search("".join(rests)):
            glob = f"{roots[0]}/{{{','.join(rest[1:] for rest in rests)}}}"
            with suppress(InputError):
                if self._opened(glob, is_glob=True) is None:
                    return []
        middle = len(paths) // 2
        return self.existing(paths[:middle]) + self.existing(paths[middle:])

    def files(self, pattern: Pattern) -> list[File]:
        found: dict[str, File] = {}
        for steps in {tuple(takewhile(ANY_FOLDERS.__ne__, glob)) for glob in pattern.globs}:
            glob = "/".join([escaped(pattern.base.rstrip("/")), *map(for_hadoop, steps)])
            frame = self._opened(glob if steps else pattern.base, is_glob=bool(steps))
            found |= {file.path: file for file in _listed(frame)}
        return [file for file in found.values() if file.size and pattern.selects(file.path)]

    def named(self, paths: Sequence[str]) -> list[File]:
        with _reporting(paths[0]):
            found = {split_root(f.path)[1]: f for f in _listed(load(self._reader(), paths))}
        if unseen := [path for path in paths if split_root(path)[1] not in found]:
            raise InputError(f"Spark cannot read {unseen[0]}: it takes the file for a hidden one")
        return [found[split_root(path)[1]] for path in paths]

    def committed(self, sink: str, pattern: Pattern) -> list[File]:
        """Return the selected files that Spark finds in the streaming sink's log."""
        if escaped(sink) != sink:
            raise InputError(f"Spark takes {sink} for a glob, and would ignore its streaming log")
        with _reporting(sink):
            logged = load(self._reader(), [sink]).inputFiles()
        names = {unquote(path.rpartition("/")[2]) for path in logged}
        # A glob lists the files as they lie, where the log may have them under another path.
        files = self.files(Pattern(sink, (("*",),)))
        return [f for f in files if pattern.selects(f.path) and posixpath.basename(f.path) in names]

    def hidden_files(self, folder: str, prefix: str) -> dict[str, bytes] | None:
        return None

    def head(self, file: File, size: int) -> bytes:
        return self.part(file, 0, size)

    def part(self, file: File, start: int, size: int | None = None) -> bytes:
        cut = f"substring(content, {start + 1}, {size or file.size})"
        with _reporting(file.path):
            return bytes(self.contents([file]).selectExpr(cut).collect()[0][0])

    def contents(self, files: Sequence[File]) -> Any:
        """Return a DataFrame with the `path` and `content` of each file."""
        return load(self._reader(), [file.path for file in files]).select("path", "content")

    @contextmanager
    def copied(self, files: Sequence[File], root: str) -> Iterator[str]:
        with tempfile.TemporaryDirectory(prefix="sparkl1-") as folder:
            with _reporting(root):
                for path, content in self.contents(files).collect():
                    copy = Path(folder + below(path, root))
                    copy.parent.mkdir(parents=True, exist_ok=True)
                    copy.write_bytes(content)
            yield folder

    def _reader(self) -> Any:
        return self.spark.read.format("binaryFile").option("recursiveFileLookup", "true")

    def _opened(self, path: str, is_glob: bool) -> Any:
        """Return the files at or below a path as a DataFrame, or None if nothing is there."""
        try:
            frame = self._reader().load(path) if is_glob else load(self._reader(), [path])
            frame.schema  # noqa: B018  Connect analyses lazily
        except SPARK_ERRORS as error:
            if NOT_FOUND.search(str(error)):
                return None
            raise InputError(f"Spark cannot read {path}: {cause(error)}") from None
        return frame

    def _exists(self, path: str) -> bool:
        with suppress(InputError):
            return self._opened(path, is_glob=False) is not None
        return False

    @cached_property
    def _working_folder(self) -> str:
        """Find the working folder, which Connect shows only in the error for a missing path."""
        name = uuid.uuid4().hex
        try:
            self._reader().load(name).schema  # noqa: B018
        except SPARK_ERRORS as error:
            if found := re.search(rf"exist: (\S+:/.*)/{name}", str(error)):
                return found[1]
        raise InputError("Spark Connect does not say where this path starts; give it as a full URI")


class HadoopStore(SparkStore):
    """This store also calls Hadoop in a classic session, which is quicker and logs no errors."""

    def __init__(self, spark: Any) -> None:
        super().__init__(spark)
        self.settings = spark._jsparkSession.sessionState().newHadoopConf()

    @property
    def default_system(self) -> str:
        return self.settings.get("fs.defaultFS", "file:///")

    def open(self, path: str) -> tuple[Any, Any]:
        """Return Hadoop's `FileSystem` and `Path` objects for a path."""
        with _reporting(path):
            own = self.spark._jvm.org.apache.hadoop.fs.Path(path)
            return own.getFileSystem(self.settings), own

    def absolute(self, path: str) -> str:
        system, own = self.open(path)
        return system.makeQualified(own).toString()

    def real(self, path: str) -> str:
        for folder in filter(self._exists, upwards(path)):
            system, own = self.open(folder)
            with suppress(*SPARK_ERRORS):
                return system.resolvePath(own).toString().rstrip("/") + below(path, folder)
        return path

    def existing(self, paths: Sequence[str]) -> list[str]:
        return list(filter(self._exists, paths))

    def hidden_files(self, folder: str, prefix: str) -> dict[str, bytes]:
        system, glob = self.open(f"{escaped(folder)}/{prefix}*")
        found = {}
        with _reporting(folder):
            for status in system.globStatus(glob) or ():
                with closing(system.open(status.getPath())) as stream:
                    content = self.spark._jvm.org.apache.commons.io.IOUtils.toByteArray(stream)
                found[status.getPath().getName()] = bytes(content)
        return found

    def _exists(self, path: str) -> bool:
        with suppress(InputError, *SPARK_ERRORS):
            system, own = self.open(path)
            return system.exists(own)
        return False


class HadoopPath:
    """This wraps a path on any file system that a classic session can reach."""

    def __init__(self, spark: Any, path: str) -> None:
        self.hadoop, store = spark._jvm.org.apache.hadoop.fs, HadoopStore(spark)
        self.system, self.path = store.open(store.absolute(path))

    def exists(self) -> bool:
        return self.system.exists(self.path)

    @contextmanager
    def staged(self) -> Iterator[Any]:
        """Yield a hidden path that replaces this one on success. Failure keeps the old one."""
        names = (f".{self.path.getName()}.{uuid.uuid4().hex}.{end}" for end in ("new", "old"))
        stage, old = (self.hadoop.Path(self.path.getParent(), name) for name in names)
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


def _listed(frame: Any) -> list[File]:
    if frame is None:
        return []
    cells = ("path", "length", "1000 * unix_micros(modificationTime)", "_metadata.file_path")
    rows = frame.selectExpr(*cells).collect()
    return [File(path, size, modified, address=address) for path, size, modified, address in rows]


@contextmanager
def _reporting(path: str) -> Iterator[None]:
    try:
        yield
    except SPARK_ERRORS as error:
        raise InputError(f"Spark cannot read {path}: {cause(error)}") from None
