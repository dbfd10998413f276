"""Fields that follow from the stored ones."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mpilr.grid.axis import AXIS_NAMES
from mpilr.values.faces import Faces
from mpilr.values.factors import Derivative, Given, Integral, moved
from mpilr.values.terms import Magnitude, StoredTerm, TermSum, Values

Velocity = Sequence[StoredTerm]


def scalar_fields(faces: Faces, ndim: int, name: str) -> dict[str, Callable[[], Values]]:
    """The gradient, under that name."""
    parts = {f"{name}_{AXIS_NAMES[a]}": functools.partial(faces.gradient, a) for a in range(ndim)}
    return {**parts, name: lambda: Magnitude([part() for part in parts.values()])}


def flow_fields(velocity: Velocity, divergence_free: bool) -> dict[str, Callable[[], Values]]:
    fields: dict[str, Callable[[Velocity], Values]] = {"speed": speed, "divergence": divergence}
    if len(velocity) == 2:
        fields["vorticity"] = functools.partial(curl, 0, 1)
        fields |= {"streamfunction": streamfunction} if divergence_free else {}
    else:
        for a, letter in enumerate(AXIS_NAMES):
            fields[f"vorticity_{letter}"] = functools.partial(curl, (a + 1) % 3, (a + 2) % 3)
    fields["shear_rate"] = shear_rate
    return {name: functools.partial(field, velocity) for name, field in fields.items()}


def speed(velocity: Velocity) -> Values:
    return Magnitude([TermSum([component]) for component in velocity])


def divergence(velocity: Velocity) -> TermSum:
    centres = [factor.points.axis.centres for factor in velocity[0].factors]
    return TermSum([component.derivative(axis, centres) for axis, component in enumerate(velocity)])


def curl(first: int, second: int, velocity: Velocity) -> Values:
    """`∂(second)/∂first - ∂(first)/∂second`, where the differences fall."""
    return _cross_slopes(first, second, velocity, -1.0)


def shear_rate(velocity: Velocity) -> Values:
    """`√(2 ε:ε)`."""
    stretching = [
        TermSum([replace(t, sign=math.sqrt(2) * t.sign)]) for t in divergence(velocity).terms
    ]
    pairs = itertools.combinations(range(len(velocity)), 2)
    return Magnitude([*stretching, *(_cross_slopes(*pair, velocity, 1.0) for pair in pairs)])


def _cross_slopes(first: int, second: int, velocity: Velocity, sign: float) -> TermSum:
    points = [factor.points.axis.centres for factor in velocity[0].factors]
    points[first] = Derivative(velocity[second].factors[first]).points
    points[second] = Derivative(velocity[first].factors[second]).points
    return TermSum(
        [
            velocity[second].derivative(first, points),
            velocity[first].derivative(second, points, sign),
        ]
    )


def streamfunction(velocity: Velocity) -> Values:
    """`-∫ v dx` along the bottom, then `∫ u dy` upward; on the nodes."""
    u, v = velocity
    x, y = (factor.points.axis for factor in u.factors)
    along_y = Integral(moved(u.factors[1], y.centres))
    upward = StoredTerm(u.core, (moved(u.factors[0], replace(x, periodic=False).nodes), along_y))
    first, across = np.zeros(1, int), v.factors[0]
    if not isinstance(v.core, np.ndarray):
        column = TermSum([v]).block([np.arange(across.points.count), first])
        bottom, across = np.ones((1, 1)) * column.any(), Given(column.__getitem__, across.points)
    else:
        bottom = v.core @ v.factors[1].rows(first).T
    if not bottom.any():
        return TermSum([upward])
    ones = Given(lambda indices: np.ones((len(indices), 1)), along_y.points)
    return TermSum([upward, StoredTerm(-bottom, (Integral(moved(across, x.centres)), ones))])
