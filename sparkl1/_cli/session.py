"""Choose an engine for the command line, and start Spark quietly if it is needed."""

import importlib.util
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from sparkl1._data.files.listing.delta import snapshot
from sparkl1._data.files.listing.location import Location
from sparkl1._data.files.listing.logs import NeedsSpark
from sparkl1._data.files.listing.paths import local_path
from sparkl1._data.files.listing.stores import LocalStore
from sparkl1._errors import InputError, Sparkl1Error

SMALL_BYTES = 1 << 30


def wants_spark(inputs: Sequence[str], others: Sequence[str], options: dict[str, Any]) -> bool:
    """Decide whether the command should run on Spark. `others` are its models and outputs."""
    engine, form = options.get("engine", "auto"), options.get("format")
    if engine != "auto":
        return engine == "spark"
    if {"master", "properties_file"} & set(options) or form == "table":
        return True
    if None in map(local_path, [*inputs, *others]):
        return True
    if not inputs:
        return False
    location = Location(LocalStore(), inputs)
    try:
        files = snapshot(location.delta())[0] if location.log else location.files()
    except InputError as error:
        if (isinstance(error, NeedsSpark) or form == "delta") and _find_spark() and _find_java():
            return True
        raise
    large = sum(file.size for file in files) > SMALL_BYTES
    return large and _find_spark() and _find_java()


@contextmanager
def spark_session(master: str | None, properties_file: str | None, verbose: bool) -> Iterator[Any]:
    properties = _read_properties(properties_file) if properties_file else {}
    if not _find_spark():
        raise Sparkl1Error(
            "Spark was not found: install sparkl1 with the extra `spark`, "
            "set SPARK_HOME, or use --engine local"
        )
    from pyspark.sql import SparkSession

    builder = SparkSession.builder
    remote = master if (master or "").startswith("sc://") else os.environ.get("SPARK_REMOTE")
    submitted = "PYSPARK_GATEWAY_PORT" in os.environ
    if remote:
        builder = builder.remote(remote)
    elif not submitted:
        if not _find_java():
            raise Sparkl1Error(
                "Java was not found: install Java 17, set JAVA_HOME, or use --engine local"
            )
        properties = {
            "spark.app.name": "sparkl1",
            **properties,
            **({"spark.master": master} if master else {}),
        }
        if properties.get("spark.master", "local").startswith("local"):
            os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    for key, value in properties.items():
        builder = builder.config(key, value)
    with ExitStack() as stack:
        log = stack.enter_context(tempfile.TemporaryFile("w+", errors="replace"))
        try:
            with ExitStack() if verbose else _output_to(log):
                spark = builder.getOrCreate()
        except Exception as error:
            log.seek(0)
            lines = re.findall(".*(?:Error|Exception).*", f"{log.read()}\n{error}")
            raise Sparkl1Error(f"Spark did not start: {(lines or [str(error)])[0]}") from error
        stack.callback(spark.stop)
        if submitted and not remote and not verbose:
            spark.sparkContext.setLogLevel("ERROR")
        yield spark


@contextmanager
def _output_to(log: IO[str]) -> Iterator[None]:
    """Redirect stdout and stderr to the log. A JVM started meanwhile keeps writing there."""
    saved = {number: os.dup(number) for number in (1, 2)}
    try:
        for number in saved:
            os.dup2(log.fileno(), number)
        yield
    finally:
        sys.stdout.flush()
        for number, original in saved.items():
            os.dup2(original, number)
            os.close(original)


def _find_spark() -> bool:
    if importlib.util.find_spec("pyspark"):
        return True
    try:
        import findspark

        submit = shutil.which("spark-submit")
        beside = submit and os.path.dirname(os.path.dirname(os.path.realpath(submit)))
        findspark.init(os.environ.get("SPARK_HOME") or beside)
        # Some distributions have the sources only in the archive that executors use.
        sys.path.insert(0, os.path.join(os.environ["SPARK_HOME"], "python", "lib", "pyspark.zip"))
    except Exception:  # findspark raises the bare class
        return False
    return importlib.util.find_spec("pyspark") is not None


def _find_java() -> bool:
    home = os.environ.get("JAVA_HOME")
    return shutil.which("java", path=os.path.join(home, "bin") if home else None) is not None


def _read_properties(path: str) -> dict[str, str]:
    try:
        with open(path, encoding="utf-8") as file:
            return dict(
                re.findall(r"^[ \t]*(spark\.[^\s=:]+)[ \t=:]+(.*\S)", file.read(), re.MULTILINE)
            )
    except (OSError, UnicodeError) as error:
        raise InputError(f"{path} cannot be read: {error}") from None
