"""The dense path of a sum of forms: a sparse matrix, solved directly or by algebraic multigrid.

Neither library is distributed, so this runs on one process.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from mpilr.arrays import Array
from mpilr.linear.krylov import Solved
from mpilr.linear.libraries import factorised, multigrid_cycle
from mpilr.operators.stencil import Stencils
from mpilr.parallel.planes import collected
from mpilr.tensor import dense, slabs
from mpilr.tensor.slabs import Term

Inverse = Callable[[Array], Solved]
WholeForm = tuple[Stencils, Array, Stencils]
# By the number of axes: up to so many cells a direct solve is quicker; up to so many, it fits.
DIRECT_CELLS, MOST_DIRECT_CELLS = {2: 2**16, 3: 2**13}, {2: 2**22, 3: 2**17}
MULTIGRID_ACCURACY, MULTIGRID_ITERATIONS = 1e-5, 300
# With advection, the iterations grow with the Péclet number of a cell.
GMRES_RESTART, GMRES_CYCLES = 30, 30


class Refinement(NamedTuple):
    """Sizes are in the 2-norm, and `change` is NaN if the step failed and was not taken."""

    change: float
    norm: float
    variation: float  # of `u` less its mean
    added: float  # the uniform source so far
    is_solved: bool  # whether the change solves for the residual, and so tells the error


class System:
    """A sum of forms, each given as (test, the whole coefficient, trial), and its solution `u`.

    If it `is_singular`, `u` has zero mean, and a uniform source is found that makes it solvable.
    """

    def __init__(
        self,
        forms: Sequence[WholeForm],
        rhs: Array,
        start: Array,
        is_symmetric: bool,
        is_singular: bool,
    ) -> None:
        self.forms, self.rhs, self.u, self.is_singular = forms, rhs, start, is_singular
        self._added = 0.0
        matrix = functools.reduce(operator.add, (assembled(*form) for form in forms))
        if is_singular:  # The first cell is tied to zero, and the uniform source relieves that tie.
            matrix = matrix + sparse.csr_array(([abs(matrix[0, 0])], ([0], [0])), matrix.shape)
        self._inverse = inverse_of(matrix, rhs.shape, is_symmetric)
        self._uniform = self._inverse(np.ones(rhs.size)) if is_singular else None

    def refine(self) -> Refinement:
        """The residual is formed flux by flux, which keeps the digits that the matrix loses."""
        residual = self.rhs + self._added
        for test, coefficient, trial in self.forms:
            residual -= on_grid(test, coefficient * on_grid(trial, self.u), transposed=True)
        change, _, is_solved = self._inverse(residual.ravel())
        more = 0.0
        with np.errstate(all="ignore"):
            if self._uniform:
                more = -change[0] / self._uniform.solution[0]
                change = change + more * self._uniform.solution
                change -= change.mean() + self.u.mean()
            size = dense.norm(change)
        if math.isfinite(size):
            self.u, self._added = self.u + change.reshape(self.u.shape), self._added + more
        else:
            size, is_solved = math.nan, False
        variation = dense.norm(self.u - self.u.mean())
        return Refinement(size, dense.norm(self.u), variation, self._added, is_solved)


def at_root(term: Term) -> Array:
    """All its entries on the root, and none elsewhere. Collective."""
    return collected(term.comm, slabs.expanded([term], overwrite=True).values, term.shape)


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
