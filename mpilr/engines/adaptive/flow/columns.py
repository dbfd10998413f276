"""The columns of a flow's bases: those that they always hold, and how they take more."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.fft

from mpilr.arrays import Array
from mpilr.engines.adaptive import bases as basis
from mpilr.engines.adaptive.flow.equation import FlowEquation
from mpilr.engines.adaptive.flow.modes import PairedModes
from mpilr.engines.adaptive.flow.space import FlowSpace
from mpilr.parallel.rows import own_rows
from mpilr.tensor import dense
from mpilr.tensor.basis import extension
from mpilr.tensor.slabs import as_tensor
from mpilr.tensor.tucker import Tensor

# A new column must add this share of what the best one adds on any axis, times the small solve's
# accuracy. Others would cost work in every later pass, and gain nothing that the solve resolves.
NOVELTY_SHARE = 0.1
# Data columns that differ by no more are the same.
DATA_NOISE = 1e-13


class Columns:
    """Makes the spaces for an equation. All is collective."""

    def __init__(self, equation: FlowEquation, is_complete: bool) -> None:
        self.equation, self.problem, self.comm = equation, equation.problem, equation.problem.comm
        self._given = [self._given_columns(axis, is_complete) for axis in self.problem.axes]

    def _given_columns(self, axis: int, is_complete: bool) -> Array:
        """Those that every basis holds: for the divergence, and the flow across the walls."""
        comm, cells = self.comm, self.problem.case.cells[axis]
        if is_complete:
            return scipy.fft.idct(np.eye(cells), axis=0, norm="ortho")[own_rows(comm, cells)]
        walls = (term for c, own in enumerate(self.problem.walls) if c != axis for term in own)
        found = self._spanning(axis, ones := basis.constant_column(comm, cells), ones, np.ones(1))
        more = [as_tensor(term).factors[axis] for term in (*self.equation.divergence, *walls)]
        if rooms := self.equation.rooms:
            more.insert(0, rooms.parabolas(comm, axis))
        for columns in more:
            found = self._spanning(axis, found, columns, np.ones(columns.shape[1]))
        return self._with_layers(axis, found, rooms.layers(comm, axis)) if rooms else found

    def _with_layers(self, axis: int, columns: Array, layers: Array) -> Array:
        if not layers.shape[1]:
            return columns
        return self._spanning(axis, columns, layers, np.ones(layers.shape[1]), basis.DEPENDENT)

    def _spanning(
        self, axis: int, columns: Array, more: Array, sizes: Array, relative: float = DATA_NOISE
    ) -> Array:
        """Extend the columns, in each subdomain, until they hold `more` times their `sizes`."""
        lengths = np.sqrt(self.comm.sum(np.einsum("ij,ij->j", more, more)))
        more, sizes = more / np.where(lengths, lengths, 1.0), sizes * lengths
        for inside in self.equation.subdomains[axis]:
            part = more * inside[:, None]
            new, _ = extension(self.comm, columns, part, sizes, relative * sizes.max())
            if columns.shape[1] >= len(self.equation.subdomains[axis]):  # It has each constant.
                new *= inside[:, None]
            columns = np.hstack([columns, new])
        return columns

    def holding(self, fields: Mapping[str, Tensor], relative: float) -> FlowSpace:
        """Those fields, to that error. With none, it has layers at the walls."""
        modes = []
        for a, (line, columns) in enumerate(zip(self.problem.lines, self._given, strict=True)):
            if not fields:
                has_wall = np.isin([0, -1], line.walls + line.no_slip)
                layers = basis.layer_columns(self.comm, np.array([0, line.cells]), has_wall)
                columns = self._with_layers(a, columns, layers)
            for name, tensor in fields.items():
                more = tensor.factors[a]
                more = line.difference(more) if a == self.equation.components[name] else more
                sizes = self.comm.broadcast(dense.slice_norms(tensor.core, a))
                columns = self._spanning(a, columns, more, sizes, relative)
            modes.append(PairedModes(line, columns))
        return self.equation.space(modes)

    def space_with(self, columns: Sequence[Array]) -> FlowSpace:
        """The one that holds those orthonormal columns on the centres, besides the given ones."""
        modes = []
        for a, (line, own) in enumerate(zip(self.problem.lines, columns, strict=True)):
            spanning = self._given[a]
            if own.shape[1]:
                spanning = self._spanning(a, spanning, own, np.ones(own.shape[1]), basis.DEPENDENT)
            modes.append(PairedModes(line, spanning))
        return self.equation.space(modes)

    def grown(
        self, space: FlowSpace, more: Sequence[Array], accuracy: float, sweeps: Sequence[float]
    ) -> tuple[FlowSpace, list[Array]]:
        """(with those of `more` that a solve to that accuracy can use; the transfers to it).

        `sweeps` has, for each axis, the speed over the least diffusivity.
        """
        comm, modes, transfers = self.comm, [], []
        pairs = list(zip(space.modes, more, strict=True))
        most = max(basis.novelty(comm, old.centres, new) for old, new in pairs)
        least = comm.broadcast(max(NOVELTY_SHARE * accuracy * most, basis.DEPENDENT))
        for a, (old, new) in enumerate(pairs):
            # The sketches know nothing of inertia, which rules the smooth modes: add those too.
            axis = old.line.axis
            degree = comm.broadcast(min(int(math.sqrt(sweeps[a] * axis.length)), old.count))
            smooth = basis.smooth_columns(comm, axis.cells, axis.periodic, degree)
            columns = old.columns
            for inside in self.equation.subdomains[a]:
                count, mask = columns.shape[1], inside[:, None]
                columns = basis.extended(comm, columns, new, least, inside)
                if degree:
                    columns = basis.extended(comm, columns, smooth * mask, basis.UNFAMILIAR)
                columns[:, count:] *= mask
            modes.append(PairedModes(old.line, columns))
            transfers.append(modes[-1].from_columns[:, : len(old.to_columns)] @ old.to_columns)
        return self.equation.space(modes), transfers
