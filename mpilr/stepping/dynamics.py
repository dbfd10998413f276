"""What the stepper asks of an engine: `M du/dt + A u = data(t) + inertia(u)` in some bases.

A *state* is an array of which the stepper only forms linear combinations. The engine decides what
it holds, and how it is split over the processes. Sizes and errors are arrays with an entry for each
*field*: a scalar or a whole velocity, and then any temperature.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array
from mpilr.control.run import Outcome
from mpilr.tensor.slabs import Term


class Implicit(NamedTuple):
    """The equation of one step, in which `du/dt` is `rate * (u - past)`."""

    moment: float  # at which the data are taken
    rate: float
    past: Array
    carrier: Array | None  # the state of which inertia is taken, if any

    def moved(self, move: Callable[[Array], Array]) -> Implicit:
        carrier = None if self.carrier is None else move(self.carrier)
        return self._replace(past=move(self.past), carrier=carrier)


@dataclass(frozen=True)
class Step:
    time: float
    equation: Implicit
    state: Array
    # Of the states at earlier times in `equation.past`. They integrate any number as the step does.
    weights: Mapping[float, float] = field(default_factory=dict)

    @property
    def slope(self) -> Array:
        """`du/dt`."""
        return self.equation.rate * (self.state - self.equation.past)

    def relaxed(self, rate: float) -> Implicit:
        """An equation with another rate, which its state solves as well."""
        return self.equation._replace(rate=rate, past=self.state - self.slope / rate)


class Extent(NamedTuple):
    """The parts of a field, in the 2-norm."""

    means: Array  # the constant part of each component, with its sign
    variation: float  # the rest


class Aims(NamedTuple):
    """Of a review. Sizes are in the 2-norm."""

    scale: Array  # of the solution
    limit: Array  # on the error that the bases may leave
    duration: float  # of the steps that are reviewed
    is_stored: bool = False  # whether the last is a snapshot, so that a pressure matters too
    is_rough: bool = False  # whether the last is only a preview, which needs a digit or two


class Review(NamedTuple):
    """What the true residual says of some steps, and the bases with which to go on."""

    error: Array
    dynamics: Dynamics
    moved: Callable[[Array], Array]  # from a state of the reviewed dynamics to one of these
    fields: Mapping[str, Term] = {}  # of the last step, if they are better than its own


class Dynamics(ABC):
    """It never changes its bases, so a step stays valid with it. All methods are collective."""

    most_order = 5
    has_inertia = False  # which is explicit, so that a long step can be unstable
    is_smoothing = True  # whether what changes quickly also decays quickly, as it does with no flow
    windows = (1, 1)  # the least and the most steps between two reviews
    noise: Array  # the size of a solution that round-off in the data could cause
    horizon = math.inf  # the longest step that tells the solution's size, though it has no inertia

    @property
    @abstractmethod
    def rank(self) -> int:
        """The most columns along an axis. Local."""

    @abstractmethod
    def solve(self, equation: Implicit, guess: Array, error: Array) -> Array:
        """The new state, to about that error in the 2-norm."""

    @abstractmethod
    def norms(self, state: Array) -> Array: ...

    @abstractmethod
    def extents(self, state: Array) -> list[Extent]: ...

    def review(self, steps: Sequence[Step], kept: Sequence[Array], aims: Aims) -> Review:
        """The next bases hold the `kept` states too. On the whole grid there is nothing to find."""
        return Review(np.zeros_like(aims.limit), self, lambda state: state)

    @abstractmethod
    def fields(self, state: Array) -> dict[str, Term]:
        """Those that a state holds, which a pressure is not."""

    @abstractmethod
    def outcome(self, step: Step, fields: Mapping[str, Term], error: Array | None) -> Outcome:
        """With any `fields` in place of its own.

        With a bound on its `error` it is fit to be stored. Without, it is quick, and has only what
        the series needs.
        """

    def numbers(self, state: Array) -> dict[str, float]:
        """Those of the series that need no `outcome`, by name."""
        return {}

    def stable_step(self, state: Array) -> float:
        """One that inertia allows in any bases."""
        return math.inf


class Halted(Exception):
    """The run cannot go on, for the reason given. What it has reached is sound."""
