"""The Schur complement's kernel, and its small eigenvalues in long boxes."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from mpilr.arrays import Array
from mpilr.grid.line import End, Line
from mpilr.grid.space import Space

# A lower bound on the non-zero eigenvalues after preconditioning, by the number of axes.
LEAST_EIGENVALUE = {2: 0.15, 3: 0.07}
# On the staggered layout, a force moves the flow by at most this multiple of what it would with no
# pressure, in the 2-norm. Like the eigenvalues, it is tested and not proved.
REGULARITY = 3.0
# Slow modes are left alone where they would be magnified by less than this.
WORTH_PRECONDITIONING = 2.0


def least_eigenvalue(walls: Space) -> float:
    """With no wall that holds the flow back, the Schur complement is the identity."""
    return 1.0 if walls.has_constant else LEAST_EIGENVALUE[walls.ndim]


def checkerboard_projectors(ndim: int) -> list[tuple[float, tuple[int, ...]]]:
    """The projector on what alternates along two axes, by inclusion-exclusion: (weight, axes)."""
    return [
        ((-1.0) ** count * (count - 1), axes)
        for count in range(2, ndim + 1)
        for axes in itertools.combinations(range(ndim), count)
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


def slow_modes(pressure: Space, walls: Space) -> list[SlowModes]:
    """The preconditioner is the identity plus the inverse of each of these."""
    found = []
    for axis, line in enumerate(walls.lines):
        others = [other for a, other in enumerate(pressure.lines) if a != axis]
        no_slip = line.ends.count(End.DIRICHLET)
        if no_slip:
            weight = 3 * (no_slip / line.axis.length) ** 2
            found.append(SlowModes(axis, weight, False, weight / min(_ratio(o, 1) for o in others)))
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
