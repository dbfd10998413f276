"""A scalar in time, in bases that grow and shrink."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from mpilr.arrays import Array
from mpilr.control.run import Run, State
from mpilr.engines.adaptive import bases as basis
from mpilr.engines.adaptive import reviews
from mpilr.engines.adaptive.residual import TensorLoad, tested_loads
from mpilr.engines.adaptive.scalar.equation import linear_equation
from mpilr.engines.adaptive.scalar.model import ScalarModel
from mpilr.engines.adaptive.scalar.small import LinearEquation
from mpilr.engines.adaptive.system import Iterate, SmallSystem, SortedSystem
from mpilr.engines.moments import Recent
from mpilr.engines.scalar_dynamics import ScalarDynamics, ScalarMoments
from mpilr.equations.scalar.sources import Sources
from mpilr.errors import GaveUp
from mpilr.linear.krylov import MOST_ITERATIONS, conjugate_gradients, gmres
from mpilr.linear.separable import SmallInverse, sum_of_inverses
from mpilr.operators.stencil import Bases
from mpilr.operators.system import Form, Load, Operand, System
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_rows
from mpilr.stepping.dynamics import Aims, Extent, Implicit, Review, Step
from mpilr.tensor import cores, dense, rounding
from mpilr.tensor.slabs import Term, as_tensor
from mpilr.tensor.tucker import Tensor, summed

# Of the rates for which preconditioners are made.
RATE_RATIO = 3.0
# A solve leaves at most this share of its guess's residual, and at least that.
LOOSEST, FINEST = 0.05, 1e-13


class SteppedEquation:
    """What serves all the bases of a run. All is collective."""

    def __init__(self, moments: ScalarMoments) -> None:
        self.moments, problem = moments, moments.first
        self.settings, self.plain = problem.case.solver, Operand("u", (None,) * problem.case.ndim)
        mass = Form(self.plain, problem.capacity.term, self.plain, key="capacity")
        self.mass = self._sorted(System({"u": problem.case.cells}, [mass]))
        self._operators, self._steady = Recent[SortedSystem](1), Recent[LinearEquation](4)

    def _sorted(self, system: System) -> SortedSystem:
        accuracy = reviews.PRODUCT_SHARE * self.settings.tolerance / self.moments.first.contrast
        return replace(SortedSystem.of(system, ["u"], self.settings), accuracy=accuracy)

    def operator(self, moment: float) -> SortedSystem:
        problem = self.moments.operator(moment)
        return self._operators.get(problem, lambda: self._sorted(problem.operator))

    def preconditioned(self, moment: float, rate: float) -> LinearEquation:
        """The steady equation with a shift near that rate."""
        problem, near = self.moments.operator(moment), reviews.near_rate(rate, RATE_RATIO)
        return self._steady.get(
            (problem.peak_speed > 0, near),
            lambda: linear_equation(problem.at_rate(near), self.settings),
        )


def started(moments: ScalarMoments, field: Term) -> tuple[AdaptiveDynamics, Array]:
    """With the state of a field, which is less its level. Collective."""
    comm, case = moments.first.comm, moments.first.case
    tensor = rounding.rounded([as_tensor(field)], reviews.DROPPED_SHARE**2 * case.solver.tolerance)
    ones = [basis.constant_column(comm, length) for length in case.cells]
    columns = list(map(functools.partial(basis.extended, comm), ones, tensor.tensor.factors))
    dynamics = AdaptiveDynamics(SteppedEquation(moments), columns)
    return dynamics, _coordinates(columns, tensor.tensor)


class AdaptiveDynamics(ScalarDynamics):
    """A state is a core, which every process has whole. The first column is the constant."""

    windows = reviews.WINDOWS

    def __init__(self, equation: SteppedEquation, columns: Sequence[Array]) -> None:
        super().__init__(equation.moments)
        self.equation, self.bases = equation, Bases(self.comm, columns, self.case.cells)
        reviews.require_rank(self.rank, self.case.solver)
        self._team = cores.Team(self.comm, self.bases.shape)
        self._mass = self._small(equation.mass)
        self._operators, self._loads = Recent[SmallSystem](1), Recent[Array | float](1)
        self._inverses = Recent[tuple[LinearEquation, list[SmallInverse]]](2)

    @property
    def rank(self) -> int:
        return max(self.bases.shape)

    def _small(self, system: SortedSystem) -> SmallSystem:
        iterate = Iterate({"u": self.bases}, {"u": np.zeros(self.bases.shape)})
        return SmallSystem(system, iterate, {}, self._team.comm)

    def _tested(self, sources: Sources) -> Array | float:
        """Own rows of all that drives the field."""
        forms = sources.problem.operator.forms
        terms = [*sources.loads, *(Load(form.test, form.load) for form in forms if form.load)]
        loads = [TensorLoad(load.test.stencils, as_tensor(load.term)) for load in terms]
        return tested_loads(self._team.comm, loads, [load.rows(self.bases) for load in loads])

    def solve(self, equation: Implicit, guess: Array, error: Array) -> Array:
        moment, rate, team = equation.moment, equation.rate, self._team.comm
        sources, steady = self.moments.sources(moment), self.equation.preconditioned(moment, rate)
        operator = self._operators.get(
            self.moments.operator(moment), lambda: self._small(self.equation.operator(moment))
        )
        loads = self._loads.get(sources, lambda: self._tested(sources))
        _, inverses = self._inverses.get(
            id(steady),
            lambda: (steady, [own.in_bases(self.bases) for own in steady.preconditioners]),
        )
        precondition = functools.partial(sum_of_inverses, team, inverses)
        krylov = conjugate_gradients if steady.is_symmetric else gmres

        def image(part: Array, change: Array) -> Array:
            return operator.apply([part])[0] + rate * self._mass.apply([change])[0]

        def solved() -> Array:
            rows = own_rows(team, len(guess))
            residual = loads - image(guess[rows], guess[rows] - equation.past[rows])
            if not (size := steady.spread * cores.norm(team, precondition(residual))):
                return guess
            share = float(np.clip(error.item() / size, FINEST, LOOSEST))
            found = krylov(
                team, lambda x: image(x, x), precondition, residual, share, MOST_ITERATIONS
            )
            if not found.is_converged:
                raise GaveUp("the iteration has stalled")
            return gathered(team, guess[rows] + found.solution)

        return self._team.run(solved)

    def norm(self, state: Array) -> float:
        return self.comm.broadcast(dense.norm(state))

    def extent(self, state: Array) -> Extent:
        return self.comm.broadcast(Extent(state.flat[:1], basis.variation(state)))

    def _term(self, state: Array) -> Tensor:
        return Tensor(self.comm, self.case.cells, state, tuple(self.bases.columns))

    def review(self, steps: Sequence[Step], kept: Sequence[Array], aims: Aims) -> Review:
        comm, step, polished = self.comm, steps[-1], self._polished(steps[-1], aims)
        wider = list(
            map(functools.partial(basis.extended, comm), self.bases.columns, polished.factors)
        )
        better = _coordinates(wider, polished)
        correction = better - basis.padded(step.state, better.shape)
        states = [
            better,
            *(basis.padded(x, better.shape) for x in reviews.sampled_states(steps, kept)),
        ]
        slopes = [stencil(x) for stencil, x in zip(self.problem.differences, wider, strict=True)]
        jobs = [
            (
                stiffness[1:, 1:],
                np.hstack([dense.unfold(state, axis)[1:] for state in states]),
                reviews.DROPPED_SHARE * aims.limit.item(),
                self.case.axes[axis].length,
            )
            for axis, stiffness in enumerate(summed(comm, [x.T @ x for x in slopes]))
        ]
        turns = [block_diag([[1.0]], turn) for turn in comm.dealt(basis.leading, jobs)]
        other = AdaptiveDynamics(self.equation, list(map(np.matmul, wider, turns)))

        def moved(state: Array) -> Array:
            return dense.multiply_axes(
                state, [x[:n].T for x, n in zip(turns, state.shape, strict=True)]
            )

        fields = {"u": self.problem.with_level(polished)}
        return Review(self.norms(correction), other, moved, fields)

    def _polished(self, step: Step, aims: Aims) -> Tensor:
        moment, settings = step.equation.moment, self.case.solver
        sources, shift = (
            self.moments.sources(moment),
            reviews.near_rate(1 / aims.duration, RATE_RATIO),
        )
        held_back = self._term(shift * step.state - step.slope)
        load = self.problem.maps.product(self.problem.medium.capacity, held_back)
        loads = [*sources.loads, Load(self.equation.plain, load)]
        system = SortedSystem.of(sources.problem.at_rate(shift).operator, ["u"], settings)
        steady = self.equation.preconditioned(moment, shift)
        run = Run()
        run.resume(State({"u": self._term(step.state)}))
        equation = replace(steady, system=system.with_loads(loads))
        model = ScalarModel(self.comm, equation, run, settings.tolerance)
        model.least_scale = aims.scale.item()
        reviews.polish(model, run, settings, aims)
        return model.field


def _coordinates(columns: Sequence[Array], tensor: Tensor) -> Array:
    rows = summed(tensor.comm, [a.T @ b for a, b in zip(columns, tensor.factors, strict=True)])
    return gathered(tensor.comm, cores.expand(tensor.comm, tensor.core, rows))
