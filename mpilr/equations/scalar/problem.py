"""The discrete equation as a sum of forms.

A face between two cells takes the harmonic mean of their conductivities, and a wall that of its
cell over half a cell. Advection is the mean, over a cell's two faces, of the velocity there times
the difference; for a flow with no divergence that conserves `u` exactly.
"""

from __future__ import annotations

import functools
import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mpilr.arrays import EPSILON, Array, replaced, without
from mpilr.case.model import Case, Value
from mpilr.case.sampling.data import Data, refuse_overflow
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import PROMISE, SolvedFace
from mpilr.equations.scalar.held import HeldRegions
from mpilr.equations.scalar.materials import Materials, conducting_parts, insulates
from mpilr.equations.scalar.notes import blocked_flow_note, coarse_grid_notes, divergence_note
from mpilr.equations.scalar.pores import ANCHORED, HELD, Pores
from mpilr.equations.scalar.surfaces import Surfaces
from mpilr.equations.scalar.walls import Wall, end_of
from mpilr.errors import GaveUp, InputError
from mpilr.grid.damping import Damping
from mpilr.grid.space import Space
from mpilr.operators.coefficients import Coefficient, checked, derived, sampled
from mpilr.operators.stencil import (
    Stencil,
    Stencils,
    along_axis,
    applied,
    applied_transposed,
    neighbours,
    picking,
)
from mpilr.operators.system import Form, Operand, System
from mpilr.tensor import slabs
from mpilr.tensor.entrywise import uniform_value
from mpilr.tensor.piecewise import Map, Mask, Piecewise
from mpilr.tensor.slabs import Term, mean
from mpilr.tensor.tucker import constant
from mpilr.values.shared import distributed, shared_term
from mpilr.values.terms import TermSum

# A flow across a wall is round-off below this share of the peak speed.
ACROSS_WALL = 1e-12


class Exchange(NamedTuple):
    """What passes through the walls, and through the surfaces of held regions."""

    faces: dict[tuple[int, int], SolvedFace]
    supplied: list[Term]  # by the held cells, for each unit of their volume


