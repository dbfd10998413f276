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
from mpilr.engines.adaptive import reviews
from mpilr.engines.adaptive.flow.inertia import Inertia
from mpilr.engines.adaptive.flow.integrals import Integrals
from mpilr.engines.adaptive.flow.model import FlowModel
from mpilr.engines.adaptive.flow.moments import MomentsInBases
from mpilr.engines.adaptive.flow.potentials import Potentials
from mpilr.engines.adaptive.flow.pressure import PressureFit
from mpilr.engines.adaptive.flow.small_heat import SmallHeat
from mpilr.engines.adaptive.flow.space import Flow, FlowSpace
from mpilr.engines.adaptive.flow.states import cores_of, mover, narrowed, unknown_norms
from mpilr.engines.adaptive.residual import TensorLoad, tested_loads
from mpilr.engines.adaptive.system import SmallSystem, SortedSystem
from mpilr.engines.flow_dynamics import FlowStepping
from mpilr.engines.moments import Recent
from mpilr.equations.flow.problem import FlowProblem
from mpilr.equations.flow.scales import Sizes
from mpilr.operators.stencil import Bases, applied
from mpilr.operators.system import Load, Operand
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_rows
from mpilr.stepping.dynamics import Aims, Dynamics, Extent, Implicit, Review, Step
from mpilr.tensor import dense
from mpilr.tensor.hadamard import multiplied
from mpilr.tensor.skeleton import Accuracy
from mpilr.tensor.slabs import Term, as_tensor
from mpilr.tensor.tucker import summed

# Of the rates for which preconditioners are made.
RATE_RATIO = 1.5
# A pressure counts for at least this share of the viscous stress of its flow.
LEAST_PRESSURE = 0.1


class Given(NamedTuple):
    """The data of a moment, in the bases."""

    loads: Array  # own rows
    brought: SmallSystem | None  # the heat that a velocity brings through the walls
    walls: list[Array]
    divergence: Array


