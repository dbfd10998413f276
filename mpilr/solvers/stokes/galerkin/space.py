"""The small space of one axis: its long columns, and the eigenbases of its operators."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg import blas

from mpilr.arrays import Array, Indices, spans
from mpilr.grid.line import End, Line
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import BLOCK_ROWS, own_indices, take_rows
from mpilr.parallel.tsqr import local_triangle, merged
from mpilr.solvers.stokes.galerkin.inputs import Seeds
from mpilr.solvers.stokes.small import eigenpairs
from mpilr.solvers.stokes.subspace import shift_count
from mpilr.tensor import dense
from mpilr.tensor.maxvol import column_peaks
from mpilr.tensor.strata import Sample, draw, graded_strata
from mpilr.tensor.tucker import summed

# The sample on which columns are chosen: strata of this growth, finer by the last where data ask.
SAMPLE_GROWTH, FINEST_GROWTH = 0.06, 0.014
# A column that the others give to this relative error would only add round-off.
DEPENDENT = 5e-14


class Unsuited(Exception):
    """These data need a larger space than pays."""


@dataclass(frozen=True)
class Choice:
    """Column j is seed `seeds[j]` over `λ + shifts[j]`, where seed 0 is the wall's vector.

    Divided by `triangle`, the columns are nearly orthonormal.
    """

    seeds: Indices
    shifts: Array
    triangle: Array


class Block:
    """Modes that do not couple to the others: the even or the odd between two walls, else all."""

    def __init__(self, comm: Comm, line: Line, walls: Line, parity: int) -> None:
        sides = [side for side, end in enumerate(walls.ends) if end is End.DIRICHLET]
        self.comm, self.line, self.parity, self.stride = comm, line, parity, max(len(sides), 1)
        # The wall's vector is this combination of the two sides' own.
        self.sides = np.zeros((min(len(sides), 1), 2))
        self.sides[:, sides] = np.array([1.0, 1 - 2 * parity])[: len(sides)] / math.sqrt(
            self.stride
        )
        modes = own_indices(comm, line.axis.cells)
        self.rows = slice((parity - int(modes[:1].sum())) % self.stride, None, self.stride)
        self.modes = modes[self.rows]
        self.count = len(range(parity, line.axis.cells, self.stride))
        self.eigenvalues = line.stiffness(self.modes)
        self.wall = self.wall_at(self.modes)
        self.columns = np.empty((len(self.modes), 0))  # own rows; the constant is not among them

    def wall_at(self, modes: Indices) -> Array:
        if not self.sides.size:
            return np.zeros(len(modes))
        return math.sqrt(self.stride) * self.line.edge_row(int(self.sides[0, 0] == 0), modes)

    @property
    def inverse_roots(self) -> Array:
        """`1/β`, which takes a column to the node modes whose difference it is; one for mode 0."""
        return 1 / np.sqrt(np.where(self.modes > 0, self.eigenvalues, 1.0))

    def choose(self, seeds: Sequence[Seeds], accuracy: float, aim: float) -> Choice:
        """Columns for the wall's part to `accuracy`, and the data's to `aim`. Collective."""
        comm, line, cells = self.comm, self.line, self.line.axis.cells
        low, high = line.ratio(np.array([1, cells - 1]))
        # The shifts leave a ripple in every mode, so the error grows as the root of their number.
        accuracy = max(accuracy / math.sqrt(cells), 1e-16)
        shifts = np.append(np.geomspace(low / 2, 2 * high, shift_count(line, accuracy)), np.inf)
        vectors = [seed.vectors for seed in seeds]
        peaks = column_peaks(comm, vectors, cells) // self.stride if seeds else np.empty(0, int)
        growth = SAMPLE_GROWTH
        while growth >= FINEST_GROWTH:
            edges = graded_strata(self.count, growth, far_end=False)
            sample = draw(edges, np.unique(peaks[peaks < self.count]), np.random.default_rng(0))
            modes = self.parity + self.stride * sample.indices
            rows = take_rows(comm, [(vector, cells, modes) for vector in vectors])
            choice = comm.on_root(self._chosen, sample, modes, seeds, rows, shifts, aim)
            if len(modes) == self.count or 1.6 * len(choice.seeds) < len(modes):
                return choice
            growth /= 2
        raise Unsuited

    def _chosen(
        self,
        sample: Sample,
        modes: Indices,
        seeds: Sequence[Seeds],
        rows: list[Array],
        shifts: Array,
        aim: float,
    ) -> Choice:
        eigenvalues, weights = self.line.stiffness(modes), sample.weights * (modes > 0)
        damping = 1 / (1 + eigenvalues[:, None] / shifts)
        vectors, sizes = [self.wall_at(modes)[:, None]], [np.ones((1, len(shifts)))]
        for seed, part in zip(seeds, rows, strict=True):
            spread = (eigenvalues[:, None] + np.minimum(shifts, shifts[-2])) ** (
                2 * min(seed.power, 0)
            )
            squares = (part * weights[:, None]) ** 2 * eigenvalues[:, None] ** (
                2 * max(seed.power, 0)
            )
            sizes.append(seed.sizes[:, None] * np.sqrt(squares.T @ spread))
            vectors.append(part * np.sqrt(eigenvalues[:, None]) if seed.on_nodes else part)
        whole = np.hstack(vectors) * weights[:, None]
        lengths = np.sqrt(whole.T**2 @ damping**2).ravel()
        importance = np.concatenate(sizes).ravel()

        def columns(places: Indices) -> Array:
            seed, shift = np.divmod(places, len(shifts))
            return whole[:, seed] * damping[:, shift]

        def pivots(places: Indices, scaled: Array) -> tuple[Array, Indices]:
            basis, upper, order = dense.pivoted_qr(scaled)
            count = int(np.count_nonzero(np.abs(upper.diagonal()) > 1))
            return basis[:, :count], places[order[:count]]

        # Each column is scaled so that to miss it by one is just allowed.
        scales = np.minimum(importance / aim, 0.1 / DEPENDENT)
        scales[: len(shifts)] = 1 / DEPENDENT
        places = np.flatnonzero((scales > 1) & (lengths > 0))
        scaled, of_wall = columns(places) * (scales[places] / lengths[places]), places < len(shifts)
        basis, chosen = pivots(places[of_wall], scaled[:, of_wall])
        is_new = np.linalg.norm(scaled - basis @ (basis.T @ scaled), axis=0) > 1
        if (
            is_new & ~of_wall
        ).any():  # Chosen afresh, since data may stand in for weak wall columns.
            _, chosen = pivots(places[is_new | of_wall], scaled[:, is_new | of_wall])
        # From smooth to sharp, which grades the operators' matrices as the Jacobi SVD needs them.
        chosen = chosen[np.argsort(chosen % len(shifts), kind="stable")]
        triangle = local_triangle([columns(chosen)])
        return Choice(chosen // len(shifts), shifts[chosen % len(shifts)], triangle)

    def fill(self, choice: Choice, seeds: Sequence[Seeds]) -> list[Array]:
        """Evaluate the columns. Returns the triangles of `Q`, `βQ` and `Q/β`. Collective."""
        vectors = [self.wall * (self.modes > 0)]
        for seed in seeds:
            scale = np.sqrt(self.eigenvalues) if seed.on_nodes else self.modes > 0
            for column in seed.vectors[self.rows].T:
                vectors.append(column * scale if len(vectors) in choice.seeds else column)
        self.columns = np.empty((len(self.modes), len(choice.seeds)), order="F")
        gram = np.zeros((len(choice.seeds),) * 2)
        for rows in spans(len(self.modes) * bool(gram.size), BLOCK_ROWS):
            raw = np.multiply.outer(1 / choice.shifts, self.eigenvalues[rows])
            raw += 1
            numerators = (
                [vectors[seed][rows] for seed in choice.seeds]
                if choice.seeds.any()
                else vectors[0][rows]
            )
            np.divide(numerators, raw, out=raw)
            part = blas.dtrsm(1.0, choice.triangle, raw.T, side=1, overwrite_b=True)
            self.columns[rows] = part
            gram += part.T @ part
        roots = [
            local_triangle([self.columns], s)
            for s in (np.sqrt(self.eigenvalues), self.inverse_roots)
        ]
        return [
            self.comm.sum(gram),
            *merged(self.comm, roots),
            self.comm.sum(self.wall @ self.columns),
        ]


@dataclass(frozen=True)
class Eigenbases:
    """Combinations of an axis's columns that are orthonormal, and diagonalise its operators.

    `pressure` serves the component along the axis, whose differences lie where the pressure does.
    `sliding` serves the components that slide along the axis's walls, and holds the pressure.
    """

    pressure: Array
    pressure_values: Array
    sliding: Array
    sliding_values: Array
    turn: Array  # the sliding basis in terms of the pressure's
    wall_values: Array  # each wall vector times the sliding basis, without cancellation


def block_eigenbases(
    gram: Array, stiff: Array, soft: Array, wall: Array, constant: float | None, penalty: float
) -> Eigenbases:
    """`constant` is the wall vector's mode 0, if the block has that mode; no `penalty`, no wall."""
    try:
        scale = scipy.linalg.cholesky(gram) if gram.size else gram
    except np.linalg.LinAlgError:
        raise Unsuited from None
    inverse = dense.solve_upper(scale, np.eye(len(scale))) if gram.size else gram
    stiff, wall = stiff @ inverse, math.sqrt(penalty) * wall[None] @ inverse
    softness, pressure, _ = eigenpairs(soft @ inverse)
    values = 1 / softness
    if not penalty:
        sliding_values, sliding, _ = eigenpairs(stiff)
    if constant is not None:
        inverse, pressure = (scipy.linalg.block_diag([[1.0]], part) for part in (inverse, pressure))
        values, stiff = np.append(0.0, values), np.pad(stiff, ((0, 0), (1, 0)))
        wall = np.hstack([[[math.sqrt(penalty) * constant]], wall])
    if penalty:
        sliding_values, sliding, images = eigenpairs(np.vstack([wall, stiff]))
        wall_values = images[:1] / math.sqrt(penalty)
    else:
        sliding_values, sliding = (
            np.append(0.0, sliding_values),
            scipy.linalg.block_diag([[1.0]], sliding),
        )
        wall_values = np.empty((0, len(sliding)))
    return Eigenbases(
        inverse @ pressure,
        values,
        inverse @ sliding,
        sliding_values,
        pressure.T @ sliding,
        wall_values,
    )


