"""The space of a flow among solid boxes, in which a velocity can vanish on them exactly."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from mpilr.arrays import Array, along
from mpilr.engines.adaptive.flow.local_modes import LocalModes
from mpilr.engines.adaptive.flow.modes import PairedModes, Span
from mpilr.engines.adaptive.flow.network import Network
from mpilr.engines.adaptive.flow.rooms import Rooms
from mpilr.engines.adaptive.flow.space import FlowSpace
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_rows
from mpilr.tensor import cores, dense
from mpilr.tensor.piecewise import cell_counts


class RoomSpace(FlowSpace):
    """In the local modes, a solid is a set of entries of a core. All is collective."""

    def __init__(self, modes: Sequence[PairedModes], rooms: Rooms) -> None:
        super().__init__(modes)
        self.rooms = rooms
        self.local = [LocalModes(own, rooms, a) for a, own in enumerate(modes)]
        self._firsts = tuple(map(slice, rooms.bodies.shape))  # the entries of the rooms' constants
        self._roots = np.sqrt(cell_counts(rooms.cuts))
        self._plain_network = self.network()

    @functools.cached_property
    def passages(self) -> list[Sequence[Span]]:
        @functools.cache
        def span(axis: int, has_interval: tuple[bool, ...]) -> Span:
            if all(has_interval):
                return self.modes[axis].whole
            return self.comm.on_root(self.local[axis].span, np.array(has_interval))

        return [[span(a, tuple(own)) for a, own in enumerate(x)] for x in self.rooms.passages]

    def network(self, drags: Sequence[Sequence[Array]] = ()) -> Network:
        on_centres, on_nodes = list(self.stiffness), [np.diag(x.slopes**2) for x in self.modes]
        for a, (sliding, normal) in enumerate(drags):
            on_centres[a], on_nodes[a] = on_centres[a] + sliding, on_nodes[a] + normal
        return Network(self.rooms, self.local, on_centres, on_nodes)

    def coarse_pressure(self, divergence: Array) -> Array:
        """Local."""
        constants = [x.centres[:, : x.count] for x in self.local]
        gains = dense.multiply_axes(divergence, [x.T for x in constants]) * self._roots
        return dense.multiply_axes(self._plain_network.pressure(gains) * self._roots, constants)

    def in_fluid(self, force: Array, c: int) -> Array:
        """Their part is large, and its round-off would derail an iteration on a small residual."""
        team = self.team.comm
        tests = [(x.nodes if a == c else x.centres).T for a, x in enumerate(self.local)]
        is_free = self._is_free(c)
        tested = cores.multiply_all(team, force, tests) * is_free[own_rows(team, len(is_free))]
        duals = [x.to_nodes.T if a == c else x.centres for a, x in enumerate(self.local)]
        return cores.multiply_all(team, tested, duals)

    def _to_local(self, core: Array, c: int | None) -> Array:
        return self._mapped(
            core, [x.to_nodes if a == c else x.centres.T for a, x in enumerate(self.local)]
        )

    def _from_local(self, core: Array, c: int | None) -> Array:
        return self._mapped(
            core, [x.nodes if a == c else x.centres for a, x in enumerate(self.local)]
        )

    def _mapped(self, core: Array, matrices: Sequence[Array]) -> Array:
        """Over the team alone, since a step in time calls `admissible` there."""
        return gathered(self.team.comm, cores.expand(self.team.comm, core, matrices))

    def _is_free(self, c: int | None) -> Array:
        """For each entry in the local modes."""
        is_free = self.rooms.is_fluid
        for a, local in enumerate(self.local):
            turned = np.moveaxis(is_free, a, 0)
            is_free = np.moveaxis(
                local.free_nodes(turned) if a == c else turned[local.intervals], 0, a
            )
        return is_free

    def levelled(self, pressure: Array) -> Array:
        """Zero in the solids, and with a mean of zero in each body that floats."""
        rooms, local = self.rooms, self._to_local(pressure, None) * self._is_free(None)
        sums, sizes = (
            np.bincount(rooms.bodies.ravel(), (x * self._roots).ravel(), len(rooms.is_floating))
            for x in (local[self._firsts], self._roots)
        )
        means = np.where(rooms.is_floating, sums / np.maximum(sizes, 1), 0.0)
        local[self._firsts] -= means[rooms.bodies] * self._roots
        return self._from_local(local, None)

    def admissible(
        self, velocity: Sequence[Array], walls: Sequence[Array], divergence: Array
    ) -> list[Array]:
        """It vanishes on the solids too. The network evens out the rooms, and bubbles the rest."""
        found = [
            np.where(self._is_free(c), self._to_local(core, c), self._to_local(given, c))
            for c, (core, given) in enumerate(zip(velocity, walls, strict=True))
        ]
        wanted = self._to_local(divergence, None)
        gains = (wanted - self._divergence(found))[self._firsts] * self._roots
        for c, core in enumerate(self._plain_network.draining(gains)):
            found[c] += self._to_local(core, c)
        ease = []  # of each bubble, which is none for a constant
        for a, x in enumerate(self.local):
            own = np.append(np.zeros(x.count), 1 / np.square(x.nodes[:, x.hats :]).sum(axis=0))
            ease.append(along(own, a, len(found)))
        total = functools.reduce(np.add, ease)
        potential = (wanted - self._divergence(found)) / np.where(total > 0, total, np.inf)
        for c, x in enumerate(self.local):
            np.moveaxis(found[c], c, 0)[x.hats :] += np.moveaxis(ease[c] * potential, c, 0)[
                x.count :
            ]
        return [self._from_local(core, c) for c, core in enumerate(found)]

    def _divergence(self, velocity: Sequence[Array]) -> Array:
        """In the local modes."""
        parts = []
        for c, (core, x) in enumerate(zip(velocity, self.local, strict=True)):
            hats, bubbles = np.split(core, [x.hats], axis=c)
            parts.append(np.concatenate([dense.multiply_axis(hats, x.rises, c), bubbles], axis=c))
        return functools.reduce(np.add, parts)
