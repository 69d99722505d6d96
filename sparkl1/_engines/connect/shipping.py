"""The package is sent to a Connect server whose workers lack it, or have another version."""

import tempfile
import zipfile
from collections.abc import Callable, Iterator
from hashlib import sha256
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from weakref import WeakSet

import pyarrow as pa
from pyspark.errors import PySparkException

from sparkl1._engines.sources import own_sources
from sparkl1._errors import Sparkl1Error

NEEDED = ("numpy", "scipy", "threadpoolctl")  # and pyarrow, without which Spark runs no Python here

_served: WeakSet[Any] = WeakSet()


def ship(spark: Any) -> None:
    """Ask one worker what it has, once for each Spark session, and upload sparkl1 if needed."""
    if spark in _served:
        return
    sources = own_sources()
    digest = sha256(b"".join(sources.values())).hexdigest()
    probe = _probe(list(sources), digest)
    lacking = {row[0] for row in spark.range(0, 1, 1, 1).mapInArrow(probe, "name string").collect()}
    if libraries := sorted(lacking - {"sparkl1"}):
        raise Sparkl1Error(
            f"the Spark Connect server's Python lacks {', '.join(libraries)}; install that there"
        )
    if lacking:
        _add_archive(spark, sources, f"sparkl1-{digest[:16]}.zip")
    _served.add(spark)


def _add_archive(spark: Any, sources: dict[str, bytes], name: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        with zipfile.ZipFile(Path(folder, name), "w") as archive:
            for path, content in sources.items():
                # Entries have no timestamp, since Spark refuses new bytes under a known name.
                archive.writestr(zipfile.ZipInfo(path), content)
        try:
            spark.addArtifacts(str(Path(folder, name)), pyfile=True)
        except PySparkException as error:
            raise Sparkl1Error(
                "the Spark Connect server lacks this version of sparkl1, and refused a copy; "
                f"install it there ({str(error).splitlines()[0]})"
            ) from error


def _probe(paths: list[str], digest: str) -> Callable[[Any], Iterator[pa.RecordBatch]]:
    """Return a function that lists what a worker lacks.

    It is a local function, so it is pickled by value. It must neither need sparkl1 nor import it.
    """

    def has_the_same_sources() -> bool:
        try:
            package: Any = find_spec("sparkl1")
            root = package.origin.removesuffix("sparkl1/__init__.py")
            content = b"".join(package.loader.get_data(root + path) for path in paths)
        except (AttributeError, OSError):
            return False
        return sha256(content).hexdigest() == digest

    def lacking(_: Any) -> Iterator[pa.RecordBatch]:
        names = [name for name in NEEDED if find_spec(name) is None]
        names += [] if has_the_same_sources() else ["sparkl1"]
        yield pa.record_batch([pa.array(names, pa.string())], ["name"])

    return lacking
