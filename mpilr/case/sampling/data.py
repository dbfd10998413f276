"""A value of a case once it has been sampled."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from mpilr import limits
from mpilr.case.value import Value
from mpilr.errors import InputError
from mpilr.grid.axis import Points
from mpilr.parallel.comm import Comm
from mpilr.tensor import rounding
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.stream import Totals
from mpilr.tensor.tucker import Tensor, constant, less_constant
from mpilr.values.terms import Values


@dataclass(frozen=True)
class Data:
    """`terms` is empty for zero data, else one term: on the whole grid only on the dense path."""

    value: Value
    points: tuple[Points, ...]
    terms: tuple[Term, ...] = ()
    norm: float = 0.0
    magnitude: float = 0.0  # a bound on the entries
    # What the term misses, in the 2-norm; for a source, after the solve has damped it.
    error: float = 0.0
    # Known where every entry was read. A term of low rank then holds only what the solution needs.
    totals: Totals | None = None
    smoothed_error: float = math.inf  # what a Poisson solve would leave of the error, if known

    @property
    def tensors(self) -> list[Tensor]:
        """The terms, where they cannot be on the whole grid, as on a face."""
        return [term for term in self.terms if isinstance(term, Tensor)]

    @property
    def is_streamed(self) -> bool:
        """Whether another pass could make the error smaller."""
        return self.totals is not None and self.error > 0

    @property
    def typical(self) -> float:
        """The root mean square of the entries."""
        return self.norm / math.sqrt(math.prod(points.count for points in self.points))

    def __mul__(self, number: float) -> Data:
        """For a positive number. `value` and `totals` stay as they were given."""
        sizes = {name: getattr(self, name) * number for name in ("norm", "magnitude", "error")}
        return replace(self, terms=tuple(term * number for term in self.terms), **sizes)

    def term(self, comm: Comm) -> Term:
        """The one term, which is a tensor of zeros for zero data."""
        return self.terms[0] if self.terms else constant(comm, [p.count for p in self.points], 0.0)

    def less(self, comm: Comm, value: float) -> Data:
        """The same data less a constant. Collective."""
        if value == 0:
            return self
        term = self.term(comm)
        if isinstance(term, Slabs):
            term = replace(term, values=term.values - value)
            return replace(self, terms=(term,), norm=term.norm())
        rest = rounding.rounded([less_constant(term, value)])
        return replace(self, terms=(rest.tensor,) if rest.norm else (), norm=rest.norm)


def refuse_extreme_scale(inputs: Iterable[Data], tiny: bool = True) -> None:
    """Norms overflow if any data are huge, and underflow to zero if all are tiny."""
    low, high = limits.DATA_MAGNITUDE
    largest = max(inputs, key=lambda data: data.magnitude)
    is_huge = not largest.magnitude < 1e6 * high
    if is_huge or (tiny and 0 < largest.magnitude < low):
        advice = "change the units"
        if is_huge and isinstance(largest.value.content, Term | Values):
            advice = (
                "a field of this size usually comes from a loop that has blown up, "
                "so shorten its time step or damp its iteration"
            )
        raise InputError(
            f"{largest.value.key}: data of size {largest.magnitude:.1e} are not within the limits "
            f"of {low:g} to {high:g}; {advice}"
        )


def refuse_overflow(key: str, stiffness: float, inputs: Iterable[Data] = ()) -> None:
    """`key` holds the solution back with about that `stiffness`, so it is about data over that."""
    size = max([1.0, *(data.magnitude for data in inputs)])
    if not size <= limits.RESPONSE * stiffness:
        raise InputError(
            f"{key}: this is so small that the solution could pass the limit of "
            f"{limits.RESPONSE:g}; raise it, or change the units"
        )
