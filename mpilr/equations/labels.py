"""Sums over the sets of cells that share a label, such as the pores of a medium."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array, Indices
from mpilr.case.model import Case
from mpilr.equations.maps import Maps
from mpilr.parallel.rows import own_indices
from mpilr.tensor import slabs
from mpilr.tensor.dense import multiply_axes
from mpilr.tensor.piecewise import Map, Mask, Piecewise, interval_of
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.tucker import constant

# By the number of axes: the parts of each axis over which the magnitude of a source is summed.
PARTS = {2: 256, 3: 40}


class Totals(NamedTuple):
    """Sums of a term's entries, for each label."""

    net: Array
    gross: Array  # of their magnitudes; where they change sign from cell to cell, less


class Labels:
    """The `labels` are whole numbers below `count`. All is collective."""

    def __init__(self, maps: Maps, labels: Mask, count: int) -> None:
        self.maps, self.comm, self.labels, self.count = maps, maps.comm, labels, count

    def cells_of(self, labels: Sequence[int] | Indices) -> Mask:
        return self.maps.mask(lambda values: np.isin(values, labels), self.labels)

    def spread(self, by_label: Array) -> Map:
        """The field that has one of those values for each label."""
        return self.maps.apply(lambda labels: by_label[labels.astype(int)], self.labels)

    @functools.cached_property
    def sizes(self) -> Array:
        """The cells of each label, and at least one."""
        return np.maximum(self.totals(constant(self.comm, self.labels.shape, 1.0)).net, 1)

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


def closed_pores_note(count: int, cells: float, case: Case) -> str:
    pores = "1 closed pore takes" if count == 1 else f"{count:,} closed pores take"
    return f"{pores} up {100 * cells / math.prod(case.cells):.3g} % of the box"
