"""A picture of a case's regions and conductivity, which needs no solve."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from mpilr.grid.axis import AXIS_NAMES
from mpilr.results.viewing.outlines import outline_regions, section
from mpilr.results.viewing.panels import conductivity_title, draw_conductivity, frame, mark_stretch
from mpilr.results.viewing.plane import Plane, Window, plane_of
from mpilr.values.cells import Cells
from mpilr.values.medium import Medium

# In inches: the longer side of a panel, and what its labels add.
PANEL, MARGINS = 5.0, (1.8, 1.2)
LISTED_REGIONS, LEGEND_COLUMNS = 40, 4
# Strong colours first, and none of the greys, which mark insulators.
COLOURS = [colormaps["tab20"](k) for k in (*range(0, 20, 2), *range(1, 20, 2)) if k not in (14, 15)]


def geometry(
    medium: Medium, title: str, window: Window | None, cut: tuple[int, float] | None
) -> Figure:
    """In 3D with no `cut`, a row for each axis: the plane across it that meets the most regions.

    Collective, if the medium is split over the processes.
    """
    box = [[axis.start, axis.stop] for axis in medium.axes]
    planes = [plane_of(box, window, cut, "--")]
    if len(box) == 3 and not cut and (window is None or len(window) == 3):
        cuts = [(axis, _busiest(medium, axis, (window or box)[axis])) for axis in (2, 1, 0)]
        planes = [plane_of(box, window, own, "--") for own in cuts]
    has_conductivity = not (medium.regions and medium.is_uniform)
    columns = int(bool(medium.regions)) + int(has_conductivity)
    heights = [PANEL * min(plane.aspect, 1) + MARGINS[1] for plane in planes]
    legend = 0.25 * np.ceil(min(len(medium.regions), LISTED_REGIONS) / LEGEND_COLUMNS)
    size = columns * (PANEL + MARGINS[0]), sum(heights) + legend + 0.5
    figure = Figure(figsize=size, layout="constrained")
    rows = figure.subplots(len(planes), columns, squeeze=False, height_ratios=heights)
    shown: set[str] = set()
    for panels, plane in zip(rows, planes, strict=True):
        where = f" at {AXIS_NAMES[plane.cut[0]]} = {plane.cut[1]:g}" if plane.cut else ""
        if medium.regions:
            shown |= _fill_regions(panels[0], medium, plane)
            panels[0].set_title(f"regions{where}")
        if has_conductivity:
            image = plane.of_cells(medium, medium.mean_conductivity)
            draw_conductivity(panels[-1], plane, image, None)
            panels[-1].set_title(conductivity_title(medium) + where)
        outline_regions(panels[-1], medium, plane)  # In both, they would hide a thin layer.
        for panel in panels:
            mark_stretch(panel, plane)
    _add_legend(figure, medium, shown)
    figure.suptitle(title, parse_math=False, wrap=True)
    return figure


def _busiest(medium: Medium, axis: int, ends: Sequence[float]) -> float:
    """The centre of a cell between `ends`, whose plane is within the extents of most regions."""
    centres = medium.axes[axis].centres
    extents = [Cells(medium, region.cells).extent[axis] for region in medium.regions.values()]
    middles = np.array([(start + stop - 1) // 2 for start, stop in extents], int)
    counts = np.zeros(len(middles))
    for start, stop in extents:
        counts += np.where((start <= middles) & (middles < stop), 1, 0)
    places, middle = centres.at(middles), (ends[0] + ends[1]) / 2
    pairs = zip(counts, places.tolist(), strict=True)
    inside = [(count, -abs(x - middle), x) for count, x in pairs if ends[0] <= x <= ends[1]]
    return max(inside)[-1] if inside else middle


def _fill_regions(panel: Axes, medium: Medium, plane: Plane) -> set[str]:
    """The smaller over the larger, so that none hides another. Returns those that are drawn."""
    frame(panel, plane)
    layers = []
    for number, (name, region) in enumerate(medium.regions.items()):
        (x, y), inside = section(medium, plane, region.cells)
        if area := np.diff(y) @ inside @ np.diff(x):
            layers.append((-area, number, name, x, y, inside))
    for _, number, _, x, y, inside in sorted(layers, key=lambda layer: layer[:2]):
        colour = ListedColormap([COLOURS[number % len(COLOURS)]])
        panel.pcolorfast(x, y, np.ma.masked_array(inside, ~inside), cmap=colour)
    panel.set(xlim=plane.window[0], ylim=plane.window[1])
    return {layer[2] for layer in layers}


def _add_legend(figure: Figure, medium: Medium, shown: set[str]) -> None:
    patches = []
    for number, (name, region) in enumerate(list(medium.regions.items())[:LISTED_REGIONS]):
        remarks = {"held": region.is_held, "not in view": name not in shown}
        label = ", ".join([name, *(text for text, applies in remarks.items() if applies)])
        patches.append(Patch(color=COLOURS[number % len(COLOURS)], label=f" {label}"))
    if patches:
        legend = figure.legend(
            handles=patches, loc="outside lower center", ncols=LEGEND_COLUMNS, frameon=False
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
