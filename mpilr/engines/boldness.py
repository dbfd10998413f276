"""How much of Newton's Jacobian a pass may use, where the viscosity follows a law."""

from __future__ import annotations

import math

# With no boldness a pass is one of Picard's, which is safe but slow. Each pass whose correction
# falls leaves this share of the way to Newton's; any other multiplies that way by the second.
BOLDER, WARIER = 0.3, 10.0
# A pass leaves at least this share of its residual, since the next has another viscosity.
LAW_ACCURACY = 0.01


class Boldness:
    def __init__(self) -> None:
        self._caution, self._correction = 1.0, math.inf

    @property
    def value(self) -> float:
        return 1 - self._caution

    def after(self, correction: float) -> None:
        """A pass with that relative correction."""
        factor = BOLDER if correction < self._correction else WARIER
        self._caution = min(max(self._caution * factor, correction), 1.0)
        self._correction = correction
