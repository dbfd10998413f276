"""Quotients, magnitudes and real powers of fields, and where they are defined. Collective."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from mpilr.arrays import Array
from mpilr.errors import InputError
from mpilr.grid.axis import AXIS_NAMES
from mpilr.parallel.machine import nodes, readable_size
from mpilr.tensor import nonlinear, slabs
from mpilr.tensor.entrywise import Function
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.tucker import Approximation
from mpilr.values.extrema import Place, extrema_near_zero, extremum
from mpilr.values.shared import shared_term
from mpilr.values.terms import TermSum

if TYPE_CHECKING:
    from mpilr.fields.tucker import Tucker

TOLERANCE = 1e-12
# A base may dip below zero by this share of its peak, and counts as zero there. It is above the
# tolerance, since the error of a sum of squares gathers in a few entries.
NEGATIVE_ROUND_OFF = 1e-10
# A dip to within this share of the peak from zero may hide a kink or a near-pole from a sample.
NEAR_ZERO = 1e-2


class Range:
    """The least and the greatest entry of a field, and where they lie."""

    def __init__(self, field: Tucker) -> None:
        self.field = field
        self.least, self.lowest = extremum(field._comm, field._entries, -1.0)
        self.greatest, self.highest = extremum(field._comm, field._entries, 1.0)
        self.peak = max(-self.least, self.greatest)

    def rough_places(self) -> list[Place]:
        """Where a function of the field may be rough, though the field is not."""
        field, places = self.field, [self.lowest, self.highest]
        if not nonlinear.is_compared_in_full(field.shape):
            places += extrema_near_zero(field._comm, field._entries, NEAR_ZERO * self.peak)
        return list(dict.fromkeys(places))

    def where(self, place: Place) -> str:
        if not self.field._points:
            return f"at the index {list(map(int, place))}"
        along = zip(AXIS_NAMES, self.field._points, place, strict=False)
        return "at " + ", ".join(f"{a} = {float(p.at(np.array(i))):.6g}" for a, p, i in along)

    def require_nonzero(self, role: str) -> None:
        zero = TOLERANCE * self.peak
        if self.least < -zero and self.greatest > zero:
            raise InputError(
                f"{role} changes sign: it is {self.least:.3g} {self.where(self.lowest)}, "
                f"and {self.greatest:.3g} {self.where(self.highest)}"
            )
        for value, place in ((self.least, self.lowest), (self.greatest, self.highest)):
            if abs(value) <= zero:
                raise InputError(
                    f"{role} is zero {self.where(place)}, to within round-off: "
                    f"it is {value:.3g} there, beside a peak of {self.peak:.3g}"
                )


def quotient(dividend: Tucker, divisor: Tucker) -> Term:
    span = Range(divisor)
    span.require_nonzero("the divisor")
    return _applied("the quotient", np.divide, span, [dividend._tensor])


def magnitude(field: Tucker) -> Term:
    tensor, span = field._tensor, Range(field)
    if not isinstance(tensor, Slabs):
        # With one sign, but for what the tolerance covers, there is no kink.
        slack = TOLERANCE / 2 * field.norm() / math.sqrt(math.prod(field.shape))
        if span.least >= -slack:
            return tensor
        if span.greatest <= slack:
            return -tensor
    return _applied("abs(a)", np.abs, span, has_kink=True)


def power(base: Tucker, exponent: float) -> Term:
    span, name = Range(base), f"a ** {exponent:g}"
    if not exponent.is_integer() and span.least < -NEGATIVE_ROUND_OFF * span.peak:
        raise InputError(
            f"the base of {name} is negative: it is {span.least:.3g} {span.where(span.lowest)}"
        )
    if exponent < 0:
        span.require_nonzero(f"the base of {name}")
    if exponent.is_integer():
        return _applied(name, lambda a: a**exponent, span)
    return _applied(
        name,
        lambda a: np.maximum(a, 0.0) ** exponent,
        span,
        has_kink=exponent > 0,
        noise=max(-span.least, 0.0),  # A dip below zero shows how inexact the base is.
    )


def exponential(base: float, exponent: Tucker) -> Term:
    if base <= 0:
        raise InputError(f"the base of {base:g} ** a must be positive")
    return _applied(f"{base:g} ** a", lambda a: base**a, Range(exponent))


def _applied(
    name: str,
    function: Function,
    span: Range,
    first: Sequence[Term] = (),
    has_kink: bool = False,
    noise: float = 0.0,
) -> Term:
    """`function(*first, span.field)`: in low rank, or else on the whole grid.

    The function must be largest at an end of the range. One that `has_kink` is never negative.
    """
    operands = [*first, span.field._tensor]
    peaks = [*(term.magnitude() for term in first), span.peak]
    with np.errstate(all="ignore"):
        bound = np.abs(function(*peaks[:-1], np.array([span.least, span.greatest]))).max()
    if not math.isfinite(bound := operands[0].comm.broadcast(float(bound))):
        raise InputError(f"{name} leaves the finite numbers")
    if tensors := slabs.low_rank(operands):
        # The cross squares what it is given, so it is given numbers near one.
        units, unit = list(map(_power_of_two, peaks)), _power_of_two(bound)

        def scaled(*parts: Array) -> Array:
            return function(*map(np.multiply, parts, units)) / unit

        tensors = [tensor * (1 / size) for tensor, size in zip(tensors, units, strict=True)]
        found = nonlinear.in_low_rank(
            scaled, tensors, span.rough_places(), TOLERANCE, noise / units[-1]
        )
        if found and not (has_kink and _misses_a_kink(found, span)):
            return found.tensor * unit
    _require_whole_grid(name, operands[0])
    stream = nonlinear.every_entry(function, operands)
    return Slabs(stream.comm, stream.shape, stream.values())


def _misses_a_kink(found: Approximation, span: Range) -> bool:
    """A cross that has not seen a kink goes smoothly on through zero."""
    if nonlinear.is_compared_in_full(found.tensor.shape):
        return False
    values = TermSum([shared_term(found.tensor, span.field._entries.points)])
    return extremum(found.tensor.comm, values, -1.0)[0] < -found.error


def _power_of_two(size: float) -> float:
    return 2.0 ** max(math.frexp(size)[1] - 1, -1000)


def _require_whole_grid(name: str, like: Term) -> None:
    """There must be room for the result, and for one copy that the next operation makes."""
    needed = 2 * 8 * math.ceil(like.shape[0] / like.comm.size) * math.prod(like.shape[1:])
    if needed > (left := min(node.bytes_per_rank for node in nodes(like.comm))):
        raise InputError(
            f"{name} is not of low rank, as happens at a kink or near a pole, and the whole grid "
            f"needs {readable_size(needed)} on each process, where {readable_size(left)} is free; "
            "move the field to a coarser grid with a.on(b), or take a slice as an array"
        )
