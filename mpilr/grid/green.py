"""The symbol of `(shift - Δ)⁻¹` as a sum of products, for bounded and unbounded axes alike.

    (shift - Δ)⁻¹ = ∫ exp(-shift t) Π_a exp(t Δ_a) dt

Each factor is one axis's heat kernel. The integral is taken by the trapezoidal rule in `log t`.
"""

from __future__ import annotations

import functools
import math
import sys

import numpy as np

from mpilr.arrays import Array, Indices
from mpilr.grid.line import Line
from mpilr.grid.space import Space
from mpilr.grid.unbounded import UnboundedLine
from mpilr.tensor.product import Multiplier

FINEST = 2e-15
# Exponentials below exp(-this) are taken as zero.
NEGLIGIBLE_EXPONENT = 60.0
# Points on Talbot's contour; the error falls 3.89 times with each, down to round-off.
CONTOUR_POINTS = 26
# Modes this many times stiffer than the contour is wide take a series of so many terms.
SERIES_RATIO, SERIES_TERMS = 100.0, 8
# All modes from this one on are that stiff, on an axis of any length.
SOFT_MODES = 4096
# A mean that exceeds the variation by about this factor is kept apart from it.
LARGE_LEVEL = 30.0
# The symbol is at most this multiple of `1 / (Λ + a shift)`: tested, not proved.
SYMBOL_GAIN = 3.0
# Its peak lies among so many first modes of each axis, and is used where it is that much less.
PEAK_MODES, THIN_BOX = 8, 30.0


class Green:
    """`symbol` is good to a relative `accuracy`, but lacks `level` in the constant mode. Local.

    With no shift, no Dirichlet face and fewer than three unbounded axes, the integral diverges by
    a constant. That is fixed so that a unit source gives `-ln(r) / 2π` or `-r / 2` far away.
    """

    def __init__(self, space: Space, shift: float, accuracy: float) -> None:
        self.space, self.accuracy = space, max(accuracy, FINEST)
        self._open = [line for line in space.lines if isinstance(line, UnboundedLine)]
        self._longest = max(2 * line.length for line in space.lines)
        times, weights = self._quadrature(shift)
        self._first_entry = 0.0
        if space.has_constant:
            self._first_entry = self._constant_mode(shift, times, weights)
        # Later terms add to the constant mode alone.
        is_needed = times <= (self._longest / self.accuracy) ** 2
        self._heat = [
            _heat(line, times[is_needed], weights[is_needed] ** (axis == 0))
            for axis, line in enumerate(space.lines)
        ]
        self.level = self.cancelled = self._correction = 0.0
        if space.has_constant:
            shortest = min(line.length for line in self._open)
            self.level = self._first_entry * (abs(self._first_entry) > LARGE_LEVEL * shortest**2)
            rows = [self._profile(axis, np.zeros(1, int)) for axis in range(space.ndim)]
            self.cancelled = float(np.prod(rows, axis=0).sum())
            self._correction = self._first_entry - self.level - self.cancelled
        profiles = tuple(functools.partial(self._profile, axis) for axis in range(space.ndim))
        self.symbol = Multiplier(space.comm, space.modes, profiles, False)

    def envelope(self, shift: float) -> tuple[float, float]:
        """(`g`, `s`) for which the symbol, with its level, is at most `g / (s + Λ)`."""
        if self.space.has_constant:
            lowest, _ = self.space.ratio_range()
            shift = max(shift, 1 / max(abs(self._first_entry), 4 / lowest))
        # In a long, thin box the symbol levels off far below `1 / Λ`, as the sides let it spread.
        levelling = SYMBOL_GAIN / self._peak()
        if levelling > THIN_BOX * self.space.ratio_range(shift)[0]:
            return 2 * SYMBOL_GAIN, shift + levelling
        return SYMBOL_GAIN, shift

    def _peak(self) -> float:
        modes = [np.arange(min(count, PEAK_MODES)) for count in self.space.modes]
        entries = self.symbol.applied(np.ones(list(map(len, modes))), self.symbol.at(modes))
        return max(float(np.abs(entries).max()), abs(self._first_entry), sys.float_info.min)

    def _quadrature(self, shift: float) -> tuple[Array, Array]:
        """(times, weights). Both ends of `log t` are squeezed double-exponentially, if need be."""
        lines, digits = self.space.lines, math.log(40 / self.accuracy)
        _, highest = self.space.ratio_range(shift)
        decay = shift + sum(line.first_stiffness for line in lines if line not in self._open)
        step = math.pi**2 / digits
        if decay:
            last, squeezed = math.log(digits * highest) - math.log(decay), math.inf
        else:  # The integrand falls as a power of t, at least as its inverse root.
            squeezed = math.log(highest * self._longest**2) + 3
            last = squeezed + math.log(2 * digits)
        s = np.arange(-math.log(digits), min(last, 600.0) + step, step)
        early, late = np.exp(-s), np.exp(s - squeezed)
        times = np.exp(s - early + late) / highest
        return times, step * times * (1 + early + late) * np.exp(-shift * times)

    def _constant_mode(self, shift: float, times: Array, weights: Array) -> float:
        halves = [line.reach * line.step for line in self._open]
        if len(halves) == 1:
            kept = -math.expm1(self._open[0].reach * _log_decay(self._open[0], shift).real)
            return kept / shift if shift else -(halves[0] ** 2) / 2
        ones = np.ones(len(times))
        integrand = math.prod(_CutHeat(line, times, ones).first_mode() for line in self._open)
        if shift or len(halves) == 3:
            return float(weights @ integrand)
        area, radius = 4 * math.prod(halves), self._longest
        far_field = np.exp(-(radius**2) / (4 * times)) / (4 * math.pi * times)
        return float(weights @ (integrand - area * far_field)) - area * math.log(radius) / math.tau

    def _profile(self, axis: int, modes: Indices) -> Array:
        heat, is_first = self._heat[axis], modes == 0
        terms = heat(modes)
        if self.space.has_constant and self._open == [self.space.lines[axis]]:
            # These terms grow without bound, and by then the other axes have only their constants.
            terms[np.searchsorted(heat.times, 5 * self._longest**2) :, is_first] = 0.0
        terms[-1, is_first] = 1.0 if axis else self._correction  # Sets the constant mode right.
        return terms.T


