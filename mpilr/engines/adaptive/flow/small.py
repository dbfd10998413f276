"""The Galerkin problem of a flow: Newton's method for the velocity, and then the pressure."""

from __future__ import annotations

import math
from collections.abc import Mapping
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
from mpilr.linear.krylov import Solved, conjugate_gradients, gmres
from mpilr.nonlinear.newton import newton
from mpilr.parallel.planes import gathered
from mpilr.tensor import cores

# What the pressure's iteration leaves of its residual.
PRESSURE_ACCURACY = 1e-3
# What the Krylov method adds to an iteration, in products with a square matrix for each component.
KRYLOV_PRODUCTS = 9


class FlowCorrection(NamedTuple):
    change: Flow
    steps: int  # of Newton's method
    iterations: int
    is_solved: bool


class SmallFlow:
    """The change that cancels some residuals, at a given `inertia`. `correct` is collective.

    Arrays have own rows of the first axis, and the components along the second.
    """

    def __init__(
        self,
        equation: FlowEquation,
        space: FlowSpace,
        flow: Flow,
        inertia: float,
        residuals: Mapping[str, Residual],
    ) -> None:
        problem, system, iterate = equation.problem, equation.system, space.iterate(flow, inertia)
        self.space, self.inertia, self.team = space, inertia, space.team.comm
        self._start = np.stack(flow.velocity, 1)
        free = {name: space.free_columns(c) for c, name in enumerate(system.tested)}
        self._forms = SmallSystem(system, iterate, residuals, self.team, free)
        self._fluxes = None
        if inertia:
            axes = problem.case.axes
            self._fluxes = SmallFluxes(system.fluxes, iterate, system.tested, axes, self.team)
        self._precondition = Potentials(space, equation.medium.media, problem.is_singular)
        self._pressure = PressureFit(space)
        self._rhs, self._iterations, self._most = np.empty(0), 0, 0

    @property
    def work(self) -> float:
        """About the floating-point operations of one iteration. Local."""
        shape, ndim = self.space.shape, len(self.space.shape)
        products = self._forms.products + ndim * (
            2 * len(self._precondition.families) + KRYLOV_PRODUCTS
        )
        fluxes = self._fluxes.work if self._fluxes else 0.0
        return 2.0 * products * math.prod(shape) * max(shape) + fluxes

    def correct(self, accuracy: float, most: int) -> FlowCorrection:
        team, self._most = self.team, most

        def corrected() -> FlowCorrection:
            self._rhs = np.stack(
                list(map(self.space.in_fluid, self._forms.residual(), self.space.axes)), axis=1
            )
            zero = np.zeros_like(self._rhs)
            change, steps, is_solved = newton(self, zero, self._rhs, accuracy, not self.inertia)
            pressure = gathered(team, self._pressure(self.defect(change), PRESSURE_ACCURACY))
            velocity = list(np.ascontiguousarray(gathered(team, change).swapaxes(0, 1)))
            return FlowCorrection(Flow(velocity, pressure), steps, self._iterations, is_solved)

        return self.space.team.run(corrected)

    def defect(self, change: Array) -> Array:
        self._carry_by(change / 2)  # That makes the quadratic term exact.
        return self._rhs - self._apply(change)

    def norm(self, defect: Array) -> float:
        return math.sqrt(abs(cores.dot(self.team, defect, self._precondition(defect))))

    def step(self, change: Array, defect: Array, accuracy: float) -> Solved:
        self._carry_by(change)
        krylov = gmres if self.inertia else conjugate_gradients
        most = max(self._most - self._iterations, 1)
        found = krylov(self.team, self._apply, self._precondition, defect, accuracy, most)
        self._iterations += found.iterations
        return found

    def _carry_by(self, change: Array) -> None:
        if self._fluxes:
            self._fluxes.carry_by(self._start + gathered(self.team, change))

    def _apply(self, part: Array) -> Array:
        components = list(np.ascontiguousarray(part.swapaxes(0, 1)))
        image = np.stack(self._forms.apply(components), axis=1)
        return image + self._fluxes(part) if self._fluxes else image
