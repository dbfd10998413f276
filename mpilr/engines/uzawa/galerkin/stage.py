"""The Galerkin solve, as a stage of the Stokes loop."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mpilr.arrays import EPSILON, Array, replaced
from mpilr.case.equations import SEMI_STAGGERED
from mpilr.control.run import Iteration, Run
from mpilr.engines.uzawa.error_control import ErrorControl, SchurResidual, Tolerances
from mpilr.engines.uzawa.galerkin.check import Check
from mpilr.engines.uzawa.galerkin.inputs import Input, Seeds, Unsuited, cosine_space, inputs, seeds
from mpilr.engines.uzawa.galerkin.space import AxisSpace, axis_spaces
from mpilr.engines.uzawa.small import SmallAxis, SmallSchur, improve
from mpilr.engines.uzawa.stage import PressureStage
from mpilr.grid.space import Space
from mpilr.parallel.rows import own_rows
from mpilr.tensor import cores, dense
from mpilr.tensor.skeleton import RankExceeded
from mpilr.tensor.tucker import Approximation, Tensor, constant

# With more columns of data along an axis, or more entries in the small problem (by the number of
# axes), crosses of the residual find a smaller space sooner.
MOST_SEEDS, MOST_ENTRIES = 64, {2: 500**2, 3: 5 * 10**6}
# More columns pay where the spaces will serve many solves.
MOST_REUSED_SEEDS = 1000
# The shares of the residual's aim that the walls' and the data's columns may miss.
WALL_SHARE, DATA_SHARE = 0.7, 1e-4
# Times the cells along an axis: about the least that the check can confirm.
FINEST_CHECK = 2 * EPSILON
# The check is an estimate; this multiple of it is taken as the bound.
CHECK_MARGIN = 1.5


@dataclass
class Reusable:
    """What one solve leaves for the next on the same grid and faces."""

    spaces: list[AxisSpace] = field(default_factory=list)
    pressure: tuple[Array, list[Array]] | None = None  # a core, and its bases in those spaces


class GalerkinStage(PressureStage):
    """Holds the pressure so far, and the velocity that it drives. All methods are collective.

    Raises `Unsuited` on construction if the problem is not for it.
    """

    def __init__(self, control: ErrorControl, run: Run, kept: Reusable | None) -> None:
        super().__init__(control, run)
        problem = self.problem
        columns = sum(max(term.ranks) for data in problem.sources for term in data.terms)
        size, most = control.sizes.rhs, MOST_REUSED_SEEDS if kept else MOST_SEEDS
        is_too_fine = self.settings.tolerance < FINEST_CHECK * max(problem.case.cells)
        if problem.case.layout == SEMI_STAGGERED or columns > most or is_too_fine or not size:
            raise Unsuited
        self.inputs, self._kept = list(inputs(problem)), kept or Reusable()
        self.is_reused = bool(self._kept.spaces)
        self.spaces = self._kept.spaces = self._kept.spaces or self._chosen_spaces()
        self.shape = tuple(len(space.bases.turn) for space in self.spaces)
        self.team = cores.Team(self.comm, self.shape)
        self._rows = [self._coordinates(given) for given in self.inputs]
        self._pressure = np.zeros((1,) * len(self.shape)), [np.zeros((m, 1)) for m in self.shape]
        # These are the team's.
        self._velocity: list[Array] = []
        self._residual = np.empty(0)

    def _chosen_spaces(self) -> list[AxisSpace]:
        problem, control = self.problem, self.control
        by_axis: list[list[Seeds]] = [[] for _ in problem.components]
        for given in self.inputs:
            for axis, found in seeds(problem, given).items():
                by_axis[axis].append(found)
        lines = list(zip(problem.pressure_space.lines, problem.wall_space.lines, strict=True))
        residual = control.tolerances().residual
        accuracy = min(WALL_SHARE * residual / control.sizes.rhs, 1e-3)
        aim, most = DATA_SHARE * residual, MOST_ENTRIES[len(lines)]
        return axis_spaces(self.comm, lines, by_axis, accuracy, aim, problem.shift, most)

    def discard(self) -> None:
        """Keep nothing for a later solve."""
        self._kept.spaces, self._kept.pressure = [], None

    def _coordinates(self, given: Input) -> list[Array]:
        """For each axis, an input's factor in the basis of the equation that it enters."""
        rows = []
        for axis, space in enumerate(self.spaces):
            bases = space.bases
            if axis in given.axes:
                on_nodes = axis == given.component
                basis = space.node_basis if on_nodes else bases.sliding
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
    def _system(self) -> SmallSchur:
        axes = [
            SmallAxis(s.bases.pressure_values, s.bases.sliding_values, s.bases.turn)
            for s in self.spaces
        ]
        return SmallSchur(self.team.comm, axes, self.problem.preconditioner)

    @functools.cached_property
    def _check(self) -> Check:
        spaces = [component.space for component in self.problem.components]
        least = [0.0 if space.has_constant else space.smallest_eigenvalue() for space in spaces]
        return Check(self.spaces, self.inputs, least, self.problem.shift)

    def _flow(self) -> tuple[float, float]:
        """Find the velocity that the pressure drives, and the residual: (`|r|`, `|M r|`)."""
        team, system, (core, kept) = self.team.comm, self._system, self._pressure
        terms = list(zip(self.inputs, self._rows, strict=True))
        residual, self._velocity = np.zeros(system.own_shape), []
        for given, rows in terms:
            if given.component is None:
                residual += cores.expand(team, given.spectrum.core, rows)
        for c, space in enumerate(self.spaces):
            values = system.mesh(system.bases(c))
            gradient = np.sqrt(values[c])
            load = cores.expand(team, core, replaced(kept, c, space.bases.turn @ kept[c]))
            load *= gradient
            outflow: Array | float = 0.0
            for given, rows in terms:
                if given.component == c:
                    part = cores.expand(team, given.spectrum.core, rows)
                    if given.face and given.face[0] == c:
                        outflow, part = outflow + part, -gradient * part
                    load += part
            symbol = sum(values, np.array(system.shift))
            self._velocity.append(np.divide(load, symbol, out=symbol, where=symbol > 0))
            flux = np.multiply(gradient, self._velocity[c], out=load)
            flux += outflow
            residual -= cores.multiply(team, flux, space.bases.turn.T, c)
        self._residual = residual
        norm, preconditioned = system.measured(system.without_kernel(residual))
        return norm, system.norm(preconditioned)

    def measure(self, tolerances: Tolerances) -> SchurResidual:
        norm, preconditioned = self.team.run(self._flow)
        if self.is_zero and norm > 100 * tolerances.residual:
            return SchurResidual(norm, preconditioned, 0.0)  # Not the answer, so not worth a check.
        flow = self.team.comm, self._pressure, self._velocity, self._residual
        defect = self.team.run(functools.partial(self._check.defect, *flow))
        return SchurResidual(norm, preconditioned, CHECK_MARGIN * defect)

    def correct(self, tolerances: Tolerances) -> None:
        def solve() -> tuple[Array, list[Array], list[Iteration]]:
            if self.is_zero and self._kept.pressure:
                zero, self._pressure = self._pressure, self._kept.pressure
                if self._flow()[0] > self.control.sizes.rhs:
                    self._pressure = zero
                    self._flow()
            self._velocity = []
            pressure = cores.expand(self.team.comm, *self._pressure)
            residual = self._system.without_kernel(self._residual)
            return improve(self._system, pressure, residual, tolerances, self)

        with self.run.phase("subspace"):
            core, kept, self.run.history = self.team.run(solve)
        self._require_rank(core)
        self._pressure = self._kept.pressure = core, kept
        self.is_zero, self.norm = False, self.comm.broadcast(dense.norm(core))

    def velocity_space(self, axis: int) -> Space:
        return cosine_space(self.problem, axis)

    def velocity(self, axis: int, error: float) -> Approximation:
        def truncated() -> tuple[Array, list[Array], float]:
            return cores.truncate(
                self.team.comm, self._velocity[axis], error, self.settings.max_rank
            )

        core, kept, lost = self.team.run(truncated)
        self._require_rank(core)
        bases = replaced([s.bases.sliding for s in self.spaces], axis, self.spaces[axis].node_basis)
        norm = self.comm.broadcast(dense.norm(core))
        if norm <= error:
            return Approximation(self._zero(), 0.0, math.hypot(norm, lost))
        return Approximation(self._tensor(core, bases, kept, axis), norm, lost)

    def spectrum(self, error: float) -> Approximation:
        core, kept = self._pressure
        if self.norm <= error:
            return Approximation(self._zero(), 0.0, self.norm)
        lost = 0.0
        if error:
            team, part = self.team.comm, core[own_rows(self.team.comm, len(core))]
            core, fewer, lost = self.team.run(
                lambda: cores.truncate(team, part, error, self.settings.max_rank)
            )
            kept = [old @ new for old, new in zip(kept, fewer, strict=True)]
        bases = [space.bases.sliding for space in self.spaces]
        return Approximation(self._tensor(core, bases, kept, None), self.norm, lost)

    def _require_rank(self, core: Array) -> None:
        if self.settings.gives_up and max(core.shape) >= self.settings.max_rank:
            raise RankExceeded

    def _zero(self) -> Tensor:
        return constant(self.comm, self.problem.pressure_space.modes, 0.0)

    def _tensor(
        self, core: Array, bases: Sequence[Array], kept: Sequence[Array], node_axis: int | None
    ) -> Tensor:
        factors = (
            space.combined(basis @ part, a == node_axis)
            for a, (space, basis, part) in enumerate(zip(self.spaces, bases, kept, strict=True))
        )
        return Tensor(self.comm, self.problem.pressure_space.modes, core, tuple(factors))
