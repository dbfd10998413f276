"""The dense path of a sum of forms: a sparse matrix, solved directly or by algebraic multigrid.

Neither library is distributed, so this runs on one process.
"""

from __future__ import annotations

import functools
import math
import operator
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from mpilr.arrays import Array
from mpilr.parallel.planes import gathered
from mpilr.solvers.growing.scalar import error_scale
from mpilr.solvers.growing.stencil import Stencils
from mpilr.tensor import slabs
from mpilr.tensor.slabs import Term

Inverse = Callable[[Array], Array]
WholeForm = tuple[Stencils, Array, Stencils]

# By the number of axes: up to so many cells a direct solve is quicker; up to so many, it fits.
DIRECT_CELLS, MOST_DIRECT_CELLS = {2: 2**16, 3: 2**13}, {2: 2**22, 3: 2**17}
MULTIGRID_ACCURACY, MULTIGRID_ITERATIONS, REFINEMENTS = 1e-5, 300, 12


class System:
    """A sum of forms, each given as (test, the whole coefficient, trial).

    If it `is_singular`, `u` has zero mean, and a uniform source is found that makes it solvable.
    """

    def __init__(
        self,
        forms: Sequence[WholeForm],
        shape: Sequence[int],
        is_symmetric: bool,
        is_singular: bool,
    ) -> None:
        self.forms, self.shape, self.is_singular = forms, shape, is_singular
        matrix = functools.reduce(operator.add, (assembled(*form) for form in forms))
        if is_singular:  # The first cell is tied to zero, and the uniform source relieves that tie.
            matrix = matrix + sparse.csr_array(([abs(matrix[0, 0])], ([0], [0])), matrix.shape)
        self._inverse = inverse_of(matrix, shape, is_symmetric)
        self._uniform = self._inverse(np.ones(math.prod(shape))) if is_singular else np.empty(0)

    def solve(self, rhs: Array, tolerance: float) -> tuple[Array, float, list[float], float]:
        """(`u`, its scale, the relative error after each refinement, the uniform source).

        The residual is formed flux by flux, which keeps the digits that the matrix's sums lose.
        """
        u, added, errors, before = np.zeros(self.shape), 0.0, [], math.inf
        for _ in range(REFINEMENTS):
            residual = rhs + added
            for test, coefficient, trial in self.forms:
                residual -= on_grid(test, coefficient * on_grid(trial, u), transposed=True)
            change = self._inverse(residual.ravel())
            if self.is_singular:
                more = -change[0] / self._uniform[0]
                change, added = change + more * self._uniform, added + more
                change -= change.mean()
            u += change.reshape(self.shape)
            size, norm = float(np.linalg.norm(change)), float(np.linalg.norm(u))
            scale = error_scale(norm, float(np.linalg.norm(u - u.mean())), tolerance)
            errors.append(size / scale if scale else float(residual.any()))
            if errors[-1] <= tolerance or not size < 0.5 * before:
                break
            before = size
        return u, scale, errors, added


def at_root(term: Term) -> Array:
    """All its entries on the root, and none elsewhere. Collective."""
    whole = gathered(term.comm, slabs.expanded([term], overwrite=True).values)
    return whole if term.comm.is_root else np.empty(0)


def on_grid(stencils: Stencils, values: Array, transposed: bool = False) -> Array:
    for axis, stencil in enumerate(stencils):
        if stencil:
            matrix, turned = (
                stencil.matrix.T if transposed else stencil.matrix,
                np.moveaxis(values, axis, 0),
            )
            product = matrix @ turned.reshape(len(turned), -1)
            values = np.moveaxis(product.reshape(-1, *turned.shape[1:]), 0, axis)
    return values


def kronecker(stencils: Stencils, shape: Sequence[int]) -> sparse.sparray:
    """`shape` is that of the points that the stencils lead to."""
    parts = (s.matrix if s else sparse.eye_array(n) for s, n in zip(stencils, shape, strict=True))
    product = functools.reduce(functools.partial(sparse.kron, format="coo"), parts)
    return sparse.csr_array(product)


def assembled(test: Stencils, coefficient: Array, trial: Stencils) -> sparse.sparray:
    right = kronecker(trial, coefficient.shape)
    left = right if test == trial else kronecker(test, coefficient.shape)
    return sparse.csr_array(left.T @ (sparse.diags_array(coefficient.ravel()) @ right))


def inverse_of(matrix: sparse.sparray, shape: Sequence[int], is_symmetric: bool) -> Inverse:
    """An approximate one, which the caller refines."""
    cells, most = math.prod(shape), MOST_DIRECT_CELLS[len(shape)]
    direct = functools.cache(
        lambda: (
            linalg.splu(
                sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01
            ).solve
        )
    )
    if cells <= (DIRECT_CELLS[len(shape)] if is_symmetric else most // 4):
        return direct()
    cycle = _multigrid(matrix if is_symmetric else _upwinded(matrix))
    krylov = linalg.cg if is_symmetric else linalg.bicgstab

    def solve(rhs: Array) -> Array:
        if not direct.cache_info().currsize:
            scale = np.abs(rhs).max() or 1.0
            with warnings.catch_warnings(action="ignore"):
                found, failed = krylov(
                    matrix,
                    rhs / scale,
                    rtol=MULTIGRID_ACCURACY,
                    maxiter=MULTIGRID_ITERATIONS,
                    M=cycle,
                )
            if not failed or cells > most:
                return np.nan_to_num(found * scale)
        return direct()(rhs)

    return solve


def _multigrid(matrix: sparse.sparray) -> linalg.LinearOperator:
    import pyamg

    rows = sparse.csr_array(matrix)
    rows.indices, rows.indptr = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    # The second pass keeps the cycle effective across jumps in the coefficient.
    splitting = ("RS", {"second_pass": True})
    levels = pyamg.ruge_stuben_solver(rows, CF=splitting, max_coarse=500, coarse_solver="splu")
    return levels.aspreconditioner()


def _upwinded(matrix: sparse.sparray) -> sparse.sparray:
    """With just enough diffusion added that no neighbour has a positive weight."""
    positive = (matrix - sparse.diags_array(matrix.diagonal())).maximum(0)
    added = positive.maximum(positive.T)
    return matrix - added + sparse.diags_array(added.sum(axis=1))
