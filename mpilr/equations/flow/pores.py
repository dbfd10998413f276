"""The bodies of fluid that solids part from each other, and what that means for their data."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mpilr.arrays import Array, Indices
from mpilr.case.medium import NO_REGION
from mpilr.case.model import Case
from mpilr.control.run import Run
from mpilr.equations.balance import NEGLIGIBLE, THRESHOLD
from mpilr.equations.flow.solids import Solids
from mpilr.equations.labels import Labels
from mpilr.equations.maps import Maps
from mpilr.errors import InputError
from mpilr.grid.axis import described_place
from mpilr.tensor import slabs
from mpilr.tensor.bodies import bodies_of
from mpilr.tensor.masking import masked
from mpilr.tensor.piecewise import Map, Mask
from mpilr.tensor.slabs import Term

# The label of the cells that have no pressure.
DRY = 0
# Levels that differ by less than this share of the largest step are the same.
SAME_LEVEL = 1e-13

Face = tuple[int, int]


class Steps(NamedTuple):
    """Each says by how much the level of one piece exceeds that of another."""

    lower: Indices
    upper: Indices
    rise: Array


class FluidPores(Labels):
    """Each body has a label. Cut at the periodic faces, the bodies fall into *pieces*.

    All is collective.
    """

    def __init__(self, case: Case, maps: Maps, solids: Solids) -> None:
        self.case, self._lattice = case, solids.lattice
        lattice, axes = solids.lattice, range(case.ndim)
        is_passed = [lattice.faces(x == NO_REGION, c) for c, x in enumerate(solids.holders)]
        links = [is_passed[a][1] & ~lattice.is_end(a, 1) for a in axes]
        found = bodies_of(lattice.comm, lattice.cells[0], solids.is_wet, links)
        self._pieces, self._piece_count = (found.labels + 1).astype(np.int32), found.number + 1
        # The pieces that meet across each periodic face, and those that each other face reaches.
        self._seams: dict[int, Indices] = {}
        self._reached: dict[Face, Indices] = {}
        for a in axes:
            ends = [is_passed[a][side] & lattice.is_end(a, side) for side in (0, 1)]
            if case.axes[a].periodic:
                beyond = lattice.next_to(self._pieces, None, a, 1)
                self._seams[a] = self._distinct([self._pieces[ends[1]], beyond[ends[1]]])
            else:
                for side, is_reached in enumerate(ends):
                    self._reached[a, side] = self._distinct([self._pieces[is_reached]])[0]
        seams = self._steps(dict.fromkeys(self._seams, 0.0), {})
        count, self._body_of = csgraph.connected_components(self._graph(seams), directed=False)
        super().__init__(maps, lattice.field(self._body_of[self._pieces]), count)
        faces = [face for face in self._reached if self._kind(face) == "pressure"]
        self.is_floating = ~self.reached_by(faces)  # Nothing fixes the level of its pressure.
        self.is_floating[DRY] = False

    def _kind(self, face: Face) -> str:
        return self.case.boundaries[face[0]][face[1]].kind

    def _distinct(self, rows: Sequence[Indices]) -> Indices:
        """The columns that any process has."""
        return np.unique(np.hstack(self._lattice.comm.allgather(np.unique(rows, axis=1))), axis=1)

    def reached_by(self, faces: Sequence[Face]) -> Array:
        """For each label."""
        pieces = np.concatenate([np.empty(0, int), *(self._reached[face] for face in faces)])
        return np.isin(np.arange(self.count), self._body_of[pieces])

    def _steps(self, rounds: Mapping[int, float], on_faces: Mapping[Face, float]) -> Steps:
        """With a rise across each periodic axis, and a level on some faces, above DRY's."""
        parts = [(*self._seams[a], rise) for a, rise in rounds.items()]
        parts += [(DRY, self._reached[face], level) for face, level in on_faces.items()]
        columns = (np.broadcast_arrays(*part) for part in [([DRY], DRY, 0.0), *parts])
        return Steps(*map(np.concatenate, zip(*columns, strict=True)))

    def _graph(self, steps: Steps) -> sparse.csr_array:
        entries = np.ones(len(steps.rise)), (steps.lower, steps.upper)
        return sparse.csr_array(entries, (self._piece_count,) * 2)

    def _levels(self, steps: Steps) -> tuple[Array, Indices]:
        """(a level for each piece, the pieces at which the steps contradict each other)."""
        levels, graph = np.full(self._piece_count, math.nan), self._graph(steps)
        groups = csgraph.connected_components(graph, directed=False)[1]
        levels[np.unique(groups, return_index=True)[1]] = 0.0
        while np.isnan(levels).any():
            for known, other, sign in (
                (steps.lower, steps.upper, 1),
                (steps.upper, steps.lower, -1),
            ):
                is_new = np.isnan(levels[other]) & ~np.isnan(levels[known])
                levels[other[is_new]] = (levels[known] + sign * steps.rise)[is_new]
        misfit = np.abs(levels[steps.upper] - levels[steps.lower] - steps.rise)
        return levels, steps.upper[misfit > SAME_LEVEL * np.abs(steps.rise).max()]

    def resting_levels(
        self, rounds: Mapping[int, float], on_faces: Mapping[Face, float]
    ) -> Map | None:
        """What is constant in each piece, rises so round the periodic axes, and is so on faces.

        None if a path leads round the box, or from face to face, along which that cannot be.
        """
        levels, contradicted = self._levels(self._steps(rounds, on_faces))
        return None if len(contradicted) else self._lattice.field(levels[self._pieces])

    def closed(self, moving: Sequence[Face]) -> Array:
        """For each label: whether it reaches no open or `moving` face, nor round the box."""
        # No sum of these rises is zero, unless the path crosses each face as often both ways.
        rounds = {a: math.sqrt(a + 1) for a in self._seams}
        is_closed = self.is_floating & ~self.reached_by(moving)
        is_closed[self._body_of[self._levels(self._steps(rounds, {}))[1]]] = False
        is_whole_box = self.count == 2 and not self._seams
        return is_closed & (not is_whole_box)

    def centred(self, pressure: Term, counted: Mask) -> Term:
        """With a mean of zero over the `counted` cells of each body that floats."""
        if not self.is_floating.any():
            return pressure
        # Only on the whole grid can a body have cells that do not count.
        summed = masked(pressure, counted) if self.maps.is_whole_grid else pressure
        sums, sizes = (self.totals(x).net for x in (summed, self.maps.term(counted)))
        means = np.where(self.is_floating, sums / np.maximum(sizes, 1), 0.0)
        return slabs.total([pressure, self.maps.term(self.spread(-means))])

    def balancing(
        self, gains: Sequence[tuple[str, Term]], allowance: float, run: Run
    ) -> list[Term]:
        """The divergence that evens out what each floating body `gains`, by key, in each cell.

        Sampled data balance only to the `allowance`. More is refused.
        """
        totals = [(key, self.totals(term)) for key, term in gains]
        net, gross = sum((np.array(x) for _, x in totals), np.zeros((2, self.count)))
        net[~self.is_floating | (np.abs(net) <= NEGLIGIBLE * gross.sum())] = 0.0
        for label in np.flatnonzero(np.abs(net) > (THRESHOLD + allowance) * gross):
            keys = dict.fromkeys(
                key for key, x in totals if x.gross[label] > NEGLIGIBLE * gross.sum()
            )
            raise self._blocked(list(keys), int(label), net[label])
        if not net.any():
            return []
        added = -net / self.sizes
        run.corrections["divergence"] = most = float(added[np.abs(added).argmax()])
        run.note(f"a uniform {most:.3g} was added to the divergence, to balance the sampled flux")
        return [self.maps.term(self.spread(added))]

    def _blocked(self, keys: Sequence[str], label: int, net: float) -> InputError:
        case = self.case
        flow = abs(net) * math.prod(axis.step for axis in case.axes)
        place = described_place([axis.centres for axis in case.axes], self.first_cell(label))
        way = ("into", "out") if net > 0 else ("out of", "in")
        cause, cure = "it has", "Inflow and outflow must balance, unless a face is open"
        if self.count > 2:
            cause, cure = (
                "the solids block it entirely, so it has",
                "Leave a way, or open this face",
            )
        return InputError(
            f"{', '.join(keys)}: the data are not compatible: a net flow of {flow:.6g} is forced "
            f"{way[0]} the fluid around {place}, but {cause} no way {way[1]}. "
            f"{cure}, as with {{ pressure = 0 }}."
        )
