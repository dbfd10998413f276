"""The coarsest flows among solid boxes, with one flux through each face between two rooms.

They carry a flow round an obstacle, which no passage can, and from one room to another.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from mpilr.arrays import Array, replaced
from mpilr.engines.adaptive.flow.local_modes import LocalModes
from mpilr.engines.adaptive.flow.rooms import Rooms
from mpilr.parallel.comm import SERIAL, Comm
from mpilr.parallel.rows import own_rows
from mpilr.tensor import cores, dense

# Less than this share of a matrix's diagonal is round-off.
DUST = 1e-12


class Network:
    """Stokes's equations for flows that are products of parabolas in each room.

    For each axis it gets the matrices of `drag - Δ`, `on_centres` and `on_nodes`.
    Every process has all of it.
    """

    def __init__(
        self,
        rooms: Rooms,
        local: Sequence[LocalModes],
        on_centres: Sequence[Array],
        on_nodes: Sequence[Array],
    ) -> None:
        axes, self._rooms = range(len(local)), rooms.bodies.shape
        self._columns = [
            replaced([x.parabolas for x in local], c, local[c].smooth_hats) for c in axes
        ]
        self._is_open = [
            np.moveaxis(local[c].free_hats(np.moveaxis(rooms.is_fluid, c, 0)), 0, c) for c in axes
        ]
        # The pressure is zero in the first room of each body that floats.
        self._has_pressure = rooms.is_fluid.copy()
        firsts = np.unique(rooms.bodies, return_index=True)
        self._has_pressure.flat[firsts[1][rooms.is_floating[firsts[0]]]] = False
        momentum, divergence = [], []
        for c, (columns, is_open) in enumerate(zip(self._columns, self._is_open, strict=True)):
            masses, free = [x.T @ x for x in columns], np.flatnonzero(is_open)
            energies = replaced(on_centres, c, on_nodes[c])
            own = [x.T @ energy @ x for x, energy in zip(columns, energies, strict=True)]
            energy = sum(_kronecker(replaced(masses, a, own[a])) for a in axes)
            momentum.append(sparse.csr_array(energy)[free][:, free])
            outflow = replaced([np.eye(n) for n in self._rooms], c, local[c].incidence.toarray())
            divergence.append(_kronecker(outflow)[self._has_pressure.ravel()][:, free])
        stiffness, outflows = sparse.block_diag(momentum), sparse.hstack(divergence)
        self._outflows = sparse.csr_array(outflows)
        # Both blocks are brought to one size, whatever the units and the rooms' shapes.
        on_faces = stiffness.diagonal() ** -0.5
        self._scales = np.append(on_faces, (outflows.power(2) @ on_faces**2) ** -0.5)
        scaling = sparse.diags_array(self._scales)
        matrix = sparse.block_array([[stiffness, -outflows.T], [outflows, None]])
        self._solve = np.copy
        if len(self._scales):
            self._solve = linalg.splu(sparse.csc_matrix(scaling @ matrix @ scaling)).solve
        self._ends = np.cumsum([is_open.sum() for is_open in self._is_open])

    def _solved(self, forces: Array | float, gains: Array | float) -> list[Array]:
        """Each component's fluxes, and then the pressures."""
        rhs = np.empty(len(self._scales))
        rhs[: self._ends[-1]], rhs[self._ends[-1] :] = forces, gains
        return np.split(self._scales * self._solve(self._scales * rhs), self._ends)

    def _velocity(self, team: Comm, solved: Sequence[Array]) -> list[Array]:
        velocity = []
        for own, columns, is_open in zip(solved, self._columns, self._is_open, strict=False):
            fluxes = np.zeros(is_open.shape)
            fluxes[is_open] = own
            velocity.append(cores.expand(team, fluxes, columns))
        return velocity

    def driven(self, team: Comm, forces: Array) -> list[Array]:
        """Own rows of the velocity, from those of each component's force. Collective."""
        tested = []
        for force, (first, *others), is_open in zip(
            forces, self._columns, self._is_open, strict=True
        ):
            rows = [first[own_rows(team, len(first))], *others]
            tested.append(dense.multiply_axes(force, [x.T for x in rows])[is_open])
        forces = team.sum(np.concatenate(tested))
        # A gradient drives nothing, but its round-off would. So most of it is taken out first.
        forces += self._outflows.T @ self._solved(forces, 0.0)[-1]
        return self._velocity(team, self._solved(forces, 0.0))

    def draining(self, gains: Array) -> list[Array]:
        """The velocity with those sums of the divergence over each room."""
        return self._velocity(SERIAL, self._solved(0.0, gains[self._has_pressure]))

    def pressure(self, gains: Array) -> Array:
        """In each room, that which drives those sums out of them."""
        pressure = np.zeros(self._rooms)
        pressure[self._has_pressure] = self._solved(0.0, gains[self._has_pressure])[-1]
        return pressure


def _kronecker(matrices: Sequence[Array]) -> sparse.csr_array:
    def thinned(matrix: Array) -> sparse.csr_array:
        sizes = np.sqrt(np.outer(*(np.abs(matrix).max(axis=axis) for axis in (1, 0))))
        return sparse.csr_array(np.where(np.abs(matrix) > DUST * sizes, matrix, 0.0))

    return sparse.csr_array(functools.reduce(sparse.kron, map(thinned, matrices)))
