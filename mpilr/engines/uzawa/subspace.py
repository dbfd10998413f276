"""A correction to the pressure from a Galerkin solve in a small subspace of each axis.

A no-slip wall changes the pressure's one-axis operator `T` by a rank-one term `γ v vᵀ`, so all
Krylov vectors lie close to the span of `v`, of `(T + s)⁻¹ v` for a few shifts `s`, and of the
residual's own factors. In that span the iteration never touches a long array.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from mpilr.arrays import Array, Indices
from mpilr.control.run import Iteration
from mpilr.engines.uzawa.error_control import Tolerances
from mpilr.engines.uzawa.schur import Schur
from mpilr.engines.uzawa.small import MAX_ENTRIES, SmallAxis, SmallSchur, eigenpairs, improve
from mpilr.engines.uzawa.stage import PressureStage
from mpilr.equations.flow.spectrum import no_slip_sides
from mpilr.grid.line import Line
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import mix, own_indices
from mpilr.parallel.tsqr import tsqr
from mpilr.tensor import cores, dense
from mpilr.tensor.basis import extension, orthonormal
from mpilr.tensor.rounding import rounded
from mpilr.tensor.tucker import Tensor

# The share of the allowed truncation error that the basis of each axis may miss.
BASIS_SHARE = 0.3
# Stands for an infinite penalty.
CONSTRAINT = 1e30


@dataclass(frozen=True, eq=False)
class AxisBasis:
    """Orthonormal `columns`, mode 0 first, and the operators' square roots in them."""

    columns: Array  # own rows
    root: Array  # of T, without that column; on the root process only
    wall_rows: Array  # sqrt(γ) vᵀ columns, for each wall vector


def shift_count(line: Line, accuracy: float) -> int:
    """Zolotarev's estimate of the shifts that it takes to cover the spectrum."""
    low, high = line.ratio(np.array([1, line.modes - 1]))
    return math.ceil(math.log(16 * high / low) * math.log(4 / accuracy) / math.pi**2)


def wall_vectors(line: Line, walls: Line, modes: Indices) -> Iterator[tuple[slice, Array, float]]:
    """(positions among `modes`, v there, γ). Two walls split into even and odd modes."""
    sides = no_slip_sides(line, walls)
    step, cells = line.axis.step, line.axis.cells
    for parity in range(len(sides)):
        rows = slice((parity - int(modes[:1].sum())) % len(sides), None, len(sides))
        vector = (
            math.sqrt(len(sides)) * line.edge_row(sides[0], modes[rows]) / line.mass(modes[rows])
        )
        penalty = 2 / step**2
        if line.averaged:  # Sherman-Morrison on the averaging, which the walls make singular.
            penalty *= cells * (CONSTRAINT if parity == (cells - 1) % 2 else 1.0)
        yield rows, vector, penalty


class Subspace:
    """Keeps its bases from one correction to the next, and enriches them. All is collective."""

    def __init__(self, schur: Schur, accuracy: float) -> None:
        self.schur, self.comm = schur, schur.comm
        self.lines = list(zip(schur.space.lines, schur.problem.wall_space.lines, strict=True))
        # Axes that are alike, as in a square, share their work.
        build = functools.cache(functools.partial(_wall_basis, self.comm, accuracy))
        self.bases = [build(*_at_origin(pair)) for pair in self.lines]
        self.is_enriched = False

    def correction(
        self, residual: Tensor, tolerances: Tolerances, stage: PressureStage
    ) -> Tensor | None:
        """The pressure that `residual` drives, or None if the subspace has grown too large."""
        negligible, axes = BASIS_SHARE * tolerances.truncation, range(residual.ndim)
        if not self.schur.inverse.is_identity:  # The answer is then far more like M r than like r.
            guess = rounded(self.schur.precondition(residual, negligible), absolute=negligible)
            for axis in axes:
                self._enrich(axis, guess.tensor, negligible)
        if self.schur.inverse.shift:
            negligible = min(negligible, tolerances.evaluation)
        coordinates = [self._enrich(axis, residual, negligible) for axis in axes]
        if math.prod(map(len, coordinates)) > MAX_ENTRIES:
            return None
        alternating = [
            self.comm.sum(z @ b.columns)
            for b, z in zip(self.bases, self.schur.alternating, strict=False)
        ]
        team = cores.Team(self.comm, list(map(len, coordinates)))
        roots = self.comm.broadcast([basis.root for basis in self.bases])
        distinct = {
            id(basis): (line.first_stiffness, root, basis.wall_rows)
            for basis, root, (line, _) in zip(self.bases, roots, self.lines, strict=True)
        }
        found = dict(
            zip(distinct, self.comm.dealt(_eigenbases, list(distinct.values())), strict=True)
        )
        eigenbases = [found[id(basis)] for basis in self.bases]
        rotations = [rotation for rotation, *_ in eigenbases]

        def solve() -> tuple[Array, list[Array], list[Iteration]]:
            axes = [
                replace(axis, alternating=alternating[a] @ rotation) if alternating else axis
                for a, (rotation, axis) in enumerate(eigenbases)
            ]
            system = SmallSchur(team.comm, axes, self.schur.inverse)
            matrices = [r.T @ part for r, part in zip(rotations, coordinates, strict=True)]
            rhs = system.without_kernel(cores.expand(team.comm, residual.core, matrices))
            return improve(system, np.zeros(system.own_shape), rhs, tolerances, stage)

        core, kept, stage.run.history = team.run(solve)
        weights = [rotation @ part for rotation, part in zip(rotations, kept, strict=True)]
        factors = tuple(
            mix([basis.columns], matrix) for basis, matrix in zip(self.bases, weights, strict=True)
        )
        return replace(residual, core=core, factors=factors)

    def _enrich(self, axis: int, residual: Tensor, negligible: float) -> Array:
        """Add what the basis lacks of the residual's factor, and return its coordinates."""
        basis, (line, walls) = self.bases[axis], self.lines[axis]
        sizes = dense.slice_norms(residual.core, axis)
        new, coordinates = extension(
            self.comm, basis.columns, residual.factors[axis], sizes, negligible
        )
        if new.shape[1]:
            self.is_enriched = True
            columns = np.concatenate([basis.columns.T, new.T]).T
            modes = own_indices(self.comm, line.modes)
            root = tsqr(self.comm, [columns[:, 1:]], np.sqrt(line.ratio(modes)))
            self.bases[axis] = AxisBasis(columns, root, _wall_rows(self.comm, line, walls, columns))
        return coordinates


