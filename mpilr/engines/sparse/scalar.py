"""One field on the whole grid: by a factorisation, or iterating with multigrid or transforms."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array
from mpilr.control.run import Run
from mpilr.engines.sparse.system import SparseSystem
from mpilr.equations.scalar.problem import Transport
from mpilr.linear import inverses, petsc
from mpilr.linear.krylov import Operator, Solved, conjugate_gradients, gmres
from mpilr.linear.split import SplitMatrix
from mpilr.tensor import cores, slabs
from mpilr.tensor.slabs import Slabs

# By the number of axes: up to so many cells a direct solve is quicker; up to so many, it fits.
DIRECT_CELLS, MOST_DIRECT_CELLS = {2: 2**16, 3: 2**13}, {2: 2**22, 3: 2**17}
# Up to this contrast, transforms take no longer than PyAMG does, and a third of its memory.
MOST_CONTRAST = 300.0
# With advection, the iterations grow with the Péclet number of a cell.
MOST_ITERATIONS, MOST_WITH_ADVECTION = 400, 900
# What an iteration leaves of its residual: at least, and at most if the contrast is low or high.
FINEST, LOOSEST, LOOSEST_IN_CONTRAST = 1e-7, 1e-2, 1e-5


class Refinement(NamedTuple):
    """Sizes are in the 2-norm, and `change` is NaN if the step failed and was not taken."""

    change: float
    norm: float
    variation: float  # of `u` less its mean
    added: float  # the uniform source so far
    is_solved: bool  # whether the change solves for the residual, and so tells the error


class SparseScalar:
    """A linear system for one field, with the inverse of its matrix. All is collective.

    If it is singular, `u` has zero mean, and a uniform source is found that makes it solvable.
    """

    def __init__(self, system: SparseSystem, problem: Transport, run: Run) -> None:
        self.system, self.comm, matrix = system, system.comm, system.jacobian()
        self._cells = math.prod(problem.case.cells)
        if problem.is_singular:
            # The first cell is tied to zero, and the uniform source relieves that tie.
            tie = np.zeros(matrix.width)
            if self.comm.is_root:
                tie[0] = abs(matrix.diagonal()[0])
            matrix = matrix.with_diagonal(tie)
        self.inverse = ScalarInverse(matrix, problem, run)
        self._uniform = None
        if problem.is_singular:
            self._uniform = self.inverse(np.ones(matrix.width), FINEST).solution

    def _mean(self, vector: Array) -> float:
        return float(self.comm.sum(vector.sum(keepdims=True))[0]) / self._cells

    def refine(self, u: Array, added: float, accuracy: float) -> Refinement:
        """Correct `u` in place, for the loads plus a uniform source that has been `added`."""
        comm, more = self.comm, 0.0
        change, _, is_solved = self.inverse(self.system.residual(u) + added, accuracy)
        with np.errstate(all="ignore"):
            if self._uniform is not None:
                more = comm.broadcast(-change[0] / self._uniform[0] if comm.is_root else 0.0)
                change = change + more * self._uniform
                change -= self._mean(change) + self._mean(u)
            size = cores.norm(comm, change)
        if math.isfinite(size):
            u += change
        else:
            size, more, is_solved = math.nan, 0.0, False
        variation = cores.norm(comm, u - self._mean(u))
        return Refinement(size, cores.norm(comm, u), variation, added + more, is_solved)


class ScalarInverse:
    """An approximate one, which the caller refines. All is collective.

    If a method fails, the next that fits takes its place.
    """

    def __init__(self, matrix: SplitMatrix, problem: Transport, run: Run) -> None:
        self._matrix, self._problem, self._run = matrix, problem, run
        self._is_symmetric, contrast = not problem.peak_speed, contrast_of(problem)
        # The energy of an error hides its size in a good conductor, by the root of the contrast.
        self.loosest = float(np.clip(0.1 / math.sqrt(contrast), LOOSEST_IN_CONTRAST, LOOSEST))
        comm, ndim, cells = matrix.comm, problem.case.ndim, math.prod(problem.case.cells)
        most = MOST_DIRECT_CELLS[ndim]
        is_small = cells <= (DIRECT_CELLS[ndim] if self._is_symmetric else most // 4)
        self._methods: list[str] = []
        is_quickest = comm.size > 1 or not is_small
        if contrast <= MOST_CONTRAST and is_quickest and not petsc.is_available(comm):
            self._methods.append("transforms")
        if not is_small:
            self._methods.append("multigrid")
        if is_small or cells <= most:
            self._methods.append("direct")
        self._precondition: Operator | None = None

    def __call__(self, rhs: Array, accuracy: float) -> Solved:
        scale = max(self._matrix.comm.allgather(np.abs(rhs).max(initial=0.0))) or 1.0
        while True:
            self._precondition = self._precondition or self._preconditioner(self._methods[0])
            if self._methods[0] == "direct":
                return Solved(self._precondition(rhs), 1, True)
            with np.errstate(all="ignore"):
                share = float(np.clip(accuracy, FINEST, self.loosest))
                found = self._iterated(self._precondition, rhs / scale, share)
            if found.is_converged or len(self._methods) == 1:
                return found._replace(solution=found.solution * scale)
            self._methods, self._precondition = self._methods[1:], None

    def _preconditioner(self, method: str) -> Operator:
        matrix, run = self._matrix, self._run
        if method == "direct":
            return inverses.factorised(matrix, run, self._is_symmetric, diag_pivot_thresh=0.01)
        if method == "multigrid":
            smoothed = matrix if self._is_symmetric else matrix.upwinded()
            return inverses.multigrid_cycle(smoothed, run, self._problem.case.ndim)
        run.linear_solver = method
        return _by_transforms(self._problem)

    def _iterated(self, precondition: Operator, rhs: Array, accuracy: float) -> Solved:
        comm, apply = self._matrix.comm, self._matrix.__matmul__
        if self._is_symmetric:
            return conjugate_gradients(comm, apply, precondition, rhs, accuracy, MOST_ITERATIONS)

        # BiCGStab would need less memory, but diverges where advection rules the cells.
        def preconditioned(vector: Array) -> Array:
            return precondition(apply(vector))

        return gmres(comm, preconditioned, None, precondition(rhs), accuracy, MOST_WITH_ADVECTION)


def contrast_of(problem: Transport) -> float:
    """By how much its operator can differ from one that the transforms invert."""
    if problem.has_barriers or problem.peak_speed or any(w.transfer for w in problem.walls):
        return math.inf
    shift = problem.shift
    return max(problem.contrast, 1 + (shift.most - shift.least) / (problem.softest + shift.least))


def _by_transforms(problem: Transport) -> Operator:
    space, shape = problem.space, problem.case.cells
    shift = problem.softest if space.has_constant else 0.0
    symbol = space.laplacian(max(shift, problem.shift.least) / problem.least_conductivity)

    def solve(vector: Array) -> Array:
        spectrum = space.forward(Slabs(problem.comm, shape, vector.reshape(-1, *shape[1:])))
        return space.inverse(slabs.filtered([spectrum], symbol, overwrite=True)).values.ravel()

    return solve
