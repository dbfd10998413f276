"""`mpilr.Tucker`: the distributed tensor, for callers with a loop of their own."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpilr import limits
from mpilr.arrays import Array, Indices
from mpilr.case.files.arrays import array_reader
from mpilr.case.model import Value
from mpilr.case.sampling.functions import checked, cross_callable, index_function
from mpilr.case.sampling.sampler import DATA_ACCURACY
from mpilr.errors import InputError
from mpilr.indexing import require_room, split_key
from mpilr.parallel.launch import communicator, numerical_work
from mpilr.parallel.rows import own_indices, own_rows
from mpilr.tensor import rounding, slabs
from mpilr.tensor.compress import compress
from mpilr.tensor.skeleton import Accuracy, RankExceeded
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.stream import Stream
from mpilr.tensor.tucker import Approximation, Tensor, joined

DEFAULT_TOLERANCE, DEFAULT_MAX_RANK = 1e-12, 512
# A sum whose exact core would be larger is rounded at once, to round-off.
EXACT_CORE_ENTRIES = 2**18


class Tucker:
    """An immutable tensor of two or three axes, with each factor's rows split over the ranks.

    Build one with a `from_` method. Every method and operator is collective.
    """

    __array_ufunc__ = None  # Makes `numpy_scalar * tucker` use `__rmul__`.

    def __init__(self, tensor: Term) -> None:
        if not isinstance(tensor, Term):
            raise InputError("build a Tucker with from_factors, from_function or from_array")
        self._tensor = tensor

    @classmethod
    def from_factors(
        cls,
        factors: Sequence[ArrayLike],
        core: ArrayLike | None = None,
        *,
        shape: Sequence[int] | None = None,
        comm: Any = None,
    ) -> Tucker:
        """From one matrix (points x rank) for each axis. With no core, columns k make term k.

        The factors are whole, unless `shape` is given: then they hold `Tucker.own_rows` only.
        """
        ranks = communicator(comm)
        with ranks.together():
            matrices = [_real("factors", factor) for factor in factors]
            matrices = [matrix[:, None] if matrix.ndim == 1 else matrix for matrix in matrices]
            if any(matrix.ndim != 2 or not matrix.shape[1] for matrix in matrices):
                raise InputError(
                    "factors: each must be a vector, or a matrix with at least one column"
                )
            whole = _checked_shape(
                "factors", [len(m) for m in matrices] if shape is None else shape
            )
            rows = [own_rows(ranks, length) for length in whole]
            if shape is None:
                matrices = [matrix[mine] for matrix, mine in zip(matrices, rows, strict=True)]
            elif [len(matrix) for matrix in matrices] != [mine.stop - mine.start for mine in rows]:
                raise InputError(f"factors: rank {ranks.rank} must give the rows {rows}")
            columns = tuple(matrix.shape[1] for matrix in matrices)
            weights = _identity(columns) if core is None else _real("core", core).copy()
            if weights.shape != columns:
                raise InputError(
                    f"core: its shape must be {columns}, the factors' columns, not {weights.shape}"
                )
        if len(set(ranks.allgather((whole, columns)))) > 1:
            raise InputError("factors: their shapes differ from rank to rank")
        return cls(
            Tensor(
                ranks,
                whole,
                ranks.broadcast(weights),
                tuple(np.array(m, order="F") for m in matrices),
            )
        )

    @classmethod
    def from_function(
        cls,
        function: Callable[..., ArrayLike],
        coordinates: Sequence[ArrayLike],
        *,
        tolerance: float = DEFAULT_TOLERANCE,
        max_rank: int = DEFAULT_MAX_RANK,
        comm: Any = None,
    ) -> Tucker:
        """From `function(x, y[, z])`, which takes NumPy arrays, on a product of coordinates."""
        ranks = communicator(comm)
        points: Any = [_Listed(_real("coordinates", x).ravel()) for x in coordinates]
        shape = _checked_shape("coordinates", [len(p.values) for p in points])
        values = index_function(Value("function", function), points)
        accuracy = Accuracy(
            max(_checked_tolerance(tolerance) / 2, DATA_ACCURACY), 0.0, max_rank, give_up=tolerance
        )
        with numerical_work(ranks):
            return cls._accepted(
                "function",
                lambda: cross_callable(ranks, shape, values, accuracy),
                tolerance,
                max_rank,
            )

    @classmethod
    def from_array(
        cls,
        array: Any,
        *,
        tolerance: float = DEFAULT_TOLERANCE,
        max_rank: int = DEFAULT_MAX_RANK,
        comm: Any = None,
    ) -> Tucker:
        """From an array that every rank can slice, such as a memory map; each reads its part."""
        ranks = communicator(comm)
        array = array if hasattr(array, "shape") else np.asarray(array)
        shape, aim = _checked_shape("array", array.shape), _checked_tolerance(tolerance)
        with numerical_work(ranks), array_reader(ranks, Value("array", array), shape) as read:
            return cls._accepted(
                "array",
                lambda: compress(Stream(ranks, shape, read), max_rank, aim),
                tolerance,
                max_rank,
            )

    @classmethod
    def _accepted(
        cls, key: str, approximate: Callable[[], Approximation], tolerance: float, max_rank: int
    ) -> Tucker:
        _check_max_rank(max_rank)
        try:
            found = approximate()
            if found.error <= max(tolerance, 10 * DATA_ACCURACY) * found.norm:
                return cls(found.tensor)
        except RankExceeded:
            pass
        raise InputError(
            f"{key}: no rank up to max_rank = {max_rank} gives the tolerance {tolerance:g}; "
            "raise either"
        )

    @classmethod
    def sum(cls, terms: Iterable[Tucker], tolerance: float = 0.0) -> Tucker:
        """The sum of many tensors, rounded to a relative error. Cheaper than repeated `+`."""
        items = list(terms)
        if not items:
            raise InputError("terms: there is nothing to add")
        tensors = [items[0]._alike(item) for item in items]
        return cls(_rounded(tensors, tolerance, limits.RANK))

    @staticmethod
    def own_rows(length: int, comm: Any = None) -> slice:
        """The rows that this rank holds of an axis of `length` points."""
        return own_rows(communicator(comm), length)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._tensor.shape

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape of the core."""
        return self._tensor.ranks

    @property
    def core(self) -> Array:
        """The core, read-only; the same on every rank."""
        if isinstance(self._tensor, Slabs):
            return _read_only(self.to_array())
        return _read_only(self._tensor.core)

    @property
    def factors(self) -> tuple[Array, ...]:
        """This rank's rows of each factor, read-only."""
        if isinstance(tensor := self._tensor, Slabs):
            rows = [own_indices(tensor.comm, length) for length in self.shape]
            return tuple(
                _read_only(np.equal.outer(mine, np.arange(length)).astype(float))
                for mine, length in zip(rows, self.shape, strict=True)
            )
        return tuple(map(_read_only, tensor.factors))

    def __repr__(self) -> str:
        return f"<mpilr.Tucker of shape {self.shape} and ranks {self.ranks}>"

    def __add__(self, other: Tucker) -> Tucker:
        if not isinstance(other, Tucker):
            return NotImplemented
        terms = [self._tensor, self._alike(other)]
        tensors = slabs.low_rank(terms)
        if not tensors or math.prod(np.add(self.ranks, other.ranks)) > EXACT_CORE_ENTRIES:
            return Tucker.sum([self, other])
        return Tucker(joined(tensors))

    def __sub__(self, other: Tucker) -> Tucker:
        return self + -other if isinstance(other, Tucker) else NotImplemented

    def __mul__(self, number: float) -> Tucker:
        if not isinstance(number, numbers.Real):
            return NotImplemented
        with np.errstate(all="ignore"):
            product = self._tensor * float(number)
        if not math.isfinite(_largest(product)):
            raise InputError(f"multiplying this Tucker by {number} leaves the finite numbers")
        return Tucker(product)

    __rmul__ = __mul__

    def __truediv__(self, number: float) -> Tucker:
        return self * (1 / number)

    def __neg__(self) -> Tucker:
        return self * -1.0

    def round(self, tolerance: float, max_rank: int = limits.RANK) -> Tucker:
        """A copy of the lowest rank within a relative error in the 2-norm, cut at `max_rank`."""
        _check_max_rank(max_rank)
        return Tucker(_rounded([self._tensor], tolerance, max_rank))

    def dot(self, other: Tucker) -> float:
        """The sum of the products of the entries."""
        with numerical_work(self._tensor.comm):
            return slabs.dot([self._tensor], self._alike(other))

    def norm(self) -> float:
        """The 2-norm of the entries. It is accurate for a difference of near equals too."""
        with numerical_work(self._tensor.comm):
            scale = _scale([self._tensor])
            return scale * slabs.norm([self._tensor * (1 / scale)])

    def __getitem__(self, key: Any) -> Any:
        """Entries, on every rank, indexed as a NumPy array would be."""
        indices, inner = split_key(key, self.shape)
        with self._tensor.comm.together():
            columns = 0 if isinstance(self._tensor, Slabs) else max(self.ranks)
            require_room([len(chosen) for chosen in indices], columns)
        return slabs.entries(self._tensor, indices)[inner]

    def to_array(self) -> Array:
        """The whole dense array, on every rank."""
        return self[...]

    def _alike(self, other: Tucker) -> Term:
        if not isinstance(other, Tucker) or other.shape != self.shape:
            raise InputError(f"expected a Tucker of shape {self.shape}, got {other!r}")
        if other._tensor.comm is not self._tensor.comm:
            raise InputError("the tensors live on different communicators")
        return other._tensor


