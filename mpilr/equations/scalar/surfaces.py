"""The forms of a medium with insulators, contacts or held regions, on the whole grid.

Two cells are joined by their half-cell resistances in series, with any contacts between them. A
held cell has no resistance, so its surface acts as a wall does. If that is curved, the free cell's
resistance reaches just to it, which is of second order. Cells that are not solved for keep
an equation of their own, which sets them to their values.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mpilr.arrays import Array, replaced
from mpilr.case.medium import NO_REGION
from mpilr.equations.outline import Outline
from mpilr.equations.scalar.pores import FIRST_PORE
from mpilr.grid.axis import face_name
from mpilr.operators.coefficients import quotient
from mpilr.operators.stencil import (
    Stencil,
    Stencils,
    along_axis,
    applied,
    applied_transposed,
    neighbours,
)
from mpilr.operators.system import Form, Operand
from mpilr.parallel.rows import own_rows
from mpilr.tensor import slabs
from mpilr.tensor.bodies import first_cells
from mpilr.tensor.piecewise import Map
from mpilr.tensor.slabs import Slabs, Term

if TYPE_CHECKING:
    from mpilr.equations.scalar.problem import Transport


class Curve(NamedTuple):
    """Where a surface does not lie on the faces that stand for it."""

    given: Array  # the held value on it
    gain: Array  # the conductance from the free cell to it, over that to the face


class HeldSurface(NamedTuple):
    """Faces across an axis that have a free cell on one side, and a held one on the other."""

    axis: int
    outward: int  # the sign of the direction from the free cell
    form: Form  # of the free cell
    held: Stencils  # picks the other
    outflow: Array  # the velocity out of the free cell
    curve: Curve | None
    # The value on the face is the free cell's, plus this share of the way to the `given` one.
    share: Array
    given: Array


def contact_between(owners: tuple[Array, Array], contacts: tuple[Array, Array]) -> Array:
    """The resistance that two neighbours' regions add."""
    return np.where(owners[0] == owners[1], 0.0, contacts[0] + contacts[1])


