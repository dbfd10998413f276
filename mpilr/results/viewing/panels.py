"""One field in one panel, resampled from its factors. Drawing needs no display."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from mpilr.arrays import Array
from mpilr.fields.accuracy import accuracy
from mpilr.fields.collection import Collection
from mpilr.grid.axis import AXIS_NAMES, COMPONENTS
from mpilr.results.viewing.colours import colour_limits, denoised
from mpilr.results.viewing.lines import (
    draw_lines_along,
    draw_stream_contours,
    heat_flux,
    resolved_vector,
)
from mpilr.results.viewing.outlines import outline_regions
from mpilr.results.viewing.plane import Plane
from mpilr.results.viewing.solids import cover, mark_drag, mark_solids
from mpilr.values.medium import Medium

# Still fluid gets a remark past this share of the picture.
STILL_SHARE = 0.02
# A window of fewer cells across shows their edges; one of very few also gets a remark.
FEW_CELLS, VERY_FEW_CELLS = 32, 10
# A conductivity or a viscosity that spans this factor gets a logarithmic scale.
LOG_CONTRAST, LOG_VISCOSITY_CONTRAST = 30, 3
TITLES = {
    "p": "pressure",
    "T": "temperature",
    "T_gradient": "temperature gradient",
    "shear_rate": "shear rate",
    "streamfunction": "stream function",
    "heat_flux": "heat flux",
}

Limits = tuple[float, float]


def draw(
    panel: Axes, result: Collection, plane: Plane, name: str, limits: Limits | None = None
) -> None:
    """Colours, under streamlines or field lines where those belong, else under faint contours."""
    medium = result._catalogue.part_with(name).medium
    if medium and name.startswith("conductivity") and name in result.derived:
        draw_conductivity(panel, plane, plane.sample(result, name), limits)
        panel.set_title(conductivity_title(medium) if name == "conductivity" else name)
        _mark_scale(panel, result, plane)
    elif name == "viscosity" and (image := plane.by_cell(result, name)).min() > 0:
        _draw_viscosity(panel, result, plane, image, limits)
    else:
        _draw_field(panel, result, plane, name, limits)
    if medium:
        outline_regions(panel, medium, plane)


def conductivity_title(medium: Medium) -> str:
    return "conductivity" if medium.is_isotropic else "conductivity, mean of the axes"


def draw_conductivity(panel: Axes, plane: Plane, image: Array, limits: Limits | None) -> None:
    """Cell by cell, with insulators in grey."""
    is_insulator = image <= 0
    if not is_insulator.all():
        image = np.ma.masked_where(is_insulator, image)
    _draw_material(panel, plane, image, limits, LOG_CONTRAST)
    cover(panel, plane, is_insulator)
    if is_insulator.any():
        _remark(panel, "grey: insulators")


def _draw_viscosity(
    panel: Axes, result: Collection, plane: Plane, image: Array, limits: Limits | None
) -> None:
    if not (solid := mark_solids(panel, result, plane)).all():
        image = np.ma.masked_where(solid, image)
    _draw_material(panel, plane, image, limits, LOG_VISCOSITY_CONTRAST)
    panel.set_title("viscosity")
    _mark_scale(panel, result, plane)


def _draw_material(
    panel: Axes, plane: Plane, image: Array, limits: Limits | None, log_contrast: float
) -> None:
    low, high = limits or (float(image.min()), float(image.max()))
    if high - low <= 1e-12 * high:
        low, high = 0.0, 2 * high or 1.0
    _draw_image(panel, plane, image, (low, high), is_log=0 < log_contrast * low <= high)


def _draw_field(
    panel: Axes, result: Collection, plane: Plane, name: str, limits: Limits | None
) -> None:
    title, width = TITLES.get(name, name), min(high - low for low, high in plane.window)
    image, remark = plane.sample(result, name), ""
    is_heat_flux = name.startswith("heat_flux") and name in result.derived
    part, solid = result._catalogue.part_with(name), np.array(False)
    if part is not result._catalogue.heat:  # Heat passes through solids.
        solid = mark_drag(panel, result, plane) if name != "shift" else solid
        solid = solid | mark_solids(panel, result, plane)
    if (is_left_out := np.ma.getmaskarray(image)).any():
        cover(panel, plane, is_left_out)
        solid = solid | is_left_out
    if not (is_heat_flux or is_left_out.all()):
        image, remark = denoised(image, accuracy(result, name, width), title)
    image = np.ma.getdata(image)
    if solid.all():
        remark = "all of this is solid"
    elif solid.any():
        image = np.ma.masked_where(solid, image)
    low, high = limits = limits or colour_limits(result, plane, name, image)
    colour = _draw_image(panel, plane, image, limits)
    panel.set_title(title, parse_math=False)
    _mark_scale(panel, result, plane)
    _remark(panel, remark)
    if is_left_out.any() and not part.is_flow:
        _remark(panel, "grey: insulators, and pores that nothing holds")
    if is_heat_flux:
        _draw_heat_flux(panel, result, plane, name, colour, solid)
    elif name in ("speed", "streamfunction") and name in result.derived:
        _draw_streamlines(panel, result, plane, colour, bool(image.any()), solid)
    elif name == part.gradient_name and name in result.derived:
        _draw_field_lines(panel, result, plane, colour, solid)
    elif np.ptp(image) > 1e-12 * max(-low, high):
        style: dict[str, Any] = {
            "colors": "black",
            "linewidths": 0.4,
            "alpha": 0.35,
            "linestyles": "solid",
        }
        panel.contour(*plane.coordinates, image, np.linspace(low, high, 18)[1:-1], **style)


def _remark(panel: Axes, text: str) -> None:
    if text:
        panel.set_xlabel(f"{panel.get_xlabel()}\n{text}", parse_math=False)


def _draw_image(
    panel: Axes, plane: Plane, image: Array, limits: Limits, is_log: bool = False
) -> str:
    """Returns a colour for lines on top."""
    (low, high), (x, y) = limits, plane.window
    least, greatest = float(image.min()), float(image.max())
    shown = panel.imshow(
        image,
        origin="lower",
        extent=(x[0], x[1], y[0], y[1]),
        aspect="auto",
        cmap="RdBu_r" if low == -high else "viridis",
        norm=LogNorm(low, high) if is_log else Normalize(low, high),
    )
    frame(panel, plane)
    extend = ("neither", "min", "max", "both")[(least < low) + 2 * (greatest > high)]
    thickness = 0.04 * plane.aspect ** (0.6 if plane.aspect < 1 else 1)
    bar = panel.inset_axes((1 + thickness, 0, thickness, 1))
    ticks = [least] if least == greatest and low < least < high else None
    panel.figure.colorbar(shown, cax=bar, extend=extend, ticks=ticks)
    if not is_log:
        bar.ticklabel_format(scilimits=(-2, 4))
    bar.yaxis.set_offset_position("left")
    return "black" if low == -high else "white"


def frame(panel: Axes, plane: Plane) -> None:
    panel.set_box_aspect(plane.aspect)
    panel.set(xlabel=AXIS_NAMES[plane.axes[0]], ylabel=AXIS_NAMES[plane.axes[1]])
    panel.ticklabel_format(scilimits=(-2, 4))
    panel.locator_params(axis="x", nbins=5 if plane.aspect < 2 else 2)
    panel.locator_params(axis="y", nbins=5)


def mark_stretch(panel: Axes, plane: Plane) -> None:
    stretch = plane.aspect / plane.true_aspect
    if abs(stretch - 1) > 0.01:
        letter = AXIS_NAMES[plane.axes[stretch > 1]]
        _remark(panel, f"{letter} is stretched {max(stretch, 1 / stretch):.3g} times")


def _mark_scale(panel: Axes, result: Collection, plane: Plane) -> None:
    """Say where the picture is not to scale, or shows more detail than the grid has."""
    mark_stretch(panel, plane)
    counts, is_zoomed = [], False
    for axis, (low, high), step in zip(plane.axes, plane.window, plane.steps(result), strict=True):
        counts.append((high - low) / step)
        if counts[-1] < min(FEW_CELLS, result.attrs["cells"][axis] - 0.5):
            start, is_zoomed = result.box[axis][0], is_zoomed or counts[-1] < VERY_FEW_CELLS
            line = panel.axvline if axis == plane.axes[0] else panel.axhline
            for edge in np.arange(math.ceil((low - start) / step), (high - start) / step):
                line(start + edge * step, color="grey", linewidth=0.5, linestyle=":")
    if is_zoomed:
        _remark(panel, f"only {counts[0]:.3g} × {counts[1]:.3g} cells: the detail is interpolated")


def _draw_streamlines(
    panel: Axes, result: Collection, plane: Plane, colour: str, is_moving: bool, solid: Array
) -> None:
    """Wherever the flow in the plane exceeds its accuracy."""
    names = [COMPONENTS[axis] for axis in plane.axes]
    noise = math.hypot(*(accuracy(result, name) for name in names))
    velocity = resolved_vector(result, plane, names, noise, solid)
    is_still = np.ma.getmaskarray(velocity[0])
    if (is_still & ~solid).mean() > STILL_SHARE and is_moving:
        where = "no flow in this plane" if is_still.all() else "no streamlines where flow is"
        _remark(panel, f"{where} {'above' if is_still.all() else 'below'} {noise:.0e}")
    if is_still.all():
        return
    panel.set_title(f"streamlines and {panel.get_title()}")
    if "streamfunction" in result.derived:
        draw_stream_contours(panel, result, plane, velocity, colour)
    else:
        draw_lines_along(panel, plane, velocity, colour)


def _draw_field_lines(
    panel: Axes, result: Collection, plane: Plane, colour: str, solid: Array
) -> None:
    """Wherever the gradient in the plane exceeds its accuracy."""
    gradient = result._catalogue.conducting.gradient_name
    names = [f"{gradient}_{AXIS_NAMES[axis]}" for axis in plane.axes]
    slopes = resolved_vector(result, plane, names, accuracy(result, gradient), solid)
    if np.ma.count(slopes[0]):
        panel.set_title(f"{panel.get_title()}, and lines down it")
        draw_lines_along(panel, plane, [-slope for slope in slopes], colour)


def _draw_heat_flux(
    panel: Axes, result: Collection, plane: Plane, name: str, colour: str, solid: Array
) -> None:
    """Lines along it, and a remark where it is not known to exceed its error."""
    noise = accuracy(result, result._catalogue.conducting.gradient_name)
    vector, is_doubtful = heat_flux(result, plane, noise)
    if (is_doubtful & ~solid).mean() > STILL_SHARE:
        _remark(panel, f"{is_doubtful.mean():.0%} of this lies below its error bound")
    if name == "heat_flux" and np.ma.count(vector[0]):
        panel.set_title("heat flux, and lines along it")
        draw_lines_along(panel, plane, vector, colour)
