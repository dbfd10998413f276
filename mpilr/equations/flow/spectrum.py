"""The Schur complement's kernel, and its small eigenvalues in long boxes or under drag."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpilr.arrays import Array, without
from mpilr.grid.line import Line
from mpilr.grid.space import Space
from mpilr.tensor.tucker import Tensor, contracted

# A lower bound on the non-zero eigenvalues after preconditioning, by the number of axes.
LEAST_EIGENVALUE = {2: 0.15, 3: 0.07}
# On the staggered layout, a force moves the flow by at most this multiple of what it would with no
# pressure, in the 2-norm. Like the eigenvalues, it is tested and not proved.
REGULARITY = 3.0
# Slow modes are left alone where they would be magnified by less than this.
WORTH_PRECONDITIONING = 2.0


def no_slip_sides(pressure: Line, walls: Line) -> list[int]:
    """The ends that hold a sliding flow back. At a pressure face the two lines agree."""
    return [side for side in (0, 1) if walls.ends[side] is not pressure.ends[side]]


def least_eigenvalue(pressure: Space, walls: Space) -> float:
    """With no wall that holds the flow back, the preconditioner is the exact inverse."""
    return 1.0 if pressure.lines == walls.lines else LEAST_EIGENVALUE[walls.ndim]


def checkerboard_projectors(ndim: int) -> list[tuple[float, tuple[int, ...]]]:
    """The projector on what alternates along two axes, by inclusion-exclusion: (weight, axes)."""
    return [
        ((-1.0) ** count * (count - 1), axes)
        for count in range(2, ndim + 1)
        for axes in itertools.combinations(range(ndim), count)
    ]


def without_checkerboard(terms: Sequence[Tensor], alternating: Sequence[Array]) -> list[Tensor]:
    """`terms`, then those that cancel that part of them. Collective.

    `alternating` has own rows of a unit vector for each axis, or on the staggered layout, none.
    """
    return list(terms) + [
        contracted(term, [z if a in axes else None for a, z in enumerate(alternating)]) * -weight
        for weight, axes in checkerboard_projectors(len(alternating))
        for term in terms
    ]


@dataclass(frozen=True)
class SlowModes:
    """Pressures that are constant across `axis` and vary slowly along the others.

    They drive Poiseuille flow, so the Schur complement acts on them as `-Δ / weight`. The
    semi-staggered layout has their `mirrored` image too, alternating across `axis` and nearly
    so along another, on which it acts as `1 / (weight * Σ ratios)` in the sine modes.
    """

    axis: int
    weight: float
    mirrored: bool
    gain: float  # the most that the preconditioner magnifies any of them


@dataclass(frozen=True)
class Preconditioner:
    """`M = D + Σ (the inverse on each family of slow modes)`, with `D = 1 + shift / Λ`.

    `Λ` is the pressure's own Laplacian (Cahouet and Chabard, 1988). Residuals are measured in the
    norm `sqrt(r · D r)`, in which the velocity and the pressure are as sensitive as with no shift.
    """

    shift: float  # over the viscosity
    slow_modes: list[SlowModes]
    drag: float  # the root of the largest eigenvalue of D

    @property
    def gain(self) -> float:
        """The most by which `M` exceeds `D`."""
        return 1 + sum(modes.gain for modes in self.slow_modes)

    @property
    def is_identity(self) -> bool:
        return not (self.shift or self.slow_modes)


def preconditioner(pressure: Space, walls: Space, shift: float) -> Preconditioner:
    drag = math.sqrt(1 + shift / pressure.ratio_range()[0])
    return Preconditioner(shift, _slow_modes(pressure, walls, shift), drag)


def _slow_modes(pressure: Space, walls: Space, shift: float) -> list[SlowModes]:
    found = []
    for axis, (own, line) in enumerate(zip(pressure.lines, walls.lines, strict=True)):
        others = without(pressure.lines, axis)
        if own.has_constant and (no_slip := len(no_slip_sides(own, line))):
            weight = 3 * (no_slip / line.axis.length) ** 2
            lowest, _ = Space(pressure.comm, others).ratio_range()
            found.append(SlowModes(axis, weight, False, weight / (lowest + shift)))
        if line.averaged:
            weight = 3 * (line.axis.step / (2 * line.axis.cells)) ** 2
            gain = weight * math.fsum(_ratio(other, other.axis.cells - 1) for other in others)
            found.append(SlowModes(axis, weight, True, gain))
    return [
        modes
        for modes in found
        if modes.gain > WORTH_PRECONDITIONING * (pressure.ndim - 1) ** modes.mirrored
    ]


def finite_ratios(ratios: Array) -> Array:
    """The semi-staggered sine modes' ratios, with zero for the alternating mode's infinity."""
    return np.where(ratios == ratios.max(), 0.0, ratios)


def _ratio(line: Line, mode: int) -> float:
    return float(line.ratio(np.array([mode]))[0])