class Surfaces:
    """All is collective."""

    def __init__(self, problem: Transport) -> None:
        self.problem, self.comm = problem, problem.comm
        # For each axis, on the faces between two cells. They are zero unless both are free.
        self.links: list[Slabs] = []
        self.speeds: list[Slabs] = []
        self.held: list[HeldSurface] = []
        self.blocked_speed = 0.0  # the most with which a flow runs into an insulator
        for axis in range(problem.case.ndim):
            self._add_faces(axis)

    def _whole(self, field: Map) -> Slabs:
        return slabs.expanded([self.problem.maps.term(field)], overwrite=True)

    def _add_faces(self, axis: int) -> None:
        problem, medium, line = self.problem, self.problem.medium, self.problem.case.axes[axis]
        sides = [
            along_axis(Stencil(self.comm, matrix), axis, problem.case.ndim)
            for matrix in neighbours(line)
        ]

        def beside(field: Map) -> tuple[Array, Array]:
            below, above = (self._whole(applied(side, self._whole(field))) for side in sides)
            return below.values, above.values

        on_faces = functools.partial(Slabs, self.comm, applied(sides[0], problem.ones).shape)
        k, step = beside(medium.conductivity[axis]), line.step
        is_free = [
            (free > 0) & (own > 0) for free, own in zip(beside(problem.pores.free), k, strict=True)
        ]
        halves = [
            step / 2 / np.where(free, own, np.inf) for free, own in zip(is_free, k, strict=True)
        ]
        resistance = sum(halves) + contact_between(beside(medium.owner), beside(medium.contact))
        speed = problem.speed_between_cells(axis)
        velocity = self._whole(speed).values if speed else np.zeros(1)
        is_linked = is_free[0] & is_free[1]
        self.links.append(on_faces(step / np.where(is_linked, resistance, np.inf)))
        self.speeds.append(on_faces(np.where(is_linked, velocity, 0.0)))
        is_held = [held > 0 for held in beside(medium.held)]
        is_blocked = (is_free[0] != is_free[1]) & ~(is_held[0] | is_held[1])
        self.blocked_speed = max(self.blocked_speed, on_faces(velocity * is_blocked).magnitude())
        for side, other, outward in [(0, 1, 1), (1, 0, -1)] if problem.held else []:
            is_surface = is_free[side] & is_held[other]
            given, half = np.zeros(is_surface.shape), halves[side]
            for held in problem.held:
                given += beside(held.weights)[other] * beside(held.on_sides[axis, side])[other]
            if outline := problem.curved_surface:
                stairs = beside(outline.staircase)
                ways = is_surface, stairs[side], stairs[other]
                half = 2 * half * self._onto_curve(outline, axis, outward, *ways, given)
            to_surface = np.where(is_surface, resistance + (half - halves[side]), np.inf)
            outflow = np.where(is_surface, outward * velocity, 0.0)
            if speed:  # It has the mean capacity of the two cells, of which only one counts.
                capacities = beside(medium.capacity)
                outflow *= quotient(2 * capacities[side], capacities[0] + capacities[1])
            pull = (1 - half * outflow) / (to_surface * step)
            cell = Operand("u", sides[side])
            form = Form(cell, on_faces(pull), cell, load=on_faces(pull * given), key="regions")
            curve = Curve(given, resistance / to_surface) if outline else None
            self.held.append(
                HeldSurface(
                    axis, outward, form, sides[other], outflow, curve, half / to_surface, given
                )
            )

    def _onto_curve(
        self,
        outline: Outline,
        axis: int,
        outward: int,
        is_surface: Array,
        near: Array,
        far: Array,
        given: Array,
    ) -> Array:
        """The distance from each free centre to the surface, in cells. `given` is moved there."""
        case, distances = self.problem.case, np.full(is_surface.shape, 0.5)
        starts = [index + 0.5 for index in np.nonzero(is_surface)]
        starts[0] += own_rows(self.comm, sum(self.comm.allgather(len(is_surface)))).start
        first_face = 0 if case.axes[axis].periodic else 1
        starts[axis] += first_face - 0.5 - outward / 2
        with self.comm.together():
            sides = [near[is_surface].astype(int)], [far[is_surface].astype(int)]
            distances[is_surface] = found = outline.distances(starts, axis, outward, *sides)
            ends = replaced(starts, axis, starts[axis] + outward * found)
            owners = outline.owners(ends, list(np.where(found < 0.5, *sides)))
            values = given[is_surface]
            for place in np.unique(owners[owners != NO_REGION]):
                if (held := case.regions[place].held) and held.is_function:
                    on_it = [x[owners == place] for x in ends]
                    values[owners == place] = outline.at(held, on_it) - self.problem.level
            given[is_surface] = values
        return distances

    def forms(self) -> Iterator[Form]:
        """Besides diffusion, advection and the shift."""
        yield from (surface.form for surface in self.held)
        problem, plain = self.problem, Operand("u", (None,) * self.problem.case.ndim)
        pairs = list(zip(problem.medium.conductivity, problem.case.axes, strict=True))
        stiffness = sum(self._whole(k).values / axis.step**2 for k, axis in pairs)
        is_free, given = self._whole(problem.pores.free).values > 0, np.zeros(1)
        for held in problem.held:
            given = given + self._whole(held.weights).values * self._whole(held.inside).values
        pins = np.where(is_free, 0.0, problem.least_conductivity / problem.case.axes[0].step ** 2)
        # The data of a pore balance, so nothing flows through a tie at one of its cells.
        labels = self._whole(problem.pores.labels).values
        pins = np.where(first_cells(self.comm, labels) & (labels >= FIRST_PORE), stiffness, pins)
        on_cells = functools.partial(Slabs, self.comm, problem.case.cells)
        yield Form(plain, on_cells(pins), plain, load=on_cells(pins * given), key="regions")

    def absorbed(self, surface: HeldSurface, u: Term) -> Slabs:
        """What each face passes to its held cell, per volume. `u` is less its level."""
        form, step = surface.form, self.problem.case.axes[surface.axis].step
        assert form.load
        near = self._whole(applied(form.trial.stencils, u))
        values = self._whole(form.coefficient).values * near.values - self._whole(form.load).values
        values += surface.outflow * (near.values + self.problem.level) / step
        return Slabs(self.comm, near.shape, values)

    def rises(self, u: Term) -> dict[str, Map]:
        """By face: from each held cell's centre to a value on that side which passes the same flux.

        With those, a reader of the result finds the flux through a curved surface.
        """
        found: dict[str, Map] = {}
        for surface in self.held:
            if surface.curve:
                pair = surface.form.trial.stencils, surface.held
                near, inside = (self._whole(applied(stencils, u)) for stencils in pair)
                given, gain = surface.curve
                on_face = near.values + gain * (given - near.values)
                rise = replace(near, values=np.where(gain, on_face - inside.values, 0.0))
                side = 0 if surface.outward > 0 else 1
                found[face_name(surface.axis, side)] = applied_transposed(surface.held, rise)
        return found
