"""The discrete equation as a sum of forms.

A face between two cells takes the harmonic mean of their conductivities, and a wall that of its
cell over half a cell. Advection is the mean, over a cell's two faces, of the velocity there times
the difference; for a flow with no divergence that conserves `u` exactly.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mpilr.arrays import EPSILON, Array, replaced
from mpilr.case.model import Case, Value
from mpilr.case.sampling.data import Data, refuse_extreme_scale, refuse_overflow
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import PROMISE, SolvedFace
from mpilr.equations.scalar.notes import coarse_grid_notes, divergence_note
from mpilr.equations.scalar.walls import Wall, end_of
from mpilr.errors import InputError
from mpilr.grid.axis import faces_of
from mpilr.grid.damping import Damping
from mpilr.grid.line import End, Line
from mpilr.grid.space import Space
from mpilr.operators.coefficients import Coefficient, checked, derived, sampled
from mpilr.operators.stencil import (
    Stencil,
    Stencils,
    along_axis,
    applied,
    neighbours,
    picking,
)
from mpilr.operators.system import Form, Load, Operand, System
from mpilr.parallel.comm import Comm
from mpilr.tensor import slabs
from mpilr.tensor.skeleton import RankExceeded
from mpilr.tensor.slabs import Term, mean
from mpilr.values.shared import distributed, shared_term
from mpilr.values.terms import TermSum

ENDS = {"dirichlet": End.DIRICHLET, "periodic": End.PERIODIC}
# A flow across a wall is round-off below this share of the peak speed.
ACROSS_WALL = 1e-12


def transport_space(comm: Comm, case: Case) -> Space:
    """Its Laplacian is no stiffer than the equation's: a Robin wall counts as insulated."""
    lines = (
        Line(axis, (ENDS.get(low.kind, End.NEUMANN), ENDS.get(high.kind, End.NEUMANN)))
        for axis, (low, high) in zip(case.axes, case.boundaries, strict=True)
    )
    return Space(comm, tuple(lines))


