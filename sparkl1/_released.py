"""Keep pickles from earlier releases loadable, by registering moved names in their old modules."""

import importlib
import sys
from types import ModuleType

# Where a release had a class, and where it is now.
MOVED = {
    "_covariance.Covariance": "_linalg.covariance.Covariance",
    "_data.design.Design": "_data.design.request.Design",
    "_data.design.Term": "_data.design.terms.Term",
    "_data.design.terms.Design": "_data.design.request.Design",
    "_passes.turnstile.TurnstilePass": "_variants.turnstile.TurnstilePass",
    "_results.groups.in_memory.Lookup": "_groups.in_memory.GroupLookup",
    "_results.groups.layout.Layout": "_groups.layout.GroupLayout",
    "_results.groups.model.Groups": "_groups.model.Groups",
    "_results.linear.Linear": "_results.predict.linear.Linear",
    "_results.summary.Summary": "_results.report.summary.Summary",
    "_results.wald.WaldTest": "_results.report.wald.WaldTest",
}


def register_old_names() -> None:
    for old, new in MOVED.items():
        home, name = f"sparkl1.{new}".rsplit(".", 1)
        found = getattr(importlib.import_module(home), name)
        home, name = f"sparkl1.{old}".rsplit(".", 1)
        setattr(_module(home), name, found)


def _module(name: str) -> ModuleType:
    """Return the module. If it is gone, create an empty one, and the parents that it needs."""
    if name not in sys.modules:
        _module(name.rpartition(".")[0])
        sys.modules[name] = ModuleType(name)
    return sys.modules[name]
