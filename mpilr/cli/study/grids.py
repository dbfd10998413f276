"""The grids of a convergence study: alike in shape, and with cell faces on the case's edges.

A grid that moves an edge solves another problem, and its numbers would spoil an extrapolation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from mpilr import limits
from mpilr.case.formulas.expression import Node
from mpilr.case.formulas.jumps import planes
from mpilr.case.formulas.separation import has_curved_jump
from mpilr.case.model import Case
from mpilr.case.value import DataFile
from mpilr.errors import InputError
from mpilr.grid.axis import AXIS_NAMES

Cells = tuple[int, ...]

# Three grids give an order, and a fourth shows whether it is steady.
GRIDS = 4
# The finest over the coarsest, if that leaves it this many cells along its longest axis.
SPAN, AMPLE_CELLS = 8, 12
LEAST_CELLS = 2
# An edge within this share of a cell lies on its face.
ON_FACE = 1e-6


class Ladder(NamedTuple):
    grids: list[Cells]  # from the coarsest to the finest
    obstacle: str = ""  # why their numbers have no limit to be trusted
    note: str = ""


def ladder(case: Case) -> Ladder:
    """Local."""
    _refuse_arrays(case)
    formulas = {value.key: value.in_space.content for value in case.inputs}
    nodes = {key: node for key, node in formulas.items() if isinstance(node, Node)}
    periods, obstacle = _periods(case, nodes)
    if curved := [key for key, node in nodes.items() if has_curved_jump(node)]:
        obstacle = f"{curved[0]} has a curved or slanted edge, which each grid cuts in other steps"
    if obstacle:
        periods = [1] * case.ndim
    grids = _similar_grids(case.cells, periods)
    if max(grids[-1]) > limits.CELLS_PER_AXIS:
        raise InputError(f"grid.cells: too few grids up to {limits.CELLS_PER_AXIS} cells fit")
    return Ladder(grids, obstacle, _note(case.cells, grids[-1], periods))


def _refuse_arrays(case: Case) -> None:
    for value in [*case.inputs, *case.exact.values()]:
        if isinstance(value.content, DataFile) and value.content.field is None:
            raise InputError(
                f"{value.key}: the array in {value.content.path} fits one grid only, and a "
                "convergence study needs several; give a formula, or study another key by --vary"
            )


def _periods(case: Case, nodes: dict[str, Node]) -> tuple[list[int], str]:
    """(the fewest cells along each axis that keep every edge; or why there are no such)."""
    periods = [1] * case.ndim
    for a, axis in enumerate(case.axes):
        for key, node in nodes.items():
            for edge in planes(node, a, axis):
                share = float(edge - axis.start) / axis.length
                nearest = Fraction(share).limit_denominator(axis.cells)
                periods[a] = math.lcm(periods[a], nearest.denominator)
                if abs(share - nearest) * axis.cells > ON_FACE or periods[a] > axis.cells:
                    return periods, (
                        f"no grid of up to {axis.cells} cells along {AXIS_NAMES[a]} has faces on "
                        f"all edges, such as that of {key} at {AXIS_NAMES[a]} = {edge:.6g}, so "
                        "each solves another geometry. Use more cells, or rounder coordinates"
                    )
    return periods, ""


def _similar_grids(cells: Cells, periods: Sequence[int]) -> list[Cells]:
    """Multiples of one grid, so that all axes are refined in the same ratios."""
    pairs = list(zip(cells, periods, strict=True))
    if all(count % period == 0 for count, period in pairs):
        most = math.gcd(*(count // period for count, period in pairs))
        if grids := _multiples([count // most for count in cells], most):
            return grids
    fewest = [max(period, LEAST_CELLS) for period in periods]
    room = min(count // least for count, least in zip(cells, fewest, strict=True))
    most = max(GRIDS, min(SPAN, room))
    unit = [
        max(least, count // (most * period) * period)
        for (count, period), least in zip(pairs, fewest, strict=True)
    ]
    return _multiples(unit, most)


def _multiples(unit: Sequence[int], most: int) -> list[Cells]:
    """In nearly equal ratios, up to `most` times the unit. None, if there are too few."""
    least = max(round(most / SPAN), math.ceil(AMPLE_CELLS / max(unit)))
    least = max(min(least, most - GRIDS + 1), math.ceil(LEAST_CELLS / min(unit)))
    if most - least < GRIDS - 1:
        return []
    # All even or all odd, a peak in the middle lies alike between the points of every grid.
    step = 2 if most - least >= 2 * GRIDS else 1
    factors = [least + (most - least) % step]
    for left in range(GRIDS - 1, 0, -1):
        ideal = factors[-1] * (most / factors[-1]) ** (1 / left)
        factors.append(factors[-1] + step * max(1, round((ideal - factors[-1]) / step)))
    return [tuple(factor * count for count in unit) for factor in factors]


def _note(cells: Cells, finest: Cells, periods: Sequence[int]) -> str:
    if finest == cells:
        return ""
    if any(count % period for count, period in zip(cells, periods, strict=True)):
        cause = "has an edge inside a cell"
    elif max(periods) > 1:
        cause = "has too few coarser copies that keep every edge"
    else:
        cause = "has too few coarser copies"
    note = f"the case's grid {cause}, so the study goes up to grid.cells = {list(finest)}"
    if any(new > old for new, old in zip(finest, cells, strict=True)):
        return f"{note}, which is finer"
    return note
