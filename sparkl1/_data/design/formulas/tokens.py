"""The tokens of a formula, one at a time."""

import re
from collections.abc import Callable
from typing import Any, NoReturn

from sparkl1._errors import InputError

DEEPEST = 30  # brackets
NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.\u0300-\u036f]*"
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))|(?P<name>{NAME})"
    r"|(?P<quoted>`(?:[^`]|``)+`)|(?P<mark>\*\*|[<>=!]=|[-+*/^:~()\[\],=<>.])|(?P<end>\Z))"
)


_BACKTICKS = "a name with spaces or signs needs backticks"
_ADVICE = {
    "|": "write fixed effects as terms, as in y ~ x + C(firm), and make a column of a condition",
    "&": "multiply two conditions, as in I((x > 0) * (z > 0))",
    **dict.fromkeys("'\"", "text cannot be compared; use the factor itself, or make a column"),
}


class Tokens:
    def __init__(self, text: str) -> None:
        self.text, self.kind, self.token = text, "", ""
        self.start = self.stop = self.depth = 0
        self.spelt: list[str] = []  # the tokens so far, as a variable's name has them
        self._advance()

    def _enclosed(self, inner: Callable[[], Any]) -> Any:
        self._expect("(")
        found = self._nested(inner)
        self._expect(")")
        return found

    def _nested(self, inner: Callable[[], Any]) -> Any:
        if (depth := self.depth) == DEEPEST:
            self._fail("it is nested too deeply")
        self.depth += 1
        found, self.depth = inner(), depth
        return found

    def _is_call(self) -> bool:
        return self.kind == "name" and self.text[self.stop : self.stop + 99].lstrip().startswith(
            "("
        )

    def _take(self, *marks: str, spaced: bool = False) -> str:
        if self.kind != "mark" or self.token not in marks:
            return ""
        mark = self._advance()
        self.spelt[-1] = f" {mark} " if spaced else ", " if mark == "," else mark
        return mark

    def _expect(self, mark: str) -> str:
        return self._take(mark) or self._fail(f"expected {mark}")

    def _advance(self) -> str:
        """Return the token, and go on to the next."""
        token, self.start = self.token, self.stop
        if not (found := _TOKEN.match(self.text, self.stop)):
            advice = _ADVICE.get(self.text[self.stop :].lstrip()[0], _BACKTICKS)
            self._fail(f"this has no meaning here; {advice}")
        self.kind = str(found.lastgroup)
        self.token, self.stop = found[self.kind], found.end()
        self.spelt.append(token)
        return token

    def _fail(self, cause: str) -> NoReturn:
        rest = self.text[self.start :].strip()[:30]
        where = f"at {rest!r}" if rest else "at its end"
        raise InputError(f"the formula {self.text[:200]!r} is wrong {where}: {cause}")
