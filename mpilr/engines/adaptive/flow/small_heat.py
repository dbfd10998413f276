"""The temperature's part of a step in time, in the bases of its flow."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from mpilr.arrays import Array
from mpilr.engines.adaptive import reviews
from mpilr.engines.adaptive.flow.moments import MomentsInBases
from mpilr.engines.adaptive.flow.space import FlowSpace
from mpilr.engines.adaptive.system import SmallSystem, SortedSystem
from mpilr.engines.moments import Recent
from mpilr.equations.flow.problem import FlowProblem
from mpilr.linear.separable import SmallInverse, sum_of_inverses
from mpilr.parallel.rows import own_rows
from mpilr.stepping.dynamics import Implicit

# Of the rates for which preconditioners are made.
RATE_RATIO = 2.0


class SmallHeat:
    """All is collective. `lift` is the buoyancy, if there is any."""

    def __init__(self, moments: MomentsInBases, space: FlowSpace) -> None:
        self._moments, self._space, self._team = moments, space, space.team.comm
        conduction, mass, lift = moments.heat_systems
        self._conduction, self._mass = self._small(conduction), self._small(mass)
        self.lift = self._small(lift) if moments.case.buoyancy else None
        self._inverses = Recent[list[SmallInverse]](2)

    def _small(self, system: SortedSystem) -> SmallSystem:
        return SmallSystem(system, self._space.at_rest(self._moments.first.goal), {}, self._team)

    def brought(self, problem: FlowProblem) -> SmallSystem | None:
        """The heat that a velocity brings through the walls, at that problem's moment."""
        forms = [form for form in problem.system.forms if form.is_carried]
        return self._small(self._moments.sorted(forms, problem.moving)) if forms else None

    def solver(self, equation: Implicit) -> Callable[[Array, Array, float], Array]:
        """A function for the team, which gives the correction of a guess.

        It takes own rows of the drive, the whole guess, and the error that may be left.
        """
        team, rate, near = self._team, equation.rate, reviews.near_rate(equation.rate, RATE_RATIO)
        bounds = self._moments.heat_bounds(near)
        inverses = self._inverses.get(
            near, lambda: list(map(self._space.inverse_of, bounds.preconditioners))
        )
        precondition = functools.partial(sum_of_inverses, team, inverses)

        def image(part: Array, change: Array) -> Array:
            return self._conduction.apply([part])[0] + rate * self._mass.apply([change])[0]

        def correction(drive: Array, guess: Array, error: float) -> Array:
            rows = own_rows(team, len(guess))
            own = np.ascontiguousarray(guess[rows])
            residual = drive - image(own, own - equation.past[rows, -1])
            return reviews.step_correction(
                team, lambda part: image(part, part), precondition, residual, error / bounds.spread
            )

        return correction
