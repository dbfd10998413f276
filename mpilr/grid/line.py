"""The second difference along one axis, with the orthonormal transform that diagonalises it.

All lines of one axis have equally many modes, so that all their spectra are split alike.
That is n for n cells, or n + 1 where both boundary nodes are unknowns. A line that has one mode
too few leaves mode 0 empty.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
import scipy.fft

from mpilr.arrays import Array, Indices, along, replaced
from mpilr.grid.axis import Axis, Points


class End(Enum):
    DIRICHLET = "dirichlet"
    NEUMANN = "neumann"
    PERIODIC = "periodic"
    UNBOUNDED = "unbounded"


D, N = End.DIRICHLET, End.NEUMANN
# Transforms are split in halves from these lengths on.
SHORT_TRANSFORM, LONG_TRANSFORM = 2**12, 2**19

# On centres: (transform, inverse, type, the wavenumber of mode 0).
TRANSFORMS = {
    (N, N): (scipy.fft.dct, scipy.fft.idct, 2, 0.0),
    (D, D): (scipy.fft.dst, scipy.fft.idst, 2, 1.0),
    (D, N): (scipy.fft.dst, scipy.fft.idst, 4, 0.5),
    (N, D): (scipy.fft.dct, scipy.fft.idct, 4, 0.5),
}


@dataclass(frozen=True)
class Line:
    """`averaged` marks the semi-staggered layout, whose differences average along the other axes.

    Modes on nodes are the differences of the modes on centres with the opposite ends, so the
    gradient takes mode k of the one to `-sqrt(stiffness[k])` times mode k of the other. The node at
    a Neumann end is an unknown, with half a cell's weight.
    """

    axis: Axis
    ends: tuple[End, End]
    on_nodes: bool = False
    averaged: bool = False
    spare_mode: bool = False  # for sines on centres, whose axis has n + 1 modes on its nodes
    conductivity: float = 1.0  # the factor of the second difference, relative to the other axes'

    @property
    def step(self) -> float:
        """That of the axis, stretched so that the conductivity along it is one."""
        return self.axis.step / math.sqrt(self.conductivity)

    @property
    def length(self) -> float:
        """Stretched like the step."""
        return self.axis.length / math.sqrt(self.conductivity)

    @property
    def points(self) -> Points:
        return self.axis.nodes if self.on_nodes else self.axis.centres

    @property
    def source_points(self) -> Points:
        """`points`, with nodes of given value moved inward: a source may be infinite there."""
        low, high = (self.on_nodes and end is D for end in self.ends)
        return replace(self.points, skipped=(low, high))

    @property
    def modes(self) -> int:
        return self.axis.cells + (self.spare_mode or (self.on_nodes and self.ends == (N, N)))

    @property
    def first_mode(self) -> int:
        """The lowest that is not empty."""
        return int(self.spare_mode or self._between_walls)

    @property
    def first_stiffness(self) -> float:
        """That of mode 0, which is zero if it is the constant, or empty."""
        return float(self.stiffness(np.zeros(1, int))[0])

    @property
    def _between_walls(self) -> bool:
        return self.on_nodes and self.ends == (D, D)

    @property
    def _has_open_node(self) -> bool:
        return self.on_nodes and N in self.ends

    @property
    def _rolled(self) -> bool:
        """Averaging pairs sine mode k on centres with mode k on nodes; mode n takes place 0."""
        return self.averaged and not self.on_nodes and self.ends == (D, D)

    @property
    def has_constant(self) -> bool:
        """Whether mode 0 is the constant, with eigenvalue zero."""
        return D not in self.ends

    def wavenumbers(self, modes: Indices) -> Array:
        """Half-waves over the length of the axis."""
        if self.axis.periodic:
            return 2.0 * ((modes + 1) // 2)
        if self.first_mode:
            return modes.astype(float)
        if self._rolled:
            return np.where(modes == 0, self.axis.cells, modes).astype(float)
        return modes + TRANSFORMS[self.ends][3]

    def _sine(self, wavenumbers: Array) -> Array:
        return np.sin(wavenumbers * (math.pi / (2 * self.axis.cells)))

    def stiffness(self, modes: Indices) -> Array:
        """Eigenvalues of minus the second difference."""
        return (2 / self.step * self._sine(self.wavenumbers(modes))) ** 2

    def mass(self, modes: Indices) -> Array:
        """Eigenvalues of averaging twice, or ones on a layout that does not average."""
        if not self.averaged:
            return np.ones(len(modes))
        return self._sine(self.axis.cells - self.wavenumbers(modes)) ** 2

    def ratio(self, modes: Indices) -> Array:
        """`stiffness / mass`, with a huge number for infinity: the Laplacian is a sum of these."""
        return self.stiffness(modes) / np.maximum(self.mass(modes), 1e-60)

    def edge_row(self, side: int, modes: Indices) -> Array:
        """The spectrum of a one at the unknown next to the low (0) or high (1) end.

        In closed form: a transform would leave its small low modes a relative error of n * eps.
        """
        cells, wavenumbers = self.axis.cells, self.wavenumbers(modes)
        sine, cosine = self._sine(wavenumbers), self._sine(cells - wavenumbers)
        on_centres = sine if self.ends[side] is D else cosine
        values = 2 * sine * cosine if self.on_nodes else on_centres
        values = values * np.where(wavenumbers % cells == 0, 1.0, math.sqrt(2)) / math.sqrt(cells)
        if side == 0:
            return values
        sign_changes = np.floor(wavenumbers) - (self.ends == (D, D))
        return np.where(sign_changes % 2 == 0, values, -values)

    def lift(self, side: int, modes: Indices) -> Array:
        """The spectrum of what a unit boundary value adds to the right-hand side."""
        step = self.axis.step
        dirichlet = (1 if self.on_nodes else 2) / step**2
        weight = dirichlet if self.ends[side] is D else 1 / step
        return self.conductivity * weight * self.edge_row(side, modes)

    def forward(self, values: Array, axis: int = 0, overwrite: bool = False) -> Array:
        """Values at `points` to modes. Those on the node at a Dirichlet end are ignored."""
        if self.axis.periodic:
            return self._fourier(values, axis)
        if self._between_walls:
            return _node_sines(values, axis, slice(1, -1), self.axis.cells)
        if self._has_open_node:
            return self._open_forward(values, axis)
        transform, _, kind, _ = TRANSFORMS[self.ends]
        modes = transform(values, kind, axis=axis, norm="ortho", overwrite_x=overwrite)
        if self.spare_mode:
            return np.insert(modes, 0, 0.0, axis)
        return np.roll(modes, 1, axis) if self._rolled else modes

    def inverse(self, modes: Array, axis: int = 0, overwrite: bool = False) -> Array:
        """Modes to values at `points`, with zero on the node at a Dirichlet end."""
        if self.axis.periodic:
            return self._inverse_fourier(modes, axis)
        if self._between_walls:
            return _node_sines(modes, axis, slice(1, None), self.axis.cells + 1)
        if self._has_open_node:
            return self._open_inverse(modes, axis)
        _, transform, kind, _ = TRANSFORMS[self.ends]
        modes = np.roll(modes, -1, axis) if self._rolled else modes
        modes = _part(modes, axis, slice(self.first_mode, None))
        return transform(modes, kind, axis=axis, norm="ortho", overwrite_x=overwrite)

    def adjoint(self, modes: Array) -> Array:
        """The transpose of `forward`, on columns."""
        values = self.inverse(modes)
        if self._has_open_node:
            values[[0, -1]] /= 2
        return values

    def _open_forward(self, values: Array, axis: int) -> Array:
        scale = (2 * self.axis.cells) ** -0.5
        if self.ends == (D, N):
            return scale * scipy.fft.dst(_part(values, axis, slice(1, None)), 3, axis=axis)
        if self.ends == (N, D):
            return -scale * scipy.fft.dct(_part(values, axis, slice(-1)), 3, axis=axis)
        modes = _node_cosines(values, axis)
        modes *= along(-scale * self._end_weights(math.sqrt(0.5)), axis, modes.ndim)
        return modes

    def _open_inverse(self, modes: Array, axis: int) -> Array:
        scale = (2 * self.axis.cells) ** -0.5
        if self.ends == (N, N):
            weights = along(-scale * self._end_weights(math.sqrt(2)), axis, modes.ndim)
            return _node_cosines(modes * weights, axis)
        values = np.zeros(
            replaced(modes.shape, axis, self.axis.cells + 1), order="C" if axis else "F"
        )
        if self.ends == (D, N):
            _part(values, axis, slice(1, None))[...] = scipy.fft.dst(scale * modes, 2, axis=axis)
        else:
            _part(values, axis, slice(-1))[...] = scipy.fft.dct(-scale * modes, 2, axis=axis)
        return values

    def _end_weights(self, weight: float) -> Array:
        return np.pad(np.ones(self.axis.cells - 1), 1, constant_values=weight)

    def _phases(self, ndim: int) -> Array:
        """What takes orthonormal real coefficients to those of `rfft`, along the last axis."""
        cells = self.axis.cells
        waves = np.arange(cells // 2 + 1)
        phases = np.where(2 * waves % cells == 0, 1.0, math.sqrt(0.5))
        if self.on_nodes:
            phases = phases * np.where(waves == 0, 1.0, -1j * np.exp(-1j * math.pi * waves / cells))
        return along(phases, ndim - 1, ndim)

    def _fourier(self, values: Array, axis: int) -> Array:
        """The constant, then the cosine and sine of each wave."""
        waves = scipy.fft.rfft(np.moveaxis(values, axis, -1), norm="ortho")
        waves /= self._phases(values.ndim)
        packed = np.ascontiguousarray(waves).view(float)
        packed[..., 1] = packed[..., 0]
        return np.moveaxis(packed[..., 1 : self.axis.cells + 1], -1, axis)

    def _inverse_fourier(self, modes: Array, axis: int) -> Array:
        cells, modes = self.axis.cells, np.moveaxis(modes, axis, -1)
        packed = np.zeros((*modes.shape[:-1], 2 * (cells // 2 + 1)))
        packed[..., 0], packed[..., 2 : cells + 1] = modes[..., 0], modes[..., 1:]
        waves = packed.view(complex) * self._phases(modes.ndim)
        return np.moveaxis(scipy.fft.irfft(waves, cells, norm="ortho"), -1, axis)


def change_basis(source: Line, target: Line, modes: Array) -> Array:
    """Columns of modes of one line on centres, as modes of another."""
    axis, is_symmetric = source.axis, len({*source.ends}) == len({*target.ends}) == 1
    if axis.cells < LONG_TRANSFORM or axis.cells % 2 or source.averaged or not is_symmetric:
        return target.forward(source.inverse(modes), overwrite=True)
    # Even and odd modes are those of half the axis, whose transforms suit the cache better.
    half, result = replace(axis, cells=axis.cells // 2), np.empty_like(modes)
    for parity, middle in enumerate((N, D)):
        old, new = (Line(half, (line.ends[0], middle)) for line in (source, target))
        result[parity::2] = change_basis(old, new, modes[parity::2])
    return result


def _part(array: Array, axis: int, chosen: slice) -> Array:
    return array[(slice(None),) * axis + (chosen,)]


def _node_cosines(array: Array, axis: int) -> Array:
    """SciPy's DCT-I, split as in `_node_sines`."""
    values = np.moveaxis(array, axis, -1)
    result = target = np.empty(values.shape)
    while values.shape[-1] % 2 and values.shape[-1] > SHORT_TRANSFORM:
        half = values.shape[-1] // 2
        left, right = values[..., : half + 1], values[..., half:][..., ::-1]
        target[..., 1::2] = scipy.fft.dct((left - right)[..., :-1], 3, overwrite_x=True)
        values, target = left + right, target[..., ::2]
    target[...] = scipy.fft.dct(values, 1)
    return np.moveaxis(result, -1, axis)


def _node_sines(array: Array, axis: int, inner: slice, length: int) -> Array:
    """The orthonormal DST-I, its own inverse, of `inner`; after a zero, in `length` entries."""
    values = np.moveaxis(array, axis, -1)[..., inner]
    result = np.zeros((*values.shape[:-1], length))
    target, scale = result[..., 1 : 1 + values.shape[-1]], (2 * (values.shape[-1] + 1)) ** -0.5
    # SciPy pads this transform to twice its length. Splitting off the odd modes avoids that.
    while values.shape[-1] % 2 and values.shape[-1] > SHORT_TRANSFORM:
        half = (values.shape[-1] + 1) // 2
        left, right = values[..., :half], values[..., half - 1 :][..., ::-1]
        target[..., ::2] = scipy.fft.dst(left + right, 3, overwrite_x=True)
        values, target = (left - right)[..., :-1], target[..., 1::2]
    target[...] = scipy.fft.dst(values, 1)
    result *= scale
    return np.moveaxis(result, -1, axis)
