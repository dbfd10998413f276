"""SuperLU and PyAMG, kept within their 32-bit indices and kept off the output. All is local."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from mpilr.arrays import LARGEST_INDEX, Array
from mpilr.errors import InputError

# SuperLU starts with room for 30 times the matrix's entries, and 180 bytes of work for each row.
MOST_FACTORISED_ENTRIES, MOST_FACTORISED_ROWS = LARGEST_INDEX // 30, LARGEST_INDEX // 180
# The products that give PyAMG's coarse levels have up to about four times the matrix's entries.
MOST_MULTIGRID_ENTRIES = LARGEST_INDEX // 4
STANDARD_OUTPUT = 1


def can_factorise(matrix: sparse.sparray) -> bool:
    return matrix.nnz <= MOST_FACTORISED_ENTRIES and matrix.shape[0] <= MOST_FACTORISED_ROWS


def factorised(matrix: sparse.sparray, **options: Any) -> Callable[[Array], Array]:
    """The inverse, by SuperLU. The matrix should have a symmetric pattern."""
    _require_at_most(matrix.nnz, MOST_FACTORISED_ENTRIES, "entries", "SuperLU")
    _require_at_most(matrix.shape[0], MOST_FACTORISED_ROWS, "rows", "SuperLU")
    columns = _with_short_indices(sparse.csc_array(matrix))
    with _silenced():
        return linalg.splu(columns, permc_spec="MMD_AT_PLUS_A", **options).solve


def multigrid_cycle(matrix: sparse.sparray, has_jumps: bool = True) -> Callable[[Array], Array]:
    """One V-cycle of classical algebraic multigrid."""
    import pyamg

    _require_at_most(matrix.nnz, MOST_MULTIGRID_ENTRIES, "entries", "PyAMG")
    rows = _with_short_indices(sparse.csr_matrix(matrix))  # PyAMG 5.2 warns of a csr_array.
    # The second pass keeps the cycle effective across jumps in the coefficient.
    splitting = ("RS", {"second_pass": has_jumps})
    with _silenced():
        levels = pyamg.ruge_stuben_solver(rows, CF=splitting, max_coarse=500, coarse_solver="splu")
    return levels.aspreconditioner().matvec


def _require_at_most(count: int, most: int, noun: str, library: str) -> None:
    if count > most:
        raise InputError(
            f"grid.cells: the whole grid's matrix has {count:,} {noun}, but {library}'s 32-bit "
            f"indices allow {most:,}; use fewer cells"
        )


def _with_short_indices(matrix: sparse.sparray) -> sparse.sparray:
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


@contextmanager
def _silenced() -> Iterator[None]:
    """Both libraries print from C. What they report shows in the residual, which is checked."""
    with ExitStack() as stack:
        with suppress(OSError):  # The output may be closed.
            _flush_c_streams()
            original = os.dup(STANDARD_OUTPUT)
            stack.callback(os.close, original)
            stack.callback(os.dup2, original, STANDARD_OUTPUT)
            stack.callback(_flush_c_streams)
            with open(os.devnull, "wb") as null:
                os.dup2(null.fileno(), STANDARD_OUTPUT)
        yield


def _flush_c_streams() -> None:
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)
