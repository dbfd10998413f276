"""A region's formula or callable need make sense only in the region's bounding box."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpilr.arrays import Array, Indices, without
from mpilr.case.formulas.expression import Node, clipped
from mpilr.case.value import Value
from mpilr.grid.axis import Axis
from mpilr.parallel.rows import own_rows
from mpilr.tensor.piecewise import Mask, Piecewise


def confined(value: Value, axes: Sequence[Axis], cells: Mask, on_faces: bool = False) -> Value:
    """Beyond the cells' centres, or their faces, it keeps its value there. Collective."""
    if not (value.is_function and (bounds := _bounds(cells))):
        return value
    ranges = []
    for axis, (start, stop) in zip(axes, bounds, strict=True):
        points = replace(axis.centres, offset=0.0) if on_faces else axis.centres
        ranges.append(points.at(np.array([start, stop if on_faces else stop - 1])))
    content: Any = value.content
    if isinstance(content, Node):
        return replace(value, content=clipped(content, ranges))

    def function(*coordinates: Array) -> Any:
        return content(*(np.clip(x, *ends) for x, ends in zip(coordinates, ranges, strict=True)))

    return replace(value, content=function)


def _bounds(cells: Mask) -> list[tuple[int, int]]:
    """For each axis, (the first index with any of the cells, the one after the last); or none."""
    axes = range(len(cells.shape))
    used: list[Indices] = [np.flatnonzero(cells.values.any(without(axes, axis))) for axis in axes]
    if isinstance(cells, Piecewise):
        cuts = cells.cuts
    else:
        used[0] += own_rows(cells.comm, cells.shape[0]).start
        used = list(map(np.concatenate, zip(*cells.comm.allgather(used), strict=True)))
        cuts = tuple(np.arange(length + 1) for length in cells.shape)
    return [(own[i.min()], own[i.max() + 1]) for own, i in zip(cuts, used, strict=True) if i.size]
