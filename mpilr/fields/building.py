"""Distributed tensors from a caller's factors, function or array, with every argument checked."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpilr.arguments import finite_number, listed, real_array, unexpected, whole_number
from mpilr.arrays import Array
from mpilr.case.files.arrays import array_reader
from mpilr.case.files.labelled import is_xarray, labelled_array
from mpilr.case.files.orientation import in_axis_order
from mpilr.case.sampling.functions import checked, cross_callable, index_function
from mpilr.case.sampling.sampler import DATA_ACCURACY
from mpilr.case.value import Value
from mpilr.errors import InputError
from mpilr.grid.axis import Points
from mpilr.grid.listed import Listed, points_at
from mpilr.parallel.comm import Comm
from mpilr.parallel.launch import numerical_work
from mpilr.parallel.rows import own_rows
from mpilr.tensor.compress import compress
from mpilr.tensor.skeleton import Accuracy, RankExceeded
from mpilr.tensor.stream import Stream
from mpilr.tensor.tucker import Approximation, Tensor


def of_factors(
    comm: Comm, factors: Sequence[ArrayLike], core: ArrayLike | None, shape: Sequence[int] | None
) -> Tensor:
    """Collective."""
    with comm.together():
        matrices = [_real("factors", factor) for factor in listed("factors", factors, "a list")]
        matrices = [matrix[:, None] if matrix.ndim == 1 else matrix for matrix in matrices]
        if any(matrix.ndim != 2 or not matrix.shape[1] for matrix in matrices):
            raise InputError("factors: each must be a vector, or a matrix with at least one column")
        if shape is None:
            whole = _checked_shape("factors", [len(matrix) for matrix in matrices])
        else:
            lengths = listed("shape", shape, "a length for each axis")
            whole = _checked_shape("shape", [whole_number("shape", n) for n in lengths])
        rows = [own_rows(comm, length) for length in whole]
        if shape is None:
            matrices = [matrix[mine] for matrix, mine in zip(matrices, rows, strict=True)]
        elif [len(matrix) for matrix in matrices] != [mine.stop - mine.start for mine in rows]:
            raise InputError(f"factors: process {comm.rank} must give the rows {rows}")
        columns = tuple(matrix.shape[1] for matrix in matrices)
        weights = _identity(columns) if core is None else _real("core", core).copy()
        if weights.shape != columns:
            raise InputError(
                f"core: its shape must be {columns}, the factors' columns, not {weights.shape}"
            )
    if len(set(comm.allgather((whole, columns)))) > 1:
        raise InputError("factors: their shapes differ from process to process")
    own = tuple(np.array(matrix, order="F") for matrix in matrices)
    return Tensor(comm, whole, comm.broadcast(weights), own)


def of_function(
    comm: Comm,
    function: Callable[..., ArrayLike],
    coordinates: Sequence[ArrayLike],
    tolerance: float,
    max_rank: int,
) -> tuple[Tensor, tuple[Points, ...] | None]:
    """(the tensor; its points, unless the coordinates do not ascend). Collective."""
    if not callable(function):
        raise unexpected("function", "a callable", function)
    lines = [_real("coordinates", x).ravel() for x in listed("coordinates", coordinates, "a list")]
    shape = _checked_shape("coordinates", list(map(len, lines)))
    values = index_function(Value("function", function), list(map(Listed.of, lines)))
    aim = max(checked_tolerance(tolerance) / 2, DATA_ACCURACY)
    accuracy = Accuracy(aim, 0.0, max_rank, give_up=tolerance)
    with numerical_work(comm):
        tensor = _accepted(
            "function", lambda: cross_callable(comm, shape, values, accuracy), tolerance, max_rank
        )
    return tensor, points_at(lines, getattr(coordinates, "points", None))


def of_array(comm: Comm, array: Any, tolerance: float, max_rank: int) -> Tensor:
    """Collective."""
    if is_xarray(array):
        array = in_axis_order("array", labelled_array(array))
    array = array if hasattr(array, "shape") else real_array("array", array)
    shape, aim = _checked_shape("array", array.shape), checked_tolerance(tolerance)
    with numerical_work(comm), array_reader(comm, Value("array", array), shape) as read:
        return _accepted(
            "array", lambda: compress(Stream(comm, shape, read), max_rank, aim), tolerance, max_rank
        )


def _accepted(
    key: str, approximate: Callable[[], Approximation], tolerance: float, max_rank: int
) -> Tensor:
    check_max_rank(max_rank)
    try:
        found = approximate()
        if found.error <= max(tolerance, 10 * DATA_ACCURACY) * found.norm:
            return found.tensor
    except RankExceeded:
        pass
    raise InputError(
        f"{key}: no rank up to max_rank = {max_rank} gives the tolerance {tolerance:g}; "
        "raise either"
    )


def _real(key: str, values: ArrayLike) -> Array:
    array = real_array(key, values)
    return checked(key, array, np.indices(array.shape, sparse=True), names="ijk")


def _identity(columns: tuple[int, ...]) -> Array:
    if len(set(columns)) > 1:
        raise InputError(f"factors: with no core they need equally many columns, not {columns}")
    core = np.zeros(columns)
    np.fill_diagonal(core, 1.0)
    return core


def _checked_shape(key: str, shape: Sequence[int]) -> tuple[int, ...]:
    if len(shape) not in (2, 3) or min(shape) < 2:
        raise InputError(
            f"{key}: expected two or three axes of at least two points, "
            f"got the shape {tuple(shape)}"
        )
    return tuple(map(int, shape))


def checked_tolerance(tolerance: float) -> float:
    if not 0 <= finite_number("tolerance", tolerance) < 1:
        raise InputError(f"tolerance: must be at least 0 and below 1, got {tolerance!r}")
    return tolerance


def check_max_rank(max_rank: int) -> None:
    if isinstance(max_rank, bool) or not isinstance(max_rank, numbers.Integral) or max_rank < 1:
        raise InputError(f"max_rank: must be a positive whole number, got {max_rank!r}")
