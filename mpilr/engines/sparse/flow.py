"""The dense path of a flow: Newton's method on sparse matrices, as a model for the loop.

SuperLU is not distributed, so this runs on one process.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from mpilr import limits
from mpilr.arrays import Array
from mpilr.case.model import Case
from mpilr.control.run import Run, State
from mpilr.engines.adaptive.loop import Defect, Step
from mpilr.engines.sparse.scalar import at_root, kronecker, on_grid
from mpilr.equations.flow.problem import FlowProblem, Source
from mpilr.equations.flow.scales import Sizes, error_scales
from mpilr.grid.axis import COMPONENTS
from mpilr.grid.space import Space
from mpilr.linear.krylov import Solved
from mpilr.linear.libraries import factorised
from mpilr.nonlinear.newton import newton
from mpilr.operators.stencil import Stencils
from mpilr.parallel.background import on_root_stoppably
from mpilr.parallel.comm import SERIAL
from mpilr.parallel.planes import scattered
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
# Of the factorised matrix in 2D: each of two components has five neighbours, and four of the other.
ENTRIES_PER_CELL = 18


def is_factorised(case: Case) -> bool:
    """Whether this is the dense path. If not, that is the small problem with complete bases."""
    return math.prod(case.cells) <= FACTORISED_CELLS[case.ndim]


class SparseFlow:
    """The equations, for a vector of all components and then the pressure.

    Construction is collective. The rest is for the root, which alone has the data.
    """

    def __init__(self, problem: FlowProblem) -> None:
        self.problem, axes = problem, problem.axes
        self.shapes = [tuple(p.count for p in s.points) for s in problem.spaces]
        self.shapes.append(problem.case.cells)
        self._ends = np.cumsum([math.prod(shape) for shape in self.shapes])[:-1]
        plain = (None,) * len(axes)
        walls: list[list[Source]] = [[(plain, term) for term in own] for own in problem.walls]
        self._loads, self._inflow, self.walls = (
            [self._sum(c, own) for c, own in enumerate(sources)]
            for sources in (problem.loads, problem.inflow, walls)
        )
        self._drag, self._expansion = (
            [self._sum(c, [(plain, form.coefficient) for form in own]) for c, own in enumerate(x)]
            for x in (problem.drag, problem.expansion)
        )
        self._source = self._sum(-1, [(plain, term) for term in problem.divergence])
        self._resistance = at_root(problem.resistance.term).ravel() / problem.case.viscosity
        self._inverse: Callable[[Array], Array] | None = None
        on_root_stoppably(problem.comm, self._assemble)

    def _sum(self, field: int, sources: Sequence[Source]) -> Array:
        total = np.zeros(self.shapes[field] if self.problem.comm.is_root else 0)
        for test, term in sources:
            if (whole := at_root(term)).size:
                total += on_grid(test, whole, transposed=True)
        return total.ravel()

    def _assemble(self) -> None:
        problem, axes = self.problem, self.problem.axes

        def matrix(c: int, stencils: Stencils) -> sparse.sparray:
            return kronecker(stencils, self.shapes[c])

        def each(name: str) -> list[sparse.sparray]:
            return [matrix(c, problem.along(c, getattr(problem.lines[c], name))) for c in axes]

        slopes, differences, blocks = each("slope"), each("difference"), []
        for c in axes:
            block = slopes[c].T @ differences[c] + sparse.diags_array(self._drag[c])
            for test, trial in (problem.viscous[c, a] for a in axes if a != c):
                block += matrix(c, test).T @ matrix(c, trial)
            blocks.append(block)
        self._viscous = sparse.block_diag(blocks, "csr")
        self._slope, self._difference = (sparse.hstack(x, "csr") for x in (slopes, differences))
        self.weights = np.concatenate([weighting.diagonal() for weighting in each("weighting")])
        self._passing, self._gaining = (
            {pair: matrix(pair[0], stencils) for pair, stencils in table.items()}
            for table in (problem.passing, problem.gaining)
        )

    def split(self, vector: Array) -> list[Array]:
        return np.split(vector, self._ends)

    def _momentum(self, velocity: Sequence[Array]) -> sparse.sparray:
        """The derivative of what inertia adds to the residual."""
        axes = self.problem.axes
        blocks: list[list[sparse.sparray | None]] = [[None for _ in axes] for _ in axes]
        for c in axes:
            blocks[c][c] = sparse.diags_array(self._expansion[c])
        for (c, a), gaining in self._gaining.items():
            for moved, carrier in (((c, a), (a, c)), ((a, c), (c, a))):
                speeds = sparse.diags_array(self._passing[carrier] @ velocity[carrier[0]])
                term, before = gaining.T @ (speeds @ self._passing[moved]), blocks[c][moved[0]]
                blocks[c][moved[0]] = term if before is None else before + term
        return sparse.block_array(blocks, format="csr")

    def _operator(self, point: Array, inertia: float) -> sparse.sparray:
        """On the velocity, linearised at a point."""
        if not inertia:
            return self._viscous
        return self._viscous - inertia * self._momentum(self.split(point))

    def _times(self, operator: sparse.sparray, vector: Array) -> Array:
        velocity, pressure = np.split(vector, self._ends[-1:])
        pushed = operator @ velocity - self._slope.T @ pressure
        return np.concatenate([pushed, self._difference @ velocity])

    def begin(self, start: Array, inertia: float) -> Array:
        """The residual at `start`, to which the points of `defect` and `step` are then added."""
        self._start, self._inertia = start, inertia
        loads = np.concatenate(self._loads) + inertia * np.concatenate(self._inflow)
        product = self._times(self._operator(start / 2, inertia), start)
        self._residual = np.concatenate([loads, self._source]) - product
        return self._residual

    def defect(self, point: Array) -> Array:
        operator = self._operator(self._start + point / 2, self._inertia)
        return self._residual - self._times(operator, point)

    def norm(self, defect: Array) -> float:
        """With the inverse of the Laplacian, so that it is the size of a stress."""
        scale = np.append(np.where(self.weights, self.weights, 1), np.ones(len(self._source)))
        *forces, divergence = self.split(defect / scale)
        total = float(divergence @ divergence)
        for force, space, shape in zip(forces, self.problem.spaces, self.shapes, strict=False):
            local = Space(SERIAL, space.lines)
            spectrum = local.forward(Slabs(SERIAL, shape, force.reshape(shape)))
            softest = max(line.axis.length for line in space.lines) ** -2
            total += slabs.dot([spectrum], slabs.filtered([spectrum], local.laplacian(softest)))
        return math.sqrt(total)

    def step(self, point: Array, defect: Array, accuracy: float) -> Solved:
        at = self._start + point
        operator = self._operator(at, self._inertia)
        # GMRES measures the pressure as a velocity.
        stress, units = self._stress(at), np.ones(len(at))
        units[len(self.weights) :] = self.problem.width / stress.min()
        for is_fresh in (False, True):
            if is_fresh:
                self._inverse = None  # Makes room.
                self._inverse = self._factorised(operator, PENALTY * stress)
            if not (inverse := self._inverse):
                continue
            system = linalg.LinearOperator(
                (len(at), len(at)),
                lambda x, inverse=inverse: units * inverse(self._times(operator, x / units)),
                dtype=float,
            )
            found, failed = linalg.gmres(
                system,
                units * inverse(defect),
                rtol=0.01 * accuracy,
                restart=STALE_ITERATIONS * (1 + 2 * is_fresh),
                maxiter=1,
            )
            if not failed:
                break
        return Solved(found / units, 0, not failed)

    def _stress(self, point: Array) -> Array:
        """About what it takes, in each cell, to strain the flow at a unit rate."""
        width, speed = self.problem.width, np.abs(point[: len(self.weights)]).max()
        return 1 + width * (self._inertia * speed + width * self._resistance)

    def _factorised(self, operator: sparse.sparray, penalty: Array) -> Callable[[Array], Array]:
        problem, slope, is_free = self.problem, self._slope, self.weights > 0
        matrix = operator + slope.T @ sparse.diags_array(penalty) @ slope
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
            force, divergence = np.split(defect, self._ends[-1:])
            velocity = np.zeros_like(force)
            velocity[is_free] = inverse((force + slope.T @ (penalty * divergence))[is_free])
            return self.centred(np.append(velocity, penalty * (divergence - slope @ velocity)))

        return solve

    def centred(self, vector: Array) -> Array:
        """In place, less the means that nothing fixes."""
        is_loose = [*self.problem.is_singular, not self.problem.openings.faces]
        weights = [*self.split(self.weights)[:-1], None]
        for part, weight, loose in zip(self.split(vector), weights, is_loose, strict=True):
            part -= np.average(part, weights=weight) if loose else 0.0
        return vector

    def sizes(self, vector: Array) -> Sizes:
        return Sizes(*map(dense.norm, np.split(vector, self._ends[-1:])))


class SparseModel:
    """All methods are collective."""

    budget = limits.RANK

    def __init__(self, problem: FlowProblem, run: Run) -> None:
        self.problem, self.run, self.comm = problem, run, problem.comm
        self.system, self.ranks = SparseFlow(problem), problem.case.cells
        self.inertia, self.steps, self.gains = 0.0, 0, Sizes(0.0, 0.0)
        self._names = [*COMPONENTS[: problem.case.ndim], "p"]
        self.start_from({}, 0.0)

    def start_from(self, fields: Mapping[str, Term], relative: float) -> None:
        system, self._point = self.system, np.empty(0)
        given = {name: at_root(term).ravel() for name, term in fields.items()}
        if self.comm.is_root:
            pairs = zip(self._names, system.shapes, strict=True)
            *velocity, pressure = (given.get(name, np.zeros(math.prod(n))) for name, n in pairs)
            held = np.where(system.weights, np.concatenate(velocity), np.concatenate(system.walls))
            self._point = system.centred(np.append(held, pressure))

    def saved(self) -> Array:
        return self._point

    def restore(self, saved: Array, inertia: float) -> None:
        self._point, self.inertia, self.steps = saved, inertia, 0

    @property
    def norms(self) -> Sizes:
        return self.comm.on_root(self.system.sizes, self._point)

    def fields(self, relative: float) -> dict[str, Term]:
        parts = self.system.split(self._point)
        return {
            name: Slabs(self.comm, shape, scattered(self.comm, part, shape))
            for name, shape, part in zip(self._names, self.system.shapes, parts, strict=True)
        }

    def state(self) -> State:
        return self.run.flow_state(self.fields(0.0), self.inertia)

    def survey(self, count: int) -> Defect:
        def size() -> float:
            self._defect = self.system.begin(self._point, self.inertia)
            return self.system.norm(self._defect)

        self._residual = on_root_stoppably(self.comm, size)
        return Defect(self._residual, 0.0)

    def improve(self, allowance: float) -> Step:
        change = np.zeros_like(self._point)

        def corrected() -> tuple[Sizes, int, bool]:
            found = newton(self.system, change, self._defect, PASS_ACCURACY, not self.inertia)
            change[:] = found.solution
            return self.system.sizes(change), found.iterations, found.is_converged

        sizes, steps, is_solved = on_root_stoppably(self.comm, corrected)
        self._point = self._point + change
        self.steps = max(self.steps, steps)
        scales = error_scales(self.problem, self.norms, self.inertia)
        return Step(sizes.relative_to(scales), is_solved, 0.0)

    def trim(self, relative: float) -> None:
        """The whole grid has nothing to drop."""
