"""The small space of one axis: its blocks of columns, and the eigenbases of its operators."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from mpilr.arrays import Array, spans
from mpilr.engines.uzawa.galerkin.block import Block, Choice, Projections
from mpilr.engines.uzawa.galerkin.choice import choose
from mpilr.engines.uzawa.galerkin.inputs import Seeds, Unsuited
from mpilr.engines.uzawa.small import eigenpairs
from mpilr.equations.flow.spectrum import no_slip_sides
from mpilr.grid.line import Line
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import BLOCK_ROWS
from mpilr.tensor.tucker import summed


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


def block_eigenbases(block: Projections) -> Eigenbases:
    """Local."""
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(block.gram, upper=True))
    except np.linalg.LinAlgError:  # The sample missed something in the data.
        raise Unsuited from None
    root = math.sqrt(block.penalty)
    stiff, wall = block.stiff @ inverse, root * block.wall[None] @ inverse
    softness, pressure = eigenpairs(block.soft @ inverse)
    values = 1 / softness
    if not block.penalty:
        sliding_values, sliding = eigenpairs(stiff)
        sliding_values, sliding = (
            np.append(block.first_value, sliding_values),
            _with_constant(sliding),
        )
        wall_values = np.empty((0, len(sliding)))
    if block.wall_constant is not None:
        inverse, pressure, values = (
            _with_constant(inverse),
            _with_constant(pressure),
            np.append(block.first_value, values),
        )
        stiff, wall = (
            np.pad(stiff, ((0, 0), (1, 0))),
            np.insert(wall, 0, root * block.wall_constant, 1),
        )
        if block.first_value:
            stiff = np.vstack([stiff, math.sqrt(block.first_value) * np.eye(1, len(values))])
    if block.penalty:
        wall_values = np.empty_like(wall)
        sliding_values, sliding = eigenpairs(np.vstack([wall, stiff]), wall_values[0])
        wall_values /= root
    turn = pressure.T @ sliding
    return Eigenbases(
        inverse @ pressure, values, inverse @ sliding, sliding_values, turn, wall_values
    )


def _with_constant(matrix: Array) -> Array:
    return scipy.linalg.block_diag([[1.0]], matrix)


@dataclass(frozen=True)
class AxisSpace:
    """Its columns are mode 0, then those of each block. All methods are collective."""

    blocks: Sequence[Block]
    bases: Eigenbases

    @property
    def sides(self) -> Array:
        """A row for each wall vector: its parts of the two sides' own vectors."""
        return np.vstack([block.sides for block in self.blocks])

    @property
    def penalty(self) -> float:
        return self.blocks[0].penalty

    @property
    def first_inverse_root(self) -> float:
        return float((self.bases.pressure_values[0] or 1.0) ** -0.5)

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
        row = vectors[first.rows][first.modes == 0].sum(axis=0, keepdims=True)
        parts = [row * self.first_inverse_root if on_nodes else row]
        for block in self.blocks:
            part = vectors[block.rows]
            parts.append(
                block.columns.T
                @ (part * block.inverse_roots[:, None] if on_nodes else np.asfortranarray(part))
            )
        return summed(first.comm, [np.vstack(parts)])[0]

    def combined(self, weights: Array, on_nodes: bool) -> Array:
        """Own rows of the columns, or of their node modes, times `weights`. Local."""
        height, stride = sum(len(block.modes) for block in self.blocks), len(self.blocks)
        result = np.empty((height, weights.shape[1]), order="F")
        parts = np.split(weights[1:], np.cumsum([b.columns.shape[1] for b in self.blocks])[:-1])
        # The blocks' rows are interleaved in the cache, so that the result is written in one sweep.
        buffer = np.empty((weights.shape[1], min(BLOCK_ROWS, height)))
        for rows in spans(height, BLOCK_ROWS):
            own = slice(rows.start // stride, (rows.start + BLOCK_ROWS) // stride)
            mixed = buffer[:, : rows.stop - rows.start]
            for block, part in zip(self.blocks, parts, strict=True):
                product = part.T @ block.columns[own].T
                mixed[:, block.rows] = product * block.inverse_roots[own] if on_nodes else product
            result[rows] = mixed.T
        result[self.blocks[0].rows][self.blocks[0].modes == 0] = (
            weights[0] * self.first_inverse_root if on_nodes else weights[0]
        )
        return result


def axis_spaces(
    comm: Comm,
    lines: Sequence[tuple[Line, Line]],
    seeds: Sequence[list[Seeds]],
    accuracy: float,
    aim: float,
    shift: float,
    most: int,
) -> list[AxisSpace]:
    """For each axis's (pressure line, wall line), with at most `most` entries in their product."""
    blocks = [
        (axis, Block(comm, line, walls, parity))
        for axis, (line, walls) in enumerate(lines)
        for parity in range(max(len(no_slip_sides(line, walls)), 1))
    ]
    choices = choose(comm, [(block, seeds[axis]) for axis, block in blocks], accuracy, aim, shift)
    keys: list[list[Hashable]] = [[] for _ in lines]
    distinct: dict[Hashable, tuple[Block, Choice, list[Seeds]]] = {}
    for (axis, block), choice in zip(blocks, choices, strict=True):
        # Axes that are alike, as in a square, share their work unless the data tell them apart.
        line, walls = lines[axis]
        kind = line.axis.cells, line.axis.length, line.ends, walls.ends
        likeness = axis if choice.seeds.any() else kind
        keys[axis].append((likeness, block.parity))
        distinct.setdefault(keys[axis][-1], (block, choice, seeds[axis]))
    if math.prod(1 + sum(len(distinct[key][1].seeds) for key in axis) for axis in keys) > most:
        raise Unsuited
    jobs = [[block.fill(choice, given)] for block, choice, given in distinct.values()]
    found = dict(zip(distinct, comm.dealt(block_eigenbases, jobs), strict=True))
    return [
        AxisSpace([distinct[k][0] for k in axis], _joined([found[k] for k in axis]))
        for axis in keys
    ]


def _joined(parts: Sequence[Eigenbases]) -> Eigenbases:
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return Eigenbases(
        *(np.concatenate(c) if c[0].ndim == 1 else scipy.linalg.block_diag(*c) for c in columns)
    )
