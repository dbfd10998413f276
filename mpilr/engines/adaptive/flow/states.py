"""States of a flow in time, which have the moving fields' cores along their second axis."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from mpilr.arrays import Array
from mpilr.engines.adaptive import bases as basis
from mpilr.engines.adaptive import reviews
from mpilr.engines.adaptive.flow.model import FlowModel
from mpilr.engines.adaptive.flow.space import FlowSpace
from mpilr.stepping.march import SMALLEST
from mpilr.tensor import dense

# The share of the temperature below which a column is noise, whatever flow it might drive.
FINEST = 1e-14


def narrowed(model: FlowModel, states: Sequence[Array], limit: Array) -> FlowSpace:
    """The least of the model's space that holds those states well within the limit. Collective."""
    space, jobs, count = model.space, [], states[0].shape[1]
    weights = np.ones(count)
    if model.flow.temperature is not None:
        least = FINEST * unknown_norms(space, states[0])[-1] / reviews.DROPPED_SHARE
        limit = np.maximum(limit, [SMALLEST, max(least, SMALLEST)])
        weights[-1] = limit[0] / limit[-1]
    for a, (modes, stiffness) in enumerate(zip(space.modes, space.stiffness, strict=True)):
        fibres = [
            weight * dense.unfold(core, a)
            for state in states
            for weight, core in zip(weights, cores_of(state), strict=True)
        ]
        # The component along the axis is held through its differences.
        length = modes.line.axis.length
        for own in range(a, len(fibres), count):
            fibres[own] = fibres[own] * modes.slopes[:, None] * (length / (math.pi * modes.count))
        inner = slice(modes.spare, None)
        error = reviews.DROPPED_SHARE * limit[0]
        jobs.append((stiffness[inner, inner], np.hstack(fibres)[inner], error, length))
    pairs = zip(space.modes, space.comm.dealt(basis.leading, jobs), strict=True)
    return model.columns.space_with(
        [modes.centres[:, modes.spare :] @ turn for modes, turn in pairs]
    )


def mover(old: FlowSpace, new: FlowSpace) -> Callable[[Array], Array]:
    """From a state in one space to its projection on another. Collective."""
    transfers = new.transfers(old)
    return lambda state: np.stack(new.moved_cores(cores_of(state), old, transfers), axis=1)


def unknown_norms(space: FlowSpace, state: Array) -> Array:
    """Of the unknowns. Collective."""
    cores, ndim = cores_of(state), len(space.axes)
    return np.array(
        [space.norm(cores[:ndim]), *space.comm.broadcast(list(map(dense.norm, cores[ndim:])))]
    )


def cores_of(state: Array) -> list[Array]:
    return list(np.ascontiguousarray(state.swapaxes(0, 1)))
