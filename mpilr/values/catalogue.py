"""The stored fields of a solution or a file, with all that can be derived from them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from mpilr.arguments import unexpected
from mpilr.errors import InputError
from mpilr.grid.axis import COMPONENTS, faces_of
from mpilr.spelling import match, suggestion
from mpilr.values.conduction import medium_fields
from mpilr.values.derived import flow_fields, scalar_fields
from mpilr.values.faces import FaceOf, Faces, extrapolated_face
from mpilr.values.medium import Medium
from mpilr.values.terms import StoredTerm, TermSum, Values


class Catalogue:
    """With every component of a velocity it is a flow; a field alone has a gradient."""

    def __init__(
        self,
        stored: Mapping[str, StoredTerm],
        divergence_free: bool,
        face_of: FaceOf = extrapolated_face,
        conductivity: Sequence[float] = (1.0, 1.0, 1.0),
        medium: Medium | None = None,
    ) -> None:
        self.medium = medium
        self.stored, first = dict(stored), next(iter(stored.values()))
        self.ndim = ndim = len(first.factors)
        self.is_flow = all(name in stored for name in COMPONENTS[:ndim])
        self._faces = Faces(first, face_of, conductivity) if len(stored) == 1 else None
        derived: dict[str, Callable[[], Values]] = {}
        if self.is_flow:
            derived = flow_fields([stored[name] for name in COMPONENTS[:ndim]], divergence_free)
        elif self._faces:
            derived = scalar_fields(self._faces, ndim)
            derived |= medium_fields(self._faces, medium) if medium else {}
        self.derived = {name: make for name, make in derived.items() if name not in stored}

    def name(self, typed: str, owner: object) -> str:
        """The field that the user means."""
        names = [*self.stored, *self.derived]
        if not isinstance(typed, str):
            raise unexpected("name", f"that of a field, such as {names[0]!r}", typed)
        if name := typed if typed in names else match(typed, names):
            return name
        if match(typed, ["streamfunction"]) and "vorticity" in names:
            raise InputError(
                "streamfunction: this flow has a divergence, so it has no stream function"
            )
        hint = suggestion(typed, names, listing=False)
        raise InputError(f"unknown field {typed!r}: {owner} has {', '.join(names)}{hint}")

    def values(self, name: str) -> Values:
        return TermSum([self.stored[name]]) if name in self.stored else self.derived[name]()

    @property
    def has_fluxes(self) -> bool:
        return self.is_flow or self._faces is not None

    def flux(self, face: str) -> float:
        places = faces_of(self.ndim)
        regions = self.medium.regions if self.medium else {}
        if (name := match(face, [*places, *regions])) is None:
            kind = "face or region" if regions else "face"
            raise InputError(f"unknown {kind} {face!r}{suggestion(face, [*places, *regions])}")
        if name in regions:
            return regions[name].flux + 0.0
        axis, side = places[name]
        if self._faces:
            return self._faces.flux(axis, side) + 0.0  # Never minus zero.
        if not self.is_flow:
            raise InputError("flux: these fields hold no velocity, and more than one scalar")
        normal = TermSum([self.stored[COMPONENTS[axis]]])
        return (2 * side - 1) * normal.integral((axis, side)) + 0.0

    def force(self, region: str) -> tuple[float, ...]:
        if not (self.medium and self.medium.solids):
            raise InputError("force: there is no solid here; a flow's region takes solid = true")
        name = self.medium.region_name(region)
        if not (force := self.medium.regions[name].force):
            raise InputError(f"force: region {name!r} is not solid")
        return force
