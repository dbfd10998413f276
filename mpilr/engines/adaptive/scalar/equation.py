"""A transport problem as the loop of growing bases takes it, with its preconditioners."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mpilr import limits
from mpilr.arrays import EPSILON, without
from mpilr.case.model import Settings
from mpilr.engines.adaptive.scalar.nearest_blocks import nearest_blocks
from mpilr.engines.adaptive.scalar.small import LinearEquation
from mpilr.engines.adaptive.separable_bounds import (
    BLIND,
    SeparableBound,
    largest_ratio,
    separable_bounds,
)
from mpilr.engines.adaptive.system import SortedSystem
from mpilr.equations.scalar.problem import Transport, harmonic_mean
from mpilr.linear.separable import Chain, Separable
from mpilr.operators.coefficients import Coefficient
from mpilr.operators.stencil import neighbours
from mpilr.tensor import slabs
from mpilr.tensor.skeleton import Accuracy
from mpilr.tensor.slabs import mean

# What the small solve leaves of its residual, at most.
SMALL_ACCURACY = 3e-3


class Separables(NamedTuple):
    preconditioners: list[Separable]  # whose inverses are added
    inverses: list[Separable]  # with which the residual is sketched
    spread: float  # the most by which the best of the preconditioners exceeds the medium
    conductivity: Coefficient
    floor: float  # the least eigenvalue in the bounds' own units, in which that is one


def separables(problem: Transport, unit: float = 1.0) -> Separables:
    """For its equation over that unit of conductivity. Collective."""
    case, longest = problem.case, problem.longest
    k, mismatch = _isotropic_part(problem)
    floor = longest**-2 if problem.is_singular else min(problem.softest / k.most, longest**-2)

    def separable(bound: SeparableBound) -> Separable:
        first, *others = (_chain(problem, axis, bound) for axis in range(case.ndim))
        return Separable(problem.comm, [first.scaled(1 / unit), *others], floor)

    found, spread = separable_bounds(k, problem.shift, 1 / longest)
    spread *= mismatch
    inverses = preconditioners = list(map(separable, found))
    if spread > BLIND:  # The softest medium sees what they all miss.
        levels = k.least ** (1 / case.ndim), problem.shift.least / k.least / case.ndim
        inverses = [
            *inverses,
            separable(SeparableBound(*([np.full(n, x) for n in case.cells] for x in levels))),
        ]
    return Separables(preconditioners, inverses, spread, k, floor)


def linear_equation(problem: Transport, settings: Settings) -> LinearEquation:
    """With no loads yet. Collective."""
    case, longest, contrast = problem.case, problem.longest, problem.contrast
    preconditioners, inverses, spread, k, floor = separables(problem)
    has_blocks = len(preconditioners) > 1 and not case.time
    lowest = min(along.least for along in problem.conductivities)
    peclet = problem.peak_speed * max(axis.length for axis in case.axes) / lowest
    accuracy = 0.03 * settings.tolerance / (math.sqrt(contrast) * max(1.0, peclet / 10))
    anchor = blocks_anchor = 0.0
    if problem.is_singular:
        anchor, blocks_anchor = math.sqrt(k.least * k.most) / longest**2, k.least * floor
    return LinearEquation(
        system=SortedSystem.of(problem.operator, ["u"], settings),
        preconditioners=preconditioners,
        inverses=inverses,
        smooth_degree=round(10 + 3 * math.sqrt(peclet)) if problem.peak_speed else 0,
        anchor=anchor,
        blocks=nearest_blocks(problem, blocks_anchor) if has_blocks else None,
        is_delicate=EPSILON * contrast * max(case.cells) > settings.tolerance,
        product_accuracy=Accuracy(max(accuracy, 1e-14), 0.0, limits.RANK),
        # A conductor that touches no wall has a soft mode, which only a fine solve finds.
        small_accuracy=min(SMALL_ACCURACY, 0.03 / math.sqrt(contrast)),
        spread=min(spread, BLIND),
    )


def _isotropic_part(problem: Transport) -> tuple[Coefficient, float]:
    """(one conductivity for the stretched axes, the most by which it exceeds that of any axis)."""
    if all(k is problem.conductivities[0] for k in problem.conductivities):
        return problem.conductivities[0], 1.0
    parts = [
        k * (1 / line.conductivity)
        for k, line in zip(problem.conductivities, problem.space.lines, strict=True)
    ]
    term = slabs.total([part.term * (1 / len(parts)) for part in parts])
    most = sum(part.most for part in parts) / len(parts)
    average = Coefficient("conductivity", term, problem.least_conductivity, most, error=0.0)
    return average, max(largest_ratio(average, part) for part in parts)


def _chain(problem: Transport, axis: int, bound: SeparableBound) -> Chain:
    line, own = problem.case.axes[axis], bound.conductivity[axis]
    along = problem.space.lines[axis].conductivity
    # A wall's transfer lacks the factor that the other axes give the conductivity.
    others = math.prod(math.sqrt(p.min() * p.max()) for p in without(bound.conductivity, axis))
    sinks = bound.sinks[axis] * own
    for wall in problem.walls:
        if wall.axis == axis and wall.is_held:
            resistance = line.step / (2 * along * own[-wall.side])
            resistance += others / mean(wall.transfer.term) if wall.transfer else 0.0
            sinks[-wall.side] += 1 / (resistance * line.step)
    links = along * harmonic_mean(*(matrix @ own for matrix in neighbours(line)))
    drift = 0.0
    if problem.velocity and not line.periodic:
        drift = mean(problem.velocity[axis].term) / others
    return Chain(problem.differences[axis], line.step, links, sinks, own, drift)
