"""Globs mean the same on every file system. They use `*`, `?`, `[a-z]`, `{a,b}`, `**` and `\\`."""

import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

ANY_FOLDERS = "**"
_TOKEN = re.compile(r"\\.|\*+|\[[!^]?.[^\]]*\]|.", re.DOTALL)
_SPECIAL = re.compile(r"[\\*?\[\]{}]")
_INNERMOST_BRACES = re.compile(r"(?<!\\)\{((?:\\.|[^{}\\])*)\}")
# As in Spark. A name with `=` is a partition, unless a dot marks it as unfinished.
_VISIBLE = r"(?!\.|_[^/=]*(?:/|\Z))[^/]+(?<!\._COPYING_)(?=/|\Z)"

Glob = tuple[str, ...]  # a pattern for each name on the way down


@dataclass(frozen=True)
class Pattern:
    """A pattern selects the visible files at or below whatever its globs match in the base."""

    base: str
    globs: tuple[Glob, ...] = ((),)

    @classmethod
    def parse(cls, path: str) -> "Pattern":
        if not (special := _SPECIAL.search(path)):
            return cls(path)
        cut = path.rfind("/", 0, special.start()) + 1
        globs = (tuple(filter(_is_a_name, each.split("/"))) for each in _expanded(path[cut:]))
        return cls(path[:cut] or ".", tuple(dict.fromkeys(globs)))

    @property
    def is_literal(self) -> bool:
        return self.globs == ((),)

    def as_glob(self) -> str:
        """Return the text that `parse` takes for this pattern. A literal one is its path."""
        ways = (re.sub(r"(?<!\\),", r"\\,", "/".join(glob)) for glob in self.globs)
        return self.base if self.is_literal else f"{escaped(self.base)}/{{{','.join(ways)}}}"

    def selects(self, path: str) -> bool:
        return is_within(path, self.base) and bool(self._regex.fullmatch(below(path, self.base)))

    def seen_from(self, folder: str) -> "Pattern":
        """Return a pattern for the same files, relative to a folder at or above the base."""
        names = tuple(map(escaped, below(self.base, folder).split("/")[1:]))
        return Pattern(folder, tuple(names + glob for glob in self.globs))

    @cached_property
    def _regex(self) -> re.Pattern[str]:
        ways = ("".join(map(_step, (*glob, ANY_FOLDERS))) for glob in self.globs)
        return re.compile("|".join(ways), re.DOTALL)


def is_visible(name: str) -> bool:
    return bool(re.fullmatch(_VISIBLE, name))


def escaped(text: str) -> str:
    return _SPECIAL.sub(r"\\\g<0>", text)


def literal(glob: str) -> str | None:
    """Return the one name that a glob matches, or None if it has a wildcard."""
    tokens = _TOKEN.findall(glob)
    return None if any(map(_is_wildcard, tokens)) else "".join(token[-1] for token in tokens)


def as_regex(glob: str, decode: Callable[[str], str] = str) -> str:
    """Translate a glob to a Python or Java regex, applying `decode` to the literal text."""
    return "".join(
        "".join(map(_wildcard_regex, run))
        if wild
        else re.escape(decode(literal("".join(run)) or ""))
        for wild, run in itertools.groupby(_TOKEN.findall(glob), _is_wildcard)
    )


def for_hadoop(glob: str) -> str:
    """Translate a glob for Hadoop. It may match more, as Hadoop's character classes differ."""
    return "".join(
        token[0].replace("[", "?") if _is_wildcard(token) else escaped(token[-1])
        for token in _TOKEN.findall(glob)
    )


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


def _is_a_name(step: str) -> bool:
    return step not in ("", ".")


def _expanded(text: str) -> list[str]:
    if not (found := _INNERMOST_BRACES.search(text)):
        return [text]
    before, after = text[: found.start()], text[found.end() :]
    choices = re.split(r"(?<!\\),", found[1])
    return [each for choice in choices for each in _expanded(before + choice + after)]


def _is_wildcard(token: str) -> bool:
    return token[0] in "*?" or (token[0] == "[" and len(token) > 1)


def _wildcard_regex(token: str) -> str:
    if token[0] != "[":
        return "[^/]*" if token[0] == "*" else "[^/]"
    negated = token[1] in "!^" and len(token) > 3
    ranges = re.findall(r"(.)(?:-(.))?", token[1 + negated : -1], re.DOTALL)
    members = "".join(f"{re.escape(a)}-{re.escape(b or a)}" for a, b in ranges if a <= (b or a))
    return f"[^/{members}]" if negated else f"[{members}]" if members else "(?!)"


def _step(glob: str) -> str:
    """Translate one level of a glob to a regex. Wildcards never match a hidden name."""
    if glob == ANY_FOLDERS:
        return f"(?:/{_VISIBLE})*"
    return f"/{as_regex(glob)}" if literal(glob) else f"/(?={_VISIBLE}){as_regex(glob)}"
