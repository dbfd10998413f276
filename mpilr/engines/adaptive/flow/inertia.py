"""The fluxes of momentum of a given flow in its bases, by interpolation."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mpilr.arrays import Array, spans
from mpilr.engines.adaptive.fluxes import BATCH_POINTS
from mpilr.engines.adaptive.interpolation import Interpolation
from mpilr.operators.stencil import Bases
from mpilr.operators.system import Flux, Operand
from mpilr.parallel.comm import Comm
from mpilr.parallel.planes import summed_rows
from mpilr.parallel.rows import own_rows
from mpilr.parallel.tsqr import local_triangle
from mpilr.tensor import dense

# A column may grow so many times before the next review. One that is not in use yet has its
# products with those that are to the second accuracy.
GROWTH, FAINT_ACCURACY = 3.0, 0.03


def _shares(typical: Sequence[Array], c: int, axis: int, accuracy: float) -> Array:
    """Combinations of a component's columns, scaled by their share in those velocities. Local."""
    fibres = np.hstack([dense.unfold(velocity[:, c], axis) for velocity in typical])
    size = math.hypot(*map(dense.norm, typical)) or 1.0
    turn, sizes, _ = dense.svd(
        local_triangle([np.vstack([fibres.T / size, np.zeros((len(fibres),) * 2)])]).T
    )
    return turn * (np.minimum(GROWTH * sizes, 1.0) + accuracy / FAINT_ACCURACY)


class Inertia:
    """Construction is collective. A velocity is whole, with its components along the second axis.

    Each process takes its share of the points along the first axis.
    """

    def __init__(
        self,
        fluxes: Sequence[Flux],
        bases: Mapping[str, Bases],
        typical: Sequence[Array],
        accuracy: float,
    ) -> None:
        """It has that accuracy for velocities like the `typical` ones."""
        self._bases, self._accuracy = bases, accuracy
        comm, ndim = next(iter(bases.values())).comm, len(bases)
        jobs = [(typical, c, axis, accuracy) for c in range(ndim) for axis in range(ndim)]
        shares = iter(comm.dealt(_shares, jobs))
        self._shares = {name: [next(shares) for _ in bases] for name in bases}
        self._places = {name: place for place, name in enumerate(bases)}
        # For each flux, a matrix along each axis: to the values of its factors, and to its tests.
        self._values: dict[Flux, dict[Operand, list[Array]]] = {
            flux: {flux.first: [], flux.second: []} for flux in fluxes
        }
        self._tests: dict[Flux, dict[Operand, list[Array]]] = {
            flux: {test: [] for test in flux.tests} for flux in fluxes
        }
        kinds = itertools.product(range(len(bases)), (False, True), (False, True))
        for axis, on_nodes, is_normal in kinds:
            alike = [
                flux
                for flux in fluxes
                if flux.on_nodes[axis] == on_nodes and self._is_along(flux, axis) == is_normal
            ]
            if alike:
                self._interpolate(alike, axis)

    def _is_along(self, flux: Flux, axis: int) -> bool:
        """Whether the component along that axis is one of its factors."""
        return axis in (self._places[flux.first.field], self._places[flux.second.field])

    def _interpolate(self, fluxes: Sequence[Flux], axis: int) -> None:
        """Add the matrices along one axis, for fluxes whose factors have the same columns there."""
        first, bases = fluxes[0].first, self._bases[fluxes[0].first.field]

        def columns(operand: Operand) -> Array:
            return self._bases[operand.field].under(axis, operand.stencils[axis])

        stencil = first.stencils[axis]
        length = stencil.matrix.shape[0] if stencil else bases.lengths[axis]
        # The component along the axis has columns of its own, and all the others share theirs.
        operands = {x.field: x for flux in fluxes for x in (flux.first, flux.second)}
        own = [x for name, x in operands.items() if self._places[name] == axis]
        others = [x for name, x in operands.items() if self._places[name] != axis]
        left, right = (
            columns(alike[0]) @ np.hstack([self._shares[x.field][axis] for x in alike])
            for alike in (own or others, others or own)
        )
        points = Interpolation(bases.comm, left, right, length, self._accuracy)
        for flux in fluxes:
            for operand, matrices in self._values[flux].items():
                matrices.append(points.values(columns(operand)))
            for test, matrices in self._tests[flux].items():
                matrices.append(points.tested(columns(test)))

    def __call__(self, team: Comm, velocity: Array) -> Array:
        """Own rows of what it adds to the residual. Collective over the team."""
        total = np.zeros_like(velocity.swapaxes(0, 1), order="C")
        for flux, tests in self._tests.items():
            planes = {test: list[Array]() for test in tests}
            for product in self._products(team, flux, velocity):
                for test, (_, *others) in tests.items():
                    planes[test].append(dense.multiply_axes(product, [None, *others]))
            for test, (first, *_) in tests.items():
                if planes[test]:
                    own, tested = own_rows(team, first.shape[1]), np.concatenate(planes[test])
                    total[self._places[test.field]] += dense.multiply_axis(tested, first[:, own], 0)
        rows = summed_rows(team, total.swapaxes(0, 1).reshape(len(velocity), -1))
        return rows.reshape(len(rows), *velocity.shape[1:])

    def _products(self, team: Comm, flux: Flux, velocity: Array) -> Iterator[Array]:
        """On this process's planes of points, a few at a time."""
        values = self._values[flux]
        planes = {
            operand: dense.multiply_axis(
                velocity[:, self._places[operand.field]], first[own_rows(team, len(first))], 0
            )
            for operand, (first, *_) in values.items()
        }
        size = math.prod(map(len, values[flux.first][1:]))
        for rows in spans(len(planes[flux.first]), max(BATCH_POINTS // size, 1)):
            factors = [dense.multiply_axes(planes[x][rows], [None, *values[x][1:]]) for x in values]
            yield np.multiply(factors[0], factors[-1], out=factors[0])
