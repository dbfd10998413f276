"""A system's fluxes in the small problem, by collocation."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from mpilr.arrays import Array, spans
from mpilr.engines.adaptive.collocation import Collocation
from mpilr.engines.adaptive.system import Iterate
from mpilr.grid.axis import Axis
from mpilr.operators.system import Flux, Operand
from mpilr.parallel.comm import SERIAL, Comm
from mpilr.parallel.planes import gathered, summed_rows
from mpilr.parallel.rows import own_rows
from mpilr.tensor import dense
from mpilr.tensor.stream import gaussian

# Points that are worked on at a time, so that they stay in the cache.
BATCH_POINTS = 2**16
# Random sums of the fibres of a field, on which the collocation is tried.
PROFILES = 8
# Up to so many cells along an axis, single precision costs less accuracy than the collocation does.
SINGLE_PRECISION_CELLS = 2**13


class Matrices(NamedTuple):
    """For each operand of a flux, a matrix along each axis."""

    values: dict[Operand, list[Array]]  # from the core to the values at the collocation points
    heights: dict[Operand, list[Array]]  # and to the coefficients of the bumps there
    tests: dict[Operand, list[Array]]  # from those back to a core


class SmallFluxes:
    """The fluxes, linearised about a carrier that is near the `iterate`.

    Construction is collective; the rest is so over the `team`. Each process takes its share of the
    points along the first axis. An array of cores has the `fields` along its second axis.
    """

    def __init__(
        self,
        fluxes: Sequence[Flux],
        iterate: Iterate,
        fields: Sequence[str],
        axes: Sequence[Axis],
        team: Comm,
    ) -> None:
        self.iterate, self.team = iterate, team
        self._places = {name: place for place, name in enumerate(fields)}
        self._matrices = {
            flux: Matrices(
                values={flux.first: [], flux.second: []},
                heights={flux.first: [], flux.second: []},
                tests={test: [] for test in flux.tests},
            )
            for flux in fluxes
        }
        is_coarse = max(axis.cells for axis in axes) <= SINGLE_PRECISION_CELLS
        self._precision = np.float32 if is_coarse else np.float64
        self._speed = 1.0  # by which the carriers have been divided, to keep them in range
        self._carriers: dict[Flux, dict[Operand, Array]] = {}
        for a, axis in enumerate(axes):
            by_points: dict[tuple[bool, int], list[Flux]] = {}
            for flux in fluxes:
                by_points.setdefault((flux.on_nodes[a], self._length(flux, a)), []).append(flux)
            for alike in by_points.values():
                self._collocate(alike, a, axis)

    def _length(self, flux: Flux, a: int) -> int:
        stencil = flux.first.stencils[a]
        return (
            stencil.matrix.shape[0] if stencil else self.iterate.bases[flux.first.field].lengths[a]
        )

    def _rough(self, array: Array) -> Array:
        return np.ascontiguousarray(array, self._precision)

    def _collocate(self, fluxes: Sequence[Flux], a: int, axis: Axis) -> None:
        """Add the matrices along one axis, for fluxes that lie on the same points of it."""
        bases, cores = self.iterate.bases, self.iterate.cores

        def kind(operand: Operand) -> tuple[int, int]:
            """Fields share their columns along most axes."""
            return id(bases[operand.field].columns[a]), id(operand.stencils[a])

        def columns(operand: Operand) -> Array:
            return bases[operand.field].under(a, operand.stencils[a])

        def profiles(operands: Sequence[Operand]) -> Array:
            fibres = [
                dense.unfold(cores[name], a) for name in dict.fromkeys(x.field for x in operands)
            ]
            mixing = gaussian(SERIAL, fibres[0].shape[1], PROFILES, [a])
            return np.hstack([part @ mixing for part in fibres])

        by_kind: dict[tuple[int, int], list[Operand]] = {}
        for flux in fluxes:
            # The bumps do not span a slope, which is rough, but the test that goes with it.
            is_slope = (stencil := flux.second.stencils[a]) and stencil.is_difference
            for operand in (flux.first, flux.tests[0] if is_slope else flux.second):
                by_kind.setdefault(kind(operand), []).append(operand)
        blocks, first = [columns(own[0]) for own in by_kind.values()], fluxes[0].first
        length = self._length(fluxes[0], a)
        mixed = scipy.linalg.block_diag(*map(profiles, by_kind.values()))
        points = Collocation(bases[first.field].comm, blocks, mixed, length, axis.periodic)
        values, heights = (
            dict(zip(by_kind, map(self._rough, np.hsplit(matrix, len(blocks))), strict=True))
            for matrix in (points.values, points.heights)
        )
        tests = {key: self._rough(matrix.T) for key, matrix in heights.items()}
        for flux in fluxes:
            own = self._matrices[flux]
            for operand in own.values:
                if kind(operand) not in values:
                    values[kind(operand)] = self._rough(points.at(columns(operand)))
                    heights[kind(operand)] = self._rough(points.tested(columns(operand)).T)
                own.values[operand].append(values[kind(operand)])
                own.heights[operand].append(heights[kind(operand)])
            for test, matrices in own.tests.items():
                if kind(test) not in tests:
                    tests[kind(test)] = self._rough(points.tested(columns(test)))
                matrices.append(tests[kind(test)])

    @property
    def work(self) -> float:
        """About the floating-point operations of a call. Local."""
        own = (matrices for flux in self._matrices.values() for matrices in flux.values.values())
        return sum(
            4.0 * len(matrices) * math.prod(map(len, matrices)) * max(m.shape[1] for m in matrices)
            for matrices in own
        )

    def carry_by(self, cores: Array) -> None:
        """Set the fields about which the calls that follow are linearised. They are whole."""
        self._speed = float(np.abs(cores).max()) or 1.0
        scaled = self._rough(cores.swapaxes(0, 1) / self._speed)
        for flux, matrices in self._matrices.items():
            self._carriers[flux] = {
                operand: dense.multiply_axes(
                    scaled[self._places[operand.field]], [self._own(first), *others]
                )
                for operand, (first, *others) in matrices.values.items()
            }

    def __call__(self, part: Array) -> Array:
        """What a change, of which `part` has own rows, takes from the residual."""
        whole = gathered(self.team, part).swapaxes(0, 1)
        size = max(whole.max(), -whole.min()) or 1.0
        changes, total = self._rough(whole / size), np.zeros(whole.shape)
        for flux, matrices in self._matrices.items():
            weight = np.float64(flux.weight(self.iterate.parameter) * self._speed * size)
            planes = {
                operand: dense.multiply_axis(
                    changes[self._places[operand.field]], self._own(first), 0
                )
                for operand, (first, *_) in matrices.heights.items()
            }
            for test, tested in self._tested_planes(flux, planes).items():
                first = self._own(matrices.tests[test][0].T).T
                total[self._places[test.field]] -= weight * dense.multiply_axis(tested, first, 0)
        rows = total.swapaxes(0, 1).reshape(changes.shape[1], -1)
        return summed_rows(self.team, rows).reshape(part.shape)

    def _tested_planes(self, flux: Flux, planes: Mapping[Operand, Array]) -> dict[Operand, Array]:
        """Plane by plane: from the operands' changes to what the flux's change gives each test."""
        matrices, carriers = self._matrices[flux], self._carriers[flux]
        count, *others = carriers[flux.first].shape
        tested = {test: np.empty_like(planes[flux.first]) for test in flux.tests}

        def carried(moved: Operand, carrier: Operand, rows: slice) -> Array:
            values = dense.multiply_axes(planes[moved][rows], [None, *matrices.heights[moved][1:]])
            return np.multiply(values, carriers[carrier][rows], out=values)

        for rows in spans(count, max(BATCH_POINTS // math.prod(others), 1)):
            change = carried(flux.first, flux.second, rows)
            change += (
                change if flux.first == flux.second else carried(flux.second, flux.first, rows)
            )
            for test, result in tested.items():
                result[rows] = dense.multiply_axes(change, [None, *matrices.tests[test][1:]])
        return tested

    def _own(self, matrix: Array) -> Array:
        return matrix[own_rows(self.team, len(matrix))]
