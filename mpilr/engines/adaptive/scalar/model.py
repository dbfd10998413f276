"""One linear equation for one field, as a model for the loop."""

from __future__ import annotations

import math

import numpy as np

from mpilr import limits
from mpilr.arrays import Array
from mpilr.control.run import Run, State
from mpilr.control.verdict import error_scale
from mpilr.engines.adaptive import bases as basis
from mpilr.engines.adaptive.loop import LEAST_GAIN, Defect, Step
from mpilr.engines.adaptive.residual import Residual, TensorLoad
from mpilr.engines.adaptive.scalar.nearest_blocks import NearestBlocks
from mpilr.engines.adaptive.scalar.small import LinearEquation, SmallProblem
from mpilr.engines.adaptive.system import Iterate
from mpilr.linear.krylov import MOST_ITERATIONS
from mpilr.operators.stencil import Bases
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_rows
from mpilr.tensor import cores, dense
from mpilr.tensor.hadamard import multiplied
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import Tensor, constant, summed

# By the number of axes: without advection, and with it, when iterations are many.
BUDGETS = {2: (280, 70), 3: (96, 40)}
# No pass ends the solve whose correction exceeds the tolerance by this factor.
NEARLY_DONE = 4.0
# New columns serve the error in the energy norm, and a little that in the 2-norm.
SMOOTHING = 0.6
# Trimming may cost the gradient this many times what it costs the field.
GRADIENT_LOSS = 30.0
# Advection that magnifies a source by more than this magnifies the residual as much.
ILL_CONDITIONED = 3.0


