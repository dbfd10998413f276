"""Boundary values of fields that live on nodes along every axis.

Walls share their edges and corners there, so one rule has to say whose value counts. The
results are terms that hold the values on the boundary nodes and are zero inside.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from mpilr.arrays import Array
from mpilr.case.sampling.data import Data
from mpilr.grid.line import End, Line
from mpilr.grid.space import Space, on_wall
from mpilr.parallel.rows import own_rows, unit_vector
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.tucker import Tensor, contracted, outer

Faces = Mapping[tuple[int, int], Data]  # by (axis, side)


def scalar_walls(space: Space, faces: Faces) -> list[Tensor]:
    """Where faces meet, the node takes the mean of their values."""
    terms = []
    for (axis, _), wall in _placed(space, faces).items():
        ends = [None if a == axis else _ends(space, a) for a in range(space.ndim)]
        terms.append(wall.scaled([None if e is None else 1 - e / 2 for e in ends]))
        if space.ndim == 3:  # A corner has got a quarter, and is due a third.
            terms.append(wall.scaled(ends) * (1 / 3 - 1 / 4))
    return terms


def velocity_walls(space: Space, faces: Faces, component: int) -> list[Tensor]:
    """A face owns its normal component; along an edge that runs with it, the slower wall wins."""
    walls = _placed(space, faces)
    inside = [1 - _ends(space, axis) for axis in range(space.ndim)]
    terms = [
        wall
        if axis == component
        else wall.scaled([None if a == axis else m for a, m in enumerate(inside)])
        for (axis, _), wall in walls.items()
    ]
    shape = [points.count for points in space.points]
    for first, second in itertools.combinations(walls, 2):
        if len({first[0], second[0], component}) == 3:
            vectors: list[Array | None] = [None] * space.ndim
            for axis, side in (first, second):
                vectors[axis] = unit_vector(space.comm, shape[axis], -side)
            one, other = (fibre([walls[face]], vectors) for face in (first, second))
            slower = np.where(np.abs(one) <= np.abs(other), one, other) * inside[component]
            terms.append(outer(space.comm, shape, [slower if v is None else v for v in vectors]))
    return terms


def fibre(terms: Sequence[Term], vectors: Sequence[Array | None]) -> Array:
    """Own rows of a sum contracted with a vector along all axes but the one that has None."""
    free = next(axis for axis, vector in enumerate(vectors) if vector is None)
    columns = [None if vector is None else vector[:, None] for vector in vectors]
    parts = [
        term.projected(columns).ravel()[own_rows(term.comm, term.shape[free])]
        if isinstance(term, Slabs)
        else contracted(term, vectors).factors[free][:, 0]
        for term in terms
    ]
    return np.sum(parts, axis=0)


def difference(values: Tensor, space: Space, axis: int) -> Tensor:
    """From nodes to centres: the difference along `axis`, averaged along the others. Collective."""
    for a, line in enumerate(space.lines):
        operator = functools.partial(_difference, line.step) if a == axis else _average
        values = values.mapped(a, operator, line.axis.cells)
    return values


def difference_space(space: Space, axis: int) -> Space:
    """Where differences along `axis` live: cosines along it, sines along the others."""
    ends = [End.NEUMANN if a == axis else End.DIRICHLET for a in range(space.ndim)]
    lines = (
        Line(line.axis, (end, end), averaged=True, conductivity=line.conductivity)
        for line, end in zip(space.lines, ends, strict=True)
    )
    return Space(space.comm, tuple(lines))


def averaged_lift(walls: Sequence[Tensor], space: Space, axis: int) -> list[Tensor]:
    """The spectrum of what `walls` add to the right-hand side through differences along `axis`."""
    centres = difference_space(space, axis)
    symbol = centres.derivative(axis)
    return [-centres.forward(difference(wall, space, axis)).scaled(symbol) for wall in walls]


def _placed(space: Space, faces: Faces) -> dict[tuple[int, int], Tensor]:
    return {
        face: on_wall(term, *face, space.points)
        for face, data in faces.items()
        for term in data.tensors
    }


def _ends(space: Space, axis: int) -> Array:
    count = space.points[axis].count
    return unit_vector(space.comm, count, 0) + unit_vector(space.comm, count, -1)


def _difference(step: float, columns: Array) -> Array:
    return (columns[1:] - columns[:-1]) / step


def _average(columns: Array) -> Array:
    return (columns[1:] + columns[:-1]) / 2
