"""Parse what a term multiplies: a column, an expression, a factor or a basis."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

from sparkl1._data.design.formulas.arithmetic import (
    COMPARISONS,
    CONDITIONS,
    EXTREMES,
    FUNCTIONS,
    Expression,
    Match,
)
from sparkl1._errors import InputError

DEEPEST = 30  # brackets
NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.\u0300-\u036f]*"
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))|(?P<name>{NAME})"
    r"|(?P<quoted>`(?:[^`]|``)+`)|(?P<mark>\*\*|[<>=!]=|%in%|[-+*/^:~()\[\],=<>.&|!])"
    r"""|(?P<text>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")|(?P<end>\Z))"""
)

LONGEST_EXPRESSION = 200  # tokens
# Natural splines have the lower limit, since each one is evaluated on every interval.
HIGHEST_DEGREE, MOST_SPLINES = 10, {"bs": 100, "ns": 30}
# A column with one of these names takes precedence.
CONSTANTS = {"pi": math.pi, "np.pi": math.pi, "TRUE": 1.0, "FALSE": 0.0}
BOUNDARY = "Boundary.knots"
MONOTONE = {"increasing": (0.0, math.inf), "decreasing": (-math.inf, 0.0)}  # for each coefficient
_FACTORS = ("C", "factor", "as.factor")
_BASES = {
    "bs": ("df", "knots", "degree", BOUNDARY, "monotone"),
    "ns": ("df", "knots", BOUNDARY),
    "poly": ("degree", "raw"),
}
_WRAPPERS = (*_FACTORS, *_BASES, "offset")
_KNOWN = ", ".join(["C", "I", *FUNCTIONS, *EXTREMES, *_BASES, "offset"])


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
            self._fail("this has no meaning here; a name with spaces or signs needs backticks")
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
    """A term is a product of variables. `wrapper` is "C", a basis, "offset" or empty."""

    name: str
    expression: Expression = field(compare=False)
    wrapper: str = field(default="", compare=False)
    options: dict[str, Any] = field(default_factory=dict, compare=False)
    is_condition: bool = field(default=False, compare=False)

    @property
    def opposite(self) -> "Variable":
        """Return the condition that is true where this one is false."""
        return Variable(f"I(!{self.name[1:]})", _not(self.expression), is_condition=True)

    @property
    def column(self) -> str | None:
        """Return the column's name if this is a bare column or C() of one, and else None."""
        is_bare = self.name == self.expression.value or self.wrapper == "C"
        return self.expression.value if is_bare else None

    @property
    def is_spline(self) -> bool:
        return self.wrapper in MOST_SPLINES

    @property
    def width(self) -> int:
        """Count the columns of a basis. Any other number has one."""
        if self.is_spline:
            return self.inner_knots + (1 if self.wrapper == "ns" else self.options["degree"])
        return self.options.get("degree", 1)

    @property
    def inner_knots(self) -> int:
        least = 1 if self.wrapper == "ns" else self.options["degree"]
        return (
            int(self.options["df"]) - least
            if "df" in self.options
            else len(self.options.get("knots", ()))
        )


