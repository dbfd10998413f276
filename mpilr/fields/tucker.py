"""`mpilr.Tucker`: a field in memory, in low-rank form and split over the processes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpilr import limits
from mpilr.arguments import listed, unexpected, whole_number
from mpilr.arrays import Array, replaced
from mpilr.control.run import ErrorBound, SolvedField
from mpilr.errors import InputError, NotConverged, prefixed
from mpilr.fields import building
from mpilr.fields.base import FieldBase, as_arrays, described
from mpilr.grid.axis import Axis, Points
from mpilr.indexing import require_room, split_key
from mpilr.parallel.comm import Comm
from mpilr.parallel.launch import communicator, numerical_work
from mpilr.parallel.rows import own_indices, own_rows
from mpilr.spelling import shown
from mpilr.tensor import rounding, slabs
from mpilr.tensor.compress import compress
from mpilr.tensor.hadamard import multiplied
from mpilr.tensor.skeleton import Accuracy
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.stream import Stream
from mpilr.tensor.tucker import constant, joined, outer
from mpilr.values import shared
from mpilr.values.medium import Medium
from mpilr.values.terms import TermSum

DEFAULT_TOLERANCE, DEFAULT_MAX_RANK = 1e-12, 512
# A sum whose exact core would be larger is rounded at once, to round-off.
EXACT_CORE_ENTRIES = 2**18
# The share of the default tolerance that a product aims for.
PRODUCT_AIM = 0.3
OPERATORS = {np.add: "add", np.subtract: "sub", np.multiply: "mul", np.true_divide: "truediv"}


class Tucker(FieldBase):
    """An immutable tensor of two or three axes, with each factor's rows split over the processes.

    Build one with a `from_` method, or get it from a solver. Every operation is collective.
    """

    # Of a field that comes straight from a solver.
    _name = "field"
    _bound: ErrorBound | None = None

    def __init__(self, tensor: Term, points: Sequence[Points] | None = None) -> None:
        if not isinstance(tensor, Term):
            raise InputError("build a Tucker with from_factors, from_function or from_array")
        self._tensor, self._comm, self._points = tensor, tensor.comm, tuple(points or ())
        self._peaks = {}

    @classmethod
    def _solved(cls, name: str, field: SolvedField, medium: Medium | None = None) -> Tucker:
        tucker = cls(field.tensor, field.points)
        tucker._name, tucker._bound, tucker._medium = name, field.bound, medium
        tucker._is_scalar = not medium or medium.leaves_out(name)
        return tucker

    def _like(self, *operands: FieldBase) -> Tucker:
        """A new tensor on the cells' centres takes the regions of the first operand with any."""
        for operand in operands:
            medium = operand._medium
            if medium and self._points == tuple(axis.centres for axis in medium.axes):
                self._medium, self._is_scalar = medium, operand._is_scalar
                break
        return self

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
        return cls(building.of_factors(communicator(comm), factors, core, shape))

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
        return cls(
            *building.of_function(communicator(comm), function, coordinates, tolerance, max_rank)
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
        """From an array that every process can slice, such as a memory map; each reads its part."""
        return cls(building.of_array(communicator(comm), array, tolerance, max_rank))

    @classmethod
    def sum(cls, terms: Iterable[Tucker], tolerance: float = 0.0) -> Tucker:
        """The sum of many tensors, rounded to a relative error. Cheaper than repeated `+`."""
        items = listed("terms", terms, "a list of Tuckers")
        if not items:
            raise InputError("terms: there is nothing to add")
        if not isinstance(items[0], Tucker):
            raise unexpected("terms", "a list of Tuckers", terms)
        with prefixed("terms"):
            tensors = [items[0]._alike(item) for item in items]
        return cls(_rounded(tensors, tolerance, limits.RANK), _common_points(items))._like(*items)

    @staticmethod
    def own_rows(length: int, comm: Any = None) -> slice:
        """The rows that this process holds of an axis of `length` points."""
        return own_rows(communicator(comm), whole_number("length", length))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._tensor.shape

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape of the core."""
        return self._tensor.ranks

    @property
    def core(self) -> Array:
        """The core, read-only; the same on every process."""
        if isinstance(self._tensor, Slabs):
            return _read_only(self.to_array())
        return _read_only(self._tensor.core)

    @property
    def factors(self) -> tuple[Array, ...]:
        """This process's rows of each factor, read-only."""
        if isinstance(tensor := self._tensor, Slabs):
            rows = [own_indices(tensor.comm, length) for length in self.shape]
            return tuple(
                _read_only(np.equal.outer(mine, np.arange(length)).astype(float))
                for mine, length in zip(rows, self.shape, strict=True)
            )
        return tuple(map(_read_only, tensor.factors))

    def __repr__(self) -> str:
        form = "dense" if isinstance(self._tensor, Slabs) else f"ranks {self.ranks}"
        where = f", on {described(self._points)}" if self._points else ""
        return f"<mpilr.Tucker of shape {self.shape} and {form}{where}>"

    def round(self, tolerance: float, max_rank: int = limits.RANK) -> Tucker:
        """A copy of the lowest rank within a relative error in the 2-norm, cut at `max_rank`."""
        building.check_max_rank(max_rank)
        return Tucker(_rounded([self._tensor], tolerance, max_rank), self._points)._like(self)

    def dot(self, other: Tucker) -> float:
        """The sum of the products of the entries."""
        with prefixed("other"):
            tensor = self._alike(other)
        with numerical_work(self._comm):
            return slabs.dot([self._tensor], tensor)

    def norm(self) -> float:
        """The 2-norm of the entries. It is accurate for a difference of near equals too."""
        with numerical_work(self._comm):
            scale = _scale([self._tensor])
            return scale * slabs.norm([self._tensor * (1 / scale)])

    def _box_integral(self) -> float:
        weights = [p.weights(own_indices(self._comm, p.count)) for p in self._values.points]
        return self.dot(Tucker(outer(self._comm, self.shape, weights)))

    def __getitem__(self, key: Any) -> Any:
        """Entries, on every process, indexed as a NumPy array would be."""
        indices, inner = split_key(key, self.shape)
        with self._comm.together():
            columns = 0 if isinstance(self._tensor, Slabs) else max(self.ranks)
            require_room([len(chosen) for chosen in indices], columns)
        return slabs.entries(self._tensor, indices)[inner]

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        """Arithmetic with NumPy's scalars stays in low rank, unless it divides by a field.

        All else gets the dense array.
        """
        if ufunc in OPERATORS and method == "__call__" and not options:
            first, second = (x.item() if getattr(x, "shape", None) == () else x for x in inputs)
            name, other = ("__{}__", second) if first is self else ("__r{}__", first)
            if ufunc is not np.true_divide or not isinstance(second, FieldBase):
                result = getattr(self, name.format(OPERATORS[ufunc]))(other)
                if result is not NotImplemented:
                    return result
        return getattr(ufunc, method)(*as_arrays(inputs), **options)

    @property
    def _values(self) -> TermSum:  # type: ignore[override]
        if not self._points:
            raise InputError(
                "this Tucker does not know its points, as one from a solver or from_function does; "
                "give it some with solver.sample(tucker), or add it to one that has them"
            )
        return self._entries

    @property
    def _entries(self) -> TermSum:
        points = self._points or [Axis(0.0, 1.0, count).centres for count in self.shape]
        return TermSum([shared.shared_term(self._tensor, points)])

    def _content(self) -> TermSum | Term:
        return self._values if self._points else self._tensor

    def _tucker(self, comm: Comm) -> Tucker:
        if comm is self._comm:
            return self
        with numerical_work(comm):
            shared.require_reach(comm, self._entries)
            tensor = shared.distributed(comm, self._entries, self._entries.points)
        return Tucker(tensor, self._points)._like(self)

    def _differenced(self, axis: int) -> Tucker:
        points = self._values.points
        line = points[axis]
        if line.count < 2:
            raise InputError("derivative: only one point is left along that axis")
        with numerical_work(self._comm):
            tensor = self._tensor.mapped(axis, line.differences, line.between.count)
        return Tucker(tensor, replaced(points, axis, line.between))

    def _moved(self, points: Sequence[Points]) -> Tucker:
        shared.require_cover(self._values.points, points, "on: the field")
        with numerical_work(self._comm):
            return Tucker(shared.distributed(self._comm, self._values, points), points)

    def _ones(self) -> Tucker:
        return Tucker(constant(self._comm, self.shape, 1.0), self._points)._like(self)

    def _applied(self, operation: Callable[..., Term], *operands: Tucker | float) -> Tucker:
        """An entrywise operation on numbers, and on fields that must lie on this one's points."""
        fields = [operand for operand in operands if isinstance(operand, Tucker)]
        points = _common_points(fields)
        for field in fields:
            self._alike(field)
        with numerical_work(self._comm):
            return Tucker(operation(*operands), points)._like(*fields)

    def _plus(self, other: Tucker | float) -> Tucker:
        if not isinstance(other, Tucker):
            other = self._ones() * other
        points, tensors = _common_points([self, other]), slabs.low_rank(self._pair(other))
        if not tensors or math.prod(np.add(self.ranks, other.ranks)) > EXACT_CORE_ENTRIES:
            return Tucker.sum([self, other])
        return Tucker(joined(tensors), points)._like(self, other)

    def _times(self, other: Tucker | float) -> Tucker:
        if isinstance(other, Tucker):
            return self._entrywise(other)
        with np.errstate(all="ignore"):
            product = self._tensor * other
        if not math.isfinite(_largest(product)):
            raise InputError(f"arithmetic of this Tucker with {other} leaves the finite numbers")
        return Tucker(product, self._points)._like(self)

    def _entrywise(self, other: Tucker) -> Tucker:
        points, pair = _common_points([self, other]), self._pair(other)
        with numerical_work(self._comm):
            scales = [_scale([term]) for term in pair]
            first, second = (term * (1 / scale) for term, scale in zip(pair, scales, strict=True))
            accuracy = Accuracy(PRODUCT_AIM * DEFAULT_TOLERANCE, 0.0, limits.RANK)
            found, noise = multiplied(first, first if other is self else second, accuracy)
        product = Tucker(found.tensor, points)._like(self, other) * scales[0] * scales[1]
        if not found.error <= max(DEFAULT_TOLERANCE * found.norm, 30 * noise):
            raise NotConverged(
                f"a product has an error of {found.error:.1e} beside a norm of {found.norm:.1e}; "
                "round its factors first",
                product,
            )
        return product

    def _pair(self, other: Tucker) -> list[Term]:
        return [self._tensor, self._alike(other)]

    def _alike(self, other: Tucker) -> Term:
        if not isinstance(other, Tucker) or other.shape != self.shape:
            given = repr(other) if isinstance(other, FieldBase) else shown(other)
            raise InputError(
                f"expected a Tucker of shape {self.shape}, got {given}; "
                "a.on(b) moves a field to the points of another"
            )
        if other._comm is not self._comm:
            raise InputError("the tensors live on different communicators")
        return other._tensor


def _common_points(items: Sequence[Tucker]) -> tuple[Points, ...] | None:
    """Those of any that know theirs, which must agree."""
    known = [item._points for item in items if item._points]
    for points in known[1:]:
        if len(points) != len(known[0]) or not all(map(Points.matches, points, known[0])):
            raise InputError(
                f"the fields lie on different points: {described(known[0])}, and "
                f"{described(points)}; a.on(b) moves a field to the points of another"
            )
    return min(known, key=lambda points: points[0].is_guess, default=None)


def _largest(tensor: Term) -> float:
    """The largest magnitude in the core, or NaN."""
    return tensor.magnitude() if isinstance(tensor, Slabs) else float(np.abs(tensor.core).max())


def _scale(tensors: Sequence[Term]) -> float:
    """What to divide by, so that the squares of a decayed or blown-up iterate stay doubles."""
    largest = max(map(_largest, tensors))
    return tensors[0].comm.broadcast(2.0 ** max(math.frexp(largest)[1] - 1, -1000))


def _rounded(terms: Sequence[Term], tolerance: float, max_rank: int) -> Term:
    with numerical_work(terms[0].comm):
        scale, aim = _scale(terms), building.checked_tolerance(tolerance)
        scaled = [term * (1 / scale) for term in terms]
        if tensors := slabs.low_rank(scaled):
            return rounding.rounded(tensors, aim, 0.0, max_rank).tensor * scale
        whole = slabs.expanded(scaled)
        if aim == 0 and max_rank >= min(max(whole.shape), limits.RANK):
            return whole * scale
        return compress(Stream(whole.comm, whole.shape, whole.read), max_rank, aim).tensor * scale


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
