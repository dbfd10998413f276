"""Newton's method with inexact steps, which gives up early if the start is too far."""

from __future__ import annotations

from typing import Protocol

from mpilr.arrays import Array
from mpilr.linear.krylov import Solved

MOST_STEPS = 10
# What a step leaves of its linear residual, while the solution is far.
LOOSE = 0.05
# The shares of a step that are tried, until one lowers the defect.
DAMPING = (1.0, 0.5, 0.25)


class Diverged(Exception):
    """No solution was found near the start. It is raised on every process."""

    def __init__(self, is_too_stiff: bool = False, cause: str = "") -> None:
        super().__init__(is_too_stiff, cause)
        self.cause = cause  # if more is known
        self.is_too_stiff = is_too_stiff  # The linear solver failed, and would on a shorter stage.


class NonlinearSystem(Protocol):
    def defect(self, point: Array) -> Array: ...

    def norm(self, defect: Array) -> float: ...

    def step(self, point: Array, defect: Array, accuracy: float) -> Solved:
        """Solve with the Jacobian there, to that relative residual."""


def newton(
    system: NonlinearSystem, point: Array, defect: Array, accuracy: float, is_linear: bool
) -> Solved:
    """A point with at most that share of the `defect`, unless a linear solve falls short."""
    size = system.norm(defect)
    aim = accuracy * size
    if is_linear or not size:
        found = system.step(point, defect, accuracy)
        return Solved(point + found.solution, 1, found.is_converged)
    for count in range(1, MOST_STEPS + 1):
        found = system.step(point, defect, 0.7 * aim / size if aim > 0.2 * LOOSE * size else LOOSE)
        for share in DAMPING:
            trial = point + share * found.solution
            left = system.defect(trial)
            if (smaller := system.norm(left)) <= (1 - 0.2 * share) * size:
                break
        else:
            raise Diverged(not found.is_converged)
        point, defect, size = trial, left, smaller
        if size <= aim or not found.is_converged:
            return Solved(point, count, found.is_converged)
    raise Diverged
