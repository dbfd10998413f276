"""Arithmetic on fields that may be piecewise constant, of low rank, or on the whole grid."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np

from mpilr.arrays import Array
from mpilr.case.sampling.pieces import MOST_BOXES
from mpilr.errors import GaveUp
from mpilr.operators.coefficients import DERIVED, derived
from mpilr.parallel.comm import Comm
from mpilr.tensor import rounding
from mpilr.tensor.hadamard import multiplied
from mpilr.tensor.piecewise import Map, Mask, Piecewise, box_count, combined, common_cuts
from mpilr.tensor.slabs import Slabs, Term


class Maps:
    """Only on the whole grid may a result be `Slabs`. All is collective."""

    def __init__(self, comm: Comm, is_whole_grid: bool) -> None:
        self.comm, self.is_whole_grid = comm, is_whole_grid

    def term(self, field: Map) -> Term:
        """Exactly."""
        if not isinstance(field, Piecewise):
            return field
        if self.is_whole_grid and field.values.size > 1:
            return field.slabs(self.comm)
        return field.tensor(self.comm)

    def compact(self, field: Map) -> Term:
        """At its lowest rank, which leaves each entry the round-off of the largest."""
        term = self.term(field)
        if isinstance(term, Slabs) or term is field or term.core.size == 1:
            return term
        return rounding.rounded([term]).tensor

    def apply(self, function: Callable[..., Array], *fields: Map) -> Map:
        """A function of the entries."""
        pieces = [field for field in fields if isinstance(field, Piecewise)]
        if len(pieces) < len(fields):
            return derived(function, *map(self.compact, fields))
        if box_count(common_cuts(pieces)) <= MOST_BOXES:
            return combined(function, *pieces)
        if not self.is_whole_grid:
            raise GaveUp("they cut the box into too many blocks", "regions")
        return derived(function, *(field.slabs(self.comm) for field in pieces))

    def mask(self, function: Callable[..., Array], *fields: Mask) -> Mask:
        """A test, or any function that gives whole numbers."""
        return cast(Mask, self.apply(lambda *values: function(*values).astype(float), *fields))

    def product(self, first: Map, second: Map) -> Term:
        if isinstance(first, Piecewise) and first.values.size == 1:
            return self.term(second) * first.values.item()
        if isinstance(second, Piecewise):
            return self.term(self.apply(np.multiply, first, second))
        return multiplied(self.term(first), second, DERIVED)[0].tensor

    def total(self, mask: Mask) -> float:
        """The sum of its entries."""
        if isinstance(mask, Piecewise):
            return mask.total()
        return float(self.comm.sum(mask.values.sum(keepdims=True)).item())
