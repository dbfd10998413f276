"""Backward differentiation formulas with a fixed leading coefficient, as in Petzold's DASSL.

A polynomial through the last states gives a guess and a slope at the new time. The derivative is
that slope, plus `rate` times what the step adds to the guess. So an engine's matrix changes only
with the length of the step or the order. Inertia is taken of a polynomial of one degree less.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpilr.arrays import Array
from mpilr.stepping.dynamics import Dynamics, Implicit, Step

# Equal steps differ by round-off, which must not cost an engine a new matrix.
RATE_DIGITS = 5


@dataclass(frozen=True)
class History:
    """The last states, the newest first, since the start or since the data jumped."""

    times: tuple[float, ...]
    states: tuple[Array, ...]
    start: float
    length: float  # of the next step, unless a stop is in its way
    order: int = 1
    unchanged: int = 0  # steps since either of those changed
    misses: tuple[Array, ...] = ()  # of the last guesses, which fixed steps watch; and the least

    @property
    def time(self) -> float:
        return self.times[0]

    @property
    def is_fresh(self) -> bool:
        return self.time == self.start

    def after(self, step: Step, most_order: int) -> History:
        """The first state need not fit the new data, so no polynomial goes through it."""
        kept = 0 if self.is_fresh else min(self.order + 1, most_order)
        return replace(
            self,
            times=(step.time, *self.times[:kept]),
            states=(step.state, *self.states[:kept]),
            unchanged=self.unchanged + 1,
        )

    def extrapolated(self, time: float, degree: int) -> Array:
        return _combined(_lagrange(self.times[: degree + 1], time)[0], self.states)

    def even_share(self, time: float, degree: int) -> float:
        """What even steps would leave of the polynomial's error, over its degree plus one."""
        distances = time - np.array(self.times[: degree + 1])
        return math.factorial(degree) * float(np.prod(distances[0] / distances))

    def error_share(self, time: float, order: int) -> float:
        """The step's error, as a share of what it adds to its guess."""
        shares = (time - self.time) / (time - np.array(self.times[: order + 1]))
        return max(abs(shares.sum() - _leading(order)), shares[-1])

    def step(
        self, dynamics: Dynamics, time: float, moment: float, order: int, error: Array
    ) -> tuple[Step, Array]:
        """(a step, which is solved to that `error`; its guess). Collective."""
        times, rate = self.times[: order + 1], _leading(order) / (time - self.time)
        if len(times) > 1:
            rate = float(f"{rate:.{RATE_DIGITS}g}")
        values, slopes = _lagrange(times, time)
        weights, guess = values - slopes / rate, _combined(values, self.states)
        carrier = self.extrapolated(time, order - 1) if dynamics.has_inertia else None
        equation = Implicit(moment, rate, _combined(weights, self.states), carrier)
        state = dynamics.solve(equation, guess, error)
        return Step(time, equation, state, dict(zip(times, weights, strict=True))), guess


def _leading(order: int) -> float:
    return math.fsum(1 / k for k in range(1, order + 1))


def _lagrange(times: Sequence[float], time: float) -> tuple[Array, Array]:
    """The weights of the states at `times`: in their polynomial at a later time, and its slope."""
    distances = time - np.array(times)
    values, slopes = np.empty((2, len(times)))
    for k, own in enumerate(distances):
        others = np.delete(distances, k)
        values[k] = np.prod(others / (others - own))
        slopes[k] = values[k] * np.sum(1 / others)
    return values, slopes


def _combined(weights: Array, states: Sequence[Array]) -> Array:
    total = weights[0] * states[0]
    for weight, state in zip(weights[1:], states[1:], strict=False):
        total += weight * state
    return total
