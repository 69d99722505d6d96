"""These stores access file systems that only Spark can reach, with its own credentials."""

import posixpath
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from typing import Any

from py4j.protocol import Py4JError
from pyspark.errors import PySparkException

from sparkl1._data.files.file import File
from sparkl1._data.files.listing.paths import (
    ANY_FOLDERS,
    Pattern,
    below,
    escaped,
    is_visible,
    split_root,
    upwards,
)
from sparkl1._errors import InputError

SPARK_ERRORS = (PySparkException, Py4JError)
WRITE_BYTES = 1 << 20  # py4j sends bytes as one line of base64, which the JVM copies many times
_NOT_FOUND = re.compile(r"PATH_NOT_FOUND|Path does not exist|is not a directory")
_UNSAFE_IN_BRACES = re.compile(r"[\\*?\[\]{},:]")


def load(reader: Any, paths: Sequence[str]) -> Any:
    """Load exactly these paths, escaped so that Spark does not take them for globs."""
    return reader.load(list(map(escaped, paths)))


def cause(error: BaseException) -> str:
    """Return the first line of Spark's error that says more than that a call failed."""
    lines = [line.strip(": ") for line in str(error).splitlines() if line.strip()]
    return next((line for line in lines if not line.startswith("An error occurred")), "")[:400]


@contextmanager
def reporting(path: str, verb: str = "read") -> Iterator[None]:
    try:
        yield
    except SPARK_ERRORS as error:
        raise InputError(f"Spark cannot {verb} {path}: {cause(error)}") from None


class SparkStore:
    """This store uses only DataFrames, which are all that Spark Connect offers."""

    is_local = False

    def __init__(self, spark: Any) -> None:
        self.spark = spark

    def absolute(self, path: str) -> str:
        root, rest = split_root(path)
        if not root and not rest.startswith("/"):
            root, rest = split_root(f"{self._working_folder}/{rest}")
        return root + posixpath.normpath(f"/{rest.lstrip('/')}")

    def real(self, path: str) -> str:
        return path

    def existing(self, paths: Sequence[str], if_reachable: bool = False) -> list[str]:
        found = []
        for path in () if len(paths) > 1 and self._lacks_all(paths) else paths:
            with suppress(*[InputError] * if_reachable):
                found += [path] * self._exists(path)
        return found

    def files(self, pattern: Pattern) -> list[File]:
        if ANY_FOLDERS in pattern.steps:
            raise InputError(
                "Spark's globs have no **; give a folder, which means the files at any depth, or "
                "the DataFrame of spark.read.options(recursiveFileLookup=True, pathGlobFilter=...)"
            )
        frame = self._opened(posixpath.join(escaped(pattern.base), *pattern.steps))
        cells = "path", "length", "1000 * unix_micros(modificationTime)"
        with reporting(pattern.base):
            files = [] if frame is None else [File(*k) for k in frame.selectExpr(*cells).collect()]
        return [file for file in files if file.size and is_visible(below(file.path, pattern.base))]

    def parts(self, files: Sequence[File], start: int, size: int) -> list[bytes]:
        cut = f"substring(content, {start + 1}, {size})"
        with reporting(files[0].path):
            found = dict(self.contents(files).selectExpr("path", cut).collect())
        return [bytes(found[file.path]) for file in files]

    def contents(self, files: Sequence[File]) -> Any:
        """Return a DataFrame with the `path` and `content` of each file."""
        for file in (each for each in files if each.size >= 1 << 31):
            raise InputError(
                f"Spark cannot fetch {file.path} whole, as it has over 2 GB; pass the DataFrame of "
                "spark.read.csv(path, header=True, inferSchema=True), or of the format's reader"
            )
        return load(self._reader(), [file.path for file in files]).select("path", "content")

    def _reader(self) -> Any:
        return self.spark.read.format("binaryFile").option("recursiveFileLookup", "true")

    def _opened(self, glob: str) -> Any:
        """Return the files at or below a glob as a DataFrame, or None if nothing is there."""
        try:
            (frame := self._reader().load(glob)).schema  # noqa: B018  Connect analyses lazily
        except SPARK_ERRORS as error:
            if _NOT_FOUND.search(str(error)):
                return None
            raise InputError(f"Spark cannot read {glob}: {cause(error)}") from None
        return frame

    def _exists(self, path: str) -> bool:
        return self._opened(escaped(path)) is not None

    def _lacks_all(self, paths: Sequence[str]) -> bool:
        """Rule out many paths by one glob, since most of those that are asked for do not exist."""
        roots, rests = zip(*map(split_root, paths))
        with suppress(InputError):
            glob = f"{roots[0]}/{{{','.join(rest[1:] for rest in rests)}}}"
            return not _UNSAFE_IN_BRACES.search("".join(rests)) and self._opened(glob) is None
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
        raise InputError("this Spark takes no relative path; give an absolute one, or a full URI")


class HadoopStore(SparkStore):
    """This store also calls Hadoop in a classic session, which can write and logs no errors."""

    def __init__(self, spark: Any) -> None:
        super().__init__(spark)
        self.settings = spark._jsparkSession.sessionState().newHadoopConf()

    @property
    def default_system(self) -> str:
        return self.settings.get("fs.defaultFS", "file:///")

    def absolute(self, path: str) -> str:
        return self._call("makeQualified", path).toString()

    def real(self, path: str) -> str:
        for folder in upwards(path):
            with suppress(InputError):
                return self._call("resolvePath", folder).toString().rstrip("/") + below(
                    path, folder
                )
        return path

    def is_folder(self, path: str) -> bool:
        return self._call("isDirectory", path)

    def create(self, path: str, content: bytes) -> None:
        with closing(self._call("create", path)) as stream:
            for start in range(0, len(content), WRITE_BYTES):
                stream.write(bytearray(content[start : start + WRITE_BYTES]))

    def rename(self, path: str, target: str) -> bool:
        """Move a file or a folder, unless the target exists."""
        return not self._exists(target) and self._call("rename", path, self._path(target))

    def delete(self, path: str) -> None:
        self._call("delete", path, True)

    def _exists(self, path: str) -> bool:
        try:
            return self._call("exists", path)
        except InputError as error:  # HDFS fails for a path below a file
            if _NOT_FOUND.search(str(error)):
                return False
            raise

    def _lacks_all(self, paths: Sequence[str]) -> bool:
        return False

    def _path(self, path: str) -> Any:
        return self.spark._jvm.org.apache.hadoop.fs.Path(path)

    def _call(self, method: str, path: str, *arguments: Any) -> Any:
        """Call a method of the path's `FileSystem`."""
        with reporting(path, "reach"):
            own = self._path(path)
            return getattr(own.getFileSystem(self.settings), method)(own, *arguments)
