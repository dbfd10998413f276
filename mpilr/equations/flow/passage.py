"""What solids do to the data of a flow: they cover part of them, and may leave it no path."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from mpilr.control.run import Run
from mpilr.equations.balance import array_allowance
from mpilr.equations.flow.pores import FluidPores
from mpilr.equations.flow.solids import Solids
from mpilr.grid.axis import face_name
from mpilr.grid.space import on_wall
from mpilr.operators.stencil import along_axis, applied
from mpilr.parallel.rows import own_indices
from mpilr.tensor import slabs
from mpilr.tensor.entrywise import uniform_value
from mpilr.tensor.masking import masked
from mpilr.tensor.piecewise import Mask, Piecewise
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import constant

if TYPE_CHECKING:
    from mpilr.equations.flow.problem import FlowProblem

# Less than this share of some data is the round-off of their low-rank form.
NEGLIGIBLE = 1e-12
AT_REST = (
    "the pores do not percolate: no path leads through the solids along which the pressure "
    "or the force could drive a flow, so the fluid is at rest"
)


def flow_beside_solids(
    problem: FlowProblem, solids: Solids, pores: FluidPores, run: Run
) -> tuple[list[list[Term]], list[Term]]:
    """(each component's values across the walls, a divergence that matches them). Collective."""
    case, medium = problem.case, problem.medium

    def uncovered(key: str, term: Term, mask: Mask) -> list[Term]:
        rest, whole = masked(term, mask), slabs.norm([term])
        if slabs.norm([term, -rest]) > NEGLIGIBLE * whole:
            run.note(f"{key}: part of this falls on a solid, and is left out")
        return [rest] if slabs.norm([rest]) > NEGLIGIBLE * whole else []

    fluid, key = medium.in_fluid(Piecewise.uniform(case.cells, 1.0)), problem.source.value.key
    divergence = [rest for term in problem.source.terms for rest in uncovered(key, term, fluid)]
    gains, across = [(key, term) for term in divergence], float(min(case.cells))
    walls: list[list[Term]] = [[] for _ in problem.axes]
    for c, faces in enumerate(problem.faces):
        difference = along_axis(problem.lines[c].difference, c, case.ndim)
        for side in (0, 1):
            key = f"boundary.{face_name(c, side)}"
            for given in faces[c, side].tensors if (c, side) in faces else ():
                given = on_wall(given, c, side, problem.spaces[c].points)
                for term in uncovered(key, given, solids.free(c)):
                    walls[c].append(term)
                    gains.append((key, -applied(difference, term)))
                    across = min(across, _cells_across(pores, gains[-1][1]))
    return walls, divergence + pores.balancing(gains, array_allowance(across), run)


def _cells_across(pores: FluidPores, gain: Term) -> float:
    """About how many an inlet has, which decides how well its samples add up."""
    cells = (pores.totals(gain).gross.sum() / slabs.norm([gain])) ** 2
    return pores.comm.broadcast(max(cells, 1.0) ** (1 / (gain.ndim - 1)))


class Percolation(NamedTuple):
    """What the geometry alone tells of a flow that uniform forces and pressures drive."""

    has_path: bool = False  # so that the fluid must move
    resting_pressure: Term | None = None  # over the viscosity, if it has none


def percolation(problem: FlowProblem, pores: FluidPores) -> Percolation:
    """Collective."""
    comm, case, faces = problem.comm, problem.case, problem.openings.faces
    values = [uniform_value(data.term(comm)) for data in (*problem.force, *faces.values())]
    numbers = [value / case.viscosity for value in values if value is not None]
    if problem.must_move or len(numbers) < len(values) or not any(numbers):
        return Percolation()
    force, given = numbers[: case.ndim], dict(zip(faces, numbers[case.ndim :], strict=True))
    if any(force[b] for a, _ in faces for b in problem.axes if b != a):
        return Percolation()
    rises = [push * axis.length for push, axis in zip(force, case.axes, strict=True)]
    levels = pores.resting_levels(
        {a: rises[a] for a in problem.axes if case.axes[a].periodic},
        {(a, side): level - side * rises[a] for (a, side), level in given.items()},
    )
    if levels is None:
        return Percolation(has_path=True)
    terms = [problem.medium.maps.term(levels)]
    for a, (rise, count) in enumerate(zip(rises, case.cells, strict=True)):
        ramp = (own_indices(comm, count)[:, None] + 0.5) / count
        terms.append(constant(comm, case.cells, rise).with_factor(a, ramp))
    return Percolation(resting_pressure=slabs.total(terms))
