"""From amplitudes in the boxes' modes to the grid: factors, fluxes, and slopes on the faces."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mpilr import limits
from mpilr.arrays import Array, replaced, without
from mpilr.control.run import SolvedFace
from mpilr.engines.blocks.bases import IntervalBases
from mpilr.engines.blocks.network import Network
from mpilr.engines.blocks.space import BoxSpace
from mpilr.engines.scalar_outcome import ROUNDING_SHARE
from mpilr.equations.scalar.exchange import Exchange
from mpilr.equations.scalar.problem import Transport
from mpilr.equations.scalar.walls import Wall
from mpilr.operators.coefficients import quotient
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_indices
from mpilr.tensor import cores, dense
from mpilr.tensor.piecewise import Piecewise
from mpilr.tensor.slabs import mean
from mpilr.tensor.tucker import Tensor


class Reading:
    """All is collective."""

    def __init__(
        self, problem: Transport, network: Network, bases: Sequence[IntervalBases], space: BoxSpace
    ) -> None:
        self.problem, self.network, self.bases, self.space = problem, network, bases, space
        self.case, self.comm = problem.case, problem.comm

    def factor(self, axis: int, coordinates: Array) -> Array:
        return self.bases[axis].factor(self.space.modes[axis], coordinates)

    def exchange(self, outflow: Array, has_slopes: bool = True) -> Exchange:
        """From the boxes' own outflow, which has digits that differences of `u` would lose."""
        network, space, volume = self.network, self.space, self.problem.cell_volume
        sums, faces = space.side_sums(outflow), {}
        for wall in self.problem.walls:
            axis, side = wall.axis, wall.side
            if wall.is_open:
                faces[axis, side] = self._open_face(wall, has_slopes)
                continue
            is_grounded = network.grounds[axis][side].take(-side, axis) > 0
            flux = volume * sums[axis][side].take(-side, axis)[is_grounded].sum()
            k = space.by_mode(network.conductivity[axis], axis)[..., -side]
            slope = quotient(-wall.step * space.parts(outflow)[axis][..., -side], k)
            data = self._on_face(axis, slope) if has_slopes else None
            faces[axis, side] = SolvedFace(np.empty(0), data, flux)
        supplied = np.zeros(network.labels.shape)
        for axis, (low, high) in enumerate(sums):
            supplied -= network.next_to(high, axis, -1) + network.next_to(low, axis, 1)
            if network.axes[axis].periodic:
                is_free = network.is_free.take(-1, axis)
                flux = volume * np.where(is_free, high.take(-1, axis), -low.take(0, axis)).sum()
                faces[axis, 0] = SolvedFace(np.empty(0), None, -flux)
                faces[axis, 1] = SolvedFace(np.empty(0), None, flux)
        density = Piecewise(network.cuts, network.is_held * supplied / network.cells)
        return Exchange(faces, [density.tensor(self.comm)] if self.problem.held else [])

    def _open_face(self, wall: Wall, has_slope: bool) -> SolvedFace:
        flux = -wall.step * mean(wall.terms[1]) * self.problem.area(wall.axis)
        return SolvedFace(np.empty(0), wall.slope if has_slope else None, flux)

    def _on_face(self, axis: int, part: Array) -> Tensor:
        """From own rows of its amplitudes."""
        others, whole = without(range(self.case.ndim), axis), gathered(self.comm, part)
        core, kept = np.ones(1), [whole[:, None]]
        if whole.ndim > 1:
            error = (
                ROUNDING_SHARE * self.case.solver.tolerance * self.comm.broadcast(dense.norm(whole))
            )
            core, kept, _ = cores.truncate(self.comm, part, error, limits.RANK)
        factors = [self.factor(a, own) for a, own in zip(others, kept, strict=True)]
        factors.insert(axis, np.ones((len(own_indices(self.comm, 1)), 1)))
        shape = replaced(self.case.cells, axis, 1)
        return Tensor(self.comm, shape, np.expand_dims(core, axis), tuple(factors))