class Transport:
    """The operator and the boundary data of a case, ready for any source. All is collective.

    The unknown is `u - level`, so that walls at 293.15 do not swamp a small rise.
    """

    def __init__(self, case: Case, sampler: Sampler) -> None:
        self.case, self.comm = case, sampler.comm
        materials = Materials(case, sampler)
        self.medium, self.maps = case.blocks or materials.medium(), materials.maps
        self.ones = constant(self.comm, case.cells, 1.0)
        self.cell_volume = math.prod(axis.step for axis in case.axes)
        self.shift = materials.coefficient(self.medium.shift, "shift", "shift")
        given = materials.conductivities(self.medium)
        # Insulators, contacts or held regions.
        self.has_barriers = any(map(insulates, given)) or any(
            r.held or r.contact for r in case.regions
        )
        if self.has_barriers and not (case.blocks or self.maps.is_whole_grid):
            raise GaveUp(
                "in low rank, insulators, contacts and held regions allow no velocity, and need "
                "every material and Robin transfer to be made of blocks",
                "regions" if case.regions else "conductivity",
            )
        self.conductivities = conducting_parts(self.medium, given)
        # With no barriers, the operator is at least this times the Laplacian of `space`.
        self.least_conductivity = max(k.least for k in self.conductivities)
        lines = (
            replace(line, conductivity=k.least / self.least_conductivity)
            for line, k in zip(materials.space.lines, self.conductivities, strict=True)
        )
        self.space = space = Space(self.comm, tuple(lines))
        self.longest = max(line.length for line in space.lines)
        self.contrast = max(k.most / k.least for k in self.conductivities)
        # What the low-rank form of the conductivity leaves in its least value.
        self.round_off = max(k.error / k.least for k in self.conductivities)
        if self.contrast > 1 and not (case.blocks or self.maps.is_whole_grid):
            self.round_off += EPSILON * self.contrast
        self.velocity = [
            self._component(sampler, a, value) for a, value in enumerate(case.velocity)
        ]
        self.walls = [
            Wall.of(
                sampler,
                boundary,
                space.points,
                (a, side),
                self.medium.conductivity[a],
                self._speed(a),
            )
            for a, pair in enumerate(case.boundaries)
            for side, boundary in enumerate(pair)
            if boundary.kind != "periodic"
        ]
        regions = HeldRegions(case, sampler, self.medium, space)
        on_walls = (wall.given.term(self.comm) for wall in self.walls if wall.is_held)
        # A uniform value is taken as it is: the round-off of its mean would be solved for.
        means = [*(uniform_value(term) or mean(term) for term in on_walls), *regions.means]
        # With barriers, each pore is looked after apart.
        self.is_singular = not (means or self.shift.most or self.has_barriers)
        refuse_overflow(self.holding_keys, self.softest)
        self.level = float(np.clip(0.0, min(means), max(means))) if means else 0.0
        self.held = regions.less(self.level)
        self.walls = [replace(wall, level=self.level) for wall in self.walls]
        if self.has_barriers:
            self._restrict_walls()
        self._divergence_note = divergence_note(self)
        notes = [*self.medium.notes, *coarse_grid_notes(self), self._divergence_note]
        if self.has_barriers and self.peak_speed:
            notes.append(blocked_flow_note(self._surfaces.blocked_speed, self.peak_speed))
        self.notes = list(filter(None, notes))

    @functools.cached_property
    def pores(self) -> Pores:
        anchors: dict[tuple[int, int], Map] = {}
        for wall in self.walls:
            face = wall.axis, wall.side
            if wall.transfer:
                anchors[face] = self.medium.transfers.get(face) or wall.transfer.term
            elif wall.is_held:
                anchors[face] = Piecewise.uniform(self.case.cells, 1.0)
        return Pores(self.case, self.medium, anchors, self.maps)

    def _restrict_walls(self) -> None:
        if not (self.held or self.maps.total(self.pores.free)):
            raise InputError("conductivity: no cell conducts along a path to a given value")
        self.walls = [wall.restricted(self.pores.free) for wall in self.walls]

    def _speed(self, axis: int) -> Term | None:
        return self.velocity[axis].term if self.velocity and self.velocity[axis].peak else None

    def _component(self, sampler: Sampler, axis: int, value: Value) -> Coefficient:
        """On the faces across its axis. An array may also be given on the cells."""
        line = replace(self.space.lines[axis], on_nodes=True)
        space = Space(self.comm, replaced(self.space.lines, axis, line))
        try:
            return sampled(sampler, value, space.points, space)
        except InputError:
            with suppress(InputError):
                if not value.is_function:
                    found = sampled(sampler, value, self.space.points, self.space)
                    values = TermSum([shared_term(found.term, self.space.points)])
                    term = distributed(self.comm, values, space.points)
                    return replace(
                        checked(Data(value, space.points), term, is_signed=True), error=found.error
                    )
            raise

    def speed_between_cells(self, axis: int) -> Term | None:
        if not (speed := self._speed(axis)):
            return None
        line = self.case.axes[axis]
        inner = picking(np.arange(not line.periodic, line.cells), speed.shape[axis])
        return applied(along_axis(Stencil(self.comm, inner), axis, self.case.ndim), speed)

    @functools.cached_property
    def _surfaces(self) -> Surfaces:
        return Surfaces(self)

    @functools.cached_property
    def between_cells(self) -> list[tuple[Term, Term | None]]:
        """For each axis, on the faces between two cells: (the conductivity, any velocity)."""
        if self.has_barriers:
            pairs = enumerate(zip(self._surfaces.links, self._surfaces.speeds, strict=True))
            return [(links, speed if self._speed(a) else None) for a, (links, speed) in pairs]
        return [(self._links(a), self.speed_between_cells(a)) for a in range(self.case.ndim)]

    def _links(self, axis: int) -> Term:
        conductivity, line = self.conductivities[axis], self.case.axes[axis]
        sides = [along_axis(Stencil(self.comm, m), axis, self.case.ndim) for m in neighbours(line)]
        try:
            return derived(harmonic_mean, *(applied(side, conductivity.term) for side in sides))
        except GaveUp as failure:
            failure.key = conductivity.key
            raise

    @functools.cached_property
    def differences(self) -> list[Stencil]:
        pairs = ((neighbours(line), line.step) for line in self.case.axes)
        return [Stencil(self.comm, (above - below) / step) for (below, above), step in pairs]

    @functools.cached_property
    def operator(self) -> System:
        """The equation without its sources, and without what passes through open walls."""
        ndim, forms = self.case.ndim, []
        for axis, (links, speed) in enumerate(self.between_cells):
            slope = along_axis(self.differences[axis], axis, ndim)
            forms.append(_form(slope, links, slope, key=self.conductivities[axis].key))
            if speed:
                below, above = neighbours(self.case.axes[axis])
                halves = along_axis(Stencil(self.comm, (above + below) / 2), axis, ndim)
                forms.append(_form(halves, speed, slope, key=self.velocity[axis].key))
        if self.shift.most:
            shift = self.shift.term
            if self.has_barriers:
                shift = self.maps.product(self.pores.free, shift)
            forms.append(_form((None,) * ndim, shift, (None,) * ndim, key=self.shift.key))
        for wall in self.walls:
            if wall.is_held and (pull := wall.terms[0]):
                key = self.conductivities[wall.axis].key
                forms.append(_form(wall.trace, pull, wall.trace, load=wall.terms[1], key=key))
        if self.has_barriers:
            forms += self._surfaces.forms()
        return System({"u": self.case.cells}, forms)

    @property
    def conserves(self) -> bool:
        """Whether any flow only moves `u` about inside the box."""
        crosses = any(
            wall.outflow.magnitude() > ACROSS_WALL * self.peak_speed for wall in self.walls
        )
        return not (crosses or self._divergence_note)

    @property
    def peak_speed(self) -> float:
        return max((part.peak for part in self.velocity), default=0.0)

    @property
    def softest(self) -> float:
        """About the least eigenvalue of the operator, from below; with barriers, only its scale."""
        longest, k = self.longest, self.least_conductivity
        if self.has_barriers:
            return k / longest**2
        if not self.space.has_constant:
            return k * self.space.smallest_eigenvalue() + self.shift.least
        if self.is_singular:
            return k * (math.pi / longest) ** 2
        lengths = [axis.length for axis in self.case.axes]
        sinks = [mean(w.transfer.term) / lengths[w.axis] for w in self.walls if w.transfer]
        sink = math.fsum(sinks) + mean(self.shift.term) - self.shift.least
        return min(k / longest**2, sink / 2) + self.shift.least

    @property
    def holding_keys(self) -> str:
        """Those that set `softest`."""
        if self.is_singular or self.has_barriers or not self.space.has_constant:
            return "conductivity"
        sinks = [self.shift, *(wall.transfer for wall in self.walls if wall.transfer)]
        return ", ".join(dict.fromkeys(sink.key for sink in sinks if sink.most))

    @property
    def damping(self) -> Damping:
        """What a source's error does to `u` is at most `error_gain` times what this makes of it."""
        shift = self.softest if self.space.has_constant else self.shift.least
        return Damping(self.space, 0.5, 0.1 * PROMISE, shift / self.least_conductivity)

    @property
    def error_gain(self) -> float:
        squared = 1 / (self.softest * self.least_conductivity)
        return math.sqrt(2 * squared if self.space.has_constant else squared)

    def with_level(self, u: Term) -> Term:
        """The solution itself. Insulators and pores have no level."""
        if not self.level:
            return u
        if not self.has_barriers:
            return slabs.total([u], self.level)
        return slabs.total([u, self.maps.term(self._levelled) * self.level])

    def norm_with_level(self, u: Term, norm: float) -> float:
        """That of the solution itself, from that of `u`. In a pore, `u` has no mean."""
        cells = math.prod(self.case.cells)
        count = self.maps.total(self._levelled) if self.has_barriers else cells
        return math.sqrt(max(norm**2 + self.level * (2 * mean(u) * cells + self.level * count), 0))

    @property
    def _levelled(self) -> Mask:
        return self.pores.cells_of([ANCHORED, HELD])

    def exchange(self, u: Term) -> Exchange:
        """From the solution less `level`."""
        found = {(wall.axis, wall.side): wall.solved(u) for wall in self.walls}
        held = self._surfaces.held if self.has_barriers else []
        absorbed = [(surface, self._surfaces.absorbed(surface, u)) for surface in held]
        for axis, line in enumerate(self.case.axes):
            if line.periodic:
                flux = self._wrapped(u, axis)
                for surface, term in absorbed:
                    if surface.axis == axis:
                        flux += (
                            surface.outward * line.step * mean(applied(end_of(u, axis, 0), term))
                        )
                found[axis, 0] = SolvedFace(np.empty(0), None, -flux)
                found[axis, 1] = SolvedFace(np.empty(0), None, flux)
        faces = {place: replace(f, flux=f.flux * self.area(place[0])) for place, f in found.items()}
        return Exchange(faces, [-applied_transposed(s.held, term) for s, term in absorbed])

    def area(self, axis: int) -> float:
        """Of a face across that axis."""
        return math.prod(line.length for line in without(self.case.axes, axis))

    def _wrapped(self, u: Term, axis: int) -> float:
        """The flux along a periodic axis through its ends, per area."""
        first, last = (applied(end_of(u, axis, side), u) for side in (0, 1))
        ends, step = end_of(u, axis, 0), self.case.axes[axis].step
        links, speed = self.between_cells[axis]
        flux = slabs.dot([last, -first], applied(ends, links)) / step
        if speed:
            across = applied(ends, speed)
            flux += slabs.dot([first, last], across) / 2
            flux += self.level * mean(across) * math.prod(first.shape)
        return flux / math.prod(first.shape)


def _form(test: Stencils, coefficient: Term, trial: Stencils, **more: Any) -> Form:
    return Form(Operand("u", test), coefficient, Operand("u", trial), **more)


def harmonic_mean(first: Array, second: Array) -> Array:
    return 2 * first * second / (first + second)
