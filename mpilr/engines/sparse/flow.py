"""A flow on the whole grid: Newton's method on sparse matrices, as a model for the loop."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from mpilr import limits
from mpilr.arrays import Array, along
from mpilr.case.model import Case
from mpilr.control.run import Run, State
from mpilr.engines.adaptive.loop import Defect, Step
from mpilr.engines.sparse.system import SparseSystem
from mpilr.equations.flow.problem import FlowProblem
from mpilr.equations.flow.scales import Sizes, error_scales
from mpilr.linear import inverses
from mpilr.linear.krylov import Operator, Solved, gmres
from mpilr.nonlinear.newton import newton
from mpilr.parallel.rows import own_rows
from mpilr.tensor import cores, slabs
from mpilr.tensor.slabs import Term, own_values

# What a pass leaves of its residual.
PASS_ACCURACY = 1e-4
# The factorised matrix has the divergence as a penalty, of this weight beside the other stresses.
PENALTY = 1e3
# Factors of an earlier Jacobian serve while GMRES needs no more iterations with them than this.
STALE_ITERATIONS = 20
# By the number of axes: the most cells that are factorised.
FACTORISED_CELLS = {2: math.inf, 3: 2**11}


def is_factorised(case: Case) -> bool:
    """Whether this is the dense path. If not, that is the small problem with complete bases."""
    return math.prod(case.cells) <= FACTORISED_CELLS[case.ndim]


class SparseFlow:
    """The equations for Newton's method, with a solver that suits a flow's saddle point.

    A vector has own planes of all components, and then of the pressure. All is collective.
    """

    def __init__(self, problem: FlowProblem, run: Run) -> None:
        self.problem, self.comm, self._run = problem, problem.comm, run
        self.system = system = SparseSystem(problem.comm, problem.system)
        walls = zip(problem.components, problem.walls, strict=True)
        self.walls = system.vector({name: slabs.total(own) for name, own in walls if own})
        self._resistance = own_values(problem.resistance.term).ravel() / problem.case.viscosity
        # The share of a cell that each entry has; zero where a wall fixes it.
        self.weights = system.zeros() + 1.0
        for c, (line, name) in enumerate(zip(problem.lines, problem.components, strict=True)):
            own = line.weights if c else line.weights[own_rows(self.comm, line.nodes)]
            system.split(self.weights)[name] *= along(own, c, problem.case.ndim)
        self._is_free, self._velocities = self.weights > 0, system.ends[-2]
        self._start = self._residual = np.empty(0)
        self._inertia = 0.0
        self._inverse: Operator | None = None

    def begin(self, start: Array, inertia: float) -> Array:
        """The residual at `start`, to which the points of `defect` and `step` are then added."""
        self._start, self._inertia = start, inertia
        self._residual = self.system.residual(start, inertia)
        return self._residual

    def defect(self, point: Array) -> Array:
        """From the change alone, so that the start's round-off stays the same."""
        return self._residual - self.system.linearised(self._start + point / 2, self._inertia)(
            point
        )

    def _parts(self, vector: Array) -> list[Array]:
        """(the velocity, the pressure)."""
        return np.split(vector, [self._velocities])

    def norm(self, defect: Array) -> float:
        """With the inverse of the Laplacian, so that it is the size of a stress."""
        unweighted = defect / np.where(self._is_free, self.weights, 1)
        *forces, divergence = self.system.fields(unweighted).values()
        total = divergence.norm() ** 2
        for force, space in zip(forces, self.problem.spaces, strict=True):
            spectrum, softest = space.forward(force), max(x.axis.length for x in space.lines) ** -2
            total += slabs.dot([spectrum], slabs.filtered([spectrum], space.laplacian(softest)))
        return math.sqrt(total)

    def step(self, point: Array, defect: Array, accuracy: float) -> Solved:
        at = self._start + point
        # GMRES measures the pressure as a velocity.
        stress, units = self._stress(at), np.ones(len(at))
        least = min(self.comm.allgather(stress.min(initial=math.inf)))
        units[self._velocities :] = self.problem.width / least
        jacobian = self.system.linearised(at, self._inertia)

        def solved(inverse: Operator, most: int) -> Solved:
            def apply(vector: Array) -> Array:
                return units * inverse(jacobian(vector / units))

            found = gmres(self.comm, apply, None, units * inverse(defect), 0.01 * accuracy, most)
            return Solved(found.solution / units, 0, found.is_converged)

        if self._inverse and (found := solved(self._inverse, STALE_ITERATIONS)).is_converged:
            return found
        self._inverse = None  # Makes room.
        self._inverse = self._factorised(at, PENALTY * stress)
        return solved(self._inverse, 3 * STALE_ITERATIONS)

    def _stress(self, point: Array) -> Array:
        """About what it takes, in each cell, to strain the flow at a unit rate."""
        speed = max(self.comm.allgather(np.abs(self._parts(point)[0]).max(initial=0.0)))
        width = self.problem.width
        return 1 + width * (self._inertia * speed + width * self._resistance)

    def _factorised(self, point: Array, penalty: Array) -> Operator:
        problem, is_free = self.problem, self._parts(self._is_free)[0]
        jacobian = self.system.jacobian(point, self._inertia, self._is_free)
        velocities, pressures = slice(0, count := is_free.sum()), slice(count, None)
        gradient = jacobian.block(velocities, pressures)
        slope = jacobian.block(pressures, velocities)
        matrix = jacobian.block(velocities, velocities) - gradient.product(penalty, slope)
        del jacobian
        if any(problem.is_singular):
            softest = max(axis.length for axis in problem.case.axes) ** -2
            matrix = matrix.with_diagonal(self._parts(self.weights)[0][is_free] * softest / 100)
        options = {"diag_pivot_thresh": 1e-4, "options": {"SymmetricMode": True}}
        inverse = inverses.factorised(matrix, self._run, not self._inertia, **options)

        def solve(defect: Array) -> Array:
            force, divergence = self._parts(defect)
            velocity = np.zeros_like(force)
            velocity[is_free] = free = inverse(force[is_free] - gradient @ (penalty * divergence))
            return self.centred(np.append(velocity, penalty * (divergence - slope @ free)))

        return solve

    def centred(self, vector: Array) -> Array:
        """In place, less the means that nothing fixes."""
        is_loose = [*self.problem.is_singular, not self.problem.openings.faces]
        parts, weights = (self.system.split(x).values() for x in (vector, self.weights))
        for part, weight, loose in zip(parts, weights, is_loose, strict=True):
            if loose:
                total, size = self.comm.sum(np.array([np.vdot(part, weight), weight.sum()]))
                part -= total / size
        return vector

    def sizes(self, vector: Array) -> Sizes:
        return Sizes(*(cores.norm(self.comm, part) for part in self._parts(vector)))


