"""hypre's multigrid and MUMPS's factorisation, through petsc4py where that is installed."""

from __future__ import annotations

import functools
import importlib.util
import os
import sys
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from mpilr.arrays import Array
from mpilr.errors import InputError
from mpilr.linear.split import SplitMatrix
from mpilr.parallel.blas import unchosen
from mpilr.parallel.comm import Comm
from mpilr.parallel.launch import world_size

# Set it to 0 to do without.
SWITCH = "MPILR_PETSC"
PREFIX = "mpilr_"
MULTIGRID_OPTIONS = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
# By the number of axes. In 3D, sparser coarse levels cost less than the iterations that they add.
AGGRESSIVE_LEVELS = {2: 0, 3: 1}
# MUMPS's controls: the percentage of spare room for pivoting.
SPARE_ROOM_CONTROL, SPARE_ROOM = 14, 60


def is_installed() -> bool:
    """Local, and quick: PETSc is not started."""
    return os.environ.get(SWITCH) != "0" and importlib.util.find_spec("petsc4py") is not None


def is_available(comm: Comm) -> bool:
    """PETSc starts on all the job's processes at once, so a part of them cannot start it.

    Collective.
    """
    may_start = is_installed() and (comm.size == world_size() or "petsc4py.PETSc" in sys.modules)
    return all(comm.allgather(may_start)) and all(comm.allgather(_is_fit()))


@functools.cache
def _is_fit() -> bool:
    """Whether it has both solvers, doubles, and the MPI that mpi4py has."""
    try:
        library = _library()
    except (ImportError, RuntimeError):
        return False
    is_alike = library.ScalarType is np.float64 and library.COMM_WORLD.size == world_size()
    return is_alike and all(map(library.Sys.hasExternalPackage, ("hypre", "mumps")))


@functools.cache
def _library() -> Any:
    import petsc4py

    petsc4py.init(["mpilr", "-no_signal_handler"])
    return importlib.import_module("petsc4py.PETSc")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """Those of PETSc's libraries too, which load later than NumPy's."""
    _library()
    return unchosen(ThreadpoolController())


class _Inverse:
    """One of PETSc's preconditioners, for own entries of a vector. All is collective."""

    def __init__(self, matrix: SplitMatrix) -> None:
        library, rows = _library(), matrix.rows.sorted_indices()
        self.comm = matrix.comm.mpi or library.COMM_SELF
        library.garbage_cleanup(self.comm)  # Only now can the processes free earlier ones together.
        most = np.iinfo(library.IntType).max
        if max(rows.shape[1], *matrix.comm.allgather(rows.nnz)) > most:
            raise InputError(
                "grid.cells: the whole grid's matrix is too large for this PETSc's 32-bit "
                "indices; use fewer cells, or more processes"
            )
        places = (x.astype(library.IntType, copy=False) for x in (rows.indptr, rows.indices))
        sizes = [(matrix.width, rows.shape[1])] * 2
        self.matrix = library.Mat().createAIJ(sizes, csr=(*places, rows.data), comm=self.comm)
        self.method = library.PC().create(self.comm)
        self.method.setOptionsPrefix(PREFIX)
        self.method.setOperators(self.matrix)
        self._found, self._given = self.matrix.createVecs()

    def set_up(self) -> None:
        with _thread_pools().limit(limits=1):
            self.method.setUp()

    def __call__(self, vector: Array) -> Array:
        self._given.array[:] = vector
        with _thread_pools().limit(limits=1):
            self.method.apply(self._given, self._found)
        return self._found.array.copy()


def factorised(matrix: SplitMatrix, is_symmetric: bool) -> _Inverse:
    inverse = _Inverse(matrix)
    inverse.matrix.setOption(_library().Mat.Option.SPD, is_symmetric)
    inverse.method.setType("cholesky" if is_symmetric else "lu")
    inverse.method.setFactorSolverType("mumps")
    inverse.method.setFactorSetUpSolverType()
    inverse.method.getFactorMatrix().setMumpsIcntl(SPARE_ROOM_CONTROL, SPARE_ROOM)
    inverse.set_up()
    return inverse


def multigrid_cycle(matrix: SplitMatrix, ndim: int) -> _Inverse:
    inverse, options = _Inverse(matrix), _library().Options(f"{PREFIX}pc_hypre_boomeramg_")
    inverse.method.setType("hypre")
    for name, value in (MULTIGRID_OPTIONS | {"agg_nl": AGGRESSIVE_LEVELS[ndim]}).items():
        options[name] = value
    inverse.method.setFromOptions()
    inverse.set_up()
    return inverse
