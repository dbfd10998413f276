"""The discrete Stokes problem in frequency space.

With `β` the symbol of a difference and `Λ = s + Σ β²` that of `s - Δ`, where `s` is the shift over
the viscosity, component c obeys

    Λ u = load + β_c (p - outflow)

and adds `β_c u + outflow` to the divergence. `outflow` is what the wall values add to the
difference along c; `load` is the force, and the walls' pull through the other differences.
A given pressure is a force on the nodes of its face, which are unknowns with half a cell each.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from mpilr.arrays import replaced
from mpilr.case.equations import SEMI_STAGGERED
from mpilr.case.model import Case
from mpilr.case.sampling.data import Data, refuse_extreme_scale
from mpilr.case.sampling.sampler import Sampler
from mpilr.grid.axis import COMPONENTS
from mpilr.grid.damping import Damping
from mpilr.grid.space import Space, on_wall
from mpilr.solvers.balance import require_balance
from mpilr.solvers.nodal import checkerboard
from mpilr.solvers.nodal import walls as node_walls
from mpilr.solvers.run import Run
from mpilr.solvers.stokes.openings import Openings
from mpilr.solvers.stokes.spaces import pressure_space, velocity_space, wall_space
from mpilr.solvers.stokes.spectrum import least_eigenvalue, preconditioner
from mpilr.tensor.cross import sampled_ranks
from mpilr.tensor.quotient import Quotient
from mpilr.tensor.skeleton import Accuracy
from mpilr.tensor.slabs import Term, low_rank
from mpilr.tensor.tucker import Tensor, constant

FINEST_VELOCITY = 1e-12
# What the pressure may lose by the compression of a source, as a multiple of the tolerance.
SOURCE_SHARE = 4.5


@dataclass
class Component:
    axis: int
    space: Space  # of the velocity
    flux_space: Space  # of its difference along `axis`; the modes are the same
    force: Data
    faces: dict[tuple[int, int], Data]
    shift: float  # over the viscosity, as are `forces` and `load`
    forces: list[Tensor] = field(default_factory=list)  # on the points, if they are of low rank
    load: list[Term] = field(default_factory=list)
    outflow: list[Tensor] = field(default_factory=list)
    walls: list[Tensor] = field(default_factory=list)  # values on the boundary nodes

    def __post_init__(self) -> None:
        self.is_singular = self.space.has_constant and not self.shift
        self.laplacian = self.flux_space.laplacian(self.shift)
        self.gradient = self.flux_space.derivative(self.axis)
        self.gradient_squared = self.flux_space.derivative(self.axis, 2)

    def velocity_terms(self) -> list[Term]:
        """`Λ u` at zero pressure."""
        return [*self.load, *(-term.scaled(self.gradient) for term in self.outflow)]

    def flux_terms(self) -> list[Term]:
        """`Λ (β u + outflow)` at zero pressure, less two large terms that cancel."""
        others = [
            self.flux_space.derivative(a, 2) for a in range(self.space.ndim) if a != self.axis
        ]
        spread = [term.scaled(symbol) for term in self.outflow for symbol in others]
        spread += [term * self.shift for term in self.outflow if self.shift]
        return [*(term.scaled(self.gradient) for term in self.load), *spread]


class StokesProblem:
    """Samples a case's data and makes them compatible. Collective."""

    def __init__(self, case: Case, sampler: Sampler, run: Run) -> None:
        self.case, self.comm = case, sampler.comm
        self.pressure_space = pressure_space(self.comm, case)
        self.wall_space = wall_space(self.comm, case)
        self.shift = case.shift / case.viscosity
        self.preconditioner = preconditioner(self.pressure_space, self.wall_space, self.shift)
        # The pressure magnifies an error in the force by the inverse root of this, at most.
        self.least = least_eigenvalue(self.pressure_space, self.wall_space)
        self.components = [self._sample(axis, sampler) for axis in range(case.ndim)]
        self.source = sampler.source(
            case.sources[-1], Damping(self.pressure_space, 0.0, SOURCE_SHARE * self.least)
        )
        self.openings = Openings(case, sampler, self.pressure_space)
        faces = [data for component in self.components for data in component.faces.values()]
        refuse_extreme_scale([*self.sources, *faces, *self.openings.given.values()])

        self._volume = math.prod(axis.length for axis in case.axes)
        self._width = min(axis.length for axis in case.axes)
        self._speed = max(  # that the data could cause, to tell round-off by
            self.source.typical * self._width,
            *(c.force.typical * self._width**2 / case.viscosity for c in self.components),
            *(data.typical for data in faces),
        )
        for component in self.components:
            forces = [term * (1 / case.viscosity) for term in component.force.terms]
            forces += self.openings.forces(component.axis, component.space, self.source)
            component.load = list(map(component.space.forward, forces))
            component.forces = [term for term in forces if isinstance(term, Tensor)]
            if component.is_singular:
                self._balance_force(component, run)
        divergence = self._balanced_divergence(run)
        if case.layout == SEMI_STAGGERED:
            self._add_averaged_walls(divergence, run)
        else:
            for component in self.components:
                self._add_staggered_walls(component)
        self.divergence = [self.pressure_space.forward(term) for term in divergence]

    @staticmethod
    def sample_faces(case: Case, sampler: Sampler) -> None:
        """Have `sampler` find fault with all boundary data, and keep them."""
        Openings(case, sampler, pressure_space(sampler.comm, case))
        for axis in range(case.ndim):
            _wall_velocities(case, sampler, velocity_space(sampler.comm, case, axis), axis)

    @property
    def sources(self) -> list[Data]:
        return [self.source, *(component.force for component in self.components)]

    @property
    def must_move(self) -> bool:
        """Whether the walls or the divergence rule out a fluid at rest."""
        return bool(self.source.terms) or any(
            d.terms for c in self.components for d in c.faces.values()
        )

    @property
    def velocity_accuracy(self) -> float:
        """Relative, and well beyond the tolerance: users difference the velocity."""
        tolerance = self.case.solver.tolerance
        return min(0.1 * tolerance, max(10 * tolerance / max(self.case.cells), FINEST_VELOCITY))

    def driven_ranks(self) -> tuple[int, ...]:
        """About the ranks that the sources give the velocity. Collective."""
        settings, space = self.case.solver, self.pressure_space
        accuracy = Accuracy(
            self.velocity_accuracy, 0.0, settings.max_rank, insists=settings.gives_up
        )
        spread = [term.scaled(space.derivative(0)) for term in self.divergence]
        quotients = [
            Quotient(tensors, component.laplacian)
            for component in self.components
            for terms in (
                component.load[: len(component.force.terms)],
                spread * (not component.axis),
            )
            if (tensors := low_rank(terms))
        ]
        found = [sampled_ranks(quotient, accuracy) for quotient in quotients]
        return tuple(map(max, zip(*found, (1,) * space.ndim, strict=True)))

    def _sample(self, component: int, sampler: Sampler) -> Component:
        space = velocity_space(self.comm, self.case, component)
        own_line = self.pressure_space.lines[component]
        flux_space = Space(self.comm, replaced(self.wall_space.lines, component, own_line))
        faces = _wall_velocities(self.case, sampler, space, component)
        damping = Damping(space, 0.5, SOURCE_SHARE * self.least**0.5, self.shift)
        force = sampler.source(self.case.sources[component], damping)
        return Component(component, space, flux_space, force, faces, self.shift)

    def _balance_force(self, component: Component, run: Run) -> None:
        """No wall holds this component back. Division drops the mean; judge and report it."""
        name = COMPONENTS[component.axis]
        advice = (
            f"Neither a no-slip wall nor a shift fixes the mean of {name}, "
            "so a net force has no steady flow."
        )
        scale = self._volume * max(c.force.typical for c in self.components)
        pushes = self.openings.pushes(component.axis, self.source)
        what = "the integral of the force" + " and of the pressure on the faces" * bool(pushes)
        if mean := require_balance(
            self.comm, [(1.0, component.force), *pushes], what, advice, scale
        ):
            run.corrections[f"force_{name}"] = -mean
            run.note(
                f"a uniform {-mean:.3g} was added to {component.force.value.key}, "
                "to balance the sampled data"
            )

    def _balanced_divergence(self, run: Run) -> list[Term]:
        if self.openings.faces:
            return list(self.source.terms)
        parts = [(-1.0, self.source)] + [
            (2.0 * side - 1, data)
            for component in self.components
            for (axis, side), data in component.faces.items()
            if axis == component.axis
        ]
        what = "the net flux out through the walls, less the integral of source.divergence,"
        advice = "Inflow and outflow must balance, unless a face is open, as with { pressure = 0 }."
        mean = require_balance(
            self.comm, parts, what, advice, self._speed * self._volume / self._width
        )
        if not mean:
            return list(self.source.terms)
        run.corrections["divergence"] = mean
        run.note(f"a uniform {mean:.3g} was added to the divergence, to balance the sampled flux")
        return [*self.source.terms, constant(self.comm, self.case.cells, mean)]

    def _add_staggered_walls(self, component: Component) -> None:
        space = component.flux_space
        for (axis, side), data in component.faces.items():
            line, modes = space.lines[axis], space.own_modes(axis)
            for term in data.tensors:
                if axis == component.axis:
                    profile = (2 * side - 1) / line.axis.step * line.edge_row(side, modes)
                    component.outflow.append(space.face_spectrum(term, axis, profile))
                    component.walls.append(on_wall(term, axis, side, component.space.points))
                else:
                    component.load.append(
                        component.space.face_spectrum(term, axis, line.lift(side, modes))
                    )

    def _add_averaged_walls(self, divergence: list[Term], run: Run) -> None:
        space = self.components[0].space
        walls = [node_walls.velocity_walls(space, c.faces, c.axis) for c in self.components]
        change = checkerboard.remove_defect(space, walls, divergence, self._speed)
        if change:
            run.corrections["wall_velocity"] = change
            run.note(
                f"wall velocities next to the corners were changed by up to {change:.3g}, "
                "to remove the checkerboard defect of the semi-staggered layout"
            )
        for component, terms in zip(self.components, walls, strict=True):
            component.walls = terms
            for axis in range(space.ndim):
                if axis == component.axis:
                    differences = [node_walls.difference(term, space, axis) for term in terms]
                    component.outflow = [component.flux_space.forward(term) for term in differences]
                else:
                    component.load += node_walls.averaged_lift(terms, space, axis)


def _wall_velocities(
    case: Case, sampler: Sampler, space: Space, component: int
) -> dict[tuple[int, int], Data]:
    return {
        (axis, side): sampler.face(boundary.values[component], space.points, axis, side)
        for axis, pair in enumerate(case.boundaries)
        for side, boundary in enumerate(pair)
        if boundary.kind == "velocity"
    }