class VariableParser(Tokens):
    """This parser reads one variable. `resolve` maps a name to the table's spelling of it."""

    def __init__(self, text: str, resolve: Callable[[str], str], grammar: int) -> None:
        super().__init__(text)
        self.resolve, self.grammar = resolve, grammar

    def _variable(self) -> Variable:
        first, wrapper = len(self.spelt), ""
        options: dict[str, Any] = {}
        if self._is_call() and self.token in _WRAPPERS:
            wrapper = "C" if self.token in _FACTORS else self.token
            self._advance()
            self._expect("(")
            expression = self._condition()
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
        is_condition = not wrapper and expression.kind in CONDITIONS and self.grammar > 1
        return Variable(name, expression, wrapper, options, is_condition)

    def _options(self, wrapper: str) -> dict[str, Any]:
        options: dict[str, Any] = {}
        names = _BASES[wrapper]
        while self._take(","):
            name = names[min(len(options), len(names) - 1)]
            if self.kind == "name" and self.text[self.stop :].lstrip().startswith("="):
                name = self._advance().replace("boundary_knots", BOUNDARY)
                self._expect("=")
            if name not in names or name in options:
                self._fail(f"{wrapper}() takes {', '.join(names)}, each once")
            options[name] = self._direction() if name == "monotone" else self._constant()
        degree = options.setdefault("degree", 1 if wrapper == "poly" else 3)
        if degree not in range(1, HIGHEST_DEGREE + 1):
            self._fail(f"the degree must be a whole number from 1 to {HIGHEST_DEGREE}")
        options["degree"] = int(degree)
        if wrapper in MOST_SPLINES:
            self._check_knots(wrapper, options)
        return options

    def _check_knots(self, wrapper: str, options: dict[str, Any]) -> None:
        least, spelt = (1, "1") if wrapper == "ns" else (options["degree"], "the degree")
        if "df" in options and (
            "knots" in options or options["df"] not in range(least, MOST_SPLINES[wrapper] + 1)
        ):
            self._fail(f"give knots, or a whole df from {spelt} to {MOST_SPLINES[wrapper]}")
        if not isinstance(options.get("knots", []), list):
            options["knots"] = [options["knots"]]
        ends = options.get(BOUNDARY, [0, 1])
        if not isinstance(ends, list) or len(set(ends)) != len(ends) or len(ends) != 2:
            self._fail(f"{BOUNDARY} must be two different numbers, as in c(0, 10)")

    def _direction(self) -> str:
        if self.kind != "text" or self.token[1:-1] not in MONOTONE:
            self._fail("monotone must be 'increasing' or 'decreasing', in quotes")
        return self._advance()[1:-1]

    def _constant(self) -> Any:
        if self.token.lower() in ("true", "false"):
            return self._advance().lower() == "true"
        return self._listed(self._number) if self.token in ("[", "c") else self._number()

    def _listed(self, item: Callable[[], Any]) -> list[Any]:
        if self.token not in ("[", "c"):
            self._fail("expected a list, as in c('a', 'b')")
        closing = "]" if self._advance() == "[" else self._expect("(") and ")"
        items = [item()]
        while self._take(","):
            items.append(item())
        self._expect(closing)
        return items

    def _number(self) -> float:
        sign = -1 if self._take("-") else 1
        if self.kind != "number" or float(self.token) > 1e100:
            self._fail("expected a number")
        return sign * float(self._advance())

    def _condition(self) -> Expression:
        alternatives = [self._conjunction()]
        while self._take("|", spaced=True):
            alternatives.append(self._conjunction())
        return _any_of(alternatives, self._all) if alternatives[1:] else alternatives[0]

    def _conjunction(self) -> Expression:
        parts = [self._negation()]
        while self._take("&", spaced=True):
            parts.append(self._negation())
        return self._all(parts) if parts[1:] else parts[0]

    def _all(self, parts: Sequence[Expression]) -> Expression:
        return Expression("&", tuple(map(_truth, parts))) if self.grammar > 1 else _product(parts)

    def _negation(self) -> Expression:
        return _not(self._nested(self._negation)) if self._take("!") else self._comparison()

    def _comparison(self) -> Expression:
        left = self._side()
        if mark := self._take(*COMPARISONS, spaced=True):
            return self._compared(mark, left, self._side())
        return left if left.kind != "text" else self._fail("text can only be compared")

    def _membership(self) -> Expression:
        """As in R, %in% binds more tightly than a product."""
        left = self._signed()
        if not self._take("%in%", spaced=True):
            return left
        options = [self._compared("==", left, each) for each in self._listed(self._side)]
        return _any_of(options, _product)

    def _side(self) -> Expression:
        if self.kind == "text":
            return Expression("text", value=re.sub(r"\\(.)", r"\1", self._advance()[1:-1]))
        return self._chain(("+", "-"), lambda: self._chain(("*", "/"), self._membership))

    def _compared(self, mark: str, *sides: Expression) -> Expression:
        if "text" not in (values := {each.kind: each.value for each in sides}):
            return Expression(mark, sides)
        if "column" not in values or mark not in ("==", "!="):
            self._fail("text can be compared with a column, by ==, != or %in%")
        match = Expression("match", value=Match(values["column"], values["text"]))
        return match if mark == "==" else _not(match)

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
            return self._enclosed(self._condition)
        if self._is_call():
            return self._call(self.token.removeprefix("np."))
        if self.kind not in ("name", "quoted"):
            self._fail("expected a column or a number")
        is_quoted = self.kind == "quoted"
        try:
            name = self.resolve(self.token[1:-1].replace("``", "`") if is_quoted else self.token)
        except (InputError, KeyError):
            if self.token not in CONSTANTS:
                raise
            return Expression("number", value=CONSTANTS[self._advance()])
        self._advance()
        self.spelt[-1] = name if re.fullmatch(NAME, name) else f"`{name.replace('`', '``')}`"
        return Expression("column", value=name)

    def _call(self, function: str) -> Expression:
        if function not in ("I", *FUNCTIONS, *EXTREMES):
            advice = f"the functions are {_KNOWN}; put a column's name with brackets in backticks"
            self._fail("it cannot stand inside another" if function in _WRAPPERS else advice)
        self._advance()
        if function in EXTREMES:
            return self._enclosed(lambda: self._extreme(function))
        argument = self._enclosed(self._condition)
        return argument if function == "I" else Expression(function, (argument,))

    def _extreme(self, function: str) -> Expression:
        arguments = [self._condition()]
        while self._take(","):
            arguments.append(self._condition())
        return _balanced(function, arguments)


def _truth(value: Expression) -> Expression:
    zero = Expression("number", value=0.0)
    return value if value.kind in CONDITIONS else Expression("!=", (value, zero))


def _not(value: Expression) -> Expression:
    return Expression("!", (_truth(value),))


def _product(values: Sequence[Expression]) -> Expression:
    """Return a conjunction that is missing if any part is. It uses each once, also in SQL."""
    return _balanced("*", list(map(_truth, values)))


def _any_of(values: Sequence[Expression], all_of: Callable[[Any], Expression]) -> Expression:
    return Expression("!", (all_of(list(map(_not, values))),))


def _balanced(kind: str, parts: Sequence[Expression]) -> Expression:
    """Join the parts as a tree of least depth, since in SQL each level repeats its arguments."""
    middle = len(parts) // 2
    halves = (_balanced(kind, each) for each in (parts[:middle], parts[middle:]))
    return Expression(kind, tuple(halves)) if middle else parts[0]
