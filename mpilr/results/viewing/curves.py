"""The series of a run in time, as curves."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes

from mpilr.arrays import Array
from mpilr.errors import InputError
from mpilr.spelling import fold

# The title of each panel, with the names that it takes. The first that fits counts.
PANELS = {
    "probes: {}": r"probe \d+ (\w+)",
    "peak": r".* max",
    "mean": r".* mean",
    "minimum": r".* min",
    "flux out of the faces": r"[xyz]m(?:in|ax) flux",
    "flux out of the regions": r".* flux",
    "energy": r".*energy.*",
    "rank": r"rank",
}
COLOURS, STYLES, MOST_LABELS = 10, ("-", "--", ":", "-."), 24


def curve_groups(series: Mapping[str, Array], chosen: str | None) -> dict[str, list[str]]:
    """By title. Unless they are `chosen`, those that are always zero are left out."""
    if not series:
        raise InputError("series: only a run in time has them; this result is steady")
    names = [name for name in series if name != "time"]
    if chosen and not (wanted := [name for name in names if fold(chosen) in fold(name)]):
        raise InputError(f"series: no name holds {chosen!r}; there are {', '.join(names)}")
    waiting = wanted if chosen else [name for name in names if series[name].any()]
    groups: dict[str, list[str]] = {}
    for title, pattern in PANELS.items():
        for found in filter(None, [re.fullmatch(pattern, name) for name in waiting]):
            groups.setdefault(title.format(*found.groups()), []).append(found[0])
            waiting.remove(found[0])
    return groups


def draw_curves(panel: Axes, series: Mapping[str, Array], names: Sequence[str]) -> None:
    for number, name in enumerate(names):
        style = STYLES[number // COLOURS % len(STYLES)]
        label = name.replace("$", r"\$")
        panel.plot(series["time"], series[name], style, color=f"C{number % COLOURS}", label=label)
    panel.set_xlabel("t")
    panel.margins(x=0)
    panel.grid(alpha=0.3)
    if len(names) <= MOST_LABELS:
        panel.legend(fontsize="x-small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
