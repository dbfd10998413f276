"""Whole pictures of a result: one field, an overview, or the solver's history."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mpilr.errors import InputError
from mpilr.fields.collection import Collection, shortfall
from mpilr.grid.axis import AXIS_NAMES, COMPONENTS
from mpilr.results.atomic import replacing
from mpilr.results.result import Result
from mpilr.results.viewing.curves import curve_groups, draw_curves
from mpilr.results.viewing.film import common_range, write_film
from mpilr.results.viewing.layout import PanelGrid
from mpilr.results.viewing.panels import draw
from mpilr.results.viewing.plane import Plane
from mpilr.values.catalogue import TEMPERATURE

DOTS_PER_INCH = 140


def picture(
    result: Collection,
    plane: Plane,
    field: str | None = None,
    limits: tuple[float, float] | None = None,
    panel: Axes | None = None,
) -> Figure:
    """With no `field` an overview; or, given a `panel` or `limits`, the overview's first field."""
    names = [result._field(field).name] if field else _overview(result, plane)
    if panel:
        draw(panel, result, plane, names[0], limits)
        return _figure_of(panel)
    names = names[:1] if limits else names
    grid = PanelGrid(len(names), plane.aspect)
    figure = Figure(layout=grid)
    for name in names:
        draw(grid.add_panel(figure), result, plane, name, limits)
    _entitle(
        figure, result, f", at {AXIS_NAMES[plane.cut[0]]} = {plane.cut[1]:g}" if plane.cut else ""
    )
    grid.fit_page(figure)
    return figure


def _overview(result: Collection, plane: Plane) -> list[str]:
    stored, derived = list(result.stored), result.derived
    if "speed" not in derived:
        return stored + [name for name in ("heat_flux", "gradient") if name in derived][:1]
    first = [TEMPERATURE, "speed"] if result._catalogue.heat else ["speed"]
    others = (*first, *COMPONENTS[: len(result.box)], "shift")
    scalars = [name for name in stored if name not in others]
    return [
        *first,
        *scalars,
        f"vorticity_{AXIS_NAMES[plane.cut[0]]}" if plane.cut else "vorticity",
    ]


def history(result: Collection, panel: Axes | None = None) -> Figure:
    """The residual and the rank at each iteration."""
    attrs, record = result.attrs, result.history
    if "time" in attrs:
        raise InputError("history: a run in time has none; its series has the rank at each step")
    if "tolerance" not in attrs:
        raise InputError("history: these fields come from no single solve, so they have none")
    if not panel:
        panel = Figure(figsize=(7, 4.5), layout="constrained").subplots()
        _entitle(_figure_of(panel), result)
    steps = np.arange(1, len(record["residual"]) + 1)
    panel.set(yscale="log", xlim=(0, len(steps) + 1))
    if not len(steps):
        panel.set_ylim(attrs["tolerance"] / 10, 1)
    panel.plot(steps, np.maximum(record["residual"], 1e-17), "o-", markersize=3, color="C0")
    panel.axhline(attrs["tolerance"], color="grey", linestyle=":", linewidth=1)
    panel.set(xlabel="iteration", title=f"method {attrs['method']}, {attrs['solve_seconds']:.3g} s")
    panel.set_ylabel("residual (dotted: the tolerance)", color="C0")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    ranks = panel.twinx()
    ranks.plot(steps, record["rank"], "s-", markersize=3, color="C1")
    ranks.set_ylabel("rank", color="C1")
    ranks.set_ylim(0, 1.15 * record["rank"].max(initial=1))
    return _figure_of(panel)


def series(result: Collection, chosen: str | None = None, panel: Axes | None = None) -> Figure:
    """A run's numbers against time: all, or those whose names hold the `chosen` words."""
    numbers, groups = result.series, curve_groups(result.series, chosen)
    if panel:
        draw_curves(panel, numbers, [name for names in groups.values() for name in names])
        return _figure_of(panel)
    columns = min(len(groups), 2)
    rows = -(-len(groups) // columns)
    figure = Figure(figsize=(6.5 * columns, 0.4 + 3.2 * rows), layout="constrained")
    for place, (title, names) in enumerate(groups.items(), 1):
        draw_curves(figure.add_subplot(rows, columns, place, title=title), numbers, names)
    _entitle(figure, result, is_moment=False)
    return figure


def film(
    result: Result, plane: Plane, field: str, limits: tuple[float, float] | None, path: Path
) -> Figure:
    """Write a frame for each snapshot, all in the same colours. Returns the last."""
    if not len(result.times):
        raise InputError(f"{path}: a film needs the snapshots of a run in time; this one is steady")
    field = field or _overview(result, plane)[0]
    limits = limits or common_range(result, plane, field)
    last = picture(result, plane, field, limits)
    write_film(
        (picture(result.snapshot(t), plane, field, limits) for t in result.times), last, path
    )
    return last


def _figure_of(panel: Axes) -> Figure:
    figure = panel.figure.figure  # The first may be a part of the second.
    assert isinstance(figure, Figure)
    return figure


def _entitle(figure: Figure, result: Collection, more: str = "", is_moment: bool = True) -> None:
    attrs, path = result.attrs, getattr(result, "path", None)
    subject = "–".join(map(str.capitalize, attrs["equation"].replace("none", "fields").split("-")))
    cells = " × ".join(f"{n:,}" for n in attrs["cells"])
    title = f"{path.stem}: " if path else ""
    if "time" in attrs and is_moment:
        more += f", t = {attrs['time']:.6g}"
    title += f"{subject} on {cells} cells{more}" + (
        "" if result.converged else f"\n{shortfall(attrs)}"
    )
    colour = "black" if result.converged else "firebrick"
    figure.suptitle(title, color=colour, parse_math=False, wrap=True)


def remarks(figure: Figure) -> list[str]:
    """What stands under the panels, each once."""
    lines = (line for panel in figure.axes for line in panel.get_xlabel().splitlines()[1:])
    return list(dict.fromkeys(lines))


def picture_format(path: Path) -> str:
    kind = path.suffix.lower().lstrip(".")
    if kind not in ("png", "pdf", "svg", "jpg", "jpeg"):
        raise InputError(
            f"{path}: a picture's name must end in .png, .pdf, .svg or .jpg, and a film's in .gif"
        )
    return kind


def save(figure: Figure, path: Path) -> None:
    kind = picture_format(path)
    with replacing(path) as file:
        figure.savefig(file, format=kind, dpi=DOTS_PER_INCH)
