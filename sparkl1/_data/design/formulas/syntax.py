"""Parse a formula into terms. Nothing is ever evaluated as Python."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sparkl1._data.design.formulas.arithmetic import Expression
from sparkl1._data.design.formulas.variables import Variable, VariableParser

GRAMMAR = 2
MOST_TERMS = 10_000
Product = tuple[Variable, ...]  # a term; the intercept is the empty one


@dataclass(frozen=True)
class Syntax:
    labels: tuple[Variable, ...]
    terms: tuple[Product, ...]  # by their number of variables, as in R
    intercept: bool
    has_dot: bool
    offsets: tuple[Variable, ...] = ()  # each has the coefficient 1
    effects: tuple[Product, ...] = ()  # those of the terms that stand after a bar

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(itertools.chain(*self.terms, self.offsets)))


def parse(
    text: str, resolve: Callable[[str], str] = str, dot: Sequence[str] = (), grammar: int = GRAMMAR
) -> Syntax:
    """Parse a formula. `resolve` maps names to columns. `.` means `dot` less the labels'."""
    syntax = _TermParser(text, resolve, dot, grammar).formula()
    if syntax.has_dot and (absorbed := {each.column for term in syntax.effects for each in term}):
        dot = [name for name in dot if name not in absorbed]
        return _TermParser(text, resolve, dot, grammar).formula()
    return syntax


class _TermParser(VariableParser):
    def __init__(
        self, text: str, resolve: Callable[[str], str], dot: Sequence[str], grammar: int
    ) -> None:
        super().__init__(text, resolve, grammar)
        self.dot, self.intercept, self.has_dot = dot, True, False

    def formula(self) -> Syntax:
        labels = [self._variable()]
        while self._take("+"):
            labels.append(self._variable())
        if any(each.wrapper for each in labels):
            self._fail("a label must be one number, not a factor or a basis")
        self._expect("~")
        used = {name for each in labels for name in each.expression.columns()}
        self.dot = [name for name in self.dot if name not in used]
        terms = self._sum()
        effects = self._fixed_effects() if self._take("|") else []
        if self.token in ("&", "|", "!", "%in%", "==", "!=", "<", "<=", ">", ">="):
            self._fail("a condition stands inside I(), and one | before fixed effects")
        if self.kind != "end":
            self._fail("expected an operator; a name with spaces or signs needs backticks")
        with_offsets = [term for term in terms if any(each.wrapper == "offset" for each in term)]
        if any(len(term) > 1 for term in with_offsets):
            self._fail("an offset is a term of its own, and no part of an interaction")
        terms = self._distinct([term for term in terms if term not in with_offsets] + effects)
        more = tuple(term[0] for term in with_offsets), tuple(effects)
        return Syntax(
            tuple(labels), tuple(sorted(terms, key=len)), self.intercept, self.has_dot, *more
        )

    def _fixed_effects(self) -> list[Product]:
        """Read fixest's `firm + region^year` as `C(firm) + C(region):C(year)`."""
        terms: list[Product] = []
        while not terms or self._take("+"):
            term = [self._effect()]
            while self._take("^", ":"):
                term.append(self._effect())
            terms.append(tuple(dict.fromkeys(term)))
        return terms

    def _effect(self) -> Variable:
        if (variable := self._variable()).column is None or self.token == "[":
            self._fail("a fixed effect is a column; put slopes before the |, as in C(firm):x")
        name = variable.name if variable.wrapper else f"C({self.spelt[-1]})"
        return Variable(name, variable.expression, "C")

    def _sum(self) -> list[Product]:
        terms: list[Product] = []
        sign = self._take("+", "-") or "+"
        while sign:
            if self.kind == "number":
                if self.token not in ("0", "1") or self.depth:
                    self._fail("a number can only be 0 or 1, for the intercept; use I() for sums")
                self.intercept = (self._advance() == "1") == (sign == "+")
            elif sign == "+":
                terms = self._distinct(terms + self._crossing())
            else:
                unwanted = set(map(frozenset, self._crossing()))
                if any(each.wrapper == "offset" for term in unwanted for each in term):
                    self._fail("to subtract an offset, write + offset(-z)")
                terms = [each for each in terms if frozenset(each) not in unwanted]
            sign = self._take("+", "-")
            if sign == "+" and self._take("-"):
                sign = "-"
        return terms

    def _crossing(self) -> list[Product]:
        terms = self._interaction()
        while mark := self._take("*", "/"):
            more = self._interaction()
            if mark == "*":
                terms = self._distinct(terms + more + self._products(terms, more))
            else:
                terms = self._distinct(terms + self._products([sum(terms, ())], more))
        return terms

    def _interaction(self) -> list[Product]:
        terms = self._power_of_terms()
        while self._take(":"):
            terms = self._products(terms, self._power_of_terms())
        return terms

    def _power_of_terms(self) -> list[Product]:
        is_group = self.token == "." or self.token == "("
        terms = base = self._terms()
        if not self._take("^", "**"):
            return terms
        if not is_group or len(base) == 1 or not self.token.isdecimal() or not int(self.token[:9]):
            self._fail("^ crosses a sum of terms, as in (a + b)^2; for a power write I(x^2)")
        for _ in range(min(int(self._advance()[:9]), len(base)) - 1):
            terms = self._distinct(terms + self._products(terms, base))
        return terms

    def _terms(self) -> list[Product]:
        if self._take("."):
            self.has_dot = True
            return [(Variable(name, Expression("column", value=name)),) for name in self.dot]
        return self._enclosed(self._sum) if self.token == "(" else [(self._variable(),)]

    def _products(self, left: list[Product], right: list[Product]) -> list[Product]:
        if len(left) * len(right) > 100 * MOST_TERMS:
            self._fail(f"it has more than {MOST_TERMS:,} terms")
        return self._distinct([tuple(dict.fromkeys(a + b)) for a in left for b in right])

    def _distinct(self, terms: list[Product]) -> list[Product]:
        firsts: dict[frozenset[Variable], Product] = {}
        for each in terms:
            firsts.setdefault(frozenset(each), each)
        if len(firsts) > MOST_TERMS:
            self._fail(f"it has more than {MOST_TERMS:,} terms")
        return list(firsts.values())
