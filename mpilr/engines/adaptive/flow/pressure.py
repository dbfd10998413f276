"""The pressure of a flow in its bases, from what its velocity leaves of the momentum equation."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array
from mpilr.engines.adaptive.flow.modes import Span
from mpilr.engines.adaptive.flow.potentials import Eigenpairs, for_each_span, modes_within
from mpilr.engines.adaptive.flow.space import FlowSpace
from mpilr.linear.krylov import Operator, conjugate_gradients
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_rows
from mpilr.tensor import cores

MOST_ITERATIONS = 500


class Inverse(NamedTuple):
    """Of the Laplacian of one component, in one passage."""

    c: int
    vectors: list[Array | None]  # None for the modes themselves
    weights: Array  # own rows


class PressureFit:
    """Construction is collective, and calls are collective over the space's team."""

    def __init__(self, space: FlowSpace) -> None:
        self.space, self.team = space, space.team.comm
        self._rows = own_rows(self.team, space.shape[0])
        self._passages = for_each_span(
            space, _eigenpairs, lambda a, span: (span, space.stiffness[a], space.modes[a].slopes)
        )

    @functools.cached_property
    def _inverses(self) -> list[Inverse]:
        floor, found = min(m.line.axis.length**-2 for m in self.space.modes) / 10, []
        for pairs, (c, modes) in itertools.product(self._passages, enumerate(self.space.modes)):
            own = [normal if a == c else sliding for a, (sliding, normal) in enumerate(pairs)]
            diagonal = np.where(modes.is_free, modes.slopes**2, np.inf)
            first, *others = (diagonal if x is None else x.values for x in own)
            symbol = functools.reduce(np.add.outer, others, first[own_rows(self.team, len(first))])
            if len(first) and all(map(len, others)):
                found.append(
                    Inverse(c, [x and x.vectors for x in own], 1 / np.maximum(symbol, floor))
                )
        return found

    def _turned(self, part: Array, vectors: Sequence[Array | None], back: bool) -> Array:
        for a, turn in enumerate(vectors):
            if turn is not None:
                part = cores.multiply(self.team, part, turn if back else turn.T, a)
        return part

    def __call__(self, defect: Array, accuracy: float) -> Array:
        """That whose gradient is nearest to `defect`, in the norm of the Laplacian's inverse."""
        space, team = self.space, self.team
        slopes = [space.free_slopes[0][self._rows], *space.free_slopes[1:]]

        def divergence(forces: Sequence[Array]) -> Array:
            total = np.zeros(forces[0].shape)
            for c, vectors, weights in self._inverses:
                spectrum = weights * self._turned(forces[c], vectors, back=False)
                total += slopes[c] * self._turned(spectrum, vectors, back=True)
            return total

        def schur(pressure: Array) -> Array:
            return divergence([own * pressure for own in slopes])

        def with_network(part: Array) -> Array:
            return part + space.coarse_pressure(gathered(team, part))[self._rows]

        rhs = -divergence([np.ascontiguousarray(defect[:, c]) for c in space.axes])
        precondition: Operator = with_network if len(space.passages) > 1 else np.copy
        found = conjugate_gradients(team, schur, precondition, rhs, accuracy, MOST_ITERATIONS)
        return found.solution


def _eigenpairs(
    span: Span, stiffness: Array, slopes: Array
) -> tuple[Eigenpairs, Eigenpairs | None]:
    """(on the centres; on the nodes, unless those are the modes themselves). Local."""
    normal = None if span.is_whole else modes_within(span.nodes, np.diag(slopes**2))
    return modes_within(span.centres, stiffness), normal
