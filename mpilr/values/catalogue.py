"""The stored fields of a solution or a file, with all that can be derived from them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from mpilr.arguments import unexpected
from mpilr.errors import InputError
from mpilr.grid.axis import COMPONENTS, faces_of
from mpilr.spelling import match, shown, suggestion
from mpilr.values.conduction import medium_fields
from mpilr.values.derived import flow_fields, scalar_fields
from mpilr.values.faces import FaceOf, Faces, extrapolated_face
from mpilr.values.medium import Medium
from mpilr.values.terms import StoredTerm, TermSum, Values

TEMPERATURE = "T"

Derived = dict[str, Callable[[], Values]]


class Catalogue:
    """With every component of a velocity it is a flow; a field alone has a gradient.

    A flow's temperature is such a field alone, in the catalogue `heat`, with a medium of its own.
    """

    def __init__(
        self,
        stored: Mapping[str, StoredTerm],
        divergence_free: bool,
        face_of: FaceOf = extrapolated_face,
        conductivity: Sequence[float] = (1.0, 1.0, 1.0),
        medium: Medium | None = None,
        heat: Medium | None = None,
        is_carried: bool = False,
    ) -> None:
        """With the medium `heat`, the faces and the conductivity are the temperature's."""
        self.medium = medium
        self.heat: Catalogue | None = None
        if heat:
            own = {TEMPERATURE: stored[TEMPERATURE]}
            self.heat = Catalogue(own, False, face_of, conductivity, heat, is_carried=True)
        self.gradient_name = f"{TEMPERATURE}_gradient" if is_carried else "gradient"
        masks = {"left_out": medium, f"{TEMPERATURE}_left_out": heat}
        self.left_out = {
            name: own.left_out for name, own in masks.items() if own and own.left_out is not None
        }
        self.stored, first = dict(stored), next(iter(stored.values()))
        self.ndim = ndim = len(first.factors)
        self.is_flow = all(name in stored for name in COMPONENTS[:ndim])
        self._faces = Faces(first, face_of, conductivity) if len(stored) == 1 else None
        derived: Derived = {}
        if self.is_flow:
            derived = flow_fields([stored[name] for name in COMPONENTS[:ndim]], divergence_free)
            derived |= self.heat.derived if self.heat else {}
        elif self._faces:
            derived = scalar_fields(self._faces, ndim, self.gradient_name)
            if medium:
                derived |= medium_fields(self._faces, medium, self.gradient_name, is_carried)
        self.derived: Derived = {name: make for name, make in derived.items() if name not in stored}

    @property
    def scalar(self) -> str:
        """The name of a field that is alone."""
        return next(iter(self.stored))

    @property
    def conducting(self) -> Catalogue:
        """The part that has the conductivity, if any has."""
        return self.heat or self

    def part_with(self, name: str) -> Catalogue:
        """That whose medium the field lives in."""
        if self.heat and (name in self.heat.stored or name in self.heat.derived):
            return self.heat
        return self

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

    def flux(self, face: str, field: str | None = None) -> float:
        return (self if field is None else self._with_flux_of(field))._flux(face)

    def _with_flux_of(self, field: object) -> Catalogue:
        """The part whose scalar the user means."""
        part = self.conducting
        if not part._faces:
            raise InputError(
                f"field: {shown(field)} has no flux here; only a flow that was solved with "
                f"[temperature] has that of {TEMPERATURE!r}"
            )
        if not (isinstance(field, str) and match(field, [part.scalar])):
            other = " for the heat, or nothing for the volume" if self.heat else ", or nothing"
            raise unexpected("field", f"{part.scalar!r}{other}", field)
        return part

    def _flux(self, face: str) -> float:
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
