"""A flow in growing bases, as a model for the loop."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from mpilr import limits
from mpilr.arrays import EPSILON, Array
from mpilr.control.run import Run, State
from mpilr.control.verdict import error_scale
from mpilr.engines.adaptive.flow.columns import Columns
from mpilr.engines.adaptive.flow.equation import FlowEquation
from mpilr.engines.adaptive.flow.integrals import Integrals
from mpilr.engines.adaptive.flow.small import SmallFlow
from mpilr.engines.adaptive.flow.space import Flow, FlowSpace
from mpilr.engines.adaptive.loop import LEAST_GAIN, Defect, Step
from mpilr.engines.adaptive.residual import Residual, Sketch
from mpilr.engines.boldness import LAW_ACCURACY, Boldness
from mpilr.equations.flow.scales import Sizes, error_scales
from mpilr.linear.separable import Separable
from mpilr.nonlinear.newton import Diverged
from mpilr.tensor import dense, rounding, slabs
from mpilr.tensor.hadamard import multiplied
from mpilr.tensor.skeleton import Accuracy
from mpilr.tensor.slabs import Term, as_tensor
from mpilr.tensor.tucker import Tensor

# By the number of axes: the columns past which the bases are trimmed.
BUDGETS = {2: 420, 3: 130}
# What is trimmed away is smaller than it need be, by the cells of an axis over this number.
TRIMMED_CELLS = 30
# A small solve aims to leave this share of the tolerance, within that range of its residual.
TOLERANCE_SHARE, SMALL_ACCURACY, SMALL_ITERATIONS = 0.1, (1e-3, 0.05), 2000
# On the way to the goal, it leaves at least this share.
STAGE_ACCURACY = 0.02
# So it does in a step of pseudo-time, whose rate is above this share of diffusion's.
RELAXING = 0.01
# It is only rough if the residual amounts to this share of the tolerance, and so is likely noise.
NEGLIGIBLE, ROUGH_ACCURACY = 1e-4, 0.2
# The products in the residual may be in error by this share of what a pass is to leave.
PRODUCT_SHARE, PASS_GAIN = 0.03, 3e-3
# What two passes leave, where the viscosity follows a law.
LAW_GAIN = 1e-3
# The pressure is as sensitive to the residual as a gradient is, so sharp columns are preferred.
SMOOTHING = 0.3
# A correction that exceeds its flow by this factor leaves round-off in the divergence, which the
# residual does not show.
CANCELLATION = 10.0
# Over the tolerance: the most round-off that the pressure may keep, and an error of no concern.
NOISE_SHARE, QUIET = 5.0, 0.1


def _geometric_mean(values: Sequence[float]) -> float:
    return math.prod(value ** (1 / len(values)) for value in values)


class FlowModel:
    """Holds a `flow` in a `space`, at some `parameter`. All methods are collective."""

    is_whole_grid = False

    def __init__(self, equation: FlowEquation, run: Run) -> None:
        self.equation, self.run = equation, run
        self.problem = problem = equation.problem
        self.comm, self.parameter, self.rate, self.steps = problem.comm, 0.0, equation.rate, 0
        self._boldness, self._known = Boldness(), set[str]()
        self.gains = Sizes(0.0, 0.0)  # the most by which a correction has exceeded its residual
        self.pressure_noise, self.is_isothermal = 0.0, False
        self._names = equation.components
        self.columns = Columns(equation, self.is_whole_grid)
        self._residuals: dict[str, Residual] = {}
        self._new: list[Array] = []
        self._residual = 0.0  # the norm of the last one
        self._error = 1.0  # about the flow's, relative
        self._accuracy = max(SMALL_ACCURACY)  # of the next small solve
        self.least_scales: Sizes | None = None  # where more than the flow decides on its errors
        self.space: FlowSpace
        self.flow: Flow
        self.start_from({}, 0.0)

    def start_from(self, fields: Mapping[str, Term], relative: float) -> None:
        tensors = {
            name: rounding.rounded([as_tensor(term)], relative / 10).tensor
            for name, term in fields.items()
        }
        self._known = self.comm.broadcast({name for name, x in tensors.items() if x.core.any()})
        space = self.columns.holding(tensors, relative)
        *moving, pressure = (
            space.coordinates([tensors[name]] if name in tensors else [], c)
            for name, c in self._names.items()
        )
        self.space, self.flow = space, self._admissible(space, Flow.of(moving, pressure))

    def take(self, flow: Flow, old: FlowSpace) -> None:
        """A flow in another space, all of whose columns it keeps."""
        space = self.columns.space_with([modes.columns for modes in old.modes])
        self.space, self.flow = (
            space,
            self._admissible(space, space.moved(flow, old, space.transfers(old))),
        )

    def _admissible(self, space: FlowSpace, flow: Flow) -> Flow:
        """With the given divergence and flow across the walls, and no free constant."""
        velocity, pressure = list(flow.velocity), space.levelled(flow.pressure)
        for c in filter(self.problem.is_singular.__getitem__, space.axes):
            velocity[c] = space.centred(velocity[c], c)
        divergence = space.coordinates(self.equation.divergence, None)
        walls = list(map(space.coordinates, self.problem.walls, space.axes))
        temperature, heat = flow.temperature, self.problem.heat
        if temperature is not None and heat and heat.transport.is_singular:
            temperature = space.centred(temperature, None)
        return Flow(space.admissible(velocity, walls, divergence), pressure, temperature)

    def saved(self) -> tuple[FlowSpace, Flow, set[str]]:
        return self.space, self.flow, self._known

    def restore(self, saved: tuple[FlowSpace, Flow, set[str]], parameter: float) -> None:
        self.space, self.flow, self._known = saved
        self.parameter, self.steps, self._residual, self._error = parameter, 0, 0.0, 1.0
        self._boldness = Boldness()

    @property
    def inertia(self) -> float:
        return self.problem.inertia_at(self.parameter)

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(modes.count - modes.spare for modes in self.space.modes)

    @property
    def budget(self) -> int:
        return BUDGETS[len(self.ranks)]

    def _sizes(self, flow: Flow) -> Sizes:
        scalars = [core for core in (flow.pressure, flow.temperature) if core is not None]
        norms = self.comm.broadcast(list(map(dense.norm, scalars)))
        return Sizes(self.space.norm(flow.velocity), *norms)

    @property
    def norms(self) -> Sizes:
        norms = self._sizes(self.flow)
        if self.flow.temperature is None:
            return norms
        variation = dense.norm(self.space.centred(self.flow.temperature, None))
        scale = error_scale(norms.temperature, variation, self.problem.case.solver.tolerance)
        return norms._replace(temperature=self.comm.broadcast(scale))

    @property
    def scales(self) -> Sizes:
        if self.least_scales:
            return Sizes(*map(max, self.norms, self.least_scales))
        return error_scales(self.equation.problem, self.norms, self.parameter)

    def fields(self, relative: float) -> dict[str, Term]:
        cores = [*self.flow.moving, self.flow.pressure]
        pairs = zip(self._names.items(), cores, strict=True)
        return {name: self.space.rounded(core, c, relative) for (name, c), core in pairs}

    def temperature(self) -> Term:
        assert self.flow.temperature is not None
        return self.space.tensor(self.flow.temperature, None)

    def state(self) -> State:
        fields = self.problem.with_temperature(self.fields(0.0))
        return self.run.state(fields, inertia=self.parameter)

    def measure(self, count: int) -> Defect:
        self._residuals = {}  # Makes room.
        self._restate()
        self._residuals = self._true_residuals()
        problem, inverses = self.problem, self._inverses()
        tolerance, ndim = problem.case.solver.tolerance, problem.case.ndim
        kinds = sum(len(passages) for own in inverses for passages in own)
        each, seed = math.ceil(1.2 * count / kinds), len(self.run.history)
        sketches = [
            [residual.sketch_over(passages, each, seed, SMOOTHING) for passages in own]
            for residual, own in zip(self._residuals.values(), inverses, strict=True)
        ]
        self._new = [self._new_columns(a, sketches) for a in problem.axes]
        by_inverse = list(zip(*sketches[:ndim], strict=True))
        of_heat = sketches[ndim] if problem.heat else []
        energies = [math.hypot(*(sketch.energy for sketch in own)) for own in by_inverse]
        moved = [math.hypot(*(sketch.correction for sketch in own)) for own in by_inverse]
        warmed = max((sketch.correction for sketch in of_heat), default=0.0)
        self.pressure_noise = min(energies[-1], self._bearable_noise())
        pushed = energies[-1] - self.pressure_noise
        errors = Sizes(LEAST_GAIN * max(moved[:-1] or moved), pushed, LEAST_GAIN * warmed)
        least = errors.relative_to(self.scales)
        if self.pressure_noise and not pushed and least < QUIET * tolerance:
            self._new = []  # They would be that noise, and pass it on to the pressure.
        if least < NEGLIGIBLE * tolerance:
            self._accuracy = ROUGH_ACCURACY
            if not self._residual:  # The start was the answer.
                self._new = []
        else:
            self._accuracy = float(np.clip(TOLERANCE_SHARE * tolerance / least, *SMALL_ACCURACY))
        if self.parameter and (self.parameter != problem.goal or self._is_relaxing):
            self._accuracy = max(self._accuracy, STAGE_ACCURACY)
        if problem.case.laws:
            self._accuracy = max(self._accuracy, LAW_ACCURACY)
        heat = _geometric_mean([sketch.energy for sketch in of_heat]) if of_heat else 0.0
        self._residual = math.hypot(energies[-1], heat)
        residual = math.hypot(_geometric_mean(energies), heat)
        return Defect(residual, least / LEAST_GAIN, least, is_fair=self.equation.is_fair)

    def _bearable_noise(self) -> float:
        """The stress that round-off in the velocity may cause where the fluid is stiff.

        That is taken to be none if it cannot matter, and no more than the promise has room for.
        """
        problem, cell = self.problem, min(axis.step for axis in self.problem.case.axes)
        allowed = problem.case.solver.tolerance * self.scales.pressure
        noise = 2 * EPSILON * problem.viscosities[1] * self.norms.velocity / cell
        return (
            min(noise, NOISE_SHARE * allowed) if problem.stress and noise > QUIET * allowed else 0.0
        )

    @property
    def _is_relaxing(self) -> bool:
        heat = self.problem.heat
        return heat is not None and self.rate > RELAXING * heat.diffusion_rate

    def _restate(self) -> None:
        """For the viscosity of the present flow, and the present rate."""
        problem = self.problem
        if problem.case.laws and self._known:
            accuracy = self._product_error()
            fields = self.fields(accuracy / max(problem.case.cells))
            known = problem.known(
                fields, self._known - {"T"} if self.is_isothermal else self._known
            )
            problem = problem.linearised(known, accuracy, self._boldness.value)
        if problem is not self.equation.problem or self.rate != self.equation.rate:
            self.equation = self.equation.restated(problem, self.rate)

    def _inverses(self) -> list[list[list[Separable]]]:
        """As the equation has them, but that a flow through the box carries their columns along."""
        if not self.parameter:
            return self.equation.inverses
        inverses, means = self.equation.inverses, self._mean_velocity()
        return [
            [[inverse.drifting(means * sweep) for inverse in x] for x in own]
            for own, sweep in zip(inverses, self._sweeps, strict=True)
        ]

    def _mean_velocity(self) -> Array:
        means = Integrals(self.space).means(self.flow.velocity)
        return self.comm.broadcast(means / self.problem.size)

    @property
    def _sweeps(self) -> list[float]:
        """For each moving field, how strongly a unit speed carries it, against its diffusion."""
        problem, sweeps = self.problem, [self.inertia] * self.problem.case.ndim
        if problem.heat:
            sweeps.append(self.parameter / (problem.goal * problem.heat.diffusivity))
        return sweeps

    def _new_columns(self, a: int, sketches: Sequence[Sequence[Sketch]]) -> Array:
        """On the centres of an axis: for every moving field, and for the pressure."""
        line = self.problem.lines[a]
        blocks = [np.hstack([sketch.columns[a] for sketch in own]) for own in sketches]
        blocks[a] = line.difference(blocks[a])
        return np.hstack([*blocks, line.potentials(sketches[a][-1].columns[a])])

    def _true_residuals(self) -> dict[str, Residual]:
        iterate = self.space.iterate(self.flow, self.parameter)
        share = self.equation.product_share(self.norms.velocity, self.scales, self.parameter)
        accuracy = Accuracy(max(share * self._product_error(), 1e-14), 0.0, limits.RANK)
        # A stress is a product with a gradient, which magnifies what is rounded away.
        steepest = max(self.problem.case.cells) if self.problem.stress else 1

        def tensor_of(name: str) -> Tensor:
            relative = accuracy.relative / steepest
            return self.space.rounded(iterate.cores[name], self._names[name], relative)

        def multiply(first: Term, second: Term) -> Tensor:
            return self._product(first, second, accuracy)

        return self.equation.system.residuals(iterate, tensor_of, multiply)

    def _product(self, first: Term, second: Term, accuracy: Accuracy) -> Tensor:
        return as_tensor(multiplied(first, second, accuracy)[0].tensor)

    def _product_error(self) -> float:
        """What the errors in the next residual may do to the fields, relatively."""
        gain = LAW_GAIN if self.problem.case.laws else PASS_GAIN**2
        return PRODUCT_SHARE * max(self.problem.case.solver.tolerance, gain * self._error)

    def _grow(self) -> None:
        speeds = (dense.norm(core) / self.problem.size for core in self.flow.velocity)
        sweeps = [max(self._sweeps) * speed for speed in speeds]
        space, transfers = self.columns.grown(self.space, self._new, self._accuracy, sweeps)
        self.space, self.flow, self._new = space, space.moved(self.flow, self.space, transfers), []

    def improve(self, allowance: float) -> Step:
        for residual in self._residuals.values():
            residual.actions = []  # They hold the old bases, and the small problem has its own.
        if self._new:
            self._grow()
        flow = self.flow
        sweep = self._mean_velocity() * self._sweeps[-1] if self.problem.heat else np.empty(0)
        small = SmallFlow(self.equation, self.space, flow, self.parameter, self._residuals, sweep)
        most = int(np.clip(allowance / small.work, 1, SMALL_ITERATIONS))
        change, steps, iterations, is_solved = small.correct(self._accuracy, most)
        if self.parameter and self._error == 1 and iterations >= SMALL_ITERATIONS:
            raise Diverged(is_too_stiff=True)
        self.steps = max(self.steps, steps)
        moving = list(map(np.add, flow.moving, change.moving))
        flow, sizes = Flow.of(moving, flow.pressure + change.pressure), self._sizes(change)
        is_cancelled = sizes.velocity > CANCELLATION * self.space.norm(flow.velocity)
        if is_cancelled or self.equation.may_drift:
            flow = self._admissible(self.space, flow)
        self.flow, self._known = flow, set(self.problem.moving)
        self.gains = Sizes(*map(max, self.gains, (size / self._residual for size in sizes)))
        sizes = sizes._replace(pressure=max(sizes.pressure - self.pressure_noise, 0.0))
        self._error = min(sizes.relative_to(self.scales), 1.0)
        self._boldness.after(self._error)
        return Step(sizes.relative_to(self.scales), is_solved, small.work * iterations)

    def trim(self, relative: float) -> None:
        relative = max(relative * min(TRIMMED_CELLS / max(self.problem.case.cells), 1.0), 1e-14)
        self.start_from(self.fields(relative / 10), relative)


class CompleteFlowModel(FlowModel):
    """Its bases are complete from the start."""

    is_whole_grid = True

    @property
    def budget(self) -> int:
        return limits.RANK

    def _product(self, first: Term, second: Term, accuracy: Accuracy) -> Tensor:
        return super()._product(slabs.expanded([first]), second, accuracy)

    def _grow(self) -> None:
        """No column is missing."""
