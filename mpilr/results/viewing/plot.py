"""Pictures of a result, resampled from the factors. They need no display."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mpilr.arrays import Array
from mpilr.case.equations import COMPONENTS
from mpilr.errors import InputError
from mpilr.grid.axis import AXIS_NAMES
from mpilr.results.atomic import replacing
from mpilr.results.reading.accuracy import accuracy
from mpilr.results.reading.result import Result, shortfall

PIXELS = 700
DOTS_PER_INCH = 140
MOST_ARROWS = 60
# The colour scale ignores this share of the picture at each end, where singularities sit.
CLIPPED_PERCENT = 2.0
# Boxes that are longer than this are stretched to it.
LONGEST_ASPECT = 6.0
# What is drawn as zero gets a remark past these shares: of the colour scale, and of the picture.
VISIBLE_SHARE, STILL_SHARE = 1e-3, 0.02
TITLES = {"p": "pressure", "streamfunction": "stream function"}


@dataclass(frozen=True)
class Plane:
    """A window on the two axes shown; in 3D, `cut` is the third axis and its coordinate."""

    window: Sequence[Sequence[float]]
    cut: tuple[int, float] | None = None

    @property
    def axes(self) -> list[int]:
        return [axis for axis in range(3) if axis != (self.cut[0] if self.cut else 2)]

    @property
    def coordinates(self) -> list[Array]:
        """Of the pixels' centres."""
        return [
            low + (high - low) * (np.arange(PIXELS) + 0.5) / PIXELS for low, high in self.window
        ]

    @property
    def aspect(self) -> float:
        width, height = (high - low for low, high in self.window)
        return float(np.clip(height / width, 1 / LONGEST_ASPECT, LONGEST_ASPECT))

    def sample(self, result: Result, name: str) -> Array:
        """An image: a row for each pixel of the second axis."""
        coordinates = self.coordinates
        if self.cut:
            coordinates.insert(self.cut[0], np.array([self.cut[1]]))
        return result[name].on_grid(*coordinates).reshape(PIXELS, PIXELS).T


def plot(result: Result, path: Path, plane: Plane, field: str | None = None) -> list[str]:
    """Draw into `path`, and return the remarks that stand under the panels."""
    figure = _single(result, plane, field) if field else _overview(result, plane)
    attrs = result.attrs
    title = (
        f"{result.path.stem}: {attrs['equation'].capitalize()} on "
        f"{' × '.join(f'{n:,}' for n in attrs['cells'])} cells"
    )
    if plane.cut:
        title += f", at {AXIS_NAMES[plane.cut[0]]} = {plane.cut[1]:g}"
    if not result.converged:
        title += f"\n{shortfall(attrs)}"
    figure.suptitle(
        title, color="black" if result.converged else "firebrick", parse_math=False, wrap=True
    )
    _save(figure, path)
    return [line for panel in figure.axes for line in panel.get_xlabel().splitlines()[1:]]


def _remark(panel: Axes, text: str) -> None:
    panel.set_xlabel(f"{panel.get_xlabel()}\n{text}")


def _denoised(image: Array, accuracy: float, title: str) -> tuple[Array, str]:
    """(the image, with what lies below its accuracy as zero; a remark where that shows)."""
    if not image.any():
        return image, f"{title} is zero here"
    if _rms(image) <= accuracy:
        return 0 * image, f"{title} is zero here, to within {accuracy:.0e}"
    if _rms(image - image.mean()) <= accuracy:
        return 0 * image + image.mean(), f"{title} is uniform here, to within {accuracy:.0e}"
    remark = f"{title} below {accuracy:.0e} is drawn as zero"
    is_visible = accuracy > VISIBLE_SHARE * np.abs(image).max()
    return np.where(np.abs(image) <= accuracy, 0.0, image), remark * bool(is_visible)


def _rms(image: Array) -> float:
    return float(np.sqrt(np.mean(image**2)))


def _save(figure: Figure, path: Path) -> None:
    kind = path.suffix.lower().lstrip(".")
    if kind not in ("png", "pdf", "svg", "jpg", "jpeg"):
        raise InputError(f"{path}: a picture's name must end in .png, .pdf, .svg or .jpg")
    with replacing(path) as file:
        figure.savefig(file, format=kind, dpi=DOTS_PER_INCH)