class SparseModel:
    """All methods are collective."""

    is_whole_grid = True
    budget = limits.RANK

    def __init__(self, problem: FlowProblem, run: Run) -> None:
        self.problem, self.run, self.comm = problem, run, problem.comm
        self.flow, self.ranks = SparseFlow(problem, run), problem.case.cells
        self.inertia, self.steps, self.gains = 0.0, 0, Sizes(0.0, 0.0)
        self._point = self._defect = np.empty(0)
        self.start_from({}, 0.0)

    def start_from(self, fields: Mapping[str, Term], relative: float) -> None:
        flow, point = self.flow, self.flow.system.vector(fields)
        self._point = flow.centred(np.where(flow.weights > 0, point, flow.walls))

    def saved(self) -> Array:
        return self._point

    def restore(self, saved: Array, inertia: float) -> None:
        self._point, self.inertia, self.steps = saved, inertia, 0

    @property
    def norms(self) -> Sizes:
        return self.flow.sizes(self._point)

    def fields(self, relative: float) -> dict[str, Term]:
        return dict(self.flow.system.fields(self._point))

    def state(self) -> State:
        return self.run.state(self.fields(0.0), inertia=self.inertia)

    def measure(self, count: int) -> Defect:
        self._defect = self.flow.begin(self._point, self.inertia)
        return Defect(self.flow.norm(self._defect), 0.0)

    def improve(self, allowance: float) -> Step:
        zero, is_linear = np.zeros_like(self._point), not self.inertia
        change, steps, is_solved = newton(self.flow, zero, self._defect, PASS_ACCURACY, is_linear)
        self._point, sizes = self._point + change, self.flow.sizes(change)
        self.steps = max(self.steps, steps)
        scales = error_scales(self.problem, self.norms, self.inertia)
        return Step(sizes.relative_to(scales), is_solved, 0.0)

    def trim(self, relative: float) -> None:
        """The whole grid has nothing to drop."""
