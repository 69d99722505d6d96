"""The shape of the package: which way imports point, and how much stands in one place."""

import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import sparkl1

ROOT = Path(sparkl1.__file__).parent
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text()
    for path in ROOT.rglob("*.py")
}
SHARED = {"_blas", "_errors", "_numeric", "_streams", "_threads", "_version", "_linalg"}
ALGORITHMS = "_passes _solvers _problem _coreset _exact _inference _variants"
MAY_IMPORT = {
    "_linalg": "",
    "_solvers": "",
    "_passes": "",
    "_problem": "_passes _solvers",
    "_coreset": "_passes _solvers _problem",
    "_exact": "_passes _solvers _problem _coreset",
    "_inference": "_passes _solvers _problem _coreset _exact",
    "_variants": "_passes _problem _coreset _exact",
    "_engines": "_passes",
    "_data": "_engines _passes",
    "_results": "_data",
    "_api": f"{ALGORITHMS} _engines _data _results",
    "_groups": "_exact _engines _data _results _api",
    "_evaluation": "_passes _engines _data _results _api _groups",
}
USE_SPARK = {"_engines", "_data", "_results", "_groups"}


def source_of(package):
    sources = [text for name, text in SOURCES.items() if name.startswith(f"{package}.")]
    assert sources
    return "".join(sources)


def imports_of(source):
    """Also those inside functions. An imported name may be a module."""
    for module, names in re.findall(r"from sparkl1\.([\w.]+) import (\([^)]*\)|.*)", source):
        yield from (module, *(f"{module}.{name}" for name in re.findall(r"\w+", names)))


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_point_one_way(package):
    imported = {each.partition(".")[0] for each in imports_of(source_of(package))} - SHARED
    assert imported <= {package, *MAY_IMPORT[package].split()}
    assert ("from pyspark" in source_of(package)) == (package in USE_SPARK)


@pytest.mark.parametrize(("stage", "later"), [("files", "tables|design"), ("tables", "design")])
def test_data_flows_one_way(stage, later):
    assert not re.search(rf"_data\.({later})", source_of(f"_data.{stage}"))


def test_modules_import_each_other_in_no_circle():
    graph = {name: set(imports_of(text)) & set(SOURCES) for name, text in SOURCES.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(SOURCES)


def test_no_folder_is_a_heap():
    folders = Counter(name.rpartition(".")[0] for name in SOURCES)
    assert max(folders.values()) <= 12


def test_only_the_linear_algebra_and_the_stores_of_rows_read_a_matrixs_fields():
    field = re.compile(r"\b(rows|matrix|levels|white|layout)\.(dense|codes)\b")
    readers = {name.split(".")[0] for name, text in SOURCES.items() if field.search(text)}
    assert readers == {"_linalg", "_passes"}
