"""Approximate inverses of a flow's matrix `[[F, G], [D, 0]]`, for its free unknowns.

`F` is the momentum equation, with that of any temperature, `G` the gradient and `D` the
divergence. All is collective.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array
from mpilr.control.run import Run
from mpilr.linear import inverses
from mpilr.linear.krylov import Operator
from mpilr.linear.split import SplitMatrix


class Blocks(NamedTuple):
    momentum: SplitMatrix
    gradient: SplitMatrix
    divergence: SplitMatrix

    @classmethod
    def of(cls, matrix: SplitMatrix, count: int) -> Blocks:
        """Where this process has so many velocities."""
        velocities, pressures = slice(0, count), slice(count, None)
        return cls(
            matrix.block(velocities, velocities),
            matrix.block(velocities, pressures),
            matrix.block(pressures, velocities),
        )

    def with_drag(self, drag: Array) -> Blocks:
        return self._replace(momentum=self.momentum.with_diagonal(drag))

    def times(self, vector: Array, drag: Array | float) -> Array:
        velocity, pressure = np.split(vector, [self.momentum.width])
        force = self.momentum @ velocity + self.gradient @ pressure + drag * velocity
        return np.append(force, self.divergence @ velocity)


def by_penalty(blocks: Blocks, penalty: Array, run: Run, is_symmetric: bool) -> Operator:
    """Factorises the momentum equation, with the pressure as a `penalty` on the divergence."""
    momentum, gradient, divergence = blocks
    matrix = momentum - gradient.product(penalty, divergence)
    del blocks, momentum
    options = {"diag_pivot_thresh": 1e-4, "options": {"SymmetricMode": True}}
    inverse = inverses.factorised(matrix, run, is_symmetric, **options)

    def solve(defect: Array) -> Array:
        force, source = np.split(defect, [divergence.width])
        velocity = inverse(force - gradient @ (penalty * source))
        return np.append(velocity, penalty * (source - divergence @ velocity))

    return solve


class ByMultigrid:
    """A cycle for each component, and then one on Darcy's equation for the pressure.

    Over short distances the pressure answers a divergence as in open fluid. Over long ones it
    drives a flow through the pores, whose mobility is `F⁻¹ 1` (compare
    arXiv:2307.05266). `inertia` is the part of `F` that carries momentum, which enters as in the
    least-squares commutator of Elman and others.
    """

    def __init__(
        self,
        blocks: Blocks,
        inertia: SplitMatrix | None,
        counts: Sequence[int],
        is_tied: Array,
        viscosity: Array | float,
        ndim: int,
        run: Run,
    ) -> None:
        """`counts` has own unknowns of each field but the pressure.

        One cell of each closed body `is_tied`.
        """
        momentum, self._gradient, self._divergence = blocks
        self._ends, self._inertia, self._viscosity = np.cumsum(counts), inertia, viscosity
        self._cycles = []
        for c, rows in enumerate(itertools.starmap(slice, itertools.pairwise([0, *self._ends]))):
            matrix, has_jumps = momentum.block(rows, rows), c == ndim or np.ndim(viscosity) > 0
            smoothed = matrix.upwinded() if inertia else matrix
            self._cycles.append(inverses.multigrid_cycle(smoothed, run, ndim, has_jumps=has_jumps))
        mobility = self._velocity(np.ones(momentum.width))
        self._mobility = np.maximum(mobility, 1 / np.abs(momentum.diagonal()))
        darcy = self._divergence.product(-self._mobility, self._gradient)
        diagonal = darcy.diagonal()
        ties = np.where(diagonal > 0, is_tied * diagonal, 1.0)
        self._darcy = inverses.multigrid_cycle(darcy.with_diagonal(ties), run, ndim)

    def _velocity(self, force: Array) -> Array:
        parts = zip(self._cycles, np.split(force, self._ends[:-1]), strict=True)
        return np.concatenate([cycle(part) for cycle, part in parts])

    def __call__(self, defect: Array) -> Array:
        force, source = np.split(defect, self._ends[-1:])
        velocity = self._velocity(force)
        source = source - self._divergence @ velocity
        driving = self._darcy(source)
        seepage = -self._mobility * (self._gradient @ driving)
        pressure = self._viscosity * source + driving
        if self._inertia:
            pressure += self._darcy(self._divergence @ (self._mobility * (self._inertia @ seepage)))
        return np.append(velocity + seepage, pressure)
