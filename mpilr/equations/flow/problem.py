"""The discrete equations of a flow, as a system of forms, fluxes and loads.

Inertia is the difference of the fluxes of momentum, each the product of two means of neighbours.
That is central, and conserves momentum.
"""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterator, Mapping

from mpilr import limits
from mpilr.arrays import Array, replaced, without
from mpilr.case.model import Case
from mpilr.case.sampling.sampler import DATA_ACCURACY, Sampler
from mpilr.control.run import Run
from mpilr.equations.flow.data import FlowData, FlowFaces
from mpilr.equations.flow.medium import FlowMedium
from mpilr.equations.flow.passage import Percolation, flow_beside_solids, percolation
from mpilr.grid.axis import COMPONENTS
from mpilr.grid.space import on_wall
from mpilr.operators.coefficients import sampled_initial
from mpilr.operators.staggering import Staggering
from mpilr.operators.stencil import Stencil, along_axis, applied, end_stencil
from mpilr.operators.system import Flux, Form, Load, Operand, System
from mpilr.parallel.rows import own_rows
from mpilr.tensor import slabs
from mpilr.tensor.hadamard import multiplied
from mpilr.tensor.masking import masked
from mpilr.tensor.skeleton import Accuracy
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import Tensor, constant
from mpilr.values.extrema import rough_magnitude
from mpilr.values.shared import shared_term
from mpilr.values.terms import TermSum


class FlowProblem(FlowData):
    """Its `system` has the inertia `κ` as its parameter, and is solved for that `inertia`.

    All is collective.
    """

    def __init__(
        self, case: Case, faces: FlowFaces, sampler: Sampler, run: Run, may_split: bool
    ) -> None:
        self.medium = medium = FlowMedium(case, sampler)
        self.resistance, self.solids, self.pores = medium.drag, medium.solids, medium.pores
        super().__init__(case, faces, sampler, run, may_split, medium)
        self.inertia, self.axes = case.density / case.viscosity, range(case.ndim)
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
        self._friction: list[Term] = []  # of the solids' walls, for each component
        if solids := self.solids:
            for c, links in enumerate(solids.links):
                friction = medium.maps.compact(solids.summed(c, links.friction))
                self._friction.append(friction.scaled(self._off_walls(c)))
        self._state_equations(run)
        self.percolation = Percolation()
        if self.pores and not case.time:
            self.percolation = percolation(self, self.pores)

    def _state_equations(self, run: Run) -> None:
        self.walls: list[list[Term]]  # the given normal velocities
        if self.solids and self.pores:
            self.walls, self.divergence = flow_beside_solids(self, self.solids, self.pores, run)
        else:
            self.walls = [list(self._on_walls(c, c)) for c in self.axes]
            self.divergence = self.balanced_divergence(run)
        spaces = [*self.spaces, self.pressure_space]
        shapes = [tuple(line.count for line in space.points) for space in spaces]
        self.system = System(
            shapes=dict(zip([*self.components, "p"], shapes, strict=True)),
            forms=[form for c in self.axes for form in self._forms(c)],
            loads=list(self._loads()),
            fluxes=list(self._fluxes()) if self.inertia else [],
        )

    def with_data(self, case: Case, sampler: Sampler, run: Run) -> FlowProblem:
        """With the forces and the face data that it has at another moment."""
        other, faces = copy.copy(self), FlowFaces(case, sampler)
        FlowData.__init__(other, case, faces, sampler, run, False, self.medium)
        other._state_equations(run)
        return other

    def weighted(self, c: int) -> Operand:
        """A component, times the share of a cell that each of its nodes has."""
        return self._component(c, {c: self.lines[c].weighting})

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

    def _component(self, c: int, stencils: Mapping[int, Stencil | None]) -> Operand:
        """With the given stencils, by axis."""
        return Operand(COMPONENTS[c], tuple(map(stencils.get, self.axes)))

    @property
    def _pressure(self) -> Operand:
        return Operand("p", (None,) * self.case.ndim)

    def _forms(self, c: int) -> Iterator[Form]:
        own, ones = self.lines[c], constant(self.comm, self.case.cells, 1.0)
        slope, stretching = (self._component(c, {c: s}) for s in (own.slope, own.difference))
        yield Form(slope, ones, stretching)
        for a in without(self.axes, c):
            shear = self.lines[a].shear
            shape = replaced(replaced(self.case.cells, c, own.nodes), a, shear.matrix.shape[0])
            test = self._component(c, {a: shear, c: own.weighting})
            yield Form(test, constant(self.comm, shape, 1.0), self._component(c, {a: shear}))
        yield Form(slope, -ones, self._pressure)
        yield Form(self._pressure, ones, stretching)
        plain, to_nodes = self._component(c, {}), self._component(c, {c: own.to_nodes}).stencils
        if self.resistance.most:
            drag = applied(to_nodes, self.resistance.term * (1 / self.case.viscosity))
            yield Form(plain, drag, plain, key="shift")
        if self._friction and self._friction[c].magnitude():
            yield Form(plain, self._friction[c], plain, key="regions")
        if self.inertia and self.divergence:
            expansion = applied(to_nodes, slabs.total(self.divergence))
            yield Form(plain, -expansion, plain, key="source.divergence", is_scaled=True)

    def _fluxes(self) -> Iterator[Flux]:
        """Of momentum. That of component `c` across axis `a` is that of `a` across `c`."""
        on_centres = {axis: line.padded for axis, line in enumerate(self.lines)}
        for c, a in itertools.combinations_with_replacement(self.axes, 2):
            one, other = self.lines[c], self.lines[a]
            if c == a:
                moved = [{c: one.to_fluxes}] * 2
                tests = {c: {c: one.flux_difference}}
            else:
                moved = [{c: one.inner, a: other.between}, {a: other.inner, c: one.between}]
                tests = {c: {c: one.inner, a: other.across}, a: {a: other.inner, c: one.across}}
            yield Flux(
                tests=[self._component(k, on_centres | stencils) for k, stencils in tests.items()],
                first=self._component(c, on_centres | moved[0]),
                second=self._component(a, on_centres | moved[1]),
                on_nodes=[c != a and axis in (c, a) for axis in self.axes],
                is_scaled=True,
            )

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
            for a in without(self.axes, c):
                pull = 2 / self.case.axes[a].step ** 2
                yield from (Load(test, term * pull) for term in self._on_walls(c, a))
            if self.inertia:
                yield from self._inflow(c)

    def _inflow(self, c: int) -> Iterator[Load]:
        """The momentum that a flow through a wall brings along that wall."""
        own, accuracy = self.lines[c], Accuracy(DATA_ACCURACY, 0.0, limits.RANK)
        for (a, side), sliding in self.faces[c].items():
            normal, line = self.faces[a][a, side], self.case.axes[a]
            if a == c or not (sliding.terms and normal.terms):
                continue
            product, _ = multiplied(
                applied(along_axis(own.inner, c, self.case.ndim), sliding.terms[0]),
                applied(along_axis(own.between, c, self.case.ndim), normal.terms[0]),
                accuracy,
            )
            test = self._component(c, {c: own.inner, a: end_stencil(self.comm, line.cells, side)})
            inward = -1 if side else 1
            yield Load(test, product.tensor * (inward / line.step), is_scaled=True)
