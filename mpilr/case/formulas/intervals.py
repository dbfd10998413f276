"""Bounds on a formula over boxes, by interval arithmetic: no feature is too thin to show."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array
from mpilr.case.formulas.expression import FUNCTIONS, Node, evaluate

# These rise with each argument, fall with it, or rise with its magnitude.
RISING = {
    *("exp", "expm1", "log", "log2", "log10", "log1p", "sqrt", "cbrt", "erf"),
    *("arcsin", "arctan", "sinh", "tanh", "arcsinh", "arccosh", "arctanh"),
    *("sign", "floor", "ceil", "heaviside", "min", "max", "clip"),
}
FALLING = {"arccos", "erfc"}
EVEN = {"abs", "square", "cosh", "hypot"}


class Interval(NamedTuple):
    low: Array
    high: Array


UNKNOWN = Interval(np.array(-np.inf), np.array(np.inf))


def bounds(node: Node, box: Sequence[Interval]) -> Interval:
    """For an array of boxes, with an interval for each axis. They may be too wide."""
    with np.errstate(all="ignore"):
        return _bounds(node, box)


def _bounds(node: Node, box: Sequence[Interval]) -> Interval:
    if not node.axes:
        value = evaluate(node, ())
        return Interval(value, value)
    if node.operation == "variable":
        return box[min(node.axes)]
    if node.operation == "product":
        low, high = _product(node.operands, box)
    else:
        low, high = _applied(node.operation, [_bounds(operand, box) for operand in node.operands])
    return Interval(np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high))


def _applied(operation: str, operands: Sequence[Interval]) -> Interval:
    first, lows, highs = operands[0], [x.low for x in operands], [x.high for x in operands]
    if operation in RISING:
        function = FUNCTIONS[operation][0]
        return Interval(function(*lows), function(*highs))
    if operation in FALLING:
        function = FUNCTIONS[operation][0]
        return Interval(function(first.high), function(first.low))
    if operation in EVEN:
        function, sizes = FUNCTIONS[operation][0], list(map(_magnitude, operands))
        return Interval(function(*(x.low for x in sizes)), function(*(x.high for x in sizes)))
    match operation:
        case "sum":
            return Interval(functools.reduce(np.add, lows), functools.reduce(np.add, highs))
        case "negate":
            return Interval(-first.high, -first.low)
        case "power":
            return _power(*operands)
        case "sin" | "cos":
            return _wave(first, crest=math.pi / 2 if operation == "sin" else 0.0)
        case "arctan2":
            return _angle(*operands)
        case "mod":
            return _remainder(*operands)
        case "where":
            return _choice(_truth(first), *operands[1:])
        case "and" | "or":
            either = "min" if operation == "and" else "max"
            return _applied(either, list(map(_truth, operands)))
        case "not":
            return _negation(_truth(first))
        case "<" | "<=" | ">" | ">=" | "==" | "!=":
            return _comparison(operation, *operands)
    return UNKNOWN


def _magnitude(x: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(x.low, -x.high), 0.0), np.maximum(-x.low, x.high))


def _hull(corners: Sequence[Array]) -> Interval:
    return Interval(functools.reduce(np.minimum, corners), functools.reduce(np.maximum, corners))


def _unless(is_unknown: Array, x: Interval) -> Interval:
    return Interval(np.where(is_unknown, -np.inf, x.low), np.where(is_unknown, np.inf, x.high))


def _product(operands: Sequence[Node], box: Sequence[Interval]) -> Interval:
    """It divides where `evaluate` does, so that both round alike."""
    result = Interval(np.array(1.0), np.array(1.0))
    for operand in operands:
        if operand.operation == "invert":
            divisor = _bounds(operand.operands[0], box)
            quotients = _hull([a / b for a in result for b in divisor])
            result = _unless(_magnitude(divisor).low == 0, quotients)
        else:
            factor = _bounds(operand, box)
            result = _hull([a * b for a in result for b in factor])
    return result


def _power(base: Interval, exponent: Interval) -> Interval:
    is_fixed = exponent.low.ndim == 0 and exponent.low == exponent.high
    if is_fixed and exponent.low % 2 == 0:
        base = _magnitude(base)
    powers = _hull([a**b for a in base for b in exponent])
    is_monotonic = is_fixed and exponent.low > 0
    return powers if is_monotonic else _unless(base.low < 0, powers)


def _wave(angle: Interval, crest: float) -> Interval:
    def reaches(place: float) -> Array:
        return np.ceil((angle.low - place) / math.tau) <= (angle.high - place) / math.tau

    ends = _hull([(np.sin if crest else np.cos)(end) for end in angle])
    return Interval(
        np.where(reaches(crest + math.pi), -1.0, ends.low), np.where(reaches(crest), 1.0, ends.high)
    )


def _angle(y: Interval, x: Interval) -> Interval:
    corners = _hull([np.arctan2(a, b) for a in y for b in x])
    meets_cut = (x.low <= 0) & (y.low <= 0) & (y.high >= 0)
    return Interval(
        np.where(meets_cut, -math.pi, corners.low), np.where(meets_cut, math.pi, corners.high)
    )


def _remainder(x: Interval, period: Interval) -> Interval:
    wraps = np.floor_divide(x.low, period.low) != np.floor_divide(x.high, period.low)
    within = Interval(np.mod(x.low, period.low), np.mod(x.high, period.low))
    return _unless(wraps | (period.low != period.high), within)


def _verdict(surely: Array, perhaps: Array) -> Interval:
    return Interval(np.where(surely, 1.0, 0.0), np.where(perhaps, 1.0, 0.0))


def _truth(x: Interval) -> Interval:
    size = _magnitude(x)
    return _verdict(size.low > 0, size.high > 0)


def _negation(truth: Interval) -> Interval:
    return Interval(1 - truth.high, 1 - truth.low)


def _comparison(symbol: str, left: Interval, right: Interval) -> Interval:
    if symbol in ("==", "!="):
        differs = _truth(Interval(left.low - right.high, left.high - right.low))
        return differs if symbol == "!=" else _negation(differs)
    if symbol in (">", ">="):
        left, right = right, left
    is_below = np.less if symbol in ("<", ">") else np.less_equal
    return _verdict(is_below(left.high, right.low), is_below(left.low, right.high))


def _choice(truth: Interval, chosen: Interval, other: Interval) -> Interval:
    either = _hull([*chosen, *other])
    cases = [truth.low == 1, truth.high == 0]
    return Interval(
        *(np.select(cases, ends, both) for *ends, both in zip(chosen, other, either, strict=True))
    )