@dataclass(frozen=True)
class AxisSpace:
    """Its columns are the constant, then those of each block. All methods are collective."""

    blocks: Sequence[Block]
    bases: Eigenbases

    @property
    def sides(self) -> Array:
        """A row for each wall vector: its parts of the two sides' own vectors."""
        return np.vstack([block.sides for block in self.blocks])

    @property
    def penalty(self) -> float:
        return 2 / self.blocks[0].line.axis.step ** 2

    @property
    def node_basis(self) -> Array:
        values = self.bases.pressure_values
        return self.bases.pressure * np.sqrt(np.where(values > 0, values, 1.0))

    def wall_vectors(self) -> Array:
        """Own rows. Local."""
        vectors = np.zeros((sum(len(block.modes) for block in self.blocks), len(self.sides)))
        for vector, block in zip(vectors.T, self.blocks, strict=False):
            vector[block.rows] = block.wall
        return vectors

    def coordinates(self, vectors: Array, on_nodes: bool) -> Array:
        """The products of the columns, or of their node modes, with own rows of `vectors`."""
        first = self.blocks[0]
        parts = [vectors[first.rows][first.modes == 0].sum(axis=0, keepdims=True)]
        for block in self.blocks:
            part = vectors[block.rows]
            parts.append(
                block.columns.T
                @ (part * block.inverse_roots[:, None] if on_nodes else np.asfortranarray(part))
            )
        return summed(first.comm, [np.vstack(parts)])[0]

    def combined(self, weights: Array, on_nodes: bool) -> Array:
        """Own rows of the columns, or of their node modes, times `weights`. Local."""
        result = np.empty(
            (sum(len(block.modes) for block in self.blocks), weights.shape[1]), order="F"
        )
        ends = np.cumsum([1] + [block.columns.shape[1] for block in self.blocks])
        scales = [block.inverse_roots if on_nodes else None for block in self.blocks]
        for rows in spans(max(len(block.modes) for block in self.blocks), BLOCK_ROWS):
            for block, scale, start, end in zip(self.blocks, scales, ends, ends[1:], strict=False):
                part = weights[start:end].T @ block.columns[rows].T
                if scale is not None:
                    part *= scale[rows]
                result[block.rows][rows] = part.T
        result[self.blocks[0].rows][self.blocks[0].modes == 0] = weights[0]
        return result


