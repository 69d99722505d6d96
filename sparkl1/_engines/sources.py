"""List the package's own source files, wherever it was imported from, so that it can be sent on."""

from collections.abc import Iterator
from importlib import resources
from typing import Any


def own_sources() -> dict[str, bytes]:
    return dict(_below(resources.files("sparkl1"), "sparkl1"))


def _below(folder: Any, path: str) -> Iterator[tuple[str, bytes]]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir():
            yield from _below(entry, f"{path}/{entry.name}")
        elif entry.name.endswith(".py"):
            yield f"{path}/{entry.name}", entry.read_bytes()
