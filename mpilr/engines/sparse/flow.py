"""A flow on the whole grid: Newton's method on sparse matrices, as a model for the loop."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from mpilr import limits
from mpilr.arrays import Array
from mpilr.control.run import Run, State
from mpilr.engines.adaptive.loop import Defect, Step
from mpilr.engines.sparse.flow_matrix import FlowMatrix, Linearisation
from mpilr.equations.flow.problem import FlowProblem
from mpilr.equations.flow.scales import Sizes, error_scales
from mpilr.linear.krylov import Solved
from mpilr.nonlinear.newton import newton
from mpilr.tensor import slabs
from mpilr.tensor.slabs import Term

# What a pass leaves of its residual, if that costs next to nothing.
PASS_ACCURACY = 1e-4
# Else it aims at this share of the tolerance, within that range.
TOLERANCE_SHARE, ITERATED_ACCURACY = 0.3, (1e-8, 0.05)


class SparseFlow:
    """The equations for Newton's method. All is collective."""

    def __init__(self, solver: FlowMatrix) -> None:
        self.solver, self.system, self.problem = solver, solver.system, solver.problem
        self._start = self._residual = np.empty(0)
        self._inertia = 0.0

    def begin(self, start: Array, inertia: float) -> Array:
        """The residual at `start`, to which the points of `defect` and `step` are then added."""
        self._start, self._inertia = start, inertia
        self._residual = self.system.residual(start, inertia)
        return self._residual

    def defect(self, point: Array) -> Array:
        """From the change alone, so that the start's round-off stays the same."""
        times = self.system.linearised(self._start + point / 2, self._inertia)
        return self._residual - times(point)

    def norm(self, defect: Array) -> float:
        """With the inverse of the Laplacian, so that it is the size of a stress."""
        weights = self.solver.weights
        *forces, divergence = self.system.fields(
            defect / np.where(weights, weights, np.inf)
        ).values()
        total = divergence.norm() ** 2
        for force, space in zip(forces, self.problem.spaces, strict=True):
            spectrum, softest = space.forward(force), max(x.axis.length for x in space.lines) ** -2
            symbol = space.laplacian(softest + self.problem.medium.wall_drag)
            total += slabs.dot([spectrum], slabs.filtered([spectrum], symbol))
        return math.sqrt(total)

    def step(self, point: Array, defect: Array, accuracy: float) -> Solved:
        carrier = self._start + point if self._inertia else None
        return self.solver.solve(Linearisation(self._inertia, carrier), defect, accuracy)


class SparseModel:
    """All methods are collective."""

    is_whole_grid = True
    budget = limits.RANK

    def __init__(self, problem: FlowProblem, run: Run) -> None:
        self.problem, self.run, self.comm = problem, run, problem.comm
        self.solver, self.ranks = FlowMatrix(problem, run), problem.case.cells
        self.flow = SparseFlow(self.solver)
        self._error = 1.0  # about the flow's, relative
        self.inertia, self.steps, self.gains = 0.0, 0, Sizes(0.0, 0.0)
        self._point = self._defect = np.empty(0)
        self.start_from({}, 0.0)

    def start_from(self, fields: Mapping[str, Term], relative: float) -> None:
        self._point = self.solver.centred(
            self.solver.with_walls(self.problem, self.solver.system.vector(fields))
        )

    def saved(self) -> Array:
        return self._point

    def restore(self, saved: Array, inertia: float) -> None:
        self._point, self.inertia, self.steps, self._error = saved, inertia, 0, 1.0

    @property
    def norms(self) -> Sizes:
        return self.solver.sizes(self._point)

    def fields(self, relative: float) -> dict[str, Term]:
        return dict(self.flow.system.fields(self._point))

    def state(self) -> State:
        return self.run.state(self.fields(0.0), inertia=self.inertia)

    def measure(self, count: int) -> Defect:
        self._defect = self.flow.begin(self._point, self.inertia)
        return Defect(self.flow.norm(self._defect), 0.0)

    def improve(self, allowance: float) -> Step:
        zero, is_linear = self.solver.system.zeros(), not self.inertia
        accuracy = self._accuracy()
        change, steps, is_solved = newton(self.flow, zero, self._defect, accuracy, is_linear)
        self._point, sizes = self._point + change, self.solver.sizes(change)
        self.steps = max(self.steps, steps)
        scales = error_scales(self.problem, self.norms, self.inertia)
        self._error = accuracy * min(sizes.relative_to(scales), 1.0)
        return Step(sizes.relative_to(scales), is_solved, 0.0)

    def _accuracy(self) -> float:
        if self.solver.is_factorised:
            return PASS_ACCURACY
        if self.inertia != self.problem.inertia:
            return max(ITERATED_ACCURACY)
        aim = TOLERANCE_SHARE * self.problem.case.solver.tolerance
        return float(np.clip(aim / max(self._error, aim), *ITERATED_ACCURACY))

    def trim(self, relative: float) -> None:
        """The whole grid has nothing to drop."""
