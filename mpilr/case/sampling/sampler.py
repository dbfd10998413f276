"""Any value of a case as a distributed term, with a bound on what compression lost.

Data of low rank are kept exactly. A source that is not is compressed by its effect on the
solution, or on the dense path put on the whole grid.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

from mpilr import limits
from mpilr.arrays import replaced
from mpilr.case.files.arrays import array_reader
from mpilr.case.formulas.expression import Node
from mpilr.case.formulas.separation import has_curved_jump
from mpilr.case.model import DEFAULT_MAX_RANK, Settings
from mpilr.case.sampling.data import Data, refuse_extreme_scale
from mpilr.case.sampling.deposition import Deposit
from mpilr.case.sampling.earlier import on_points
from mpilr.case.sampling.functions import function_stream, is_rough, sample_function, separated
from mpilr.case.value import PointSources, Value
from mpilr.errors import GaveUp, InputError
from mpilr.grid.axis import Points
from mpilr.grid.damping import FIRST_COLUMNS, Damping
from mpilr.grid.space import Space
from mpilr.parallel.comm import Comm
from mpilr.tensor import rounding, slabs
from mpilr.tensor.compress import COMPRESSION_ROUND_OFF, compress
from mpilr.tensor.skeleton import Accuracy, RankExceeded
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.stream import Stream, Totals
from mpilr.tensor.tucker import Approximation, Tensor, joined

# A Poisson solve can magnify a weak low mode without bound, so data are kept to near round-off.
DATA_ACCURACY = 2e-14
# A cross that misses by more has not found the rank, and streaming does better.
NEARLY_EXACT = 1e-12
# Smaller data cannot be compressed. They are nothing beside any data within the limits.
UNDERFLOW = 1e-120
# Between these numbers of entries, to stream a rough function is quicker than to try a cross.
# A formula that jumps is streamed on grids four times as large: a cross may miss a thin shape.
SMALL_GRID, QUICKLY_STREAMED = 2**16, 2**26
# About the columns that the first passes hold and transform, along each axis.
SKETCH_COLUMNS = 600
# By the number of axes: the cross of a sharp shape costs as much as streaming this many entries,
# times its rank squared.
CROSS_COST = {2: 8e3, 3: 1e5}


class TooManyEntries(RankExceeded):
    """Data are not of low rank, and to read them all would take hours."""


class Sampler:
    """Samples the values of one case. All methods are collective.

    They raise `RankExceeded`, with the key, where `settings.max_rank` does not suffice.
    `error_limits` holds, by key, absolute limits on what may be left out of a source.
    A function of more than `most_entries` is not streamed.
    """

    def __init__(
        self,
        comm: Comm,
        settings: Settings,
        note: Callable[[str], None],
        error_limits: Mapping[str, float] | None = None,
        most_entries: float = math.inf,
    ) -> None:
        self.comm, self.settings, self.note = comm, settings, note
        self.error_limits, self.most_entries = error_limits or {}, most_entries
        self.faces: dict[tuple[str, tuple[Points, ...]], Data] = {}  # each is sampled only once

    def source(self, value: Value, damping: Damping) -> Data:
        points = [line.source_points for line in damping.space.lines]
        return self.sample(value, points, damping.space, damping)

    def face(self, value: Value, points: Sequence[Points], axis: int, side: int) -> Data:
        place = value.key, replaced(points, axis, points[axis].axis.face(side))
        if place not in self.faces:
            self.faces[place] = self.sample(value, place[1])
        return self.faces[place]

    def sample(
        self,
        value: Value,
        points: Sequence[Points],
        space: Space | None = None,
        damping: Damping | None = None,
    ) -> Data:
        """`space` is given where the points fill the grid. Only `damping` allows a loss."""
        if value.is_zero:
            return Data(value, tuple(points))
        try:
            with on_points(self.comm, value, points, self.note) as local:
                data = self._sampled(Data(local, tuple(points)), space, damping)
        except GaveUp as failure:
            failure.key = value.key
            raise
        return replace(data, value=value)

    def _sampled(self, blank: Data, space: Space | None, damping: Damping | None) -> Data:
        with self._opened(blank.value, blank.points, space) as content:
            if not isinstance(content, Approximation) and space and self.settings.is_whole_grid:
                return self._on_grid(blank, content)
            if found := self._of_low_rank(blank, content, damping):
                return found
            assert not isinstance(content, Approximation)
            if damping:
                return self._by_effect(blank, content, damping)
            if isinstance(content, Deposit):
                raise RankExceeded
            whole = compress(content, self._exact_rank(blank.points))
            return self._accepted(blank, whole, self.settings.tolerance)

    def reference(self, value: Value, points: Sequence[Points]) -> Data:
        """A field to compare with. If it is not of low rank, it has only its `totals`."""
        blank = Data(value, tuple(points))
        if value.is_zero:
            return blank
        with (
            on_points(self.comm, value, points, self.note) as local,
            self._opened(local, points, None) as content,
        ):
            with suppress(RankExceeded):
                if found := self._of_low_rank(replace(blank, value=local), content, None):
                    return replace(found, value=value)
            assert isinstance(content, Stream)
            if math.prod(content.shape) > limits.STREAMED_ENTRIES * self.comm.size:
                raise InputError(
                    f"{value.key}: this is not of low rank, and has too many entries to read"
                )
            totals = content.cores()[1]
        return replace(blank, norm=totals.norm, magnitude=totals.peak, totals=totals)

    def distance(self, reference: Data, terms: Sequence[Term]) -> float:
        """The 2-norm of the difference between what `reference` gave and a sum."""
        if not reference.totals:
            return slabs.norm([*reference.terms, *(-term for term in terms)])
        with (
            on_points(self.comm, reference.value, reference.points, self.note) as local,
            self._opened(local, reference.points, None) as stream,
        ):
            assert isinstance(stream, Stream)
            if tensors := slabs.low_rank(terms):
                return stream.distance(joined(tensors))
            whole = slabs.expanded(terms)
            return replace(stream, read=lambda t: stream.read(t) - whole.read(t)).cores()[1].norm

    @contextmanager
    def _opened(
        self, value: Value, points: Sequence[Points], space: Space | None
    ) -> Iterator[Approximation | Stream | Deposit]:
        comm, content, shape = self.comm, value.content, tuple(p.count for p in points)
        if isinstance(content, Tensor):
            blank = Data(value, tuple(points), magnitude=content.magnitude())
            refuse_extreme_scale([blank], tiny=False)
            # Rounding takes out what cancels, as in the difference of two iterates.
            yield replace(rounding.rounded([content]), error=0.0)
        elif isinstance(content, Slabs):
            refuse_extreme_scale([Data(value, (), magnitude=content.magnitude())], tiny=False)
            yield Stream(comm, shape, content.read)
        elif isinstance(content, PointSources) and space:
            if content.note:
                self.note(f"{value.key}: {content.note}")
            yield Deposit(comm, content, space.lines)
        elif isinstance(content, Stream):
            yield content
        elif not value.is_function:
            with array_reader(comm, value, shape, points, self.note) as read:
                yield Stream(comm, shape, read)
        else:
            yield separated(comm, value, points) or function_stream(comm, value, points)

    def _of_low_rank(
        self, blank: Data, content: Approximation | Stream | Deposit, damping: Damping | None
    ) -> Data | None:
        """The data in a form that needs no pass over all entries, if they have one."""
        value, points, settings = blank.value, blank.points, self.settings
        if isinstance(content, Deposit):
            most = settings.max_rank if damping else self._exact_rank(points)
            content = _exact(content.tensor()) if content.rank <= most else content
        if isinstance(content, Approximation):
            return self._accepted(blank, content, 0.0)
        if not value.is_function or settings.is_whole_grid:
            return None
        entries, most = math.prod(content.shape), self._exact_rank(points)
        can_stream = entries <= limits.STREAMED_ENTRIES * self.comm.size
        default = DEFAULT_MAX_RANK[len(points)]
        jumps = isinstance(value.content, Node) and has_curved_jump(value.content)
        if entries > SMALL_GRID and (jumps or is_rough(self.comm, value, points)):
            if entries <= QUICKLY_STREAMED * (4 if jumps else 1):
                return None
            affordable = math.sqrt(entries / CROSS_COST[len(points)])
            most = min(
                most, default, max(round(affordable), 64) if can_stream and damping else most
            )
        elif can_stream and damping:
            most = min(most, default)
        try:
            accuracy = Accuracy(DATA_ACCURACY, 0.0, most, give_up=settings.tolerance / 10)
            found = sample_function(self.comm, value, points, accuracy)
            data = self._accepted(blank, found, NEARLY_EXACT if can_stream else settings.tolerance)
        except RankExceeded:
            if not can_stream:
                raise TooManyEntries from None
            if not damping and entries > QUICKLY_STREAMED:
                raise
            return None
        if jumps and entries > SMALL_GRID:
            self.note(
                f"{value.key}: to read every entry would be slow, so its shapes were checked on a "
                "sample and along their edges; one that is not a cell thick could be missed"
            )
        return replace(data, error=data.error * damping.largest()) if damping else data

    def _exact_rank(self, points: Sequence[Points]) -> int:
        """The rank allowed for data that are kept exactly: the solution may well need less."""
        if not self.settings.gives_up:
            return self.settings.max_rank
        axes = max(sum(p.count > 1 for p in points), 2)
        return max(self.settings.max_rank, DEFAULT_MAX_RANK[axes])

    def _accepted(self, blank: Data, found: Approximation, relative: float) -> Data:
        if 0 < found.error < UNDERFLOW and found.norm < UNDERFLOW:
            return replace(blank, magnitude=found.error)
        if not found.error <= relative * found.norm:
            raise RankExceeded
        magnitude = found.tensor.magnitude()
        # Round-off in the data is part of the problem as posed, not an error of the solve.
        error = found.error if found.error > COMPRESSION_ROUND_OFF * found.norm else 0.0
        terms = (found.tensor,) if magnitude else ()
        return Data(blank.value, blank.points, terms, found.norm, magnitude, error)

    def _by_effect(self, blank: Data, content: Stream | Deposit, damping: Damping) -> Data:
        settings, key = self.settings, blank.value.key
        entries, sketches = math.prod(content.shape), SKETCH_COLUMNS * sum(content.shape)
        if blank.value.is_function and entries > self.most_entries:
            raise TooManyEntries
        if settings.has_fallback and QUICKLY_STREAMED / 16 < entries < sketches:
            raise GaveUp("so thin a grid is smaller than its sketches would be")
        most = settings.max_columns or 2 * settings.max_rank  # A sketch needs about that.
        # A first sketch is always made, so that arrays of low rank are known for what they are.
        columns = max(most, FIRST_COLUMNS) if settings.has_fallback else most
        relative, limit = damping.share * settings.tolerance, self.error_limits.get(key, math.inf)
        found = damping.compress(content, relative, limit, columns, settings.has_fallback)
        if found.effect and max(found.tensor.ranks) > most:
            raise RankExceeded
        data = _streamed(blank, found.tensor, found.totals)
        return replace(data, error=found.effect, smoothed_error=found.smoothed)

    def _on_grid(self, blank: Data, content: Stream | Deposit) -> Data:
        if isinstance(content, Deposit):
            return _streamed(blank, content.slabs(), content.totals())
        whole = Slabs(self.comm, content.shape, content.values())
        return _streamed(blank, whole, Stream(self.comm, whole.shape, whole.read).cores()[1])


def _exact(tensor: Tensor) -> Approximation:
    return Approximation(tensor, rounding.norm([tensor]), 0.0)


def _streamed(blank: Data, term: Tensor | Slabs, totals: Totals) -> Data:
    terms = (term,) if totals.peak > UNDERFLOW else ()
    return Data(blank.value, blank.points, terms, totals.norm, totals.peak, 0.0, totals)