def _at_origin(lines: tuple[Line, Line]) -> list[Line]:
    return [
        replace(line, axis=replace(line.axis, start=0.0, stop=line.axis.length)) for line in lines
    ]


def _wall_basis(comm: Comm, accuracy: float, line: Line, walls: Line) -> AxisBasis:
    modes = own_indices(comm, line.modes)
    ratios = line.ratio(modes)
    low, high = line.ratio(np.array([1, line.modes - 1]))
    shifts = np.geomspace(low / 2, 2 * high, shift_count(line, accuracy))
    parts, roots = [], [np.empty((0, 0))]
    for rows, vector, _ in wall_vectors(line, walls, modes):
        vector = np.where(modes[rows] > 0, vector, 0.0)
        raw = np.empty((len(vector), len(shifts) + 1), order="F")
        raw[:, -1] = vector
        for column, shift in zip(raw.T, shifts, strict=False):
            np.divide(vector, ratios[rows] + shift, out=column)
        raw /= np.maximum(np.sqrt(comm.sum(np.einsum("ij,ij->j", raw, raw))), 1e-300)
        part = orthonormal(comm, raw)
        if part.shape[1]:
            parts.append((rows, part))
            roots.append(tsqr(comm, [part], np.sqrt(ratios[rows])))
    columns = np.zeros((len(modes), 1 + sum(part.shape[1] for _, part in parts)), order="F")
    columns[:, 0], first = modes == 0, 1
    for rows, part in parts:
        columns[rows, first : first + part.shape[1]] = part
        first += part.shape[1]
    return AxisBasis(
        columns, scipy.linalg.block_diag(*roots), _wall_rows(comm, line, walls, columns)
    )


def _wall_rows(comm: Comm, line: Line, walls: Line, columns: Array) -> Array:
    vectors = np.zeros((len(no_slip_sides(line, walls)), len(columns)))
    for row, (rows, vector, penalty) in zip(
        vectors, wall_vectors(line, walls, own_indices(comm, line.modes)), strict=True
    ):
        row[rows] = math.sqrt(penalty) * vector
    return comm.sum(vectors @ columns)


def _eigenbases(first: float, root: Array, wall_rows: Array) -> tuple[Array, SmallAxis]:
    """(the eigenvectors of the walls' operator, in which the small problem is posed; the axis)."""
    values, vectors = eigenpairs(root)
    rotation, pressure = scipy.linalg.block_diag([[1.0]], vectors), np.append(first, values)
    if not len(wall_rows):
        return rotation, SmallAxis(pressure, pressure, np.eye(len(pressure)))
    roots = np.diag(np.sqrt(pressure))[pressure > 0]
    walls, turn = eigenpairs(np.vstack([wall_rows @ rotation, roots]))
    return rotation @ turn, SmallAxis(pressure, walls, turn)
