"""The momentum that a flow carries. All is collective.

Inertia is the difference of the fluxes of momentum, each the product of two means of neighbours.
That is central, and conserves momentum.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

from mpilr import limits
from mpilr.case.sampling.sampler import DATA_ACCURACY
from mpilr.operators.stencil import along_axis, applied, end_stencil
from mpilr.operators.system import Flux, Load
from mpilr.tensor.hadamard import multiplied
from mpilr.tensor.skeleton import Accuracy

if TYPE_CHECKING:
    from mpilr.equations.flow.problem import FlowProblem


def momentum_fluxes(problem: FlowProblem) -> Iterator[Flux]:
    """That of component `c` across axis `a` is that of `a` across `c`."""
    on_centres = {axis: line.padded for axis, line in enumerate(problem.lines)}
    for c, a in itertools.combinations_with_replacement(problem.axes, 2):
        one, other = problem.lines[c], problem.lines[a]
        if c == a:
            moved = [{c: one.to_fluxes}] * 2
            tests = {c: {c: one.flux_difference}}
        else:
            moved = [{c: one.inner, a: other.between}, {a: other.inner, c: one.between}]
            tests = {c: {c: one.inner, a: other.across}, a: {a: other.inner, c: one.across}}
        yield Flux(
            tests=[problem.component(k, on_centres | stencils) for k, stencils in tests.items()],
            first=problem.component(c, on_centres | moved[0]),
            second=problem.component(a, on_centres | moved[1]),
            on_nodes=[c != a and axis in (c, a) for axis in problem.axes],
            is_scaled=True,
        )


def inflow(problem: FlowProblem, c: int) -> Iterator[Load]:
    """The momentum that a flow through a wall brings along that wall."""
    own, accuracy = problem.lines[c], Accuracy(DATA_ACCURACY, 0.0, limits.RANK)
    for (a, side), sliding in problem.faces[c].items():
        normal, line = problem.faces[a][a, side], problem.case.axes[a]
        if a == c or not (sliding.terms and normal.terms):
            continue
        product, _ = multiplied(
            applied(along_axis(own.inner, c, problem.case.ndim), sliding.terms[0]),
            applied(along_axis(own.between, c, problem.case.ndim), normal.terms[0]),
            accuracy,
        )
        test = problem.component(c, {c: own.inner, a: end_stencil(problem.comm, line.cells, side)})
        inward = -1 if side else 1
        yield Load(test, product.tensor * (inward / line.step), is_scaled=True)
