"""The Galerkin problem of a flow: Newton's method for the velocity, and then the pressure."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array
from mpilr.engines.adaptive.flow.equation import FlowEquation
from mpilr.engines.adaptive.flow.potentials import Potentials
from mpilr.engines.adaptive.flow.pressure import PressureFit
from mpilr.engines.adaptive.flow.space import Flow, FlowSpace
from mpilr.engines.adaptive.fluxes import SmallFluxes
from mpilr.engines.adaptive.residual import Residual
from mpilr.engines.adaptive.system import SmallSystem
from mpilr.linear.drift import drift_of, swept_gmres
from mpilr.linear.krylov import Solved, conjugate_gradients, gmres
from mpilr.linear.separable import sum_of_inverses
from mpilr.nonlinear.newton import newton
from mpilr.parallel.planes import gathered
from mpilr.tensor import cores

# What the pressure's iteration leaves of its residual.
PRESSURE_ACCURACY = 1e-3
# What the Krylov method adds to an iteration, in products with a square matrix for each component.
KRYLOV_PRODUCTS = 9
# A viscosity calls for a finer solve once the root of its contrast exceeds this.
CAREFREE = 10.0


class FlowCorrection(NamedTuple):
    change: Flow
    steps: int  # of Newton's method
    iterations: int
    is_solved: bool


class SmallFlow:
    """The change that cancels some residuals, at a given `parameter`. `correct` is collective.

    Arrays have own rows of the first axis, and the moving fields along the second.
    """

    def __init__(
        self,
        equation: FlowEquation,
        space: FlowSpace,
        flow: Flow,
        parameter: float,
        residuals: Mapping[str, Residual],
        sweep: Array,
    ) -> None:
        """`sweep` is the mean velocity, as it stands in the temperature's equation."""
        problem, system = equation.problem, equation.system
        self.space, self.team, iterate = space, space.team.comm, space.iterate(flow, parameter)
        self._start = np.stack(flow.moving, 1)
        free = {name: space.free_columns(equation.components[name]) for name in system.tested}
        self._forms = SmallSystem(system, iterate, residuals, self.team, free)
        self._fluxes = None
        if parameter:
            axes = problem.case.axes
            self._fluxes = SmallFluxes(system.fluxes, iterate, system.tested, axes, self.team)
        self._is_symmetric = not (
            parameter or problem.case.laws or (problem.case.time and problem.case.buoyancy)
        )
        self._potentials = Potentials(space, equation.medium.media, problem.is_singular)
        self._heat = [
            space.inverse_of(operator)
            for operator in (equation.heat.preconditioners if equation.heat else ())
        ]
        self._drift = None
        if equation.heat and len(self._heat) == 1:
            operator = equation.heat.preconditioners[0].drifting(sweep)
            self._drift = drift_of(operator, self._heat[0], space.centres)
        self._pressure = PressureFit(space)
        least, most = equation.problem.viscosities
        # In stiff places, what a solve leaves is a large stress, which the pressure takes up.
        self._care = min(CAREFREE * math.sqrt(least / most), 1.0)
        self._rhs, self._iterations, self._most = np.empty(0), 0, 0

    @property
    def work(self) -> float:
        """About the floating-point operations of one iteration. Local."""
        shape, ndim = self.space.shape, len(self.space.shape)
        products = self._forms.products + ndim * (
            2 * (len(self._potentials.families) + len(self._heat)) + KRYLOV_PRODUCTS
        )
        fluxes = self._fluxes.work if self._fluxes else 0.0
        return 2.0 * products * math.prod(shape) * max(shape) + fluxes

    def correct(self, accuracy: float, most: int) -> FlowCorrection:
        team, self._most = self.team, most

        def corrected() -> FlowCorrection:
            rows, ndim = self._forms.residual(), len(self.space.axes)
            rows[:ndim] = map(self.space.in_fluid, rows, self.space.axes)
            self._rhs = np.stack(rows, axis=1)
            zero, aim = np.zeros_like(self._rhs), self._care * accuracy
            change, steps, is_solved = newton(self, zero, self._rhs, aim, not self._fluxes)
            pressure = self._pressure(self.defect(change), self._care * PRESSURE_ACCURACY)
            moving = list(np.ascontiguousarray(gathered(team, change).swapaxes(0, 1)))
            flow = Flow.of(moving, gathered(team, pressure))
            return FlowCorrection(flow, steps, self._iterations, is_solved)

        return self.space.team.run(corrected)

    def defect(self, change: Array) -> Array:
        self._carry_by(change / 2)  # That makes the quadratic term exact.
        return self._rhs - self._apply(change)

    def norm(self, defect: Array) -> float:
        return math.sqrt(abs(cores.dot(self.team, defect, self._precondition(defect))))

    def step(self, change: Array, defect: Array, accuracy: float) -> Solved:
        self._carry_by(change)
        krylov: Callable[..., Solved] = conjugate_gradients if self._is_symmetric else gmres
        if self._drift:
            krylov = functools.partial(swept_gmres, self._swept)
        most = max(self._most - self._iterations, 1)
        found = krylov(self.team, self._apply, self._precondition, defect, accuracy, most)
        self._iterations += found.iterations
        return found

    def _precondition(self, part: Array) -> Array:
        total = self._potentials(part)
        if self._heat:
            total[:, -1] = sum_of_inverses(self.team, self._heat, np.ascontiguousarray(part[:, -1]))
        return total

    def _swept(self, part: Array) -> Array:
        assert self._drift
        swept = part.copy()
        swept[:, -1] = self._drift(self.team, np.ascontiguousarray(part[:, -1]))
        return swept

    def _carry_by(self, change: Array) -> None:
        if self._fluxes:
            self._fluxes.carry_by(self._start + gathered(self.team, change))

    def _apply(self, part: Array) -> Array:
        components = list(np.ascontiguousarray(part.swapaxes(0, 1)))
        image = np.stack(self._forms.apply(components), axis=1)
        return image + self._fluxes(part) if self._fluxes else image