def axis_spaces(
    comm: Comm,
    lines: Sequence[tuple[Line, Line]],
    seeds: Sequence[list[Seeds]],
    accuracy: float,
    aim: float,
    most: int,
) -> list[AxisSpace]:
    """For each axis's (pressure line, wall line), with at most `most` entries in their product."""
    blocks: dict[Hashable, Block] = {}
    chosen: dict[Hashable, tuple[Choice, list[Seeds]]] = {}
    keys: list[list[Hashable]] = []
    for axis, (line, walls) in enumerate(lines):
        keys.append([])
        for parity in range(max(walls.ends.count(End.DIRICHLET), 1)):
            key: Hashable = (line.axis.cells, line.axis.length, walls.ends, parity)
            block = blocks.get(key) or Block(comm, line, walls, parity)
            choice = block.choose(seeds[axis], accuracy, aim)
            if choice.seeds.any():  # Else axes that are alike, as in a square, share their work.
                key, block = (
                    (axis, parity),
                    Block(comm, line, walls, parity) if key in blocks else block,
                )
            blocks[key], chosen[key] = block, (choice, seeds[axis])
            keys[-1].append(key)
    if math.prod(1 + sum(len(chosen[key][0].seeds) for key in axis) for axis in keys) > most:
        raise Unsuited
    jobs = []
    for key, block in blocks.items():
        constant = None if block.parity else float(block.wall_at(np.zeros(1, int))[0])
        penalty = 2 / block.line.axis.step**2 * len(block.sides)
        jobs.append((*block.fill(*chosen[key]), constant, penalty))
    found = dict(zip(blocks, comm.dealt(block_eigenbases, jobs), strict=True))
    return [
        AxisSpace([blocks[k] for k in axis], _joined([found[k] for k in axis])) for axis in keys
    ]


def _joined(parts: Sequence[Eigenbases]) -> Eigenbases:
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return Eigenbases(
        *(np.concatenate(c) if c[0].ndim == 1 else scipy.linalg.block_diag(*c) for c in columns)
    )
