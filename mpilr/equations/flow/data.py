"""The forces, the divergence and the boundary data of a flow, sampled and made compatible."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

from mpilr.case.model import Case
from mpilr.case.sampling.data import Data, refuse_extreme_scale, refuse_overflow
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import Run
from mpilr.equations.balance import require_balance
from mpilr.equations.flow.hydrostatic import hydrostatic_part
from mpilr.equations.flow.medium import FlowMedium, with_terms
from mpilr.equations.flow.openings import Openings
from mpilr.equations.flow.spaces import pressure_space, velocity_space, wall_space
from mpilr.equations.flow.spectrum import least_eigenvalue
from mpilr.errors import InputError
from mpilr.grid.axis import COMPONENTS
from mpilr.grid.damping import Damping
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import constant

FINEST_VELOCITY = 1e-12
# What the pressure may lose by the compression of a source, as a multiple of the tolerance.
SOURCE_SHARE = 4.5

FaceData = dict[tuple[int, int], Data]  # by (axis, side)


class FlowFaces:
    """The boundary data, which serve every solve. Collective."""

    def __init__(self, case: Case, sampler: Sampler) -> None:
        self.openings = Openings(case, sampler, pressure_space(sampler.comm, case))
        self.velocities = [_wall_velocities(case, sampler, axis) for axis in range(case.ndim)]


class FlowData:
    """The lists have an entry for each component of the velocity. All is collective.

    If it `may_split`, a `hydrostatic` part that would swamp the rest is taken out of the forces
    and of the faces' pressures. A diagonal case needs no `medium`. The `lifts` add to the forces.
    """

    def __init__(
        self,
        case: Case,
        given: FlowFaces,
        sampler: Sampler,
        run: Run,
        may_split: bool,
        medium: FlowMedium | None = None,
        lifts: Sequence[Term | None] = (),
    ) -> None:
        least_drag = drag = case.shift
        if medium and medium.drag_varies:
            least_drag, drag = min(case.shift, medium.drag.least), medium.drag.most
        self.case, self.comm = case, sampler.comm
        self.pressure_space = pressure_space(self.comm, case)
        self.wall_space = wall_space(self.comm, case)
        self.spaces = [velocity_space(self.comm, case, axis) for axis in range(case.ndim)]
        # Nothing fixes the mean of such a component, which is taken to be zero.
        is_held_back = drag or (case.time and case.capacity) or case.has_solids
        self.is_singular = [space.has_constant and not is_held_back for space in self.spaces]
        self.shift = least_drag / case.viscosity
        # The pressure magnifies an error in the force by the inverse root of this, at most.
        self.least = least_eigenvalue(self.pressure_space, self.wall_space)
        self.faces, self.openings = given.velocities, given.openings
        self.force: list[Data] = []
        self.top_force: list[Data] = []  # without the regions' own
        earliest = 0.0  # The first snapshot has had the least time to smooth a force.
        if case.time:
            earliest = case.capacity / case.viscosity / case.time.shortest_interval
        for axis, space in enumerate(self.spaces):
            damping = Damping(space, 0.5, SOURCE_SHARE * self.least**0.5, self.shift + earliest)
            force = sampler.source(case.sources[COMPONENTS[axis]], damping)
            if lifts and (lift := lifts[axis]):
                force = with_terms(force, {"buoyancy": [lift]})
            self.top_force.append(force)
            if medium:
                force = medium.with_regional_forces(force, case, sampler, axis, space)
            self.force.append(force)
        self.whole_force = self.force  # with any hydrostatic part
        self.source = sampler.source(
            case.sources["p"], Damping(self.pressure_space, 0.0, SOURCE_SHARE * self.least)
        )
        faces = [data for faces in self.faces for data in faces.values()]
        inputs = [*self.sources, *faces, *self.openings.given.values()]
        refuse_extreme_scale(inputs, tiny=not case.unsteady)

        if drag and any(space.has_constant for space in self.spaces):
            refuse_overflow("shift", drag, self.force)
        self._volume = math.prod(axis.length for axis in case.axes)
        self.width = min(axis.length for axis in case.axes)
        # That the walls and the divergence impose, and that all data could cause.
        self.imposed_speed = max([self.source.typical * self.width, *(d.typical for d in faces)])
        self.speed = self.driven_speed
        for axis in range(case.ndim):
            if self.is_singular[axis]:
                self._balance_force(axis, run)
        self.hydrostatic = hydrostatic_part(self) if may_split else None
        if self.hydrostatic:
            self.force = self.hydrostatic.forces
            self.openings = copy.copy(self.openings)
            self.openings.faces, self.openings.level = self.hydrostatic.faces, 0.0

    @property
    def sources(self) -> list[Data]:
        return [self.source, *self.force]

    @property
    def is_streamed(self) -> bool:
        return any(data.is_streamed for data in self.sources)

    @property
    def driven_speed(self) -> float:
        """As `speed`, but without a hydrostatic part that has been taken out."""
        forced = max(force.typical for force in self.force) * self.width**2 / self.case.viscosity
        return max(self.imposed_speed, forced)

    @property
    def must_move(self) -> bool:
        """Whether the walls or the divergence rule out a fluid at rest."""
        return bool(self.source.terms) or any(d.terms for f in self.faces for d in f.values())

    @property
    def velocity_accuracy(self) -> float:
        """Relative, and well beyond the tolerance: users difference the velocity."""
        tolerance = self.case.solver.tolerance
        return min(0.1 * tolerance, max(10 * tolerance / max(self.case.cells), FINEST_VELOCITY))

    def forces(self, axis: int) -> list[Term]:
        """On a component, over the viscosity, with those of the pressure faces."""
        space = self.spaces[axis]
        forces = [*self.force[axis].terms, *self.openings.forces(axis, space)]
        forces = [term * (1 / self.case.viscosity) for term in forces]
        if not self.case.viscosities:
            forces += self.openings.stretching(axis, space, self.source)
        return forces

    def _balance_force(self, axis: int, run: Run) -> None:
        """No wall holds this component back. The solve drops the mean; judge and report it."""
        name, force = COMPONENTS[axis], self.force[axis]
        advice = (
            f"Neither a no-slip wall nor a shift fixes the mean of {name}, "
            "so a net force has no steady flow."
        )
        if self.case.buoyancy and not self.case.buoyancy[axis].is_zero:
            raise InputError(f"{self.case.buoyancy[axis].key}: {advice[0].lower()}{advice[1:-1]}")
        scale = self._volume * max(data.typical for data in self.force)
        pushes = self.openings.pushes(axis, self.source, self.case.viscosity)
        what = "the integral of the force"
        if pushes:
            what += " and of the pressure on the faces"
        if mean := require_balance(self.comm, [(1.0, force), *pushes], what, advice, scale):
            run.corrections[f"force_{name}"] = -mean
            run.note(
                f"a uniform {-mean:.3g} was added to {force.value.key}, to balance the sampled data"
            )

    def balanced_divergence(self, run: Run) -> list[Term]:
        """Terms whose sum the walls' flux matches."""
        if self.openings.faces:
            return list(self.source.terms)
        parts = [(-1.0, self.source)] + [
            (2.0 * side - 1, data)
            for component, faces in enumerate(self.faces)
            for (axis, side), data in faces.items()
            if axis == component
        ]
        what = "the net flux out through the walls, less the integral of source.divergence,"
        advice = "Inflow and outflow must balance, unless a face is open, as with { pressure = 0 }."
        mean = require_balance(
            self.comm, parts, what, advice, self.speed * self._volume / self.width
        )
        if not mean:
            return list(self.source.terms)
        run.corrections["divergence"] = mean
        run.note(f"a uniform {mean:.3g} was added to the divergence, to balance the sampled flux")
        return [*self.source.terms, constant(self.comm, self.case.cells, mean)]


def _wall_velocities(case: Case, sampler: Sampler, component: int) -> FaceData:
    points = velocity_space(sampler.comm, case, component).points
    return {
        (axis, side): sampler.face(boundary.values[component], points, axis, side)
        for axis, pair in enumerate(case.boundaries)
        for side, boundary in enumerate(pair)
        if boundary.kind == "velocity"
    }
