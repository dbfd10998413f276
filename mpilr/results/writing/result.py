"""The result file, as docs/results.md lays it out."""

from __future__ import annotations

import datetime
import os
import platform
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py

from mpilr import __version__, fileformat, limits
from mpilr.case.document.load import case_text
from mpilr.case.model import Case
from mpilr.control.run import Iteration, Outcome, Run, SolvedFace, SolvedField
from mpilr.fields.collection import field_attributes
from mpilr.fields.media import KeptMedium
from mpilr.grid.axis import AXIS_NAMES, face_name
from mpilr.parallel.blas import blas_threads
from mpilr.parallel.comm import Comm
from mpilr.parallel.launch import library_name
from mpilr.results.writing.medium import MediumWriter
from mpilr.results.writing.tensors import Contents, store, write_history

Fields = Mapping[str, SolvedField]

DESCRIPTION = (
    "A solution by mpilr. Each group in /fields is a Tucker tensor: in 2D the field is "
    "factor_x @ core @ factor_y.T, indexed [x, y]; "
    "in 3D the core is multiplied by a factor on each axis."
)
FORMAT = {
    "format": fileformat.RESULT,
    "format_version": fileformat.STEADY_VERSION,
    "description": DESCRIPTION,
}
NOT_SOLVED = {"method": "none", "failure": "", "iterations": 0}
MATERIALS = {"shift": "the drag, as it was given", "viscosity": "the viscosity of this flow"}
FACE = (
    "the outward derivative of u, or of a flow's T, is the tensor here, if there is one, "
    "plus the nearest cells times `weights`; `flux` is the total out through the face"
)


def _uniform_conductivity(case: Case) -> dict[str, Any]:
    first, *others = case.conductivity
    if any(key.startswith("conductivity") for key in case.varying):
        return {}
    if any(other != first for other in others):
        return {"conductivity": list(case.conductivity)}
    return {} if first == 1 else {"conductivity": first}


def summary(comm: Comm, case: Case, outcome: Outcome, run: Run) -> dict[str, Any]:
    """The file's attributes. Call it as the solve ends, since it stops the clock. Collective."""
    seconds = comm.broadcast(run.seconds)
    return {
        **FORMAT,
        "equation": case.equation.name,
        "layout": case.layout,
        "cells": case.cells,
        "box": [[axis.start, axis.stop] for axis in case.axes],
        "periodic": [int(axis.periodic) for axis in case.axes],
        "divergence_free": int(case.equation.is_flow and case.sources["p"].is_zero),
        **_uniform_conductivity(case.scalar),
        **({"field_names": list(outcome.fields)} if case.temperature else {}),
        **outcome.attributes,
        "method": outcome.settings.method,
        **({"linear_solver": run.linear_solver} if run.linear_solver else {}),
        "tolerance": case.solver.tolerance,
        "status": "not-converged" if outcome.failure else "converged",
        "failure": outcome.failure,
        "residual": outcome.residual,
        "iterations": len(run.history),
        "notes": "\n".join(run.notes).encode(errors="backslashreplace").decode(),
        **{f"correction_{name}": size for name, size in run.corrections.items()},
        "solve_seconds": seconds,
        **{f"seconds_{name}": spent for name, spent in run.phases.items()},
        "mpi_ranks": comm.size,
        "blas_threads": blas_threads(),
    }


def _provenance() -> dict[str, Any]:
    return {
        "mpi_library": library_name(),
        "slurm_job_id": os.environ.get("SLURM_JOB_ID", ""),
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "mpilr_version": __version__,
        "python_version": platform.python_version(),
        **{f"{name}_version": version(name) for name in ("numpy", "scipy", "h5py", "mpi4py")},
    }


def result_contents(
    comm: Comm,
    case: Case,
    outcome: Outcome,
    media: Mapping[str, KeptMedium],
    history: Sequence[Iteration],
    attributes: dict[str, Any],
) -> Contents:
    """Of a steady result, or of one snapshot. Collective."""
    text, faces = solved_case(case, outcome), outcome.faces()
    writers = [MediumWriter(comm, group, *kept) for group, kept in media.items()]
    meanings = case.fields | MATERIALS
    return _contents(outcome.fields, attributes, text, history, faces, meanings, writers)


def write_fields(
    comm: Comm, path: Path, fields: Fields, attributes: dict[str, Any], overwrite: bool
) -> None:
    """Fields that no one solve gave. Collective."""
    launch = {"mpi_ranks": comm.size, "blas_threads": blas_threads()}
    attributes = FORMAT | NOT_SOLVED | launch | attributes
    meanings = dict.fromkeys(fields, "a field saved from Python")
    store(comm, path, _contents(fields, attributes, "", [], {}, meanings), overwrite)


def _contents(
    fields: Fields,
    attributes: dict[str, Any],
    case: str,
    history: Sequence[Iteration],
    solved_faces: Mapping[tuple[int, int], SolvedFace],
    meanings: Mapping[str, str],
    media: Sequence[MediumWriter] = (),
) -> Contents:
    faces = {f"faces/{face_name(*place)}": face for place, face in solved_faces.items()}

    def describe(file: h5py.Group) -> None:
        file.attrs.update(attributes | _provenance())
        file["case"] = case
        file["case"].attrs["description"] = "the case as TOML, with every default filled in"
        write_history(file, history)
        for name, field in fields.items():
            _describe_field(file["fields"][name], field, meanings[name])
        for name, face in faces.items():
            attributes_of_face = {"description": FACE, "weights": face.weights, "flux": face.flux}
            file.require_group(name).attrs.update(attributes_of_face)
        for medium in media:
            medium.describe(file)

    tensors = {f"fields/{name}": field.tensor for name, field in fields.items()}
    tensors |= {name: face.data for name, face in faces.items() if face.data}
    for medium in media:
        tensors |= medium.tensors
    return Contents(tensors, describe)


def solved_case(case: Case, outcome: Outcome) -> str:
    """As TOML, with the method that was used, and a `max_rank` with which it can be run again."""
    settings, solver = outcome.settings, dict(case.resolved["solver"])
    solver["method"] = settings.method
    if "max_rank" not in settings.named or settings.method != case.solver.method:
        most = max(max(field.tensor.ranks) for field in outcome.fields.values())
        if settings.is_whole_grid or 2 * most > solver["max_rank"]:
            solver["max_rank"] = limits.RANK
    return case_text(replace(case, resolved=case.resolved | {"solver": solver}))


def _describe_field(group: h5py.Group, field: SolvedField, meaning: str) -> None:
    group.attrs.update({"description": meaning} | field_attributes(field))
    group["core"].attrs["description"] = "the weights of the products of the factors' columns"
    for axis, (letter, points) in enumerate(zip(AXIS_NAMES, field.points, strict=False)):
        group[letter] = points.coordinates()
        scale, factor = group[letter], group[f"factor_{letter}"]
        scale.make_scale(letter)
        scale.attrs["description"] = (
            f"{letter} of the {'cell centres' if points.offset else 'nodes'}"
        )
        factor.attrs["description"] = (
            f"a row for each {letter}, a column for each index of the core's axis {axis}"
        )
        factor.dims[0].attach_scale(scale)
        factor.dims[0].label = letter
        factor.dims[1].label = group["core"].dims[axis].label = f"rank_{letter}"
