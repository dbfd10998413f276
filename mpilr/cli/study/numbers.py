"""The numbers that a study follows, each with what the solver's tolerance leaves open of it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from mpilr.api.solution import Solution
from mpilr.case.model import Case
from mpilr.control.run import PROMISE, ROUND_OFF
from mpilr.fields.accuracy import accuracy
from mpilr.fields.report import reported_numbers
from mpilr.grid.axis import AXIS_NAMES, COMPONENTS
from mpilr.values.catalogue import TEMPERATURE


class Number(NamedTuple):
    value: float
    noise: float  # an estimate of the solver's error in it


def numbers_of(solution: Solution, case: Case) -> dict[str, Number]:
    """By their names in the table. Collective."""
    found: dict[str, Number] = {}
    for name in solution:
        field = solution[name]
        figures = {"mean": field.mean(), "min": field.min(), "max": field.max()}
        noise = _field_noise(solution, name, case)
        found |= {f"{name} {kind}": Number(value, noise) for kind, value in figures.items()}
    reported = reported_numbers(solution)
    found |= _of_faces_and_regions(solution, reported, found, case)
    if case.temperature:
        found |= _of_faces_and_regions(solution, reported["heat"], found, case.heat)
    for name, error in solution.errors.items():
        found[f"{name} error"] = Number(error, PROMISE * case.solver.tolerance)
    return found


def _of_faces_and_regions(
    solution: Solution, reported: Mapping[str, Any], of_fields: Mapping[str, Number], case: Case
) -> dict[str, Number]:
    """`case` may be the `heat` of the one that was solved."""
    fluxes, regions, scalar = reported["fluxes"], reported["regions"], case.unknown
    flux_word, prefix = ("heat flux", f"{scalar} ") if scalar == TEMPERATURE else ("flux", "")
    totals = [region.get(kind, 0.0) for region in regions.values() for kind in ("flux", "source")]
    flux_noise = _flux_noise(solution, max(map(abs, [*fluxes.values(), *totals])), case)
    found = {f"{face} {flux_word}": Number(flux, flux_noise) for face, flux in fluxes.items()}
    for name, region in regions.items():
        label = f"region {name}" if name in solution.stored else name
        if case.equation.is_flow:
            own = _of_flow_region(region, of_fields, case)
        else:
            kinds = (kind for kind in ("mean", "min", "max") if region[kind] is not None)
            noise = of_fields[f"{scalar} mean"].noise
            own = {prefix + kind: Number(region[kind], noise) for kind in kinds}
            own[flux_word] = Number(region["flux"], flux_noise)
        found |= {f"{label} {kind}": number for kind, number in own.items()}
    return found


def _of_flow_region(
    region: Mapping[str, Any], of_fields: Mapping[str, Number], case: Case
) -> dict[str, Number]:
    if force := region.get("force"):
        area = region["volume"] ** (1 - 1 / case.ndim)
        noise = PROMISE * case.solver.tolerance * math.hypot(*force)
        noise = max(noise, area * of_fields["p mean"].noise)
        return {f"force_{a}": Number(x, noise) for a, x in zip(AXIS_NAMES, force, strict=False)}
    means = zip(
        case.equation.fields(case.ndim), [*region["velocity"], region["pressure"]], strict=True
    )
    return {
        f"{name} mean": Number(x, of_fields[f"{name} mean"].noise)
        for name, x in means
        if x is not None
    }


def _field_noise(solution: Solution, name: str, case: Case) -> float:
    low, high = solution[name].min(), solution[name].max()
    round_off = PROMISE * ROUND_OFF * max(abs(low), abs(high))
    return max(accuracy(solution, name), case.solver.tolerance * (high - low), round_off)


def _flux_noise(solution: Solution, largest: float, case: Case) -> float:
    """The largest flux is no scale where all cancel, so the field gives one too, if it can."""
    lengths = [axis.length for axis in case.axes]
    areas = [math.prod(lengths) / length for length in lengths]
    if case.equation.is_flow:
        pairs = zip(COMPONENTS, areas, strict=False)
        floor = min(_field_noise(solution, name, case) * area for name, area in pairs)
    elif case.varying or case.regions:
        floor = 0.0
    else:
        triples = zip(case.conductivity, areas, lengths, strict=True)
        conductance = min(k * area / length for k, area, length in triples)
        floor = conductance * _field_noise(solution, case.unknown, case)
    return max(floor, PROMISE * case.solver.tolerance * largest)
