"""The table [grid] of a case."""

from __future__ import annotations

from typing import Any

from mpilr import limits
from mpilr.arrays import EPSILON
from mpilr.case.document.entries import is_list
from mpilr.case.document.values import Reader
from mpilr.case.equations import Equation
from mpilr.errors import InputError
from mpilr.grid.axis import Axis
from mpilr.spelling import shown

GRID_KEYS = ("cells", "box", "layout")


def read_grid(reader: Reader, grid: dict[str, Any], equation: Equation) -> dict[str, Any]:
    """Its entry in the resolved case. If it is sound, `reader.axes` are set."""
    before = len(reader.errors)
    layout, cells = equation.layouts[0], []
    with reader.at("grid.cells"):
        raw: Any = grid.get("cells")
        if not is_list(raw) or len(raw) not in (2, 3):
            got = f"got {shown(raw)}" if "cells" in grid else "it is missing"
            raise InputError(f"expected a list of two or three counts, as in [256, 256]; {got}")
        cells = [reader.count(item, 2, limits.CELLS_PER_AXIS) for item in grid["cells"]]
    box = [(0.0, 1.0)] * reader.ndim
    with reader.at("grid.box"):
        box = _box(reader, grid.get("box", box), cells)
    if len(reader.errors) == before:
        reader.axes = [Axis(*ends, count) for ends, count in zip(box, cells, strict=True)]
    with reader.at("grid.layout"):
        layout = reader.choice(grid.get("layout", layout), equation.layouts)
    return {
        "cells": cells,
        "box": [list(ends) for ends in box],
        "layout": layout,
    }


def _box(reader: Reader, raw: Any, cells: list[int]) -> list[tuple[float, float]]:
    if (
        not is_list(raw)
        or not all(is_list(ends) and len(ends) == 2 for ends in raw)
        or (cells and len(raw) != len(cells))
    ):
        raise InputError(
            f"expected a [low, high] pair for each axis of grid.cells, got {shown(raw)}"
        )
    box = [(reader.number(low), reader.number(high)) for low, high in raw]
    for (low, high), count in zip(box, cells or [1] * len(box), strict=True):
        if high <= low:
            raise InputError(f"[{low:g}, {high:g}] must ascend")
        if not limits.LENGTH[0] <= high - low <= limits.LENGTH[1]:
            raise InputError(
                "a side must be from {:g} to {:g} long; change the units".format(*limits.LENGTH)
            )
        if (high - low) / count < 1000 * EPSILON * max(abs(low), abs(high)):
            raise InputError(
                f"cells in [{low!r}, {high!r}] are too small for their coordinates; move the origin"
            )
    return box
