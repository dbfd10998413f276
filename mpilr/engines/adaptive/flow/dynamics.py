"""A flow in time, in bases that grow and shrink, among velocities with the right divergence.

A step is a solve by conjugate gradients that needs no pressure. That is found only when it is
asked for.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mpilr import limits
from mpilr.arrays import Array
from mpilr.engines.adaptive import bases as basis
from mpilr.engines.adaptive import reviews
from mpilr.engines.adaptive.flow.inertia import Inertia
from mpilr.engines.adaptive.flow.integrals import Integrals
from mpilr.engines.adaptive.flow.model import FlowModel
from mpilr.engines.adaptive.flow.moments import MomentsInBases
from mpilr.engines.adaptive.flow.potentials import Potentials
from mpilr.engines.adaptive.flow.pressure import PressureFit
from mpilr.engines.adaptive.flow.space import Flow, FlowSpace
from mpilr.engines.adaptive.residual import TensorLoad, tested_loads
from mpilr.engines.adaptive.system import SmallSystem, SortedSystem
from mpilr.engines.flow_dynamics import FlowStepping
from mpilr.engines.moments import Recent
from mpilr.equations.flow.problem import FlowProblem
from mpilr.equations.flow.scales import Sizes
from mpilr.errors import GaveUp
from mpilr.linear.krylov import MOST_ITERATIONS, conjugate_gradients
from mpilr.operators.stencil import applied
from mpilr.operators.system import Load
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_rows
from mpilr.stepping.dynamics import Aims, Dynamics, Extent, Implicit, Review, Step
from mpilr.tensor import cores, dense
from mpilr.tensor.hadamard import multiplied
from mpilr.tensor.skeleton import Accuracy
from mpilr.tensor.slabs import Term, as_tensor
from mpilr.tensor.tucker import summed

# Of the rates for which preconditioners are made.
RATE_RATIO = 1.5
# A solve leaves at most this share of its guess's residual, and at least that.
LOOSEST, FINEST = 0.1, 1e-13
# A pressure counts for at least this share of the viscous stress of its flow.
LEAST_PRESSURE = 0.1


class Given(NamedTuple):
    """The data of a moment, in the bases."""

    loads: Array  # own rows
    walls: list[Array]
    divergence: Array


class FlowDynamics(FlowStepping):
    """A state has the velocity's cores along its second axis. Every process has it whole."""

    moments: MomentsInBases

    def __init__(self, moments: MomentsInBases, space: FlowSpace, typical: Sequence[Array]) -> None:
        """The states that are to come should be like the `typical` ones."""
        super().__init__(moments)
        self._typical, self.space = typical, space
        problem, self._team = moments.first, space.team.comm
        self._rows, self._names = own_rows(self._team, space.shape[0]), problem.components
        if not moments.is_whole_grid:
            self.windows = reviews.WINDOWS
            reviews.require_rank(self.rank, moments.settings)
        nodes = [modes.nodes for modes in space.modes]
        weighted = [modes.line.weighting(modes.nodes) for modes in space.modes]
        self._masses = summed(self.comm, [w.T @ x for w, x in zip(weighted, nodes, strict=True)])
        self._in_cores = Integrals(space)
        self._given, self._preconditioners = Recent[Given](2), Recent[Potentials](2)
        self._operators = Recent[tuple[SortedSystem, SmallSystem, SmallSystem]](1)

    @property
    def rank(self) -> int:
        return max(modes.count - modes.spare for modes in self.space.modes)

    @functools.cached_property
    def _inertia(self) -> Inertia:
        bases = dict(zip(self._names, self.space.bases, strict=True))
        return Inertia(
            self.moments.first.system.fluxes, bases, self._typical, self.moments.accuracy
        )

    @functools.cached_property
    def _pressure_fit(self) -> PressureFit:
        return PressureFit(self.space)

    def _small_systems(self, problem: FlowProblem) -> tuple[SmallSystem, SmallSystem]:
        """(for any velocity; a quicker one for those that vanish across the walls)."""
        system, space = self.moments.operator(problem), self.space

        def projected() -> tuple[SortedSystem, SmallSystem, SmallSystem]:
            zero = np.zeros(space.shape)
            iterate = space.iterate(Flow([zero] * len(space.axes), zero), problem.inertia)
            free = {name: space.free_columns(c) for c, name in enumerate(self._names)}
            whole = SmallSystem(system, iterate, {}, self._team)
            return system, whole, SmallSystem(system, iterate, {}, self._team, free)

        return self._operators.get(id(system), projected)[1:]

    def _in_bases(self, problem: FlowProblem) -> Given:
        space, parts = self.space, []
        for name, bases in zip(self._names, space.bases, strict=True):
            loads = [
                TensorLoad(load.test.stencils, as_tensor(load.term) * load.weight(problem.inertia))
                for load in problem.system.loads
                if load.test.field == name
            ]
            total = tested_loads(self._team, loads, [load.rows(bases) for load in loads])
            parts.append(np.zeros(space.shape)[self._rows] + total)
        walls = list(map(space.coordinates, problem.walls, space.axes))
        divergence = space.coordinates(problem.divergence, None)
        return Given(np.stack(parts, axis=1), walls, divergence)

    def _residual(self, equation: Implicit) -> Callable[[Array], Array]:
        """A function for the team, from a whole velocity to own rows of what it leaves."""
        problem = self.moments.problem(equation.moment)
        given = self._given.get(problem, lambda: self._in_bases(problem))
        system, shift = self._small_systems(problem)[0], self.moments.density * equation.rate
        inertia = self._inertia if equation.carrier is not None else None

        def residual(state: Array) -> Array:
            total, change = given.loads - _applied(system, state[self._rows]), state - equation.past
            for c, mass in enumerate(self._masses):
                own = (change[self._rows, c], mass) if c else (change[:, c], mass[self._rows])
                total[:, c] -= shift * dense.multiply_axis(*own, c)
            if inertia and equation.carrier is not None:
                total += problem.inertia * inertia(self._team, equation.carrier)
            return total

        return residual

    def solve(self, equation: Implicit, guess: Array, error: float) -> Array:
        problem, team = self.moments.problem(equation.moment), self._team
        residual_of, system = self._residual(equation), self._small_systems(problem)[1]
        given = self._given.get(problem, lambda: self._in_bases(problem))
        shift = self.moments.density * equation.rate
        near, medium = reviews.near_rate(shift, RATE_RATIO), self.moments.equation.medium
        precondition = self._preconditioners.get(
            near, lambda: Potentials(self.space, medium.shifted(near).media, problem.is_singular)
        )

        def solved() -> Array:
            velocity = self.space.admissible(_components(guess), given.walls, given.divergence)
            residual = residual_of(start := np.stack(velocity, axis=1))
            if not 0 < (size := cores.norm(team, precondition(residual))) < math.inf:
                return np.full_like(start, math.nan) if size else start
            share = float(np.clip(error / size, FINEST, LOOSEST))
            found = conjugate_gradients(
                team,
                lambda part: _applied(system, part) + shift * part,
                *(precondition, residual, share, MOST_ITERATIONS),
            )
            if not found.is_converged and found.iterations >= MOST_ITERATIONS:
                raise GaveUp("the iteration has stalled")
            return start + gathered(team, found.solution)

        return self.space.team.run(solved)

    def norm(self, state: Array) -> float:
        return self.space.norm(_components(state))

    def extent(self, state: Array) -> Extent:
        means = self._in_cores.means(_components(state))
        rest = self.norm(state) ** 2 - np.square(means).sum()
        return self.comm.broadcast(Extent(means, math.sqrt(max(rest, 0.0))))

    def _pressure(self, step: Step) -> Array:
        """Over the viscosity."""
        residual_of, fit = self._residual(step.equation), self._pressure_fit
        return self.space.team.run(
            lambda: gathered(self._team, fit(residual_of(step.state), self.moments.accuracy))
        )

    def fields(self, state: Array) -> dict[str, Term]:
        tensors = map(self.space.tensor, _components(state), self.space.axes)
        return dict(zip(self._names, tensors, strict=True))

    def _pressure_term(self, step: Step) -> Term:
        return self.space.tensor(self.space.levelled(self._pressure(step)), None)

    def _integrals(self, state: Array) -> tuple[dict[str, float], float]:
        velocity = _components(state)
        return self._in_cores.fluxes(velocity), self._in_cores.square(velocity)

    def review(self, steps: Sequence[Step], kept: Sequence[Array], aims: Aims) -> Review:
        if self.moments.is_whole_grid:
            return super().review(steps, kept, aims)
        model = self._polished(steps[-1], aims)
        to_wider, better = _mover(self.space, model.space), np.stack(model.flow.velocity, axis=1)
        correction = better - to_wider(steps[-1].state)
        states = [better, *map(to_wider, reviews.sampled_states(steps, kept))]
        space = _narrowed(model, states, aims)
        other = FlowDynamics(self.moments, space, list(map(_mover(model.space, space), states)))
        return Review(
            error=model.space.norm(_components(correction)),
            dynamics=other,
            moved=_mover(self.space, other.space),
            fields=model.fields(0.0) if aims.is_stored else {},
        )

    def _true_inertia(self, carrier: Array) -> list[Load]:
        """By the cross on the fine grid, so that a review checks the interpolation too."""
        accuracy, loads = Accuracy(self.moments.accuracy, 0.0, limits.RANK), []
        parts = zip(self._names, _components(carrier), self.space.axes, strict=True)
        tensors = {name: self.space.rounded(core, c, accuracy.relative) for name, core, c in parts}
        for flux in self.moments.first.system.fluxes:
            first, second = (
                applied(x.stencils, tensors[x.field]) for x in (flux.first, flux.second)
            )
            product, _ = multiplied(first, first if flux.first == flux.second else second, accuracy)
            loads += [Load(test, product.tensor, is_scaled=True) for test in flux.tests]
        return loads

    def _polished(self, step: Step, aims: Aims) -> FlowModel:
        problem, rate = self.moments.problem(step.equation.moment), 1 / aims.duration
        pull, carrier = self.fields(rate * step.state - step.slope), step.equation.carrier
        inertia = [] if carrier is None else self._true_inertia(carrier)
        model = self.moments.steady_model(problem, rate, list(pull.values()), inertia)
        model.take(Flow(_components(step.state), self._pressure(step)), self.space)
        stress = LEAST_PRESSURE * aims.scale / problem.width
        model.least_scales = Sizes(aims.scale, stress if aims.is_stored else math.inf)
        reviews.polish(model, model.run, self.moments.settings, aims)
        return model


