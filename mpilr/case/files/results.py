"""The fields of a result file, for a reader or as the data of a later case."""

from __future__ import annotations

import functools
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpilr import fileformat, limits
from mpilr.arrays import replaced
from mpilr.case.document.values import Reader
from mpilr.case.equations import EQUATIONS, POISSON
from mpilr.case.sampling.functions import sample_function
from mpilr.grid import stencils
from mpilr.grid.axis import AXIS_NAMES, Points, face_name, faces_of
from mpilr.parallel.comm import SERIAL
from mpilr.tensor.piecewise import Piecewise
from mpilr.tensor.skeleton import Accuracy
from mpilr.values.catalogue import TEMPERATURE, Catalogue
from mpilr.values.faces import Face
from mpilr.values.factors import Given
from mpilr.values.medium import BALANCE, Medium, NamedCells
from mpilr.values.places import CellMap
from mpilr.values.shared import shared_term
from mpilr.values.terms import StoredTerm, TermSum

FACE_ACCURACY = Accuracy(2e-14, 0.0, limits.RANK)


def read_catalogue(file: fileformat.OwnFile, snapshot: str = "/") -> Catalogue:
    """`snapshot` is the path of a group."""
    with fileformat.reading(file.filename):
        if "field_names" in file.attrs:
            names = list(file.attrs["field_names"])
        else:
            names = list(EQUATIONS[file.attrs["equation"]].fields(len(file.attrs["box"])))
        stored = {}
        for name in names:
            core, factors = fileformat.read_field(file, name, snapshot)
            stored[name] = StoredTerm(core, tuple(factors))
        group, equation = file[snapshot], file.attrs["equation"]
        is_heated = TEMPERATURE in stored and equation in EQUATIONS  # and not saved from Python
        scalar = stored[TEMPERATURE if is_heated else names[0]]
        faces = functools.cache(_StoredFaces(file, snapshot, scalar).face)
        medium = heat = None
        if "medium" in file:
            medium = _read_medium(file, group["medium"], scalar, equation == POISSON.name)
        if is_heated:
            heat = _read_medium(file, group["heat"], scalar, conducts=True)
        return Catalogue(
            stored,
            bool(file.attrs["divergence_free"]),
            faces,
            np.broadcast_to(file.attrs.get("conductivity", 1.0), len(file.attrs["box"])).tolist(),
            medium,
            heat,
        )


def _read_medium(
    file: fileformat.OwnFile, group: h5py.Group, u: StoredTerm, conducts: bool
) -> Medium:
    points = [factor.points.axis.centres for factor in u.factors]

    def read(name: str) -> CellMap:
        return _read_map(file, group[name], points)

    regions = {}
    for number in range(len(group.get("regions", ()))):
        path = f"regions/{number}"
        attributes = group[path].attrs
        keys = [key for key in ("contact", *faces_of(len(points))) if key in group[path]]
        regions[str(attributes["name"])] = NamedCells(
            cells=read(path),
            flux=float(attributes["flux"]),
            source=float(attributes["source"]),
            is_held=bool(attributes["held"]),
            force=tuple(map(float, attributes.get("force", ()))),
            surface={key: read(f"{path}/{key}") for key in keys},
        )
    conductivity: tuple[CellMap, ...] = ()
    if "conductivity" in group:
        conductivity = (read("conductivity"),) * len(points)
    elif conducts:
        conductivity = tuple(read(f"conductivity_{letter}") for letter in AXIS_NAMES[: len(points)])
    return Medium(
        axes=tuple(line.axis for line in points),
        regions=regions,
        conductivity=conductivity,
        left_out=read("left_out") if "left_out" in group else None,
        balance={key: float(group.attrs[key]) for key in BALANCE if key in group.attrs},
    )


def _read_map(file: fileformat.OwnFile, group: h5py.Group, points: Sequence[Points]) -> CellMap:
    if "core" in group:
        core, factors = fileformat.read_tensor(file, group, points)
        return TermSum([StoredTerm(core, tuple(factors))])
    values, shape = group["values"], tuple(line.count for line in points)
    if "cuts_x" not in group:
        if values.shape != shape:
            raise ValueError(f"{values.name} has the wrong shape")
        # A grid's factors stand for identities, whose rows are never read.
        identities = tuple(Given(np.empty_like, line) for line in points)
        return TermSum([StoredTerm(fileformat.StoredGrid(file, values), identities)])
    cuts = tuple(group[f"cuts_{letter}"][()] for letter in AXIS_NAMES[: len(points)])
    found = Piecewise(cuts, values[()].astype(float))
    is_sound = all(own[0] == 0 and (np.diff(own) > 0).all() for own in cuts)
    is_sound &= found.shape == shape and values.shape == tuple(len(own) - 1 for own in cuts)
    if not (is_sound and np.isfinite(found.values).all()):
        raise ValueError(f"{group.name} does not fit the grid")
    return found


class _StoredFaces:
    def __init__(self, file: fileformat.OwnFile, snapshot: str, u: StoredTerm) -> None:
        self._snapshot = snapshot
        self._file, self._points = file, [factor.points for factor in u.factors]

    def face(self, axis: int, side: int, for_flux: bool) -> Face:
        file = self._file
        file.require_readable()
        with fileformat.reading(file.filename):
            if group := file[self._snapshot].get(f"faces/{face_name(axis, side)}"):
                data = None
                if "core" in group:
                    points = self._face_points(axis, side)
                    core, factors = fileformat.read_tensor(file, group, points)
                    data = StoredTerm(core, tuple(factors))
                return Face(group.attrs["weights"], data, float(group.attrs["flux"]))
            has_walls = file.attrs["layout"] == "cell" and not self._points[axis].axis.periodic
            return self._face_of_case(axis, side, for_flux) if has_walls else Face()

    def _face_points(self, axis: int, side: int) -> tuple[Any, ...]:
        return replaced(self._points, axis, self._points[axis].axis.face(side))

    @functools.cached_property
    def _case(self) -> dict[str, Any]:
        return tomllib.loads(self._file["case"].asstr()[()])

    def _face_of_case(self, axis: int, side: int, for_flux: bool) -> Face:
        """Release 1.0 kept no faces, but its case has their data if those are formulas."""
        axes = [points.axis for points in self._points]
        ((kind, given),) = self._case["boundary"][face_name(axis, side)].items()
        if isinstance(given, Mapping):
            return Face()
        data = self._sampled(given, axis, side)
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
        return Face()

    def _sampled(self, formula: str | float, axis: int, side: int) -> StoredTerm | None:
        reader = Reader(Path())
        with reader.collecting():
            reader.ndim = len(self._points)
            reader.read_parameters(self._case.get("parameters", {}))
            value, _ = reader.value(formula, f"boundary.{face_name(axis, side)}")
        if value.is_zero:
            return None
        points = self._face_points(axis, side)
        return shared_term(sample_function(SERIAL, value, points, FACE_ACCURACY).tensor, points)
