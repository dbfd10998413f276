"""A flow in growing bases, as a model for the loop."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.fft

from mpilr import limits
from mpilr.arrays import Array
from mpilr.control.run import Run, State
from mpilr.engines.adaptive import bases as basis
from mpilr.engines.adaptive.flow.equation import FlowEquation
from mpilr.engines.adaptive.flow.integrals import Integrals
from mpilr.engines.adaptive.flow.modes import PairedModes
from mpilr.engines.adaptive.flow.small import SmallFlow
from mpilr.engines.adaptive.flow.space import Flow, FlowSpace
from mpilr.engines.adaptive.loop import LEAST_GAIN, Defect, Step
from mpilr.engines.adaptive.residual import Residual, Sketch
from mpilr.equations.flow.scales import Sizes, error_scales
from mpilr.grid.axis import COMPONENTS
from mpilr.linear.separable import Separable
from mpilr.nonlinear.newton import Diverged
from mpilr.parallel.rows import own_rows
from mpilr.tensor import dense, rounding, slabs
from mpilr.tensor.basis import extension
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
# On the way to the flow's inertia, it leaves at least this share.
STAGE_ACCURACY = 0.02
# It is only rough if the residual amounts to this share of the tolerance, and so is likely noise.
NEGLIGIBLE, ROUGH_ACCURACY = 1e-4, 0.2
# A new column must add this share of what the best one adds on any axis, times the small solve's
# accuracy. Others would cost work in every later pass, and gain nothing that the solve resolves.
NOVELTY_SHARE = 0.1
# The products in the residual may be in error by this share of what a pass is to leave.
PRODUCT_SHARE, PASS_GAIN = 0.03, 3e-3
# The pressure is as sensitive to the residual as a gradient is, so sharp columns are preferred.
SMOOTHING = 0.3
# A correction that exceeds its flow by this factor leaves round-off in the divergence, which the
# residual does not show.
CANCELLATION = 10.0
# Data columns that differ by no more are the same.
DATA_NOISE = 1e-13


class FlowModel:
    """Holds a `flow` in a `space`, at some `inertia`. All methods are collective."""

    is_whole_grid = False

    def __init__(self, equation: FlowEquation, run: Run) -> None:
        self.equation, self.run = equation, run
        self.problem = problem = equation.problem
        self.comm, self.inertia, self.steps = problem.comm, 0.0, 0
        self.gains = Sizes(0.0, 0.0)  # the most by which a correction has exceeded its residual
        self._names = dict(zip(COMPONENTS, problem.axes, strict=False)) | {"p": None}
        self._given = list(map(self._given_columns, problem.axes))
        self._residuals: dict[str, Residual] = {}
        self._new: list[Array] = []
        self._residual = 0.0  # the norm of the last one
        self._error = 1.0  # about the flow's, relative
        self._accuracy = max(SMALL_ACCURACY)  # of the next small solve
        self.least_scales: Sizes | None = None  # where more than the flow decides on its errors
        self.space: FlowSpace
        self.flow: Flow
        self.start_from({}, 0.0)

    def _given_columns(self, axis: int) -> Array:
        """Those that every basis holds: for the divergence, and the flow across the walls."""
        comm, cells = self.comm, self.problem.case.cells[axis]
        walls = (term for c, own in enumerate(self.problem.walls) if c != axis for term in own)
        found = self._spanning(axis, ones := basis.constant_column(comm, cells), ones, np.ones(1))
        more = [as_tensor(term).factors[axis] for term in (*self.equation.divergence, *walls)]
        if rooms := self.equation.rooms:
            more.insert(0, rooms.parabolas(comm, axis))
        for columns in more:
            found = self._spanning(axis, found, columns, np.ones(columns.shape[1]))
        return self._with_layers(axis, found, rooms.layers(comm, axis)) if rooms else found

    def _with_layers(self, axis: int, columns: Array, layers: Array) -> Array:
        if not layers.shape[1]:
            return columns
        return self._spanning(axis, columns, layers, np.ones(layers.shape[1]), basis.DEPENDENT)

    def _spanning(
        self, axis: int, columns: Array, more: Array, sizes: Array, relative: float = DATA_NOISE
    ) -> Array:
        """Extend the columns, in each subdomain, until they hold `more` times their `sizes`."""
        lengths = np.sqrt(self.comm.sum(np.einsum("ij,ij->j", more, more)))
        more, sizes = more / np.where(lengths, lengths, 1.0), sizes * lengths
        for inside in self.equation.subdomains[axis]:
            part = more * inside[:, None]
            new, _ = extension(self.comm, columns, part, sizes, relative * sizes.max())
            if columns.shape[1] >= len(self.equation.subdomains[axis]):  # It has each constant.
                new *= inside[:, None]
            columns = np.hstack([columns, new])
        return columns

    def start_from(self, fields: Mapping[str, Term], relative: float) -> None:
        tensors = {
            self._names[name]: rounding.rounded([as_tensor(term)], relative / 10).tensor
            for name, term in fields.items()
        }
        modes = []
        for a, (line, columns) in enumerate(zip(self.problem.lines, self._given, strict=True)):
            if not tensors:  # A flow has layers at its walls.
                has_wall = np.isin([0, -1], line.walls + line.no_slip)
                layers = basis.layer_columns(self.comm, np.array([0, line.cells]), has_wall)
                columns = self._with_layers(a, columns, layers)
            for c, tensor in tensors.items():
                more = line.difference(tensor.factors[a]) if a == c else tensor.factors[a]
                sizes = self.comm.broadcast(dense.slice_norms(tensor.core, a))
                columns = self._spanning(a, columns, more, sizes, relative)
            modes.append(PairedModes(line, columns))
        space = self.equation.space(modes)
        *velocity, pressure = (
            space.coordinates([tensors[c]] if c in tensors else [], c) for c in self._names.values()
        )
        self.space, self.flow = space, self._admissible(space, Flow(velocity, pressure))

    def space_with(self, columns: Sequence[Array]) -> FlowSpace:
        """The one that holds those orthonormal columns on the centres, besides the given ones."""
        modes = []
        for a, (line, own) in enumerate(zip(self.problem.lines, columns, strict=True)):
            spanning = self._given[a]
            if own.shape[1]:
                spanning = self._spanning(a, spanning, own, np.ones(own.shape[1]), basis.DEPENDENT)
            modes.append(PairedModes(line, spanning))
        return self.equation.space(modes)

    def take(self, flow: Flow, old: FlowSpace) -> None:
        """A flow in another space, all of whose columns it keeps."""
        space = self.space_with([modes.columns for modes in old.modes])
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
        return Flow(space.admissible(velocity, walls, divergence), pressure)

    def saved(self) -> tuple[FlowSpace, Flow]:
        return self.space, self.flow

    def restore(self, saved: tuple[FlowSpace, Flow], inertia: float) -> None:
        self.space, self.flow = saved
        self.inertia, self.steps, self._residual, self._error = inertia, 0, 0.0, 1.0

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(modes.count - modes.spare for modes in self.space.modes)

    @property
    def budget(self) -> int:
        return BUDGETS[len(self.ranks)]

    def _sizes(self, flow: Flow) -> Sizes:
        return Sizes(self.space.norm(flow.velocity), self.comm.broadcast(dense.norm(flow.pressure)))

    @property
    def norms(self) -> Sizes:
        return self._sizes(self.flow)

    @property
    def scales(self) -> Sizes:
        if self.least_scales:
            return Sizes(*map(max, self.norms, self.least_scales))
        return error_scales(self.problem, self.norms, self.inertia)

    def fields(self, relative: float) -> dict[str, Term]:
        cores = [*self.flow.velocity, self.flow.pressure]
        pairs = zip(self._names.items(), cores, strict=True)
        return {name: self.space.rounded(core, c, relative) for (name, c), core in pairs}

    def state(self) -> State:
        return self.run.state(self.fields(0.0), inertia=self.inertia)

    def measure(self, count: int) -> Defect:
        self._residuals = {}  # Makes room.
        self._residuals = self._true_residuals()
        inverses, tolerance = self._inverses(), self.problem.case.solver.tolerance
        kinds = sum(len(passages) for own in inverses for passages in own)
        each, seed = math.ceil(1.2 * count / kinds), len(self.run.history)
        sketches = [
            [residual.sketch_over(passages, each, seed, SMOOTHING) for passages in own]
            for residual, own in zip(self._residuals.values(), inverses, strict=True)
        ]
        self._new = [self._new_columns(a, sketches) for a in self.problem.axes]
        by_inverse = list(zip(*sketches, strict=True))
        energies = [math.hypot(*(sketch.energy for sketch in own)) for own in by_inverse]
        moved = [math.hypot(*(sketch.correction for sketch in own)) for own in by_inverse]
        least = Sizes(LEAST_GAIN * max(moved[:-1] or moved), energies[-1]).relative_to(self.scales)
        if least < NEGLIGIBLE * tolerance:
            self._accuracy = ROUGH_ACCURACY
            if not self._residual:  # The start was the answer.
                self._new = []
        else:
            self._accuracy = float(np.clip(TOLERANCE_SHARE * tolerance / least, *SMALL_ACCURACY))
        if self.inertia and self.inertia != self.problem.inertia:
            self._accuracy = max(self._accuracy, STAGE_ACCURACY)
        self._residual = energies[-1]
        residual = math.prod(energy ** (1 / len(energies)) for energy in energies)
        return Defect(residual, least / LEAST_GAIN, least, is_fair=self.equation.medium.is_slight)

    def _inverses(self) -> list[list[list[Separable]]]:
        """As the equation has them, but that a flow through the box carries their columns along."""
        if not self.inertia:
            return self.equation.inverses
        means = self.comm.broadcast(Integrals(self.space).means(self.flow.velocity))
        drifts = means * (self.inertia / self.problem.size)
        return [
            [[inverse.drifting(drifts) for inverse in passages] for passages in own]
            for own in self.equation.inverses
        ]

    def _new_columns(self, a: int, sketches: Sequence[Sequence[Sketch]]) -> Array:
        """On the centres of an axis: for every component, and for the pressure."""
        line = self.problem.lines[a]
        blocks = [np.hstack([sketch.columns[a] for sketch in own]) for own in sketches]
        blocks[a] = line.difference(blocks[a])
        return np.hstack([*blocks, line.potentials(sketches[a][-1].columns[a])])

    def _true_residuals(self) -> dict[str, Residual]:
        accuracy, iterate = self._product_accuracy(), self.space.iterate(self.flow, self.inertia)

        def tensor_of(name: str) -> Tensor:
            return self.space.rounded(iterate.cores[name], self._names[name], accuracy.relative)

        def multiply(first: Term, second: Term) -> Tensor:
            return self._product(first, second, accuracy)

        return self.equation.system.residuals(iterate, tensor_of, multiply)

    def _product(self, first: Term, second: Term, accuracy: Accuracy) -> Tensor:
        return as_tensor(multiplied(first, second, accuracy)[0].tensor)

    def _product_accuracy(self) -> Accuracy:
        """An error in a flux is a stress, which both fields must be able to bear."""
        problem, speed = self.problem, self.norms.velocity / self.problem.size
        resistance = problem.resistance.most / problem.case.viscosity * problem.width
        if not any(form.key == "shift" for form in self.equation.system.inside.sampled):
            resistance = 0.0
        stress = self.norms.velocity * (self.inertia * speed + resistance)
        scales = self.scales
        bearable = min(10 * scales.velocity / problem.width, scales.pressure)
        error = PRODUCT_SHARE * max(problem.case.solver.tolerance, PASS_GAIN**2 * self._error)
        relative = error * min(bearable / stress, 1.0) if stress else error
        return Accuracy(max(relative, 1e-14), 0.0, limits.RANK)

    def _grow(self) -> None:
        comm, modes, transfers = self.comm, [], []
        pairs = list(zip(self.space.modes, self._new, strict=True))
        most = max(basis.novelty(comm, old.centres, new) for old, new in pairs)
        least = comm.broadcast(max(NOVELTY_SHARE * self._accuracy * most, basis.DEPENDENT))
        for a, (old, new) in enumerate(pairs):
            # The sketches know nothing of inertia, which rules the smooth modes: add those too.
            axis, speed = old.line.axis, dense.norm(self.flow.velocity[a]) / self.problem.size
            degree = math.sqrt(self.inertia * speed * axis.length)
            degree = comm.broadcast(min(int(degree), old.count))
            smooth = basis.smooth_columns(comm, axis.cells, axis.periodic, degree)
            columns = old.columns
            for inside in self.equation.subdomains[a]:
                count, mask = columns.shape[1], inside[:, None]
                columns = basis.extended(comm, columns, new, least, inside)
                if degree:
                    columns = basis.extended(comm, columns, smooth * mask, basis.UNFAMILIAR)
                columns[:, count:] *= mask
            modes.append(PairedModes(old.line, columns))
            transfers.append(modes[-1].from_columns[:, : len(old.to_columns)] @ old.to_columns)
        space = self.equation.space(modes)
        self.space, self.flow, self._new = space, space.moved(self.flow, self.space, transfers), []

    def improve(self, allowance: float) -> Step:
        for residual in self._residuals.values():
            residual.actions = []  # They hold the old bases, and the small problem has its own.
        if self._new:
            self._grow()
        flow = self.flow
        small = SmallFlow(self.equation, self.space, flow, self.inertia, self._residuals)
        most = int(np.clip(allowance / small.work, 1, SMALL_ITERATIONS))
        change, steps, iterations, is_solved = small.correct(self._accuracy, most)
        if self.inertia and self._error == 1 and iterations >= SMALL_ITERATIONS:
            raise Diverged(is_too_stiff=True)
        self.steps = max(self.steps, steps)
        velocity = list(map(np.add, flow.velocity, change.velocity))
        flow, sizes = Flow(velocity, flow.pressure + change.pressure), self._sizes(change)
        if sizes.velocity > CANCELLATION * self.space.norm(velocity):
            flow = self._admissible(self.space, flow)
        self.flow = flow
        self.gains = Sizes(*map(max, self.gains, (size / self._residual for size in sizes)))
        self._error = min(sizes.relative_to(self.scales), 1.0)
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

    def _given_columns(self, axis: int) -> Array:
        cells = self.problem.case.cells[axis]
        return scipy.fft.idct(np.eye(cells), axis=0, norm="ortho")[own_rows(self.comm, cells)]

    def _product(self, first: Term, second: Term, accuracy: Accuracy) -> Tensor:
        return super()._product(slabs.expanded([first]), second, accuracy)

    def _grow(self) -> None:
        """No column is missing."""
