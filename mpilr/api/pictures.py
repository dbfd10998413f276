"""`mpilr.plot`."""

from __future__ import annotations

import numbers
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from types import ModuleType
from typing import TYPE_CHECKING, Any

from mpilr.errors import InputError
from mpilr.fields.base import FieldBase
from mpilr.fields.collection import Collection
from mpilr.fields.field import Field
from mpilr.fields.loose import LooseFields
from mpilr.fields.tucker import Tucker
from mpilr.grid.axis import AXIS_NAMES
from mpilr.results import result
from mpilr.results.viewing.plane import ascending_pair, plane_of
from mpilr.spelling import shown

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
) -> Figure:
    """Draw a result's path, a `Result`, a `Solution`, a field, or a dict of fields.

    The arguments mean what the flags of `mpilr plot` do, and `ax` is a panel of your own to draw
    in. Collective for fields that are split over processes; each gets the same figure.
    """
    figures = load_figures()
    with ExitStack() as stack:
        if isinstance(source, str | os.PathLike):
            source = stack.enter_context(result.open(source))
        elif isinstance(source, Field):
            field, source = field or source.name, source._owner
        elif isinstance(source, Tucker):
            field, source = field or source._name, LooseFields({source._name: source}, "a Tucker")
        elif isinstance(source, Mapping):
            source = LooseFields(source, "the dict")
        if not isinstance(source, Collection):
            raise InputError(f"plot: expected a result, a solution or a field, got {shown(source)}")
        if history:
            return figures.history(source, ax)
        ranges = None if window is None else [ascending_pair("window", ends) for ends in window]
        plane = plane_of(source.box, ranges, _cut(slice))
        limits = None if range is None else ascending_pair("range", range)
        return figures.picture(source, plane, field, limits, ax)


def load_figures() -> ModuleType:
    try:
        from mpilr.results.viewing import figures
    except ImportError as error:
        raise InputError(
            f"plot needs Matplotlib: `pip install matplotlib`, or the `plot` extra ({error})"
        ) from None
    return figures


def _cut(given: Any) -> tuple[int, float] | None:
    match given:
        case None:
            return None
        case (str(letter), numbers.Real() as place) if letter in tuple(AXIS_NAMES):
            return AXIS_NAMES.index(letter), float(place)
    raise InputError(f'slice: expected an axis and a coordinate, as in ("z", 0.5); got {given!r}')
