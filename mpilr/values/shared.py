"""Values whose rows are split over the processes, and any values as a distributed tensor."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpilr.arrays import Array, Indices, replaced, spans
from mpilr.errors import InputError
from mpilr.fileformat import mapped_axis
from mpilr.grid.axis import AXIS_NAMES, Points
from mpilr.indexing import require_room
from mpilr.parallel.comm import SERIAL, Comm
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import map_columns, own_indices, take_rows
from mpilr.tensor import rounding, slabs
from mpilr.tensor.piecewise import Piecewise
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.stream import Stream, Tile
from mpilr.tensor.tucker import Tensor
from mpilr.values.factors import STREAM_ROWS, Factor, base, blocks, rebased
from mpilr.values.terms import Magnitude, Pointwise, StoredTerm, TermSum, Values

# Entries of a field without factors that are computed at a time.
EVALUATED_ENTRIES = 2**19


@dataclass(frozen=True)
class SharedFactor:
    """Each process holds its own rows. `rows` is collective, with the same indices on all."""

    comm: Comm
    part: Array
    points: Points

    def rows(self, indices: Indices) -> Array:
        return _shared_rows(self.comm, self.part, self.points.count, indices)


@dataclass(frozen=True)
class SharedGrid:
    """The core of a field on the whole grid, in slabs. `mapped` is collective."""

    slabs: Slabs

    @property
    def shape(self) -> tuple[int, ...]:
        return self.slabs.shape

    def mapped(
        self, operator: Callable[[Callable[[Indices], Array], int], Array], lengths: Sequence[int]
    ) -> Array:
        array = self.slabs.values
        for axis in sorted(range(len(lengths)), key=lambda a: lengths[a] / self.shape[a]):
            if axis:
                array = mapped_axis(array, axis, operator)
                continue
            part = array.reshape(len(array), math.prod(array.shape[1:]))
            rows = functools.partial(_shared_rows, self.slabs.comm, part, self.shape[0])
            array = operator(rows, 0).reshape(lengths[0], *array.shape[1:])
        return array


def _shared_rows(comm: Comm, part: Array, length: int, indices: Indices) -> Array:
    if comm.size == 1:
        return part[indices]
    wanted, places = np.unique(indices, return_inverse=True)
    return take_rows(comm, [(part, length, wanted)])[0][places]


def shared_term(term: Term, points: Sequence[Points]) -> StoredTerm:
    """A distributed tensor, to be read as one on disk is."""
    if isinstance(term, Slabs):
        factors = (SharedFactor(term.comm, np.empty((0, 0)), line) for line in points)
        return StoredTerm(SharedGrid(term), tuple(factors))
    shared = (SharedFactor(term.comm, *pair) for pair in zip(term.factors, points, strict=True))
    return StoredTerm(term.core, tuple(shared))


def shared_face(term: Term, points: Sequence[Points], axis: int, side: int) -> StoredTerm:
    """The same, for data on a face of a field on `points`."""
    return shared_term(term, replaced(points, axis, points[axis].axis.face(side)))


def comm_of(values: Values) -> Comm:
    """The processes that hold the values; `SERIAL` if each can read them alone."""
    origin = base((values.source if isinstance(values, Pointwise) else values).factors(0)[0])
    return origin.comm if isinstance(origin, SharedFactor) else SERIAL


def require_reach(comm: Comm, values: Values) -> None:
    """They must be split over `comm`, or be the same on each of its processes. Collective."""
    if (holders := comm_of(values)) is comm:
        return
    if holders is not SERIAL:
        raise InputError("the field lives on another communicator")
    with comm.together():
        sample = values.block([np.linspace(0, p.count - 1, 5).astype(int) for p in values.points])
    if any(
        np.abs(other - sample).max() > 1e-9 * np.abs(other).max()
        for other in comm.allgather(sample)
    ):
        raise InputError(
            "the field differs from process to process; build it on their communicator"
        )


def require_cover(source: Sequence[Points], target: Sequence[Points], name: object) -> None:
    if len(source) != len(target):
        raise InputError(f"{name} has {len(source)} axes, but {len(target)} are needed")
    for letter, given, wanted in zip(AXIS_NAMES, source, target, strict=False):
        if not given.reaches(wanted.at(np.array([0, wanted.count - 1]))).all():
            axis = given.axis
            raise InputError(f"{name} covers only {letter} from {axis.start:g} to {axis.stop:g}")


def distributed(comm: Comm, values: TermSum | Pointwise, points: Sequence[Points]) -> Term:
    """The values, interpolated to `points`. Collective."""
    if isinstance(values, Pointwise):
        return _evaluated(comm, values, points)
    if values.is_dense and not (comm_of(values) is comm and _is_in_memory(values)):
        return Slabs(comm, tuple(p.count for p in points), streamed(comm, values, points).values())
    pairs = zip(values.points, points, strict=True)
    targets = [own if own.matches(other) else other for own, other in pairs]
    terms = [_distributed_term(comm, term.moved(targets)) for term in values.terms]
    if len(terms) == 1:
        return terms[0]
    tensors = slabs.low_rank(terms)
    return rounding.rounded(tensors).tensor if tensors else slabs.expanded(terms)


def _evaluated(comm: Comm, values: Pointwise, points: Sequence[Points]) -> Term:
    """In low rank if they have such a form on these points; else on the whole grid."""
    is_in_place = all(map(Points.matches, values.points, points))
    if is_in_place and isinstance(values.exact, Piecewise):
        return values.exact.tensor(comm)
    if is_in_place and isinstance(values.exact, TermSum):
        return distributed(comm, values.exact, points)
    shape = tuple(line.count for line in points)
    mine = own_indices(comm, shape[0])
    with comm.together():
        require_room([len(mine), *shape[1:]])
    own = np.empty((len(mine), *shape[1:]))
    # Reading may be collective, so all read every part, and each keeps its own rows.
    for rows in blocks(shape[0], max(1, EVALUATED_ENTRIES // math.prod(shape[1:]))):
        indices = [rows, *map(np.arange, shape[1:])]
        if is_in_place:
            part = values.block(indices)
        else:
            part = values.on_grid([line.at(i) for line, i in zip(points, indices, strict=True)])
        own[np.isin(mine, rows)] = part[np.isin(rows, mine)]
    return Slabs(comm, shape, own)


def _is_in_memory(values: TermSum) -> bool:
    return isinstance(base(values.factors(0)[0]), SharedFactor)


def streamed(comm: Comm, values: Values, points: Sequence[Points]) -> Stream:
    """Interpolated to `points`, tile by tile. Each process must be able to read `values` alone."""

    def read(tile: Tile) -> Array:
        pairs = zip(points, tile, strict=True)
        return values.on_grid([line.at(np.arange(s.start, s.stop)) for line, s in pairs])

    return Stream(comm, tuple(p.count for p in points), read)


def _distributed_term(comm: Comm, term: StoredTerm) -> Term:
    shape = tuple(factor.points.count for factor in term.factors)
    if isinstance(term.core, SharedGrid):
        grid = term.core.slabs
        for axis, factor in enumerate(term.factors):
            if factor is not base(factor):
                grid = grid.mapped(axis, functools.partial(_applied, factor), shape[axis])
        return grid * term.sign
    factors = tuple(_own_rows(comm, factor) for factor in term.factors)
    return Tensor(comm, shape, term.sign * np.asarray(term.core), factors)


def _applied(factor: Factor, columns: Array) -> Array:
    """The factor's operations, on whole columns."""
    return rebased(factor, columns.__getitem__).rows(np.arange(factor.points.count))