def started(
    moments: MomentsInBases, time: float, fields: Mapping[str, Term]
) -> tuple[Dynamics, Array]:
    """With the state of those fields, or of the initial velocity. Collective."""
    model = moments.projected(time, fields or moments.first.guess)
    state, space = np.stack(model.flow.velocity, axis=1), model.space
    if not moments.is_whole_grid:
        scale = model.norms.velocity
        aims = Aims(scale, reviews.DROPPED_SHARE * moments.settings.tolerance * scale, 0.0)
        space = _narrowed(model, [state], aims)
    state = _mover(model.space, space)(state)
    return FlowDynamics(moments, space, [state]), state


def _narrowed(model: FlowModel, states: Sequence[Array], aims: Aims) -> FlowSpace:
    """The least of the model's space that holds those states. Collective."""
    space, jobs = model.space, []
    for a, (modes, stiffness) in enumerate(zip(space.modes, space.stiffness, strict=True)):
        fibres = [dense.unfold(x, a) for state in states for x in _components(state)]
        # The component along the axis is held through its differences.
        length = modes.line.axis.length
        for own in range(a, len(fibres), len(space.axes)):
            fibres[own] = fibres[own] * modes.slopes[:, None] * (length / (math.pi * modes.count))
        inner = slice(modes.spare, None)
        error = reviews.DROPPED_SHARE * aims.limit
        jobs.append((stiffness[inner, inner], np.hstack(fibres)[inner], error, length))
    pairs = zip(space.modes, space.comm.dealt(basis.leading, jobs), strict=True)
    return model.space_with([modes.centres[:, modes.spare :] @ turn for modes, turn in pairs])


def _mover(old: FlowSpace, new: FlowSpace) -> Callable[[Array], Array]:
    """From a state in one space to its projection on another. Collective."""
    transfers = new.transfers(old)
    return lambda state: np.stack(new.moved_velocity(_components(state), old, transfers), axis=1)


def _components(state: Array) -> list[Array]:
    return list(np.ascontiguousarray(state.swapaxes(0, 1)))


def _applied(system: SmallSystem, part: Array) -> Array:
    return np.stack(system.apply(_components(part)), axis=1)
