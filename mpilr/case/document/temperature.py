"""The table [temperature] of a flow."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from mpilr import fileformat
from mpilr.case.document.coefficients import Coefficients
from mpilr.case.document.faces import read_faces
from mpilr.case.document.values import Reader
from mpilr.case.equations import POISSON
from mpilr.case.model import Faces, Temperature
from mpilr.case.value import DataFile, GivenFields, Value
from mpilr.errors import InputError
from mpilr.grid.axis import face_name, faces_of

TEMPERATURE_KEYS = (*POISSON.coefficients, *POISSON.sources, "boundary")
FACES = "temperature.boundary"
ELSEWHERE = {
    "buoyancy": "it belongs at the top, before any [table]",
    "velocity": "the flow itself carries T",
    "source": "write f under [temperature] itself",
    "initial": "write T under [initial]",
}


def read_temperature(
    reader: Reader,
    raw: object,
    flow_faces: Faces,
    initial: tuple[Value, ...],
    buoyancy: tuple[Value, ...],
) -> tuple[Temperature, dict[str, Any]]:
    """(the table, its entry in the resolved case)."""
    names = ["default", *faces_of(reader.ndim)]
    elsewhere = ELSEWHERE | dict.fromkeys(names, f"it belongs under [{FACES}]")
    given = reader.table(raw, "temperature", TEMPERATURE_KEYS, elsewhere)
    own = Coefficients(reader, given, POISSON.coefficients, "temperature")
    f, f_entry = reader.value(given.get("f", 0), "temperature.f", is_source=True)
    faces, faces_entry = _faces(
        reader, reader.table(given.get("boundary", {}), FACES, names), flow_faces
    )
    temperature = Temperature(
        **own.constants,
        varying=own.varying,
        f=f,
        boundaries=faces,
        initial=initial,
        buoyancy=buoyancy,
    )
    return temperature, own.resolved | {"f": f_entry, "boundary": faces_entry}


def temperature_of(raw: Any, velocity: Sequence[Value]) -> Any:
    """If that velocity was given as a whole earlier flow, any `T` of it, as a case gives one."""
    if isinstance(raw, GivenFields):
        return raw["T"] if "T" in raw.keys() else None
    if isinstance(raw, Mapping) and isinstance(data := velocity[0].content, DataFile):
        with suppress(InputError), fileformat.open_own(data.path) as file:  # Sampling reports it.
            return {**raw, "field": "T"} if "fields/T" in file else None
    return None


def _faces(reader: Reader, given: Mapping[str, Any], flow: Faces) -> tuple[Faces, dict[str, Any]]:
    """They are periodic just where the flow's are."""
    is_periodic = [low.kind == "periodic" for low, _ in flow]
    wrapped = (face_name(a, side) for a, own in enumerate(is_periodic) if own for side in (0, 1))
    given = dict.fromkeys(wrapped, "periodic") | dict(given)
    faces, entry = read_faces(reader, given, POISSON, POISSON.layouts[0], FACES)
    for axis, (pair, must_be) in enumerate(zip(faces, is_periodic, strict=False)):
        for side, boundary in enumerate(pair):
            key = f"{FACES}.{face_name(axis, side)}"
            if boundary.kind == "unbounded":
                reader.error(key, "an unbounded face is not built for a flow; use a larger box")
            elif len(faces) == len(flow) and (boundary.kind == "periodic") != must_be:
                reader.error(key, "it must be periodic just where the flow's face is")
    return faces, entry