def _own_rows(comm: Comm, factor: Factor) -> Array:
    origin, count = base(factor), factor.points.count
    if isinstance(origin, SharedFactor) and origin.comm.size == comm.size:
        if origin is factor:
            return origin.part
        operator = functools.partial(_applied, factor)
        return map_columns(comm, origin.part, origin.points.count, operator, count)
    mine = own_indices(comm, count)
    with comm.together():
        parts = [factor.rows(mine[rows]) for rows in spans(max(len(mine), 1), STREAM_ROWS)]
    return np.asfortranarray(np.concatenate(parts))


def local_copy(values: Magnitude) -> Magnitude:
    """One that each process can read alone, as streaming needs. Collective."""
    comm = comm_of(values)
    if comm.size == 1:
        return values

    def copied(part: TermSum) -> TermSum:
        term = distributed(comm, part, part.points)
        if isinstance(term, Slabs):
            term = Slabs(SERIAL, term.shape, gathered(comm, term.values))
        else:
            term = replace(
                term, comm=SERIAL, factors=tuple(gathered(comm, f) for f in term.factors)
            )
        return TermSum([shared_term(term, part.points)])

    return Magnitude(list(map(copied, values.components)))


def with_axis(term: Term, axis: int) -> Term:
    """Data on a face, with one point along the axis that they lacked. Collective."""
    shape, mine = (*term.shape[:axis], 1, *term.shape[axis:]), len(own_indices(term.comm, 1))
    if isinstance(term, Slabs):
        values = gathered(term.comm, term.values)[None][:mine] if axis == 0 else term.values
        return Slabs(term.comm, shape, values.reshape(replaced(shape, 0, len(values))))
    factors = (*term.factors[:axis], np.ones((mine, 1)), *term.factors[axis:])
    return Tensor(term.comm, shape, np.expand_dims(term.core, axis), factors)
