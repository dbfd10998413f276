"""The faces of a scalar field: its gradient up to them, and its flux through them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from mpilr.arrays import Array, replaced
from mpilr.values.factors import Derivative, OnWall
from mpilr.values.terms import StoredTerm, TermSum


@dataclass(frozen=True)
class Face:
    """The outward derivative is `data`, plus the nearest cells times `weights`.

    With no weights it is extrapolated from inside. `flux` is the total outward, if it is known.
    """

    weights: Array | None = None
    data: StoredTerm | None = None
    flux: float | None = None


# From (axis, side, whether the face is wanted for its flux).
FaceOf = Callable[[int, int, bool], Face]


def extrapolated_face(_axis: int, _side: int, _for_flux: bool) -> Face:
    return Face()


@dataclass(frozen=True)
class Faces:
    u: StoredTerm
    face_of: FaceOf
    conductivity: Sequence[
        float
    ]  # by axis, where it is uniform: for the faces whose flux is not known

    def gradient(self, axis: int, for_flux: bool = False) -> TermSum:
        """The derivative along an axis, where the differences fall."""
        u, derivative = self.u, Derivative(self.u.factors[axis])
        faces = [self.face_of(axis, s, for_flux) for s in (0, 1) if derivative.points.has_walls]
        derivative = replace(derivative, walls=[face.weights for face in faces])
        terms = [replace(u, factors=replaced(u.factors, axis, derivative))]
        for side, face in enumerate(faces):
            if face.data:
                on_wall = OnWall(face.data.factors[axis], side)
                factors = replaced(face.data.factors, axis, on_wall)
                terms.append(StoredTerm(face.data.core, factors, 2 * side - 1))
        return TermSum(terms)

    def flux(self, axis: int, side: int) -> float:
        if (known := self.face_of(axis, side, True).flux) is not None:
            return known
        slope = self.gradient(axis, for_flux=True).integral((axis, side))
        return (1 - 2 * side) * self.conductivity[axis] * slope
