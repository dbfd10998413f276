"""The tree of a formula, and its evaluation. Only the arithmetic listed here is ever run."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from mpilr.arrays import Array

# The number of the variable `t`, after those of the axes.
TIME = 3
# Those of the fields on which a viscosity may depend.
STATE = {"T": 4, "shear_rate": 5}


def _has_nan(values: Array) -> bool:
    return values.dtype != bool and bool(np.isnan(values.min(initial=0.0)))


def _predicate(test: Callable[..., Any]) -> Callable[..., Array]:
    """A test that passes NaN on, and so cannot hide it. With none, it gives booleans."""

    def apply(*operands: Array) -> Array:
        result = test(*operands)
        for operand in filter(_has_nan, operands):
            result = np.where(np.isnan(operand), np.nan, result)
        return result

    return apply


def _where(condition: Array, chosen: Array, other: Array) -> Array:
    result = np.where(condition, chosen, other)
    return np.where(np.isnan(condition), np.nan, result) if _has_nan(condition) else result


_FROM_NUMPY = (
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan"),
    *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
    *("exp", "expm1", "log", "log2", "log10", "log1p"),
    *("sqrt", "cbrt", "square", "abs", "sign", "floor", "ceil"),
)
# name: (function, fewest arguments, most arguments)
FUNCTIONS: dict[str, tuple[Callable[..., Any], int, int]] = {
    **{name: (getattr(np, name), 1, 1) for name in _FROM_NUMPY},
    **{name: (getattr(scipy.special, name), 1, 1) for name in ("erf", "erfc", "j0", "j1")},
    **{name: (getattr(np, name), 2, 2) for name in ("arctan2", "power", "mod")},
    "sech": (lambda x: 1 / np.cosh(x), 1, 1),
    "heaviside": (lambda x, at_zero=0.5: np.heaviside(x, at_zero), 1, 2),
    "hypot": (lambda *sides: functools.reduce(np.hypot, sides), 2, 3),
    "min": (lambda *items: functools.reduce(np.minimum, items), 2, 99),
    "max": (lambda *items: functools.reduce(np.maximum, items), 2, 99),
    "clip": (np.clip, 3, 3),
    "where": (_where, 3, 3),
}
ALIASES = {
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    "ln": "log",
    "pow": "power",
    "fabs": "abs",
    "minimum": "min",
    "maximum": "max",
}
COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: entry[0] for name, entry in FUNCTIONS.items()},
    **{symbol: _predicate(test) for symbol, test in COMPARISONS.items()},
    "negate": np.negative,
    "invert": lambda x: np.divide(1.0, x),
    "and": _predicate(lambda *items: functools.reduce(np.logical_and, items)),
    "or": _predicate(lambda *items: functools.reduce(np.logical_or, items)),
    "not": _predicate(np.logical_not),
}


@dataclass(frozen=True, eq=False)
class Node:
    """`operation` is "number", "variable", "sum", "product", or a key of `_OPERATIONS`."""

    operation: str
    operands: tuple[Node, ...] = ()
    value: float = 0.0
    axes: frozenset[int] = frozenset()  # of the variables below this node
    size: int = 1
    depth: int = 1


def number(value: float) -> Node:
    return Node("number", value=float(value))


def variable(axis: int) -> Node:
    return Node("variable", axes=frozenset({axis}))


def combine(operation: str, *operands: Node) -> Node:
    """A new node; a number at once where no variable is involved."""
    if operation in ("sum", "product") and len(operands) == 1:
        return operands[0]
    node = Node(
        operation,
        operands,
        axes=frozenset().union(*(operand.axes for operand in operands)),
        size=1 + sum(operand.size for operand in operands),
        depth=1 + max((operand.depth for operand in operands), default=0),
    )
    # An inverse stays, so that x/3 is a division and rounds as one.
    return node if node.axes or operation == "invert" else number(float(evaluate(node, ())))


def substitute(node: Node, axis: int, value: float) -> Node:
    if axis not in node.axes:
        return node
    if node.operation == "variable":
        return number(value)
    return combine(node.operation, *(substitute(operand, axis, value) for operand in node.operands))


def fingerprint(node: Node) -> tuple[Any, ...]:
    """Equal for formulas that are built alike."""
    return node.operation, node.value, node.axes, *map(fingerprint, node.operands)


def clipped(node: Node, ranges: Sequence[Array]) -> Node:
    """With each variable kept between two numbers."""
    if node.operation == "variable":
        return combine("clip", node, *map(number, ranges[min(node.axes)]))
    if not node.axes:
        return node
    return combine(node.operation, *(clipped(operand, ranges) for operand in node.operands))


def evaluate(node: Node, coordinates: Sequence[Array]) -> Array:
    """The value at broadcast coordinates. It may hold NaN or infinity."""
    with np.errstate(all="ignore"):
        return _numbers(_evaluate(node, coordinates))


def _numbers(values: Any) -> Array:
    return np.asarray(values, dtype=float)


def _evaluate(node: Node, coordinates: Sequence[Array]) -> Any:
    """Tests stay booleans as long as they can, which are an eighth of the work of doubles."""
    if node.operation == "number":
        return np.float64(node.value)
    if node.operation == "variable":
        return _numbers(coordinates[min(node.axes)])
    if node.operation == "product":
        return _product(node.operands, coordinates)
    operands = (_evaluate(operand, coordinates) for operand in node.operands)
    if node.operation == "sum":
        return functools.reduce(np.add, map(_numbers, operands)) if node.operands else np.float64(0)
    takes_booleans = node.operation in ("and", "or", "not", "where")
    return _OPERATIONS[node.operation](*(operands if takes_booleans else map(_numbers, operands)))


def _product(operands: Sequence[Node], coordinates: Sequence[Array]) -> Any:
    result = None
    for operand in operands:
        if operand.operation == "invert":
            divisor = _evaluate(operand.operands[0], coordinates)
            result = np.divide(1.0 if result is None else result, divisor, dtype=float)
        else:
            factor = _evaluate(operand, coordinates)
            result = factor if result is None else result * factor
    return np.float64(1) if result is None else result
