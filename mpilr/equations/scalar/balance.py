"""Where nothing holds `u`, the sources must balance the fluxes through the walls."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mpilr.arrays import Array, replaced
from mpilr.case.formulas.expression import Node, combine, evaluate, substitute
from mpilr.case.sampling.data import Data
from mpilr.case.value import Value
from mpilr.equations import balance
from mpilr.equations.scalar.walls import Wall
from mpilr.operators.coefficients import derived
from mpilr.operators.stencil import Stencil, along_axis, applied, picking
from mpilr.tensor import slabs

if TYPE_CHECKING:
    from mpilr.equations.scalar.problem import Transport

ADVICE = "With no Dirichlet or Robin face and no shift, sources and wall fluxes must balance."
# A wall's conductivity is taken this share of its coordinate inside, since it may jump there.
JUST_INSIDE = 1e-14
# Of the change from cell to cell, what is allowed from the last cell to the wall.
WALL_CHANGE = 0.6


def require_balance(problem: Transport, sources: Sequence[Data]) -> None:
    """Judged by the conductivity on the walls, not by that of the cells. Collective."""
    parts, slack = [(1.0, source) for source in sources], 0.0
    parts += [(1.0, wall.given) for wall in problem.walls if wall.kind == "influx"]
    for wall in _neumann_walls(problem):
        conductivity = problem.case.coefficient("conductivity", wall.axis)
        flux = wall.conducted
        if conductivity.is_function and wall.given.value.is_function and not problem.case.regions:
            value = _flux_function(problem, conductivity, wall)
        else:
            value, slack = Value(wall.given.value.key, flux), slack + _doubt(problem, wall)
        parts.append((1.0, replace(wall.given, value=value, terms=(flux,), totals=None)))
    what = "the integral of f plus that of the flux through the walls"
    balance.require_balance(problem.comm, parts, what, ADVICE, slack=slack)


def wall_flux_doubt(problem: Transport) -> float:
    """By how much the walls' total flux may differ, as it is taken in their cells. Collective."""
    return math.fsum(_doubt(problem, wall) for wall in _neumann_walls(problem))


def _neumann_walls(problem: Transport) -> Iterator[Wall]:
    return (wall for wall in problem.walls if wall.kind == "neumann" and wall.given.terms)


def _flux_function(problem: Transport, conductivity: Value, wall: Wall) -> Value:
    axis, slope = problem.case.axes[wall.axis], wall.given.value
    offset = JUST_INSIDE * max(abs(axis.start), abs(axis.stop))
    inside = axis.stop - offset if wall.side else axis.start + offset
    if isinstance(conductivity.content, Node) and isinstance(slope.content, Node):
        on_wall = substitute(conductivity.content, wall.axis, inside)
        return Value(slope.key, combine("product", on_wall, slope.content))

    def flux(*x: Array) -> Array:
        moved = replaced(x, wall.axis, np.full_like(x[0], inside))
        return _at(conductivity, moved) * _at(slope, x)

    return Value(slope.key, flux)


def _at(value: Value, x: tuple[Array, ...]) -> Array:
    content = value.content
    return content(*x) if callable(content) else evaluate(content, x)  # type: ignore[arg-type]


def _doubt(problem: Transport, wall: Wall) -> float:
    """Half a cell further, a smooth conductivity changes about half as much as to the next cell."""
    case, line = problem.case, problem.case.axes[wall.axis]

    def behind(depth: int) -> slabs.Term:
        index = max(line.cells - 1 - depth, 0) if wall.side else min(depth, line.cells - 1)
        layer = Stencil(problem.comm, picking([index], line.cells))
        return applied(
            along_axis(layer, wall.axis, case.ndim), problem.conductivities[wall.axis].term
        )

    def flux_change(first: Array, second: Array, third: Array, slope: Array) -> Array:
        # The minmod limiter: a jump or noise between the cells says nothing of the wall.
        near, far = first - second, second - third
        return np.clip(near, np.minimum(far, 0), np.maximum(far, 0)) * slope

    change = derived(flux_change, wall.conductivity, behind(1), behind(2), wall.given.terms[0])
    area = math.prod(axis.length for axis in case.axes) / line.length
    return WALL_CHANGE * abs(slabs.mean(change)) * area
