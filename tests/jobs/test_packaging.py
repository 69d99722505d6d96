"""The package as users get it: built, installed elsewhere, and shipped to executors."""

import json
import os
import re
import shutil
import sys

import pytest

import sparkl1
from tests import problems
from tests.data.lakes import put
from tests.jobs.commands import ROOT, run
from tests.jobs.test_examples import DEMO_OPTIMUM

pytestmark = pytest.mark.packaging
FIT = ["fit", problems.flights_path(), "--config", ROOT / "conf/fit.toml"]


@pytest.fixture(scope="module")
def folder(bare_python):
    """It holds the wheel, beside the environment of `bare_python`."""
    folder = bare_python.parents[2]
    run(sys.executable, "-m", "build", "--wheel", "--outdir", folder, ROOT, folder=folder)
    return folder


def assert_optimal(objective):
    assert objective == pytest.approx(DEMO_OPTIMUM, rel=1e-12)


def test_the_documented_launch_ships_the_package_and_keeps_the_sites_settings(
    folder, bare_python, spark_home, site, tmp_path
):
    """The options lie where cluster deploy mode puts them, and not where they are named."""
    (command,) = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/spark.md").read_text(), re.DOTALL)
    small = "--conf spark.executor.memory=1g --conf spark.executor.cores=1"
    command = command.replace("yarn --deploy-mode cluster", "local-cluster[2,1,2048]")
    command = command.replace("hdfs://", "viewfs://site/lake").replace("--py-", f"{small} --py-")
    shutil.copytree(ROOT / "conf", tmp_path / "conf")
    shutil.copytree(ROOT / "jobs", tmp_path / "jobs")
    shutil.move(tmp_path / "conf/fit.toml", tmp_path)
    (tmp_path / "dist").mkdir()
    shutil.copy(next(folder.glob("*.whl")), tmp_path / "dist/sparkl1.zip")
    put(tmp_path / "lake/data/flights/p.parquet", problems.flights())
    run(
        *["sh", "-c", command.replace("--files conf/", "--files ")],
        folder=tmp_path,
        PATH=f"{spark_home / 'bin'}{os.pathsep}{os.environ['PATH']}",
        PYSPARK_PYTHON=bare_python,
        SPARK_HOME=spark_home,
        SPARK_CONF_DIR=site,
    )
    assert_optimal(sparkl1.load(tmp_path / "lake/models/flights.json").objective)


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_installed_command_runs_and_finds_a_clusters_spark(origin, folder, spark_home):
    pip, command = folder / "env/bin/pip", [folder / "env/bin/sparkl1", *FIT, "--json"]
    (line,) = re.findall("%pip install (.*)", (ROOT / "jobs/databricks_notebook.py").read_text())
    as_in_the_notebook = line.replace("/Volumes/main/default/libraries", str(folder)).split()
    source = as_in_the_notebook if origin == "wheel" else [f"git+file://{ROOT}"]
    run(pip, "install", "--quiet", *source, folder=folder)
    try:
        outputs = [run(*command, folder=folder).stdout]
        if origin == "wheel":
            lost = run(*command, "--engine", "spark", folder=folder, check=False, PATH=folder)
            assert lost.returncode == 1 and "Spark was not found" in lost.stderr
            found = run(
                *command,
                "--properties-file",
                ROOT / "conf/laptop.conf",
                folder=folder,
                SPARK_HOME=spark_home,
            )
            assert all(line.startswith("sparkl1: ") for line in found.stderr.splitlines())
            outputs.append(found.stdout)
    finally:
        run(pip, "uninstall", "--yes", "sparkl1", folder=folder)
    for output in outputs:
        assert_optimal(json.loads(output)["models"][0]["objective"])


def test_the_demo_shows_the_papers_steps_and_then_the_exact_fit():
    shown = run("make", "demo", folder=ROOT).stdout
    assert re.search(r"steps 1, 2: .*step 3: .*coreset of [45],\d{3}.*step 5: ", shown, re.DOTALL)
    assert "certified" in shown and re.search(r"loss is 0\.\d+% above the optimum", shown)