def _single(result: Result, plane: Plane, name: str) -> Figure:
    name = result[name].name
    width = min(9.0, 5.4 / plane.aspect)
    figure = Figure(
        figsize=(max(width + 1.8, 5.0), width * plane.aspect + 1.2), layout="compressed"
    )
    if name in ("speed", "streamfunction"):
        draw_flow(figure.subplots(), result, plane, name)
    else:
        draw_field(figure.subplots(), result, plane, name)
    return figure


def _overview(result: Result, plane: Plane) -> Figure:
    if plane.aspect < 0.5:
        figure = Figure(figsize=(11, 18 * plane.aspect + 4.6), layout="constrained")
        first, second, third = figure.subplots(3, 1, height_ratios=[9 * plane.aspect] * 2 + [2.2])
    else:
        figure = Figure(figsize=(8.6 / max(plane.aspect, 1) + 6.6, 4.8), layout="constrained")
        first, second, third = figure.subplots(
            1, 3, width_ratios=[1, 1, 0.75 * max(plane.aspect, 1)]
        )
        third.set_box_aspect(1)
    if "p" in result.keys():
        draw_flow(first, result, plane)
        draw_field(second, result, plane, "p")
        _draw_history(third, result)
    else:
        image = draw_field(first, result, plane, "u")
        _draw_profile(second, plane, 0, image[PIXELS // 2])
        _draw_profile(third, plane, 1, image[:, PIXELS // 2])
    return figure


def draw_field(panel: Axes, result: Result, plane: Plane, name: str) -> Array:
    """Colours, on a scale that a few extreme values do not set, under faint contours."""
    image, (low, high) = _draw_colours(panel, result, plane, name)
    if np.ptp(image) > 1e-12 * max(-low, high):
        panel.contour(
            *plane.coordinates,
            image,
            np.linspace(low, high, 18)[1:-1],
            colors="black",
            linewidths=0.4,
            alpha=0.35,
            linestyles="solid",
        )
    return image


def draw_flow(panel: Axes, result: Result, plane: Plane, name: str = "speed") -> None:
    """Streamlines over a field, wherever the flow in the plane exceeds its accuracy."""
    image, _ = _draw_colours(panel, result, plane, name)
    components = [COMPONENTS[axis] for axis in plane.axes]
    (first, _), (second, _) = (
        _denoised(plane.sample(result, c), accuracy(result, c), c) for c in components
    )
    is_still = (first == 0) & (second == 0)
    if is_still.mean() > STILL_SHARE and image.any():
        noise = math.hypot(*(accuracy(result, c) for c in components))
        where = "no flow in this plane" if is_still.all() else "no streamlines where flow is"
        _remark(panel, f"{where} {'above' if is_still.all() else 'below'} {noise:.0e}")
    if is_still.all():
        return
    panel.set_title(f"streamlines and {panel.get_title()}")
    colour = "white" if name == "speed" else "black"
    if "streamfunction" in result.keys():
        stream = np.ma.masked_where(is_still, plane.sample(result, "streamfunction"))
        levels = _stream_levels(stream.compressed(), _stream_noise(result))
        lines = panel.contour(
            *plane.coordinates, stream, levels, colors=colour, linewidths=0.7, linestyles="solid"
        )
        _draw_arrows(panel, result, [line for level in lines.allsegs for line in level], colour)
    else:
        x, y = plane.coordinates
        panel.streamplot(
            x, y, first, second, color=colour, linewidth=0.6, density=1.2, arrowsize=0.7
        )
        panel.set(xlim=plane.window[0], ylim=plane.window[1])


def _draw_colours(
    panel: Axes, result: Result, plane: Plane, name: str
) -> tuple[Array, tuple[float, float]]:
    """(the image as it was drawn, the limits of its colours)."""
    title, width = TITLES.get(name, name), min(high - low for low, high in plane.window)
    image, remark = _denoised(plane.sample(result, name), accuracy(result, name, width), title)
    limits = _draw_image(panel, plane, image, title)
    if remark:
        _remark(panel, remark)
    return image, limits


def _draw_arrows(panel: Axes, result: Result, lines: Sequence[Array], colour: str) -> None:
    """An arrowhead on each long streamline."""
    style = {"arrowstyle": "-|>", "color": colour, "linewidth": 0, "shrinkA": 0, "shrinkB": 0}
    for line in [line for line in lines if len(line) > PIXELS // 4][:MOST_ARROWS]:
        start, end = line[len(line) // 7 : len(line) // 7 + 2]
        if (end - start) @ [result[name].at(*start) for name in "uv"] < 0:
            start, end = end, start
        panel.annotate("", tuple(end), tuple(start), arrowprops=style, size=9)


def _draw_image(panel: Axes, plane: Plane, image: Array, title: str) -> tuple[float, float]:
    least, greatest = float(image.min()), float(image.max())
    low, high = np.percentile(image, [CLIPPED_PERCENT, 100 - CLIPPED_PERCENT])
    # Clip only a real tail; and a narrow peak on a flat ground is the subject, not a tail.
    spread = high - low
    low = low if 0.5 * spread < low - least < 1e4 * spread else least
    high = high if 0.5 * spread < greatest - high < 1e4 * spread else greatest
    if is_uniform := high <= low:
        low, high = low - (abs(low) or 1.0), low + (abs(low) or 1.0)
    is_signed = min(-low, high) > 0.1 * (high - low)
    if is_signed:
        low, high = -max(-low, high), max(-low, high)
    shown = panel.imshow(
        image,
        origin="lower",
        extent=(plane.window[0][0], plane.window[0][1], plane.window[1][0], plane.window[1][1]),
        aspect="auto",
        cmap="RdBu_r" if is_signed else "viridis",
        norm=Normalize(low, high),
    )
    panel.set_box_aspect(plane.aspect)
    panel.set(title=title, xlabel=AXIS_NAMES[plane.axes[0]], ylabel=AXIS_NAMES[plane.axes[1]])
    panel.ticklabel_format(scilimits=(-2, 4))
    panel.locator_params(nbins=5)
    extend = ("neither", "min", "max", "both")[(least < low) + 2 * (greatest > high)]
    thickness = 0.04 * min(plane.aspect**0.5, plane.aspect) ** (1 if plane.aspect < 1 else 2)
    bar = panel.inset_axes((1 + thickness, 0, thickness, 1))
    panel.figure.colorbar(shown, cax=bar, extend=extend, ticks=[least] if is_uniform else None)
    bar.ticklabel_format(scilimits=(-2, 4))
    bar.yaxis.set_offset_position("left")
    return float(low), float(high)


def _stream_noise(result: Result) -> float:
    """Local errors of the stream function are far below the bound on the velocity's."""
    coarse = result["streamfunction"].on_grid(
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


def _draw_history(panel: Axes, result: Result) -> None:
    attrs, history = result.attrs, result.history
    steps = np.arange(1, len(history["residual"]) + 1)
    panel.set(yscale="log", xlim=(0, len(steps) + 1))
    if not len(steps):
        panel.set_ylim(attrs["tolerance"] / 10, 1)
    panel.plot(steps, np.maximum(history["residual"], 1e-17), "o-", markersize=3, color="C0")
    panel.axhline(attrs["tolerance"], color="grey", linestyle=":", linewidth=1)
    panel.set(
        xlabel="iteration",
        title=f"method {attrs['method']}, {attrs['solve_seconds']:.3g} s",
    )
    panel.set_ylabel("residual", color="C0")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    ranks = panel.twinx()
    ranks.set_box_aspect(panel.get_box_aspect())
    ranks.plot(steps, history["rank"], "s-", markersize=3, color="C1")
    ranks.set_ylabel("rank", color="C1")
    ranks.set_ylim(0, 1.15 * history["rank"].max(initial=1))


def _draw_profile(panel: Axes, plane: Plane, along: int, values: Array) -> None:
    other = plane.coordinates[1 - along][PIXELS // 2]
    panel.plot(plane.coordinates[along], values)
    panel.set(
        xlabel=AXIS_NAMES[plane.axes[along]],
        title=f"u at {AXIS_NAMES[plane.axes[1 - along]]} = {other:.2g}",
    )
    panel.grid(alpha=0.3)
    if plane.aspect >= 0.5:
        panel.set_box_aspect(1)
