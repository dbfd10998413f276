"""The fluxes of momentum and of heat of a given flow in its bases, by interpolation."""

from __future__ import annotations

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
from mpilr.tensor import cores, dense

# A column may grow so many times before the next review. One that is not in use yet has its
# products with those that are to the second accuracy.
GROWTH, FAINT_ACCURACY = 3.0, 0.03

Kind = tuple[str, int]


def _shares(typical: Sequence[Array], c: int, axis: int, accuracy: float) -> Array:
    """Combinations of a component's columns, scaled by their share in those fields. Local."""
    fibres = np.hstack([dense.unfold(field[:, c], axis) for field in typical])
    size = math.hypot(*map(dense.norm, typical)) or 1.0
    turn, sizes, _ = dense.svd(
        local_triangle([np.vstack([fibres.T / size, np.zeros((len(fibres),) * 2)])]).T
    )
    return turn * (np.minimum(GROWTH * sizes, 1.0) + accuracy / FAINT_ACCURACY)


class Inertia:
    """Construction is collective. A state is whole, with the moving fields along the second axis.

    Each process takes its share of the points along the first axis.
    """

    def __init__(
        self,
        fluxes: Sequence[Flux],
        bases: Mapping[str, Bases],
        typical: Sequence[Array],
        accuracy: float,
    ) -> None:
        """It has that accuracy for states like the `typical` ones."""
        self._bases, self._accuracy = bases, accuracy
        comm, ndim = next(iter(bases.values())).comm, typical[0].ndim - 1
        velocities, temperatures = zip(*(np.split(x, [ndim], axis=1) for x in typical), strict=True)
        parts = [*((velocities, c) for c in range(ndim)), (temperatures, 0)][: len(bases)]
        jobs = [(*part, axis, accuracy) for part in parts for axis in range(ndim)]
        shares = iter(comm.dealt(_shares, jobs))
        self._shares = {name: [next(shares) for _ in range(ndim)] for name in bases}
        self._places = {name: place for place, name in enumerate(bases)}
        # For each flux, a matrix along each axis: to the values of its factors, and to its tests.
        self._values: dict[Flux, dict[Operand, list[Array]]] = {
            flux: {flux.first: [], flux.second: []} for flux in fluxes
        }
        self._tests: dict[Flux, dict[Operand, list[Array]]] = {
            flux: {test: [] for test in flux.tests} for flux in fluxes
        }
        for axis in range(ndim):
            alike: dict[frozenset[Kind], list[Flux]] = {}
            for flux in fluxes:
                kinds = frozenset(self._kind(x, axis) for x in (flux.first, flux.second))
                alike.setdefault(kinds, []).append(flux)
            for own in alike.values():
                self._interpolate(own, axis)

    def _kind(self, operand: Operand, axis: int) -> Kind:
        """The component along an axis has columns of its own there, and the others share theirs."""
        is_own = self._places[operand.field] == axis or operand.field == "T"
        return operand.field if is_own else "", id(operand.stencils[axis])

    def _interpolate(self, fluxes: Sequence[Flux], axis: int) -> None:
        """Add the matrices along one axis, for fluxes whose factors have the same columns there."""
        first, bases = fluxes[0].first, self._bases[fluxes[0].first.field]
        operands = {x.field: x for flux in fluxes for x in (flux.first, flux.second)}

        def columns(operand: Operand) -> Array:
            return self._bases[operand.field].under(axis, operand.stencils[axis])

        def scaled(factor: Operand) -> Array:
            kind, stencil = self._kind(factor, axis), factor.stencils[axis]
            alike = [name for name, x in operands.items() if self._kind(x, axis) == kind]
            found = columns(factor) @ np.hstack([self._shares[name][axis] for name in alike])
            if stencil and stencil.is_difference:  # A slope has other units.
                size = cores.norm(bases.comm, found)
                return found / size if size else np.ones_like(found)
            return found

        stencil = first.stencils[axis]
        length = stencil.matrix.shape[0] if stencil else bases.lengths[axis]
        left, right = map(scaled, (first, fluxes[0].second))
        points = Interpolation(bases.comm, left, right, length, self._accuracy)
        for flux in fluxes:
            for operand, matrices in self._values[flux].items():
                matrices.append(points.values(columns(operand)))
            for test, matrices in self._tests[flux].items():
                matrices.append(points.tested(columns(test)))

    def __call__(self, team: Comm, state: Array) -> Array:
        """Own rows of what it adds to the residual. Collective over the team."""
        total = np.zeros_like(state.swapaxes(0, 1), order="C")
        for flux, tests in self._tests.items():
            planes = {test: list[Array]() for test in tests}
            for product in self._products(team, flux, state):
                for test, (_, *others) in tests.items():
                    planes[test].append(dense.multiply_axes(product, [None, *others]))
            for test, (first, *_) in tests.items():
                if planes[test]:
                    own, tested = own_rows(team, first.shape[1]), np.concatenate(planes[test])
                    rows = flux.weight(1.0) * first[:, own]
                    total[self._places[test.field]] += dense.multiply_axis(tested, rows, 0)
        rows = summed_rows(team, total.swapaxes(0, 1).reshape(len(state), -1))
        return rows.reshape(len(rows), *state.shape[1:])

    def _products(self, team: Comm, flux: Flux, state: Array) -> Iterator[Array]:
        """On this process's planes of points, a few at a time."""
        values = self._values[flux]
        planes = {
            operand: dense.multiply_axis(
                state[:, self._places[operand.field]], first[own_rows(team, len(first))], 0
            )
            for operand, (first, *_) in values.items()
        }
        size = math.prod(map(len, values[flux.first][1:]))
        for rows in spans(len(planes[flux.first]), max(BATCH_POINTS // size, 1)):
            factors = [dense.multiply_axes(planes[x][rows], [None, *values[x][1:]]) for x in values]
            yield np.multiply(factors[0], factors[-1], out=factors[0])
