"""The fluxes of momentum of a given flow in its bases, by interpolation."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mpilr.arrays import Array, spans
from mpilr.engines.adaptive.fluxes import BATCH_POINTS
from mpilr.engines.adaptive.interpolation import Interpolation, normalised
from mpilr.operators.stencil import Bases
from mpilr.operators.system import Flux, Load, Operand
from mpilr.parallel.comm import Comm
from mpilr.parallel.planes import gathered, summed_rows
from mpilr.parallel.rows import own_rows
from mpilr.tensor import dense
from mpilr.tensor.tucker import Tensor


class Inertia:
    """Construction is collective. A velocity is whole, with its components along the second axis.

    Each process takes its share of the points along the first axis.
    """

    def __init__(self, fluxes: Sequence[Flux], bases: Mapping[str, Bases], accuracy: float) -> None:
        self._fluxes, self._bases = fluxes, bases
        self._places = {name: place for place, name in enumerate(bases)}
        self._points: dict[Flux, list[Interpolation]] = {flux: [] for flux in fluxes}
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
                self._interpolate(alike, axis, accuracy)

    def _is_along(self, flux: Flux, axis: int) -> bool:
        """Whether the component along that axis is one of its factors."""
        return axis in (self._places[flux.first.field], self._places[flux.second.field])

    def _interpolate(self, fluxes: Sequence[Flux], axis: int, accuracy: float) -> None:
        """Add the matrices along one axis, for fluxes whose factors have the same columns there."""
        first, bases = fluxes[0].first, self._bases[fluxes[0].first.field]

        def columns(operand: Operand) -> Array:
            return self._bases[operand.field].under(axis, operand.stencils[axis])

        stencil = first.stencils[axis]
        length = stencil.matrix.shape[0] if stencil else bases.lengths[axis]
        left, right = (normalised(bases.comm, columns(x)) for x in (first, fluxes[0].second))
        points = Interpolation(bases.comm, [(left, right)], length, accuracy)
        for flux in fluxes:
            self._points[flux].append(points)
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

    def loads(self, velocity: Array) -> list[Load]:
        """The same on the fine grid. Collective."""
        loads = []
        for flux, points in self._points.items():
            comm, shape = self._bases[flux.first.field].comm, tuple(own.length for own in points)
            empty = np.empty((0, *(own.cardinal.shape[1] for own in points[1:])))
            core = gathered(comm, np.concatenate([empty, *self._products(comm, flux, velocity)]))
            product = Tensor(comm, shape, core, tuple(own.cardinal for own in points))
            loads += [Load(test, product, is_scaled=True) for test in flux.tests]
        return loads