@dataclass(frozen=True)
class _Listed:
    values: Array

    def at(self, indices: Indices) -> Array:
        return self.values[indices]


def _largest(tensor: Term) -> float:
    """The largest magnitude in the core, or NaN."""
    return tensor.magnitude() if isinstance(tensor, Slabs) else float(np.abs(tensor.core).max())


def _scale(tensors: Sequence[Term]) -> float:
    """What to divide by, so that the squares of a decayed or blown-up iterate stay doubles."""
    largest = max(map(_largest, tensors))
    return tensors[0].comm.broadcast(2.0 ** max(math.frexp(largest)[1] - 1, -1000))


def _rounded(terms: Sequence[Term], tolerance: float, max_rank: int) -> Term:
    with numerical_work(terms[0].comm):
        scale, aim = _scale(terms), _checked_tolerance(tolerance)
        scaled = [term * (1 / scale) for term in terms]
        if tensors := slabs.low_rank(scaled):
            return rounding.rounded(tensors, aim, 0.0, max_rank).tensor * scale
        whole = slabs.expanded(scaled)
        if aim == 0 and max_rank >= min(max(whole.shape), limits.RANK):
            return whole * scale
        return compress(Stream(whole.comm, whole.shape, whole.read), max_rank, aim).tensor * scale


def _real(key: str, values: ArrayLike) -> Array:
    array = np.asarray(values)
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


def _checked_tolerance(tolerance: float) -> float:
    if not 0 <= tolerance < 1:
        raise InputError(f"tolerance: must be at least 0 and below 1, got {tolerance!r}")
    return tolerance


def _check_max_rank(max_rank: int) -> None:
    if not isinstance(max_rank, numbers.Integral) or max_rank < 1:
        raise InputError(f"max_rank: must be a positive whole number, got {max_rank!r}")


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
