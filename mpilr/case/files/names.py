"""The names by which people and programs call the axes."""

from __future__ import annotations

import re
from collections.abc import Sequence

from mpilr.grid.axis import AXIS_NAMES

# Beside these words: x, x_centres, xc, nx, dim_x, x (m) and the like.
AXIS_WORDS = {
    "x": "xx i ni lon lons rlon longitude grid_longitude easting west_east xi_rho xi_u xi_v",
    "y": "yy j nj lat lats rlat latitude grid_latitude northing south_north eta_rho eta_u eta_v",
    "z": "zz k nk depth height altitude lev level bottom_top s_rho",
}
AXIS_PATTERN = re.compile(r"(?:^|[^a-z])n?([xyz])(?:[cfhmnpqstuvw]|dim|axis|coords?)?(?:$|[^a-z])")
# These count points, and say less of an axis than any coordinate does.
INDEX_NAMES = ("i", "j", "k")
# An array of such a name holds coordinates for the others in its file. One such as `force_x` or
# `depth` is more likely data.
PLAIN_NAMES = [n for a in (*AXIS_NAMES, *AXIS_NAMES.upper()) for n in (a, 2 * a)]
LIKELY_NAME = re.compile(
    r"([xyz])(?:[cefsv]|_?(?:edge|cent(?:er|re)|node|face|coord|coordinate|grid|axis|vec)s?)"
    r"|(lon|longitude)s?|(lat|latitude)s?",
    re.I,
)


def axis_letter(name: str) -> str:
    """The axis that a dimension or a column of this name runs along, or nothing."""
    name = name.strip().lower()
    if found := LIKELY_NAME.fullmatch(name):
        return found[1] or ("x" if found[2] else "y")
    for letter, words in AXIS_WORDS.items():
        if name in words.split():
            return letter
    found = AXIS_PATTERN.search(name)
    return found[1] if found else ""


def is_coordinate_name(name: str) -> bool:
    return name in PLAIN_NAMES or bool(LIKELY_NAME.fullmatch(name))


def in_plane(letters: Sequence[str], ndim: int) -> list[str]:
    """In 2D, z stands for y where there is no y: the data are a vertical section."""
    if ndim == 2 and "y" not in letters:
        return ["y" if letter == "z" else letter for letter in letters]
    return list(letters)


def listed(axes: Sequence[int]) -> str:
    return ", ".join(AXIS_NAMES[axis] for axis in axes)
