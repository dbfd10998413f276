"""What a solution in memory, a result on disk and a loose set of fields have in common."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpilr.arguments import finite_number
from mpilr.arrays import Array
from mpilr.case.value import GivenFields
from mpilr.control.run import SolvedField
from mpilr.errors import InputError
from mpilr.fields.base import FieldBase, Peaks
from mpilr.fields.field import Field
from mpilr.values.catalogue import Catalogue
from mpilr.values.terms import Values

SAME_TIME = 1e-5


class Collection(GivenFields):
    """A mapping from names to stored and derived fields.

    `attrs` holds the attributes of the result file, and `stored` those of each stored field, with
    its `shape` and `ranks`. `history` has the arrays `residual`, `rank` and `seconds`.
    """

    attrs: dict[str, Any]
    history: dict[str, Array]
    _catalogue: Catalogue
    _label: str  # for messages and titles

    @property
    def converged(self) -> bool:
        return self.attrs["status"] not in ("not-converged", "unfinished")

    @property
    def times(self) -> Array:
        """Those of the snapshots. A steady result has none."""
        return np.empty(0)

    @property
    def series(self) -> dict[str, Array]:
        """By name, an array over the steps of a run in time."""
        return {}

    def _snapshot_number(self, time: object) -> int:
        """Of the one that is meant, even if its time is typed with fewer digits."""
        times, wanted = self.times, finite_number("time", time)
        if not len(times):
            raise InputError(f"time: {self._label} is steady, and has no snapshots")
        nearest = int(np.abs(times - wanted).argmin())
        if abs(times[nearest] - wanted) > SAME_TIME * max(times[nearest], 1e-6 * times[-1]):
            near = ", ".join(f"{x:.9g}" for x in times[max(nearest - 2, 0) : nearest + 3])
            raise InputError(
                f"time: there is no snapshot at {wanted:.9g}; the nearest are at {near}"
            )
        return nearest

    @property
    def box(self) -> list[list[float]]:
        return self.attrs["box"]

    @property
    def stored(self) -> dict[str, dict[str, Any]]:
        return {
            name: {
                "shape": [factor.points.count for factor in term.factors],
                "ranks": list(term.core.shape),
                **self._attributes(name),
            }
            for name, term in self._catalogue.stored.items()
        }

    def _attributes(self, name: str) -> dict[str, Any]:
        raise NotImplementedError

    @property
    def derived(self) -> list[str]:
        """The names of the fields that follow from the stored ones."""
        return list(self._catalogue.derived)

    @property
    def regions(self) -> list[str]:
        """Their names, in the order of the case."""
        medium = self._catalogue.medium
        return list(medium.regions) if medium else []

    def keys(self) -> list[str]:
        return [*self._catalogue.stored, *self.derived]

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __getitem__(self, name: str) -> FieldBase:
        return self._field(name)

    def flux(self, face: str, field: str | None = None) -> float:
        """The total out through a face, such as "xmax", or through the surface of a region.

        In a flow that is the volume, or with the `field` "T" the heat.
        """
        return self._catalogue.flux(face, field)

    def force(self, region: str) -> tuple[float, ...]:
        """That of the fluid on a solid region, along each axis. In 2D, for each unit of depth."""
        return self._catalogue.force(region)

    @functools.cached_property
    def _known(self) -> dict[str, tuple[Values, Peaks]]:
        """Not the `Field`s themselves, which refer back and would delay freeing the memory."""
        return {}

    def _field(self, typed: str) -> Field:
        name = self._catalogue.name(typed, self._label)
        if name not in self._known:
            self._known[name] = self._catalogue.values(name), {}
        return Field(name, *self._known[name], self)

    def _summary(self) -> str:
        attrs = self.attrs
        cells = " x ".join(map(str, attrs["cells"]))
        names = "; derived: ".join(
            map(", ".join, filter(None, (self._catalogue.stored, self.derived)))
        )
        moment = f" at t = {attrs['time']:.6g}" if "time" in attrs else ""
        return f"{attrs['equation']} on {cells} cells{moment}, {attrs['status']}; fields: {names}"


def field_attributes(field: SolvedField) -> dict[str, Any]:
    """As the result file has them. A field whose error is not known gets no bounds."""
    root_count, bound = math.sqrt(math.prod(p.count for p in field.points)), field.bound
    attributes: dict[str, Any] = {"on_nodes": [int(p.offset == 0) for p in field.points]}
    if not math.isnan(bound.absolute):
        attributes["error_estimate"] = bound.relative
        attributes["rms_error_bound"] = bound.absolute / root_count
        attributes["gradient_rms_error_bound"] = bound.gradient / root_count
    return attributes | ({} if field.error is None else {"error": field.error})


def shortfall(attributes: dict[str, Any]) -> str:
    """What to tell the user of a solve that missed its tolerance."""
    if attributes["status"] == "unfinished":
        return (
            f"unfinished: the run has reached t = {attributes['time']:.6g} of {attributes['end']:g}"
        )
    if "time" in attributes:
        return str(attributes["failure"])
    residual, tolerance = attributes["residual"], attributes["tolerance"]
    figures = f" (residual {residual:.2e}, tolerance {tolerance:g})" * (not residual <= tolerance)
    return f"not converged: {attributes.get('failure') or 'the tolerance was not met'}{figures}"
