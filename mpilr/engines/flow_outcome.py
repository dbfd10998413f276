"""A flow's fields as a result has them, from those that an engine works with. All is collective."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from mpilr import limits
from mpilr.control.run import (
    PROMISE,
    UNKNOWN_ERROR,
    ErrorBound,
    Outcome,
    Run,
    SolvedField,
)
from mpilr.control.verdict import stepped_field
from mpilr.engines.fullgrid import kept
from mpilr.equations.flow.advection import is_crossed
from mpilr.equations.flow.notes import coarse_grid_note
from mpilr.equations.flow.problem import FlowProblem
from mpilr.equations.scalar.problem import Transport
from mpilr.nonlinear.newton import Diverged
from mpilr.operators.coefficients import Coefficient
from mpilr.tensor import rounding, slabs
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.tucker import Approximation

# The share of the tolerance that the rounding of the pressure takes.
ROUNDING_SHARE = 0.3


def true_pressure(problem: FlowProblem, term: Term) -> Term:
    """In the case's units, and with its level."""
    return slabs.total([term * problem.case.viscosity], problem.openings.level)


def carried(problem: FlowProblem, fields: Mapping[str, Term], has_notes: bool = True) -> Transport:
    """The temperature's equation, with that velocity as a given one.

    Without its notes it serves only for the fluxes, and is made more quickly.
    """
    assert problem.heat
    case, transport = problem.case, problem.heat.transport
    terms, is_solenoidal = [fields[name] for name in problem.components], case.sources["p"].is_zero
    is_open = len(transport.walls) < 2 * case.ndim or any(
        is_crossed(case, wall.axis, wall.side) for wall in transport.walls
    )
    if is_solenoidal and not (has_notes or is_open or transport.has_barriers):
        return transport
    peaks = problem.peaks(fields) if has_notes else [term.magnitude() for term in terms]
    velocity = [
        Coefficient("velocity", term, -peak, peak, error=0.0)
        for term, peak in zip(terms, peaks, strict=True)
    ]
    return transport.carried_by(velocity, is_solenoidal)


def with_temperature(flow: Outcome, heat: Outcome) -> Outcome:
    """From the outcome of the temperature's equation."""
    return replace(flow, fields=flow.fields | heat.fields, faces=heat.faces, heat=heat.medium)


def material_field(problem: FlowProblem, term: Term, error: float) -> SolvedField:
    if isinstance(term, Slabs):
        term = kept(term, replace(problem.case.solver, max_rank=limits.RANK)).tensor
    bound = ErrorBound(error, math.inf, slabs.norm([term]))
    return SolvedField(term, problem.pressure_space.points, bound)


def with_viscosity(outcome: Outcome, problem: FlowProblem) -> Outcome:
    """With one that varies, as the outcome's own fields make it."""
    if not problem.stress:
        return outcome
    fields = {name: outcome.fields[name].tensor for name in problem.moving}
    accuracy = problem.case.solver.tolerance if problem.case.laws else 0.0
    try:
        stress = problem.linearised(problem.unknowns(fields), accuracy).stress
    except Diverged as failure:
        return replace(outcome, failure=outcome.failure or failure.cause)
    assert stress
    viscosity = stress.viscosity * problem.case.viscosity
    field = material_field(problem, viscosity.term, viscosity.error * problem.size)
    if problem.case.laws:  # A law may magnify the other fields' errors by any amount.
        field = replace(field, bound=UNKNOWN_ERROR)
    found = outcome.fields | {"viscosity": field}
    return replace(
        outcome, fields=found, attributes=outcome.attributes | {"field_names": list(found)}
    )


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
