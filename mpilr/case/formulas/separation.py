"""Finds the sums of products of one-variable terms in a formula.

These are evaluated on every point of every axis, so no feature of theirs can be missed.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from mpilr.case.formulas.expression import COMPARISONS, Node, combine, number

MAX_PRODUCTS = 256
MAX_EXPANDED_POWER = 8
JUMPS = {*COMPARISONS, "sign", "floor", "ceil", "heaviside", "mod"}


@dataclass(frozen=True)
class Product:
    """`prod(factors) * exp(sum(exponents))`, each node with at most one variable.

    Exponents stay apart, because exp(a) * exp(b) can overflow where exp(a + b) does not.
    """

    factors: tuple[Node, ...] = ()
    exponents: tuple[Node, ...] = ()

    def __mul__(self, other: Product) -> Product:
        return Product(self.factors + other.factors, self.exponents + other.exponents)


def separate(node: Node) -> tuple[list[Product], Node | None]:
    """(the separable part, the rest)."""
    products: list[Product] = []
    rest = []
    for term in _merged(addends(node)):
        found = _expand(term)
        if found is None or len(products) + len(found) > MAX_PRODUCTS:
            rest.append(term)
        else:
            products += found
    return products, combine("sum", *rest) if rest else None


def addends(node: Node) -> list[Node]:
    """Terms that add up to `node`, with signs and constant factors multiplied through."""
    if len(node.axes) <= 1:
        return [node]
    if node.operation == "sum":
        return [term for operand in node.operands for term in addends(operand)]
    if node.operation == "negate":
        return [combine("negate", term) for term in addends(node.operands[0])]
    varying = [operand for operand in node.operands if operand.axes]
    if node.operation == "product" and len(varying) == 1:
        constants = [operand for operand in node.operands if not operand.axes]
        return [combine("product", term, *constants) for term in addends(varying[0])]
    return [node]


def has_jump(node: Node) -> bool:
    return node.operation in JUMPS or any(map(has_jump, node.operands))


def has_curved_jump(node: Node) -> bool:
    """Whether it jumps anywhere but across an axis. Such a shape may be thinner than any sample."""
    if len(node.axes) <= 1:
        return False
    return node.operation in JUMPS or any(map(has_curved_jump, node.operands))


def is_made_of_boxes(node: Node) -> bool:
    """Whether it changes only by jumps, and only across the axes."""
    return all(map(_is_stepped, deciding_parts(node)))


def _is_stepped(node: Node) -> bool:
    if not node.axes or node.operation in JUMPS - {"mod"}:
        return True
    return bool(node.operands) and all(map(_is_stepped, node.operands))


def one_variable_parts(node: Node) -> Iterator[Node]:
    """The largest subtrees with one variable: their zeros and peaks hint at narrow features."""
    if len(node.axes) == 1:
        yield node
    elif node.axes:
        for operand in _merged(list(node.operands)) if node.operation == "sum" else node.operands:
            yield from one_variable_parts(operand)


def deciding_parts(node: Node) -> Iterator[Node]:
    """Trees with one variable each, on which alone it depends, and which seldom change."""
    if len(node.axes) > 1 and node.operation in ("<", "<=", ">", ">="):
        varying = [operand for operand in node.operands if operand.axes]
        if len(varying) == 1 and varying[0].operation in ("min", "max"):  # as a square is written
            for item in varying[0].operands:
                sides = (item if side.axes else side for side in node.operands)
                yield from deciding_parts(combine(node.operation, *sides))
            return
    if len(node.axes) == 1:
        yield node
    elif node.axes:
        for operand in _merged(list(node.operands)) if node.operation == "sum" else node.operands:
            yield from deciding_parts(operand)


def _merged(terms: list[Node]) -> list[Node]:
    """The same sum, with the terms in each single variable gathered into one."""
    groups: dict[frozenset[int], list[Node]] = {}
    for term in terms:
        if len(term.axes) <= 1:
            groups.setdefault(term.axes, []).append(term)
    return [combine("sum", *group) for group in groups.values()] + [
        t for t in terms if len(t.axes) > 1
    ]


def _expand(node: Node) -> list[Product] | None:
    if len(node.axes) <= 1:
        return [Product((node,))]
    operation, operands = node.operation, node.operands
    if operation == "negate":
        return _multiplied([number(-1), *operands])
    if operation == "sum":
        products, rest = separate(node)
        return None if rest else products
    if operation == "product":
        return _multiplied(list(operands))
    if operation == "and":
        return _multiplied([_truth(operand) for operand in operands])
    if operation == "where":
        return _choice(*operands)
    if operation == "exp":
        return _exponential(operands[0])
    if operation in ("sin", "cos"):
        return _wave(operation, _merged(addends(operands[0])))
    if operation == "invert":
        return _raised(operands[0], -1)
    if operation == "square":
        return _raised(operands[0], 2)
    if operation == "power":
        base, exponent = operands
        if exponent.operation == "number" and exponent.value.is_integer():
            return _raised(base, int(exponent.value))
        if base.operation == "number" and base.value > 0:
            return _exponential(combine("product", exponent, number(math.log(base.value))))
    return None


def _truth(node: Node) -> Node:
    return node if node.operation == "and" else combine("!=", node, number(0))


def _choice(condition: Node, chosen: Node, other: Node) -> list[Product] | None:
    """`c * chosen + other - c * other`, for a condition `c` that is a product."""
    holds, first, second = _expand(_truth(condition)), _expand(chosen), _expand(other)
    if not (holds and first and second):
        return None
    if other.operation == "number" and other.value == 0:
        return _products([holds, first])
    negated = [Product((number(-1),)) * product for product in second]
    inside = _products([holds, first + negated])
    return inside + second if inside else None


def _multiplied(nodes: list[Node]) -> list[Product] | None:
    parts = []
    for node in nodes:
        part = _expand(node)
        if part is None:
            return None
        parts.append(part)
    return _products(parts)


def _products(parts: list[list[Product]]) -> list[Product] | None:
    if math.prod(map(len, parts)) > MAX_PRODUCTS:
        return None
    return [functools.reduce(Product.__mul__, choice) for choice in itertools.product(*parts)]


def _raised(base: Node, power: int) -> list[Product] | None:
    found = _expand(base)
    if found and len(found) == 1:
        factors = (combine("power", factor, number(power)) for factor in found[0].factors)
        exponents = (combine("product", term, number(power)) for term in found[0].exponents)
        return [Product(tuple(factors), tuple(exponents))]
    return _products([found] * power) if found and 1 <= power <= MAX_EXPANDED_POWER else None


def _exponential(exponent: Node) -> list[Product] | None:
    terms = addends(exponent)
    return [Product((), tuple(terms))] if all(len(term.axes) <= 1 for term in terms) else None


def _wave(operation: str, angles: list[Node]) -> list[Product] | None:
    """The sine or cosine of a sum of one-variable angles, by the addition theorems."""
    if any(len(angle.axes) > 1 for angle in angles):
        return None
    sines, cosines = (
        [Product((combine("sin", angles[0]),))],
        [Product((combine("cos", angles[0]),))],
    )
    for angle in angles[1:]:
        sine, cosine = Product((combine("sin", angle),)), Product((combine("cos", angle),))
        sines, cosines = (
            [s * cosine for s in sines] + [c * sine for c in cosines],
            [c * cosine for c in cosines] + [s * sine * Product((number(-1),)) for s in sines],
        )
    return sines if operation == "sin" else cosines
