"""What a solution passes through the walls and the surfaces of held regions. All is collective."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpilr.control.run import SolvedFace
from mpilr.equations.scalar.problem import Transport
from mpilr.equations.scalar.walls import end_of
from mpilr.operators.stencil import applied, applied_transposed
from mpilr.tensor import slabs
from mpilr.tensor.slabs import Term, mean


class Exchange(NamedTuple):
    faces: dict[tuple[int, int], SolvedFace]
    supplied: list[Term]  # by the held cells, for each unit of their volume


def exchange_of(problem: Transport, u: Term, has_slopes: bool = True) -> Exchange:
    """From the solution less its level. Without the slopes, the faces have only their fluxes."""
    found = {
        (wall.axis, wall.side): (
            wall.solved(u) if has_slopes else SolvedFace(np.empty(0), None, wall.flux(u))
        )
        for wall in problem.walls
    }
    held = problem.surfaces.held if problem.has_barriers else []
    absorbed = [(surface, problem.surfaces.absorbed(surface, u)) for surface in held]
    for axis, line in enumerate(problem.case.axes):
        if line.periodic:
            flux = _wrapped(problem, u, axis)
            for surface, term in absorbed:
                if surface.axis == axis:
                    flux += surface.outward * line.step * mean(applied(end_of(u, axis, 0), term))
            found[axis, 0] = SolvedFace(np.empty(0), None, -flux)
            found[axis, 1] = SolvedFace(np.empty(0), None, flux)
    faces = {place: replace(f, flux=f.flux * problem.area(place[0])) for place, f in found.items()}
    return Exchange(faces, [-applied_transposed(s.held, term) for s, term in absorbed])


def _wrapped(problem: Transport, u: Term, axis: int) -> float:
    """The flux along a periodic axis through its ends, per area."""
    first, last = (applied(end_of(u, axis, side), u) for side in (0, 1))
    ends, step = end_of(u, axis, 0), problem.case.axes[axis].step
    links, speed = problem.between_cells[axis]
    flux = slabs.dot([last, -first], applied(ends, links)) / step
    if speed:
        across = applied(ends, speed)
        flux += slabs.dot([first, last], across) / 2
        flux += problem.level * mean(across) * math.prod(first.shape)
    return flux / math.prod(first.shape)
