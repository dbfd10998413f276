"""The dense problem in a product of small bases, split in slabs over the processes."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mpilr.arrays import Array
from mpilr.control.run import Iteration
from mpilr.engines.uzawa.dense import DenseAxis, DenseSchur, Modes
from mpilr.engines.uzawa.error_control import Tolerances
from mpilr.engines.uzawa.stage import PressureStage
from mpilr.equations.flow.spectrum import Preconditioner
from mpilr.parallel.comm import Comm
from mpilr.parallel.planes import map_across
from mpilr.parallel.rows import keep_freed_blocks, own_rows
from mpilr.tensor import cores

# Past this many entries in the small problem, GMRES needs less memory.
MAX_ENTRIES = 3 * 10**7


def eigenpairs(root: Array, first_row: Array | None = None) -> tuple[Array, Array]:
    """Of `rootᵀ root`, by the Jacobi SVD: the values span 1e12, and the small ones matter.

    `first_row`, if given, is filled with that row of `root` times the vectors. The product itself
    would cancel.
    """
    if root.size == 0:
        return np.empty(0), np.empty((0, 0))
    jobs = {"joba": 2, "jobu": 3 if first_row is None else 0, "jobv": 0, "jobr": 0, "jobp": 0}
    values, left, right, scales, _, _ = lapack.dgejsv(root, **jobs)
    values = values * (scales[0] / scales[1])
    if first_row is not None:
        first_row[:] = left[0] * values
    return values**2, right


@dataclass(frozen=True)
class SmallAxis:
    """Arrays are in the eigenbasis of the walls' operator; `turn` takes them to the pressure's."""

    pressure_values: Array  # that of mode 0 first
    wall_values: Array
    turn: Array
    alternating: Array | None = None

    @functools.cached_property
    def _blocks(self) -> list[slice]:
        """Even and odd modes do not mix, which halves the products."""
        cut = int(np.flatnonzero(self.turn[0])[-1]) + 1
        if cut == len(self.turn) or self.turn[:cut, cut:].any() or self.turn[cut:, :cut].any():
            return [slice(None)]
        return [slice(0, cut), slice(cut, None)]

    def turned(self, array: Array, axis: int, backward: bool = False) -> Array:
        """Along an axis that `array` has whole. Local."""
        shape = math.prod(array.shape[:axis]), array.shape[axis], math.prod(array.shape[axis + 1 :])
        source, target = array.reshape(shape), np.empty(shape)
        for block in self._blocks:
            matrix = self.turn[block, block].T if backward else self.turn[block, block]
            if shape[2] == 1:
                np.matmul(source[:, block, 0], matrix.T, out=target[:, block, 0])
            else:
                np.matmul(matrix, source[:, block], out=target[:, block])
        return target.reshape(array.shape)


class SmallSchur(DenseSchur):
    """In the walls' eigenbases each component turns one axis only, and only the first talks."""

    def __init__(self, team: Comm, axes: Sequence[SmallAxis], inverse: Preconditioner) -> None:
        keep_freed_blocks()
        self._axes = axes

        def times(matrix: Array, part: Array, axis: int, _overwrite: bool) -> Array:
            return cores.multiply(team, part, matrix, axis)

        def dense_axis(axis: SmallAxis) -> DenseAxis:
            turns = (functools.partial(times, matrix) for matrix in (axis.turn, axis.turn.T))
            return DenseAxis(
                Modes(axis.pressure_values, *turns),
                Modes(axis.wall_values),
                None if axis.pressure_values[0] else axis.turn[0],
                axis.alternating,
            )

        super().__init__(team, list(map(dense_axis, axes)), inverse)

    def _symbol(self, component: int) -> Array:
        """The first component's is for the whole fibres that this rank is dealt."""
        if component:
            return super()._symbol(component)
        others = functools.reduce(
            np.add.outer, [axis.wall_values for axis in self._axes[1:]]
        ).ravel()
        own = self._axes[0].pressure_values[:, None]
        whole = own + (self.shift + others[own_rows(self.comm, len(others))])
        return np.divide(own, whole, out=whole, where=whole > 0)

    def apply(self, pressure: Array) -> Array:
        def flux(part: Array, c: int) -> Array:
            spectrum = self._axes[c].turned(part, c)
            spectrum *= self._symbols[c]
            return self._axes[c].turned(spectrum, c, backward=True)

        result = flux(pressure, 1)
        for c in range(2, len(self._axes)):
            result += flux(pressure, c)
        shape = len(pressure), math.prod(self.shape[1:])
        first = functools.partial(flux, c=0)
        map_across(
            self.comm,
            pressure.reshape(shape),
            result.reshape(shape),
            (self.shape[0], self.shape[0]),
            first,
            adds=True,
        )
        return result


def improve(
    system: DenseSchur,
    pressure: Array,
    residual: Array,
    tolerances: Tolerances,
    stage: PressureStage,
) -> tuple[Array, list[Array], list[Iteration]]:
    """Iterate from `pressure`. Returns its truncated core and bases, and the run's history.

    Collective over the system's processes. Both arrays are spent.
    """
    norms = system.iterate(pressure, residual)
    aim = tolerances.iteration(next(norms))
    for norm in norms:
        if not stage.record(norm, max(system.shape)) or norm <= aim:
            break
    del norms
    pressure = system.without_kernel(pressure)
    core, kept, _ = cores.truncate(
        system.comm, pressure, tolerances.truncation, stage.settings.max_rank
    )
    return core, kept, stage.run.history
