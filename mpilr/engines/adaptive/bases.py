"""Growing and trimming the orthonormal basis of an axis, whose first column is the constant."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from mpilr.arrays import Array, Indices
from mpilr.linear.separable import SmallInverse
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_indices
from mpilr.parallel.tsqr import local_triangle
from mpilr.tensor import cores, dense
from mpilr.tensor.piecewise import interval_of
from mpilr.tensor.tucker import summed

# A new column that the basis gives to this relative error adds nothing but round-off.
DEPENDENT = 1e-7
# One that nothing asked for must differ from the basis by this much.
UNFAMILIAR = 1e-3
# Columns of up to this wavenumber, times the length of the axis, count as smooth.
SMOOTH_WAVES = 10.0
# Each layer is this many times thicker than the last, and is nothing so many thicknesses away.
THICKENING, FADED = 4.0, 60.0


def constant_column(comm: Comm, length: int) -> Array:
    return np.full((len(own_indices(comm, length)), 1), length**-0.5)


def extended(
    comm: Comm,
    basis: Array,
    columns: Array,
    dependent: float = DEPENDENT,
    inside: Array | None = None,
) -> Array:
    """Own rows of `basis`, followed by what `columns` add to its span. Collective.

    With own rows of a mask, only their parts `inside` it, each for its share of the column.
    """

    def independent(gram: Array, floor: float) -> Array:
        values, vectors = np.linalg.eigh(gram)
        is_kept = values > max(floor**2, 1e-14 * values.max(initial=0.0))
        return (vectors[:, is_kept] / np.sqrt(values[is_kept]))[:, ::-1]

    lengths = np.sqrt(comm.sum(np.einsum("ij,ij->j", columns, columns)))
    new = columns[:, lengths > 0] / lengths[lengths > 0]
    if inside is not None:
        new *= inside[:, None]
    for floor in (dependent, 0.1):  # The second round repairs what the first has lost.
        new -= basis @ comm.sum(basis.T @ new)
        new = new @ comm.on_root(independent, comm.sum(new.T @ new), floor)
    return np.hstack([basis, new])


def novelty(comm: Comm, basis: Array, columns: Array) -> float:
    """The largest share of any column that lies outside the span of `basis`. Collective."""
    outside = columns - basis @ comm.sum(basis.T @ columns)
    parts, wholes = summed(comm, [np.einsum("ij,ij->j", x, x) for x in (outside, columns)])
    return math.sqrt((parts[wholes > 0] / wholes[wholes > 0]).max(initial=0.0))


def graded(comm: Comm, basis: Array, slopes: Array) -> tuple[Array, Array]:
    """(the same span, from smooth to sharp; the rotation that gives it). Collective.

    A smooth field then has no large parts that cancel, whose round-off a high contrast would
    magnify. `slopes` are the differences of the columns.
    """

    def rotation(gram: Array, stiffness: Array) -> Array:
        turn = scipy.linalg.eigh(stiffness[1:, 1:], gram[1:, 1:])[1]
        return np.block([[np.ones((1, 1)), -gram[:1, 1:] @ turn], [np.zeros((len(turn), 1)), turn]])

    turn = comm.on_root(rotation, *summed(comm, [basis.T @ basis, slopes.T @ slopes]))
    return basis @ turn, turn


def smooth_columns(comm: Comm, length: int, is_periodic: bool, degree: int) -> Array:
    """Own rows of Chebyshev polynomials, or of sines and cosines, up to a degree."""
    x, orders = (own_indices(comm, length)[:, None] + 0.5) / length, np.arange(1, degree + 1)
    if is_periodic:
        return np.cos(2 * np.pi * ((orders + 1) // 2 * x + orders % 2 / 4))
    return np.cos(orders * np.arccos(2 * x - 1))


def depths(comm: Comm, cuts: Indices) -> tuple[Array, Array, Indices]:
    """Of own cells' centres: (from the start of their interval, to its end, which that is)."""
    cells = own_indices(comm, int(cuts[-1]))
    intervals = interval_of(cuts, cells)
    return cells + 0.5 - cuts[intervals], cuts[intervals + 1] - cells - 0.5, intervals


