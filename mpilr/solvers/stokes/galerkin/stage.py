"""The Galerkin solve, as a stage of the Stokes loop."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from mpilr.arrays import Array, along, replaced
from mpilr.case.model import SEMI_STAGGERED
from mpilr.grid.space import Space
from mpilr.parallel.rows import own_rows
from mpilr.solvers.run import Run, State
from mpilr.solvers.stokes.budget import Budget
from mpilr.solvers.stokes.dense import DenseAxis, DenseSchur, Modes, turned_modes
from mpilr.solvers.stokes.galerkin.check import Check
from mpilr.solvers.stokes.galerkin.inputs import Input, Seeds, cosine_space, inputs, seeds
from mpilr.solvers.stokes.galerkin.space import Unsuited, axis_spaces
from mpilr.solvers.stokes.problem import StokesProblem
from mpilr.solvers.stokes.promise import Aims, Residual
from mpilr.solvers.stokes.small import SmallProblem
from mpilr.solvers.stokes.spectrum import slow_modes
from mpilr.tensor import dense
from mpilr.tensor.skeleton import RankExceeded
from mpilr.tensor.slabs import Slabs, from_tucker, truncate
from mpilr.tensor.tucker import Approximation, Tensor, constant

# With more columns of data along an axis, or more entries in the small problem (by the number of
# axes), crosses of the residual find a smaller space sooner.
MOST_SEEDS, MOST_ENTRIES = 64, {2: 500**2, 3: 5 * 10**6}
# The shares of the residual's aim that the walls' and the data's columns may miss.
WALL_SHARE, DATA_SHARE = 0.7, 1e-4
# The check is an estimate; this multiple of it is taken as the bound.
CHECK_MARGIN = 1.5


class Galerkin:
    """Holds the pressure so far, and the velocity that it drives. All methods are collective.

    Raises `Unsuited` on construction if the problem is not for it.
    """

    is_last_resort = False

    def __init__(self, problem: StokesProblem, run: Run, budget: Budget, aims: Aims) -> None:
        self.problem, self.run, self.budget, self.comm = problem, run, budget, problem.comm
        data = [problem.source, *(component.force for component in problem.components)]
        columns = sum(max(term.ranks) for item in data for term in item.terms)
        size = budget.promise.sizes.rhs
        if problem.case.layout == SEMI_STAGGERED or columns > MOST_SEEDS or not size:
            raise Unsuited
        self.inputs = list(inputs(problem))
        by_axis: list[list[Seeds]] = [[] for _ in problem.components]
        for given in self.inputs:
            for axis, found in seeds(problem, given).items():
                by_axis[axis].append(found)
        lines = list(zip(problem.pressure_space.lines, problem.wall_space.lines, strict=True))
        accuracy = min(WALL_SHARE * aims.residual / size, 1e-3)
        self.spaces = axis_spaces(
            self.comm,
            lines,
            by_axis,
            accuracy,
            DATA_SHARE * aims.residual,
            MOST_ENTRIES[len(lines)],
        )
        self.shape = tuple(len(space.bases.turn) for space in self.spaces)
        self.small = SmallProblem(self.comm, self.shape)
        self._rows = [self._coordinates(given) for given in self.inputs]
        self._pressure = np.zeros((1,) * len(lines)), [np.zeros((m, 1)) for m in self.shape]
        self.is_zero, self.norm = True, 0.0
        # These are the team's.
        self._velocity: list[Slabs] = []
        self._residual = np.empty(0)

    def _coordinates(self, given: Input) -> list[Array]:
        """For each axis, an input's factor in the basis of the equation that it enters."""
        rows = []
        for axis, space in enumerate(self.spaces):
            bases = space.bases
            if axis in given.axes:
                on_nodes = axis == given.component
                basis = bases.pressure if given.component is None else bases.sliding
                basis = space.node_basis if on_nodes else basis
                rows.append(basis.T @ space.coordinates(given.spectrum.factors[axis], on_nodes))
                continue
            assert given.face
            side = given.face[1]
            if axis == given.component:  # What flows out through the wall.
                walls = space.coordinates(space.wall_vectors(), False)
                step = self.problem.case.axes[axis].step
                rows.append(
                    bases.pressure.T @ walls @ space.sides[:, [side]] * (2 * side - 1) / step
                )
            else:
                rows.append(space.penalty * bases.wall_values.T @ space.sides[:, [side]])
        return rows

    @functools.cached_property
    def _system(self) -> DenseSchur:
        team, axes = self.small.team, []
        for bases in (space.bases for space in self.spaces):
            sliding = turned_modes(team, bases.sliding_values, bases.turn)
            axes.append(
                DenseAxis(Modes(bases.pressure_values), sliding, np.eye(len(bases.turn))[0], None)
            )
        return DenseSchur(
            team, axes, slow_modes(self.problem.pressure_space, self.problem.wall_space)
        )

    @functools.cached_property
    def _check(self) -> Check:
        spaces = [component.space for component in self.problem.components]
        least = [0.0 if space.has_constant else space.smallest_eigenvalue() for space in spaces]
        return Check(self.spaces, self.inputs, least)

    def _flow(self) -> None:
        """Find the velocity that the pressure drives, and the divergence that is still wanted."""
        team, ndim, (core, kept) = self.small.team, len(self.shape), self._pressure
        own, terms = own_rows(team, self.shape[0]), list(zip(self.inputs, self._rows, strict=True))
        residual, self._velocity = np.zeros(self._system.own_shape), []
        for given, rows in terms:
            if given.component is None:
                residual += from_tucker(team, given.spectrum.core, rows).values
        for c in range(ndim):
            turns = [None if a == c else space.bases.turn for a, space in enumerate(self.spaces)]
            values = [
                m.ratios[own if a == 0 else slice(None)]
                for a, m in enumerate(self._system.bases(c))
            ]
            gradient = along(np.sqrt(values[c]), c, ndim)
            rows = [k if turn is None else turn.T @ k for k, turn in zip(kept, turns, strict=True)]
            load, flux = from_tucker(team, core, rows).values * gradient, np.zeros(residual.shape)
            for given, rows in terms:
                if given.component == c:
                    part = from_tucker(team, given.spectrum.core, rows).values
                    if given.face and given.face[0] == c:
                        flux += part
                        part *= -gradient
                    load += part
            symbol = functools.reduce(np.add, [along(v, a, ndim) for a, v in enumerate(values)])
            symbol[symbol == 0] = np.inf
            load /= symbol
            self._velocity.append(Slabs(team, self.shape, load))
            flux += gradient * load
            residual -= Slabs(team, self.shape, flux).multiplied(turns).values
        self._residual = residual

    def measure(self, aims: Aims) -> Residual:
        def norms() -> tuple[float, float]:
            self._flow()
            residual = self._system.without_kernel(self._residual)
            return self._system.norm(residual), self._system.norm(
                self._system.precondition(residual)
            )

        norm, preconditioned = self.small.run(norms, self.budget)
        if self.is_zero and norm > 100 * aims.residual:  # Not the answer, so not worth a check.
            return Residual(norm, preconditioned, 0.0)
        check = self._check

        def defect() -> float:
            residual = Slabs(self.small.team, self.shape, self._residual)
            return check.defect(self._pressure, self._velocity, residual)

        return Residual(norm, preconditioned, CHECK_MARGIN * self.small.run(defect, self.budget))

    def correct(self, aims: Aims) -> None:
        def solve() -> tuple[Array, list[Array]]:
            self._velocity = []
            pressure = from_tucker(self.small.team, *self._pressure).values
            residual = self._system.without_kernel(self._residual)
            return self.small.solve(self._system, pressure, residual, aims, self.budget)

        with self.run.phase("subspace"):
            self._pressure = self.small.run(solve, self.budget)
        self._require_rank(self._pressure[0])
        self.is_zero, self.norm = False, self.comm.broadcast(dense.norm(self._pressure[0]))

    def state(self) -> State:
        pressure = None if self.is_zero else self.spectrum(0.0).tensor
        return self.run.state(pressure, self.budget.promise.sizes.rhs)

    def velocity_space(self, axis: int) -> Space:
        return cosine_space(self.problem, axis)

    def velocity(self, axis: int, error: float) -> Approximation:
        def truncated() -> tuple[Array, list[Array], float]:
            return truncate(self._velocity[axis], error, self.budget.max_rank)

        core, kept, lost = self.small.run(truncated, self.budget)
        self._require_rank(core)
        bases = replaced([s.bases.sliding for s in self.spaces], axis, self.spaces[axis].node_basis)
        norm = self.comm.broadcast(dense.norm(core))
        if norm <= error:
            return Approximation(self._zero(), 0.0, math.hypot(norm, lost))
        return Approximation(self._tensor(core, bases, kept, axis), norm, lost)

    def spectrum(self, error: float) -> Approximation:
        """The final pressure; `error` is what it may lose."""
        core, kept = self._pressure
        if self.norm <= error:
            return Approximation(self._zero(), 0.0, self.norm)
        lost = 0.0
        if error:
            core, fewer, lost = self.comm.on_root(dense.truncate, core, error, self.budget.max_rank)
            kept = [old @ new for old, new in zip(kept, fewer, strict=True)]
        bases = [space.bases.pressure for space in self.spaces]
        return Approximation(self._tensor(core, bases, kept, None), self.norm, lost)

    def _require_rank(self, core: Array) -> None:
        if self.problem.case.solver.gives_up and max(core.shape) >= self.budget.max_rank:
            raise RankExceeded

    def _zero(self) -> Tensor:
        return constant(self.comm, self.problem.case.cells, 0.0)

    def _tensor(
        self, core: Array, bases: Sequence[Array], kept: Sequence[Array], node_axis: int | None
    ) -> Tensor:
        factors = (
            space.combined(basis @ part, a == node_axis)
            for a, (space, basis, part) in enumerate(zip(self.spaces, bases, kept, strict=True))
        )
        return Tensor(self.comm, self.problem.case.cells, core, tuple(factors))