class ScalarModel:
    """Holds the field as a `core` in orthonormal `bases`. All methods are collective."""

    def __init__(self, comm: Comm, equation: LinearEquation, run: Run, tolerance: float) -> None:
        self.comm, self.equation, self.run, self.tolerance = comm, equation, run, tolerance
        lengths = [len(chain.mass) for chain in equation.inverses[0].chains]
        columns = [basis.constant_column(comm, length) for length in lengths]
        self.core = np.zeros([1] * len(lengths))
        if isinstance(start := run.resumed.fields.get("u"), Tensor):
            pairs = list(zip(columns, start.factors, strict=True))
            columns = [basis.extended(comm, *pair) for pair in pairs]
            rows = summed(comm, [c.T @ f for c, f in zip(columns, start.factors, strict=True)])
            self.core = comm.on_root(dense.multiply_axes, start.core, rows)
        self.bases = Bases(comm, columns, lengths)
        self._residual = Residual(comm, [], [])
        self._new: list[Array] = []
        self._amplification, self._is_split = 0.0, False
        self.least_scale = 0.0  # where more than the field decides what its errors matter

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.core.shape

    @property
    def budget(self) -> int:
        if self.equation.blocks:  # Trimming would mix the columns of the intervals.
            return limits.RANK
        return BUDGETS[self.core.ndim][not self.equation.is_symmetric]

    @property
    def field(self) -> Tensor:
        return Tensor(self.comm, self.bases.lengths, self.core, tuple(self.bases.columns))

    @property
    def scale(self) -> float:
        norm, variation = dense.norm(self.core), basis.variation(self.core)
        own = self.comm.broadcast(error_scale(norm, variation, self.tolerance))
        return max(own, self.least_scale)

    def state(self) -> State:
        return self.run.state({"u": self.field} if self.core.any() else {})

    @property
    def _iterate(self) -> Iterate:
        return Iterate({"u": self.bases}, {"u": self.core})

    def _true_residual(self) -> Residual:
        equation, shape = self.equation, self.bases.lengths

        def multiply(first: Term, second: Term) -> Tensor:
            return multiplied(first, second, equation.product_accuracy)[0].tensor

        residual = equation.system.residuals(self._iterate, lambda _: self.field, multiply)["u"]
        if not equation.anchor:
            return residual
        mean = self.core.flat[0] / math.sqrt(math.prod(shape))
        anchor = TensorLoad(
            (None,) * len(shape), constant(self.comm, shape, -equation.anchor * mean)
        )
        return Residual(self.comm, [*residual.loads, anchor], residual.actions)

    def measure(self, count: int) -> Defect:
        equation, inverses = self.equation, self.equation.inverses
        self._residual = residual = self._true_residual()
        each, seed = round(count * len(inverses) ** -0.7), len(self.run.history)
        sketches = [residual.sketch(inverse, each, seed, SMOOTHING) for inverse in inverses]
        self._new = [np.hstack(parts) for parts in zip(*(s.columns for s in sketches), strict=True)]
        correction = max(sketch.correction for sketch in sketches) / (self.scale or 1.0)
        energy = math.prod(sketch.energy ** (1 / len(sketches)) for sketch in sketches)
        gain = self._amplification if self._amplification > ILL_CONDITIONED else LEAST_GAIN
        return Defect(energy, equation.spread * correction, gain * correction)

    def _extended(self, axis: int) -> Array:
        old, new = self.bases.columns[axis], self._new[axis]
        columns, chain = basis.extended(self.comm, old, new), self.equation.inverses[0].chains[axis]
        if self.equation.is_symmetric:
            return columns
        # The inverses know nothing of a flow, which rules the smooth modes, so those are all added.
        length, degree = (
            len(chain.mass),
            min(old.shape[1] + new.shape[1], self.equation.smooth_degree),
        )
        smooth = basis.smooth_columns(self.comm, length, len(chain.links) == length, degree)
        return basis.extended(self.comm, columns, smooth, basis.UNFAMILIAR)

    def _split(self, blocks: NearestBlocks, axis: int, columns: Array) -> tuple[Array, Array]:
        """(about the span of the extended columns' parts in each interval, their coordinates)."""
        old, new = np.hsplit(columns, [self.ranks[axis]])
        if not self._is_split:
            old = np.hstack([old, blocks.layers(axis)])
        split = blocks.split(axis, old, new)
        coordinates = self.comm.sum(split.T @ columns)
        turn = self.comm.on_root(basis.with_first, coordinates[:, 0])
        return split @ turn, turn.T @ coordinates

    def _grow(self) -> None:
        comm, columns = self.comm, list(map(self._extended, range(self.core.ndim)))
        core, self._new = basis.padded(self.core, [part.shape[1] for part in columns]), []
        for axis, chain in enumerate(self.equation.inverses[0].chains):
            if self.equation.blocks:
                columns[axis], turn = self._split(self.equation.blocks, axis, columns[axis])
                core = dense.multiply_axis(core, turn, axis)
            if self.equation.is_delicate and columns[axis].shape[1] > 1:
                slopes = chain.difference(columns[axis])
                columns[axis], turn = basis.graded(comm, columns[axis], slopes)
                core = dense.multiply_axis(core, comm.on_root(np.linalg.inv, turn), axis)
        self.core, self.bases = core, Bases(comm, columns, self.bases.lengths)
        self._is_split = True

    def improve(self, allowance: float) -> Step:
        self._residual.actions = []  # They hold the old bases, and the small problem has its own.
        self._grow()
        small = SmallProblem(self.equation, self._iterate, self._residual)
        nearly_done = NEARLY_DONE * self.tolerance
        most = int(np.clip(allowance / small.work, 1, MOST_ITERATIONS))
        found = small.correct(nearly_done * self.scale, most)
        self.core = found.core
        correction = found.size / (self.scale or 1.0)
        if not self.equation.is_symmetric and correction < nearly_done:
            self._amplification = small.amplification()
        return Step(correction, found.is_solved, small.work * found.iterations)

    def trim(self, relative: float) -> None:
        inverse = self.equation.preconditioners[0].in_bases(self.bases)
        team, size = cores.Team(self.comm, self.ranks), relative * self.scale

        def trimmed() -> tuple[Array, list[Array]]:
            varying = self.core.copy()
            varying.flat[0] = 0.0
            energy = inverse.energy(team.comm, varying[own_rows(team.comm, len(varying))])
            return basis.trimmed(
                team.comm, self.core, inverse, size, GRADIENT_LOSS * relative * energy
            )

        core, kept = team.run(trimmed)
        columns = list(map(np.matmul, self.bases.columns, kept))
        self.core, self.bases = core, Bases(self.comm, columns, self.bases.lengths)