class Transport:
    """The operator and the boundary data of a case, ready for any source. All is collective.

    The unknown is `u - level`, so that walls at 293.15 do not swamp a small rise.
    """

    def __init__(self, case: Case, sampler: Sampler) -> None:
        self.case, self.comm = case, sampler.comm
        plain, is_low_rank = transport_space(self.comm, case), not sampler.settings.is_whole_grid
        floor = math.inf if is_low_rank else 0.0
        self.conductivities = _conductivities(case, sampler, plain, floor)
        # The operator is at least this times the Laplacian of `space`.
        self.least_conductivity = max(k.least for k in self.conductivities)
        lines = (
            replace(line, conductivity=k.least / self.least_conductivity)
            for line, k in zip(plain.lines, self.conductivities, strict=True)
        )
        self.space = space = Space(self.comm, tuple(lines))
        self.longest = max(line.length for line in space.lines)
        floor = self.least_conductivity / self.longest**2
        self.shift = sampled(
            sampler, case.coefficient("shift"), plain.points, plain, "not negative", floor
        )
        # What the low-rank form of the conductivity leaves in its least value.
        self.round_off = max(k.error / k.least for k in self.conductivities)
        self.contrast = max(k.most / k.least for k in self.conductivities)
        if self.contrast > 1 and is_low_rank:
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
                self.conductivities[a].term,
                self._speed(a),
            )
            for a, pair in enumerate(case.boundaries)
            for side, boundary in enumerate(pair)
            if boundary.kind != "periodic"
        ]
        held = [wall for wall in self.walls if wall.is_held]
        self.is_singular = not (held or self.shift.most)
        refuse_overflow(self._holding_keys, self.softest)
        means = [mean(wall.given.terms[0]) if wall.given.terms else 0.0 for wall in held] or [0.0]
        self.level = float(np.clip(0.0, min(means), max(means)))
        self.differences: list[Stencil] = []
        self.diffusion: list[Form] = []
        self.advection: list[Form] = []
        for axis in range(case.ndim):
            self._add_forms(axis)
        self._wall_terms = [wall.terms(self.level) for wall in self.walls]
        self._divergence_note = divergence_note(self)
        self.notes = list(filter(None, [*coarse_grid_notes(self), self._divergence_note]))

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
                    return replace(checked(Data(value, space.points), term, ""), error=found.error)
            raise

    def _add_forms(self, axis: int) -> None:
        comm, line, ndim = self.comm, self.case.axes[axis], self.case.ndim
        conductivity = self.conductivities[axis]
        below, above = neighbours(line)
        self.differences.append(Stencil(comm, (above - below) / line.step))
        slope = along_axis(self.differences[axis], axis, ndim)
        sides = [along_axis(Stencil(comm, matrix), axis, ndim) for matrix in (below, above)]
        try:
            links = derived(harmonic_mean, *(applied(s, conductivity.term) for s in sides))
        except RankExceeded as excess:
            excess.key = conductivity.key
            raise
        self.diffusion.append(_form(slope, links, slope, key=conductivity.key))
        if speed := self._speed(axis):
            inner = picking(np.arange(not line.periodic, line.cells), speed.shape[axis])
            halves = along_axis(Stencil(comm, (above + below) / 2), axis, ndim)
            between = applied(along_axis(Stencil(comm, inner), axis, ndim), speed)
            self.advection.append(_form(halves, between, slope, key=self.velocity[axis].key))

    @property
    def operator(self) -> System:
        """The equation without its sources, and without what passes through Neumann walls."""
        plain, forms = (None,) * self.case.ndim, [*self.diffusion, *self.advection]
        if self.shift.most:
            forms.append(_form(plain, self.shift.term, plain, key=self.shift.key))
        for wall, (pull, load) in zip(self.walls, self._wall_terms, strict=True):
            if pull and wall.is_held:
                key = self.conductivities[wall.axis].key
                forms.append(_form(wall.trace, pull, wall.trace, load=load, key=key))
        return System({"u": self.case.cells}, forms)

    def system(self, source: Data) -> System:
        refuse_extreme_scale([source, *(wall.given for wall in self.walls)])
        refuse_overflow(self._holding_keys, self.softest, [source])
        terms = list(source.terms)
        if self.level and self.shift.most:
            terms.append(self.shift.term * -self.level)
        loads = [Load(Operand("u", (None,) * self.case.ndim), term) for term in terms]
        for wall, (_, load) in zip(self.walls, self._wall_terms, strict=True):
            if not wall.is_held and load.magnitude():
                loads.append(Load(Operand("u", wall.trace), load))
        return replace(self.operator, loads=loads)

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
        """About the least eigenvalue of the operator, from below."""
        longest, k = self.longest, self.least_conductivity
        if not self.space.has_constant:
            return k * self.space.smallest_eigenvalue() + self.shift.least
        if self.is_singular:
            return k * (math.pi / longest) ** 2
        lengths = [axis.length for axis in self.case.axes]
        sinks = [mean(w.transfer.term) / lengths[w.axis] for w in self.walls if w.transfer]
        sink = math.fsum(sinks) + mean(self.shift.term) - self.shift.least
        return min(k / longest**2, sink / 2) + self.shift.least

    @property
    def _holding_keys(self) -> str:
        """Those that set `softest`."""
        if self.is_singular or not self.space.has_constant:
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

    def faces(self, u: Term) -> dict[tuple[int, int], SolvedFace]:
        """From the solution less `level`."""
        volume, found = math.prod(axis.length for axis in self.case.axes), {}
        for wall, terms in zip(self.walls, self._wall_terms, strict=True):
            found[wall.axis, wall.side] = wall.solved(u, self.level, terms)
        for axis, side in faces_of(self.case.ndim).values():
            if self.case.axes[axis].periodic:
                found[axis, side] = SolvedFace(
                    np.empty(0), None, (2 * side - 1) * self._wrapped(u, axis)
                )
        return {
            (axis, side): replace(face, flux=face.flux * volume / self.case.axes[axis].length)
            for (axis, side), face in found.items()
        }

    def _wrapped(self, u: Term, axis: int) -> float:
        """The flux along a periodic axis through its ends, per area."""
        first, last = (applied(end_of(u, axis, side), u) for side in (0, 1))
        ends, step = end_of(u, axis, 0), self.case.axes[axis].step
        flux = slabs.dot([last, -first], applied(ends, self.diffusion[axis].coefficient)) / step
        if speed := self._speed(axis):
            across = applied(ends, speed)
            flux += slabs.dot([first, last], across) / 2 + self.level * mean(across) * math.prod(
                first.shape
            )
        return flux / math.prod(first.shape)


def _conductivities(case: Case, sampler: Sampler, space: Space, floor: float) -> list[Coefficient]:
    """Along each axis. One that serves them all is sampled once."""
    values = [case.coefficient("conductivity", axis) for axis in range(case.ndim)]
    found: dict[str, Coefficient] = {}
    for value in values:
        if value.key not in found:
            found[value.key] = sampled(sampler, value, space.points, space, "positive", floor)
            refuse_overflow(value.key, found[value.key].least)
    return [found[value.key] for value in values]


def _form(test: Stencils, coefficient: Term, trial: Stencils, **more: Any) -> Form:
    return Form(Operand("u", test), coefficient, Operand("u", trial), **more)


def harmonic_mean(first: Array, second: Array) -> Array:
    return 2 * first * second / (first + second)
