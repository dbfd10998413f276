"""The force of a fluid on each solid.

It is what the momentum equation leaves on the nodes that the solid holds, with the walls' friction
and the force on the fluid between those nodes and the surface. So the forces balance exactly.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array
from mpilr.case.medium import NO_REGION
from mpilr.engines.sparse.system import SparseSystem
from mpilr.equations.flow.problem import FlowProblem
from mpilr.equations.flow.solids import Solids
from mpilr.operators.stencil import applied, applied_transposed
from mpilr.operators.system import Operand, System
from mpilr.tensor import rounding, slabs
from mpilr.tensor.hadamard import weighted_dot
from mpilr.tensor.slabs import Term, as_tensor, own_values
from mpilr.tensor.tucker import Tensor

Fields = Mapping[str, Term]


class Body(NamedTuple):
    """A component of the force for each unit volume, over the viscosity."""

    top: Term  # It reaches into the solids, where it does not count.
    regional: Term  # It has only what the fluid's cells give each node.


class Forces:
    """It serves a problem at any moment. All is collective."""

    def __init__(self, problem: FlowProblem, solids: Solids) -> None:
        self._case, self._solids = problem.case, solids
        self._sums = self._summing(problem)

    def _summing(self, problem: FlowProblem) -> _OnWholeGrid | _InLowRank:
        kind = _OnWholeGrid if self._case.solver.is_whole_grid else _InLowRank
        return kind(problem, self._solids)

    def __call__(self, problem: FlowProblem, fields: Fields) -> Array:
        """A row for each region. The pressure is in the case's units, and zero in dry cells."""
        case, comm = self._case, problem.comm
        fields = problem.unknowns(fields)
        if case.laws:
            self._sums = self._summing(problem.linearised(fields, case.solver.tolerance))
        body = []
        for c, pair in enumerate(zip(problem.top_force, problem.whole_force, strict=True)):
            top, whole = (force.term(comm) * (1 / case.viscosity) for force in pair)
            lift = problem.lift(c, fields)
            body.append(Body(slabs.total([top, *lift]), slabs.total([whole, -top])))
        sums = self._sums({**fields, "p": fields["p"] * (1 / case.viscosity)}, body)
        return comm.broadcast(sums * (case.viscosity * math.prod(axis.step for axis in case.axes)))


def _of_flow_alone(problem: FlowProblem) -> System:
    """With no loads and no buoyancy, which are the `Body`."""
    system = problem.system
    return System(
        {name: shape for name, shape in system.shapes.items() if name != "T"},
        [form for form in system.forms if "T" not in (form.test.field, form.trial.field)],
        fluxes=[flux for flux in system.fluxes if flux.tests[0].field != "T"],
    )


class _OnWholeGrid:
    def __init__(self, problem: FlowProblem, solids: Solids) -> None:
        self._problem, self._solids = problem, solids
        self._system = SparseSystem(problem.comm, _of_flow_alone(problem))

    def __call__(self, fields: Fields, body: list[Body]) -> Array:
        problem, system, count = self._problem, self._system, len(self._problem.case.regions)
        point = system.vector({name: fields[name] for name in system.shapes})
        values, left = system.split(point), system.split(system.residual(point, problem.inertia))
        sums = np.zeros((count, len(body)))
        for c, name in enumerate(problem.components):
            links, holders = self._solids.links[c], self._solids.holders[c]
            is_held = holders != NO_REGION
            pulls = links.friction * values[name].ravel()[links.nodes]
            if problem.stress:
                pulls *= own_values(problem.stress.mean(c)).ravel()[links.nodes]
            pulls += links.beyond * own_values(body[c].top).ravel()[links.nodes]
            left[name] += own_values(body[c].regional)
            sums[:, c] = np.bincount(holders[is_held], left[name][is_held], count)
            sums[:, c] += np.bincount(links.owners, pulls, count)
        return problem.comm.sum(sums)


class _InLowRank:
    def __init__(self, problem: FlowProblem, solids: Solids) -> None:
        self._shape = len(problem.case.regions), problem.case.ndim
        self._sums = {
            (place, c): _Reaction(problem, solids, place, c)
            for place, region in enumerate(problem.case.regions)
            for c in problem.axes
            if region.solid
        }

    def __call__(self, fields: Fields, body: list[Body]) -> Array:
        sums = np.zeros(self._shape)
        for (place, c), reaction in self._sums.items():
            sums[place, c] = reaction(fields, body[c])
        return sums


class _Reaction:
    """On one solid, along one axis. Each term is weighted by what its test makes of the solid."""

    def __init__(self, problem: FlowProblem, solids: Solids, place: int, c: int) -> None:
        maps, name, links = problem.medium.maps, problem.components[c], solids.links[c]
        self._held = held = maps.compact(solids.lattice.field(solids.holders[c] == place, c))
        friction, self._beyond = (
            maps.compact(solids.summed(c, np.where(links.owners == place, by_link, 0.0)))
            for by_link in (links.friction, links.beyond)
        )

        def tested(test: Operand) -> Tensor:
            return rounding.rounded([as_tensor(applied(test.stencils, held))]).tensor

        self._linear: dict[str, list[Term]] = defaultdict(list)
        if problem.stress:
            friction = maps.product(friction, problem.stress.mean(c))
        self._linear[name].append(friction)
        system = _of_flow_alone(problem)
        for form in (part for whole in system.forms for part in whole.parts()):
            if form.test.field == name and any(form.test.stencils):  # The rest vanish on it.
                weights = -maps.product(tested(form.test), form.coefficient)
                self._linear[form.trial.field].append(
                    applied_transposed(form.trial.stencils, weights)
                )
        self._fluxes = [
            (tested(test) * problem.inertia, flux)
            for flux in system.fluxes
            for test in flux.tests
            if test.field == name
        ]

    def __call__(self, fields: Fields, body: Body) -> float:
        parts = [slabs.dot(weights, fields[name]) for name, weights in self._linear.items()]
        for weights, flux in self._fluxes:
            factors = (applied(x.stencils, fields[x.field]) for x in (flux.first, flux.second))
            parts.append(weighted_dot(weights, *map(as_tensor, factors)))
        parts += [slabs.dot([self._beyond], body.top), slabs.dot([self._held], body.regional)]
        return math.fsum(parts)
