"""A field of an earlier solve, in memory or in a file, as data."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from mpilr import fileformat
from mpilr.arrays import Array, without
from mpilr.case.files.results import read_catalogue
from mpilr.case.value import DataFile, Value
from mpilr.errors import InputError, prefixed
from mpilr.grid.axis import Points
from mpilr.parallel.comm import Comm
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.stream import Stream
from mpilr.tensor.tucker import Tensor
from mpilr.values import shared
from mpilr.values.terms import Magnitude, TermSum, Values


@contextmanager
def on_points(
    comm: Comm, value: Value, points: Sequence[Points], note: Callable[[str], None]
) -> Iterator[Value]:
    """A value that is a field, as a term on `points` or a function. Others stay. Collective."""
    content = value.content
    with ExitStack() as stack:
        name: object = "the field"
        if isinstance(content, DataFile) and content.field is not None:
            with comm.together(), prefixed(value.key):
                name, file = content.path, stack.enter_context(fileformat.open_own(content.path))
                catalogue = read_catalogue(file)
                content = catalogue.values(catalogue.name(content.field, name))
                if file.attrs.get("status") == "not-converged":
                    note(f"{value.key}: the result in {name} did not converge")
        with prefixed(value.key):
            if isinstance(content, Tensor | Slabs):
                value = Value(value.key, _as_it_is(comm, content, points))
            elif isinstance(content, Values):
                if box := _other_box(content.points, points):
                    note(
                        f"{value.key.partition('[')[0]}: {name} is on another box, {box}; "
                        "only its part in this one is used"
                    )
                value = Value(value.key, _resampled(comm, content, points, name))
        yield value


def _other_box(given: Sequence[Points], wanted: Sequence[Points]) -> str:
    """That of a field, if it differs from the case's."""
    if len(given) != len(wanted) or any(line.is_guess for line in given):
        return ""
    pairs = ((old.axis, new.axis) for old, new in zip(given, wanted, strict=True))
    if all(max(abs(a.start - b.start), abs(a.stop - b.stop)) <= 1e-9 * b.length for a, b in pairs):
        return ""
    return " x ".join(f"[{line.axis.start:g}, {line.axis.stop:g}]" for line in given)


def _face_axis(ndim: int, points: Sequence[Points]) -> int | None:
    """The axis that data of `ndim` axes leave out, if they are for a face."""
    counts = [line.count for line in points]
    return counts.index(1) if ndim < len(points) and 1 in counts else None


def _as_it_is(comm: Comm, term: Term, points: Sequence[Points]) -> Term:
    if term.comm is not comm:
        raise InputError("the field lives on another communicator")
    axis, shape = _face_axis(term.ndim, points), tuple(line.count for line in points)
    if term.shape != (expected := shape if axis is None else without(shape, axis)):
        raise InputError(
            f"expected a Tucker of shape {expected}, or one that knows its points; "
            f"got one of shape {term.shape}"
        )
    return term if axis is None else shared.with_axis(term, axis)


def _resampled(
    comm: Comm, values: Values, points: Sequence[Points], name: object
) -> Term | Stream | Callable[..., Array]:
    axis = _face_axis(len(values.points), points)
    shared.require_reach(comm, values)
    if axis is not None and isinstance(values, TermSum):
        shared.require_cover(values.points, without(points, axis), name)
        return shared.with_axis(shared.distributed(comm, values, without(points, axis)), axis)
    shared.require_cover(values.points, points, name)
    if isinstance(values, Magnitude):
        values = shared.local_copy(values)
    if values.is_dense and (isinstance(values, Magnitude) or shared.comm_of(values).size == 1):
        return shared.streamed(comm, values, points)
    if isinstance(values, Magnitude):
        return _Interpolant(values)
    return shared.distributed(comm, values, [replace(p, skipped=(False, False)) for p in points])


class _Interpolant:
    """Values as a function of coordinates, which are broadcast against each other."""

    def __init__(self, values: Values) -> None:
        self.values = values

    def __call__(self, *coordinates: Array) -> Array:
        # Along an axis that was only broadcast, the stride is zero.
        lines = [x[tuple(slice(None if step else 1) for step in x.strides)] for x in coordinates]
        shape = coordinates[0].shape
        if len(shape) == len(lines) and all(x.size == x.shape[a] for a, x in enumerate(lines)):
            return self.values.on_grid([x.ravel() for x in lines])
        return self.values.at([np.reshape(x, math.prod(shape)) for x in coordinates]).reshape(shape)
