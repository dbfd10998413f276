"""Streamlines and field lines. They follow the computed vector, or are left out."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from mpilr.arrays import Array
from mpilr.fields.accuracy import accuracy
from mpilr.fields.collection import Collection
from mpilr.grid.axis import AXIS_NAMES
from mpilr.results.viewing.plane import PIXELS, Plane
from mpilr.values.places import Places

MOST_ARROWS = 60


def resolved_vector(
    result: Collection, plane: Plane, names: Sequence[str], noise: float, solid: Array
) -> list[Array]:
    """Two components, both masked in solids and where the vector is no longer than `noise`.

    To drop a small component alone would turn the vector along the other axis.
    """
    vector = [np.ma.getdata(plane.sample(result, name)) for name in names]
    length = np.hypot(*vector)
    is_all_noise = np.sqrt(np.mean(length**2)) <= noise
    hidden = (length <= noise) | solid | is_all_noise
    return [np.ma.masked_array(component, hidden) for component in vector]


def heat_flux(result: Collection, plane: Plane, noise: float) -> tuple[list[Array], Array]:
    """(its two components in the plane, masked as above; where all of it may be an error).

    `noise` is that of the gradient, so a good conductor magnifies it.
    """
    medium = result._catalogue.conducting.medium
    assert medium
    is_solved = plane.of_cells(medium, medium.is_solved)
    parts, slopes = [], []
    for letter, material in zip(AXIS_NAMES, medium.conductivity, strict=False):
        parts.append(np.ma.getdata(plane.sample(result, f"heat_flux_{letter}")))
        conductivity = plane.of_cells(medium, functools.partial(Places.read, source=material))
        slopes.append(parts[-1] / np.where(conductivity > 0, conductivity, np.inf))
    hidden = ~is_solved | (np.hypot(*(slopes[axis] for axis in plane.axes)) <= noise)
    is_doubtful = is_solved & (np.linalg.norm(slopes, axis=0) <= noise)
    return [np.ma.masked_array(parts[axis], hidden) for axis in plane.axes], is_doubtful


def draw_lines_along(panel: Axes, plane: Plane, vector: Sequence[Array], colour: str) -> None:
    (x, y), (u, v) = plane.coordinates, vector
    density = (1.1 / min(plane.aspect, 1) ** 0.3, 1.1 * plane.aspect**0.5)
    panel.streamplot(x, y, u, v, color=colour, linewidth=0.6, density=density, arrowsize=0.7)
    panel.set(xlim=plane.window[0], ylim=plane.window[1])


def draw_stream_contours(
    panel: Axes, result: Collection, plane: Plane, velocity: Sequence[Array], colour: str
) -> None:
    """Contours of the stream function, which close on themselves as integrated lines do not."""
    stream = np.ma.masked_array(plane.sample(result, "streamfunction"), np.ma.getmask(velocity[0]))
    levels = _stream_levels(stream.compressed(), _stream_noise(result))
    lines = panel.contour(
        *plane.coordinates, stream, levels, colors=colour, linewidths=0.7, linestyles="solid"
    )
    segments = [line for level in lines.allsegs for line in level]
    _draw_arrows(panel, plane, list(map(np.ma.getdata, velocity)), segments, colour)


def _draw_arrows(
    panel: Axes, plane: Plane, velocity: Sequence[Array], lines: Sequence[Array], colour: str
) -> None:
    """An arrowhead on each long streamline."""
    style = {"arrowstyle": "-|>", "color": colour, "linewidth": 0, "shrinkA": 0, "shrinkB": 0}
    for line in [line for line in lines if len(line) > PIXELS // 4][:MOST_ARROWS]:
        start, end = line[len(line) // 7 : len(line) // 7 + 2]
        i, j = (np.abs(x - c).argmin() for x, c in zip(plane.coordinates, start, strict=True))
        if (end - start) @ [part[j, i] for part in velocity] < 0:
            start, end = end, start
        panel.annotate("", tuple(end), tuple(start), arrowprops=style, size=9)


def _stream_noise(result: Collection) -> float:
    """Local errors of the stream function are far below the bound on the velocity's."""
    coarse = result._field("streamfunction").on_grid(
        *(np.linspace(low, high, 17) for low, high in result.box)
    )
    width = min(high - low for low, high in result.box)
    return max(1e-4 * accuracy(result, "streamfunction", width), 1e-15 * np.abs(coarse).max())


def _stream_levels(stream: Array, noise: float) -> Array:
    """Lines spread evenly over the area, and some more for weak counter-rotating eddies."""
    levels = np.quantile(stream, np.linspace(0, 1, 16)[1:-1])
    for peak in (stream.min(), stream.max()):
        is_weak = noise < abs(peak) < 0.05 * np.abs(stream).max()
        if stream.min() < 0 < stream.max() and is_weak and np.sum(levels / peak > 0) < 2:
            levels = np.append(levels, peak * np.array([0.8, 0.4, 0.08, -2]))
    return np.unique(levels)
