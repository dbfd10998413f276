"""How far a flow in the small spaces is from the equations of the whole grid.

The defects of those equations are short sums of Tucker tensors. All their entries are summed, with
random signs, over boxes in which the Laplacian's symbol hardly varies. These sums come from the
long columns and the data, and use none of the matrices with which the flow was found.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from mpilr.arrays import Array, replaced, without
from mpilr.engines.uzawa.galerkin.inputs import Input
from mpilr.engines.uzawa.galerkin.space import AxisSpace
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_rows
from mpilr.tensor import cores, dense
from mpilr.tensor.quotient import CHECK_GROWTH, random_signs, stratum_sums
from mpilr.tensor.strata import graded_strata
from mpilr.tensor.tucker import summed


class AxisSketch:
    """The random sums along one axis, of the bases and of the data. Collective on construction."""

    def __init__(self, space: AxisSpace, ndim: int, data: Sequence[Array]) -> None:
        comm, growth = space.blocks[0].comm, CHECK_GROWTH[ndim] * len(space.blocks)
        first = space.blocks[0].line.first_stiffness
        powers, middles, walls, traces, of_data = [], [], [], [], []
        for block in space.blocks:
            edges = graded_strata(block.count, growth, far_end=False)
            cuts = edges - int(block.modes[:1].sum()) // block.stride
            signs = random_signs(np.random.default_rng([block.parity, comm.rank]), len(block.modes))
            # Mode 0 is a stratum of its own, with a sign of one, and its column's only entry.
            signs[block.modes == 0] = 1.0
            roots = np.sqrt(block.eigenvalues)
            weights = np.array([block.inverse_roots, np.ones_like(roots), roots, roots**2]) * signs
            parts = [
                stratum_sums(block.columns, weights, cuts),
                stratum_sums(block.wall[:, None], weights[1:3], cuts),
                (block.wall @ block.columns)[None],
                *(stratum_sums(vectors[block.rows], weights[1:3], cuts) for vectors in data),
            ]
            columns, wall, trace, *sums = summed(comm, parts)
            if block.parity == 0:
                columns, trace = (
                    np.pad(columns, ((0, 0), (0, 0), (1, 0))),
                    np.pad(trace, ((0, 0), (1, 0))),
                )
                columns[:, 0, 0] = space.first_inverse_root, 1.0, math.sqrt(first), first
                trace[0, 0] = block.wall_at(np.zeros(1, int))[0]
            powers.append(columns)
            walls.append(wall[..., : len(block.sides)])
            traces.append(trace[: len(block.sides)])
            of_data.append(sums)
            middle = block.parity + block.stride * ((edges[:-1] + edges[1:] - 1) // 2)
            middles.append(block.line.stiffness(middle))
        soft, plain, stiff, stiffer = (
            scipy.linalg.block_diag(*parts) for parts in zip(*powers, strict=True)
        )
        bases, nodes = space.bases, space.node_basis
        self.eigenvalues = np.concatenate(middles)
        # The sums of each basis, and of β or λ times it.
        self.gradient = stiff @ bases.sliding
        self.sliding, self.sliding_laplacian = plain @ bases.sliding, stiffer @ bases.sliding
        self.nodes, self.node_laplacian = soft @ nodes, stiff @ nodes
        self.node_divergence = plain @ nodes if first else plain[:, 1:] @ nodes[1:]
        self.walls, self.wall_gradient = (
            scipy.linalg.block_diag(*parts) for parts in zip(*walls, strict=True)
        )
        self.traces = scipy.linalg.block_diag(*traces) @ bases.sliding
        self.data = [
            np.concatenate([part[0] for part in parts]) for parts in zip(*of_data, strict=True)
        ]


class Check:
    """Collective on construction, which reads the long columns. `defect` is for the team."""

    def __init__(
        self,
        spaces: Sequence[AxisSpace],
        inputs: Sequence[Input],
        least: Sequence[float],
        shift: float,
    ) -> None:
        """`least` has each component's least eigenvalue, which is zero if it has a kernel."""
        self.spaces, self.inputs, self.least, self.shift = spaces, inputs, least, shift
        self.axes, self._data = [], [[np.empty(0)] * len(spaces) for _ in inputs]
        for axis, space in enumerate(spaces):
            places = [k for k, given in enumerate(inputs) if axis in given.axes]
            self.axes.append(
                AxisSketch(space, len(spaces), [inputs[k].spectrum.factors[axis] for k in places])
            )
            for place, sums in zip(places, self.axes[-1].data, strict=True):
                self._data[place][axis] = sums

    def defect(
        self,
        team: Comm,
        pressure: tuple[Array, Sequence[Array]],
        velocity: Sequence[Array],
        residual: Array,
    ) -> float:
        """A bound on the errors of `residual`, and of the velocity's gradient.

        `pressure` is a core and its bases. The velocity is meant to be the one that it drives.
        """
        (core, bases), squares = pressure, 0.0
        divergence = cores.multiply_all(team, residual, [axis.sliding for axis in self.axes])
        for c, u in enumerate(velocity):
            momentum, flux = self._component(team, c, u)
            rows = [axis.gradient if a == c else axis.sliding for a, axis in enumerate(self.axes)]
            momentum -= cores.expand(team, core, [r @ b for r, b in zip(rows, bases, strict=True)])
            divergence += flux
            squares += self._energy(team, c, momentum)
        for given, rows in zip(self.inputs, self._data, strict=True):
            if given.component is None:
                divergence -= cores.expand(team, given.spectrum.core, rows)
        if self.shift:  # Then residuals are measured in the preconditioner's norm.
            symbol = self._symbol(team)
            divergence *= np.sqrt(1 + self.shift / np.where(symbol > 0, symbol, np.inf))
        return math.sqrt(squares) + cores.norm(team, divergence)

    def _walled(self, c: int) -> list[int]:
        """The axes whose walls hold component `c` back."""
        return [a for a, axis in enumerate(self.axes) if a != c and len(axis.traces)]

    def _component(self, team: Comm, c: int, u: Array) -> tuple[Array, Array]:
        """(its momentum's defect but for the pressure, its share of the divergence)."""
        axes = self.axes
        plain = [axis.nodes if a == c else axis.sliding for a, axis in enumerate(axes)]
        second = [x.node_laplacian if a == c else x.sliding_laplacian for a, x in enumerate(axes)]
        second[0] = second[0] + self.shift * plain[0]
        # Axis by axis, so that the terms of the Laplacian share their products.
        value, momentum = u, cores.multiply(team, u, second[-1], u.ndim - 1)
        for a in reversed(range(u.ndim - 1)):
            value = cores.multiply(team, value, plain[a + 1], a + 1)
            momentum = cores.multiply(team, momentum, plain[a], a)
            momentum += cores.multiply(team, value, second[a], a)
        flux = cores.multiply_all(team, u, replaced(plain, c, axes[c].node_divergence))
        # The slip at each wall is found first: times the penalty, its two terms would be huge.
        slips = {}
        for a in self._walled(c):
            slips[a] = cores.multiply(team, u, axes[a].traces, a)
            for other in without(range(u.ndim), a):
                slips[a] = cores.multiply(team, slips[a], plain[other], other)
        for given, rows in zip(self.inputs, self._data, strict=True):
            if given.component != c:
                continue
            if not given.face:
                momentum -= cores.expand(team, given.spectrum.core, rows)
                continue
            (a, side), on_face = (
                given.face,
                functools.partial(cores.expand, team, given.spectrum.core),
            )
            parts = self.spaces[a].sides[:, [side]]
            if a != c:
                slips[a] -= on_face(replaced(rows, a, parts))
                continue
            parts = parts * (2 * side - 1) / self.spaces[a].blocks[0].line.axis.step
            flux += on_face(replaced(rows, a, axes[a].walls @ parts))
            momentum += on_face(replaced(rows, a, axes[a].wall_gradient @ parts))
        for a, slip in slips.items():
            pull = self.spaces[a].penalty * axes[a].walls
            momentum += cores.multiply(team, slip, pull, a)
        return momentum, flux

    def _symbol(self, team: Comm) -> Array:
        """Own rows of the Laplacian's symbol without walls, on the strata."""
        first, *others = (axis.eigenvalues for axis in self.axes)
        return functools.reduce(np.add.outer, others, first[own_rows(team, len(first))])

    def _energy(self, team: Comm, c: int, momentum: Array) -> float:
        """The square of a bound on the gradient of the flow that `momentum` would drive.

        Without the walls' penalty the Laplacian is diagonal and smaller, which bounds the flow. A
        force on a wall's own cells is left to the penalty, which yields far less to it.
        """
        own, ndim = own_rows(team, len(self.axes[0].eigenvalues)), len(self.axes)
        rows = [own if a == 0 else slice(None) for a in range(ndim)]
        symbol = self._symbol(team)
        # The Laplacian exceeds both the symbol and its own least eigenvalue, so their mean too.
        symbol = self.shift + ((symbol + self.least[c]) / 2 if self.least[c] else symbol)
        yielding = np.divide(1.0, symbol, out=np.zeros_like(symbol), where=symbol > 0)
        on_walls = np.zeros(1)
        for a in self._walled(c):
            wall = self.axes[a].walls[rows[a]]
            sums = [
                dense.multiply_axis(x, w.T, a)
                for x, w in ((yielding * momentum, wall), (yielding, wall**2))
            ]
            top, bottom = summed(team, sums) if a == 0 else sums
            pull = top / (bottom + 2 / self.spaces[a].penalty)  # The split that bounds best.
            momentum -= dense.multiply_axis(pull, wall, a)
            on_walls += np.vdot(pull, pull) / self.spaces[a].penalty / (team.size if a == 0 else 1)
        return float(team.sum(on_walls * 2 + np.vdot(momentum, yielding * momentum))[0])
