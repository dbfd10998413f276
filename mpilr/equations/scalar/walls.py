"""What each wall adds to the equations of the cells next to it."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from mpilr.arrays import Array, replaced
from mpilr.case.model import Boundary
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import SolvedFace
from mpilr.equations.maps import Maps
from mpilr.grid import stencils
from mpilr.grid.axis import Points
from mpilr.operators.coefficients import Coefficient, derived, quotient, sampled
from mpilr.operators.stencil import Stencils, along_axis, applied, end_stencil
from mpilr.tensor import slabs
from mpilr.tensor.piecewise import Map, Piecewise
from mpilr.tensor.slabs import Term, mean
from mpilr.tensor.tucker import constant


def end_of(term: Term, axis: int, side: int) -> Stencils:
    """What picks the first or the last points along an axis."""
    return along_axis(end_stencil(term.comm, term.shape[axis], side), axis, term.ndim)


def on_wall_cells(field: Map, axis: int, side: int) -> Map:
    """The first or the last layer of cells across an axis."""
    if not isinstance(field, Piecewise):
        return applied(end_of(field, axis, side), field)
    cuts = replaced(field.cuts, axis, np.arange(2))
    return Piecewise(cuts, field.values.take([-side], axis)).simplified()


@dataclass(frozen=True)
class Wall:
    """The value on the wall is that of the cell, plus a share of the way to the `given` one.

    That share is one for Dirichlet, and less for Robin. On a Neumann wall `given` is the slope,
    and on an influx wall what enters. All terms have one point along `axis`, and are for `u` less
    its `level`. All methods are collective.
    """

    kind: str
    axis: int
    side: int
    maps: Maps
    material: Map  # the conductivity of the cells next to the wall
    outflow: Term  # the outward velocity
    given: Data
    transfer: Coefficient | None
    level: float = 0.0
    free: Map | None = None  # one on the cells that are solved for, unless that is all

    @classmethod
    def of(
        cls,
        sampler: Sampler,
        boundary: Boundary,
        points: tuple[Points, ...],
        place: tuple[int, int],
        conductivity: Map,
        velocity: Term | None,
    ) -> Wall:
        (axis, side), maps = place, Maps(sampler.comm, sampler.settings.is_whole_grid)
        given = sampler.face(boundary.values[-1], points, *place)
        near = on_wall_cells(conductivity, *place)
        still, transfer = constant(sampler.comm, near.shape, 0.0), None
        if boundary.kind == "robin":
            transfer = sampled(sampler, boundary.values[0], given.points, None, is_signed=False)
        return cls(boundary.kind, axis, side, maps, near, still, given, transfer).carried_by(
            velocity
        )

    def carried_by(self, velocity: Term | None) -> Wall:
        """With that component across it, in place of none."""
        if not velocity:
            return self
        outflow = applied(end_of(velocity, self.axis, self.side), velocity) * (2 * self.side - 1)
        if self.free and outflow.magnitude():
            outflow = self.maps.product(self.free, outflow)
        return replace(self, outflow=outflow)

    @property
    def step(self) -> float:
        return self.given.points[self.axis].axis.step

    @functools.cached_property
    def trace(self) -> Stencils:
        """What picks the cells next to the wall."""
        points = self.given.points
        stencil = end_stencil(self.maps.comm, points[self.axis].axis.cells, self.side)
        return along_axis(stencil, self.axis, len(points))

    @functools.cached_property
    def conductivity(self) -> Term:
        return self.maps.term(self.material)

    @property
    def is_held(self) -> bool:
        """Whether it ties `u` to a value."""
        return self.kind == "dirichlet" or bool(self.transfer and self.transfer.most)

    @property
    def is_open(self) -> bool:
        """Whether the flux through it is given."""
        return self.kind in ("neumann", "influx")

    def restricted(self, free: Map) -> Wall:
        """To those of its cells on which a field is one."""
        near = on_wall_cells(free, self.axis, self.side)
        material = self.maps.apply(np.multiply, near, self.material)
        outflow = (
            self.maps.product(near, self.outflow) if self.outflow.magnitude() else self.outflow
        )
        return replace(self, material=material, outflow=outflow, free=near)

    def _share(self, conductivity: Array, transfer: Array) -> Array:
        if self.kind == "dirichlet":
            return np.ones_like(conductivity)
        return quotient(self.step * transfer, 2 * conductivity + self.step * transfer)

    @functools.cached_property
    def share(self) -> Term:
        """That of a wall which holds `u`."""
        return derived(self._share, *self._materials)

    @property
    def _materials(self) -> tuple[Term, Term]:
        return self.conductivity, self.transfer.term if self.transfer else self.conductivity

    @property
    def data(self) -> Term:
        comm = self.maps.comm
        return self.given.less(comm, 0.0 if self.is_open else self.level).term(comm)

    @property
    def conducted(self) -> Term:
        """What enters through each unit of an open wall's area."""
        if self.kind == "influx" or not self.given.terms:
            return self.data
        return self.maps.product(self.material, self.data)

    @property
    def slope(self) -> Term | None:
        """Outward, on an open wall, unless it is zero."""
        if not self.given.terms:
            return None
        if self.kind == "neumann":
            return self.data
        resistivity = self.maps.apply(lambda k: quotient(np.ones(1), k), self.material)
        return self.maps.product(resistivity, self.data)

    @functools.cached_property
    def _pull(self) -> Term:
        h, operands = self.step, (*self._materials, self.outflow)
        return derived(lambda k, t, v: self._share(k, t) * (2 * k / h - v) / h, *operands)

    def with_given(self, given: Data) -> Wall:
        """With other data, and all that does not depend on them."""
        other = replace(self, given=given)
        vars(other).update(trace=self.trace, conductivity=self.conductivity)
        if not self.is_open:
            vars(other).update(_pull=self._pull)
        return other

    @functools.cached_property
    def terms(self) -> tuple[Term | None, Term]:
        """(what multiplies the cell's value, what joins the right-hand side)."""
        h = self.step
        if not self.is_open:
            pull, data = self._pull, self.data
            if 1 in (max(pull.ranks), max(data.ranks)):  # That product is exact, and far quicker.
                return pull, self.maps.product(pull, data)
            return pull, derived(np.multiply, pull, data)
        load = self.conducted * (1 / h)
        if self.given.terms and self.outflow.magnitude():
            operands = load, self.conductivity, self.outflow
            load = derived(lambda q, k, v: q - quotient(q * v * h, 2 * k), *operands)
        if self.given.terms and self.free:
            load = self.maps.product(self.free, load)
        return None, load

    def flux(self, u: Term) -> float:
        """Outward, per area of the face."""
        near, (pull, load), h = applied(self.trace, u), self.terms, self.step
        count = math.prod(near.shape)
        flux = slabs.dot([near], self.outflow) / count + self.level * mean(self.outflow)
        flux -= h * mean(load)
        if pull:
            flux += h * slabs.dot([near], pull) / count
        return flux

    def solved(self, u: Term) -> SolvedFace:
        near, flux, h = applied(self.trace, u), self.flux(u), self.step
        data = next(iter(self.given.terms), None)
        if self.kind == "dirichlet":
            weights = stencils.dirichlet(self.given.points[self.axis].axis)
            return SolvedFace(weights, data * -weights[0] if data else None, flux)
        if self.is_open:
            return SolvedFace(np.empty(0), self.slope, flux)
        operands = *self._materials, self.data, near
        slope = derived(lambda k, t, far, own: self._share(k, t) * (far - own) * 2 / h, *operands)
        return SolvedFace(np.empty(0), slope, flux)
