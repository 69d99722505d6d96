import re
from pathlib import Path

import pytest

import sparkl1

SHARED = {
    "_blas",
    "_covariance",
    "_errors",
    "_matrix",
    "_numeric",
    "_streams",
    "_power",
    "_rounding",
    "_threads",
}
MAY_IMPORT = {
    "_solvers": "",
    "_sketches": "",
    "_passes": "_sketches",
    "_algorithms": "_passes _sketches _solvers",
    "_engines": "_passes",
    "_data": "_engines _passes",
    "_results": "_data",
    "_api": "_algorithms _data _engines _passes _results _sketches _solvers",
}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_point_one_way(package):
    source = "".join(
        path.read_text() for path in Path(sparkl1.__file__).with_name(package).rglob("*.py")
    )
    imported = set(re.findall(r"from sparkl1\.(\w+)", source)) - SHARED
    assert imported <= {package, *MAY_IMPORT[package].split()}
    assert ("from pyspark" in source) == (package in ("_engines", "_data", "_results"))


@pytest.mark.parametrize(("stage", "later"), [("files", "tables|design"), ("tables", "design")])
def test_data_flows_one_way(stage, later):
    modules = list(Path(sparkl1.__file__).with_name("_data").joinpath(stage).rglob("*.py"))
    assert modules
    assert not [each for each in modules if re.search(rf"_data\.({later})", each.read_text())]