def layer_columns(comm: Comm, cuts: Indices, has_layers: Array) -> Array:
    """Own rows of what decays from some of the cuts, over lengths from a cell to the interval's."""
    below, above, intervals = depths(comm, cuts)
    cells = np.diff(cuts)
    lengths = THICKENING ** np.arange(math.log(cells.max(), THICKENING))
    is_thin, columns = 2 * lengths <= cells[intervals, None], []
    for depth, ends in ((below, has_layers[:-1]), (above, has_layers[1:])):
        decay = np.exp(-np.minimum(depth[:, None] / lengths, FADED))
        columns.append(np.where(ends[intervals, None] & is_thin, decay, 0.0))
    return np.hstack(columns)


def trimmed(
    team: Comm, core: Array, scales: SmallInverse, size: float, energy: float
) -> tuple[Array, list[Array]]:
    """(a smaller core, for each axis the orthonormal combinations of columns that it needs).

    What is dropped has at most that `size` in the 2-norm, and that norm in the `energy`. The 2-norm
    alone would drop the thin layers that were just found. Collective over the team.
    """
    floor, varying = scales.lowest / core.ndim, core.copy()
    weights = [np.maximum(values, floor) ** (0.5 / core.ndim) for values in scales.values]
    forth = [w[:, None] * matrix for w, matrix in zip(weights, scales.inverses, strict=True)]
    varying.flat[0] = 0.0  # The constant is always kept.
    part = cores.expand(team, varying, forth)
    weighted, turns, _ = cores.truncate(team, part, 0.0, max(core.shape))
    to_modes = [turn / w[:, None] for w, turn in zip(weights, turns, strict=True)]
    back = list(map(np.matmul, scales.vectors, to_modes))
    tails = team.broadcast([dense.tails(dense.slice_norms(weighted, a)) for a in range(core.ndim)])
    roots = np.sqrt(scales.symbol(team))

    def leading(exponent: float) -> tuple[slice, ...]:
        return tuple(slice(max(1, int(np.argmax(t <= 10**exponent * t[0])))) for t in tails)

    low, high = -16.0, 0.0
    for _ in range(6):
        middle, dropped = (low + high) / 2, weighted.copy()
        dropped[leading(middle)] = 0.0
        is_harmless = (
            cores.norm(team, cores.expand(team, dropped, back)) <= size
            and cores.norm(team, roots * cores.expand(team, dropped, to_modes)) <= energy
        )
        low, high = (middle, high) if is_harmless else (low, middle)
    kept = [[matrix[:, some]] for matrix, some in zip(back, leading(low), strict=True)]
    bases, uppers = zip(*team.dealt(_after_constant, kept), strict=True)
    small = team.on_root(dense.multiply_axes, weighted[leading(low)], uppers)
    small.flat[0] += core.flat[0]
    return small, list(bases)


def leading(stiffness: Array, fibres: Array, error: float, length: float) -> Array:
    """Orthonormal combinations of the columns that give the `fibres`, of which there are many.

    The `stiffness` is that of an axis of this length. Sharp columns count for more than their
    size, since a thin layer matters through its gradient. Local.
    """
    values, vectors = np.linalg.eigh(stiffness)
    weights = (1 + np.maximum(values, 0.0) * (length / SMOOTH_WAVES) ** 2)[:, None] ** 0.25
    left, sizes, _ = dense.svd(weights * (vectors.T @ local_triangle([fibres.T]).T))
    count = np.count_nonzero(dense.tails(sizes) > error)
    return np.linalg.qr(vectors @ (left[:, :count] / weights))[0]


def _after_constant(matrix: Array) -> tuple[Array, Array]:
    """`Q` and `R` with `Q R = matrix`, where the first column of `Q` is that of the identity."""
    basis, upper = np.linalg.qr(matrix[1:])
    return scipy.linalg.block_diag([[1.0]], basis), np.vstack([matrix[:1], upper])


def with_first(column: Array) -> Array:
    """An orthogonal matrix whose first column is that one, which has length one."""
    turn, upper = np.linalg.qr(column[:, None], mode="complete")
    return turn * np.sign(upper[0, 0])


def padded(core: Array, shape: Sequence[int]) -> Array:
    """The same field, in bases that have been extended."""
    return np.pad(core, [(0, new - old) for new, old in zip(shape, core.shape, strict=True)])


def variation(core: Array) -> float:
    """The norm of the field less its mean."""
    return math.sqrt(np.vdot(core.ravel()[1:], core.ravel()[1:]))
