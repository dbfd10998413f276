"""A flow's fields as a result has them, from those that an engine works with. All is collective."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from mpilr.control.run import (
    PROMISE,
    UNKNOWN_ERROR,
    Outcome,
    Run,
    SolvedField,
)
from mpilr.control.verdict import stepped_field
from mpilr.engines.fullgrid import kept
from mpilr.equations.flow.notes import coarse_grid_note
from mpilr.equations.flow.problem import FlowProblem
from mpilr.tensor import rounding, slabs
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import Approximation

# The share of the tolerance that the rounding of the pressure takes.
ROUNDING_SHARE = 0.3


def true_pressure(problem: FlowProblem, term: Term) -> Term:
    """In the case's units, and with its level."""
    return slabs.total([term * problem.case.viscosity], problem.openings.level)


def stepped_outcome(
    problem: FlowProblem, fields: Mapping[str, Term], error: float | None, run: Run
) -> Outcome:
    """Of a step in time, as `Dynamics.outcome` has it. `error` is that of the velocity."""
    found = {
        name: _component(problem, fields[name], c, error)
        for c, name in enumerate(problem.components)
    }
    if "p" in fields:
        found["p"] = _pressure(problem, fields["p"], error)
    if error is not None and problem.inertia:
        rates = [problem.inertia * peak for peak in problem.peaks(fields)]
        if note := coarse_grid_note(problem.case, rates):
            run.note(note)
    return Outcome(found, 0.0, "", problem.case.solver)


def _component(problem: FlowProblem, term: Term, c: int, error: float | None) -> SolvedField:
    space = problem.spaces[c]
    if error is None:
        return SolvedField(term, space.points, UNKNOWN_ERROR)
    assert problem.case.time
    scale = error / (PROMISE * problem.case.time.tolerance)
    spare = problem.velocity_accuracy * scale / len(problem.axes)
    small = _stored(problem, term, spare)
    return stepped_field(problem.with_walls(small.tensor, c, spare), space, small.norm, error)


def _pressure(problem: FlowProblem, term: Term, error: float | None) -> SolvedField:
    space, case = problem.pressure_space, problem.case
    if error is None:
        return SolvedField(true_pressure(problem, term), space.points, UNKNOWN_ERROR)
    assert case.time
    error = max(PROMISE * case.time.tolerance * slabs.norm([term]), error / problem.width)
    spare = ROUNDING_SHARE * case.solver.tolerance * slabs.norm([term])
    term = true_pressure(problem, _stored(problem, term, spare).tensor)
    field = stepped_field(term, space, slabs.norm([term]), error * case.viscosity)
    return replace(field, up_to_constant=space.has_constant)


def _stored(problem: FlowProblem, term: Term, error: float) -> Approximation:
    if problem.case.solver.is_whole_grid:
        return kept(slabs.expanded([term]), problem.case.solver, absolute=error)
    return rounding.rounded([slabs.as_tensor(term)], absolute=error)
