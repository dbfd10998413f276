"""What the errors of a flow are measured against."""

from __future__ import annotations

from typing import NamedTuple

from mpilr.arrays import EPSILON
from mpilr.equations.flow.problem import FlowProblem

# Round-off leaves this share of the stresses, for each cell along an axis.
NOISE_PER_CELL, LEAST_CELLS = 2 * EPSILON, 200


class Sizes(NamedTuple):
    """In the 2-norm."""

    velocity: float
    pressure: float
    temperature: float = 0.0  # of its unknown; as a norm, as `error_scale` has it

    def relative_to(self, scales: Sizes) -> float:
        """A field that is zero so far is wholly wrong, if it has any error."""
        pairs = zip(self, scales, strict=True)
        return max(size / (scale or size) if size else 0.0 for size, scale in pairs)


def error_scales(problem: FlowProblem, norms: Sizes, parameter: float) -> Sizes:
    """Each field's norm, or if the field vanishes, what the data could drive.

    It vanishes if it is zero to the tolerance, and round-off keeps it from being resolved.
    """
    case, width, size = problem.case, problem.width, problem.size
    tolerance, noise = case.solver.tolerance, NOISE_PER_CELL * max(*case.cells, LEAST_CELLS)
    inertia, heat = problem.inertia_at(parameter), problem.heat
    pushed = problem.driven_speed * size / width + norms.pressure
    if heat:
        pushed += parameter / problem.goal * heat.lift * heat.span * width / case.viscosity * size
    stress = pushed + norms.velocity * (1 / width + inertia * norms.velocity / size)
    drag = problem.resistance.most / case.viscosity + problem.medium.wall_drag
    must_move = problem.must_move or problem.percolation.has_path
    resistance = problem.viscosities[1] / width + width * drag
    warming = heat.unit * heat.span * size if heat else 0.0
    drives = Sizes(0.0 if must_move else pushed / resistance, stress, warming)
    return Sizes(
        *(
            drive if norm <= drive * min(tolerance, noise / tolerance) else norm
            for norm, drive in zip(norms, drives, strict=True)
        )
    )
