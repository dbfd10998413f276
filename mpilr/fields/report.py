"""The numbers that an engineer reads off a solve, as plain data."""

from __future__ import annotations

import math
from typing import Any

from mpilr.fields.collection import Collection
from mpilr.grid.axis import faces_of


def reported_numbers(result: Collection) -> dict[str, Any]:
    """`fluxes` by face, `regions` by name, and the heat `balance`. Collective for a solution.

    The last two are empty where they do not apply. A region whose cells are all left out has None
    for its `mean`, `max`, `argmax`, `min` and `argmin`.
    """
    faces = faces_of(len(result.box)) if result._catalogue.has_fluxes else ()
    fluxes = {face: result.flux(face) for face in faces}
    medium, balance = result._catalogue.medium, {}
    if medium:
        balance = dict(medium.balance, out=math.fsum(fluxes.values()))
        gained = balance["source"] + balance["supplied"] - balance["absorbed"]
        gained -= balance.get("storing", 0.0)
        balance["imbalance"] = gained - balance["out"]
    regions = {name: _of_region(result, name) for name in result.regions}
    return {"fluxes": fluxes, "regions": regions, "balance": balance}


def _of_region(result: Collection, name: str) -> dict[str, Any]:
    u, medium = result["u"], result._catalogue.medium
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
    more = {"flux": result.flux(name), "source": region.source + 0.0}
    return numbers | more | {"volume": volume, "held": region.is_held}
