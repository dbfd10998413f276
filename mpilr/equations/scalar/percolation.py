"""Tells from the geometry alone whether anything can flow from one wall to another."""

from __future__ import annotations

import functools

import numpy as np

from mpilr.arrays import Array
from mpilr.equations.scalar.pores import ANCHORED, Pores
from mpilr.equations.scalar.sources import Sources
from mpilr.tensor.entrywise import uniform_value
from mpilr.tensor.piecewise import Map, Mask, Piecewise

NO_PATH = (
    "the conductor does not percolate: no path joins two faces of different value, so nothing flows"
)


def still_field(sources: Sources) -> Map | None:
    """`u` less its level, if insulators part the walls' uniform values and nothing else drives it.

    Collective.
    """
    problem, maps = sources.problem, sources.maps
    is_driven = sources.terms or sources.inflows or problem.held or problem.peak_speed
    if not sources.left_out or is_driven or problem.shift.most:
        return None
    faces: dict[float | None, list[tuple[int, int]]] = {}
    for wall in problem.walls:
        if wall.is_held:
            value = uniform_value(wall.given.term(problem.comm))
            faces.setdefault(value, []).append((wall.axis, wall.side))
    if len(faces) < 2:
        return None
    field: Map = Piecewise.uniform(problem.case.cells, 0.0)
    taken: Mask = Piecewise.uniform(problem.case.cells, 0.0)
    for value, own in faces.items():
        if value is None:
            return None
        anchors = {face: problem.anchors[face] for face in own}
        cells = Pores(problem.case, problem.medium, anchors, maps).cells_of([ANCHORED])
        if maps.total(maps.mask(np.minimum, taken, cells)):
            return None
        taken = maps.mask(np.maximum, taken, cells)
        field = maps.apply(functools.partial(_raised, value - problem.level), cells, field)
    return field


def _raised(value: float, inside: Array, others: Array) -> Array:
    return np.where(inside, value, others)
