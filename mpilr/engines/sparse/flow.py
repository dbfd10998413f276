"""The dense path of a flow: Newton's method on sparse matrices, as a model for the loop.

SuperLU is not distributed, so this runs on one process.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from mpilr import limits
from mpilr.arrays import Array, along
from mpilr.case.model import Case
from mpilr.control.run import Run, State
from mpilr.engines.adaptive.loop import Defect, Step
from mpilr.engines.sparse.system import SparseSystem, at_root
from mpilr.equations.flow.problem import FlowProblem
from mpilr.equations.flow.scales import Sizes, error_scales
from mpilr.grid.space import Space
from mpilr.linear.krylov import Solved
from mpilr.linear.libraries import factorised
from mpilr.nonlinear.newton import newton
from mpilr.parallel.background import on_root_stoppably
from mpilr.parallel.comm import SERIAL
from mpilr.tensor import dense, slabs
from mpilr.tensor.slabs import Slabs, Term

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

    A vector has all components, and then the pressure. Construction is collective. The rest is
    for the root, which alone has the data.
    """

    def __init__(self, problem: FlowProblem) -> None:
        self.problem, self.system = problem, SparseSystem(problem.comm, problem.system)
        walls = zip(problem.components, problem.walls, strict=True)
        self.walls = self.system.vector({name: slabs.total(own) for name, own in walls if own})
        self._resistance = at_root(problem.resistance.term).ravel() / problem.case.viscosity
        self.weights = np.empty(0)  # of the velocity's unknowns; zero where a wall fixes one
        if problem.comm.is_root:
            parts = (
                np.broadcast_to(along(line.weights, c, len(shape)), shape).ravel()
                for (c, line), shape in zip(
                    enumerate(problem.lines), self.system.shapes.values(), strict=False
                )
            )
            self.weights = np.concatenate(list(parts))
        self._start = self._residual = np.empty(0)
        self._inertia = 0.0
        self._inverse: Callable[[Array], Array] | None = None

    def begin(self, start: Array, inertia: float) -> Array:
        """The residual at `start`, to which the points of `defect` and `step` are then added."""
        self._start, self._inertia = start, inertia
        self._residual = self.system.residual(start, inertia)
        return self._residual

    def defect(self, point: Array) -> Array:
        """From the change alone, so that the start's round-off stays the same."""
        return self._residual - self.system.times(self._start + point / 2, point, self._inertia)

    def _parts(self, vector: Array) -> list[Array]:
        """(the velocity, the pressure)."""
        return np.split(vector, [len(self.weights)])

    def norm(self, defect: Array) -> float:
        """With the inverse of the Laplacian, so that it is the size of a stress."""
        force, divergence = self._parts(defect)
        unweighted = np.append(force / np.where(self.weights, self.weights, 1), divergence)
        total = float(divergence @ divergence)
        for force, space in zip(
            self.system.split(unweighted).values(), self.problem.spaces, strict=False
        ):
            local = Space(SERIAL, space.lines)
            spectrum = local.forward(Slabs(SERIAL, force.shape, force))
            softest = max(line.axis.length for line in space.lines) ** -2
            total += slabs.dot([spectrum], slabs.filtered([spectrum], local.laplacian(softest)))
        return math.sqrt(total)

    def step(self, point: Array, defect: Array, accuracy: float) -> Solved:
        at = self._start + point
        jacobian = self.system.jacobian(at, self._inertia)
        # GMRES measures the pressure as a velocity.
        stress, units = self._stress(at), np.ones(len(at))
        units[len(self.weights) :] = self.problem.width / stress.min()
        for is_fresh in (False, True):
            if is_fresh:
                self._inverse = None  # Makes room.
                self._inverse = self._factorised(jacobian, PENALTY * stress)
            if not (inverse := self._inverse):
                continue
            system = linalg.LinearOperator(
                (len(at), len(at)),
                lambda x, inverse=inverse: units * inverse(jacobian @ (x / units)),
                dtype=float,
            )
            found, failed = linalg.gmres(
                system,
                units * inverse(defect),
                rtol=0.01 * accuracy,
                restart=3 * STALE_ITERATIONS if is_fresh else STALE_ITERATIONS,
                maxiter=1,
            )
            if not failed:
                break
        return Solved(found / units, 0, not failed)

    def _stress(self, point: Array) -> Array:
        """About what it takes, in each cell, to strain the flow at a unit rate."""
        width, speed = self.problem.width, np.abs(point[: len(self.weights)]).max()
        return 1 + width * (self._inertia * speed + width * self._resistance)

    def _factorised(self, jacobian: sparse.sparray, penalty: Array) -> Callable[[Array], Array]:
        problem, count, is_free = self.problem, len(self.weights), self.weights > 0
        slope = sparse.csr_array(-jacobian[:count, count:].T)
        matrix = jacobian[:count, :count] + slope.T @ sparse.diags_array(penalty) @ slope
        if any(problem.is_singular):
            matrix += (
                sparse.diags_array(self.weights / max(x.length for x in problem.case.axes) ** 2)
                / 100
            )
        inverse = factorised(
            sparse.csr_array(matrix)[is_free][:, is_free],
            diag_pivot_thresh=1e-4,
            options={"SymmetricMode": True},
        )

        def solve(defect: Array) -> Array:
            force, divergence = self._parts(defect)
            velocity = np.zeros_like(force)
            velocity[is_free] = inverse((force + slope.T @ (penalty * divergence))[is_free])
            return self.centred(np.append(velocity, penalty * (divergence - slope @ velocity)))

        return solve

    def centred(self, vector: Array) -> Array:
        """In place, less the means that nothing fixes."""
        is_loose = [*self.problem.is_singular, not self.problem.openings.faces]
        weights = np.append(self.weights, np.ones(len(vector) - len(self.weights)))
        parts, weights_by_field = (self.system.split(x).values() for x in (vector, weights))
        for part, weight, loose in zip(parts, weights_by_field, is_loose, strict=True):
            if loose:
                part -= np.average(part, weights=weight)
        return vector

    def sizes(self, vector: Array) -> Sizes:
        return Sizes(*map(dense.norm, self._parts(vector)))


