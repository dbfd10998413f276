"""Integrals and extrema over some of the cells, without expanding a field."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpilr.arrays import Array, Indices, replaced, spans, without
from mpilr.parallel.comm import Comm
from mpilr.tensor import dense
from mpilr.tensor.piecewise import Cuts, Piecewise, common_cuts
from mpilr.tensor.strata import graded_strata
from mpilr.values.extrema import Peak, Search, factor_peaks
from mpilr.values.medium import Medium, Survey
from mpilr.values.places import CellMap, Places
from mpilr.values.terms import QUADRATURE_ENTRIES, Values

# Up to this size, every cell is looked at for an extremum. A report asks for two in each region.
SCANNED_CELLS = 2**24
# Entries that are held at a time, of each of the dozen arrays that a heat flux takes.
PART_ENTRIES = 2**19
# By the number of axes: the even steps along each, from which a search starts.
START_POINTS = {2: 512, 3: 48}
# How fast runs of cells may widen away from a surface. The first that fits the budget is taken.
GROWTHS = (0.1, 0.3, 1.0, 3.0, 30.0)

Runs = Sequence[Indices]  # for each axis, the edges of runs of cells


@dataclass(frozen=True, eq=False)
class Cells:
    """Those of a medium that are `inside` one mask and not in the other, `outside`.

    All is collective, if a mask or a field is split over the processes.
    """

    medium: Medium
    inside: CellMap | None = None
    outside: CellMap | None = None

    def has(self, places: Places) -> Array:
        is_clear = ~places.inside(self.outside)
        return is_clear if self.inside is None else is_clear & places.inside(self.inside)

    @property
    def count(self) -> float:
        return self._survey[0]

    @property
    def extent(self) -> list[tuple[int, int]]:
        """For each axis, the first index among them and the one past the last."""
        return self._survey[1]

    @property
    def volume(self) -> float:
        return self.count * math.prod(axis.step for axis in self.medium.axes)

    @functools.cached_property
    def _cuts(self) -> Cuts:
        """Between which no mask changes."""
        shape = [axis.cells for axis in self.medium.axes]
        masks = [mask for mask in (self.inside, self.outside) if mask is not None]
        blocks = [mask for mask in masks if isinstance(mask, Piecewise)]
        if len(blocks) < len(masks):
            return tuple(np.arange(count + 1) for count in shape)
        return common_cuts([Piecewise.uniform(shape, 1.0), *blocks])

    @property
    def _survey(self) -> Survey:
        known, key = self.medium.surveys, (id(self.inside), id(self.outside))
        if key not in known:
            known[key] = self._surveyed()
        return known[key]

    def _surveyed(self) -> Survey:
        cuts, count = self._cuts, 0.0
        is_used = [np.zeros(own[-1] + 1, bool) for own in cuts]
        for places in _parts(cuts):
            has = self.has(places)
            count += _total(has.astype(float), places)
            for axis, (starts, widths) in enumerate(
                zip(places.indices, places.widths, strict=True)
            ):
                chosen = has.any(axis=without(range(has.ndim), axis))
                is_used[axis][[*starts[chosen], *(starts + widths)[chosen]]] = True
        used = [np.flatnonzero(flags) for flags in is_used]
        return count, [(int(edges[0]), int(edges[-1])) for edges in used if len(edges)]

    def _within(self, *all_cuts: Cuts) -> Runs:
        """The masks' cuts and those given, as far as the cells reach."""
        by_axis = zip(self.extent, self._cuts, *all_cuts, strict=True)
        return [np.unique(np.clip(np.concatenate(cuts), *ends)) for ends, *cuts in by_axis]

    def integral(self, read: Callable[[Places], Array], runs: Callable[[Cells], Runs]) -> float:
        """`runs` gives those within which `read` may work on means."""
        if not self.count:
            return 0.0
        totals = (_total(np.where(self.has(p), read(p), 0.0), p) for p in _parts(runs(self)))
        return math.fsum(totals) * math.prod(axis.step for axis in self.medium.axes)

    def widest_runs(self) -> Runs:
        """For a stored field."""
        return self._within()

    def surface_runs(self) -> Runs:
        """For what is linear in a stored field and its neighbours, where a medium is uniform."""
        if not self.medium.is_blocks:
            return self.graded_runs()
        beside = tuple(np.concatenate([own - 1, own, own + 1]) for own in self.medium.cuts)
        return self._within(beside)

    def graded_runs(self) -> Runs:
        """For all else: single cells if they are few, or else runs that widen from each surface."""
        ends = self.extent
        is_dense = any(not isinstance(m, Piecewise) and m.is_dense for m in self.medium.materials)
        if is_dense or math.prod(stop - start for start, stop in ends) <= QUADRATURE_ENTRIES:
            return [np.arange(start, stop + 1) for start, stop in ends]
        side = QUADRATURE_ENTRIES ** (1 / len(ends)) / 2
        for growth in GROWTHS:
            runs = [_graded(cuts, growth, side) for cuts in self._within(self.medium.cuts)]
            if math.prod(map(len, runs)) <= QUADRATURE_ENTRIES:
                break
        return runs

    def extremum(self, comm: Comm, values: Values, sign: float) -> Peak:
        """The maximum, or for a negative `sign` the minimum, and its indices.

        `values` may lie on nodes only if all cells count.
        """
        ends = self.extent
        if self.inside is None and self.outside is None:
            ends = [(0, points.count) for points in values.points]
        first = [start for start, _ in ends]

        def block(indices: Sequence[Indices]) -> Array:
            places = Places(tuple(map(np.add, indices, first)))
            heights = np.where(self.has(places), sign * values.block(places.indices), -np.inf)
            return comm.broadcast(heights)  # It steers the search.

        search = Search(block, [stop - start for start, stop in ends])
        masks = (self.inside, self.outside)
        is_dense = values.is_dense or not all(isinstance(m, Piecewise | None) for m in masks)
        if is_dense or math.prod(search.shape) <= SCANNED_CELLS:
            value, place = search.scanned()
        else:
            starts = [self._starts(values, axis, *own) for axis, own in enumerate(ends)]
            value, place = search.climbed(comm.broadcast(starts))
        return sign * value, tuple(index + start for index, start in zip(place, first, strict=True))

    def _starts(self, values: Values, axis: int, start: int, stop: int) -> Indices:
        """A peak is often on a surface, or in the middle of a small source. From `start`."""
        cuts = np.union1d(self.medium.cuts[axis], self._cuts[axis])
        even = graded_strata(stop - start, 1.0, START_POINTS[len(values.points)]) + start
        middles = (cuts[1:] + cuts[:-1]) // 2
        found = np.concatenate([even, cuts, cuts - 1, middles, factor_peaks(values, axis)])
        return np.unique(np.clip(found, start, stop - 1)) - start


def cells_of(medium: Medium, region: str | None, leaves_out: bool) -> Cells:
    """Those of a region, or of the box."""
    inside = None if region is None else medium.regions[region].cells
    return Cells(medium, inside, medium.left_out if leaves_out else None)


def _graded(cuts: Indices, growth: float, side: float) -> Indices:
    """No run is much wider than the whole length over `side`."""
    length = int(cuts[-1] - cuts[0])
    parts = (
        low + graded_strata(int(high - low), growth, math.ceil(side * (high - low) / length))
        for low, high in itertools.pairwise(cuts)
    )
    return np.unique(np.concatenate([cuts, *parts]))


def _parts(runs: Runs) -> Iterator[Places]:
    starts, widths = tuple(edges[:-1] for edges in runs), tuple(map(np.diff, runs))
    step = max(1, PART_ENTRIES // math.prod(map(len, starts[1:])))
    for part in spans(len(starts[0]), step):
        yield Places(
            replaced(starts, 0, starts[0][part]), widths=replaced(widths, 0, widths[0][part])
        )


def _total(means: Array, places: Places) -> float:
    return dense.multiply_axes(means, [w[None].astype(float) for w in places.widths]).item()
