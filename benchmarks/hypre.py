"""The baseline for media of blocks: conjugate gradients with hypre's PFMG, through ctypes.

It runs as a program of its own, since hypre may be linked to another MPI library than mpilr's.
"""

import ctypes
import ctypes.util
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

MISSING = """this benchmark needs the hypre library. Get it in one of two ways:
  apt-get install libhypre-dev
  conda create -p DIR -c conda-forge hypre, and set HYPRE_LIBRARY=DIR/lib/libHYPRE.so"""
MOST_ITERATIONS = 300
MPICH_WORLD = 0x44000000
PRECONDITIONER = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 4)


def library_path():
    path = os.environ.get("HYPRE_LIBRARY") or ctypes.util.find_library("HYPRE")
    if not path:
        sys.exit(MISSING)
    if os.sep in path and not Path(path).is_file():
        sys.exit(f"HYPRE_LIBRARY: there is no file {path}; {MISSING}")
    return path


def measure_hypre(n, blocks, contrast, reference, targets):
    """What `solve` returns, from a new process on one core."""
    given = json.dumps([n, blocks, contrast, str(reference), targets])
    alone = {"OMP_NUM_THREADS": "1", "OMPI_MCA_btl": "self", "OMPI_MCA_pml": "ob1"}
    done = subprocess.run(
        [sys.executable, __file__, given],
        env=os.environ | alone,
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


class Hypre:
    """Its interface for structured grids, on one of `n` cells a side."""

    def __init__(self, n, ndim):
        self.library = library = ctypes.CDLL(library_path(), ctypes.RTLD_GLOBAL)
        library.MPI_Init(None, None)
        if hasattr(library, "ompi_mpi_comm_world"):
            self.world = ctypes.byref(ctypes.c_char.in_dll(library, "ompi_mpi_comm_world"))
        else:
            self.world = MPICH_WORLD
        (getattr(library, "HYPRE_Initialize", None) or library.HYPRE_Init)()
        self.corners = np.zeros(ndim, np.int32), np.full(ndim, n - 1, np.int32)
        self.grid = self.new("Grid", self.world, ndim)
        self.call("GridSetExtents", self.grid, *self.corners)
        self.call("GridAssemble", self.grid)

    def call(self, name, *arguments):
        getattr(self.library, f"HYPRE_Struct{name}")(*map(_for_c, arguments))

    def new(self, kind, *arguments):
        handle = ctypes.c_void_p()
        self.call(f"{kind}Create", *arguments, ctypes.byref(handle))
        return handle

    def vector(self, value):
        vector = self.new("Vector", self.world, self.grid)
        self.call("VectorInitialize", vector)
        self.call("VectorSetConstantValues", vector, value)
        self.call("VectorAssemble", vector)
        return vector

    def matrix(self, k):
        """Of half cells in series, and walls at zero; times the square of the cell size."""
        stencil = self.new("Stencil", k.ndim, k.ndim + 1)
        # hypre's first axis is NumPy's last.
        for entry, offset in enumerate([*-np.eye(k.ndim)[::-1], np.zeros(k.ndim)]):
            self.call("StencilSetElement", stencil, entry, offset.astype(np.int32))
        matrix = self.new("Matrix", self.world, self.grid, stencil)
        self.call("MatrixSetSymmetric", matrix, 1)
        self.call("MatrixInitialize", matrix)
        for entry, values in enumerate(_bands(k)):
            self.call("MatrixSetBoxValues", matrix, *self.corners, 1, np.int32([entry]), values)
        self.call("MatrixAssemble", matrix)
        return matrix

    def slices(self, vector, indices, shape):
        """Its values at those indices along NumPy's first axis."""
        values = np.empty(shape)
        for index, part in zip(indices, values, strict=True):
            low, high = (np.int32([*corner[:-1], index]) for corner in self.corners)
            self.call("VectorGetBoxValues", vector, low, high, part)
        return values


def _for_c(item):
    if isinstance(item, np.ndarray):
        return item.ctypes.data_as(ctypes.c_void_p)
    return ctypes.c_double(item) if isinstance(item, float) else item


def _bands(k):
    """The links to the lower neighbour along each axis, and then the diagonal."""
    diagonal = np.zeros(k.shape)
    for axis in range(k.ndim):
        band = np.zeros(k.shape)
        own, links, sums = (np.moveaxis(array, axis, 0) for array in (k, band, diagonal))
        links[1:] = -2 / (1 / own[1:] + 1 / own[:-1])
        sums -= links
        sums[:-1] -= links[1:]
        sums[[0, -1]] += 2 * own[[0, -1]]
        yield band
    yield diagonal


def solve(n, blocks, contrast, reference, targets):
    """The time of the set-up and the iterations, until the true error is within each target.

    That error is against the slices in the file `reference`, and finding it is not timed. No
    rule on the residual could stop sooner.
    """
    ndim = len(blocks[0])
    k = np.ones([n] * ndim)
    for block in blocks:
        k[tuple(slice(*ends) for ends in block)] = contrast
    with np.load(reference) as file:
        indices, exact = file["indices"], file["values"]
    hypre = Hypre(n, ndim)
    matrix, load, u = hypre.matrix(k), hypre.vector(n**-2.0), hypre.vector(0.0)
    errors, seconds = [], []

    @PRECONDITIONER
    def watched_cycle(*handles):
        seconds.append(time.perf_counter() - resumed[0])
        values = hypre.slices(u, indices, exact.shape)
        errors.append(float(np.linalg.norm(values - exact) / np.linalg.norm(exact)))
        if errors[-1] <= min(targets):  # A correction of zero ends the iteration.
            hypre.call("VectorSetConstantValues", ctypes.c_void_p(handles[-1]), 0.0)
            return 0
        resumed[0] = time.perf_counter()
        hypre.call("PFMGSolve", *map(ctypes.c_void_p, handles))
        return 0

    resumed = [time.perf_counter()]
    solver, cycle = hypre.new("PCG", hypre.world), hypre.new("PFMG", hypre.world)
    hypre.call("PCGSetTol", solver, 1e-14)
    hypre.call("PCGSetTwoNorm", solver, 1)  # The other norm costs a cycle more.
    hypre.call("PCGSetMaxIter", solver, MOST_ITERATIONS)
    hypre.call("PFMGSetMaxIter", cycle, 1)
    hypre.call("PFMGSetTol", cycle, 0.0)
    hypre.call("PFMGSetZeroGuess", cycle)
    hypre.call("PCGSetPrecond", solver, watched_cycle, hypre.library.HYPRE_StructPFMGSetup, cycle)
    hypre.call("PCGSetup", solver, matrix, load, u)
    hypre.call("PCGSolve", solver, matrix, load, u)
    hypre.library.MPI_Finalize()
    if errors[-1] > min(targets):
        sys.exit(f"hypre's answer stays {min(errors):.1e} from mpilr's; {min(targets):.1e} is due")
    counts = [next(i for i, error in enumerate(errors) if error <= limit) for limit in targets]
    return [{"seconds": sum(seconds[: count + 1]), "error": errors[count]} for count in counts]


if __name__ == "__main__":
    print(json.dumps(solve(*json.loads(sys.argv[1]))))