class FlowDynamics(FlowStepping):
    """A state has the moving fields' cores along its second axis. Every process has it whole."""

    moments: MomentsInBases

    def __init__(self, moments: MomentsInBases, space: FlowSpace, typical: Sequence[Array]) -> None:
        """The states that are to come should be like the `typical` ones."""
        super().__init__(moments)
        self._typical, self.space = typical, space
        problem, self._team = moments.first, space.team.comm
        self._rows, self._ndim = own_rows(self._team, space.shape[0]), problem.case.ndim
        self._names = problem.moving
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
        fluxes, accuracy = self.moments.first.system.fluxes, self.moments.accuracy
        return Inertia(fluxes, self._bases, self._typical, accuracy)

    @functools.cached_property
    def _bases(self) -> dict[str, Bases]:
        return dict(zip(self._names, [*self.space.bases, self.space.centres], strict=False))

    @functools.cached_property
    def _heat(self) -> SmallHeat | None:
        return SmallHeat(self.moments, self.space) if self.moments.first.heat else None

    @functools.cached_property
    def _pressure_fit(self) -> PressureFit:
        return PressureFit(self.space)

    def _small_systems(self, problem: FlowProblem) -> tuple[SmallSystem, SmallSystem]:
        """(for any velocity; a quicker one for those that vanish across the walls)."""
        system, space = self.moments.operator(problem), self.space

        def projected() -> tuple[SortedSystem, SmallSystem, SmallSystem]:
            iterate = space.at_rest(problem.goal)
            free = {name: space.free_columns(c) for c, name in enumerate(problem.components)}
            whole = SmallSystem(system, iterate, {}, self._team)
            return system, whole, SmallSystem(system, iterate, {}, self._team, free)

        return self._operators.get(id(system), projected)[1:]

    def _in_bases(self, problem: FlowProblem) -> Given:
        space, parts = self.space, []
        given = [
            *problem.system.loads,
            *(Load(x.test, x.load) for x in problem.system.forms if x.load),
        ]
        for name, bases in self._bases.items():
            loads = [
                TensorLoad(load.test.stencils, as_tensor(load.term) * load.weight(problem.goal))
                for load in given
                if load.test.field == name
            ]
            total = tested_loads(self._team, loads, [load.rows(bases) for load in loads])
            parts.append(np.zeros(space.shape)[self._rows] + total)
        walls = list(map(space.coordinates, problem.walls, space.axes))
        divergence = space.coordinates(problem.divergence, None)
        brought = self._heat.brought(problem) if self._heat else None
        return Given(np.stack(parts, axis=1), brought, walls, divergence)

    def _drive(self, equation: Implicit) -> Callable[[], Array]:
        """A function for the team, which gives own rows of the loads and the explicit terms."""
        problem, carrier = self.moments.problem(equation.moment), equation.carrier
        given = self._given.get(problem, lambda: self._in_bases(problem))
        if carrier is None:
            return lambda: given.loads
        inertia = self._inertia

        def drive() -> Array:
            total = given.loads + problem.goal * inertia(self._team, carrier)
            return total - _applied(given.brought, carrier[self._rows]) if given.brought else total

        return drive

    def _residual(self, equation: Implicit) -> Callable[[Array, Array], Array]:
        """Another: from the drive and a whole state to own rows of the momentum's residual."""
        problem, heat, ndim = self.moments.problem(equation.moment), self._heat, self._ndim
        system, shift = self._small_systems(problem)[0], problem.density * equation.rate

        def residual(drive: Array, state: Array) -> Array:
            total = drive[:, :ndim] - _applied(system, state[self._rows, :ndim])
            change = state - equation.past
            for c, mass in enumerate(self._masses):
                own = (change[self._rows, c], mass) if c else (change[:, c], mass[self._rows])
                total[:, c] -= shift * dense.multiply_axis(*own, c)
            if heat and heat.lift:
                total -= _applied(heat.lift, state[self._rows])[:, :ndim]
            return total

        return residual

    def _preconditioner(self, problem: FlowProblem, rate: float) -> Potentials:
        shift = problem.density * rate
        near = reviews.near_rate(shift, RATE_RATIO) if shift else 0.0
        return self._preconditioners.get(
            near, lambda: Potentials(self.space, self.moments.media(near), problem.is_singular)
        )

    def solve(self, equation: Implicit, guess: Array, error: Array) -> Array:
        problem, team, ndim = self.moments.problem(equation.moment), self._team, self._ndim
        drive_of, residual_of = self._drive(equation), self._residual(equation)
        system, shift = self._small_systems(problem)[1], problem.density * equation.rate
        given = self._given.get(problem, lambda: self._in_bases(problem))
        precondition, allowed = (
            self._preconditioner(problem, equation.rate),
            self.moments.allowed(error),
        )
        warming = self._heat.solver(equation) if self._heat else None

        def solved() -> Array:
            drive, state = drive_of(), guess.copy()
            velocity = self.space.admissible(cores_of(guess)[:ndim], given.walls, given.divergence)
            state[:, :ndim] = np.stack(velocity, axis=1)
            if warming:
                state[:, ndim] += warming(drive[:, ndim], state[:, ndim], allowed[1])
            state[:, :ndim] += reviews.step_correction(
                team,
                lambda part: _applied(system, part) + shift * part,
                *(precondition, residual_of(drive, state), allowed[0]),
            )
            return state

        state = self.space.team.run(solved)
        for c in filter(problem.is_singular.__getitem__, self.space.axes):
            state[:, c] = self.space.centred(state[:, c], c)
        return state

    def norms(self, state: Array) -> Array:
        return unknown_norms(self.space, state) / self.moments.units

    def _extents(self, state: Array) -> list[Extent]:
        velocity, extents = cores_of(state)[: self._ndim], []
        means = self._in_cores.means(velocity)
        rest = self.space.norm(velocity) ** 2 - np.square(means).sum()
        extents.append(Extent(means, math.sqrt(max(rest, 0.0))))
        if self._heat:
            temperature, ones = state[:, -1], [modes.constant[None] for modes in self.space.modes]
            variation = dense.norm(self.space.centred(temperature, None))
            extents.append(Extent(dense.multiply_axes(temperature, ones).ravel(), variation))
        return self.comm.broadcast(extents)

    def _pressure(self, step: Step) -> Array:
        """Over the viscosity."""
        drive_of, residual_of = self._drive(step.equation), self._residual(step.equation)
        fit, accuracy = self._pressure_fit, self.moments.accuracy
        return self.space.team.run(
            lambda: gathered(self._team, fit(residual_of(drive_of(), step.state), accuracy))
        )

    def _unknowns(self, state: Array) -> dict[str, Term]:
        tensors = map(self.space.tensor, cores_of(state), [*self.space.axes, None])
        return dict(zip(self._names, tensors, strict=True))

    def _pressure_term(self, step: Step) -> Term:
        return self.space.tensor(self.space.levelled(self._pressure(step)), None)

    def _integrals(self, state: Array) -> tuple[dict[str, float], float]:
        velocity = cores_of(state)[: self._ndim]
        return self._in_cores.fluxes(velocity), self._in_cores.square(velocity)

    def review(self, steps: Sequence[Step], kept: Sequence[Array], aims: Aims) -> Review:
        if self.moments.is_whole_grid:
            return super().review(steps, kept, aims)
        model = self._polished(steps[-1], aims)
        to_wider, better = mover(self.space, model.space), np.stack(model.flow.moving, axis=1)
        correction = better - to_wider(steps[-1].state)
        states = [better, *map(to_wider, reviews.sampled_states(steps, kept))]
        space = narrowed(model, states, self.moments.allowed(aims.limit))
        other = FlowDynamics(self.moments, space, list(map(mover(model.space, space), states)))
        return Review(
            error=unknown_norms(model.space, correction) / self.moments.units,
            dynamics=other,
            moved=mover(self.space, other.space),
            fields=model.problem.with_temperature(model.fields(0.0)) if aims.is_stored else {},
        )

    def _explicit_loads(self, problem: FlowProblem, carrier: Array) -> list[Load]:
        """By the cross on the fine grid, so that a review checks the interpolation too."""
        accuracy, loads = Accuracy(self.moments.accuracy, 0.0, limits.RANK), []
        parts = zip(self._names, cores_of(carrier), self.space.axes, strict=False)
        tensors = {name: self.space.rounded(core, c, accuracy.relative) for name, core, c in parts}
        if self._heat:  # Its slope would magnify what is rounded away.
            tensors["T"] = self.space.tensor(carrier[:, -1], None)

        def at(operand: Operand) -> Term:
            return applied(operand.stencils, tensors[operand.field])

        for flux in problem.system.fluxes:
            first = at(flux.first)
            second = first if flux.first == flux.second else at(flux.second)
            product = multiplied(first, second, accuracy)[0].tensor * flux.weight(problem.goal)
            loads += [Load(test, product) for test in flux.tests]
        for form in (form for form in problem.system.forms if form.is_carried):
            product = multiplied(form.coefficient, at(form.trial), accuracy)[0].tensor
            loads.append(Load(form.test, product * -form.weight(problem.goal)))
        return loads

    def _polished(self, step: Step, aims: Aims) -> FlowModel:
        problem, rate = self.moments.problem(step.equation.moment), 1 / aims.duration
        pull, carrier = self._unknowns(rate * step.state - step.slope), step.equation.carrier
        explicit = [] if carrier is None else self._explicit_loads(problem, carrier)
        model = self.moments.steady_model(problem, rate, pull, explicit)
        model.take(Flow.of(cores_of(step.state), self._pressure(step)), self.space)
        speed, *warmth = aims.scale * self.moments.units
        stress = LEAST_PRESSURE * speed / problem.width
        model.least_scales = Sizes(speed, stress if aims.is_stored else math.inf, *warmth)
        reviews.polish(model, model.run, self.moments.settings, aims)
        return model


def started(
    moments: MomentsInBases, time: float, fields: Mapping[str, Term]
) -> tuple[Dynamics, Array]:
    """With the state of those fields, or of the initial ones. Collective."""
    model = moments.projected(time, fields or moments.first.guess)
    state, space = np.stack(model.flow.moving, axis=1), model.space
    if not moments.is_whole_grid:
        sizes = unknown_norms(space, state) / moments.units
        limit = reviews.DROPPED_SHARE * np.maximum(
            moments.settings.tolerance * sizes, moments.noise
        )
        space = narrowed(model, [state], moments.allowed(limit))
    state = mover(model.space, space)(state)
    return FlowDynamics(moments, space, [state]), state


def _applied(system: SmallSystem, part: Array) -> Array:
    return np.stack(system.apply(cores_of(part)), axis=1)
