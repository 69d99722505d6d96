"""Parse what a term multiplies: a column, an expression, a factor or a basis."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

from sparkl1._data.design.formulas.arithmetic import COMPARISONS, FUNCTIONS, Expression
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

LONGEST_EXPRESSION = 200  # tokens
HIGHEST_DEGREE, MOST_SPLINES = 10, 100
_FACTORS = ("C", "factor", "as.factor")
_BASES = {"bs": ("df", "knots", "degree"), "poly": ("degree", "raw")}
_KNOWN = ", ".join(["C", "I", *FUNCTIONS, *_BASES])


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
        """Return the current token, and move to the next."""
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


@dataclass(frozen=True)
class Variable:
    """A term is a product of variables. `wrapper` is "C", "bs", "poly", or empty."""

    name: str
    expression: Expression = field(compare=False)
    wrapper: str = field(default="", compare=False)
    options: dict[str, Any] = field(default_factory=dict, compare=False)

    @property
    def column(self) -> str | None:
        """Return the column's name if this is a bare column or C() of one, and else None."""
        is_bare = self.name == self.expression.value or self.wrapper == "C"
        return self.expression.value if is_bare else None


class VariableParser(Tokens):
    """This parser reads one variable. `resolve` maps a name to the table's spelling of it."""

    def __init__(self, text: str, resolve: Callable[[str], str]) -> None:
        super().__init__(text)
        self.resolve = resolve

    def _variable(self) -> Variable:
        first, wrapper = len(self.spelt), ""
        options: dict[str, Any] = {}
        if self._is_call() and self.token in (*_FACTORS, *_BASES):
            wrapper = "C" if self.token in _FACTORS else self.token
            self._advance()
            self._expect("(")
            expression = self._comparison()
            if wrapper == "C" and (expression.kind != "column" or self.token == ","):
                self._fail("C() takes one column; `reference` chooses its reference level")
            options = self._options(wrapper) if wrapper in _BASES else {}
            self._expect(")")
        elif self.kind in ("name", "quoted"):
            expression = self._operand()
        else:
            self._fail("expected a column; a name with spaces or signs needs backticks")
        if len(self.spelt) - first > LONGEST_EXPRESSION:
            self._fail("a term is too long")
        if not any(expression.columns()):
            self._fail("a term must use a column")
        is_bare = len(self.spelt) == first + 1
        name = expression.value if is_bare else "".join(self.spelt[first:])
        return Variable(name, expression, wrapper, options)

    def _options(self, wrapper: str) -> dict[str, Any]:
        options: dict[str, Any] = {}
        names = _BASES[wrapper]
        while self._take(","):
            name = names[min(len(options), len(names) - 1)]
            if self.kind == "name" and self.text[self.stop :].lstrip().startswith("="):
                name = self._advance()
                self._expect("=")
            if name not in names or name in options:
                self._fail(f"{wrapper}() takes {', '.join(names)}, each once")
            options[name] = self._constant()
        degree = options.setdefault("degree", 3 if wrapper == "bs" else 1)
        if degree not in range(1, HIGHEST_DEGREE + 1):
            self._fail(f"the degree must be a whole number from 1 to {HIGHEST_DEGREE}")
        options["degree"] = int(degree)
        if "df" in options and (
            "knots" in options or options["df"] not in range(int(degree), MOST_SPLINES + 1)
        ):
            self._fail(f"give knots, or a whole df from the degree to {MOST_SPLINES}")
        if not isinstance(options.get("knots", []), list):
            options["knots"] = [options["knots"]]
        return options

    def _constant(self) -> Any:
        if self.token.lower() in ("true", "false"):
            return self._advance().lower() == "true"
        if self.token in ("[", "c"):
            closing = "]" if self._advance() == "[" else self._expect("(") and ")"
            numbers = [self._number()]
            while self._take(","):
                numbers.append(self._number())
            self._expect(closing)
            return numbers
        return self._number()

    def _number(self) -> float:
        sign = -1 if self._take("-") else 1
        if self.kind != "number" or float(self.token) > 1e100:
            self._fail("expected a number")
        return sign * float(self._advance())

    def _comparison(self) -> Expression:
        left = self._chain(("+", "-"), lambda: self._chain(("*", "/"), self._signed))
        if not (mark := self._take(*COMPARISONS, spaced=True)):
            return left
        right = self._chain(("+", "-"), lambda: self._chain(("*", "/"), self._signed))
        return Expression(mark, (left, right))

    def _chain(self, marks: Sequence[str], operand: Callable[[], Expression]) -> Expression:
        left = operand()
        while mark := self._take(*marks, spaced=True):
            left = Expression(mark, (left, operand()))
        return left

    def _signed(self) -> Expression:
        sign, base = self._take("+", "-"), self._operand()
        if self._take("^", "**"):
            base = Expression("^", (base, self._nested(self._signed)))
        return Expression("*", (Expression("number", value=-1.0), base)) if sign == "-" else base

    def _operand(self) -> Expression:
        if self.kind == "number":
            return Expression("number", value=self._number())
        if self.token == "(":
            return self._enclosed(self._comparison)
        if self._is_call():
            function = self.token.removeprefix("np.")
            if function not in ("I", *FUNCTIONS):
                known = function in (*_FACTORS, *_BASES)
                self._fail(
                    "it cannot stand inside another" if known else f"the functions are {_KNOWN}"
                )
            self._advance()
            argument = self._enclosed(self._comparison)
            return argument if function == "I" else Expression(function, (argument,))
        if self.kind not in ("name", "quoted"):
            self._fail("expected a column or a number")
        is_quoted = self.kind == "quoted"
        name = self.resolve(self.token[1:-1].replace("``", "`") if is_quoted else self.token)
        self._advance()
        self.spelt[-1] = name if re.fullmatch(NAME, name) else f"`{name.replace('`', '``')}`"
        return Expression("column", value=name)
