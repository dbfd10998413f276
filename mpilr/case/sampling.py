"""Any value of a case as a distributed tensor, with a bound on what compression lost."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpilr import limits
from mpilr.arrays import replaced
from mpilr.case.deposition import deposit
from mpilr.case.earlier import earlier_field
from mpilr.case.files.arrays import array_reader
from mpilr.case.functions import sample_function
from mpilr.case.model import DataFile, PointSources, Settings, Value
from mpilr.errors import InputError
from mpilr.grid.axis import Points
from mpilr.grid.space import Space
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import map_columns
from mpilr.tensor import rounding
from mpilr.tensor.basis import orthonormal
from mpilr.tensor.compress import ROUND_OFF, Reader, compress, project
from mpilr.tensor.skeleton import Accuracy, RankExceeded
from mpilr.tensor.tucker import Approximation, Tensor, constant, less_constant

# A Poisson solve can magnify a weak low mode without bound, so data are kept to near round-off.
DATA_ACCURACY = 2e-14
# Smaller data cannot be compressed. They are nothing beside any data within the limits.
UNDERFLOW = 1e-120


@dataclass(frozen=True)
class Data:
    """`terms` is empty for zero data, else one tensor.

    `error` is the 2-norm of what it misses, none of which lies in the first `exact_modes` modes.
    """

    value: Value
    points: tuple[Points, ...]
    terms: tuple[Tensor, ...] = ()
    norm: float = 0.0
    error: float = 0.0
    exact_modes: int = 0
    magnitude: float = 0.0  # a bound on the entries

    @property
    def typical(self) -> float:
        """The root mean square of the entries."""
        return self.norm / math.sqrt(math.prod(points.count for points in self.points))

    def less(self, comm: Comm, value: float) -> Data:
        """The same data less a constant. Collective."""
        if value == 0:
            return self
        zero = constant(comm, [points.count for points in self.points], 0.0)
        rest = rounding.rounded([less_constant(self.terms[0] if self.terms else zero, value)])
        return replace(self, terms=(rest.tensor,) if rest.norm else (), norm=rest.norm)


def given_data(key: str, tensor: Tensor, points: Sequence[Points]) -> Data:
    """Data that a caller has in low-rank form already. Collective."""
    refuse_extreme_scale(
        [Data(Value(key, tensor.core), tuple(points), magnitude=tensor.magnitude())], tiny=False
    )
    # Rounding it takes out what cancels, as in the difference of two iterates.
    whole = rounding.rounded([tensor])
    return _data(Value(key, tensor.core), points, Approximation(whole.tensor, whole.norm, 0.0), 0)


def _data(value: Value, points: Sequence[Points], found: Approximation, exact_modes: int) -> Data:
    magnitude = found.tensor.magnitude()
    # Round-off in the data is part of the problem as posed, not an error of the solve.
    error = found.error if found.error > ROUND_OFF * found.norm else 0.0
    terms = (found.tensor,) if magnitude else ()
    return Data(value, tuple(points), terms, found.norm, error, exact_modes, magnitude)


def refuse_extreme_scale(inputs: Iterable[Data], tiny: bool = True) -> None:
    """Norms overflow if any data are huge, and underflow to zero if all are tiny."""
    low, high = limits.DATA_MAGNITUDE
    largest = max(inputs, key=lambda data: data.magnitude)
    if (tiny and 0 < largest.magnitude < low) or not largest.magnitude < 1e6 * high:
        raise InputError(
            f"{largest.value.key}: data of size {largest.magnitude:.1e} are not within the limits "
            f"of {low:g} to {high:g}; change the units"
        )


class Sampler:
    """Samples the values of one case. All methods are collective."""

    def __init__(self, comm: Comm, settings: Settings, note: Callable[[str], None]) -> None:
        self.comm, self.settings, self.note = comm, settings, note

    def source(self, value: Value, space: Space, damping: float = 0.0) -> Data:
        """A source, whose mode with eigenvalue λ reaches the solution as `λ ** -damping`."""
        return self.sample(value, [points.interior() for points in space.points], space, damping)

    def face(self, value: Value, points: Sequence[Points], axis: int, side: int) -> Data:
        return self.sample(value, replaced(points, axis, points[axis].axis.face(side)))

    def sample(
        self,
        value: Value,
        points: Sequence[Points],
        space: Space | None = None,
        damping: float = 0.0,
    ) -> Data:
        if value.is_zero:
            return Data(value, tuple(points))
        try:
            found, exact_modes = self._approximate(value, points, space, damping)
            if 0 < found.error < UNDERFLOW and found.norm < UNDERFLOW:
                return Data(value, tuple(points), magnitude=found.error)
            effect = found.error
            if space and exact_modes:
                effect *= (
                    space.smallest_eigenvalue() / space.smallest_eigenvalue(beyond=exact_modes)
                ) ** damping
            if (
                not effect <= self.settings.tolerance * found.norm
                or max(found.tensor.ranks) > self.settings.max_rank
            ):
                raise RankExceeded
        except RankExceeded:
            raise InputError(
                f"{value.key}: this input is not of low rank on this grid: it needs more than "
                f"solver.max_rank = {self.settings.max_rank}. "
                "Smooth its jumps and kinks over a fixed width "
                "(with tanh, say), raise solver.max_rank, "
                'or use a coarser grid or solver.method = "full".'
            ) from None
        return _data(value, points, found, exact_modes)

    def _approximate(
        self, value: Value, points: Sequence[Points], space: Space | None, damping: float
    ) -> tuple[Approximation, int]:
        comm, content, settings = self.comm, value.content, self.settings
        if value.is_function:
            accuracy = Accuracy(
                DATA_ACCURACY, 0.0, settings.max_rank, give_up=settings.tolerance / 10
            )
            return sample_function(comm, value, points, accuracy, settings.method == "full"), 0
        if isinstance(content, PointSources) and space:
            if content.note:
                self.note(f"{value.key}: {content.note}")
            tensor = deposit(comm, content, space.lines, settings.max_rank)
        elif isinstance(content, DataFile) and content.field is not None:
            tensor, converged = earlier_field(comm, value.key, content, points)
            if not converged:
                self.note(f"{value.key}: the result in {content.path} did not converge")
        else:
            shape = tuple(p.count for p in points)
            with array_reader(comm, value, shape, points, self.note) as read:
                found = compress(comm, shape, read, settings.max_rank)
                if space and damping and found.error > 10 * ROUND_OFF * found.norm:
                    return self._with_low_modes(found, read, space)
                return found, 0
        return Approximation(tensor, rounding.norm([tensor]), 0.0), 0

    def _with_low_modes(
        self, found: Approximation, read: Reader, space: Space
    ) -> tuple[Approximation, int]:
        """Hold the low modes of noisy data exactly: the solve damps all others."""
        count = min(self.settings.max_rank // 4, self.settings.max_rank - max(found.tensor.ranks))
        if count < 2:
            return found, 0
        bases = []
        for axis, line in enumerate(space.lines):
            cells = line.axis.cells
            modes = (np.arange(min(count, cells))[:, None] == space.own_modes(axis)).astype(float).T
            waves = map_columns(self.comm, modes, cells, line.inverse, line.points.count)
            bases.append(orthonormal(self.comm, np.hstack([waves, found.tensor.factors[axis]])))
        return project(self.comm, found.tensor.shape, read, bases), count
