"""The pressure of a flow in its bases, from what its velocity leaves of the momentum equation."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from mpilr.arrays import Array
from mpilr.engines.adaptive.flow.potentials import sliding_modes
from mpilr.engines.adaptive.flow.space import FlowSpace
from mpilr.linear.krylov import conjugate_gradients
from mpilr.parallel.rows import own_rows
from mpilr.tensor import cores

MOST_ITERATIONS = 500


class PressureFit:
    """Construction is collective, and calls are collective over the space's team."""

    def __init__(self, space: FlowSpace) -> None:
        self.space, self.team = space, space.team.comm
        self._rows = own_rows(self.team, space.shape[0])
        jobs = list(zip(space.modes, space.stiffness, strict=True))
        self._sliding = space.comm.dealt(sliding_modes, jobs)

    def _own(self, mesh: Array) -> Array:
        """Own rows of an array that is shaped to broadcast."""
        return mesh[self._rows] if len(mesh) == self.space.shape[0] else mesh

    def __call__(self, defect: Array, accuracy: float) -> Array:
        """That whose gradient is nearest to `defect`, in the norm of the Laplacian's inverse."""
        space, team = self.space, self.team
        floor = min(modes.line.axis.length**-2 for modes in space.modes) / 10
        # Each axis's eigenvectors, and its eigenvalues, behind any empty place.
        turns, values = [], []
        for modes, pairs in zip(space.modes, self._sliding, strict=True):
            turns.append(np.pad(pairs.vectors, [(0, 0), (modes.spare, 0)]))
            values.append(np.pad(pairs.values, (modes.spare, 0)))

        def turned(c: int, part: Array, back: bool) -> Array:
            for a, turn in enumerate(turns):
                part = part if a == c else cores.multiply(team, part, turn if back else turn.T, a)
            return part

        weights = []
        for c, modes in enumerate(space.modes):
            first, *others = [modes.slopes**2 if a == c else v for a, v in enumerate(values)]
            symbol = functools.reduce(np.add.outer, others, first[self._rows])
            weights.append(self._own(space.free_slopes[c]) / np.maximum(symbol, floor))

        def divergence(forces: Sequence[Array]) -> Array:
            parts = (
                turned(c, weights[c] * turned(c, f, False), True) for c, f in enumerate(forces)
            )
            return functools.reduce(np.add, parts)

        def schur(pressure: Array) -> Array:
            return divergence([self._own(slopes) * pressure for slopes in space.free_slopes])

        rhs = -divergence([np.ascontiguousarray(defect[:, c]) for c in space.axes])
        found = conjugate_gradients(team, schur, np.copy, rhs, accuracy, MOST_ITERATIONS)
        return found.solution
