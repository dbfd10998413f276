"""The discrete equations of a flow, as a system of forms, fluxes and loads."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

from mpilr.arrays import Array, replaced, without
from mpilr.case.model import Case
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import Run
from mpilr.equations.flow.data import FlowData, FlowFaces
from mpilr.equations.flow.heat import Heat
from mpilr.equations.flow.inertia import inflow, momentum_fluxes
from mpilr.equations.flow.medium import FlowMedium
from mpilr.equations.flow.passage import Percolation, flow_beside_solids, percolation
from mpilr.equations.flow.stress import Stress
from mpilr.equations.flow.viscosity import SURVEY_ACCURACY, Viscosity
from mpilr.errors import InputError
from mpilr.grid.axis import COMPONENTS
from mpilr.grid.space import on_wall
from mpilr.nonlinear.newton import Diverged
from mpilr.operators.coefficients import sampled_initial
from mpilr.operators.staggering import Staggering
from mpilr.operators.stencil import Stencil, applied
from mpilr.operators.system import Flux, Form, Load, Operand, System
from mpilr.parallel.rows import own_rows
from mpilr.tensor import slabs
from mpilr.tensor.masking import masked
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import Tensor, constant
from mpilr.values.extrema import rough_magnitude
from mpilr.values.shared import shared_term
from mpilr.values.terms import TermSum

# A force drives about this share of `force width² / viscosity`, and causes that of `force width`.
SLOWED, STRESSED = 0.03, 0.1
# A roll feels a drag as a viscosity of this share of `drag width²`.
DRAG_ON_ROLLS = 0.025


class FlowProblem(FlowData):
    """It is solved where its `system`'s parameter is the `goal`: the `inertia` κ, if it has any.

    Where the viscosity follows a law, the system is that of a typical state, and `linearised`
    gives another. All is collective.
    """

    def __init__(
        self, case: Case, faces: FlowFaces, sampler: Sampler, run: Run, may_split: bool
    ) -> None:
        self.medium = medium = FlowMedium(case, sampler)
        self.resistance, self.solids, self.pores = medium.drag, medium.solids, medium.pores
        self.heat = Heat(case, sampler, run) if case.temperature else None
        lifts = self.heat.level_forces() if self.heat else ()
        self._given_viscosity = 0.0 if "viscosity" in case.varying else case.viscosity
        if medium.viscosity:
            unscaled = (
                FlowData(case, faces, sampler, Run(), True, medium, lifts) if case.laws else None
            )
            case = replace(case, viscosity=self._least_viscosity(medium.viscosity, unscaled))
        super().__init__(case, faces, sampler, run, may_split, medium, lifts)
        self.inertia, self.axes = case.density / case.viscosity, range(case.ndim)
        self.goal = self.inertia or (1.0 if self.heat else 0.0)
        # What multiplies the velocity's rate of change.
        self.density = case.capacity / case.viscosity if case.time else self.inertia
        self._porous = medium.drag.least * self.width**2
        self.roll_viscosity = case.viscosity + DRAG_ON_ROLLS * self._porous
        if self.heat:
            driven = SLOWED * self.driven_speed * case.viscosity / self.roll_viscosity
            self.heat.scale_to(max(self.imposed_speed, driven), self.roll_viscosity)
        self.lines = [
            Staggering(self.comm, self.spaces[a].lines[a], self.wall_space.lines[a])
            for a in self.axes
        ]
        self.components = list(COMPONENTS[: case.ndim])
        self.guess = {
            name: sampled_initial(sampler, value, space)
            if case.time
            else sampler.sample(value, space.points, space).term(self.comm)
            for name, value, space in zip(COMPONENTS, case.initial, self.spaces, strict=False)
        }
        if self.heat and self.heat.guess:
            self.guess["T"] = self.heat.guess
        self._friction: list[Term] = []  # of the solids' walls, for each component
        if solids := self.solids:
            for c, links in enumerate(solids.links):
                friction = medium.maps.compact(solids.summed(c, links.friction))
                self._friction.append(friction.scaled(self._off_walls(c)))
        self._state_equations(run)
        viscosity = medium.viscosity
        self._add_stress(Stress(self, viscosity, {}, SURVEY_ACCURACY) if viscosity else None)
        self.percolation = Percolation()
        if self.pores and not (case.time or self.heat or medium.viscosity):
            self.percolation = percolation(self, self.pores)

    def _least_viscosity(self, viscosity: Viscosity, unscaled: FlowData | None) -> float:
        """For a law, in a state that is typical of the data."""
        if unscaled:
            heat, width = self.heat, unscaled.width
            force = max(data.typical for data in unscaled.force)
            force += heat.lift * heat.span if heat else 0.0
            for (axis, _), data in unscaled.openings.faces.items():
                force += data.typical / unscaled.case.axes[axis].length
            temperature = heat.typical if heat else 0.0
            viscosity.find_typical_state(
                temperature, unscaled.imposed_speed / width, STRESSED * force * width
            )
        try:
            for temperature in [*(self.heat.reached if self.heat else ()), viscosity.typical["T"]]:
                state = viscosity.typical_state(temperature)
                least = viscosity.at(state, SURVEY_ACCURACY).least
        except Diverged as failure:
            raise InputError(failure.cause) from None
        return least

    def _state_equations(self, run: Run) -> None:
        self.walls: list[list[Term]]  # the given normal velocities
        if self.solids and self.pores:
            self.walls, self.divergence = flow_beside_solids(self, self.solids, self.pores, run)
        else:
            self.walls = [list(self._on_walls(c, c)) for c in self.axes]
            self.divergence = self.balanced_divergence(run)
        shapes = {
            name: tuple(line.count for line in space.points)
            for name, space in zip(self.components, self.spaces, strict=True)
        }
        terms: list[Form | Load | Flux] = [form for c in self.axes for form in self._forms(c)]
        terms += [*self._loads(), *(momentum_fluxes(self) if self.inertia else ())]
        if self.heat:
            shapes["T"] = self.case.cells
            terms += self.heat.terms(self)
        self._inviscid = System(
            shapes=shapes | {"p": self.case.cells},
            forms=[term for term in terms if isinstance(term, Form)],
            loads=[term for term in terms if isinstance(term, Load)],
            fluxes=[term for term in terms if isinstance(term, Flux)],
        )

    def _add_stress(self, stress: Stress | None) -> None:
        self.stress, system = stress, self._inviscid
        forms = (
            list(stress.forms()) if stress else [x for c in self.axes for x in self._laplacian(c)]
        )
        for c, friction in enumerate(self._friction):
            if friction.magnitude():
                plain = self.component(c, {})
                weights = self.medium.maps.product(friction, stress.mean(c)) if stress else friction
                forms.append(Form(plain, weights, plain, key="regions"))
        loads = stress.loads() if stress else self._sliding_loads()
        self.system = replace(system, forms=[*forms, *system.forms], loads=[*system.loads, *loads])

    def linearised(
        self, fields: Mapping[str, Term], accuracy: float, boldness: float | None = None
    ) -> FlowProblem:
        """With the viscosity of those unknown fields, to that relative accuracy.

        With a `boldness`, as `Stress.chain_rule` has it, the Jacobian is Newton's.
        """
        if not (self.medium.viscosity and self.case.laws):
            return self
        other = copy.copy(self)
        other._add_stress(stress := Stress(self, self.medium.viscosity, fields, accuracy))
        if boldness is not None:
            tangents, chain_rule = list(stress.tangents(boldness)), stress.chain_rule(boldness)
            other.system = replace(other.system, tangents=tangents, chain_rule=chain_rule)
        return other

    def known(self, fields: Mapping[str, Term], names: Collection[str]) -> dict[str, Term]:
        """Those that a law may use, where only the named ones are more than a blank start."""
        has_velocity = any(name in names for name in self.components)
        usable = [*(self.components if has_velocity else ()), *({"T"} & set(names))]
        return {name: fields[name] for name in usable}

    def with_data(self, case: Case, sampler: Sampler, run: Run) -> FlowProblem:
        """With the forces and the face data that it has at another moment."""
        other, faces = copy.copy(self), FlowFaces(case, sampler)
        lifts = self.heat.level_forces() if self.heat else ()
        FlowData.__init__(other, case, faces, sampler, run, False, self.medium, lifts)
        other.heat = self.heat and self.heat.with_data(case, sampler, run)
        other._state_equations(run)
        other._add_stress(self.stress and self.stress.for_data(other))
        return other

    @property
    def moving(self) -> list[str]:
        """The fields that have a rate of change."""
        return [*self.components, "T"] if self.heat else self.components

    @property
    def viscosities(self) -> tuple[float, float]:
        """The least and the largest, over the case's."""
        return (
            (self.stress.viscosity.least, self.stress.viscosity.most) if self.stress else (1.0, 1.0)
        )

    def inertia_at(self, parameter: float) -> float:
        return parameter if self.inertia else 0.0

    @property
    def rayleigh(self) -> float:
        """In a porous medium, it is Darcy's."""
        return self._rayleigh(self._porous)

    @property
    def roll_rayleigh(self) -> float:
        """One that has its onset near a thousand, with or without a drag."""
        return self._rayleigh(DRAG_ON_ROLLS * self._porous)

    def _rayleigh(self, more_viscosity: float) -> float:
        """A viscosity that is no number counts by the middle of its typical range, by ratio."""
        middle = self.case.viscosity * math.sqrt(math.prod(self.viscosities))
        viscosity = (self._given_viscosity or middle) + more_viscosity
        return self.heat.rayleigh(viscosity) if self.heat else 0.0

    @property
    def buoyant_gain(self) -> float:
        """About the most velocity that a change of the unknown temperature drives."""
        heat = self.heat
        return (
            SLOWED * heat.lift * self.width**2 / (self.roll_viscosity * heat.unit) if heat else 0.0
        )

    def unknowns(self, fields: Mapping[str, Term]) -> dict[str, Term]:
        """From fields with the true temperature."""
        if self.heat and "T" in fields:
            return {**fields, "T": self.heat.unknown(fields["T"])}
        return dict(fields)

    def with_temperature(self, unknowns: Mapping[str, Term]) -> dict[str, Term]:
        """The reverse."""
        if self.heat and "T" in unknowns:
            return {**unknowns, "T": self.heat.temperature(unknowns["T"])}
        return dict(unknowns)

    def masses(self, rate: float) -> Iterator[Form]:
        """That multiple of what multiplies each rate of change."""
        for c, name in enumerate(self.components if rate and self.density else ()):
            density = constant(self.comm, self.system.shapes[name], rate * self.density)
            yield Form(self.weighted(c), density, self.component(c, {}))
        if rate and self.heat:
            yield replace(self.heat.mass, coefficient=self.heat.mass.coefficient * rate)

    def lift(self, c: int, unknowns: Mapping[str, Term]) -> list[Term]:
        """The buoyancy on a component that the `level` does not have, over the viscosity."""
        if not (self.heat and self.heat.buoyancy and self.heat.buoyancy[c].peak):
            return []
        on_nodes = self.component("T", {c: self.lines[c].mean_of_sides}).stencils
        force = self.medium.maps.product(
            self.heat.buoyancy[c].term, applied(on_nodes, unknowns["T"])
        )
        return [force * (1 / (self.case.viscosity * self.heat.unit))]

    def weighted(self, c: int) -> Operand:
        """A component, times the share of a cell that each of its nodes has."""
        return self.component(c, {c: self.lines[c].weighting})

    def _off_walls(self, c: int) -> list[Array | None]:
        """Own rows, for each axis, of a mask of a component's nodes."""
        line = self.lines[c]
        is_free = line.weights[own_rows(self.comm, line.nodes)] > 0
        return [is_free if a == c else None for a in self.axes]

    def with_walls(self, term: Term, c: int, error: float) -> Term:
        """A component with just the given values on the walls, and zero in the solids.

        That may add about the `error`.
        """
        inside = term.scaled(self._off_walls(c))
        if self.solids:
            inside = masked(inside, self.solids.free(c), error)
        return slabs.total([inside, *self.walls[c]])

    def component(self, c: int | str, stencils: Mapping[int, Stencil | None]) -> Operand:
        """Or any field by its name, with the given stencils by axis."""
        return Operand(
            c if isinstance(c, str) else COMPONENTS[c], tuple(map(stencils.get, self.axes))
        )

    @property
    def _pressure(self) -> Operand:
        return self.component("p", {})

    def _laplacian(self, c: int) -> Iterator[Form]:
        own, ones = self.lines[c], constant(self.comm, self.case.cells, 1.0)
        slope, stretching = (self.component(c, {c: s}) for s in (own.slope, own.difference))
        yield Form(slope, ones, stretching)
        for a in without(self.axes, c):
            shear = self.lines[a].shear
            shape = replaced(replaced(self.case.cells, c, own.nodes), a, shear.matrix.shape[0])
            test = self.component(c, {a: shear, c: own.weighting})
            yield Form(test, constant(self.comm, shape, 1.0), self.component(c, {a: shear}))

    def _sliding_loads(self) -> Iterator[Load]:
        for c, a in itertools.permutations(self.axes, 2):
            pull = 2 / self.case.axes[a].step ** 2
            yield from (Load(self.weighted(c), term * pull) for term in self._on_walls(c, a))

    def _forms(self, c: int) -> Iterator[Form]:
        own, ones = self.lines[c], constant(self.comm, self.case.cells, 1.0)
        slope, stretching = (self.component(c, {c: s}) for s in (own.slope, own.difference))
        yield Form(slope, -ones, self._pressure)
        yield Form(self._pressure, ones, stretching)
        plain, to_nodes = self.component(c, {}), self.component(c, {c: own.to_nodes}).stencils
        if self.resistance.most:
            drag = applied(to_nodes, self.resistance.term * (1 / self.case.viscosity))
            yield Form(plain, drag, plain, key="shift")
        if self.inertia and self.divergence:
            expansion = applied(to_nodes, slabs.total(self.divergence))
            yield Form(plain, -expansion, plain, key="source.divergence", is_scaled=True)

    @property
    def size(self) -> float:
        """The 2-norm of a field of ones."""
        return math.sqrt(math.prod(self.case.cells))

    def peaks(self, fields: Mapping[str, Term]) -> list[float]:
        """About the largest speed of each component, in any `fields` or on the walls."""
        found = []
        for name, space, faces in zip(COMPONENTS, self.spaces, self.faces, strict=False):
            parts = [(fields[name], space.points)] if fields else []
            parts += [(term, data.points) for data in faces.values() for term in data.terms]
            sums = (TermSum([shared_term(*part)]) for part in parts)
            found.append(max((rough_magnitude(self.comm, values) for values in sums), default=0.0))
        return found

    def _on_walls(self, c: int, axis: int) -> Iterator[Tensor]:
        """The data of component `c` on the faces across `axis`, on its nearest points."""
        for side in (0, 1):
            if data := self.faces[c].get((axis, side)):
                yield from (on_wall(t, axis, side, self.spaces[c].points) for t in data.tensors)

    def _loads(self) -> Iterator[Load]:
        yield from (Load(self._pressure, term) for term in self.divergence)
        for c in self.axes:
            test = self.weighted(c)
            yield from (Load(test, term) for term in self.forces(c))
            if self.inertia:
                yield from inflow(self, c)
