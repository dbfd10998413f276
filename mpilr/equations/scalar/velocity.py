"""The velocity that carries a scalar, times the capacity. All is collective.

A face takes the mean capacity of its two cells. Each cell's own then differs from that by a term
which has the form of conduction.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mpilr.arrays import replaced
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.sampler import Sampler
from mpilr.case.value import Value
from mpilr.errors import InputError
from mpilr.grid.space import Space
from mpilr.operators.coefficients import Coefficient, checked, derived, quotient, sampled
from mpilr.operators.stencil import Stencil, along_axis, applied, beside_nodes, neighbours
from mpilr.tensor.slabs import Term
from mpilr.values.shared import distributed, shared_term
from mpilr.values.terms import TermSum

if TYPE_CHECKING:
    from mpilr.equations.scalar.problem import Transport


def sampled_velocity(problem: Transport, sampler: Sampler) -> list[Coefficient]:
    """Each component of the case's own, on the faces across its axis."""
    return [
        _sampled(sampler, value, _faces(problem, axis), problem.space)
        for axis, value in enumerate(problem.case.velocity)
    ]


def times_capacity(problem: Transport, velocity: Sequence[Coefficient]) -> list[Coefficient]:
    capacity, found = problem.capacity, []
    for axis, part in enumerate(velocity):
        if capacity.least == capacity.most or not part.peak:
            found.append(part * capacity.most)
            continue
        halves = Stencil(problem.comm, sum(beside_nodes(problem.case.axes[axis])) / 2)
        on_faces = applied(along_axis(halves, axis, problem.case.ndim), capacity.term)
        data = Data(problem.case.velocity[axis], _faces(problem, axis).points)
        product = checked(data, derived(np.multiply, part.term, on_faces), is_signed=True)
        found.append(replace(product, error=part.error * capacity.most))
    return found


def _faces(problem: Transport, axis: int) -> Space:
    line = replace(problem.space.lines[axis], on_nodes=True)
    return Space(problem.comm, replaced(problem.space.lines, axis, line))


def _sampled(sampler: Sampler, value: Value, faces: Space, cells: Space) -> Coefficient:
    """An array may also be given on the cells."""
    try:
        return sampled(sampler, value, faces.points, faces)
    except InputError:
        with suppress(InputError):
            if not value.is_function:
                found = sampled(sampler, value, cells.points, cells)
                values = TermSum([shared_term(found.term, cells.points)])
                term = distributed(sampler.comm, values, faces.points)
                moved = checked(Data(value, faces.points), term, is_signed=True)
                return replace(moved, error=found.error)
        raise


def with_capacity_jumps(problem: Transport, axis: int, links: Term, speed: Term | None) -> Term:
    """The conductivity between the cells, with that term."""
    line, capacity = problem.case.axes[axis], problem.capacity
    if not speed or capacity.least == capacity.most:
        return links
    below, above = (
        applied(along_axis(Stencil(problem.comm, side), axis, links.ndim), capacity.term)
        for side in neighbours(line)
    )
    return derived(
        lambda k, v, low, high: k + v * line.step / 2 * quotient(high - low, high + low),
        *(links, speed, below, above),
    )
