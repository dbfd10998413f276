"""The table [time] of a case."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpilr import limits
from mpilr.case.document.entries import is_list
from mpilr.case.document.values import Reader
from mpilr.case.model import INSTANT, Timing
from mpilr.errors import InputError
from mpilr.spelling import shown

TIME_KEYS = ("end", "snapshots", "tolerance", "step", "probes")
DEFAULT_TOLERANCE = 1e-4
# What the fields are solved to in each fixed step, unless `solver.tolerance` says otherwise.
FIXED_STEP_TOLERANCE = 1e-6


def read_timing(reader: Reader, given: Mapping[str, Any]) -> tuple[Timing, dict[str, Any]]:
    """(the table, its entry in the resolved case)."""
    end, tolerance, step = 1.0, DEFAULT_TOLERANCE, None
    snapshots: tuple[float, ...] = (0.0, end)
    probes: tuple[tuple[float, ...], ...] = ()
    resolved: dict[str, Any] = {}
    with reader.at("time.end"):
        if "end" not in given:
            raise InputError("missing; write the time at which the run ends, as in end = 2.0")
        end = resolved["end"] = reader.number(given["end"], *limits.DURATION)
        with reader.at("time.snapshots"):
            snapshots, resolved["snapshots"] = _snapshots(reader, given.get("snapshots", 1), end)
    if "step" in given:
        with reader.at("time.step"):
            if "tolerance" in given:
                raise InputError("a fixed step takes the place of time.tolerance; drop one")
            step = resolved["step"] = reader.number(
                given["step"], end / limits.FIXED_STEPS, limits.DURATION[1]
            )
        tolerance = FIXED_STEP_TOLERANCE
    else:
        with reader.at("time.tolerance"):
            tolerance = reader.number(given.get("tolerance", tolerance), *limits.TIME_TOLERANCE)
        resolved["tolerance"] = tolerance
    with reader.at("time.probes"):
        probes = _probes(reader, given.get("probes", []))
    resolved["probes"] = list(map(list, probes))
    return Timing(snapshots, tolerance, step, probes), resolved


def _snapshots(reader: Reader, raw: Any, end: float) -> tuple[tuple[float, ...], Any]:
    """(all the times, the entry in the resolved case)."""
    if not is_list(raw):
        count = reader.count(raw, 0, limits.SNAPSHOTS) or 1
        # Rounding gives 0.3, where the product is 0.30000000000000004.
        inner = (float(f"{end * k / count:.15g}") for k in range(1, count))
        return (0.0, *inner, end), count
    if len(raw) > limits.SNAPSHOTS:
        raise InputError(f"there are more than the limit of {limits.SNAPSHOTS}")
    listed, times = sorted(map(reader.number, raw)), [0.0]
    for time in listed:
        if not 0 <= time <= end * (1 + INSTANT):
            raise InputError(f"{time:g} is not between 0 and time.end = {end:g}")
        if min(time - times[-1], end - time) > 10 * INSTANT * end:
            times.append(time)
    return (*times, end), listed


def _probes(reader: Reader, raw: Any) -> tuple[tuple[float, ...], ...]:
    form = f"[{', '.join('xyz'[: reader.ndim])}]"
    if not is_list(raw) or len(raw) > limits.PROBES or not all(map(is_list, raw)):
        raise InputError(
            f"expected a list of at most {limits.PROBES} points, as in [{form}]; got {shown(raw)}"
        )
    points = tuple(tuple(map(reader.number, point)) for point in raw)
    for point in points if reader.axes else ():
        if len(point) != reader.ndim:
            raise InputError(f"each point must be {form}, got {list(point)}")
        if not all(axis.holds(np.array(x)) for axis, x in zip(reader.axes, point, strict=True)):
            raise InputError(f"{list(point)} lies outside the box")
    return points
