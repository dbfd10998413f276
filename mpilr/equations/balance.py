"""Judges whether data that must integrate to zero do so.

Sampled data balance only to the order of the grid, so the judgement rests on a quadrature of
its own. What remains on the grid is for the caller to remove and report.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array, spans
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.functions import index_function, sample_function
from mpilr.case.value import PointSources
from mpilr.errors import InputError
from mpilr.grid.axis import Points
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_indices
from mpilr.tensor import dense
from mpilr.tensor.function import on_product
from mpilr.tensor.skeleton import Accuracy, RankExceeded
from mpilr.tensor.slabs import Slabs
from mpilr.tensor.tucker import Tensor

# The net integral may be this fraction of the integral of the magnitudes.
THRESHOLD = 1e-4
# A remainder below this fraction is round-off, and not worth a report.
NEGLIGIBLE = 1e-13
# Cells of the quadrature: along each axis where the data are of low rank, else in all.
LOW_RANK_CELLS, DENSE_CELLS = 2**16, 2**24
QUADRATURE_ACCURACY = Accuracy(1e-7, 0.0, 48, give_up=1e-6)


class Integral(NamedTuple):
    net: float
    gross: float  # of the magnitude
    uncertainty: float  # the quadrature's own error


def require_balance(
    comm: Comm,
    parts: Sequence[tuple[float, Data]],
    what: str,
    advice: str,
    scale: float = 0.0,
    slack: float = 0.0,
) -> float:
    """Refuse weighted `parts` that do not integrate to zero. Collective.

    Returns what they leave on the grid, over the volume of the box; zero if that is round-off,
    or if the parts themselves are: sin(π) is not zero, but next to the problem's `scale` it is.
    `slack` is by how much the caller's own parts may be off.
    """
    parts = [(sign, data) for sign, data in parts if not data.value.is_zero]
    on_grid = [_on_grid(data) for _, data in parts]
    remainder, gross, _ = _added(comm, parts, on_grid)
    if abs(remainder) <= NEGLIGIBLE * gross or gross <= NEGLIGIBLE * scale / 10:
        return 0.0
    fine = [
        _quadrature(comm, data) if data.value.is_function else found
        for (_, data), found in zip(parts, on_grid, strict=True)
    ]
    net, gross, uncertainty = _added(comm, parts, fine)
    if abs(net) > THRESHOLD * gross + uncertainty + slack:
        keys = ", ".join(dict.fromkeys(data.value.key for _, data in parts))
        raise InputError(
            f"{keys}: the data are not compatible: {what} is {net:.6g}, not zero "
            f"(an imbalance of {abs(net) / gross:.2g} of the total; "
            f"{THRESHOLD:g} is allowed). {advice}"
        )
    return remainder / math.prod(p.axis.length for p in parts[0][1].points)


def _added(
    comm: Comm, parts: Sequence[tuple[float, Data]], integrals: Sequence[Integral]
) -> Integral:
    weights = np.array([weight for weight, _ in parts])
    net, gross, uncertainty = np.reshape(integrals, (-1, 3)).T
    sums = math.fsum(weights * net), abs(weights) @ gross, abs(weights) @ uncertainty
    return comm.broadcast(Integral(*map(float, sums)))


def _on_grid(data: Data) -> Integral:
    if not data.terms:
        return Integral(0.0, 0.0, 0.0)
    term = data.terms[0]
    if isinstance(term, Slabs):
        weights = [_weights(term.comm, points)[:, None] for points in data.points]
        sizes = replace(term, values=np.abs(term.values))
        net, gross = (part.projected(weights).item() for part in (term, sizes))
    elif data.totals and not any(points.has_walls for points in data.points):
        volume = math.prod(p.axis.step for p in data.points)
        net, gross = data.totals.net * volume, data.totals.gross * volume
    else:
        net, gross, _ = _integrate(term, data.points)
    if isinstance(data.value.content, PointSources):
        return Integral(net, gross, 0.0)
    # An array is all that is known of its function, so allow it the midpoint rule's error.
    coarsest = min(p.axis.cells for p in data.points if p.count > 1)
    return Integral(net, gross, array_allowance(coarsest) * gross)


def array_allowance(cells: float) -> float:
    return min(2 / cells**2, 0.02)


def _quadrature(comm: Comm, data: Data) -> Integral:
    def refined(cells: int) -> list[Points]:
        return [p if p.count == 1 else replace(p.axis, cells=cells).centres for p in data.points]

    try:
        points = refined(LOW_RANK_CELLS)
        return _integrate(
            sample_function(comm, data.value, points, QUADRATURE_ACCURACY).tensor, points
        )
    except RankExceeded:
        points = refined(round(DENSE_CELLS ** (1 / sum(p.count > 1 for p in data.points))))
        return _integrate_densely(comm, data, points)


def _weights(comm: Comm, points: Points) -> Array:
    """Own rows. A face has no extent along its own axis."""
    mine = own_indices(comm, points.count)
    return points.weights(mine) if points.count > 1 else np.ones(len(mine))


def _integrate(tensor: Tensor, points: Sequence[Points]) -> Integral:
    """Half a cell times the total variation bounds the error at a jump."""
    sums = []
    for factor, p in zip(tensor.factors, points, strict=True):
        weights = _weights(tensor.comm, p)
        variation = np.abs(np.diff(factor, axis=0)).sum(axis=0) * p.axis.step / 2
        sums.append(
            tensor.comm.sum(np.array([weights @ factor, weights @ np.abs(factor), variation]))
        )
    bounds = dense.multiply_axes(np.abs(tensor.core), [rows[1:] for rows in sums])
    uncertainty = sum(bounds[tuple(unit)] for unit in np.eye(tensor.ndim, dtype=int))
    return Integral(
        dense.multiply_axes(tensor.core, [rows[:1] for rows in sums]).item(),
        bounds.flat[0],
        uncertainty,
    )


def _integrate_densely(comm: Comm, data: Data, points: Sequence[Points]) -> Integral:
    function = index_function(data.value, points)
    split = int(np.argmax([p.count for p in points]))
    indices = [np.arange(p.count) for p in points]
    mine = own_indices(comm, points[split].count)
    sums: Array = np.zeros(3)
    with comm.together():
        for rows in spans(len(mine), 32):
            indices[split] = mine[rows]
            values = on_product(function, indices)
            variation = sum(np.abs(np.diff(values, axis=axis)).sum() for axis in range(values.ndim))
            # Along a curved jump the errors of the cells largely cancel.
            sums += values.sum(), np.abs(values).sum(), variation / 8
    return Integral(*comm.sum(sums) * math.prod(p.axis.step for p in points if p.count > 1))
