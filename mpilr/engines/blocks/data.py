"""The sources and the given values of a medium of blocks: their profiles, and their modes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mpilr.arrays import Array, Indices, without
from mpilr.engines.blocks.bases import IntervalBases
from mpilr.engines.blocks.candidates import Candidates, Intervals
from mpilr.engines.blocks.network import Network
from mpilr.engines.blocks.space import BoxSpace
from mpilr.equations.scalar.problem import Transport
from mpilr.equations.scalar.sources import Sources
from mpilr.operators.stencil import applied_transposed
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_indices, take_rows
from mpilr.tensor import cores, dense, rounding
from mpilr.tensor.entrywise import uniform_value
from mpilr.tensor.slabs import as_tensor
from mpilr.tensor.tucker import Tensor

NO_AXIS = -1


class BlockData:
    """For `u` less its level. All is collective."""

    def __init__(self, problem: Transport, sources: Sources, network: Network) -> None:
        self.problem, self.network, self.comm = problem, network, problem.comm
        self.tolerance = problem.case.solver.tolerance
        inflows = (applied_transposed(load.test.stencils, load.term) for load in sources.inflows)
        self.sources = list(map(as_tensor, [*sources.terms, *inflows]))
        self.walls = {
            (wall.axis, wall.side): as_tensor(wall.data)
            for wall in problem.walls
            if wall.is_held and (wall.given.terms or wall.level)
        }

    def bases(self) -> list[IntervalBases]:
        """For each axis."""
        return interval_bases(self.comm, self.network, self.profiles(), self.tolerance)

    def profiles(self, *fields: Tensor) -> list[Array]:
        """For each axis, own rows of the data's columns, scaled by what they can matter."""
        problem = self.problem
        given = [(tensor, axis) for (axis, _), tensor in self.walls.items()]
        given += [(field, NO_AXIS) for field in fields]
        for held in problem.held:
            sides = ((as_tensor(term), axis) for (axis, _), term in held.on_sides.items())
            given += [
                (as_tensor(held.inside), NO_AXIS),
                *(side for side in sides if side[0] is not held.inside),
            ]
        # A faint source can rule where the medium is that much softer.
        stiffest = max(k.most for k in problem.conductivities)
        stiffest += self.network.shift.max() * problem.longest**2
        contrast = stiffest / min(k.least for k in problem.conductivities)
        sources = self._columns([(tensor, NO_AXIS) for tensor in self.sources])
        return [
            np.hstack([one, contrast * other])
            for one, other in zip(self._columns(given), sources, strict=True)
        ]

    def _columns(self, data: Sequence[tuple[Tensor, int]]) -> list[Array]:
        """Of tensors that may each lie across an axis, scaled by their share in them."""
        found = [[np.empty((len(own_indices(self.comm, n)), 0))] for n in self.problem.case.cells]
        for tensor, across in data:
            if uniform_value(tensor) is not None or not (small := rounding.rounded([tensor])).norm:
                continue
            for axis, factor in enumerate(small.tensor.factors):
                if axis != across:
                    sizes = self.comm.broadcast(dense.slice_norms(small.tensor.core, axis))
                    found[axis].append(factor * (sizes / small.norm))
        return list(map(np.hstack, found))


def interval_bases(
    comm: Comm, network: Network, profiles: Sequence[Array], tolerance: float
) -> list[IntervalBases]:
    """For each axis. Collective."""
    candidates = (
        Candidates(Intervals(comm, cuts), network.reaches(axis), tolerance)
        for axis, cuts in enumerate(network.cuts)
    )
    return list(map(IntervalBases.of, candidates, profiles))


class ModalData:
    """The `load`, the values `given` beyond the sides' grounds, and the `held` boxes' core."""

    def __init__(self, data: BlockData, bases: Sequence[IntervalBases], space: BoxSpace) -> None:
        self.bases, self.space, self.network = bases, space, data.network
        network, problem = data.network, data.problem
        self.load = space.uniform_core(-problem.level * network.shift)
        for tensor in data.sources:
            self.load += self.core_of(tensor)
        self.load *= space.by_mode(network.is_free)
        sums = space.box_sums(self.load)
        self.gross_load = float(np.abs(sums).sum())
        self.added = np.zeros(network.labels.shape)  # in each box of a pore, so that it balances
        if network.has_pores:
            self.added = -network.pore_means(sums, network.cells)
            self.load += space.uniform_core(self.added)

        self.given = space.zeros()
        parts = space.parts(self.given)
        for (axis, side), tensor in data.walls.items():
            parts[axis][..., -side] = self._planes(tensor, axis, np.zeros(1, int))[..., 0]
        self.held: Array | float = 0.0
        for held in problem.held:
            weights = network.on_boxes(held.weights)
            self.held = self.held + space.by_mode(weights) * self.core_of(as_tensor(held.inside))
            for (axis, side), term in held.on_sides.items():
                # The low side of a held box faces the high side of the box before it.
                cuts, step = network.cuts[axis], -1 if side else 1
                cells = np.roll(cuts[1:] - 1 if side else cuts[:-1], -step)
                beside = space.by_mode(network.next_to(weights, axis, step), axis)
                parts[axis][..., 1 - side :: 2] += beside * self._planes(
                    as_tensor(term), axis, cells
                )

    def _coordinates(self, tensor: Tensor, axis: int) -> Array:
        return self.bases[axis].coordinates(self.space.modes[axis], tensor.factors[axis])

    def core_of(self, tensor: Tensor) -> Array:
        rows = [self._coordinates(tensor, axis) for axis in self.space.axes]
        return cores.expand(tensor.comm, tensor.core, rows)

    def _planes(self, tensor: Tensor, axis: int, cells: Indices) -> Array:
        """Through those cells of an axis, as a part of a vector has them."""
        wanted, order = np.unique(cells, return_inverse=True)
        (rows,) = take_rows(tensor.comm, [(tensor.factors[axis], tensor.shape[axis], wanted)])
        others = [self._coordinates(tensor, other) for other in without(self.space.axes, axis)]
        return cores.expand(tensor.comm, np.moveaxis(tensor.core, axis, -1), [*others, rows[order]])
