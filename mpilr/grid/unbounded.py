"""An axis that goes on for ever at one end or both, as a line of twice its length.

The box feels the lattice's Green's function only up to a finite distance. Cut off there, it is a
convolution that the padded line's transform diagonalises (Hockney's method). A wall opposite an
unbounded end acts as a mirror, which the sines or cosines of the padded line supply.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from mpilr.arrays import Array, Indices, replaced
from mpilr.grid.axis import Points
from mpilr.grid.line import End, Line


@dataclass(frozen=True)
class UnboundedLine(Line):
    """On centres. With a `margin` of one, its points include one beyond each unbounded end."""

    margin: int = 0

    @functools.cached_property
    def padded(self) -> Line:
        (end,) = set(self.ends) - {End.UNBOUNDED} or {End.PERIODIC}
        axis = self.axis
        doubled = replace(
            axis, start=0.0, stop=2 * axis.length, cells=self.modes, periodic=end is End.PERIODIC
        )
        return Line(doubled, (end, end), conductivity=self.conductivity)

    @property
    def margins(self) -> tuple[int, int]:
        low, high = (self.margin * (end is End.UNBOUNDED) for end in self.ends)
        return low, high

    @property
    def points(self) -> Points:
        return Points(self.axis, 0.5 - self.margins[0], self.axis.cells + sum(self.margins))

    @property
    def modes(self) -> int:
        return 2 * self.axis.cells

    @property
    def reach(self) -> int:
        """The distance, in cells, at which the Green's function is cut off."""
        return self.axis.cells if self.padded.axis.periodic else self.modes

    def wavenumbers(self, modes: Indices) -> Array:
        return self.padded.wavenumbers(modes) / 2

    def is_odd(self, modes: Indices) -> Array:
        """Whether a mode changes its sign over the `reach`."""
        return self.wavenumbers(modes) * (self.reach // self.axis.cells) % 2 == 1

    def edge_row(self, side: int, modes: Indices) -> Array:
        """For the end that has a wall."""
        return self.padded.edge_row(side, modes)

    def forward(self, values: Array, axis: int = 0, overwrite: bool = False) -> Array:
        padded = np.zeros(replaced(values.shape, axis, self.modes), order="C" if axis else "F")
        padded[self._place(axis)] = values
        return self.padded.forward(padded, axis, overwrite=True)

    def inverse(self, modes: Array, axis: int = 0, overwrite: bool = False) -> Array:
        return self.padded.inverse(modes, axis, overwrite)[self._place(axis)]

    def _place(self, axis: int) -> tuple[slice, ...]:
        """Of the points, on the padded line."""
        first = (
            1 if self.padded.axis.periodic else self.axis.cells * (self.ends[0] is End.UNBOUNDED)
        )
        first -= self.margins[0]
        return (slice(None),) * axis + (slice(first, first + self.points.count),)
