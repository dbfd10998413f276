"""Whether warm fluid lies under cold, and a disturbance to find out if it stays there."""

from __future__ import annotations

import math

import numpy as np

from mpilr.arrays import Array, replaced
from mpilr.case.sampling.data import Data
from mpilr.equations.flow.problem import FlowProblem
from mpilr.grid.axis import Axis
from mpilr.operators.coefficients import checked
from mpilr.operators.stencil import along_axis, applied
from mpilr.parallel.rows import own_indices
from mpilr.tensor import slabs
from mpilr.tensor.slabs import Term

# A gradient counts from this share of the temperature's span over the shortest side.
STEEP = 1e-2
# A disturbance has this share of that span.
DISTURBANCE = 0.02


def is_top_heavy(problem: FlowProblem, unknown: Term) -> bool:
    """Whether buoyancy may anywhere be able to overturn that temperature. Collective."""
    heat, case = problem.heat, problem.case
    assert heat
    steep = STEEP * heat.lift * heat.unit * heat.span / problem.width
    for axis, lift in enumerate(heat.buoyancy):
        if not lift.peak or case.cells[axis] == 1:
            continue
        points = heat.transport.space.points
        data = Data(case.buoyancy[axis], replaced(points, axis, points[axis].between))
        slopes = applied(along_axis(heat.transport.differences[axis], axis, case.ndim), unknown)
        slope = checked(data, slopes, is_signed=True)
        if np.outer((lift.least, lift.most), (slope.least, slope.most)).min() < -steep:
            return True
    return False


def disturbance(problem: FlowProblem) -> Term:
    """Of the unknown temperature. It is smooth, and has no symmetry that the box could have."""
    heat = problem.heat
    assert heat
    term, held = heat.transport.ones, {wall.axis for wall in heat.transport.walls if wall.is_held}
    for a, axis in enumerate(problem.case.axes):
        places = (own_indices(problem.comm, axis.cells) + 0.5) / axis.cells
        profile = _waves(axis, places, problem.width)
        if a in held:
            profile = (1 + profile / 2) * np.sin(np.pi * places)
        term = term.with_factor(a, profile[:, None])
    size = DISTURBANCE * heat.unit * heat.span * problem.size
    return term * (size / (slabs.norm([term]) or 1.0))


def _waves(axis: Axis, places: Array, width: float) -> Array:
    """From the longest to those of rolls as wide as the shortest side, ever weaker."""
    orders = np.arange(1, math.ceil(axis.length / width) + 2)
    angles = np.pi * np.outer(places, orders)
    waves = np.cos(2 * angles + orders) if axis.periodic else np.cos(angles)
    return 0.3 + waves @ (1 / orders)
