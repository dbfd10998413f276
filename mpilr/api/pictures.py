"""`mpilr.plot`."""

from __future__ import annotations

import numbers
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from types import ModuleType
from typing import TYPE_CHECKING, Any

from mpilr.arguments import finite_number, flag, listed, unexpected
from mpilr.errors import InputError
from mpilr.fields.base import FieldBase
from mpilr.fields.collection import Collection
from mpilr.fields.field import Field
from mpilr.fields.loose import LooseFields
from mpilr.fields.tucker import Tucker
from mpilr.grid.axis import AXIS_NAMES
from mpilr.results import result
from mpilr.results.viewing.plane import ascending_pair, plane_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot(
    source: str | os.PathLike[str] | Collection | FieldBase | Mapping[str, FieldBase],
    field: str | None = None,
    *,
    ax: Axes | None = None,
    window: Sequence[Sequence[float]] | None = None,
    slice: tuple[str, float] | None = None,
    range: tuple[float, float] | None = None,
    history: bool = False,
    series: bool = False,
) -> Figure:
    """Draw a result's path, a `Result`, a `Solution`, a field, or a dict of fields.

    The arguments mean what the flags of `mpilr plot` do, and `ax` is a panel of your own to draw
    in. Collective for fields that are split over processes; each gets the same figure.
    """
    figures = load_figures()
    from matplotlib.axes import Axes

    if not (field is None or isinstance(field, str)):
        raise unexpected("field", "the name of a field", field)
    if not (ax is None or isinstance(ax, Axes)):
        raise unexpected("ax", "one panel, a Matplotlib Axes", ax)
    if ax is not None and ax.name != "rectilinear":
        raise InputError(f"ax: expected a plain panel, got one with the projection {ax.name!r}")
    ranges, cut = _window(window), _cut(slice)
    limits = None if range is None else ascending_pair("range", range)
    with ExitStack() as stack:
        if isinstance(source, str | os.PathLike):
            source = stack.enter_context(result.open(source))
        elif isinstance(source, Field):
            field, source = field or source.name, source._owner
        elif isinstance(source, Tucker):
            field, source = field or source._name, LooseFields({source._name: source}, "a Tucker")
        elif isinstance(source, Mapping):
            source = LooseFields(source, "the dict", "source")
        if not isinstance(source, Collection):
            raise unexpected("source", "a result, a solution or a field", source)
        if flag("series", series):
            return figures.series(source, field, ax)
        if flag("history", history):
            return figures.history(source, ax)
        return figures.picture(source, plane_of(source.box, ranges, cut), field, limits, ax)


def load_figures() -> ModuleType:
    try:
        from mpilr.results.viewing import figures
    except ImportError as error:
        raise InputError(
            f"plot needs Matplotlib: `pip install matplotlib`, or the `plot` extra ({error})"
        ) from None
    return figures


def _window(given: Any) -> list[tuple[float, float]] | None:
    if given is None:
        return None
    ranges = listed("window", given, "a range for each axis, as in [[0, 1], [0, 0.5]]")
    return [ascending_pair("window", ends) for ends in ranges]


def _cut(given: Any) -> tuple[int, float] | None:
    match given:
        case None:
            return None
        case (str(letter), numbers.Real() as place) if letter in tuple(AXIS_NAMES):
            return AXIS_NAMES.index(letter), finite_number("slice", place)
    raise unexpected("slice", 'an axis and a coordinate, as in ("z", 0.5)', given)
