"""One SparkSession for the whole run: classic, or with `--connect` a local Connect server."""

import os
import socket
import sys
from contextlib import ExitStack
from importlib.metadata import version

import numpy as np
import pytest

from sparkl1._api import choice, reliability
from sparkl1._results.report import wald
from tests.servers import connect_server

os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
os.environ["PYSPARK_PYTHON"] = sys.executable

# The jobs are so short that the optimising compiler costs more than it saves.
SHORT_LIVED_JVM = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC"
os.environ["SPARK_DAEMON_JAVA_OPTS"] = SHORT_LIVED_JVM
os.environ["SPARK_SUBMIT_OPTS"] = (
    f"{SHORT_LIVED_JVM} '-Dspark.executor.extraJavaOptions={SHORT_LIVED_JVM}'"
)
SETTINGS = {
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.shuffle.partitions": "4",
    "spark.sql.execution.arrow.pyspark.enabled": "true",
    "spark.sql.session.timeZone": "America/New_York",  # so that a time zone slip shows
    "spark.driver.extraJavaOptions": "-Duser.timezone=Asia/Tokyo",
}


def pytest_addoption(parser):
    parser.addoption("--connect", action="store_true", help="run the Spark tests on Spark Connect")
    parser.addoption("--classic", action="store_true", help="run only those, on classic Spark")
    parser.addoption("--no-spark", action="store_true", help="run only the tests in process")
    parser.addoption("--server", help="with --connect, the home of another Spark, to serve them")


def pytest_collection_modifyitems(config, items):
    def wanted(item):
        if config.getoption("--no-spark") and "spark" in item.fixturenames:
            return False
        if config.getoption("--classic") and "spark" not in item.fixturenames:
            return False
        if config.getoption("--connect"):
            if item.get_closest_marker("ml") and version("pyspark").startswith("3."):
                return False  # pyspark.ml came to Connect in Spark 4
            return "spark" in item.fixturenames and not item.get_closest_marker("classic")
        return not item.get_closest_marker("connect")

    items[:] = filter(wanted, items)


@pytest.fixture(scope="session")
def spark(request, tmp_path_factory):
    from pyspark.sql import SparkSession

    mount = tmp_path_factory.getbasetemp().as_uri()
    settings = SETTINGS | {
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        "spark.hadoop.fs.viewfs.mounttable.lake.link./mount": mount,
    }
    with ExitStack() as stack:
        if home := request.config.getoption("--server"):
            server = connect_server(
                home, sys.executable, settings, tmp_path_factory.mktemp("server")
            )
            builder = SparkSession.builder.remote(stack.enter_context(server))
        elif request.config.getoption("--connect"):
            from pyspark.sql.connect.client import DefaultChannelBuilder

            # Not on the usual port, since CI runs two lanes on Connect at once.
            with socket.create_server(("127.0.0.1", 0)) as probe:
                port = probe.getsockname()[1]
            patch = stack.enter_context(pytest.MonkeyPatch.context())
            patch.setattr(DefaultChannelBuilder, "default_port", staticmethod(lambda: port))
            settings["spark.connect.grpc.binding.address"] = "127.0.0.1"
            settings["spark.connect.grpc.binding.port"] = str(port)
            builder = SparkSession.builder.config(map=settings).remote("local[2]")
        else:
            builder = SparkSession.builder.config(map=settings).master("local[2]")
        session = builder.getOrCreate()
        stack.callback(session.stop)
        yield session


@pytest.fixture
def mounted(tmp_path_factory):
    """A temporary path as it is reached through a file system that only Hadoop can read."""
    return lambda path: str(path).replace(
        str(tmp_path_factory.getbasetemp()), "viewfs://lake/mount"
    )


@pytest.fixture(params=[pytest.param("local", marks=pytest.mark.classic), "viewfs"])
def reach(request, mounted):
    """How a local path is spelled. A classic session opens local files by itself."""
    return mounted if request.param == "viewfs" else str


@pytest.fixture
def plain_sandwich(monkeypatch):
    """Give every error of the sandwich, covering or not, so that its arithmetic can be checked."""
    for name in ("refusal", "need", "is_biased"):
        monkeypatch.setattr(choice.Support, name, "")
    monkeypatch.setattr(choice.Support, "nid_fault", lambda *_: "")
    monkeypatch.setattr(choice, "MOST_BY_SIGNS", np.inf)
    for name in ("FEWEST_BEYOND", "OWN_SUPPORT"):
        monkeypatch.setattr(choice, name, 0)
    monkeypatch.setattr(reliability, "FEWEST_CLUSTERS", 2)
    monkeypatch.setattr(wald, "MOST_CROWDING", np.inf)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def cli(capsys):
    """Run the command in this process, and return its exit code, stdout and stderr."""
    from sparkl1._cli.main import main

    def run(*arguments):
        code = main([str(each) for each in arguments])
        return code, *capsys.readouterr()

    return run
