"""The long columns of a small space, for one set of modes that couple to no others."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from mpilr.arrays import Array, Indices, spans
from mpilr.engines.uzawa.galerkin.inputs import Seeds
from mpilr.equations.flow.spectrum import no_slip_sides
from mpilr.grid.line import Line
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import BLOCK_ROWS, own_indices
from mpilr.parallel.tsqr import local_triangle, merged
from mpilr.tensor.tucker import summed


@dataclass(frozen=True)
class Choice:
    """Column j is seed `seeds[j]` over `1 + λ / shifts[j]`, where seed 0 is the wall's vector.

    Divided by `triangle`, the columns are nearly orthonormal.
    """

    seeds: Indices
    shifts: Array
    triangle: Array


class Projections(NamedTuple):
    """What the operators need of a block's columns `Q`."""

    gram: Array
    stiff: Array  # the triangular factor of βQ
    soft: Array  # that of Q/β
    wall: Array  # vᵀQ
    wall_constant: float | None  # mode 0 of v, if the block has that mode
    penalty: float  # γ, or zero with no wall
    first_value: float  # λ of mode 0


class Block:
    """The even or the odd modes between two no-slip walls; on any other axis, all modes."""

    def __init__(self, comm: Comm, line: Line, walls: Line, parity: int) -> None:
        sides = no_slip_sides(line, walls)
        self.comm, self.line, self.parity, self.stride = comm, line, parity, max(len(sides), 1)
        # A row for the wall's vector, if there is one: its parts of the two sides' own vectors.
        self.sides = np.zeros((min(len(sides), 1), 2))
        self.sides[:, sides] = np.array([1.0, 1 - 2 * parity])[: len(sides)] / self.stride**0.5
        self.penalty = 2 / line.axis.step**2 * len(self.sides)
        modes = own_indices(comm, line.modes)
        self.rows = slice((parity - int(modes[:1].sum())) % self.stride, None, self.stride)
        self.modes = modes[self.rows]
        self.count = len(range(parity, line.modes, self.stride))
        self.columns = np.empty((len(self.modes), 0))  # own rows; mode 0 is not among them

    @functools.cached_property
    def eigenvalues(self) -> Array:
        return self.line.stiffness(self.modes)

    @functools.cached_property
    def wall(self) -> Array:
        return self.wall_at(self.modes)

    @functools.cached_property
    def inverse_roots(self) -> Array:
        """`1/β`, which takes a column to the node modes whose difference it is; one where β = 0."""
        return 1 / np.sqrt(np.where(self.eigenvalues > 0, self.eigenvalues, 1.0))

    def wall_at(self, modes: Indices) -> Array:
        if not self.sides.size:
            return np.zeros(len(modes))
        return math.sqrt(self.stride) * self.line.edge_row(int(self.sides[0, 0] == 0), modes)

    def fill(self, choice: Choice, seeds: Sequence[Seeds]) -> Projections:
        """Evaluate the columns. Collective."""
        self.comm.stop_point()
        roots, varies = np.sqrt(self.eigenvalues), self.modes > 0
        vectors = [(self.wall, varies)] + [
            (column, roots * varies if seed.on_nodes else varies)
            for seed in seeds
            for column in seed.vectors[self.rows].T
        ]
        used, places = np.unique(choice.seeds, return_inverse=True)
        numerators = np.array([np.multiply(*vectors[seed]) for seed in used])
        self.columns = np.empty((len(self.modes), len(places)), order="F")
        gram = np.zeros((len(places),) * 2)
        for rows in spans(len(self.modes) if gram.size else 0, BLOCK_ROWS):
            raw = np.multiply.outer(1 / choice.shifts, self.eigenvalues[rows])
            raw += 1
            np.divide(numerators[places, rows], raw, out=raw)
            # A triangular solve keeps the span to round-off, which the inverse would not.
            part = blas.dtrsm(1.0, choice.triangle, raw.T, side=1, overwrite_b=True)
            self.columns[rows] = part
            gram += part.T @ part
        triangles = [local_triangle([self.columns], scale) for scale in (roots, self.inverse_roots)]
        gram, wall = summed(self.comm, [gram, self.wall @ self.columns])
        stiff, soft = merged(self.comm, triangles)
        constant = None if self.parity else float(self.wall_at(np.zeros(1, int))[0])
        return Projections(
            gram, stiff, soft, wall, constant, self.penalty, self.line.first_stiffness
        )
