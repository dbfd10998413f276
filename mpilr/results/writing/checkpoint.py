"""Checkpoints: the state of an unfinished solve, which any number of processes can read."""

from __future__ import annotations

import json
import tomllib
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpilr import fileformat
from mpilr.case.document.load import case_text, differences
from mpilr.case.equations import EQUATIONS, Equation
from mpilr.case.model import Case
from mpilr.control.run import Iteration, State
from mpilr.driver.registry import engine_for
from mpilr.errors import InputError
from mpilr.grid.axis import AXIS_NAMES
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_rows
from mpilr.results.writing.tensors import HISTORY, Contents, store, write_history
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.tucker import Tensor


def checkpoint_path(result: Path) -> Path:
    """NAME.checkpoint.h5 for NAME.h5."""
    return result.with_name(f"{result.name.removesuffix('.h5')}.checkpoint.h5")


def write_checkpoint(comm: Comm, path: Path, case: Case, state: State) -> None:
    """Collective. The previous checkpoint stays until this one is complete."""

    def describe(file: h5py.Group) -> None:
        file.attrs["format"] = fileformat.CHECKPOINT
        file.attrs["format_version"] = fileformat.VERSIONS[fileformat.CHECKPOINT]
        file.attrs["rhs_norm"], file.attrs["solve_seconds"] = state.rhs_norm, state.seconds
        file.attrs["error_limits"] = json.dumps(state.error_limits)
        if len(state.fields) > 1:
            file.attrs["inertia"], file.attrs["reynolds_stages"] = state.inertia, state.stages
        file["case"] = case_text(case)
        write_history(file, state.history)

    terms = {f"fields/{name}": term for name, term in state.fields.items()}
    if len(terms) == 1:  # The format has this name for a lone field, whatever it holds.
        terms = {"spectrum": terms.popitem()[1]}
    store(comm, path, Contents(terms, describe), overwrite=True)


def read_checkpoint(comm: Comm, path: Path, case: Case) -> State:
    """Collective: each process reads its own rows."""
    with (
        comm.together(),
        fileformat.open_own(path, fileformat.CHECKPOINT) as file,
        fileformat.reading(path),
    ):
        stored = file["case"].asstr()[()]
        # Release 1.0 did not hash linked data. Its checkpoint is a sound start all the same,
        # since the solver measures the true residual.
        ignored = [] if "linked_sha256" in stored else ["linked_sha256"]
        if changed := differences(stored, case, ignored):
            raise InputError(
                f"{path} is the checkpoint of a different problem: {', '.join(changed)} changed. "
                "Choose another output name, or start afresh with --overwrite and without --resume."
            )
        spaces = engine_for(case).spaces(comm, case)
        fields = {
            name: read_term(comm, file["fields"][name], tuple(p.count for p in space.points))
            for name, space in (spaces.items() if "fields" in file else [])
        }
        if "spectrum" in file:
            name = _lone_field(case.equation)
            fields[name] = read_term(comm, file["spectrum"], spaces[name].modes)
        columns = (file["history"][name][()].tolist() for name in HISTORY)
        history = tuple(Iteration(*step) for step in zip(*columns, strict=True))
        rhs_norm, seconds = (float(file.attrs[name]) for name in ("rhs_norm", "solve_seconds"))
        error_limits = json.loads(file.attrs.get("error_limits", "{}"))
        inertia = float(file.attrs["inertia"]) if "fields" in file else 0.0
        stages = tuple(map(float, file.attrs.get("reynolds_stages", ())))
        return State(fields, history, rhs_norm, seconds, error_limits, inertia, stages)


def is_checkpoint(path: Path) -> bool:
    with fileformat.open_hdf5(path) as file, fileformat.reading(path):
        return str(file.attrs.get("format")) == fileformat.CHECKPOINT


def checkpoint_summary(path: Path) -> dict[str, Any]:
    """What a checkpoint is of, and how far it has got, under the names that a result uses."""
    with fileformat.open_own(path, fileformat.CHECKPOINT) as file, fileformat.reading(path):
        text, residuals = file["case"].asstr()[()], file["history/residual"][()].tolist()
        case, groups = tomllib.loads(text), dict(file.get("fields", {}))
        if "spectrum" in file:
            groups[_lone_field(EQUATIONS[case["equation"]])] = file["spectrum"]
        summary = {
            "format": fileformat.CHECKPOINT,
            "format_version": int(file.attrs["format_version"]),
            "equation": case["equation"],
            **case["grid"],
            "method": case["solver"]["method"],
            "tolerance": case["solver"]["tolerance"],
            "status": "unfinished",
            "iterations": len(residuals),
            "residual": residuals[-1] if residuals else None,
            "solve_seconds": float(file.attrs["solve_seconds"]),
            "fields": {name: {"ranks": group["core"].shape} for name, group in groups.items()},
            "case": text,
        }
        if len(stages := file.attrs.get("reynolds_stages", ())):
            number = "rayleigh" if any(case.get("buoyancy", ())) else "reynolds"
            summary[f"{number}_stages"] = stages.tolist()
        return summary


def _lone_field(equation: Equation) -> str:
    return "p" if equation.is_flow else "u"


def read_term(comm: Comm, group: h5py.Group, shape: tuple[int, ...]) -> Term:
    core, datasets = group["core"], [group[f"factor_{a}"] for a in AXIS_NAMES[: len(shape)]]
    if [dataset.shape for dataset in datasets] != list(zip(shape, core.shape, strict=True)):
        raise ValueError("the factors have the wrong shape")
    if group.attrs.get("dense"):
        parts = [core[own_rows(comm, len(core))]]
    else:
        parts = [core[()], *(np.asfortranarray(d[own_rows(comm, len(d))]) for d in datasets)]
    if not all(np.isfinite(part).all() for part in parts):
        raise ValueError("it holds NaN or infinite values")
    if group.attrs.get("dense"):
        return Slabs(comm, shape, parts[0])
    return Tensor(comm, shape, parts[0], tuple(parts[1:]))
