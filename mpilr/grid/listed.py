"""Points that a caller gave as bare coordinates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mpilr.arrays import Array, Indices
from mpilr.grid.axis import Axis, Points

# Digits that count in the end of a box.
DIGITS = 11


@dataclass(frozen=True, eq=False)
class Listed(Points):
    """Unevenly spaced points. Their box runs from the first to the last of the original ones."""

    values: Array = field(default_factory=lambda: np.empty(0))

    __eq__, __hash__ = object.__eq__, object.__hash__

    @classmethod
    def of(cls, values: Array) -> Listed:
        axis = Axis(float(values[0]), float(values[-1]), len(values) - 1)
        return cls(axis, 0.0, len(values), values=values.copy())

    @property
    def kind(self) -> str:
        return "uneven"

    def at(self, indices: Indices) -> Array:
        return self.values[indices]

    def weights(self, indices: Indices) -> Array:
        middles = (self.values[1:] + self.values[:-1]) / 2
        return np.diff(middles, prepend=self.axis.start, append=self.axis.stop)[indices]

    def position(self, coordinates: Array) -> Array:
        lower = np.clip(np.searchsorted(self.values, coordinates) - 1, 0, self.count - 2)
        return lower + (coordinates - self.values[lower]) / np.diff(self.values)[lower]

    @property
    def between(self) -> Points:
        return replace(self, count=self.count - 1, values=(self.values[1:] + self.values[:-1]) / 2)

    def differences(self, columns: Array) -> Array:
        return np.diff(columns, axis=0) / np.diff(self.values)[:, None]


def points_at(lines: Sequence[Array], known: Sequence[Points] | None) -> tuple[Points, ...] | None:
    """The `known` points if these are their coordinates; else a guess, if they ascend."""
    if known and all(np.array_equal(x, p.coordinates()) for x, p in zip(lines, known, strict=True)):
        return tuple(known)
    return tuple(map(_guessed, lines)) if all((np.diff(x) > 0).all() for x in lines) else None


def _guessed(values: Array) -> Points:
    """Even steps are cell centres if that makes the box's ends rounder numbers, else nodes."""
    listed = Listed.of(values)
    nodes, half = listed.axis.nodes, listed.axis.step / 2
    if not nodes.matches(listed):
        return listed
    centres = Axis(nodes.axis.start - half, nodes.axis.stop + half, len(values)).centres
    best = min(nodes, centres, key=lambda points: _digits(points.axis))
    return replace(best, is_guess=True)


def _digits(axis: Axis) -> int:
    """That the ends need, as they are or as multiples of π."""
    first = -math.floor(math.log10(axis.length))

    def needed(number: float) -> int:
        errors = [abs(round(number, first + k) - number) for k in range(-1, DIGITS)]
        return sum(error > 10.0 ** -(first + DIGITS) for error in errors)

    return sum(min(needed(end), needed(end / math.pi)) for end in (axis.start, axis.stop))
