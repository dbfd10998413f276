"""What a correction of the pressure may spend."""

from __future__ import annotations

from mpilr.case.model import Settings
from mpilr.solvers.run import Run
from mpilr.solvers.stokes.promise import Promise


class Budget:
    """Counts iterations against `max_iterations`, and records each."""

    def __init__(self, run: Run, promise: Promise, settings: Settings) -> None:
        self.run, self.promise = run, promise
        self.max_iterations, self.max_rank = settings.max_iterations, settings.max_rank

    @property
    def is_spent(self) -> bool:
        return len(self.run.history) >= self.max_iterations

    def spend(self, residual: float, rank: int) -> bool:
        """Record an iteration, and say whether another is allowed."""
        self.run.record(residual / (self.promise.sizes.rhs or 1.0), rank)
        return not self.is_spent
