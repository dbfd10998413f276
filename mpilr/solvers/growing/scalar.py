"""One linear equation for one field, as a model for the loop."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpilr.arrays import EPSILON, Array
from mpilr.parallel.comm import Comm
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_rows
from mpilr.solvers.growing import bases as basis
from mpilr.solvers.growing.forms import (
    FEW_PRODUCTS,
    ExactForm,
    Form,
    exact_forms,
    kronecker_sum,
    merged,
    product_count,
)
from mpilr.solvers.growing.krylov import MOST_ITERATIONS, conjugate_gradients, gmres
from mpilr.solvers.growing.loop import Defect, Step
from mpilr.solvers.growing.quadrature import QUADRATURE_PRODUCTS, SampledForm
from mpilr.solvers.growing.residual import Action, Load, Residual, tested_loads
from mpilr.solvers.growing.separable import Separable
from mpilr.solvers.growing.stencil import Bases, applied
from mpilr.solvers.run import Run, State
from mpilr.tensor import cores, dense
from mpilr.tensor.hadamard import multiplied
from mpilr.tensor.rounding import rounded
from mpilr.tensor.skeleton import Accuracy
from mpilr.tensor.tucker import Tensor, constant, summed

# What the solve that probes for ill-conditioning leaves of its residual.
PROBING_ACCURACY = 1e-4
# How much further the small solve goes in a pass that may be the last.
LAST_ACCURACY = 1e-3
# The error is taken to be at least this multiple of what the scouts make of the residual.
LEAST_GAIN = 0.3
# By the number of axes: without advection, and with it, when iterations are many.
BUDGETS = {2: (280, 70), 3: (96, 40)}
# No pass ends the solve whose correction exceeds the tolerance by this factor.
NEARLY_DONE = 4.0
# Trimming may cost the gradient this many times what it costs the field.
GRADIENT_LOSS = 30.0
# A variation below this share of the field is lost in round-off.
VARIATION_FLOOR = 30 * EPSILON


@dataclass(frozen=True)
class LinearEquation:
    """`Σ forms + anchor * (the projector on the constant)`, times the field, is `Σ loads`."""

    exact: Sequence[ExactForm]
    sampled: Sequence[Form]  # whose products go through the cross
    # Forms on faces, with their loads. Their difference is taken first, since both are huge.
    walls: Sequence[tuple[Form, Tensor]]
    loads: Sequence[Load]
    preconditioners: Sequence[Separable]  # their inverses are added
    scouts: Sequence[Separable]  # with which the residual is surveyed
    # With advection, polynomials of up to this degree join the bases. With none it is zero.
    smooth_degree: int
    anchor: float
    is_delicate: bool  # whether round-off could come near the tolerance
    product_accuracy: Accuracy
    small_accuracy: float  # what the small solve leaves of its residual
    # By how much the error may exceed what the scouts make of the residual, roughly.
    spread: float

    @property
    def is_symmetric(self) -> bool:
        return not self.smooth_degree


class ScalarModel:
    """Holds the field as a `core` in orthonormal `bases`. All methods are collective."""

    def __init__(self, comm: Comm, equation: LinearEquation, run: Run, tolerance: float) -> None:
        self.comm, self.equation, self.run, self.tolerance = comm, equation, run, tolerance
        lengths = [len(chain.mass) for chain in equation.scouts[0].chains]
        columns = [basis.constant_column(comm, length) for length in lengths]
        self.core = np.zeros([1] * len(lengths))
        if isinstance(start := run.resumed.spectrum, Tensor):
            pairs = list(zip(columns, start.factors, strict=True))
            columns = [basis.extended(comm, *pair) for pair in pairs]
            rows = summed(comm, [c.T @ f for c, f in zip(columns, start.factors, strict=True)])
            self.core = comm.on_root(dense.multiply_axes, start.core, rows)
        self.bases = Bases(comm, columns, lengths)
        self._exact_walls: list[ExactForm] = []
        self._sampled_walls: list[Form] = []
        for form, _ in equation.walls:
            if product_count(form.coefficient) <= FEW_PRODUCTS:
                self._exact_walls += exact_forms(form)
            else:
                self._sampled_walls.append(form)
        self._loads: list[Load] = []
        self._new: list[Array] = []
        self.inner_iterations, self._amplification = 0, 0.0

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.core.shape

    @property
    def budget(self) -> int:
        return BUDGETS[self.core.ndim][not self.equation.is_symmetric]

    @property
    def field(self) -> Tensor:
        return Tensor(self.comm, self.bases.lengths, self.core, tuple(self.bases.columns))

    @property
    def scale(self) -> float:
        """What errors are measured against: the field less its mean, as far as doubles allow."""
        floor = VARIATION_FLOOR / self.tolerance * dense.norm(self.core)
        return self.comm.broadcast(
            min(max(basis.variation(self.core), floor), dense.norm(self.core))
        )

    def state(self) -> State:
        return self.run.state(self.field if self.core.any() else None)

    def survey(self, count: int) -> Defect:
        comm, equation, field = self.comm, self.equation, self.field
        self._loads, actions = list(equation.loads), []
        if self.core.any():
            actions = [Action(form, self.core, self.bases) for form in equation.exact]
            for form in equation.sampled:
                trial = applied(form.trial, field)
                product, _ = multiplied(form.coefficient, trial, equation.product_accuracy)
                self._loads.append(Load(form.test, -product.tensor))
        for form, load in equation.walls:
            product, _ = multiplied(
                form.coefficient, applied(form.trial, field), equation.product_accuracy
            )
            self._loads.append(Load(form.test, rounded([load, -product.tensor]).tensor))
        if equation.anchor:
            mean = self.core.flat[0] / math.sqrt(math.prod(field.shape))
            uniform = constant(comm, field.shape, -equation.anchor * mean)
            self._loads.append(Load((None,) * field.ndim, uniform))
        residual, scouts = Residual(comm, self._loads, actions), equation.scouts
        each, seed = round(count * len(scouts) ** -0.7), len(self.run.history)
        surveys = [residual.survey(scout, each, seed) for scout in scouts]
        self._new = [np.hstack(parts) for parts in zip(*(s.columns for s in surveys), strict=True)]
        correction = max(survey.correction for survey in surveys) / (self.scale or 1.0)
        energy = math.prod(survey.energy ** (1 / len(surveys)) for survey in surveys)
        least = correction * max(LEAST_GAIN, self._amplification * (self._amplification > 3))
        return Defect(energy, equation.spread * correction, least)

    def _extended(self, axis: int) -> Array:
        old, new = self.bases.columns[axis], self._new[axis]
        columns, chain = basis.extended(self.comm, old, new), self.equation.scouts[0].chains[axis]
        if self.equation.is_symmetric:
            return columns
        # The scouts know nothing of a flow, which rules the smooth modes, so those are all added.
        length, degree = (
            len(chain.mass),
            min(old.shape[1] + new.shape[1], self.equation.smooth_degree),
        )
        smooth = basis.smooth_columns(self.comm, length, len(chain.links) == length, degree)
        return basis.extended(self.comm, columns, smooth, basis.UNFAMILIAR)

    def improve(self, allowance: float) -> Step:
        comm, equation = self.comm, self.equation
        columns = list(map(self._extended, range(self.core.ndim)))
        core, self._new = basis.padded(self.core, [part.shape[1] for part in columns]), []
        for axis, chain in enumerate(equation.scouts[0].chains if equation.is_delicate else ()):
            if columns[axis].shape[1] > 1:
                columns[axis], turn = basis.graded(
                    comm, columns[axis], chain.difference(columns[axis])
                )
                core = dense.multiply_axis(core, comm.on_root(np.linalg.inv, turn), axis)
        bases = self.bases = Bases(comm, columns, self.bases.lengths)
        del columns
        inside = merged(term for form in equation.exact for term in form.projected(bases, bases))
        terms = merged(
            [*inside, *(t for form in self._exact_walls for t in form.projected(bases, bases))]
        )
        sampled = [SampledForm(form, bases) for form in [*equation.sampled, *self._sampled_walls]]
        inverses = [operator.in_bases(bases) for operator in equation.preconditioners]
        rows, team = [load.rows(bases) for load in self._loads], cores.Team(comm, bases.shape)

        products = sum(m is not None for term in terms for m in term) + 2 * core.ndim * len(
            inverses
        )
        products += QUADRATURE_PRODUCTS[core.ndim] * len(sampled) + 8 * (not equation.is_symmetric)
        work = 2.0 * products * core.size * max(core.shape)  # of one iteration
        most = int(np.clip(allowance / work, 1, MOST_ITERATIONS))

        nearly_done = NEARLY_DONE * self.tolerance * self.scale

        def apply(part: Array) -> Array:
            image = kronecker_sum(team.comm, terms, part)
            for form in sampled:
                image = image + form(team.comm, part)
            if team.comm.is_root:
                image.flat[0] += equation.anchor * part.flat[0]
            return image

        def precondition(part: Array) -> Array:
            return functools.reduce(np.add, (inverse(team.comm, part) for inverse in inverses))

        def solve() -> tuple[Array, float, int, bool]:
            own = core[own_rows(team.comm, len(core))]
            rhs = tested_loads(team.comm, self._loads, rows) - kronecker_sum(team.comm, inside, own)
            method = conjugate_gradients if equation.is_symmetric else gmres
            change, count, is_solved = method(
                team.comm, apply, precondition, rhs, equation.small_accuracy, most
            )
            if is_solved and cores.norm(team.comm, change) < nearly_done:
                # What a rough solve leaves in smooth modes may exceed a rough correction.
                rest, more, _ = method(
                    team.comm,
                    apply,
                    precondition,
                    rhs - apply(change),
                    LAST_ACCURACY,
                    min(most, 100 + 3 * count),
                )
                change, count = change + rest, count + more
            return (
                gathered(team.comm, own + change),
                cores.norm(team.comm, change),
                count,
                is_solved,
            )

        def amplification() -> float:
            """How far the answer to a uniform source exceeds the preconditioner's.

            Flow that enters through a wall which does not hold `u` makes this exponentially large.
            """
            uniform = np.zeros_like(core[own_rows(team.comm, len(core))])
            uniform.flat[: team.comm.is_root] = 1.0
            answer, _, is_solved = gmres(team.comm, apply, precondition, uniform, PROBING_ACCURACY)
            ratio = cores.norm(team.comm, answer) / cores.norm(team.comm, precondition(uniform))
            return ratio if is_solved else 1 / EPSILON

        self.core, size, self.inner_iterations, is_solved = team.run(solve)
        correction = size / (self.scale or 1.0)
        if not equation.is_symmetric and correction < NEARLY_DONE * self.tolerance:
            self._amplification = team.run(amplification)
        return Step(correction, is_solved, work * self.inner_iterations)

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

        self.core, kept = team.run(trimmed)
        columns = list(map(np.matmul, self.bases.columns, kept))
        self.bases = Bases(self.comm, columns, self.bases.lengths)
