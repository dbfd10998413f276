"""The part of a force that is the discrete gradient of a potential. All is collective.

Any potential will do, since its gradient is taken from the force exactly. This one is the
integral of the force along the axes, so it leaves nothing of a force that is a gradient.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array, replaced
from mpilr.equations.nodal.walls import fibre
from mpilr.grid.axis import Axis
from mpilr.parallel.rows import own_indices, unit_vector
from mpilr.tensor import slabs
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import constant

# The curl is sampled at so many places along each axis.
CURL_SAMPLES = 7
# A force counts as a gradient if the two terms of its curl agree to this share.
SLIGHT_CURL = 0.01


class Potential(NamedTuple):
    """Each is a sum."""

    values: list[Term]  # on the centres
    gradient: list[list[Term]]  # for each component, on its points


def layered_potential(forces: Sequence[Term], axes: Sequence[Axis]) -> Potential:
    """Of the part of each component that varies only along its own axis, as gravity does."""
    comm, cells = forces[0].comm, [axis.cells for axis in axes]
    values, gradient = list[Term](), list[list[Term]]()
    for a, force in enumerate(forces):
        middles = [unit_vector(comm, count, count // 2) for count in force.shape]
        profile = fibre([force], replaced(middles, a, None))
        on_points, on_centres = (
            constant(comm, shape, 1.0).with_factor(a, profile[:, None], force.shape[a])
            for shape in (force.shape, cells)
        )
        gradient.append([_integrable(on_points, a, axes[a])])
        values.append(_integral(_integrable(on_centres, a, axes[a]), a, axes[a]))
    return Potential(values, gradient)


def path_potential(forces: Sequence[Term], axes: Sequence[Axis]) -> Potential:
    """The integral along x, then along y in one plane, then along z on one line.

    It is for the staggered layout. On the nodes of a face, its gradient is the force itself.
    """
    values, gradient = [], [list[Term]() for _ in axes]
    for a, force in enumerate(forces):
        taken = slabs.total([force, *(-term for term in gradient[a])])
        for earlier in range(a):
            taken = taken.mapped(earlier, _as_in_middle, taken.shape[earlier])
        gradient[a].append(taken := _integrable(taken, a, axes[a]))
        values.append(_integral(taken, a, axes[a]))
        for later, axis in list(enumerate(axes))[a + 1 :]:
            slope = functools.partial(_slope, axis)
            gradient[later].append(values[a].mapped(later, slope, axis.nodes.count))
    for a, (force, axis) in enumerate(zip(forces, axes, strict=True)):
        if not axis.periodic:
            is_end = np.isin(own_indices(force.comm, axis.cells + 1), [0, axis.cells])
            inside, ends = (replaced([None] * len(axes), a, mask) for mask in (~is_end, is_end))
            gradient[a] = [*(term.scaled(inside) for term in gradient[a]), force.scaled(ends)]
    return Potential(values, gradient)


def is_unlayered_gradient(forces: Sequence[Term], axes: Sequence[Axis]) -> bool:
    """Whether the components vary across their axes, but have hardly any curl, on a sample."""
    sample = [np.unique(np.linspace(1, axis.cells - 1, CURL_SAMPLES).astype(int)) for axis in axes]

    def derivative(component: int, axis: int) -> Array:
        below = slabs.entries(forces[component], replaced(sample, axis, sample[axis] - 1))
        return (slabs.entries(forces[component], sample) - below) / axes[axis].step

    pairs = itertools.combinations(range(len(axes)), 2)
    first, second = np.array([(derivative(a, b), derivative(b, a)) for a, b in pairs]).swapaxes(
        0, 1
    )
    is_slight = np.linalg.norm(first - second) < SLIGHT_CURL * np.linalg.norm(first + second)
    return forces[0].comm.broadcast(bool(is_slight))


def _as_in_middle(columns: Array) -> Array:
    return np.broadcast_to(columns[len(columns) // 2], columns.shape)


def _integrable(force: Term, a: int, axis: Axis) -> Term:
    """Round a periodic axis, the mean of a force is no gradient."""
    return force.mapped(a, _centred, axis.cells) if axis.periodic else force


def _integral(force: Term, a: int, axis: Axis) -> Term:
    """From the nodes to the centres of an axis, with zero mean along it."""

    def integrated(columns: Array) -> Array:
        steps = np.vstack([np.zeros_like(columns[:1]), columns[1 : axis.cells]])
        return _centred(_running_sums(steps)) * axis.step

    return force.mapped(a, integrated, axis.cells)


def _centred(columns: Array) -> Array:
    return columns - _running_sums(columns)[-1] / len(columns)


def _running_sums(columns: Array) -> Array:
    """Each to its last digit: the leading bits add up exactly, and the rest are tiny."""
    grain = 2.0 ** (math.frexp(len(columns) * np.abs(columns).max())[1] - 52)
    leading = np.rint(columns / grain) * grain
    return np.cumsum(leading, axis=0) + np.cumsum(columns - leading, axis=0)


def _slope(axis: Axis, columns: Array) -> Array:
    """From the centres to the nodes; zero on those of a face."""
    inside = axis.centres.differences(columns)
    return inside if axis.periodic else np.pad(inside, [(1, 1), (0, 0)])
