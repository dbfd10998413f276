"""What a user should know of a velocity that carries `u`. All is collective."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from mpilr.arrays import replaced
from mpilr.case.sampling.data import Data
from mpilr.grid.axis import AXIS_NAMES
from mpilr.operators.coefficients import checked, quotient
from mpilr.operators.stencil import STABLE_PECLET
from mpilr.tensor import slabs
from mpilr.tensor.entrywise import entrywise
from mpilr.tensor.skeleton import Accuracy

if TYPE_CHECKING:
    from mpilr.equations.scalar.problem import Transport

ROUGHLY = Accuracy(1e-3, 0.0, 64)
# Sampling leaves a flow a small divergence. One counts from this share of its own terms, and
# from this share of the speed over the length of the box.
SHARE_OF_TERMS, SHARE_OF_SPEED = 0.01, 1e-4


def coarse_grid_notes(problem: Transport) -> Iterator[str]:
    case = problem.case
    moving = [axis for axis, part in enumerate(problem.velocity) if part.peak]
    for axis in moving:
        step, (links, speed) = case.axes[axis].step, problem.between_cells[axis]
        conductivity = problem.conductivities[axis]
        peclet = problem.velocity[axis].peak * step / conductivity.least
        if peclet > STABLE_PECLET and conductivity.least < conductivity.most:
            assert speed
            ratio = entrywise(quotient, [speed, links], ROUGHLY).tensor
            points = replaced(problem.space.points, axis, problem.space.points[axis].between)
            peclet = step * checked(Data(case.velocity[axis], points), ratio, is_signed=True).peak
        if peclet > STABLE_PECLET:
            cells = math.ceil(case.cells[axis] * peclet / STABLE_PECLET)
            yield (
                f"the grid is too coarse for central differences: a cell's Péclet number "
                f"along {AXIS_NAMES[axis]} is up to {peclet:.3g}, so {case.unknown} may oscillate; "
                f"{cells} cells along that axis would bring it down to {STABLE_PECLET:g}"
            )


def blocked_flow_note(blocked_speed: float, peak_speed: float) -> str:
    if blocked_speed <= SHARE_OF_SPEED * peak_speed:
        return ""
    return (
        f"velocity runs into cells that do not conduct, at up to {blocked_speed:.3g}; "
        "it carries nothing through them, so the fluxes will not balance the sources"
    )


def divergence_terms(problem: Transport) -> list[slabs.Term]:
    """Of the velocity."""
    return [
        part.term.mapped(a, axis.nodes.differences, axis.cells)
        for a, (part, axis) in enumerate(zip(problem.velocity, problem.case.axes, strict=False))
        if part.peak and not problem.is_solenoidal
    ]


def divergence_note(problem: Transport) -> str:
    """Empty if the velocity has none to speak of."""
    case, size = problem.case, math.sqrt(math.prod(problem.case.cells))
    if not (terms := divergence_terms(problem)):
        return ""
    divergence = slabs.norm(terms) / size
    rate = max(
        part.peak / axis.length for part, axis in zip(problem.velocity, case.axes, strict=True)
    )
    if divergence <= SHARE_OF_SPEED * rate:
        return ""
    if divergence <= SHARE_OF_TERMS * sum(slabs.norm([term]) for term in terms) / size:
        return ""
    return (
        f"velocity has a divergence, of {divergence:.3g} in the root mean square, so "
        f"velocity·∇{case.unknown} does not conserve {case.unknown}, and the fluxes will not "
        "balance the sources"
    )
