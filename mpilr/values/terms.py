"""The values of a field: a sum of Tucker tensors, the length of a vector, or a formula of such."""

from __future__ import annotations

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mpilr.arrays import Array, Indices, spans
from mpilr.grid.axis import Points
from mpilr.parallel.tsqr import local_triangle
from mpilr.tensor import dense
from mpilr.tensor.piecewise import Piecewise
from mpilr.tensor.strata import graded_strata
from mpilr.values.factors import STREAM_ROWS, Derivative, Factor, blocks, moved, rebased

# Grids up to this size are summed entry by entry, where the factored form does not help.
QUADRATURE_ENTRIES = 2**24
# Rows, or in 3D planes, that are read of a dense field at a time.
DENSE_ROWS = 64


class Grid(Protocol):
    """The core of a field on the whole grid, as `fileformat.StoredGrid` describes it."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def mapped(
        self, operator: Callable[[Callable[[Indices], Array], int], Array], lengths: Sequence[int]
    ) -> Array: ...


@dataclass(frozen=True)
class StoredTerm:
    core: Array | Grid
    factors: tuple[Factor, ...]
    sign: float = 1.0

    def product(self, rows: Callable[[Factor, int], Array], lengths: Sequence[int]) -> Array:
        """The core times `rows(factor, axis)` along each axis, which gives `lengths[axis]` rows."""
        if isinstance(self.core, np.ndarray):
            matrices = [rows(factor, axis) for axis, factor in enumerate(self.factors)]
            return dense.multiply_axes(self.sign * self.core, matrices)
        # Each factor stands for operations on the identity, which may as well act on the grid.
        values = self.core.mapped(
            lambda grid, axis: rows(rebased(self.factors[axis], grid), axis), lengths
        )
        return np.multiply(values, self.sign, out=values)

    def moved(self, points: Sequence[Points]) -> StoredTerm:
        """Interpolated to other points."""
        return replace(self, factors=tuple(map(moved, self.factors, points)))

    def derivative(self, axis: int, points: Sequence[Points], sign: float = 1.0) -> StoredTerm:
        """The derivative along `axis`, on the given points."""
        factors = [Derivative(f) if a == axis else f for a, f in enumerate(self.factors)]
        return StoredTerm(self.core, tuple(map(moved, factors, points)), sign * self.sign)


@dataclass(frozen=True)
class TermSum:
    terms: Sequence[StoredTerm]

    @property
    def points(self) -> tuple[Points, ...]:
        return tuple(factor.points for factor in self.terms[0].factors)

    @property
    def columns(self) -> int:
        """How many numbers are read for each row."""
        return sum(max(t.core.shape) for t in self.terms if isinstance(t.core, np.ndarray))

    @property
    def is_dense(self) -> bool:
        """Whether any term is stored on the whole grid."""
        return not all(isinstance(term.core, np.ndarray) for term in self.terms)

    def factors(self, axis: int) -> list[Factor]:
        return [term.factors[axis] for term in self.terms]

    def block(self, indices: Sequence[Indices]) -> Array:
        """The entries on a product of indices."""
        return self.product(lambda factor, axis: factor.rows(indices[axis]), indices)

    def on_grid(self, coordinates: Sequence[Array]) -> Array:
        """Interpolated on a product of coordinates."""
        return self.product(
            lambda factor, axis: factor.points.interpolate(factor.rows, coordinates[axis]),
            coordinates,
        )

    def at(self, coordinates: Sequence[Array]) -> Array:
        """Interpolated at a list of points."""
        if self.is_dense:
            return self._between_entries(coordinates)
        result = np.zeros(len(coordinates[0]))
        for term in self.terms:
            core = term.sign * np.asarray(term.core)
            for part in spans(len(result), max(1, 2**22 * core.shape[-1] // core.size // 8)):
                first, *others = (
                    f.points.interpolate(f.rows, x[part])
                    for f, x in zip(term.factors, coordinates, strict=True)
                )
                result[part] += np.einsum(
                    "jk,kj->j", first, dense.fibre_coefficients(core, others, 0)
                )
        return result

    def _between_entries(self, coordinates: Sequence[Array]) -> Array:
        indices, corners = [], []
        for points, x in zip(self.points, coordinates, strict=True):
            lower, upper, weight = points.bracket(x)
            wanted, places = np.unique([lower, upper], return_inverse=True)
            indices.append(wanted)
            corners.append(list(zip(places.reshape(2, -1), (1 - weight, weight), strict=True)))
        block, result = self.block(indices), np.zeros(len(coordinates[0]))
        for corner in itertools.product(*corners):
            result += block[tuple(i for i, _ in corner)] * math.prod(w for _, w in corner)
        return result

    def integral(self, face: tuple[int, int] | None = None) -> float:
        """Over the box, or over the face at (axis, side)."""

        def summed(factor: Factor, axis: int) -> Array:
            if face and face[0] == axis:
                wall = factor.points.axis.face(face[1]).coordinates()
                return factor.points.interpolate(factor.rows, wall)
            step = DENSE_ROWS if self.is_dense else STREAM_ROWS
            parts = [
                factor.points.weights(i) @ factor.rows(i) for i in blocks(factor.points.count, step)
            ]
            return np.sum(parts, axis=0, keepdims=True)

        return self.product(summed, [[0]] * len(self.points)).item()

    def norm(self) -> float:
        """Through QR factors, which stay accurate where the terms cancel, as in a divergence."""
        if self.is_dense:
            first, *others = (np.arange(points.count) for points in self.points)
            weights = [p.weights(i)[None] for p, i in zip(self.points[1:], others, strict=True)]
            squares = [
                dense.multiply_axes(
                    self.block([i, *others]) ** 2, [self.points[0].weights(i)[None], *weights]
                )
                for i in blocks(len(first), DENSE_ROWS)
            ]
            return math.sqrt(np.sum(squares))
        matrices = []
        for axis, points in enumerate(self.points):
            triangles = [
                local_triangle(
                    [f.rows(indices) for f in self.factors(axis)], np.sqrt(points.weights(indices))
                )
                for indices in blocks(points.count)
            ]
            starts = np.cumsum([term.core.shape[axis] for term in self.terms])[:-1]
            matrices.append(np.split(local_triangle([np.concatenate(triangles)]), starts, axis=1))
        parts = (
            dense.multiply_axes(term.sign * np.asarray(term.core), rows)
            for term, *rows in zip(self.terms, *matrices, strict=True)
        )
        return dense.norm(functools.reduce(np.add, parts))

    def product(self, rows: Callable[[Factor, int], Array], wanted: Sequence[Sized]) -> Array:
        """With `rows(factor, axis)` for each factor, as many as `wanted[axis]` has items."""
        parts = (term.product(rows, list(map(len, wanted))) for term in self.terms)
        return functools.reduce(lambda total, part: np.add(total, part, out=total), parts)


@dataclass(frozen=True)
class Magnitude:
    """The length of a vector at the cell centres. Not of low rank, it is never factored."""

    components: Sequence[TermSum]

    @property
    def points(self) -> tuple[Points, ...]:
        return tuple(points.axis.centres for points in self.components[0].points)

    @property
    def columns(self) -> int:
        return sum(component.columns for component in self.components)

    @property
    def is_dense(self) -> bool:
        return any(component.is_dense for component in self.components)

    @functools.cached_property
    def _centred(self) -> list[TermSum]:
        return [TermSum([t.moved(self.points) for t in part.terms]) for part in self.components]

    def factors(self, axis: int) -> list[Factor]:
        return [factor for component in self._centred for factor in component.factors(axis)]

    def block(self, indices: Sequence[Indices]) -> Array:
        return functools.reduce(np.hypot, (component.block(indices) for component in self._centred))

    def on_grid(self, coordinates: Sequence[Array]) -> Array:
        return functools.reduce(
            np.hypot, (component.on_grid(coordinates) for component in self.components)
        )

    def at(self, coordinates: Sequence[Array]) -> Array:
        return functools.reduce(
            np.hypot, (component.at(coordinates) for component in self.components)
        )

    def integral(self) -> float:
        """The midpoint rule; on a large grid, with cells merged away from the walls."""
        side = round(QUADRATURE_ENTRIES ** (1 / len(self.points)))
        is_small = math.prod(points.count for points in self.points) <= QUADRATURE_ENTRIES
        edges = [graded_strata(p.count, 0.3, p.count if is_small else side) for p in self.points]
        middles = [p.at((e[:-1] + e[1:] - 1) / 2) for p, e in zip(self.points, edges, strict=True)]
        widths = [np.diff(e)[None] * p.axis.step for p, e in zip(self.points, edges, strict=True)]
        return dense.multiply_axes(self.on_grid(middles), widths).item()

    def norm(self) -> float:
        return math.hypot(*(component.norm() for component in self._centred))


class Pointwise(ABC):
    """Computed entry by entry from a `source` on the same points, and never factored."""

    source: TermSum
    exact: TermSum | Piecewise | None = None  # the same entries, if they have such a form

    @property
    def points(self) -> tuple[Points, ...]:
        return self.source.points

    @property
    def columns(self) -> int:
        return self.source.columns

    def factors(self, axis: int) -> list[Factor]:
        return self.source.factors(axis)

    @property
    @abstractmethod
    def is_dense(self) -> bool: ...

    @abstractmethod
    def block(self, indices: Sequence[Indices]) -> Array: ...

    @abstractmethod
    def on_grid(self, coordinates: Sequence[Array]) -> Array: ...

    @abstractmethod
    def at(self, coordinates: Sequence[Array]) -> Array: ...

    @abstractmethod
    def integral(self) -> float: ...

    @abstractmethod
    def norm(self) -> float: ...


Values = TermSum | Magnitude | Pointwise
