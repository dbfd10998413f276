"""A velocity and a pressure in the product of the axes' modes."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array, along, replaced
from mpilr.engines.adaptive.flow.modes import PairedModes, Span
from mpilr.engines.adaptive.flow.network import Network
from mpilr.engines.adaptive.system import Iterate
from mpilr.grid.axis import COMPONENTS
from mpilr.linear.separable import Separable, SmallInverse
from mpilr.operators.stencil import Bases
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_rows
from mpilr.tensor import cores, dense
from mpilr.tensor.slabs import Term, as_tensor
from mpilr.tensor.tucker import Tensor, summed

# A step of a flow costs about this many of the lightest, so it pays to share it out sooner.
HEAVY = 6


class Flow(NamedTuple):
    """Cores of one shape. Every process has them whole."""

    velocity: list[Array]
    pressure: Array
    temperature: Array | None = None

    @property
    def moving(self) -> list[Array]:
        """Those that have a rate of change."""
        return self.velocity if self.temperature is None else [*self.velocity, self.temperature]

    @classmethod
    def of(cls, moving: Sequence[Array], pressure: Array) -> Flow:
        """The reverse."""
        return cls(list(moving[: pressure.ndim]), pressure, *moving[pressure.ndim :])


class FlowSpace:
    """Component `c` has the nodes' modes along axis `c`, and the centres' along the others.

    The pressure and any temperature, which count as component `None`, have the centres'. All is
    collective.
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

    @functools.cached_property
    def passages(self) -> list[Sequence[Span]]:
        """Products of a span for each axis, whose flows add up to all but those of a `network`."""
        return [[modes.whole for modes in self.modes]]

    def network(self, drags: Sequence[Sequence[Array]] = ()) -> Network | None:
        """With each axis's drag on the centres and on the nodes. Only solids call for one."""
        return None

    def coarse_pressure(self, divergence: Array) -> Array:
        """That with which the network would drive a divergence. Local."""
        return np.zeros_like(divergence)

    def in_fluid(self, force: Array, c: int) -> Array:
        """Own rows of a component's residual, without what solids bear. For the team."""
        return force

    def iterate(self, flow: Flow, parameter: float) -> Iterate:
        cores = dict(zip(COMPONENTS, flow.velocity, strict=False)) | {"p": flow.pressure}
        bases = dict(zip(cores, [*self.bases, self.centres], strict=True))
        if flow.temperature is not None:
            cores["T"], bases["T"] = flow.temperature, self.centres
        return Iterate(bases, cores, parameter)

    def at_rest(self, parameter: float) -> Iterate:
        """With every field that a flow may have."""
        zero = np.zeros(self.shape)
        return self.iterate(Flow([zero] * len(self.axes), zero, zero), parameter)

    def free_columns(self, c: int | None) -> list[Array]:
        """For each axis, those of a component that the walls do not fix, and that are not empty."""
        return [
            modes.is_free if a == c else np.arange(modes.count) >= modes.spare
            for a, modes in enumerate(self.modes)
        ]

    def inverse_of(self, operator: Separable) -> SmallInverse:
        """For a field on the centres."""
        spare = [modes.spare for modes in self.modes]
        columns = [modes.centres[:, modes.spare :] for modes in self.modes]
        return operator.in_bases(Bases(self.comm, columns, self.centres.lengths)).padded(spare)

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

    def coordinates(self, terms: Sequence[Term], c: int | None) -> Array:
        """Of about the nearest field to a sum."""
        total = np.zeros(self.shape)
        for term in map(as_tensor, terms):
            rows = [m.coordinates(term.factors[a], a == c) for a, m in enumerate(self.modes)]
            total += self.expanded(term.core, rows)
        return total

    def transfers(self, old: FlowSpace) -> list[Array]:
        """For each axis, what projects coordinates on the centres from another space to this."""
        pairs = zip(self.modes, old.modes, strict=True)
        return summed(self.comm, [new.centres.T @ own.centres for new, own in pairs])

    def moved(self, flow: Flow, old: FlowSpace, transfers: Sequence[Array]) -> Flow:
        """From another space. `transfers` take coordinates on the centres from there to here."""
        moving = self.moved_cores(flow.moving, old, transfers)
        return Flow.of(moving, self.expanded(flow.pressure, transfers))

    def moved_cores(
        self, moving: Sequence[Array], old: FlowSpace, transfers: Sequence[Array]
    ) -> list[Array]:
        found = []
        for c, core in zip(self.axes, moving, strict=False):
            own = self.modes[c].node_transfer(old.modes[c], transfers[c])
            found.append(self.expanded(core, replaced(transfers, c, own)))
        return found + [self.expanded(core, transfers) for core in moving[len(found) :]]

    def centred(self, core: Array, c: int | None) -> Array:
        """Less its mean."""
        ones = [np.eye(m.count)[0] if a == c else m.constant for a, m in enumerate(self.modes)]
        return core - self.expanded(core, [np.outer(vector, vector) for vector in ones])

    def levelled(self, pressure: Array) -> Array:
        """Less the constant, if no face fixes that."""
        is_open = any(modes.line.openings for modes in self.modes)
        return pressure if is_open else self.centred(pressure, None)

    def admissible(
        self, velocity: Sequence[Array], walls: Sequence[Array], divergence: Array
    ) -> list[Array]:
        """The nearest velocity that has these values across the walls, and this divergence."""
        found = []
        for c, core in enumerate(velocity):
            is_free = along(self.modes[c].is_free, c, core.ndim)
            found.append(np.where(is_free, core, walls[c]))
        defect = divergence - sum(map(np.multiply, self.slopes, found))
        squares = functools.reduce(np.add, map(np.square, self.free_slopes))
        potential = defect / np.where(squares > 0, squares, np.inf)
        return [u + slope * potential for u, slope in zip(found, self.free_slopes, strict=True)]

    @functools.cached_property
    def _grams(self) -> list[Array]:
        """The columns that carry the walls' values are not orthogonal to the others."""
        grams = []
        for axis in self.modes:
            gram, fixed = np.eye(axis.count), axis.fixed
            gram[:fixed] = self.comm.sum(axis.nodes[:, :fixed].T @ axis.nodes)
            gram[:, :fixed] = gram[:fixed].T
            grams.append(gram)
        return grams

    def norm(self, velocity: Sequence[Array]) -> float:
        total = 0.0
        for c, (core, gram) in enumerate(zip(velocity, self._grams, strict=True)):
            # That is the Gram matrix applied, for the work of its few rows that differ.
            fixed, turned = self.modes[c].fixed, np.moveaxis(core, c, 0)
            image = np.tensordot(gram[:fixed, fixed:], turned[fixed:], 1)
            image = 2 * image + np.tensordot(gram[:fixed, :fixed], turned[:fixed], 1)
            total += np.vdot(turned[:fixed], image) + np.square(turned[fixed:]).sum()
        return self.comm.broadcast(math.sqrt(max(total, 0.0)))
