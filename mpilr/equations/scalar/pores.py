"""Which cells conduct, which are held, and which lie in pores that nothing holds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from mpilr.arrays import Array, Indices
from mpilr.case.medium import Medium
from mpilr.case.model import Case
from mpilr.equations.labels import Labels
from mpilr.equations.maps import Maps
from mpilr.parallel.comm import SERIAL, Comm
from mpilr.tensor import cores, slabs
from mpilr.tensor.bodies import bodies_of, next_to, sums_by_body
from mpilr.tensor.piecewise import Map, Mask, Piecewise, common_cuts
from mpilr.tensor.slabs import Slabs, Term

# The labels of the cells. Each pore has its own, from FIRST_PORE on.
ANCHORED, HELD, INSULATING, FIRST_PORE = range(4)


class Pores(Labels):
    """The `labels` of the cells. A pore conducts, but no path leads from it to a given value.

    `anchors` has, for each wall that holds `u`, a field that is positive where it does so.
    All is collective.
    """

    def __init__(
        self, case: Case, medium: Medium, anchors: Mapping[tuple[int, int], Map], maps: Maps
    ) -> None:
        # In time, what a part stores carries off its sources.
        sink = medium.capacity if case.time else medium.shift
        fields = [medium.held, sink, *medium.conductivity, *anchors.values()]
        periodic = [axis.periodic for axis in case.axes]

        def labelled(comm: Comm, length: int, arrays: Sequence[Array]) -> Indices:
            held, absorbs, *rest = arrays
            on_walls = dict(zip(anchors, rest[case.ndim :], strict=True))
            return _labels(comm, length, held, absorbs, rest[: case.ndim], on_walls, periodic)

        labels: Mask
        pieces = [field for field in fields if isinstance(field, Piecewise)]
        if len(pieces) == len(fields):
            cuts = common_cuts(pieces)
            found = labelled(SERIAL, len(cuts[0]) - 1, [field.on(cuts) > 0 for field in pieces])
            labels, most = Piecewise(cuts, found).simplified(), int(found.max())
        else:
            arrays = [slabs.own_values(maps.term(field)) > 0 for field in fields]
            found = labelled(maps.comm, case.cells[0], arrays)
            labels = Slabs(maps.comm, case.cells, found.astype(float))
            most = int(labels.magnitude())
        super().__init__(maps, labels, max(most + 1, FIRST_PORE))
        self.free = self.cells_of([ANCHORED, *range(FIRST_PORE, self.count)])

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