class SparseModel:
    """All methods are collective."""

    is_whole_grid = True
    budget = limits.RANK

    def __init__(self, problem: FlowProblem, run: Run) -> None:
        self.problem, self.run, self.comm = problem, run, problem.comm
        self.flow, self.ranks = SparseFlow(problem), problem.case.cells
        self.inertia, self.steps, self.gains = 0.0, 0, Sizes(0.0, 0.0)
        self._point = self._defect = np.empty(0)
        self.start_from({}, 0.0)

    def start_from(self, fields: Mapping[str, Term], relative: float) -> None:
        flow, point = self.flow, self.flow.system.vector(fields)
        if self.comm.is_root:
            held = np.flatnonzero(flow.weights == 0)
            point[held] = flow.walls[held]
            flow.centred(point)
        self._point = point

    def saved(self) -> Array:
        return self._point

    def restore(self, saved: Array, inertia: float) -> None:
        self._point, self.inertia, self.steps = saved, inertia, 0

    @property
    def norms(self) -> Sizes:
        return self.comm.on_root(self.flow.sizes, self._point)

    def fields(self, relative: float) -> dict[str, Term]:
        return dict(self.flow.system.fields(self._point))

    def state(self) -> State:
        return self.run.state(self.fields(0.0), inertia=self.inertia)

    def measure(self, count: int) -> Defect:
        def size() -> float:
            self._defect = self.flow.begin(self._point, self.inertia)
            return self.flow.norm(self._defect)

        return Defect(on_root_stoppably(self.comm, size), 0.0)

    def improve(self, allowance: float) -> Step:
        change = np.zeros_like(self._point)

        def corrected() -> tuple[Sizes, int, bool]:
            found = newton(self.flow, change, self._defect, PASS_ACCURACY, not self.inertia)
            change[:] = found.solution
            return self.flow.sizes(change), found.iterations, found.is_converged

        sizes, steps, is_solved = on_root_stoppably(self.comm, corrected)
        self._point = self._point + change
        self.steps = max(self.steps, steps)
        scales = error_scales(self.problem, self.norms, self.inertia)
        return Step(sizes.relative_to(scales), is_solved, 0.0)

    def trim(self, relative: float) -> None:
        """The whole grid has nothing to drop."""
