"""The Schur complement on dense arrays, with conjugate gradients. All is collective.

It serves the full grid, with fast transforms, and the subspace start, with small matrices.
Each process holds its own rows of the first axis.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpilr.arrays import Array, along
from mpilr.equations.flow.spectrum import Preconditioner, checkerboard_projectors, finite_ratios
from mpilr.linear.krylov import conjugate_gradient_steps
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_rows
from mpilr.tensor import cores, dense

# Takes an array and an axis, and may overwrite the array if the flag is set.
Transform = Callable[[Array, int, bool], Array]


@dataclass(frozen=True)
class Modes:
    """An eigenbasis along one axis. No transforms mean that arrays are in this basis already."""

    ratios: Array
    forward: Transform | None = None
    inverse: Transform | None = None


@dataclass(frozen=True)
class DenseAxis:
    pressure: Modes
    walls: Modes
    constant: Array | None  # unit vectors, in the basis of the arrays
    alternating: Array | None


class DenseSchur:
    """`S = Σ_c T_cᵀ diag(t_c / (shift + Σ t)) T_c`; `T_c` takes pressure modes along c only."""

    def __init__(self, comm: Comm, axes: Sequence[DenseAxis], inverse: Preconditioner) -> None:
        self.comm, self.axes = comm, axes
        self.shift, self.slow_modes = inverse.shift, inverse.slow_modes
        self.shape = tuple(len(axis.pressure.ratios) for axis in axes)
        self._rows = own_rows(comm, self.shape[0])
        self.own_shape = (self._rows.stop - self._rows.start, *self.shape[1:])
        self._symbols = [self._symbol(c) for c in range(len(axes))]

    def _symbol(self, component: int) -> Array:
        ratios = self.mesh(self.bases(component))
        return _quotient(ratios[component], sum(ratios, np.array(self.shift)))

    def dot(self, first: Array, second: Array) -> float:
        return cores.dot(self.comm, first, second)

    def norm(self, array: Array) -> float:
        return cores.norm(self.comm, array)

    def bases(self, component: int) -> list[Modes]:
        return [axis.pressure if a == component else axis.walls for a, axis in enumerate(self.axes)]

    def apply(self, pressure: Array) -> Array:
        # All components but the first share their transform along the first axis, the split one.
        first = self.axes[0].walls
        turned = transform(pressure, [first.forward])
        shared = self._flux(turned, 1)
        for c in range(2, len(self.axes)):
            shared += self._flux(turned, c)
        del turned
        result = transform(shared, [first.inverse], overwrite=True)
        result += self._flux(pressure, 0)
        return result

    def _flux(self, pressure: Array, c: int) -> Array:
        """Component c's term, but for the walls' transforms along the first axis."""
        bases = self.bases(c) if c == 0 else [Modes(np.empty(0)), *self.bases(c)[1:]]
        spectrum = transform(pressure, [modes.forward for modes in bases])
        out = None if spectrum is pressure else spectrum
        spectrum = np.multiply(spectrum, self._symbols[c], out=out)
        return transform(spectrum, [modes.inverse for modes in bases], overwrite=True)

    def without_kernel(self, pressure: Array) -> Array:
        vectors = [
            self._own(x.constant, a) for a, x in enumerate(self.axes) if x.constant is not None
        ]
        if len(vectors) < len(self.axes):
            return pressure.copy()
        constant = self._without_checkerboard(functools.reduce(np.multiply.outer, vectors))
        pressure = self._without_checkerboard(pressure)
        constant *= -self.dot(constant, pressure) / self.dot(constant, constant)
        return np.add(constant, pressure, out=constant)

    @functools.cached_property
    def _drag(self) -> Array:
        ratios = functools.reduce(np.add, self.mesh([axis.pressure for axis in self.axes]))
        return _quotient(np.array(self.shift), ratios)

    def measured(self, residual: Array) -> tuple[float, Array]:
        """(its norm as `Preconditioner` defines that, the preconditioner times it)."""
        weighted = residual
        if self.shift:
            weighted = transform(residual, [axis.pressure.forward for axis in self.axes])
            weighted *= self._drag
            weighted = transform(weighted, [axis.pressure.inverse for axis in self.axes], True)
            weighted += residual
        norm = math.sqrt(max(self.dot(residual, weighted), 0.0))
        return norm, self._plus_slow_modes(weighted, residual)

    def _plus_slow_modes(self, result: Array, residual: Array) -> Array:
        for modes in self.slow_modes:
            axis = self.axes[modes.axis]
            across = axis.alternating if modes.mirrored else axis.constant
            assert across is not None
            bases = [
                replace(other.walls, ratios=finite_ratios(other.walls.ratios))
                if modes.mirrored
                else other.pressure
                for other in self.axes
            ]
            bases[modes.axis] = Modes(np.zeros(1))
            part = self._summed(residual, modes.weight * across, modes.axis)
            part = transform(part, [basis.forward for basis in bases])
            symbol = functools.reduce(np.add, self.mesh(bases))
            part = part * symbol if modes.mirrored else _quotient(part, symbol)
            part = transform(part, [basis.inverse for basis in bases])
            result = result + part * along(self._own(across, modes.axis), modes.axis, residual.ndim)
        return (
            self.without_kernel(result)
            if self.slow_modes and self.axes[0].alternating is not None
            else result
        )

    def iterate(self, solution: Array, residual: Array) -> Iterator[float]:
        """Conjugate gradients: improve both arrays in place.

        Yields the residual's norm, first as it was given and then after each step.
        """
        norm = 0.0

        def precondition(residual: Array) -> tuple[Array, float]:
            nonlocal norm
            norm, smoothed = self.measured(residual)
            return smoothed, self.dot(residual, smoothed) if self.slow_modes else norm**2

        for _ in conjugate_gradient_steps(self.comm, self.apply, precondition, solution, residual):
            yield norm

    def _own(self, vector: Array, axis: int) -> Array:
        """Own rows of a vector along an axis. A single entry stands for a summed axis."""
        return vector[self._rows] if axis == 0 and len(vector) > 1 else vector

    def _summed(self, array: Array, weights: Array, axis: int) -> Array:
        """The weighted sum along an axis; along the first, every process gets it."""
        part = dense.multiply_axis(array, self._own(weights, axis)[None], axis)
        return part if axis else self.comm.sum(part)

    def mesh(self, bases: Sequence[Modes]) -> list[Array]:
        """Each axis's ratios, shaped to broadcast over this process's part."""
        return [along(self._own(m.ratios, a), a, len(bases)) for a, m in enumerate(bases)]

    def _without_checkerboard(self, pressure: Array) -> Array:
        vectors = [axis.alternating for axis in self.axes if axis.alternating is not None]
        result = pressure
        for weight, axes in checkerboard_projectors(len(vectors)):
            part = pressure
            for a in reversed(axes):
                part = self._summed(part, vectors[a], a)
            part = weight * part
            for a in axes:
                part = part * along(self._own(vectors[a], a), a, part.ndim)
            result = result - part
        return result


def transform(
    array: Array, transforms: Sequence[Transform | None], overwrite: bool = False
) -> Array:
    for axis, step in enumerate(transforms):
        if step is not None:
            array, overwrite = step(array, axis, overwrite), True
    return array


def _quotient(numerator: Array, denominator: Array) -> Array:
    denominator[denominator == 0] = np.inf
    return numerator / denominator
