"""A path is text here: a scheme, a base with no wildcard, and the steps of a glob below that."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from urllib.parse import unquote

ANY_FOLDERS = "**"
HADOOPS_OWN = re.compile(r"[{\\]|\[\^")  # the parts of its globs that Python's lack
_SPECIAL = re.compile(r"[\\*?\[\]{}]")


@dataclass(frozen=True)
class Pattern:
    """A pattern means the visible files at or below whatever its steps match in the base."""

    base: str
    steps: tuple[str, ...] = ()

    @classmethod
    def parse(cls, path: str) -> "Pattern":
        if not (special := _SPECIAL.search(path)):
            return cls(path)
        cut = path.rfind("/", 0, special.start()) + 1
        return cls(path[:cut] or ".", tuple(k for k in path[cut:].split("/") if k not in ("", ".")))

    def may_select(self, path: str, is_folder: bool) -> bool:
        """Tell whether a file, or the files in a folder, at or below the base may be selected."""
        relative = below(path, self.base)
        return is_visible(relative) and _may_match(relative.split("/")[1:], self.steps, is_folder)


def _may_match(names: list[str], steps: tuple[str, ...], is_folder: bool) -> bool:
    if not steps or HADOOPS_OWN.search(steps[0]):
        return True
    if steps[0] == ANY_FOLDERS:
        return any(_may_match(names[k:], steps[1:], is_folder) for k in range(len(names) + 1))
    if not names:
        return is_folder
    return fnmatchcase(names[0], steps[0]) and _may_match(names[1:], steps[1:], is_folder)


def is_visible(relative: str) -> bool:
    """Apply Spark's rule to each name. One with `=` is a partition, unless a dot hides it."""
    return not re.search(r"(^|/)(\.|_[^/=]*(/|$))|\._COPYING_(/|$)", relative)


def escaped(text: str) -> str:
    return _SPECIAL.sub(r"\\\g<0>", text)


def split_root(path: str) -> tuple[str, str]:
    """Split a path into its scheme with the authority, and the rest."""
    found = re.match(r"[a-zA-Z][\w+.-]+:(//[^/]*|(?=/))", path)
    return (found[0], path[found.end() :]) if found else ("", path)


def below(path: str, folder: str) -> str:
    """Return a path relative to a folder that contains it, with a slash before each name."""
    return split_root(path)[1].rstrip("/")[len(split_root(folder)[1].rstrip("/")) :]


def is_within(path: str, folder: str) -> bool:
    """Test if a path is in a folder on its file system, whose root Spark may spell differently."""
    return f"{split_root(path)[1]}/".startswith(f"{split_root(folder)[1].rstrip('/')}/")


def upwards(path: str) -> Iterator[str]:
    """Yield a path and each folder above it. None ends in a slash, not even the root."""
    root, rest = split_root(path)
    names = rest.rstrip("/").split("/")
    return (root + "/".join(names[:count]) for count in range(len(names), 0, -1))


def local_path(path: str) -> str | None:
    """Return the local path, or None if the path has a scheme such as s3a or hdfs.

    As in Hadoop, `%20` in a `file:` path stands for those three characters. It is decoded to a
    space, as `Path.as_uri` intends, only if more of the path then exists.
    """
    root, rest = split_root(path)
    if root.lower().startswith("file:"):
        return max(rest, unquote(rest), key=lambda own: sum(map(os.path.exists, upwards(own))))
    return None if root else os.path.expanduser(path.removeprefix("file:"))
