"""The discrete equation as a sum of forms.

A face between two cells takes the harmonic mean of their conductivities, and a wall that of its
cell over half a cell. Advection is the mean, over a cell's two faces, of the velocity there times
the difference; for a flow with no divergence that conserves `u` exactly.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from mpilr.arrays import EPSILON, Array, without
from mpilr.case.model import Case
from mpilr.case.sampling.data import refuse_overflow
from mpilr.case.sampling.sampler import Sampler
from mpilr.case.value import ZERO
from mpilr.control.run import PROMISE
from mpilr.equations.overlay import insulates
from mpilr.equations.scalar.held import HeldRegions
from mpilr.equations.scalar.materials import Materials, conducting_parts
from mpilr.equations.scalar.notes import (
    blocked_flow_note,
    coarse_grid_notes,
    divergence_note,
)
from mpilr.equations.scalar.pores import ANCHORED, HELD, Pores
from mpilr.equations.scalar.surfaces import Surfaces
from mpilr.equations.scalar.velocity import sampled_velocity, times_capacity, with_capacity_jumps
from mpilr.equations.scalar.walls import Wall
from mpilr.errors import GaveUp, InputError
from mpilr.grid.damping import Damping
from mpilr.grid.space import Space
from mpilr.operators.coefficients import Coefficient, derived, sampled_initial
from mpilr.operators.stencil import (
    Stencil,
    Stencils,
    along_axis,
    applied,
    neighbours,
    picking,
)
from mpilr.operators.system import Form, Operand, System
from mpilr.tensor import slabs
from mpilr.tensor.entrywise import uniform_value
from mpilr.tensor.piecewise import Map, Mask, Piecewise
from mpilr.tensor.slabs import Term, mean
from mpilr.tensor.tucker import constant

# A flow across a wall is round-off below this share of the peak speed.
ACROSS_WALL = 1e-12


class Transport:
    """The operator and the boundary data of a case, ready for any source. All is collective.

    The unknown is `u - level`, so that walls at 293.15 do not swamp a small rise.
    """

    def __init__(self, case: Case, sampler: Sampler) -> None:
        self.case, self.comm = case, sampler.comm
        materials = Materials(case, sampler)
        self.curved_surface = materials.curved_surface
        self.medium, self.maps = case.blocks or materials.medium(), materials.maps
        self.ones = constant(self.comm, case.cells, 1.0)
        self.cell_volume = math.prod(axis.step for axis in case.axes)
        self.shift = materials.coefficient(self.medium.shift, "shift", "shift")
        self.capacity = materials.coefficient(self.medium.capacity, "capacity", "capacity")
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
        self.velocity = times_capacity(self, sampled_velocity(self, sampler))
        self.is_solenoidal = False  # whether that is known to have no divergence
        regions = self._sample_surfaces(sampler)
        on_walls = (wall.given.term(self.comm) for wall in self.walls if wall.is_held)
        means = [*map(_level_of, on_walls), *regions.means]
        # With barriers, each pore is looked after apart.
        self.is_singular = not (means or self.shift.most or self.has_barriers or case.time)
        if case.time:
            self._require_capacity()
        if case.time or (self.is_singular and case.initial):  # A flow keeps its guess's mean.
            self.initial = sampled_initial(sampler, (*case.initial, ZERO)[0], space)
            means = [_level_of(self.initial)]
        refuse_overflow(self.holding_keys, self.softest)
        self.level = float(np.clip(0.0, min(means), max(means))) if means else 0.0
        self._take_level(regions)

    def _sample_surfaces(self, sampler: Sampler) -> HeldRegions:
        """Sets the `walls`."""
        points, conductivity = self.space.points, self.medium.conductivity
        self.walls = [
            Wall.of(sampler, boundary, points, (a, side), conductivity[a], self._speed(a))
            for a, pair in enumerate(self.case.boundaries)
            for side, boundary in enumerate(pair)
            if boundary.kind != "periodic"
        ]
        return HeldRegions(self.case, sampler, self.medium, self.space)

    def _take_level(self, regions: HeldRegions) -> None:
        self.held = regions.less(self.level)
        self.walls = [replace(wall, level=self.level) for wall in self.walls]
        if self.has_barriers:
            self._restrict_walls()

    def _require_capacity(self) -> None:
        least = self.capacity.least - self.capacity.noise
        if least <= 0 and self.has_barriers:
            is_empty = self.maps.mask(np.logical_not, cast(Mask, self.medium.capacity))
            if not self.maps.total(self.maps.mask(np.minimum, is_empty, self.pores.free)):
                return
        if least <= 0:
            raise InputError("capacity: it must be above zero wherever the medium conducts")

    def _copy(self, *stale: str) -> Transport:
        """Without those of its cached properties."""
        other = copy.copy(self)
        for name in stale:
            vars(other).pop(name, None)
        return other

    def with_data(self, case: Case, sampler: Sampler) -> Transport:
        """With the face data, the held values and the velocity that it has at another moment."""
        other = self._copy("operator", "surfaces", "notes")
        other.case = case
        if any(value.unsteady for value in case.velocity):
            vars(other).pop("between_cells", None)
            other.velocity = times_capacity(other, sampled_velocity(other, sampler))
        faces = [case.boundaries[wall.axis][wall.side] for wall in self.walls]
        if any(x.unsteady for x in (*case.velocity, *(x for f in faces for x in f.values[:-1]))):
            other._take_level(other._sample_surfaces(sampler))
            return other
        other.held = HeldRegions(case, sampler, self.medium, self.space).less(self.level)
        other.walls = [
            wall.with_given(sampler.face(face.values[-1], self.space.points, wall.axis, wall.side))
            if face.values[-1].unsteady
            else wall
            for wall, face in zip(self.walls, faces, strict=True)
        ]
        return other

    def carried_by(self, velocity: Sequence[Coefficient], is_solenoidal: bool) -> Transport:
        """With a flow in place of its own velocity, which must be zero."""
        other = self._copy("operator", "surfaces", "notes", "between_cells")
        other.velocity, other.is_solenoidal = times_capacity(self, velocity), is_solenoidal
        other.walls = [wall.carried_by(other._speed(wall.axis)) for wall in self.walls]
        return other

    def at_rate(self, rate: float) -> Transport:
        """With the operator of a step in time, whose shift gains that multiple of the capacity."""
        other, shift, more = self._copy("operator"), self.shift, self.capacity * rate
        term = slabs.total([shift.term, more.term])
        other.shift = Coefficient(
            shift.key, term, shift.least + more.least, shift.most + more.most, shift.error
        )
        return other

    @functools.cached_property
    def notes(self) -> list[str]:
        notes = [*self.medium.notes, *coarse_grid_notes(self), divergence_note(self)]
        if self.has_barriers and self.peak_speed:
            notes.append(blocked_flow_note(self.surfaces.blocked_speed, self.peak_speed))
        return list(filter(None, notes))

    @functools.cached_property
    def pores(self) -> Pores:
        return Pores(self.case, self.medium, self.anchors, self.maps)

    @property
    def anchors(self) -> dict[tuple[int, int], Map]:
        """For each wall that holds `u`, a field that is positive where it does so."""
        anchors: dict[tuple[int, int], Map] = {}
        for wall in self.walls:
            face = wall.axis, wall.side
            if wall.transfer:
                anchors[face] = self.medium.transfers.get(face) or wall.transfer.term
            elif wall.is_held:
                anchors[face] = Piecewise.uniform(self.case.cells, 1.0)
        return anchors

    def _restrict_walls(self) -> None:
        if not (self.held or self.maps.total(self.pores.free)):
            raise InputError("conductivity: no cell conducts along a path to a given value")
        self.walls = [wall.restricted(self.pores.free) for wall in self.walls]

    def _speed(self, axis: int) -> Term | None:
        return self.velocity[axis].term if self.velocity and self.velocity[axis].peak else None

    def speed_between_cells(self, axis: int) -> Term | None:
        if not (speed := self._speed(axis)):
            return None
        line = self.case.axes[axis]
        inner = picking(np.arange(not line.periodic, line.cells), speed.shape[axis])
        return applied(along_axis(Stencil(self.comm, inner), axis, self.case.ndim), speed)

    @functools.cached_property
    def surfaces(self) -> Surfaces:
        return Surfaces(self)

    @functools.cached_property
    def between_cells(self) -> list[tuple[Term, Term | None]]:
        """For each axis, on the faces between two cells: (the conductivity, any velocity)."""
        found: list[tuple[Term, Term | None]]
        if self.has_barriers:
            pairs = enumerate(zip(self.surfaces.links, self.surfaces.speeds, strict=True))
            found = [(links, speed if self._speed(a) else None) for a, (links, speed) in pairs]
        else:
            found = [(self._links(a), self.speed_between_cells(a)) for a in range(self.case.ndim)]
        return [(with_capacity_jumps(self, a, *pair), pair[1]) for a, pair in enumerate(found)]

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
            forms += self.surfaces.forms()
        return System({"u": self.case.cells}, forms)

    @property
    def conserves(self) -> bool:
        """Whether any flow only moves `u` about inside the box."""
        crosses = any(
            wall.outflow.magnitude() > ACROSS_WALL * self.peak_speed for wall in self.walls
        )
        return not (crosses or divergence_note(self))

    @property
    def peak_speed(self) -> float:
        return max((part.peak for part in self.velocity), default=0.0)

    @property
    def softest(self) -> float:
        """About the least eigenvalue of the operator, from below; with barriers, only its scale."""
        longest, k = self.longest, self.least_conductivity
        if self.has_barriers:
            return k / longest**2
        if self.case.time and self.space.has_constant:
            return self.shift.least + self.capacity.least / self.case.time.end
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
        if self.case.time:
            return "capacity, conductivity"
        if self.is_singular or self.has_barriers or not self.space.has_constant:
            return "conductivity"
        sinks = [self.shift, *(wall.transfer for wall in self.walls if wall.transfer)]
        return ", ".join(dict.fromkeys(sink.key for sink in sinks if sink.most))

    @property
    def damping(self) -> Damping:
        """What a source's error does to `u` is at most `error_gain` times what this makes of it."""
        shift = self.softest if self.space.has_constant else self.shift.least
        if timing := self.case.time:  # The first snapshot has had the least time to smooth it.
            shift += self.capacity.most / timing.shortest_interval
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

    def area(self, axis: int) -> float:
        """Of a face across that axis."""
        return math.prod(line.length for line in without(self.case.axes, axis))


def _form(test: Stencils, coefficient: Term, trial: Stencils, **more: Any) -> Form:
    return Form(Operand("u", test), coefficient, Operand("u", trial), **more)


def _level_of(term: Term) -> float:
    """A uniform value is taken as it is: the round-off of its mean would be solved for."""
    return uniform_value(term) or mean(term)


def harmonic_mean(first: Array, second: Array) -> Array:
    return 2 * first * second / (first + second)
