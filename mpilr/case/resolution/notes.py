"""Tells of the features of a case's formulas that its grid misses or resizes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from mpilr import limits
from mpilr.case.formulas.expression import Node
from mpilr.case.formulas.jumps import curved_shapes
from mpilr.case.formulas.separation import has_jump
from mpilr.case.resolution.features import Feature
from mpilr.case.resolution.layers import Partition, fitting_cells
from mpilr.case.resolution.shapes import Shape
from mpilr.case.sampling.functions import restricted
from mpilr.case.value import Value
from mpilr.grid.axis import Points
from mpilr.parallel.comm import Comm

# The most times that the cells are doubled for a curved shape.
DOUBLINGS = 20


class Placed(NamedTuple):
    """A value with the points on which it is sampled."""

    value: Value
    points: Sequence[Points]
    is_material: bool = False  # so that where it is zero matters as much as where it is not


class Drawing:
    """The features of one formula. Local."""

    def __init__(self, placed: Placed) -> None:
        assert isinstance(placed.value.content, Node)
        self.key, self.points = placed.value.key, placed.points
        node = restricted(placed.value.content, self.points)
        shapes = (Shape(test, self.points) for test in curved_shapes(node))
        self.shapes = [shape for shape in shapes if shape.volume.share]
        spots = [shape.volume.inside[:, 0] for shape in self.shapes]
        self.partition = Partition(node, self.points, spots, not placed.is_material)
        cells = [line.axis.cells for line in self.points]
        curved = filter(None, (shape.changed(cells) for shape in self.shapes))
        self.changed = [*self.partition.changed(), *curved]


def resolution_notes(comm: Comm, values: Sequence[Placed], cells: Sequence[int]) -> list[str]:
    """One for each key, of its feature that changes most. Collective."""
    jumping = [
        [placed]
        for placed in values
        if isinstance(placed.value.content, Node) and has_jump(placed.value.content)
    ]
    drawings = comm.dealt(Drawing, jumping) if jumping else []
    if not any(drawing.changed for drawing in drawings):
        return []
    fitting = comm.on_root(_fitting_grid, drawings, cells)
    cure = f"grid.cells = {fitting} would fit" if fitting else "no grid is fine enough for it"
    by_key: dict[str, list[Feature]] = {}
    for drawing in drawings:
        by_key.setdefault(drawing.key, []).extend(drawing.changed)
    return [
        f"{key}: {_finding(max(features, key=_severity))}; {cure}"
        for key, features in by_key.items()
        if features
    ]


def _severity(feature: Feature) -> tuple[bool, float]:
    return feature.change == -1, round(abs(feature.change), 6)


def _finding(feature: Feature) -> str:
    subject = f"the {feature.noun} {feature.place}"
    if feature.change == -1:
        return f"the grid misses {subject}, which so has no effect"
    if feature.change >= 1:
        return f"the grid makes {subject} {1 + feature.change:.3g} times as large"
    comparison = "larger" if feature.change > 0 else "smaller"
    return f"the grid makes {subject} {100 * abs(feature.change):.3g} % {comparison}"


def _fitting_grid(drawings: Sequence[Drawing], given: Sequence[int]) -> list[int] | None:
    layers = [[(d.points[a], d.partition.spans(a)) for d in drawings] for a in range(len(given))]
    shapes = [shape for drawing in drawings for shape in drawing.shapes]
    cells = list(given)
    for _ in range(DOUBLINGS):
        cells = list(map(fitting_cells, layers, cells))
        if max(cells) > limits.CELLS_PER_AXIS:
            break
        coarse = {a for shape in shapes if shape.changed(cells) for a in shape.axes}
        if not coarse:
            return cells
        cells = [2 * count if a in coarse else count for a, count in enumerate(cells)]
    return None
