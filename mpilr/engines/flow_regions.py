"""What the regions add to the outcome of a flow. All is collective."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mpilr.arrays import Array
from mpilr.case.model import Case
from mpilr.control.run import Outcome, Run, SolvedField, SolvedMedium, SolvedRegion
from mpilr.engines.forces import Forces
from mpilr.equations.flow.passage import AT_REST
from mpilr.equations.flow.pores import DRY, FluidPores
from mpilr.equations.flow.problem import FlowProblem
from mpilr.equations.labels import closed_pores_note
from mpilr.tensor import slabs
from mpilr.tensor.masking import masked
from mpilr.tensor.piecewise import Mask, Piecewise
from mpilr.tensor.slabs import Term

# Of a pressure's error bound, the share that cutting out the solids may add.
MASKING_SHARE = 0.01


class FlowRegions:
    """It serves a problem at any moment."""

    def __init__(self, problem: FlowProblem, run: Run) -> None:
        medium = problem.medium
        self._attributes: dict[str, int] = {}
        self._left_out: Mask | None = None
        self._fluid = medium.in_fluid(Piecewise.uniform(problem.case.cells, 1.0))
        if not (problem.solids and problem.pores):
            return
        self._forces = Forces(problem, problem.solids)
        self._wet = problem.pores.cells_of(np.arange(DRY + 1, problem.pores.count))
        is_closed = _closed(problem, problem.pores)
        self._attributes["closed_pores"] = count = int(is_closed.sum())
        if count:
            run.note(closed_pores_note(count, problem.pores.sizes[is_closed].sum(), problem.case))
        if problem.percolation.resting_pressure:
            run.note(AT_REST)
        self._left_out = medium.maps.mask(np.logical_not, self._fluid)
        if count and not _has_sources(problem.case):  # Then nothing goes on in them.
            closed = problem.pores.cells_of(np.flatnonzero(is_closed))
            self._left_out = medium.maps.mask(np.maximum, self._left_out, closed)

    def _wet_pressure(
        self, field: SolvedField, problem: FlowProblem, pores: FluidPores
    ) -> SolvedField:
        """Zero in the dry cells, and with no level in the bodies that float."""
        term = pores.centred(field.tensor, self._fluid)
        if math.isnan(error := MASKING_SHARE * field.bound.absolute):
            # A step's own pressure has only the level there, and the series need no exact zeros.
            dry = pores.maps.term(pores.cells_of([DRY]))
            return replace(field, tensor=slabs.total([term, dry * -problem.openings.level]))
        return _with_term(field, masked(term, self._wet, error), error)

    def added_to(self, outcome: Outcome, problem: FlowProblem) -> Outcome:
        case, maps, fields = problem.case, problem.medium.maps, dict(outcome.fields)
        if not case.regions:
            return outcome
        forces = np.zeros((len(case.regions), 0))
        if problem.pores:
            pressure = self._wet_pressure(fields["p"], problem, problem.pores)
            terms = {name: field.tensor for name, field in fields.items()}
            forces = self._forces(problem, terms | {"p": pressure.tensor})
            fields["p"] = pressure
            if case.solver.is_whole_grid:  # A curved surface cuts cells that count as solid.
                fields["p"] = _with_term(pressure, masked(pressure.tensor, self._fluid))
        regions, volume = {}, math.prod(axis.step for axis in case.axes)
        for region, force in zip(case.regions, forces.tolist(), strict=True):
            cells = problem.medium.cells[region.name]
            made = 0.0
            if problem.divergence:
                made = slabs.dot(problem.divergence, maps.term(cells)) * volume
            own = tuple(x + 0.0 for x in force) if region.solid else ()
            regions[region.name] = SolvedRegion(cells, made, made, force=own)
        return replace(
            outcome,
            fields=fields,
            medium=SolvedMedium(regions, self._left_out),
            attributes=outcome.attributes | self._attributes,
        )


def _with_term(field: SolvedField, term: Term, error: float = 0.0) -> SolvedField:
    bound = replace(field.bound, absolute=field.bound.absolute + error, norm=slabs.norm([term]))
    return replace(field, tensor=term, bound=bound)


def _has_sources(case: Case) -> bool:
    regional = (value for region in case.regions for value in region.force)
    return not all(value.is_zero for value in (*case.sources.values(), *regional))


def _closed(problem: FlowProblem, pores: FluidPores) -> Array:
    moving = [
        (axis, side)
        for axis, pair in enumerate(problem.case.boundaries)
        for side, face in enumerate(pair)
        if face.kind == "velocity" and not all(value.is_zero for value in face.values)
    ]
    return pores.closed(moving)
