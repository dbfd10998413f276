"""What each wall adds to the equations of the cells next to it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mpilr.arrays import Array
from mpilr.case.model import Boundary
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import SolvedFace
from mpilr.grid import stencils
from mpilr.grid.axis import Points
from mpilr.operators.coefficients import Coefficient, derived, sampled
from mpilr.operators.stencil import Stencils, along_axis, applied, end_stencil
from mpilr.tensor import slabs
from mpilr.tensor.slabs import Term, mean
from mpilr.tensor.tucker import constant


def end_of(term: Term, axis: int, side: int) -> Stencils:
    """What picks the first or the last points along an axis."""
    return along_axis(end_stencil(term.comm, term.shape[axis], side), axis, term.ndim)


@dataclass(frozen=True)
class Wall:
    """The value on the wall is that of the cell, plus a share of the way to the `given` one.

    That share is one for Dirichlet, and less for Robin. On a Neumann wall, `given` is the slope.
    All terms have one point along `axis`, and all methods are collective.
    """

    kind: str
    axis: int
    side: int
    step: float
    trace: Stencils  # picks the cells next to the wall
    conductivity: Term  # of those cells
    outflow: Term  # the outward velocity
    given: Data
    transfer: Coefficient | None

    @classmethod
    def of(
        cls,
        sampler: Sampler,
        boundary: Boundary,
        points: tuple[Points, ...],
        place: tuple[int, int],
        conductivity: Term,
        velocity: Term | None,
    ) -> Wall:
        (axis, side), trace = place, end_of(conductivity, *place)
        given, near = (
            sampler.face(boundary.values[-1], points, *place),
            applied(trace, conductivity),
        )
        outflow: Term = constant(sampler.comm, near.shape, 0.0)
        if velocity:
            outflow = applied(end_of(velocity, *place), velocity) * (2 * side - 1)
        transfer = None
        if boundary.kind == "robin":
            transfer = sampled(sampler, boundary.values[0], given.points, None, "not negative")
        step = points[axis].axis.step
        return cls(boundary.kind, axis, side, step, trace, near, outflow, given, transfer)

    @property
    def is_held(self) -> bool:
        """Whether it ties `u` to a value."""
        return self.kind == "dirichlet" or bool(self.transfer and self.transfer.most)

    def _share(self, conductivity: Array, transfer: Array) -> Array:
        if self.kind == "dirichlet":
            return np.ones_like(conductivity)
        return self.step * transfer / (2 * conductivity + self.step * transfer)

    @property
    def _materials(self) -> tuple[Term, Term]:
        return self.conductivity, self.transfer.term if self.transfer else self.conductivity

    def _data(self, level: float) -> Term:
        comm = self.conductivity.comm
        return self.given.less(comm, level if self.is_held else 0.0).term(comm)

    def terms(self, level: float) -> tuple[Term | None, Term]:
        """For `u - level`: (what multiplies the cell's value, what joins the right-hand side)."""
        h = self.step
        if self.kind == "neumann":
            operands = self.conductivity, self.outflow, self._data(0.0)
            return None, derived(lambda k, v, slope: slope * (k / h - v / 2), *operands)
        pull = derived(
            lambda k, t, v: self._share(k, t) * (2 * k / h - v) / h, *self._materials, self.outflow
        )
        return pull, derived(np.multiply, pull, self._data(level))

    def solved(self, u: Term, level: float, terms: tuple[Term | None, Term]) -> SolvedFace:
        """From the solution less `level`. The flux is per area of the face."""
        near, (pull, load), h = applied(self.trace, u), terms, self.step
        count = math.prod(near.shape)
        flux = slabs.dot([near], self.outflow) / count + level * mean(self.outflow) - h * mean(load)
        flux += h * slabs.dot([near], pull) / count if pull else 0.0
        data = next(iter(self.given.terms), None)
        if self.kind == "dirichlet":
            weights = stencils.dirichlet(self.given.points[self.axis].axis)
            return SolvedFace(weights, data * -weights[0] if data else None, flux)
        if self.kind == "robin":
            operands = *self._materials, self._data(level), near
            data = derived(
                lambda k, t, far, own: self._share(k, t) * (far - own) * 2 / h, *operands
            )
        return SolvedFace(np.empty(0), data, flux)
