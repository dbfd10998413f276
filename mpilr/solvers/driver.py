"""From a case to its fields, whatever the equation and the method."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from mpilr.case.model import COMPONENTS, Case
from mpilr.case.sampling import Data, Sampler
from mpilr.grid.space import Space
from mpilr.parallel.comm import SERIAL, Comm
from mpilr.solvers.poisson import Poisson, poisson_space
from mpilr.solvers.run import Field, Outcome, Run
from mpilr.solvers.stokes.problem import StokesProblem, pressure_space, velocity_space
from mpilr.solvers.stokes.solver import StokesSolver
from mpilr.tensor import rounding
from mpilr.tensor.tucker import Tensor, constant, distributed, total


@dataclass(frozen=True)
class Prepared:
    """A case whose data have been sampled and found sound."""

    solve: Callable[[], Outcome]
    exact: dict[str, Data]


def field_spaces(comm: Comm, case: Case) -> dict[str, Space]:
    if case.equation == "poisson":
        return {"u": poisson_space(comm, case)}
    velocity = {COMPONENTS[axis]: velocity_space(comm, case, axis) for axis in range(case.ndim)}
    return {**velocity, "p": pressure_space(comm, case)}


def working_comm(comm: Comm, case: Case) -> Comm:
    """The ranks that do the work: the `full` method runs on the root alone."""
    return SERIAL if case.solver.method == "full" else comm


def prepare(comm: Comm, case: Case, run: Run) -> Prepared:
    """Everything that can find fault with the input. Collective."""
    sampler = Sampler(comm, case.solver, run.note)
    with run.phase("sampling"):
        if case.equation == "stokes":
            problem = StokesProblem(case, sampler, run)

            def solve() -> Outcome:
                return StokesSolver(problem, run).solve()
        else:
            poisson = Poisson(case, sampler)
            source = sampler.source(case.sources[0], poisson.space, damping=1.0)
            terms = poisson.right_hand_side(source, run)

            def solve() -> Outcome:
                return poisson.solve(source, terms, run)

        spaces = field_spaces(comm, case)
        return Prepared(
            solve, {name: sampler.sample(v, spaces[name].points) for name, v in case.exact.items()}
        )


def solve_case(comm: Comm, case: Case, run: Run) -> Outcome:
    """Collective. A missed tolerance is reported in the outcome, not raised."""
    if working_comm(comm, case) is not comm:
        return _solve_on_root(comm, case, run)
    prepared = prepare(comm, case, run)
    outcome = prepared.solve()
    for name, exact in prepared.exact.items():
        with run.phase("exact_errors"):
            outcome.fields[name] = replace(
                outcome.fields[name], error=_error(outcome.fields[name], exact)
            )
    return outcome


def _error(field: Field, exact: Data) -> float:
    """Relative in the 2-norm; the root mean square where the exact field is zero."""
    tensor, terms = field.tensor, list(exact.terms)
    count = math.prod(tensor.shape)
    if field.up_to_constant and terms:
        terms.append(constant(tensor.comm, tensor.shape, -total(terms) / count))
    size = rounding.norm(terms)
    return rounding.norm([-tensor, *terms]) / (
        size if size > 1e-13 * exact.norm else math.sqrt(count)
    )


def _solve_on_root(comm: Comm, case: Case, run: Run) -> Outcome:
    tensors: dict[str, Tensor] = {}

    def solve() -> tuple[Outcome, tuple[Any, ...]]:
        outcome = solve_case(SERIAL, case, run)
        tensors.update({name: field.tensor for name, field in outcome.fields.items()})
        light = {
            name: replace(f, tensor=replace(f.tensor, factors=()))
            for name, f in outcome.fields.items()
        }
        return replace(outcome, fields=light), (run.history, run.phases, run.notes, run.corrections)

    outcome, record = comm.on_root(solve)
    run.history, run.phases, run.notes, run.corrections = record
    fields = {
        name: replace(f, tensor=distributed(comm, tensors.get(name)))
        for name, f in outcome.fields.items()
    }
    return replace(outcome, fields=fields)
