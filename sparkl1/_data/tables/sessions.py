"""These helpers identify Spark's objects without importing pyspark if nothing else has."""

import sys
from typing import Any

from sparkl1._data.files.listing.paths import local_path
from sparkl1._data.files.listing.stores import LocalStore, Store


def is_spark_frame(data: Any) -> bool:
    return type(data).__module__.startswith("pyspark.sql") and hasattr(data, "mapInArrow")


def is_pandas_on_spark(data: Any) -> bool:
    return type(data).__module__.startswith("pyspark.pandas") and hasattr(type(data), "to_spark")


def is_running(session: Any) -> bool:
    return not session.is_stopped if is_connect(session) else session._sc._jsc is not None


def is_connect(session_or_frame: Any) -> bool:
    return any(".connect." in each.__module__ for each in type(session_or_frame).__mro__)


def session_for(spark: Any) -> Any:
    """Resolve `spark` to a session or None. None means the active session, and False means none."""
    if spark is not None or "pyspark.sql" not in sys.modules:
        return spark or None
    from pyspark.errors import PySparkException
    from pyspark.sql import SparkSession

    try:
        return SparkSession.active()
    except PySparkException:
        return None


def store_for(path: str, spark: Any) -> Store:
    """Return the file system in which Spark resolves a path, or the local one without a session."""
    if not spark:
        return LocalStore()
    from sparkl1._data.files.listing.spark_stores import HadoopStore, SparkStore

    if is_connect(spark):
        return SparkStore(spark)
    hadoop = HadoopStore(spark)
    is_local = path.startswith("file:") or hadoop.default_system.startswith("file:")
    return LocalStore() if is_local and local_path(path) is not None else hadoop
