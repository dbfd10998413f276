"""The discrete Stokes problem in frequency space.

With `β` the symbol of a difference and `Λ = s + Σ β²` that of `s - Δ`, where `s` is the shift over
the viscosity, component c obeys

    Λ u = load + β_c (p - outflow)

and adds `β_c u + outflow` to the divergence. `outflow` is what the wall values add to the
difference along c; `load` is the force, and the walls' pull through the other differences.
A given pressure is a force on the nodes of its face, which are unknowns with half a cell each.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from mpilr.arrays import replaced
from mpilr.case.equations import SEMI_STAGGERED
from mpilr.case.model import Case
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import Run
from mpilr.equations.flow.data import FaceData, FlowData, FlowFaces
from mpilr.equations.flow.spectrum import preconditioner
from mpilr.equations.nodal import checkerboard
from mpilr.equations.nodal import walls as node_walls
from mpilr.grid.space import Space, on_wall
from mpilr.tensor.cross import sampled_ranks
from mpilr.tensor.quotient import Quotient
from mpilr.tensor.skeleton import Accuracy
from mpilr.tensor.slabs import Term, low_rank
from mpilr.tensor.tucker import Tensor


@dataclass
class Component:
    axis: int
    space: Space  # of the velocity
    flux_space: Space  # of its difference along `axis`; the modes are the same
    force: Data
    faces: FaceData
    shift: float  # over the viscosity, as are `forces` and `load`
    forces: list[Tensor] = field(default_factory=list)  # on the points, if they are of low rank
    load: list[Term] = field(default_factory=list)
    outflow: list[Tensor] = field(default_factory=list)
    walls: list[Tensor] = field(default_factory=list)  # values on the boundary nodes

    def __post_init__(self) -> None:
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


class StokesProblem(FlowData):
    """The spectra of a case's data. Collective."""

    def __init__(
        self, case: Case, faces: FlowFaces, sampler: Sampler, run: Run, may_split: bool
    ) -> None:
        super().__init__(case, faces, sampler, run, may_split)
        self.preconditioner = preconditioner(self.pressure_space, self.wall_space, self.shift)
        self.components = list(map(self._component, range(case.ndim)))
        divergence = self.balanced_divergence(run)
        if case.layout == SEMI_STAGGERED:
            self._add_averaged_walls(divergence, run)
        else:
            for component in self.components:
                self._add_staggered_walls(component)
        self.divergence = [self.pressure_space.forward(term) for term in divergence]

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
                spread if component.axis == 0 else [],
            )
            if (tensors := low_rank(terms))
        ]
        found = [sampled_ranks(quotient, accuracy) for quotient in quotients]
        return tuple(map(max, zip(*found, (1,) * space.ndim, strict=True)))

    def _component(self, axis: int) -> Component:
        space, forces = self.spaces[axis], self.forces(axis)
        lines = replaced(self.wall_space.lines, axis, self.pressure_space.lines[axis])
        component = Component(
            axis, space, Space(self.comm, lines), self.force[axis], self.faces[axis], self.shift
        )
        component.load = list(map(space.forward, forces))
        component.forces = [term for term in forces if isinstance(term, Tensor)]
        return component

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
        change = checkerboard.remove_defect(space, walls, divergence, self.speed)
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
