"""Where a formula jumps: on planes across an axis, and round curved or slanted shapes."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from mpilr import limits
from mpilr.arrays import Array
from mpilr.case.formulas.expression import COMPARISONS, TIME, Node, combine, evaluate, number
from mpilr.case.formulas.intervals import Interval, bounds
from mpilr.case.formulas.separation import JUMPS, has_curved_jump
from mpilr.errors import InputError
from mpilr.grid.axis import Axis

TESTS = {*COMPARISONS, "and", "or", "not", "heaviside"}
# An interval that may hold a jump is cut in so many parts, so many times: down to the last bit.
PARTS, ROUNDS = 64, 10
# A term with more jumps than this along an axis is taken for a texture, and passed over.
MOST_JUMPS = 2048
# Planes that are closer than this share of the axis are one.
SAME_PLANE = 1e-11


def planes(node: Node, a: int, axis: Axis) -> Array:
    """Ascending coordinates along axis `a`, each the first number beyond a possible jump."""
    found = [_changes(step, a, axis, MOST_JUMPS) for step in _steps(node) if step.axes == {a}]
    return _merged([places for places in found if places is not None], axis)


def jump_times(node: Node, end: float) -> Array:
    """The same for `t`, none of whose jumps may be passed over."""
    span, found = Axis(0.0, end, 1, False), []
    for step in (step for step in _steps(node) if step.axes == {TIME}):
        if (times := _changes(step, TIME, span, limits.JUMPS_IN_TIME)) is None:
            raise InputError(f"it jumps more often than the limit of {limits.JUMPS_IN_TIME} times")
        found.append(times)
    return _merged(found, span)


def _merged(found: list[Array], axis: Axis) -> Array:
    places, gap = np.sort(np.concatenate([np.empty(0), *found])), SAME_PLANE * axis.length
    places = places[(places > axis.start + gap) & (places < axis.stop - gap)]
    return places[np.diff(places, prepend=-np.inf) > gap]


def _steps(node: Node) -> list[Node]:
    """For each operation that jumps, a formula that is constant between its jumps."""
    steps, seen, waiting = [], set(), [node]
    while waiting:
        part = waiting.pop()
        if part in seen:
            continue
        seen.add(part)
        waiting += part.operands
        if part.operation == "mod":
            dividend, period = part.operands
            steps.append(combine("floor", combine("product", dividend, combine("invert", period))))
        elif part.operation in JUMPS:
            steps.append(part)
    return steps


def _changes(step: Node, a: int, axis: Axis, most: int) -> Array | None:
    """None if there are more than `most`."""

    def at(x: Array) -> Array:
        return evaluate(step, [x] * (a + 1))

    if sorted(operand.operation for operand in step.operands) == ["number", "variable"]:
        place = np.array([sum(operand.value for operand in step.operands)])  # As in `x < 0.3`.
        if step.operation in COMPARISONS:
            is_beyond = at(place) != at(np.nextafter(place, -np.inf))
            return np.where(is_beyond, place, np.nextafter(place, np.inf))
    ends = np.union1d([axis.start, axis.stop], np.clip(0.0, axis.start, axis.stop))
    low, high = ends[:-1], ends[1:]
    for _ in range(ROUNDS):
        edges = np.linspace(low, high, PARTS + 1, axis=1)
        low, high = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        is_open = np.not_equal(*bounds(step, [Interval(low, high)] * (a + 1))) & (low < high)
        if np.count_nonzero(is_open) > most:  # The bounds are too wide to tell.
            is_open = at(low) != at(high)
        if np.count_nonzero(is_open) > most:
            return None
        low, high = low[is_open], high[is_open]
    return high[at(low) != at(high)]


def curved_shapes(node: Node, within: tuple[Node, ...] = ()) -> Iterator[Node]:
    """Tests that hold in one part each of what a formula draws, if not all its sides are planes.

    `within` are the tests that must hold for the formula to count.
    """
    if not has_curved_jump(node):
        return
    if node.operation in ("and", "product"):
        tests = tuple(operand for operand in node.operands if operand.operation in TESTS)
        if any(map(has_curved_jump, tests)):
            yield combine("and", *within, *tests)
        for operand in node.operands:
            if operand not in tests:
                yield from curved_shapes(operand, within + tests)
    elif node.operation in COMPARISONS:
        yield combine("and", *within, node)
    elif node.operation in ("heaviside", "sign"):
        yield combine("and", *within, combine(">", node.operands[0], number(0)))
    elif node.operation == "where":
        condition, chosen, other = node.operands
        yield from curved_shapes(condition, within)
        yield from curved_shapes(chosen, (*within, condition))
        yield from curved_shapes(other, (*within, combine("not", condition)))
    else:
        shapes = [list(curved_shapes(operand, within)) for operand in node.operands]
        yield from itertools.chain(*shapes)
        if node.operation == "sum":  # As in (r < 0.31) - (r < 0.3): a shell lies between the two.
            for first, second in itertools.pairwise(own[0] for own in shapes if own):
                yield combine("!=", first, second)
