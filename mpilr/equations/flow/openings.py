"""Faces of given pressure, as forces on the nodes that lie on them."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from mpilr.arrays import Array, replaced
from mpilr.case.model import Case
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.sampler import Sampler
from mpilr.case.value import PointSources
from mpilr.grid.space import Space, on_wall
from mpilr.tensor import slabs
from mpilr.tensor.rounding import rounded
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import Tensor


class Openings:
    """`faces` holds the given pressures less a common `level`, by (axis, side). All is collective.

    The level drives no flow, and one such as the atmosphere's would swamp the part that does.
    """

    def __init__(self, case: Case, sampler: Sampler, space: Space) -> None:
        self.comm = sampler.comm
        self.given = {
            (axis, side): sampler.face(boundary.values[0], space.points, axis, side)
            for axis, pair in enumerate(case.boundaries)
            for side, boundary in enumerate(pair)
            if boundary.kind == "pressure"
        }
        means = [slabs.mean(data.term(self.comm)) for data in self.given.values()] or [0.0]
        self.level = float(np.clip(0.0, min(means), max(means)))
        self.faces = {face: data.less(self.comm, self.level) for face, data in self.given.items()}

    def forces(self, axis: int, velocity: Space) -> list[Term]:
        """On the component along `axis`."""
        step = velocity.lines[axis].axis.step
        return [
            on_wall(term, axis, side, velocity.points) * (2 * sign / step)
            for side, sign, data in self._along(axis)
            for term in data.tensors
        ]

    def stretching(self, axis: int, velocity: Space, divergence: Data) -> list[Term]:
        """The same for the viscous stress that a divergence causes there, over the viscosity."""
        step, count = velocity.lines[axis].axis.step, velocity.points[axis].count
        return [
            term * (-2 * sign / step)
            for side, sign, _ in self._along(axis)
            for term in self.on_face(divergence, axis, side, count)
        ]

    def pushes(self, axis: int, divergence: Data, viscosity: float) -> list[tuple[float, Data]]:
        """Signed data whose integrals add up to the force of the faces along `axis`."""
        parts = []
        for side, sign, data in self._along(axis):
            if not self.level:
                parts.append((sign, data))
            else:  # What lies above the level is no longer the user's formula.
                parts += [(sign, _derived(data, data, term)) for term in data.terms]
            for term in self.on_face(divergence, axis, side, 1):
                parts.append((-sign, _derived(divergence, data, term * viscosity)))
        return parts

    def _along(self, axis: int) -> list[tuple[int, float, Data]]:
        """(side, the sign of its push, data)."""
        return [(s, 1.0 - 2 * s, data) for (a, s), data in self.faces.items() if a == axis]

    def on_face(self, divergence: Data, axis: int, side: int, count: int) -> list[Term]:
        """The divergence extrapolated to a face, at that end of `count` points."""
        if isinstance(divergence.value.content, PointSources):
            return []
        operator = functools.partial(_extrapolated, side, count)
        terms = [term.mapped(axis, operator, count) for term in divergence.terms]
        return [rounded([term]).tensor if isinstance(term, Tensor) else term for term in terms]


def _derived(origin: Data, face: Data, term: Term) -> Data:
    return Data(replace(origin.value, content=term), face.points, (term,))


def _extrapolated(side: int, count: int, columns: Array) -> Array:
    result = np.zeros(replaced(columns.shape, 0, count))
    result[-side] = 1.5 * columns[-side] - 0.5 * columns[1 - 3 * side]
    return result
