"""Any fields of one grid as a collection, to be saved or drawn."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mpilr.control.run import ErrorBound, SolvedField
from mpilr.errors import InputError, prefixed
from mpilr.fields.base import FieldBase, described
from mpilr.fields.collection import Collection, field_attributes
from mpilr.fields.tucker import Tucker
from mpilr.grid.axis import AXIS_NAMES, Axis, Points
from mpilr.grid.listed import Listed
from mpilr.parallel.launch import numerical_work
from mpilr.spelling import shown
from mpilr.values.catalogue import Catalogue
from mpilr.values.medium import Medium
from mpilr.values.shared import shared_term

# A flow has a stream function if its divergence is below this share of its vorticity.
DIVERGENCE_FREE = 1e-3


class LooseFields(Collection):
    """Each field is put on the centres or the nodes of each axis. Collective."""

    def __init__(self, given: Mapping[str, FieldBase], label: str, key: str = "fields") -> None:
        """`key` is the argument that the fields were given as."""
        with prefixed(key):
            _check_names(given)
        self.comm = comm = max((field._comm for field in given.values()), key=lambda c: c.size)
        tuckers = {name: field._tucker(comm) for name, field in given.items()}
        all_points = [tucker._values.points for tucker in tuckers.values()]
        axes = [line.axis for line in min(all_points, key=lambda points: points[0].is_guess)]
        self.fields = {name: _on_grid(name, tucker, axes) for name, tucker in tuckers.items()}
        terms = {name: shared_term(f.tensor, f.points) for name, f in self.fields.items()}
        self._label, self._catalogue = label, Catalogue(terms, False)
        with numerical_work(comm):
            is_free = self._catalogue.is_flow and self._is_divergence_free()
        self._catalogue = Catalogue(terms, is_free, medium=self._common_medium(tuckers))
        # Any field may be given, so no conductivity makes a heat flux of it.
        for name in self.derived:
            if name.startswith(("heat_flux", "conductivity")):
                del self._catalogue.derived[name]
        self.history = {name: np.empty(0) for name in ("residual", "rank", "seconds")}
        self.attrs = {
            "equation": "none",
            "layout": "none",
            "cells": [axis.cells for axis in axes],
            "box": [[axis.start, axis.stop] for axis in axes],
            "periodic": [int(axis.periodic) for axis in axes],
            "divergence_free": int(is_free),
            "field_names": list(given),
            "status": "saved",
            "notes": "",
        }

    def _attributes(self, name: str) -> dict[str, Any]:
        return field_attributes(self.fields[name])

    def _common_medium(self, tuckers: Mapping[str, Tucker]) -> Medium | None:
        """For pictures: that which all the fields have, if they are no flow."""
        first, *others = (tucker._medium for tucker in tuckers.values())
        is_common = all(other is first for other in others)
        return first if is_common and not self._catalogue.is_flow else None

    def _is_divergence_free(self) -> bool:
        if not {"divergence", "vorticity"} <= set(self.derived):
            return False
        speed, length = self._field("speed").norm(), self.fields["u"].points[0].axis.length
        scale = max(self._field("vorticity").norm(), speed / length)
        return self._field("divergence").norm() <= DIVERGENCE_FREE * scale


def _check_names(given: Mapping[str, FieldBase]) -> None:
    if not isinstance(given, Mapping) or not given:
        raise InputError(f'expected a dict such as {{"u": u}}, got {shown(given)}')
    for name, field in given.items():
        if not isinstance(name, str) or not re.fullmatch(r"\w[\w +-]*", name):
            raise InputError(f"{name!r} is no name; use letters, digits, _, + and -")
        if name in tuple(AXIS_NAMES):
            raise InputError(f"{name!r} is the name of a coordinate")
        if not isinstance(field, FieldBase):
            raise InputError(f"{name!r} must be a Tucker or a Field, got {shown(field)}")


def _on_grid(name: str, tucker: Tucker, axes: list[Axis]) -> SolvedField:
    own = tucker._values.points
    lines = [_grid_points(line, axis) for line, axis in zip(own, axes, strict=False)]
    points = tuple(line for line in lines if line)
    if not len(points) == len(own) == len(axes):
        raise InputError(
            f"{name}: fields must share one evenly spaced grid, but this is on {described(own)}; "
            "a.on(b) moves a field to the points of another"
        )
    tensor = tucker._moved(points)._tensor
    return SolvedField(tensor, points, tucker._bound or ErrorBound(math.nan, math.nan, math.nan))


def _grid_points(line: Points, axis: Axis) -> Points | None:
    """The centres or nodes among which the points lie."""
    if isinstance(line, Listed) or not math.isclose(line.axis.step, axis.step, rel_tol=1e-9):
        return None
    for whole in (axis.centres, axis.nodes):
        left_out = (whole.count - line.count) / 2
        inner = replace(whole, offset=whole.offset + left_out, count=line.count)
        if left_out % 1 == 0 and left_out >= 0 and inner.matches(line):
            return whole
    return None
