"""Reads a formula as people type it, by recursive descent."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import NoReturn

from mpilr import limits
from mpilr.case.formulas.expression import (
    ALIASES,
    COMPARISONS,
    FUNCTIONS,
    STATE,
    TIME,
    Node,
    combine,
    number,
    variable,
)
from mpilr.errors import InputError
from mpilr.grid.axis import AXIS_NAMES
from mpilr.spelling import suggestion

SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
LETTER = rf"(?![π{SUPERSCRIPTS}])[^\W\d]"
NAME = rf"{LETTER}(?:{LETTER}|[0-9])*"
TOKEN = re.compile(
    r"(?P<space>[\s\u200b\ufeff]+)"
    r"|(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+−–]?[0-9]+)?)"
    rf"|(?P<exponent>⁻?[{SUPERSCRIPTS}]+)"
    rf"|(?P<name>(?:(?i:np|numpy|math)\.)?(?:π|{NAME}))"
    r"|(?P<symbol>\*\*|[<>=!~]=|&&|\|\||\.[*/^]|.)",
    re.DOTALL,
)
SYNONYMS = {
    **dict.fromkeys("−–‐‑", "-"),
    **dict.fromkeys(("×", "·", "⋅", "∗", ".*"), "*"),
    **dict.fromkeys(("÷", "∕", "./"), "/"),
    **dict.fromkeys(("**", ".^"), "^"),
    **dict.fromkeys(("&", "&&", "and"), "and"),
    **dict.fromkeys(("|", "||", "or"), "or"),
    **dict.fromkeys(("~", "not"), "not"),
    **dict.fromkeys(("≠", "~="), "!="),
    "≤": "<=",
    "≥": ">=",
}
CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
RESERVED = {*AXIS_NAMES, "pi", "and", "or", "not"}
SHOWN_CHARACTERS = 40


@dataclass(frozen=True)
class Token:
    kind: str
    text: str
    start: int


def parse(
    text: str,
    ndim: int,
    names: Iterable[str] = (),
    lookup: Callable[[str], Node] | None = None,
    has_time: bool = False,
    state: Collection[str] = (),
) -> Node:
    """The tree of `text`, in `ndim` coordinates and the parameters `names` that `lookup` gives.

    `state` has those of the fields in `STATE` that the case has.
    """
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(
            f"the formula is longer than the limit of {limits.FORMULA_CHARACTERS} characters"
        )
    return _Parser(text, ndim, names, lookup, has_time, state).whole()


def names_in(text: str) -> set[str]:
    return {
        token.text for token in _tokens(text[: limits.FORMULA_CHARACTERS]) if token.kind == "name"
    }


def find_name(typed: str, names: Iterable[str]) -> str | None:
    """The parameter that is meant: the same spelling, or the only one that differs in case."""
    matches = [name for name in names if _folded(name) == _folded(typed)]
    return typed if typed in matches else matches[0] if len(matches) == 1 else None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).lower()


def _tokens(text: str) -> Iterator[Token]:
    for match in TOKEN.finditer(text):
        kind, word = str(match.lastgroup), match.group()
        if word.lower() in SYNONYMS:
            yield Token("symbol", SYNONYMS[word.lower()], match.start())
        elif kind != "space":
            yield Token(kind, word, match.start())
    yield Token("end", "", len(text))


class _Parser:
    def __init__(
        self,
        text: str,
        ndim: int,
        names: Iterable[str],
        lookup: Callable[[str], Node] | None,
        has_time: bool,
        state: Collection[str],
    ) -> None:
        self.has_time, self.state = has_time, state
        self.text, self.ndim, self.names, self.lookup = text, ndim, list(names), lookup
        self.tokens = list(_tokens(text))
        self.position = self.nesting = 0
        self.known: dict[str, Node] = {}

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self, *symbols: str) -> str | None:
        if self.next.kind != "symbol" or self.next.text not in symbols:
            return None
        self.position += 1
        return self.tokens[self.position - 1].text

    def fail(self, cause: str, token: Token | None = None) -> NoReturn:
        at = (token or self.next).start
        first = max(0, at - SHOWN_CHARACTERS)
        shown = "".join(
            c if c.isprintable() else " " for c in self.text[first : at + SHOWN_CHARACTERS]
        )
        raise InputError(f"{cause}, at character {at + 1}\n    {shown}\n    {' ' * (at - first)}^")

    def whole(self) -> Node:
        if self.next.kind == "end":
            raise InputError("the formula is empty")
        node = self.either()
        if self.next.kind != "end":
            self.unexpected()
        if node.size > 2 * limits.FORMULA_CHARACTERS or node.depth > 4 * limits.NESTING:
            raise InputError(
                "with its parameters written out, "
                "the formula is past the limits on length or nesting"
            )
        return node

    def unexpected(self) -> NoReturn:
        token = self.next
        if token.kind == "end":
            self.fail("the formula ends too early")
        if self.is_decimal_comma(self.position):
            self.fail("a decimal comma is ambiguous; write a point, as in 0.5")
        if token.text in ("j", "J") and self.tokens[self.position - 1].kind == "number":
            self.fail("complex numbers are not allowed")
        if token.text.lower() == "if":
            self.fail("write a choice as where(condition, a, b)")
        if token.kind in ("name", "number") or token.text == "(":
            self.fail(
                f"an operator is missing before {token.text!r}; write * for a product, as in 2*x"
            )
        hints = {
            "=": "; write == to compare",
            "%": "; write mod(a, b)",
            "or": "; write abs(x) for |x|",
        }
        self.fail(f"unexpected {self.text[token.start]!r}{hints.get(token.text, '')}")

    def is_decimal_comma(self, position: int) -> bool:
        at = self.tokens[position].start
        return at > 0 and re.fullmatch(r"[0-9],[0-9]", self.text[at - 1 : at + 2]) is not None

    def chain(self, symbol: str, operand: Callable[[], Node]) -> Node:
        operands = [operand()]
        while self.take(symbol):
            operands.append(operand())
        return combine(symbol, *operands) if len(operands) > 1 else operands[0]

    def either(self) -> Node:
        return self.chain("or", lambda: self.chain("and", self.comparison))

    def comparison(self) -> Node:
        if self.take("not"):
            return combine("not", self.nested(self.comparison))
        left, tests = self.sum(), []
        while symbol := self.take(*COMPARISONS):
            right = self.sum()
            tests.append(combine(symbol, left, right))
            left = right
        return combine("and", *tests) if len(tests) > 1 else tests[0] if tests else left

    def sum(self) -> Node:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else combine("negate", self.product()))
        return combine("sum", *terms)

    def product(self) -> Node:
        factors = [self.signed()]
        while symbol := self.take("*", "/"):
            factors.append(self.signed() if symbol == "*" else combine("invert", self.signed()))
        return combine("product", *factors)

    def signed(self) -> Node:
        """A sign binds less tightly than a power, and powers group from the right."""
        if sign := self.take("+", "-"):
            operand = self.nested(self.signed)
            return operand if sign == "+" else combine("negate", operand)
        base = self.atom()
        if self.next.kind == "exponent":
            digits = unicodedata.normalize("NFKC", self.next.text).replace("−", "-")
            self.position += 1
            return combine("power", base, number(float(digits)))
        return combine("power", base, self.nested(self.signed)) if self.take("^") else base

    def nested(self, rule: Callable[[], Node]) -> Node:
        self.nesting += 1
        if self.nesting > limits.NESTING:
            self.fail(f"the formula is nested deeper than the limit of {limits.NESTING}")
        node = rule()
        self.nesting -= 1
        return node

    def atom(self) -> Node:
        token = self.next
        if self.take("("):
            node = self.nested(self.either)
            self.close(token)
            return node
        if token.kind not in ("number", "name"):
            self.unexpected()
        self.position += 1
        if token.kind == "number":
            return number(float(re.sub("[−–]", "-", re.sub("[dD]", "e", token.text))))
        name = token.text.rpartition(".")[2]
        function = ALIASES.get(name.lower(), name.lower())
        if function in FUNCTIONS and self.next.text == "(":
            return self.call(function, token)
        if token.text not in self.known:
            self.known[token.text] = self.named(name, token)
        return self.known[token.text]

    def close(self, opening: Token) -> None:
        if self.next.kind == "end":
            self.fail("this bracket is never closed", opening)
        if not self.take(")"):
            self.unexpected()

    def call(self, function: str, token: Token) -> Node:
        opening = self.next
        self.position += 1
        arguments, commas = [self.nested(self.either)], []
        while self.take(","):
            commas.append(self.position - 1)
            arguments.append(self.nested(self.either))
        self.close(opening)
        _, fewest, most = FUNCTIONS[function]
        if len(arguments) > fewest:
            for comma in filter(self.is_decimal_comma, commas):
                self.fail(
                    "this may be a decimal comma; write a point, "
                    "or a space after a separating comma",
                    self.tokens[comma],
                )
        if not fewest <= len(arguments) <= most:
            expected = str(fewest) if fewest == most else f"{fewest} to {most}"
            self.fail(f"{token.text} takes {expected} argument(s), not {len(arguments)}", token)
        return combine(function, *arguments)

    def named(self, name: str, token: Token) -> Node:
        lower, coordinates = name.lower(), list(AXIS_NAMES[: self.ndim])
        if self.has_time and name == "t" and name not in self.names:  # Even beside a parameter T.
            return variable(TIME)
        if name == "T" and name in self.state and name not in self.names:  # And beside a t.
            return variable(STATE[name])
        # A parameter `E` must not take over the constant `e`, nor any parameter `np.e`.
        is_constant = name != token.text or (name in CONSTANTS and name not in self.names)
        parameter = None if is_constant else find_name(name, self.names)
        if parameter is not None and self.lookup:
            return self.lookup(parameter)
        if lower in coordinates:
            return variable(coordinates.index(lower))
        if lower in self.state:
            return variable(STATE[lower])
        if lower in CONSTANTS:
            return number(CONSTANTS[lower])
        if lower in list(AXIS_NAMES):
            self.fail(f"there is no coordinate {name!r} here", token)
        if name == "t":
            self.fail("unknown name 't'; it is the time only in a case with a table [time]", token)
        if name == "T" and self.state:
            self.fail("unknown name 'T'; it is a field only in a case with [temperature]", token)
        if lower in ("nan", "inf"):
            self.fail(f"{name} is not a finite number", token)
        if ALIASES.get(lower, lower) in FUNCTIONS:
            self.fail(f"{name} needs its argument in brackets, as in {name}(x)", token)
        if self.next.text == "(":
            hint = suggestion(name, [*FUNCTIONS, *ALIASES], listing=False)
            self.fail(f"unknown function {name!r}{hint}", token)
        hint = suggestion(name, [*self.names, *coordinates, *self.state, "pi"])
        return self.fail(f"unknown name {name!r}{hint}", token)
