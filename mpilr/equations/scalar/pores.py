"""Which cells conduct, which are held, and which lie in pores that nothing holds."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array, Indices
from mpilr.case.medium import Medium
from mpilr.case.model import Case
from mpilr.equations.scalar.maps import Maps
from mpilr.parallel.comm import SERIAL, Comm
from mpilr.parallel.rows import own_indices
from mpilr.tensor import cores, slabs
from mpilr.tensor.bodies import bodies_of, next_to, sums_by_body
from mpilr.tensor.dense import multiply_axes
from mpilr.tensor.piecewise import Map, Mask, Piecewise, common_cuts, interval_of
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.tucker import constant

# The labels of the cells. Each pore has its own, from FIRST_PORE on.
ANCHORED, HELD, INSULATING, FIRST_PORE = range(4)
# By the number of axes: the parts of each axis over which the magnitude of a source is summed.
PARTS = {2: 256, 3: 40}


class Totals(NamedTuple):
    """Sums of a term's entries, for each label."""

    net: Array
    gross: Array  # of their magnitudes; where they change sign from cell to cell, less


class Pores:
    """The `labels` of the cells. A pore conducts, but no path leads from it to a given value.

    `anchors` has, for each wall that holds `u`, a field that is positive where it does so.
    All is collective.
    """

    def __init__(
        self, case: Case, medium: Medium, anchors: Mapping[tuple[int, int], Map], maps: Maps
    ) -> None:
        self.maps, self.comm = maps, maps.comm
        # In time, what a part stores carries off its sources.
        sink = medium.capacity if case.time else medium.shift
        fields = [medium.held, sink, *medium.conductivity, *anchors.values()]
        periodic = [axis.periodic for axis in case.axes]

        def labelled(comm: Comm, length: int, arrays: Sequence[Array]) -> Indices:
            held, absorbs, *rest = arrays
            on_walls = dict(zip(anchors, rest[case.ndim :], strict=True))
            return _labels(comm, length, held, absorbs, rest[: case.ndim], on_walls, periodic)

        self.labels: Mask
        pieces = [field for field in fields if isinstance(field, Piecewise)]
        if len(pieces) == len(fields):
            cuts = common_cuts(pieces)
            labels = labelled(SERIAL, len(cuts[0]) - 1, [field.on(cuts) > 0 for field in pieces])
            self.labels, most = Piecewise(cuts, labels).simplified(), int(labels.max())
        else:
            arrays = [slabs.own_values(maps.term(field)) > 0 for field in fields]
            labels = labelled(self.comm, case.cells[0], arrays)
            self.labels = Slabs(self.comm, case.cells, labels.astype(float))
            most = int(self.labels.magnitude())
        self.count = max(most + 1, FIRST_PORE)  # of the labels
        self.free = self.cells_of([ANCHORED, *range(FIRST_PORE, self.count)])

    def cells_of(self, labels: Sequence[int] | Indices) -> Mask:
        return self.maps.mask(lambda values: np.isin(values, labels), self.labels)

    def spread(self, by_label: Array) -> Map:
        """The field that has one of those values for each label."""
        return self.maps.apply(lambda labels: by_label[labels.astype(int)], self.labels)

    @functools.cached_property
    def sizes(self) -> Array:
        """The cells of each label, and at least one."""
        return np.maximum(self.totals(constant(self.comm, self.labels.shape, 1.0)).net, 1)

    def centred(self, u: Term) -> Term:
        """With a mean of zero in each pore."""
        if self.count == FIRST_PORE:
            return u
        means = self.totals(u).net / self.sizes
        means[:FIRST_PORE] = 0.0
        return slabs.total([u, self.maps.term(self.spread(-means))])

    def variation(self, u: Slabs) -> float:
        """The norm of a field less its mean, with the insulators left out."""
        counts = slabs.own_values(self.maps.term(self.labels)) != INSULATING
        total, count = self.comm.sum(np.array([u.values[counts].sum(), counts.sum()]))
        return cores.norm(self.comm, u.values[counts] - total / count)

    def totals(self, term: Term) -> Totals:
        if isinstance(self.labels, Slabs) or isinstance(term, Slabs):
            labels = slabs.own_values(self.maps.term(self.labels))
            values = slabs.own_values(term)
            return Totals(*map(self.comm.sum, self._by_label(labels, values)))
        parts = (np.linspace(0, n, PARTS[term.ndim] + 1).astype(int) for n in term.shape)
        cuts = tuple(map(np.union1d, self.labels.cuts, parts))
        sums = []
        for own, factor in zip(cuts, term.factors, strict=True):
            rows = np.zeros((len(own) - 1, factor.shape[1]))
            np.add.at(rows, interval_of(own, own_indices(self.comm, int(own[-1]))), factor)
            sums.append(self.comm.sum(rows))
        labels = self.labels.on(cuts)
        return self.comm.on_root(lambda: self._by_label(labels, multiply_axes(term.core, sums)))

    def _by_label(self, labels: Array, values: Array) -> Totals:
        flat = labels.astype(int).ravel()
        return Totals(*(np.bincount(flat, x.ravel(), self.count) for x in (values, np.abs(values))))

    def first_cell(self, label: int) -> tuple[int, ...]:
        if isinstance(self.labels, Piecewise):
            box = np.argwhere(self.labels.values == label)[0]
            return tuple(int(cuts[i]) for cuts, i in zip(self.labels.cuts, box, strict=True))
        rows = own_indices(self.comm, self.labels.shape[0])
        mine = [(rows[i], *rest) for i, *rest in np.argwhere(self.labels.values == label)[:1]]
        return next(tuple(map(int, found[0])) for found in self.comm.allgather(mine) if found)


def _labels(
    comm: Comm,
    length: int,
    is_held: Array,
    absorbs: Array,
    conducts: Sequence[Array],
    anchors: Mapping[tuple[int, int], Array],
    periodic: Sequence[bool],
) -> Indices:
    """For own planes of an array of boxes, or of cells, which has `length` of them. Collective."""
    is_free = np.any(conducts, axis=0) & ~is_held
    is_anchored, links = absorbs & is_free, []
    for axis, is_periodic in enumerate(periodic):
        passes = conducts[axis] & is_free
        for shift in (-1, 1):
            is_anchored |= passes & next_to(comm, length, is_held, axis, shift, is_periodic)
        links.append(passes & next_to(comm, length, passes, axis, 1, is_periodic))
    for (axis, side), anchor in anchors.items():
        is_inner = next_to(comm, length, np.ones_like(is_free), axis, 2 * side - 1, False)
        is_anchored |= conducts[axis] & is_free & anchor & ~is_inner
    bodies = bodies_of(comm, length, is_free, links)
    floats = sums_by_body(comm, bodies, is_anchored) == 0
    # A body that does not conduct along every axis falls apart in countless pores.
    is_split = floats & (sums_by_body(comm, bodies, ~np.all(conducts, axis=0)) > 0)
    floats &= ~is_split
    by_body = np.select(
        [floats, is_split], [FIRST_PORE + floats.cumsum() - 1, INSULATING], ANCHORED
    )
    return np.where(is_held, HELD, np.append(by_body, INSULATING)[bodies.labels])
