"""Makes wall velocities solvable on the semi-staggered layout.

No interior velocity there has a divergence that alternates along two axes, so the data must
have none. The defect is traced to the corner, and in 3D the edge, that causes it, and removed
at the wall nodes next to it. A unit lid becomes 0, ½, 1, ..., 1, ½, 0, which is second order.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.special

from mpilr.arrays import Array
from mpilr.equations.nodal.walls import difference, fibre
from mpilr.grid.space import Space
from mpilr.parallel.rows import map_columns, own_indices, unit_vector
from mpilr.tensor.slabs import Term, dot
from mpilr.tensor.tucker import Tensor, dots, outer

# Changes below this fraction of the flow's speed are round-off.
NEGLIGIBLE = 1e-14


@dataclass(frozen=True)
class Window:
    """The alternating pattern on own cells of an axis, faded out away from the given sides."""

    pattern: Array
    sides: tuple[int, ...]


def remove_defect(
    space: Space, walls: list[list[Tensor]], divergence: Sequence[Term], speed: float
) -> float:
    """Append changes to each component's `walls`, and return the largest. Collective."""
    windows = [_windows(space, axis) for axis in range(space.ndim)]
    largest = 0.0
    # Corners come first: only then can the defect along an edge be written as an average.
    for edges in [[None], range(3)][: space.ndim - 1]:
        defect: list[Term] = [
            difference(wall, space, c) for c, terms in enumerate(walls) for wall in terms
        ]
        defect += [-term for term in divergence]
        for edge in edges if defect else ():
            axes = [axis for axis in range(space.ndim) if axis != edge]
            for chosen in itertools.product(*(windows[axis] for axis in axes)):
                for component, change in _changes(
                    space, walls, defect, dict(zip(axes, chosen, strict=True))
                ):
                    size = change.magnitude()
                    if size > NEGLIGIBLE * speed:
                        walls[component].append(change)
                        largest = max(largest, size)
    return largest


def _windows(space: Space, axis: int) -> list[Window]:
    cells = space.modes[axis]
    mine = own_indices(space.comm, cells)
    alternating = 1.0 - 2 * (mine % 2)
    if cells < 4:
        return [Window(alternating, (0, 1))]
    # A binomial fade is Euler's summation of an alternating series: smooth data leave no trace.
    fade = scipy.special.bdtr(np.clip(mine - 2, 0, cells - 4), cells - 4, 0.5)
    fade[mine < 2] = 0.0
    return [Window(alternating * (1 - fade), (0,)), Window(alternating * fade, (1,))]


def _changes(
    space: Space, walls: list[list[Tensor]], defect: list[Term], windows: dict[int, Window]
) -> list[tuple[int, Tensor]]:
    """Changes that cancel the defect under `windows`, mostly on the walls that move."""
    comm, shape = space.comm, [points.count for points in space.points]
    patterns = [windows[a].pattern if a in windows else None for a in range(space.ndim)]
    if len(windows) == space.ndim:
        amount = dot(defect, outer(comm, space.modes, [w.pattern for w in windows.values()]))
        profile = np.empty(0)
    else:
        (cells,) = (space.modes[a] for a in range(space.ndim) if a not in windows)
        amount = 1.0
        profile = map_columns(
            comm, fibre(defect, patterns)[:, None], cells, _undo_average, cells + 1
        )[:, 0]

    options = []
    for component, *sides in itertools.product(windows, *(w.sides for w in windows.values())):
        place: list[Array | None] = [None] * space.ndim
        effect = 1.0
        for axis, side in zip(windows, sides, strict=True):
            cells = space.modes[axis]
            depth = 1 if axis == component else 0
            node = cells - depth if side else depth
            place[axis] = unit_vector(comm, cells + 1, node)
            sign = (-1.0) ** max(node - 1, 0)
            effect *= sign * (2 / space.lines[axis].axis.step if axis == component else 0.5)
        change = outer(comm, shape, [profile if v is None else v for v in place], -amount / effect)
        options.append((component, change, _speed_squared(walls[component], place, change)))
    whole = math.fsum(speed for _, _, speed in options)
    return [
        (c, change * (speed / whole if whole else 1 / len(options))) for c, change, speed in options
    ]


def _speed_squared(walls: list[Tensor], place: Sequence[Array | None], change: Tensor) -> float:
    if not walls:
        return 0.0
    if all(vector is not None for vector in place):
        return float(
            dots(
                walls,
                [Tensor(change.comm, change.shape, np.ones_like(change.core), change.factors)],
            )[0]
            ** 2
        )
    return float(change.comm.sum(np.sum(fibre(walls, place) ** 2, keepdims=True))[0])


def _undo_average(cells: Array) -> Array:
    """Node values, zero at both ends, whose averages over each cell are `cells`."""
    signs = (1.0 - 2 * (np.arange(len(cells)) % 2))[:, None]
    nodes = np.zeros((len(cells) + 1, cells.shape[1]))
    nodes[1:-1] = (2 * signs * np.cumsum(signs * cells, axis=0))[:-1]
    return nodes
