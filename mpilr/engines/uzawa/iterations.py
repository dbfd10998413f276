"""Counts the iterations of a solve against its limit."""

from __future__ import annotations

from mpilr.case.model import Settings
from mpilr.control.run import Run
from mpilr.engines.uzawa.error_control import ErrorControl


class IterationCount:
    """Counts iterations against `max_iterations`, and records each."""

    def __init__(self, run: Run, control: ErrorControl, settings: Settings) -> None:
        self.run, self.control = run, control
        self.max_iterations, self.max_rank = settings.max_iterations, settings.max_rank

    @property
    def is_at_limit(self) -> bool:
        return len(self.run.history) >= self.max_iterations

    def record(self, residual: float, rank: int) -> bool:
        """Record an iteration, and say whether another is allowed."""
        self.run.record(residual / (self.control.sizes.rhs or 1.0), rank)
        return not self.is_at_limit
