"""The numbers that an engineer reads off a solve, as plain data."""

from __future__ import annotations

import math
from typing import Any

from mpilr.fields.collection import Collection
from mpilr.grid.axis import COMPONENTS, faces_of
from mpilr.values.catalogue import TEMPERATURE, Catalogue


def reported_numbers(result: Collection) -> dict[str, Any]:
    """`fluxes` by face, `regions` by name, and the heat `balance`. Collective for a solution.

    The last two are empty where they do not apply. A region whose cells are all left out has None
    for its `mean`, `max`, `argmax`, `min` and `argmin`. One of a flow has a `force` if it is solid,
    and else the means of the `velocity` and the `pressure`. A flow with a temperature also has
    `heat`, which holds the same three for that.
    """
    numbers = _numbers(result, None)
    if result._catalogue.heat:
        numbers["heat"] = _numbers(result, TEMPERATURE)
    return numbers


def _numbers(result: Collection, field: str | None) -> dict[str, Any]:
    """`field` is as `flux` takes it."""
    part = result._catalogue.part_with(field) if field else result._catalogue
    faces = faces_of(len(result.box)) if part.has_fluxes else ()
    fluxes = {face: result.flux(face, field) for face in faces}
    medium, balance = part.medium, {}
    if medium and medium.balance:
        balance = dict(medium.balance, out=math.fsum(fluxes.values()))
        gained = balance["source"] + balance["supplied"] - balance["absorbed"]
        gained -= balance.get("storing", 0.0)
        balance["imbalance"] = gained - balance["out"]
    regions = {
        name: _of_flow_region(result, name) if part.is_flow else _of_region(result, part, name)
        for name in result.regions
    }
    return {"fluxes": fluxes, "regions": regions, "balance": balance}


def _of_flow_region(result: Collection, name: str) -> dict[str, Any]:
    medium = result._catalogue.medium
    assert medium
    numbers: dict[str, Any] = {"volume": result["u"]._cells(name).volume}
    if force := medium.regions[name].force:
        return numbers | {"force": list(force)}
    velocity = [result[component].mean(name) for component in COMPONENTS[: len(medium.axes)]]
    pressure = result["p"].mean(name) if result["p"]._cells(name).count else None
    return numbers | {"velocity": velocity, "pressure": pressure}


def _of_region(result: Collection, part: Catalogue, name: str) -> dict[str, Any]:
    u, medium = result[part.scalar], part.medium
    assert medium
    numbers: dict[str, Any] = dict.fromkeys(["mean", "max", "argmax", "min", "argmin"])
    if volume := u._cells(name).volume:
        numbers = {
            "mean": u.mean(name),
            "max": u.max(name),
            "argmax": list(u.argmax(name)),
            "min": u.min(name),
            "argmin": list(u.argmin(name)),
        }
    region = medium.regions[name]
    more = {"flux": part.flux(name), "source": region.source + 0.0}
    return numbers | more | {"volume": volume, "held": region.is_held}
