"""Inverses of a split matrix: PETSc's on all processes, or else SuperLU's and PyAMG's on one."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from mpilr.arrays import Array
from mpilr.control.run import Run
from mpilr.errors import InputError
from mpilr.linear import libraries, petsc
from mpilr.linear.krylov import Operator
from mpilr.linear.split import SplitMatrix
from mpilr.parallel.background import KeptOnRoot
from mpilr.parallel.halo import Halo
from mpilr.parallel.machine import memory_left, readable_size

REMEDY = "install petsc4py to share that among all processes (see the manual's page on clusters)"
# What PyAMG's levels take for each entry of the matrix.
MULTIGRID_BYTES = 100


def factorised(matrix: SplitMatrix, run: Run, is_symmetric: bool, **options: Any) -> Operator:
    """The matrix should have a symmetric pattern. `options` are SuperLU's. Collective."""
    # On one process SuperLU is the quicker, as far as its indices reach.
    is_for_superlu = matrix.comm.size == 1 and libraries.can_factorise(matrix.own)
    if not is_for_superlu and petsc.is_available(matrix.comm):
        run.linear_solver = "PETSc (MUMPS)"
        return petsc.factorised(matrix, is_symmetric)
    return _OnRoot(matrix, run, "SuperLU", functools.partial(libraries.factorised, **options))


def multigrid_cycle(matrix: SplitMatrix, run: Run, ndim: int, has_jumps: bool = True) -> Operator:
    """It is symmetric if the matrix is, and leaner if no coefficient jumps. Collective."""
    if petsc.is_available(comm := matrix.comm):
        run.linear_solver = "PETSc (hypre)"
        return petsc.multigrid_cycle(matrix, ndim)
    needed = MULTIGRID_BYTES * sum(comm.allgather(matrix.own.nnz))
    if needed > (free := comm.on_root(memory_left)):
        raise InputError(
            f"grid.cells: this medium takes multigrid, for which PyAMG needs about "
            f"{readable_size(needed)} on one process, where {readable_size(free)} is free; "
            f"use fewer cells, or {REMEDY}"
        )
    return _OnRoot(
        matrix, run, "PyAMG", functools.partial(libraries.multigrid_cycle, has_jumps=has_jumps)
    )


class _OnRoot:
    def __init__(
        self, matrix: SplitMatrix, run: Run, name: str, invert: Callable[[Any], Operator]
    ) -> None:
        self.comm = comm = matrix.comm
        self._widths, self._width = matrix.widths, matrix.width
        run.linear_solver = name
        if comm.size > 1:
            run.note(f"{name} inverted the whole grid's matrix on one process; {REMEDY}")
        wanted = np.arange(sum(self._widths) if comm.is_root else 0)
        self._to_root = Halo(comm, self._widths, wanted)
        pieces = self._to_root.pieces(matrix.rows.__getitem__) if comm.size > 1 else [matrix.own]

        def inverted() -> Operator:
            return invert(sparse.vstack(pieces, format="csr") if comm.size > 1 else pieces[0])

        self._inverse = KeptOnRoot(comm, inverted)

    def __call__(self, vector: Array) -> Array:
        whole, found = self._to_root(vector), np.empty(self._width)
        with self.comm.together(), np.errstate(all="ignore"):
            if self.comm.is_root:
                whole = self._inverse.value(whole)
        nothing = [np.empty(0)] * (self.comm.size - 1)
        self.comm.exchange(np.split(whole, np.cumsum(self._widths)[:-1]), [found, *nothing])
        return found
