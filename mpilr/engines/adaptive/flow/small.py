"""The Galerkin problem of a flow: Newton's method for the velocity, and then the pressure."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array
from mpilr.engines.adaptive.flow.equation import FlowEquation
from mpilr.engines.adaptive.flow.potentials import Potentials, sliding_modes
from mpilr.engines.adaptive.flow.space import Flow, FlowSpace
from mpilr.engines.adaptive.fluxes import Inertia
from mpilr.engines.adaptive.projection import Forms, kronecker_sum, merged
from mpilr.engines.adaptive.quadrature import SampledForm
from mpilr.engines.adaptive.residual import Load, tested_loads
from mpilr.linear.krylov import Solved, conjugate_gradients, gmres
from mpilr.nonlinear.newton import newton
from mpilr.operators.stencil import Bases
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_rows
from mpilr.tensor import cores

# What the pressure's iteration leaves of its residual, and its most steps.
PRESSURE_ACCURACY, PRESSURE_ITERATIONS = 1e-3, 500


class Correction(NamedTuple):
    change: Flow
    steps: int  # of Newton's method
    iterations: int
    is_solved: bool


class FormSum:
    """Some forms, times a core in slabs. Collective on construction; calls are for the team."""

    def __init__(self, forms: Forms, bases: Bases, team: cores.Team) -> None:
        self._team = team.comm
        self.exact = merged(term for form in forms.exact for term in form.projected(bases, bases))
        self._sampled = [SampledForm(form, bases) for form in forms.sampled]

    def exactly(self, part: Array) -> Array:
        """The exact forms alone."""
        return kronecker_sum(self._team, self.exact, part) if self.exact else np.zeros_like(part)

    def __call__(self, part: Array) -> Array:
        return sum((form(self._team, part) for form in self._sampled), self.exactly(part))


class SmallFlow:
    """The change that cancels a residual, at a given `inertia`. `correct` is collective.

    Arrays have own rows of the first axis, and the components along the second.
    """

    def __init__(
        self, equation: FlowEquation, space: FlowSpace, flow: Flow, inertia: float
    ) -> None:
        problem, self.flow = equation.problem, flow
        self.space, self.inertia, self.team = space, inertia, space.team.comm
        self._rows = own_rows(self.team, space.shape[0])
        self._drag, self._expansion = (
            [FormSum(own, bases, space.team) for own, bases in zip(forms, space.bases, strict=True)]
            for forms in (equation.drag, equation.expansion)
        )
        self._has_forms = any(problem.drag) or any(problem.expansion)
        self._precondition = Potentials(space, equation.medium.media, problem.is_singular)
        self._fluxes = Inertia(space, flow.velocity) if inertia else None
        self._sliding = space.comm.dealt(
            sliding_modes, list(zip(space.modes, space.stiffness, strict=True))
        )
        self._iterations = self._most = 0

    @property
    def work(self) -> float:
        """About the floating-point operations of one iteration. Local."""
        shape, ndim = self.space.shape, len(self.space.shape)
        products = 2 * ndim * len(self._precondition.families) + ndim * (ndim + 8)
        products += ndim * sum(len(product.exact) for product in self._drag + self._expansion)
        fluxes = self._fluxes.work if self._fluxes else 0.0
        return 2.0 * products * math.prod(shape) * max(shape) + fluxes

    def correct(self, loads: Sequence[Sequence[Load]], accuracy: float, most: int) -> Correction:
        """`loads` hold all of each component's residual but the exact forms."""
        space, team, flow = self.space, self.team, self.flow
        rows = [[load.rows(b) for load in own] for own, b in zip(loads, space.bases, strict=True)]
        self._most = most

        def corrected() -> Correction:
            parts = []
            for c, core in enumerate(flow.velocity):
                own = core[self._rows]
                part = tested_loads(team, loads[c], rows[c]) - self._drag[c].exactly(own)
                parts.append(part + self.inertia * self._expansion[c].exactly(own))
            self._rhs, self._start = np.stack(parts, axis=1), np.stack(flow.velocity, axis=1)
            zero = np.zeros_like(self._rhs)
            change, steps, is_solved = newton(self, zero, self._rhs, accuracy, not self.inertia)
            pressure = gathered(team, self._pressure(self.defect(change)))
            velocity = list(np.ascontiguousarray(gathered(team, change).swapaxes(0, 1)))
            return Correction(Flow(velocity, pressure), steps, self._iterations, is_solved)

        return space.team.run(corrected)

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
            self._fluxes.carry_by(self.inertia * (self._start + gathered(self.team, change)))

    def _apply(self, part: Array) -> Array:
        image = self._fluxes(part) if self._fluxes else np.zeros_like(part)
        for c, slopes in enumerate(self.space.slopes):
            own = np.ascontiguousarray(part[:, c])
            total = self._own(slopes) ** 2 * own
            for a, stiffness in enumerate(self.space.stiffness):
                if a != c:
                    total += cores.multiply(self.team, own, stiffness, a)
            if self._has_forms:
                total += self._drag[c](own) - self.inertia * self._expansion[c](own)
            image[:, c] += total
        return image

    def _own(self, mesh: Array) -> Array:
        """Own rows of an array that is shaped to broadcast."""
        return mesh[self._rows] if len(mesh) == self.space.shape[0] else mesh

    def _pressure(self, defect: Array) -> Array:
        """That whose gradient is nearest to `defect`, in the norm of the Laplacian's inverse."""
        space, team = self.space, self.team
        floor = min(modes.line.axis.length**-2 for modes in space.modes) / 10
        # Each axis's eigenvectors, and its eigenvalues, behind any empty place.
        turns, values = [], []
        for modes, pairs in zip(space.modes, self._sliding, strict=True):
            turns.append(np.pad(pairs.vectors, [(0, 0), (modes.spare, 0)]))
            values.append(np.pad(pairs.values, (modes.spare, 0)))

        def turned(c: int, part: Array, back: bool) -> Array:
            for a, turn in enumerate(turns):
                part = part if a == c else cores.multiply(team, part, turn if back else turn.T, a)
            return part

        weights = []
        for c, modes in enumerate(space.modes):
            first, *others = [modes.slopes**2 if a == c else v for a, v in enumerate(values)]
            symbol = functools.reduce(np.add.outer, others, first[self._rows])
            weights.append(self._own(space.free_slopes[c]) / np.maximum(symbol, floor))

        def divergence(forces: Sequence[Array]) -> Array:
            parts = (
                turned(c, weights[c] * turned(c, f, False), True) for c, f in enumerate(forces)
            )
            return functools.reduce(np.add, parts)

        def schur(pressure: Array) -> Array:
            return divergence([self._own(slopes) * pressure for slopes in space.free_slopes])

        rhs = -divergence([np.ascontiguousarray(defect[:, c]) for c in space.axes])
        found = conjugate_gradients(
            team, schur, np.copy, rhs, PRESSURE_ACCURACY, PRESSURE_ITERATIONS
        )
        return found.solution
