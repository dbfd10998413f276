"""Data that is not a function: arrays, fields of earlier results, and point sources."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import h5py
import numpy as np

from mpilr import fileformat
from mpilr.arrays import Array, along, spans
from mpilr.case.functions import checked
from mpilr.case.model import DataFile, PointSources, Value
from mpilr.case.spelling import match, suggestion
from mpilr.errors import InputError
from mpilr.grid.axis import AXIS_NAMES, Points
from mpilr.grid.line import End, Line
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import BLOCK_ROWS, own_indices
from mpilr.tensor.compress import Reader, Tile
from mpilr.tensor.skeleton import RankExceeded
from mpilr.tensor.tucker import Tensor

NPY_MAGIC = b"\x93NUMPY"


@contextmanager
def _named(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


@contextmanager
def array_reader(comm: Comm, value: Value, shape: tuple[int, ...]) -> Iterator[Reader]:
    """Reads tiles of an array of the given shape, less any axis of length one. Collective."""
    kept = [axis for axis, length in enumerate(shape) if length > 1]
    origin = value.content.path if isinstance(value.content, DataFile) else "the array"
    label = f"{value.key}: {origin}" if isinstance(value.content, DataFile) else value.key
    with ExitStack() as stack:
        with comm.together(), _named(value.key):
            array: Any = (
                _open_array(value.content, stack)
                if isinstance(value.content, DataFile)
                else value.content
            )
            _check_shape(origin, array.shape, shape, kept)

        def read(tile: Tile) -> Array:
            spans_kept = tuple(tile[axis] for axis in kept)
            with _named(value.key), fileformat.reading(origin):
                values = array[spans_kept]
            if np.ma.is_masked(values):
                raise InputError(f"{value.key}: the array has masked entries; fill them first")
            places = [
                along(np.arange(s.start, s.stop), a, len(kept)) for a, s in enumerate(spans_kept)
            ]
            values = checked(label, np.asarray(values), places, names="ijk")
            return np.ascontiguousarray(values).reshape([span.stop - span.start for span in tile])

        yield read


def _open_array(data: DataFile, stack: ExitStack) -> Any:
    with fileformat.reading(data.path):
        with data.path.open("rb") as file:
            start = file.read(len(NPY_MAGIC))
        if start == NPY_MAGIC:
            if data.dataset is not None:
                raise InputError(f"{data.path} is a .npy file, which has no datasets")
            return np.load(data.path, mmap_mode="r", allow_pickle=False)
        if not h5py.is_hdf5(data.path):
            raise InputError(
                f"{data.path} is neither a .npy nor an HDF5 file; write it with numpy.save"
            )
        hdf5 = stack.enter_context(fileformat.open_hdf5(data.path))
        if data.dataset is not None and isinstance(hdf5.get(data.dataset), h5py.Dataset):
            return hdf5[data.dataset]
        if str(hdf5.attrs.get("format")) == fileformat.RESULT:
            raise InputError(
                f'{data.path} is a result; name a field, as in {{ file = ..., field = "u" }}'
            )
        names: list[str] = []
        hdf5.visititems(
            lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None
        )
        if data.dataset is None and len(names) == 1:
            return hdf5[names[0]]
        cause = f"has no dataset {data.dataset!r}" if data.dataset else "needs `dataset`"
        raise InputError(f"{data.path} {cause}{suggestion(data.dataset or '', names)}")


def _check_shape(
    origin: object, found: tuple[int, ...], shape: tuple[int, ...], kept: list[int]
) -> None:
    expected = tuple(shape[axis] for axis in kept)
    if found == expected:
        return
    order = ", ".join(AXIS_NAMES[axis] for axis in kept)
    hint = ""
    if found and sorted(found) == sorted(expected):
        hint = "; it looks transposed"
    elif (
        found
        and len(found) == len(expected)
        and max(abs(a - b) for a, b in zip(found, expected, strict=True)) == 1
    ):
        hint = "; an axis of n cells has n centres, but n + 1 nodes"
    raise InputError(
        f"{origin} has shape {found}, but the expected shape is {expected}, indexed [{order}]{hint}"
    )


def earlier_field(
    comm: Comm, key: str, data: DataFile, points: Sequence[Points]
) -> tuple[Tensor, bool]:
    """(a stored field interpolated to `points`, whether its solve converged). Collective."""
    with comm.together(), _named(key), fileformat.open_own(data.path) as file:
        with fileformat.reading(data.path):
            names, converged = list(file["fields"]), file.attrs["status"] == "converged"
        name = match(data.field, names)
        if name is None:
            raise InputError(
                f"{data.path} stores no field {data.field!r}{suggestion(data.field, names)}"
            )
        core, stored = fileformat.read_field(file, name)
        if len(stored) != len(points):
            raise InputError(f"{data.path} has {len(stored)} axes, but this case has {len(points)}")
        factors = []
        for letter, factor, target, rank in zip(
            AXIS_NAMES, stored, points, core.shape, strict=False
        ):
            axis = factor.points.axis
            if not axis.holds(target.at(np.array([0, target.count - 1]))).all():
                raise InputError(
                    f"{data.path} covers only {letter} from {axis.start:g} to {axis.stop:g}"
                )
            coordinates = target.at(own_indices(comm, target.count))
            factors.append(np.empty((len(coordinates), rank), order="F"))
            for rows in spans(len(coordinates), 8 * BLOCK_ROWS):
                factors[-1][rows] = factor.points.interpolate(factor.rows, coordinates[rows])
    return Tensor(comm, tuple(p.count for p in points), core, tuple(factors)), converged


def deposit(comm: Comm, sources: PointSources, lines: Sequence[Line], max_rank: int) -> Tensor:
    """Each strength, over the cell volume, shared linearly by the nearest points. Collective."""
    factors, columns, shares = [], [], []
    for axis, line in enumerate(lines):
        coordinates, which = np.unique(sources.table[:, axis], return_inverse=True)
        indices, weights = _neighbours(line, coordinates)
        touched, places = np.unique(indices, return_inverse=True)
        if min(len(coordinates), len(touched)) > max_rank:
            raise RankExceeded
        mine = own_indices(comm, line.points.count)
        # A column for each coordinate, or else for each grid point.
        if len(coordinates) <= len(touched):
            factor = sum(
                (mine == i[:, None]) * w[:, None] for i, w in zip(indices, weights, strict=True)
            )
            columns.append(which[None])
            shares.append(np.ones((1, len(which))))
        else:
            factor = (mine == touched[:, None]).astype(float)
            columns.append(places.reshape(indices.shape)[:, which])
            shares.append(weights[:, which])
        factors.append(np.asarray(factor).T / line.axis.step)
    core = np.zeros([factor.shape[1] for factor in factors])
    for corner in np.ndindex(*map(len, columns)):
        share = np.prod([s[c] for s, c in zip(shares, corner, strict=True)], axis=0)
        np.add.at(
            core,
            tuple(i[c] for i, c in zip(columns, corner, strict=True)),
            share * sources.table[:, -1],
        )
    return Tensor(comm, tuple(line.points.count for line in lines), core, tuple(factors))


def _neighbours(line: Line, coordinates: Array) -> tuple[Array, Array]:
    """Two rows of indices and weights. A share beyond a wall is reflected as the field would be."""
    points = line.points
    position = points.position(coordinates)
    lower = np.floor(position).astype(int)
    indices = np.array([lower, lower + 1])
    weights = np.array([1 - (position - lower), position - lower])
    if line.axis.periodic:
        return indices % points.count, weights
    for end, outside in zip(line.ends, (indices < 0, indices >= points.count), strict=True):
        weights[outside] *= -1 if end is End.DIRICHLET else 1
    return np.clip(indices, 0, points.count - 1), weights
