"""A product of lines: where a field lives, its modes, and the Laplacian's symbol on them."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mpilr.arrays import Array, Indices
from mpilr.grid.axis import Points
from mpilr.grid.line import Line
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_indices, unit_vector
from mpilr.tensor.quotient import Divisor
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.tucker import Tensor, outer

T = TypeVar("T", Tensor, Slabs, Term)


@dataclass(frozen=True)
class Space:
    comm: Comm
    lines: tuple[Line, ...]

    @property
    def ndim(self) -> int:
        return len(self.lines)

    @property
    def points(self) -> tuple[Points, ...]:
        return tuple(line.points for line in self.lines)

    @property
    def modes(self) -> tuple[int, ...]:
        """The shape of a spectrum."""
        return tuple(line.modes for line in self.lines)

    @property
    def has_constant(self) -> bool:
        return all(line.has_constant for line in self.lines)

    def own_modes(self, axis: int) -> Indices:
        return own_indices(self.comm, self.modes[axis])

    def first_mode(self) -> Tensor:
        """The spectrum that is one in mode 0 of every axis."""
        return outer(self.comm, self.modes, [unit_vector(self.comm, n, 0) for n in self.modes])

    def forward(self, values: T, skip: int | None = None) -> T:
        """Values to modes along every axis but `skip`. Collective."""
        given = values
        for axis, line in enumerate(self.lines):
            if axis != skip:
                is_spent = isinstance(values, Slabs) and values is not given
                values = values.mapped(axis, line.forward, line.modes, is_spent)
        return values

    def inverse(self, spectrum: T) -> T:
        """Modes to values, in the memory of `spectrum`, which is spent. Collective."""
        for axis, line in enumerate(self.lines):
            spectrum = spectrum.mapped(axis, line.inverse, line.points.count, overwrite=True)
        return spectrum

    def face_spectrum(self, face: Tensor, axis: int, profile: Array) -> Tensor:
        """The spectrum of data on a face across `axis`, times own rows of a `profile` along it."""
        return extruded(self.forward(face, skip=axis), axis, profile, self.modes[axis])

    def derivative(self, axis: int, power: int = 1) -> list[Array | None]:
        """Own rows of the rank-one symbol of the difference along `axis`, to the given power."""
        return [
            line.stiffness(self.own_modes(a)) ** (power / 2)
            if a == axis
            else line.mass(self.own_modes(a)) ** (power / 2)
            if line.averaged
            else None
            for a, line in enumerate(self.lines)
        ]

    def laplacian(self, shift: float = 0.0) -> Divisor:
        """The symbol of `shift - Δ`."""

        def profile(axis: int, modes: Indices) -> Array:
            line = self.lines[axis]
            mass = line.mass(modes)
            columns = [line.stiffness(modes) if a == axis else mass for a in range(self.ndim)]
            if shift:
                columns.append(np.full(len(modes), shift if axis == 0 else 1.0))
            return np.array(columns).T

        profiles = tuple(functools.partial(profile, axis) for axis in range(self.ndim))
        return Divisor(self.comm, self.modes, profiles, self.lines[0].averaged)

    def sum_of_ratios(self) -> Divisor:
        """The symbol of `-Δ` over that of averaging: a plain sum over the axes on every layout."""

        def profile(axis: int, modes: Indices) -> Array:
            columns = np.ones((len(modes), self.ndim))
            columns[:, axis] = self.lines[axis].ratio(modes)
            return columns

        profiles = tuple(functools.partial(profile, axis) for axis in range(self.ndim))
        return Divisor(self.comm, self.modes, profiles, self.lines[0].averaged)

    def ratio_range(self, shift: float = 0.0) -> tuple[float, float]:
        """The least positive and the largest value of `shift` plus `sum_of_ratios`."""
        first, second, last = np.transpose(
            [line.ratio(np.array([line.first_mode, 1, line.modes - 1])) for line in self.lines]
        )
        return float(shift + first.sum() or second.min()), float(shift + last.sum())

    @property
    def steepest(self) -> float:
        """The most by which taking the gradient can magnify a field."""
        return math.hypot(*(2 / line.axis.step for line in self.lines))

    def smallest_eigenvalue(self, shift: float = 0.0) -> float:
        """The least positive eigenvalue of `shift - Δ`."""
        # The symbol is linear in each axis's stiffness, so it is least at ends of their ranges.
        candidates = [np.unique([line.first_mode, 1, line.modes - 1]) for line in self.lines]
        rows = self.laplacian(shift).at(candidates)
        values = [
            float(np.prod([part[i] for part, i in zip(rows, choice, strict=True)], axis=0).sum())
            for choice in itertools.product(*(range(len(modes)) for modes in candidates))
        ]
        return min((value for value in values if value > 0), default=math.inf)


def extruded(face: Tensor, axis: int, profile: Array, length: int) -> Tensor:
    """A tensor with one point along `axis`, times own rows of a `profile`. Collective."""
    row = face.comm.sum(face.factors[axis].sum(axis=0))
    return face.with_factor(axis, np.outer(row, profile).T, length)


def on_wall(face: Tensor, axis: int, side: int, points: Sequence[Points]) -> Tensor:
    """A field that holds `face` on the boundary nodes of one side, and is zero elsewhere."""
    count = points[axis].count
    return extruded(face, axis, unit_vector(face.comm, count, -side), count)
