"""One field on the whole grid, by a sparse factorisation or by algebraic multigrid.

Neither library is distributed, so this runs on one process.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from mpilr.arrays import Array
from mpilr.engines.sparse.system import SparseSystem
from mpilr.linear.krylov import Solved
from mpilr.linear.libraries import GMRES_RESTART, factorised, multigrid_cycle
from mpilr.tensor import dense

Inverse = Callable[[Array], Solved]
# By the number of axes: up to so many cells a direct solve is quicker; up to so many, it fits.
DIRECT_CELLS, MOST_DIRECT_CELLS = {2: 2**16, 3: 2**13}, {2: 2**22, 3: 2**17}
MULTIGRID_ACCURACY, MULTIGRID_ITERATIONS = 1e-5, 300
# With advection, the iterations grow with the Péclet number of a cell.
GMRES_CYCLES = 30


class Refinement(NamedTuple):
    """Sizes are in the 2-norm, and `change` is NaN if the step failed and was not taken."""

    change: float
    norm: float
    variation: float  # of `u` less its mean
    added: float  # the uniform source so far
    is_solved: bool  # whether the change solves for the residual, and so tells the error


class SparseScalar:
    """A linear system for one field, with the inverse of its matrix. It is for the root alone.

    If it `is_singular`, `u` has zero mean, and a uniform source is found that makes it solvable.
    """

    def __init__(self, system: SparseSystem, is_symmetric: bool, is_singular: bool) -> None:
        self.system, (shape,) = system, system.shapes.values()
        matrix = system.jacobian(np.empty(0))
        if is_singular:  # The first cell is tied to zero, and the uniform source relieves that tie.
            matrix = matrix + sparse.csr_array(([abs(matrix[0, 0])], ([0], [0])), matrix.shape)
        self._inverse = inverse_of(matrix, shape, is_symmetric)
        self._uniform = self._inverse(np.ones(math.prod(shape))) if is_singular else None

    def refine(self, u: Array, added: float) -> Refinement:
        """Correct `u` in place, for the loads plus a uniform source that has been `added`."""
        change, _, is_solved = self._inverse(self.system.residual(u) + added)
        more = 0.0
        with np.errstate(all="ignore"):
            if self._uniform:
                more = -change[0] / self._uniform.solution[0]
                change = change + more * self._uniform.solution
                change -= change.mean() + u.mean()
            size = dense.norm(change)
        if math.isfinite(size):
            u += change
        else:
            size, more, is_solved = math.nan, 0.0, False
        return Refinement(size, dense.norm(u), dense.norm(u - u.mean()), added + more, is_solved)


def inverse_of(matrix: sparse.sparray, shape: Sequence[int], is_symmetric: bool) -> Inverse:
    """An approximate one, which the caller refines."""
    cells, most = math.prod(shape), MOST_DIRECT_CELLS[len(shape)]
    direct = functools.cache(lambda: factorised(matrix, diag_pivot_thresh=0.01))
    if cells <= (DIRECT_CELLS[len(shape)] if is_symmetric else most // 4):
        return lambda rhs: Solved(direct()(rhs), 1, True)
    cycle = multigrid_cycle(matrix if is_symmetric else _upwinded(matrix))
    # BiCGStab would need less memory, but diverges where advection rules the cells.
    krylov = (
        functools.partial(linalg.cg, maxiter=MULTIGRID_ITERATIONS)
        if is_symmetric
        else functools.partial(linalg.gmres, restart=GMRES_RESTART, maxiter=GMRES_CYCLES)
    )

    def solve(rhs: Array) -> Solved:
        if not direct.cache_info().currsize:
            scale = np.abs(rhs).max() or 1.0
            with np.errstate(all="ignore"):
                found, failed = krylov(matrix, rhs / scale, rtol=MULTIGRID_ACCURACY, M=cycle)
                found *= scale
            is_solved = not failed and bool(np.isfinite(found).all())
            if is_solved or cells > most:
                return Solved(found, 1, is_solved)
        return Solved(direct()(rhs), 1, True)

    return solve


def _upwinded(matrix: sparse.sparray) -> sparse.sparray:
    """With just enough diffusion added that no neighbour has a positive weight."""
    positive = (matrix - sparse.diags_array(matrix.diagonal())).maximum(0)
    added = positive.maximum(positive.T)
    return matrix - added + sparse.diags_array(added.sum(axis=1))
