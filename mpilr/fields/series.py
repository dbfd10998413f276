"""The numbers that a run records at every step."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from mpilr.control.run import Balance, SolvedField, SolvedMedium
from mpilr.driver.planning import Plan
from mpilr.fields.media import kept_media, shared_medium
from mpilr.fields.tucker import Tucker
from mpilr.grid.axis import AXIS_NAMES, faces_of
from mpilr.stepping.march import Reached
from mpilr.tensor.piecewise import averaged
from mpilr.tensor.slabs import Slabs
from mpilr.values.catalogue import TEMPERATURE
from mpilr.values.medium import Medium
from mpilr.values.quick_extrema import quick_extrema

ENERGIES = ("energy supplied", "energy lost", "energy stored")


class Series:
    """It must see every step, in order. `earlier` is the last row of a run that is resumed."""

    def __init__(self, plan: Plan, earlier: Mapping[str, float]) -> None:
        self._plan, self._case = plan, plan.case
        self._media: dict[str, Medium] = {}
        # By time, for the last few steps.
        self._energies = {
            earlier.get("time", 0.0): np.array([earlier.get(x, 0.0) for x in ENERGIES])
        }

    def row(self, reached: Reached) -> dict[str, float]:
        """By name. Collective."""
        outcome = reached.dynamics.outcome(reached.step, reached.fields, None)
        if not self._media:
            for key, kept in kept_media(self._plan, outcome).items():
                self._media[key] = shared_medium(self._case.axes, *kept)
        fields = {
            name: Tucker._solved(
                name, field, self._media.get("heat" if name == TEMPERATURE else "medium")
            )
            for name, field in outcome.fields.items()
        }
        row = {"time": reached.step.time} | reached.dynamics.numbers(reached.state)
        medium, scalar = (outcome.heat, TEMPERATURE) if outcome.heat else (outcome.medium, "u")
        if medium and (balance := medium.balance):
            fluxes, flux = outcome.faces(), "heat flux" if outcome.heat else "flux"
            faces = faces_of(self._case.ndim)
            row |= {f"{name} {flux}": fluxes[at].flux for name, at in faces.items()}
            row |= self._of_regions(fields[scalar], outcome.fields[scalar], medium, flux)
            out = math.fsum(face.flux for face in fluxes.values())
            row |= zip(ENERGIES, self._integrated(reached, balance, out), strict=True)
        for name, region in outcome.medium.regions.items() if outcome.medium else ():
            row |= {f"{name} force_{a}": x for a, x in zip(AXIS_NAMES, region.force, strict=False)}
        assert self._case.time
        for name, field in fields.items() if self._case.time.probes else ():
            values = field.at(*np.transpose(self._case.time.probes))
            row |= {f"probe {number} {name}": value for number, value in enumerate(values)}
        row["rank"] = reached.dynamics.rank
        return self._plan.comm.broadcast({name: float(value) + 0.0 for name, value in row.items()})

    def _of_regions(
        self, u: Tucker, field: SolvedField, solved: SolvedMedium, flux: str
    ) -> Iterator[tuple[str, float]]:
        """And of the whole field. A region whose cells are all left out has only its flux."""
        regions, term, scalar = solved.regions, field.tensor, self._case.scalar.unknown
        labels: dict[str | None, str] = {None: scalar}
        labels |= {name: f"region {name}" if name == scalar else name for name in regions}
        parts = {name: cells for name in labels if (cells := u._cells(name)).count}
        if isinstance(term, Slabs):
            extrema = np.array([(u.min(name), u.max(name)) for name in parts])
        else:
            extrema = quick_extrema(term, list(parts.values()))
            medium = self._media.get("heat") or self._media["medium"]
            if medium.is_divided:  # Its means then take one pass in all.
                coarse = averaged(term, medium.cuts).tensor(term.comm)
                u = Tucker._solved(scalar, replace(field, tensor=coarse), medium)
        for name, (least, most) in zip(parts, extrema, strict=True):
            yield f"{labels[name]} mean", u.mean(name)
            yield f"{labels[name]} min", least
            yield f"{labels[name]} max", most
        yield from ((f"{labels[name]} {flux}", region.flux) for name, region in regions.items())

    def _integrated(self, reached: Reached, balance: Balance, out: float) -> list[float]:
        """The step's own formula integrates the powers, so they balance as its equations do."""
        step = reached.step
        if step.weights:
            powers = np.array(
                [balance.source + balance.supplied, balance.absorbed + out, balance.storing]
            )
            past = sum(weight * self._energies[time] for time, weight in step.weights.items())
            self._energies[step.time] = past + powers / step.equation.rate
            self._energies = dict(list(self._energies.items())[-reached.dynamics.most_order - 2 :])
        return self._energies[step.time].tolist()
