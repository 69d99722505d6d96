"""Tell Spark's objects apart, without importing pyspark where nothing else has."""

import sys
from typing import Any

from sparkl1._data.files.listing.stores import LocalStore, Store, local_path


def is_spark_frame(data: Any) -> bool:
    return type(data).__module__.startswith("pyspark.sql") and hasattr(data, "mapInArrow")


def is_pandas_on_spark(data: Any) -> bool:
    return type(data).__module__.startswith("pyspark.pandas") and hasattr(type(data), "to_spark")


def is_running(session: Any) -> bool:
    return not session.is_stopped if is_connect(session) else session._sc._jsc is not None


def is_connect(session_or_frame: Any) -> bool:
    return any(".connect." in each.__module__ for each in type(session_or_frame).__mro__)


def session_for(spark: Any) -> Any:
    """The `spark` argument as a session or None: by default the active one, and none for False."""
    if spark is not None or "pyspark.sql" not in sys.modules:
        return spark or None
    from pyspark.errors import PySparkException
    from pyspark.sql import SparkSession

    try:
        return SparkSession.active()
    except PySparkException:
        return None


def store_for(path: str, spark: Any) -> Store:
    """The file system that Spark means by a path, or with no session this machine's."""
    if not spark:
        return LocalStore()
    from sparkl1._data.files.listing.spark_stores import HadoopStore, SparkStore

    if is_connect(spark):
        return SparkStore(spark)
    hadoop = HadoopStore(spark)
    is_local = path.startswith("file:") or hadoop.default_system.startswith("file:")
    return LocalStore() if is_local and local_path(path) is not None else hadoop
