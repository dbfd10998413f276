"""What the Stokes loop asks of each way to hold and to correct the pressure."""

from __future__ import annotations

from abc import ABC, abstractmethod

from mpilr.control.run import Run, State
from mpilr.engines.uzawa.error_control import ErrorControl, SchurResidual, Tolerances
from mpilr.grid.space import Space
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import Approximation


class PressureStage(ABC):
    """Holds the pressure so far. All methods but `record` are collective."""

    def __init__(self, control: ErrorControl, run: Run) -> None:
        self.control, self.run, self.problem = control, run, control.problem
        self.comm, self.settings = self.problem.comm, self.problem.case.solver
        self.is_zero, self.norm = True, 0.0  # of the pressure
        self.is_last_resort = False  # Nothing better is left to try, if its correction stalls.

    @abstractmethod
    def measure(self, tolerances: Tolerances) -> SchurResidual:
        """The true residual."""

    @abstractmethod
    def correct(self, tolerances: Tolerances) -> None:
        """Improve the pressure, from the residual that was measured last."""

    @abstractmethod
    def velocity(self, axis: int, error: float) -> Approximation:
        """The spectrum of a component in its `velocity_space`, to that absolute error."""

    @abstractmethod
    def spectrum(self, error: float) -> Approximation:
        """The final pressure's, which may lose that much. The caller may overwrite it."""

    def velocity_space(self, axis: int) -> Space:
        return self.problem.components[axis].space

    def spectrum_so_far(self) -> Term | None:
        return None if self.is_zero else self.spectrum(0.0).tensor

    def state(self) -> State:
        return self.run.state({"p": self.spectrum_so_far()}, self.control.sizes.rhs)

    def record(self, residual: float, rank: int) -> bool:
        """Record an iteration, and say whether another is allowed."""
        self.run.record(residual / (self.control.sizes.rhs or 1.0), rank)
        return not self.run.is_spent(self.settings)