def _heat(line: Line, times: Array, weights: Array) -> _Heat:
    if isinstance(line, UnboundedLine):
        return _CutHeat(line, times, weights)
    return _Heat(line, times, weights)


class _Heat:
    """Maps modes to the heat kernel's symbol: a weighted row for each time, then one of zeros."""

    def __init__(self, line: Line, times: Array, weights: Array) -> None:
        self.line, self.times, self.weights = line, times, weights[:, None]

    def __call__(self, modes: Indices) -> Array:
        return self._uncut(self.line.stiffness(modes))

    def _uncut(self, stiffness: Array) -> Array:
        terms = np.empty((len(self.times) + 1, len(stiffness)))
        count = np.searchsorted(self.times * stiffness.min(initial=1e100), NEGLIGIBLE_EXPONENT)
        alive, terms[count:] = terms[:count], 0.0
        np.multiply.outer(-self.times[:count], stiffness, out=alive)
        np.exp(np.maximum(alive, -NEGLIGIBLE_EXPONENT, out=alive), out=alive)
        alive *= alive > 1.001 * math.exp(-NEGLIGIBLE_EXPONENT)
        alive *= self.weights[:count]
        return terms


class _CutHeat(_Heat):
    """The infinite lattice's heat kernel, cut off at the line's reach `m`.

    The resolvent at `z` decays by a factor `ρ` from cell to cell. Cut off, its symbol is exactly
    `(1 ∓ ρ^m) / (λ + z)`, in even and odd modes. The heat kernel is the inverse Laplace transform
    of that, on Talbot's contour (Trefethen, Weideman and Schmelzer, 2006). An FFT of the kernel
    would leave the stiff modes no correct digit.
    """

    def __init__(self, line: UnboundedLine, times: Array, weights: Array) -> None:
        super().__init__(line, times, weights)
        self._is_odd, reach, spread = line.is_odd, line.reach, 2 * times / line.step**2
        # Chernoff's bound on the heat that has got as far as the cut.
        beyond = reach * np.arcsinh(reach / spread) - reach**2 / (np.hypot(spread, reach) + spread)
        self._first_cut = int(np.count_nonzero(beyond > 40))
        scale = CONTOUR_POINTS / times[self._first_cut :, None]
        angles = np.arange(1, CONTOUR_POINTS, 2) * (math.pi / CONTOUR_POINTS)
        cotangents = 1 / np.tan(0.6407 * angles)
        contour = 0.5017 * angles * cotangents - 0.6122 + 0.2645j * angles
        tangents = 0.5017 * (cotangents - 0.6407 * angles * (1 + cotangents**2)) + 0.2645j
        self._poles = scale * contour
        self._residues = -np.expm1(reach * _log_decay(line, self._poles))
        self._residues *= (
            scale * np.exp(CONTOUR_POINTS * contour) * tangents * (-2j / CONTOUR_POINTS)
        )
        self._residues *= self.weights[self._first_cut :]
        self._width = float(np.abs(self._poles).max(initial=0.0))

    def __call__(self, modes: Indices) -> Array:
        stiffness, is_odd = self.line.stiffness(modes), self._is_odd(modes)
        terms = self._uncut(stiffness)
        if not self._width:
            return terms
        late, is_soft = terms[self._first_cut : -1], modes < self._soft.shape[1]
        even = self._soft[:, modes[is_soft]]
        soft = np.where(is_odd[is_soft], 2 * late[:, is_soft] - even, even)
        powers = np.empty((SERIES_TERMS, len(modes)))
        powers[:] = self._width / np.where(is_soft, np.inf, stiffness)
        powers[0, is_odd] *= -1
        np.matmul(self._moments, np.cumprod(powers, axis=0, out=powers), out=late)
        late[:, is_soft] = soft
        return terms

    def first_mode(self) -> Array:
        """Where that is the constant."""
        late = (self._residues / self._poles).real.sum(axis=1)
        return np.append(self.weights[: self._first_cut], late)

    @functools.cached_property
    def _soft(self) -> Array:
        """The lowest modes as if they were even, from the contour itself."""
        stiffness = self.line.stiffness(np.arange(min(self.line.modes, SOFT_MODES)))
        stiffness, places = np.unique(
            stiffness[stiffness < SERIES_RATIO * self._width], return_inverse=True
        )
        return (self._residues[:, None] @ (1 / (self._poles[..., None] + stiffness))).real[
            :, 0, places
        ]

    @functools.cached_property
    def _moments(self) -> Array:
        powers = (-self._poles[..., None] / self._width) ** np.arange(SERIES_TERMS)
        return np.einsum("tj,tjm->tm", self._residues, powers).real / self._width


def _log_decay(line: Line, shift: Array | float) -> Array:
    """The logarithm of `ρ`."""
    return -2 * np.arcsinh(line.step / 2 * np.sqrt(shift))
