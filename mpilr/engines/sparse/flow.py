"""A flow on the whole grid: Newton's method on sparse matrices, as a model for the loop."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from mpilr import limits
from mpilr.arrays import Array
from mpilr.control.run import Run, State
from mpilr.engines.adaptive.loop import Defect, Step
from mpilr.engines.boldness import LAW_ACCURACY, Boldness
from mpilr.engines.sparse.flow_matrix import FlowMatrix, Linearisation
from mpilr.equations.flow.problem import FlowProblem
from mpilr.equations.flow.scales import Sizes, error_scales
from mpilr.linear.krylov import Solved
from mpilr.nonlinear.newton import newton
from mpilr.tensor import slabs
from mpilr.tensor.slabs import Slabs, Term

# What a pass leaves of its residual, if that costs next to nothing.
PASS_ACCURACY = 1e-4
# Else it aims at this share of the tolerance, within that range.
TOLERANCE_SHARE, ITERATED_ACCURACY = 0.3, (1e-8, 0.05)


class SparseFlow:
    """The equations for Newton's method. All is collective."""

    def __init__(self, solver: FlowMatrix) -> None:
        self.solver, self.problem = solver, solver.problem
        self._start = self._residual = np.empty(0)
        self._parameter = self._rate = 0.0

    def begin(self, start: Array, parameter: float, rate: float) -> Array:
        """The residual at `start`, to which the points of `defect` and `step` are then added."""
        self._start, self._parameter, self._rate = start, parameter, rate
        self._residual = self.solver.system.residual(start, parameter)
        return self._residual

    def _about(self, change: Array) -> Linearisation:
        carrier = self._start + change if self._parameter else None
        return Linearisation(self._parameter, carrier, self._rate)

    def defect(self, point: Array) -> Array:
        """From the change alone, so that the start's round-off stays the same."""
        return self._residual - self.solver.linearised(self._about(point / 2))(point)

    def norm(self, defect: Array) -> float:
        """With the inverse of the Laplacian, so that it is the size of a stress."""
        problem, weights = self.problem, self.solver.weights
        fields = self.solver.system.fields(defect / np.where(weights, weights, np.inf))
        total = fields.pop("p").norm() ** 2
        spaces = [(space, problem.medium.wall_drag) for space in problem.spaces]
        if problem.heat:
            spaces.append((problem.heat.transport.space, 0.0))
        for force, (space, drag) in zip(fields.values(), spaces, strict=True):
            spectrum, softest = space.forward(force), max(x.axis.length for x in space.lines) ** -2
            total += slabs.dot(
                [spectrum], slabs.filtered([spectrum], space.laplacian(softest + drag))
            )
        return math.sqrt(total)

    def step(self, point: Array, defect: Array, accuracy: float) -> Solved:
        return self.solver.solve(self._about(point), defect, accuracy)


class SparseModel:
    """All methods are collective."""

    is_whole_grid = True
    budget, pressure_noise = limits.RANK, 0.0

    def __init__(self, problem: FlowProblem, run: Run) -> None:
        self.problem, self.run, self.comm = problem, run, problem.comm
        self.solver, self.ranks = FlowMatrix(problem, run), problem.case.cells
        self.flow = SparseFlow(self.solver)
        self._error = 1.0  # about the flow's, relative
        self.parameter, self.rate, self.steps, self.gains = 0.0, 0.0, 0, Sizes(0.0, 0.0)
        self._point = self._defect = np.empty(0)
        self._boldness, self._known, self.is_isothermal = Boldness(), set[str](), False
        self.start_from({}, 0.0)

    def start_from(self, fields: Mapping[str, Term], relative: float) -> None:
        self._known = {name for name, term in fields.items() if slabs.norm([term])}
        self._point = self.solver.centred(
            self.solver.with_walls(self.problem, self.solver.system.vector(fields))
        )

    def saved(self) -> tuple[Array, set[str]]:
        return self._point, self._known

    def restore(self, saved: tuple[Array, set[str]], parameter: float) -> None:
        self._point, self._known = saved
        self.parameter, self.steps, self._error, self._boldness = parameter, 0, 1.0, Boldness()

    @property
    def norms(self) -> Sizes:
        norms = self.solver.sizes(self._point)
        if not self.problem.heat:
            return norms
        return norms._replace(temperature=self.problem.heat.scale_of(self.temperature()))

    @property
    def scales(self) -> Sizes:
        return error_scales(self.solver.problem, self.norms, self.parameter)

    def temperature(self) -> Term:
        return Slabs(self.comm, self.ranks, self.solver.system.split(self._point)["T"])

    def fields(self, relative: float) -> dict[str, Term]:
        return dict(self.solver.system.fields(self._point))

    def state(self) -> State:
        fields = self.problem.with_temperature(self.fields(0.0))
        return self.run.state(fields, inertia=self.parameter)

    def measure(self, count: int) -> Defect:
        if self.problem.case.laws and self._known:
            names = self._known - {"T"} if self.is_isothermal else self._known
            known = self.problem.known(self.fields(0.0), names)
            self.solver.restate(self.problem.linearised(known, 0.0, self._boldness.value))
        self._defect = self.flow.begin(self._point, self.parameter, self.rate)
        return Defect(self.flow.norm(self._defect), 0.0)

    def improve(self, allowance: float) -> Step:
        zero, is_linear = self.solver.system.zeros(), not self.parameter
        accuracy = self._accuracy()
        change, steps, is_solved = newton(self.flow, zero, self._defect, accuracy, is_linear)
        self._point, sizes = self._point + change, self.solver.sizes(change)
        self.steps, self._known = max(self.steps, steps), set(self.problem.moving)
        correction = sizes.relative_to(self.scales)
        self._error = accuracy * min(correction, 1.0)
        self._boldness.after(correction)
        return Step(correction, is_solved, 0.0)

    def _accuracy(self) -> float:
        if self.problem.case.laws:
            return LAW_ACCURACY
        if self.solver.is_factorised:
            return PASS_ACCURACY
        if self.parameter != self.problem.goal:
            return max(ITERATED_ACCURACY)
        aim = TOLERANCE_SHARE * self.problem.case.solver.tolerance
        return float(np.clip(aim / max(self._error, aim), *ITERATED_ACCURACY))

    def trim(self, relative: float) -> None:
        """The whole grid has nothing to drop."""
