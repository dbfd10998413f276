"""What a user should know of a flow's grid and of its solids."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from mpilr.arrays import along, without
from mpilr.case.model import Case
from mpilr.control.run import SolvedField
from mpilr.grid.axis import AXIS_NAMES, COMPONENTS
from mpilr.operators.stencil import STABLE_PECLET
from mpilr.values.extrema import coarse_indices
from mpilr.values.shared import shared_term
from mpilr.values.terms import TermSum

# A flow passes through a solid if this share of it does.
LEAK = 0.05
# A drag counts as solid from this multiple of the least resistance to the flow.
SOLID = 300.0
# The flow must also reach no further into it than so many cells, or this share of the box.
SOLID_DEPTH_CELLS, SOLID_DEPTH_SHARE = 1.05, 3e-3


def coarse_grid_note(case: Case, reynolds_per_length: Sequence[float]) -> str:
    """For each component's density × speed / viscosity. Empty if the grid is fine enough."""
    numbers = [rate * axis.step for rate, axis in zip(reynolds_per_length, case.axes, strict=True)]
    if (worst := max(numbers)) <= STABLE_PECLET:
        return ""
    pairs = zip(case.cells, numbers, strict=True)
    cells = [max(n, math.ceil(n * number / STABLE_PECLET - 1e-6)) for n, number in pairs]
    return (
        "the grid is too coarse for central differences: a cell's Reynolds number along "
        f"{AXIS_NAMES[numbers.index(worst)]} is up to {worst:.3g}, so the flow may "
        f"oscillate; grid.cells = {cells} would bring it down to {STABLE_PECLET:g}"
    )


def leak_note(case: Case, fields: Mapping[str, SolvedField], least_shift: float) -> str:
    """Empty unless much of the flow across some plane goes through a solid.

    It is judged on a sample of the cells. Collective.
    """
    width, cell = min(axis.length for axis in case.axes), max(axis.step for axis in case.axes)
    depth = max(SOLID_DEPTH_CELLS * cell, SOLID_DEPTH_SHARE * width)
    solid_shift = max(case.viscosity / depth**2, SOLID * (case.viscosity / width**2 + least_shift))
    values = {name: TermSum([shared_term(f.tensor, f.points)]) for name, f in fields.items()}
    drag, comm = values["shift"], fields["shift"].tensor.comm
    axes = range(len(drag.points))
    sample = comm.broadcast([coarse_indices(drag, axis) for axis in axes])
    is_solid = comm.broadcast(drag.block(sample) >= solid_shift)
    if is_solid.all() or not is_solid.any():
        return ""
    places = [points.at(indices) for points, indices in zip(drag.points, sample, strict=True)]
    widths = [along(np.gradient(x), axis, len(axes)) for axis, x in enumerate(places)]
    leaks, whole = [], 0.0
    for axis in axes:
        flux = values[COMPONENTS[axis]].on_grid(places) * math.prod(without(widths, axis))
        through = np.where(is_solid, np.abs(flux), 0.0).sum(axis=without(axes, axis))
        leaks.append((float(through.max()), axis, float(places[axis][through.argmax()])))
        whole = max(whole, float(np.abs(flux).sum(axis=without(axes, axis)).max()))
    (leak, axis, place), whole = comm.broadcast((max(leaks), whole))
    if leak <= LEAK * whole:
        return ""
    return (
        f"shift: {100 * leak / whole:.0f} % of the flow is forced through a solid, near "
        f"{AXIS_NAMES[axis]} = {place:.3g}, so the pressure there depends on the drag that you "
        "chose; unless that region is meant to be porous, give it solid = true, and leave the "
        "flow a way round it"
    )
