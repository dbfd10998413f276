"""The table [boundary] of a case."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mpilr.case.document.values import Reader
from mpilr.case.equations import EQUATIONS, VECTOR_KEYS, Equation
from mpilr.case.model import Boundary, Faces
from mpilr.case.value import Value
from mpilr.errors import InputError
from mpilr.grid.axis import face_name
from mpilr.spelling import match, shown

ROBIN_KEYS = ("transfer", "ambient")


def read_faces(
    reader: Reader,
    given: Mapping[str, Any],
    equation: Equation,
    layout: str,
    table: str = "boundary",
) -> tuple[Faces, dict[str, Any]]:
    """(the two faces across each axis, their entry in the resolved case)."""
    given, read = {**given, "default": given.get("default", equation.default_face)}, {}
    for name, raw in given.items():
        with reader.at(f"{table}.{name}"):
            read[name] = _boundary(reader, raw, f"{table}.{name}", equation, layout)
    boundaries, resolved = [], {}
    for axis in range(reader.ndim):
        pair = [face_name(axis, side) for side in (0, 1)]
        low, high = (read.get(name if name in given else "default") for name in pair)
        if low is None or high is None:
            continue
        if (low[0].kind == "periodic") != (high[0].kind == "periodic"):
            lone, other = pair if low[0].kind == "periodic" else pair[::-1]
            reader.error(f"{table}.{lone}", f"a periodic face needs a periodic {other} opposite")
        resolved.update({pair[0]: low[1], pair[1]: high[1]})
        boundaries.append((low[0], high[0]))
    return tuple(boundaries), resolved


def _boundary(
    reader: Reader, raw: Any, key: str, equation: Equation, layout: str
) -> tuple[Boundary, Any]:
    words, kinds = equation.face_words, equation.face_data
    forms = ", ".join(
        [*(f'"{word}"' for word in words), *(f"{{ {kind} = ... }}" for kind in kinds)]
    )
    entry: Any
    _refuse_foreign_face(raw, equation)
    if isinstance(raw, Mapping):
        entries = reader.table(raw, key, kinds)
        if len(entries) != 1:
            raise InputError(f"expected exactly one of {forms}")
        ((kind, item),) = entries.items()
        read = _robin if kind == "robin" else Reader.vector if kind in VECTOR_KEYS else _scalar
        values, entry = read(reader, item, f"{key}.{kind}")
        boundary, entry = Boundary(kind, values), {kind: entry}
    else:
        entry = match(raw, words) if isinstance(raw, str) else None
        if entry is None:
            raise InputError(f"{shown(raw)} is not one of {forms}")
        no_slip = Boundary("velocity", reader.vector(0, key)[0])
        boundary = no_slip if entry == "no-slip" else Boundary(entry)
    if layout != equation.layouts[0] and boundary.kind != kinds[0]:
        raise InputError(
            f"the {layout} layout has only {kinds[0]} faces, not {boundary.kind}; "
            f'use layout = "{equation.layouts[0]}"'
        )
    return boundary, entry


def _scalar(reader: Reader, raw: Any, key: str) -> tuple[tuple[Value, ...], Any]:
    value, entry = reader.value(raw, key)
    return (value,), entry


def _robin(reader: Reader, raw: Any, key: str) -> tuple[tuple[Value, ...], Any]:
    given = reader.table(raw, key, ROBIN_KEYS)
    if isinstance(raw, Mapping) and "transfer" not in given:
        reader.error(key, "transfer is missing, as in { transfer = 5, ambient = 20 }")
    pairs = {name: reader.value(given.get(name, 0), f"{key}.{name}") for name in ROBIN_KEYS}
    return tuple(v for v, _ in pairs.values()), {name: e for name, (_, e) in pairs.items()}


def _refuse_foreign_face(raw: Any, equation: Equation) -> None:
    for word in raw if isinstance(raw, Mapping) else [raw]:
        owners = [e for e in EQUATIONS.values() if match(str(word), e.face_words + e.face_data)]
        if owners and equation not in owners:
            own = ", ".join(equation.face_words + equation.face_data)
            heat = ", or under [temperature.boundary]" if equation.is_flow else ""
            raise InputError(
                f'{word} faces are only for equation = "{owners[0].name}"{heat}; '
                f"{equation.name} has {own}"
            )
