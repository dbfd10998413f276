"""The record of a solve, and the hooks through which a caller watches and interrupts it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mpilr.arrays import Array
from mpilr.case.model import Settings
from mpilr.grid.axis import Points
from mpilr.tensor.piecewise import Map, Piecewise
from mpilr.tensor.slabs import Slabs, Term

# Each field is promised to within this multiple of the tolerance.
PROMISE = 10
# A check on random sums estimates an error; this multiple of the estimate is reported as a bound.
CHECK_MARGIN = 2
# What transforms and products of the factors add to a field, relative to its size.
ROUND_OFF = 1e-14


class Iteration(NamedTuple):
    residual: float
    rank: int
    seconds: float


@dataclass(frozen=True)
class State:
    """All that is needed to go on.

    `fields` has those that the engine iterates on, unless they are still zero: their spectra where
    the case is diagonal, and else their values. A flow also has its stage's parameter, `inertia`.
    """

    fields: dict[str, Term] = field(default_factory=dict)
    history: tuple[Iteration, ...] = ()
    rhs_norm: float = 0.0
    seconds: float = 0.0
    error_limits: dict[str, float] = field(default_factory=dict)
    inertia: float = 0.0
    stages: tuple[float, ...] = ()  # the Reynolds or Rayleigh numbers of those before it

    @property
    def is_dense(self) -> bool:
        return any(isinstance(term, Slabs) for term in self.fields.values())


@dataclass(frozen=True)
class ErrorBound:
    """Bounds in the 2-norm, against the exact solution of the discrete equations."""

    absolute: float
    gradient: float  # on the differences between neighbours, over the cell size
    norm: float  # of the field as it was computed

    @property
    def relative(self) -> float:
        """Against the exact field, which may be smaller than the computed one by the error."""
        if self.norm == 0:
            return float(self.absolute > 0)
        return (
            self.absolute / (self.norm - self.absolute) if self.absolute < self.norm else math.inf
        )

    def __mul__(self, number: float) -> ErrorBound:
        return ErrorBound(self.absolute * number, self.gradient * number, self.norm * number)


UNKNOWN_ERROR = ErrorBound(math.nan, math.nan, math.nan)


@dataclass(frozen=True)
class SolvedField:
    tensor: Term
    points: tuple[Points, ...]
    bound: ErrorBound
    up_to_constant: bool = False
    error: float | None = None  # against [exact]


@dataclass(frozen=True)
class SolvedFace:
    """The outward derivative of `u` is `data`, plus the nearest cells times `weights`."""

    weights: Array
    data: Term | None
    flux: float  # the total, outward


@dataclass(frozen=True)
class SolvedRegion:
    cells: Piecewise | Slabs  # one on them, and zero elsewhere
    flux: float  # the total out through their surface
    source: float  # the integral over them of all sources
    is_held: bool = False
    force: tuple[float, ...] = ()  # of the fluid on it, if it is solid
    # If it is held and curved, as `NamedCells.surface` has them by the name of a face.
    rises: Mapping[str, Map] = field(default_factory=dict)


class Balance(NamedTuple):
    """What leaves through the faces is `source + supplied - absorbed - storing`."""

    source: float  # the integral of all sources
    supplied: float  # by the held regions
    absorbed: float  # by the shift, less what a velocity with a divergence makes
    storing: float | None  # the rate at which the capacity takes up, in a run in time

    @property
    def entries(self) -> dict[str, float]:
        return {key: float(x) for key, x in self._asdict().items() if x is not None}


@dataclass(frozen=True)
class SolvedMedium:
    """What a result keeps of its materials and its regions."""

    regions: dict[str, SolvedRegion]
    # One on the insulators or the solids, and on pores that nothing holds.
    left_out: Piecewise | Slabs | None
    # A scalar's, along each axis; one object if they are all alike.
    conductivity: tuple[Map, ...] = ()
    balance: Balance | None = None  # a scalar's


@dataclass(frozen=True)
class Outcome:
    fields: dict[str, SolvedField]
    residual: float
    failure: str  # why the tolerance was missed, or empty
    settings: Settings  # as they were in force
    # By how much the sources' compression exceeds its share of the promise; zero if it is exact.
    data_excess: float = 0.0
    # The scalar's, or the temperature's, by (axis, side). Collective, and called only if wanted.
    faces: Callable[[], dict[tuple[int, int], SolvedFace]] = dict
    attributes: dict[str, Any] = field(default_factory=dict)  # that only some results have
    medium: SolvedMedium | None = None  # of a flow with regions, or a scalar that is not diagonal
    heat: SolvedMedium | None = None  # the same for a flow's temperature


class Run:
    """The base class watches nothing and never interrupts."""

    def __init__(self) -> None:
        self.resumed = State()
        self.history: list[Iteration] = []
        self.stages: list[
            float
        ] = []  # the Reynolds or Rayleigh numbers of those that have converged
        self.phases: dict[str, float] = {}
        self.notes: list[str] = []
        self.corrections: dict[str, float] = {}  # made for compatibility
        # By key, on what may be left out of a source, where a solve has shown that it matters.
        self.error_limits: dict[str, float] = {}
        self.linear_solver = ""  # the last that inverted a sparse matrix
        self._start = time.perf_counter()

    def resume(self, state: State) -> None:
        """Go on from an earlier run. The clock starts again where that one stopped."""
        self.resumed, self.history = state, list(state.history)
        self.error_limits = dict(state.error_limits)
        self._start = time.perf_counter() - state.seconds

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        self.begin(name)
        start = time.perf_counter()
        try:
            yield
        finally:
            self.phases[name] = self.phases.get(name, 0.0) + time.perf_counter() - start

    def begin(self, phase: str) -> None:
        """Called as each phase starts."""

    def report(self, text: str) -> None:
        """Called as each stage of a nonlinear solve ends."""

    def record(self, residual: float, rank: int) -> None:
        self.history.append(Iteration(residual, rank, self.seconds))

    def is_spent(self, settings: Settings) -> bool:
        """Whether no further iteration is allowed."""
        return len(self.history) >= settings.max_iterations

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def state(
        self, fields: Mapping[str, Term | None], rhs_norm: float = 0.0, inertia: float = 0.0
    ) -> State:
        """None stands for a field that is still zero."""
        return State(
            fields={name: term for name, term in fields.items() if term},
            history=tuple(self.history),
            rhs_norm=rhs_norm,
            seconds=self.seconds,
            error_limits=dict(self.error_limits),
            inertia=inertia,
            stages=tuple(self.stages),
        )

    def safe_point(self, state: Callable[[], State], is_before_long_call: bool = False) -> None:
        """A place to save `state()` and stop. Both are collective.

        A stop in the middle of the next step saves `state()` too, so it must stay valid until the
        next safe point, or until `forget_state`. A long call is one into a library that may be
        deaf to signals.
        """

    def forget_state(self) -> None:
        """The last safe point's state is given up; a stop then keeps the earlier checkpoint."""
