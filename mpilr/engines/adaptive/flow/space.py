"""A velocity and a pressure in the product of the axes' modes."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array, along, replaced
from mpilr.engines.adaptive.flow.modes import PairedModes
from mpilr.engines.adaptive.system import Iterate
from mpilr.grid.axis import COMPONENTS
from mpilr.operators.stencil import Bases
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_rows
from mpilr.tensor import cores, dense
from mpilr.tensor.tucker import Tensor, summed

# A step of a flow costs about this many of the lightest, so it pays to share it out sooner.
HEAVY = 6


class Flow(NamedTuple):
    """Cores of one shape. Every process has them whole."""

    velocity: list[Array]
    pressure: Array


class FlowSpace:
    """Component `c` has the nodes' modes along axis `c`, and the centres' along the others.

    The pressure, which counts as component `None`, has the centres'. All is collective.
    """

    def __init__(self, modes: Sequence[PairedModes]) -> None:
        self.modes, self.comm, self.axes = modes, modes[0].comm, range(len(modes))
        self.shape = tuple(axis.count for axis in modes)
        self.team = cores.Team(self.comm, (*self.shape, HEAVY))
        self.centres = Bases(self.comm, [m.centres for m in modes], [m.line.cells for m in modes])
        self.bases = [
            self.centres.with_axis(c, axis.nodes, axis.line.nodes) for c, axis in enumerate(modes)
        ]
        for c, axis in enumerate(modes):  # Differencing the running sums would lose digits.
            self.bases[c].remember(c, axis.line.difference, axis.centres * axis.slopes)
        self.slopes = [along(axis.slopes, a, len(modes)) for a, axis in enumerate(modes)]
        # The same, but zero where the walls fix the velocity.
        self.free_slopes = [
            along(np.where(m.is_free, m.slopes, 0.0), a, len(modes)) for a, m in enumerate(modes)
        ]

    @functools.cached_property
    def stiffness(self) -> list[Array]:
        """Minus the second difference on each axis's centres."""
        shears = (axis.line.shear(axis.centres) for axis in self.modes)
        return summed(self.comm, [shear.T @ shear for shear in shears])

    def iterate(self, flow: Flow, inertia: float) -> Iterate:
        names = [*COMPONENTS[: len(self.axes)], "p"]
        return Iterate(
            bases=dict(zip(names, [*self.bases, self.centres], strict=True)),
            cores=dict(zip(names, [*flow.velocity, flow.pressure], strict=True)),
            parameter=inertia,
        )

    def free_columns(self, c: int) -> list[Array]:
        """For each axis, those of a component that the walls do not fix, and that are not empty."""
        return [
            modes.is_free if a == c else np.arange(modes.count) >= modes.spare
            for a, modes in enumerate(self.modes)
        ]

    def tensor(self, core: Array, c: int | None) -> Tensor:
        bases = self.centres if c is None else self.bases[c]
        return Tensor(self.comm, bases.lengths, core, tuple(bases.columns))

    def rounded(self, core: Array, c: int | None, relative: float) -> Tensor:
        """`tensor`, with fewer columns."""
        team, error = self.team.comm, relative * self.comm.broadcast(dense.norm(core))
        part = core[own_rows(team, len(core))]
        small, kept, _ = self.team.run(lambda: cores.truncate(team, part, error, max(self.shape)))
        whole = self.tensor(core, c)
        return Tensor(self.comm, whole.shape, small, tuple(map(np.matmul, whole.factors, kept)))

    def expanded(self, core: Array, matrices: Sequence[Array]) -> Array:
        """`dense.multiply_axes`, shared out, and the same on every process."""
        return gathered(self.comm, cores.expand(self.comm, core, matrices))

    def coordinates(self, terms: Sequence[Tensor], c: int | None) -> Array:
        """Of about the nearest field to a sum."""
        total = np.zeros(self.shape)
        for term in terms:
            rows = [m.coordinates(term.factors[a], a == c) for a, m in enumerate(self.modes)]
            total += self.expanded(term.core, rows)
        return total

    def moved(self, flow: Flow, old: FlowSpace, transfers: Sequence[Array]) -> Flow:
        """From another space. `transfers` take coordinates on the centres from there to here."""
        velocity = []
        for c, core in enumerate(flow.velocity):
            own = self.modes[c].node_transfer(old.modes[c], transfers[c])
            velocity.append(self.expanded(core, replaced(transfers, c, own)))
        return Flow(velocity, self.expanded(flow.pressure, transfers))

    def centred(self, core: Array, c: int | None) -> Array:
        """Less its mean."""
        ones = [np.eye(m.count)[0] if a == c else m.constant for a, m in enumerate(self.modes)]
        return core - self.expanded(core, [np.outer(vector, vector) for vector in ones])

    def admissible(
        self, velocity: Sequence[Array], walls: Sequence[Sequence[Tensor]], divergence: Array
    ) -> list[Array]:
        """The nearest velocity that has these values across the walls, and this divergence."""
        found = []
        for c, core in enumerate(velocity):
            is_free = along(self.modes[c].is_free, c, core.ndim)
            found.append(np.where(is_free, core, self.coordinates(walls[c], c)))
        defect = divergence - sum(map(np.multiply, self.slopes, found))
        squares = functools.reduce(np.add, map(np.square, self.free_slopes))
        potential = defect / np.where(squares > 0, squares, np.inf)
        return [u + slope * potential for u, slope in zip(found, self.free_slopes, strict=True)]

    def norm(self, velocity: Sequence[Array]) -> float:
        """The columns that carry the walls' values are not orthogonal to the others."""
        total = 0.0
        for c, (core, axis) in enumerate(zip(velocity, self.modes, strict=True)):
            gram, fixed = np.eye(axis.count), axis.fixed
            gram[:fixed] = self.comm.sum(axis.nodes[:, :fixed].T @ axis.nodes)
            gram[:, :fixed] = gram[:fixed].T
            total += np.vdot(core, dense.multiply_axis(core, gram, c))
        return self.comm.broadcast(math.sqrt(max(total, 0.0)))
