"""Where the fields of a flow live: each kind of face is a choice of ends for three lines."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from mpilr.case.equations import SEMI_STAGGERED
from mpilr.case.model import Case
from mpilr.grid.line import D, End, Line, N
from mpilr.grid.space import Space
from mpilr.parallel.comm import Comm


class FaceEnds(NamedTuple):
    pressure: End
    sliding: End  # of the components along the face
    normal: End  # of the component across it


FACE_ENDS = {
    "velocity": FaceEnds(N, D, D),
    "free-slip": FaceEnds(N, N, D),
    "pressure": FaceEnds(D, D, N),
    "periodic": FaceEnds(End.PERIODIC, End.PERIODIC, End.PERIODIC),
}


def pressure_space(comm: Comm, case: Case) -> Space:
    return Space(comm, _lines(case, "pressure"))


def wall_space(comm: Comm, case: Case) -> Space:
    """Along each axis, the line on centres of the components that slide along its faces."""
    return Space(comm, _lines(case, "sliding"))


def velocity_space(comm: Comm, case: Case, component: int) -> Space:
    pairs = enumerate(zip(_lines(case, "sliding"), _lines(case, "normal"), strict=True))
    lines = (
        replace(normal, on_nodes=True, spare_mode=False)
        if axis == component or normal.averaged
        else sliding
        for axis, (sliding, normal) in pairs
    )
    return Space(comm, tuple(lines))


def _lines(case: Case, field: str) -> tuple[Line, ...]:
    return tuple(
        Line(
            axis,
            (getattr(FACE_ENDS[low.kind], field), getattr(FACE_ENDS[high.kind], field)),
            averaged=case.layout == SEMI_STAGGERED,
            spare_mode=low.kind == high.kind == "pressure",
        )
        for axis, (low, high) in zip(case.axes, case.boundaries, strict=True)
    )
