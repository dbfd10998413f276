"""The faces of a Poisson result: the gradient up to them, and the flux through them."""

from __future__ import annotations

import functools
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpilr import fileformat, limits
from mpilr.arrays import Array, replaced
from mpilr.case.document.values import Reader
from mpilr.case.model import Settings, face_name
from mpilr.case.sampling.sampler import Sampler
from mpilr.grid import stencils
from mpilr.parallel.comm import SERIAL
from mpilr.results.reading.factors import Derivative, Given, OnWall
from mpilr.results.reading.values import StoredTerm, TermSum


@dataclass(frozen=True)
class Face:
    """The outward derivative is `data`, plus the nearest cells times `weights`."""

    weights: Array
    data: StoredTerm | None = None


class Faces:
    def __init__(self, file: h5py.File, u: StoredTerm) -> None:
        self._file, self._u = file, u
        self._points = [factor.points for factor in u.factors]
        self._recovered = functools.cache(self._recover)

    def gradient(self, axis: int, for_flux: bool = False) -> TermSum:
        """The derivative along an axis, where the differences fall."""
        fileformat.require_open(self._file)
        u, derivative = self._u, Derivative(self._u.factors[axis])
        faces = [self._face(axis, s, for_flux) for s in (0, 1) if derivative.points.has_walls]
        derivative = replace(derivative, walls=[face.weights for face in faces])
        terms = [replace(u, factors=replaced(u.factors, axis, derivative))]
        for side, face in enumerate(faces):
            if face.data:
                on_wall = OnWall(face.data.factors[axis], side)
                factors = replaced(face.data.factors, axis, on_wall)
                terms.append(StoredTerm(face.data.core, factors, 2 * side - 1))
        return TermSum(terms)

    def flux(self, axis: int, side: int) -> float:
        with fileformat.reading(self._file.filename):
            if group := self._file.get(f"faces/{face_name(axis, side)}"):
                return float(group.attrs["flux"])
        return (1 - 2 * side) * self.gradient(axis, for_flux=True).integral((axis, side))

    def _face(self, axis: int, side: int, for_flux: bool) -> Face:
        with fileformat.reading(self._file.filename):
            if "faces" not in self._file:
                return self._face_of_case(axis, side, for_flux)
            group, data = self._file["faces"][face_name(axis, side)], None
            if "core" in group:
                points = replaced(self._points, axis, self._points[axis].axis.face(side))
                core, factors = fileformat.read_tensor(group, points)
                data = StoredTerm(core, tuple(factors))
            return Face(group.attrs["weights"], data)

    @functools.cached_property
    def _case(self) -> dict[str, Any]:
        return tomllib.loads(self._file["case"].asstr()[()])

    def _face_of_case(self, axis: int, side: int, for_flux: bool) -> Face:
        """Release 1.0 kept no faces, but its case has their data if those are formulas."""
        axes = [points.axis for points in self._points]
        ((kind, given),) = self._case["boundary"][face_name(axis, side)].items()
        if isinstance(given, Mapping):
            return Face(stencils.extrapolated(axes[axis]))
        data = self._recovered(given, axis, side)
        if kind == "neumann":
            return Face(np.empty(0), data)
        error, weights = (
            self._file["fields/u"].attrs["error_estimate"],
            stencils.dirichlet(axes[axis]),
        )
        if not data:
            return Face(weights)
        # Along a face the stencil's errors largely cancel.
        if for_flux or stencils.is_dirichlet_better(axes, axis, self._case["shift"], error):
            return Face(weights, replace(data, core=np.asarray(data.core) * -weights[0]))
        return Face(stencils.extrapolated(axes[axis]))

    def _recover(self, formula: str | float, axis: int, side: int) -> StoredTerm | None:
        reader = Reader(Path())
        with reader.collecting():
            reader.ndim = len(self._points)
            reader.read_parameters(self._case.get("parameters", {}))
            value, _ = reader.value(formula, f"boundary.{face_name(axis, side)}")
        settings = Settings("cross", self._file.attrs["tolerance"], limits.RANK, 1)
        data = Sampler(SERIAL, settings, lambda _: None).face(value, self._points, axis, side)
        for term in data.tensors:
            factors = map(Given, (factor.__getitem__ for factor in term.factors), data.points)
            return StoredTerm(term.core, tuple(factors))
        return None
