"""Sparse operators along one axis, and bases that remember what those make of them."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mpilr.arrays import Array, replaced, spans
from mpilr.grid.axis import Axis
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import BLOCK_ROWS, own_rows, take_rows
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.tucker import Tensor, contracted

# Past this Péclet number of a cell, central differences can oscillate.
STABLE_PECLET = 2.0


class Stencil:
    """A matrix with few entries far from its diagonal. Construction and calls are collective."""

    def __init__(self, comm: Comm, matrix: sparse.sparray) -> None:
        self.comm, self.matrix = comm, sparse.csr_array(matrix)
        rows, columns = (own_rows(comm, length) for length in matrix.shape)
        mine = self.matrix[rows]
        is_foreign = (mine.indices < columns.start) | (mine.indices >= columns.stop)
        self._halo = np.unique(np.concatenate(comm.allgather(mine.indices[is_foreign])))
        self._own = mine[:, columns]
        is_own = (self._halo >= columns.start) & (self._halo < columns.stop)
        reaching = sparse.csr_array(mine[:, self._halo] * ~is_own)
        self._reaching = np.flatnonzero(np.diff(reaching.indptr))
        self._foreign = reaching[self._reaching]

    def __call__(self, part: Array) -> Array:
        """Own rows of the matrix times a matrix whose rows are split."""
        result = self._own @ part
        if len(self._halo):
            (halo,) = take_rows(self.comm, [(part, self.matrix.shape[1], self._halo)])
            result[self._reaching] += self._foreign @ halo
        return result

    @functools.cached_property
    def is_difference(self) -> bool:
        """Local."""
        return bool((self.matrix.data < 0).any())

    @functools.cached_property
    def transposed(self) -> Stencil:
        return Stencil(self.comm, self.matrix.T)


# One for each axis. None stands for the identity.
Stencils = tuple[Stencil | None, ...]


def along_axis(stencil: Stencil, axis: int, ndim: int) -> Stencils:
    return replaced([None] * ndim, axis, stencil)


def applied(stencils: Stencils, term: Term) -> Term:
    """Collective."""
    for axis, stencil in enumerate(stencils):
        if stencil and isinstance(term, Slabs):
            term = term.mapped(axis, stencil.matrix.__matmul__, stencil.matrix.shape[0])
        elif stencil and not isinstance(term, Slabs):
            term = term.with_factor(axis, stencil(term.factors[axis]), stencil.matrix.shape[0])
            if term.shape[axis] == 1:  # A face has far lower ranks.
                point = np.ones(len(term.factors[axis]))
                term = contracted(term, replaced([None] * term.ndim, axis, point))
    return term


def applied_transposed(stencils: Stencils, term: Term) -> Term:
    """Collective."""
    return applied(tuple(stencil and stencil.transposed for stencil in stencils), term)


def neighbours(axis: Axis) -> tuple[sparse.sparray, sparse.sparray]:
    """The matrices that pick the cell below, and the cell above, each face between two cells."""
    above = np.arange(not axis.periodic, axis.cells)
    return picking((above - 1) % axis.cells, axis.cells), picking(above, axis.cells)


def beside_nodes(axis: Axis) -> tuple[sparse.sparray, sparse.sparray]:
    """The same for every node. On a face of the box, both pick the cell inside."""
    nodes = np.arange(axis.nodes.count)
    below, above = (
        picking(cells % axis.cells if axis.periodic else cells.clip(0, axis.cells - 1), axis.cells)
        for cells in (nodes - 1, nodes)
    )
    return below, above


def end_stencil(comm: Comm, length: int, side: int) -> Stencil:
    """Picks the first or the last of so many points. Collective."""
    return Stencil(comm, picking([side * (length - 1)], length))


def picking(indices: Sequence[int] | Array, length: int) -> sparse.sparray:
    count = len(indices)
    return sparse.csr_array((np.ones(count), indices, np.arange(count + 1)), (count, length))


class Bases:
    """Own rows of some columns for each axis."""

    def __init__(self, comm: Comm, columns: Sequence[Array], lengths: Sequence[int]) -> None:
        self.comm, self.lengths = comm, tuple(lengths)
        self.columns = [np.ascontiguousarray(part) for part in columns]
        self._under: list[dict[Stencil, Array]] = [{} for _ in columns]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.shape[1] for part in self.columns)

    def under(self, axis: int, stencil: Stencil | None) -> Array:
        """Collective."""
        if stencil is None:
            return self.columns[axis]
        if stencil not in self._under[axis]:
            self._under[axis][stencil] = stencil(self.columns[axis])
        return self._under[axis][stencil]

    def remember(self, axis: int, stencil: Stencil, columns: Array) -> None:
        """What the stencil makes of an axis's columns, where that is known to more digits."""
        self._under[axis][stencil] = columns

    def with_axis(self, axis: int, columns: Array, length: int) -> Bases:
        """With other columns along one axis. The rest share what they remember."""
        other = Bases(
            self.comm, replaced(self.columns, axis, columns), replaced(self.lengths, axis, length)
        )
        other._under = list(replaced(self._under, axis, {}))
        return other

    def applied(self, stencils: Stencils, core: Array) -> Tensor:
        """The stencils times the field with that core. Collective."""
        pairs = zip(stencils, self.lengths, strict=True)
        shape = tuple(stencil.matrix.shape[0] if stencil else n for stencil, n in pairs)
        return Tensor(self.comm, shape, core, tuple(map(self.under, range(core.ndim), stencils)))


def weighted_product(left: Array, weights: Array | None, right: Array) -> Array:
    """`leftᵀ diag(weights) right`, over this process's rows. Local."""
    if weights is None:
        return left.T @ right
    product = np.zeros((left.shape[1], right.shape[1]))
    for rows in spans(len(weights), BLOCK_ROWS // 2):
        if left is right and (weights[rows] > 0).all():  # Half the work.
            scaled = left[rows] * np.sqrt(weights[rows, None])
            product += scaled.T @ scaled
        elif weights[rows].any():
            product += (left[rows] * weights[rows, None]).T @ right[rows]
    return product
