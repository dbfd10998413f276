"""A scalar in a medium of blocks."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from mpilr import limits
from mpilr.arrays import Array, replaced, without
from mpilr.case.model import Case
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import Run, SolvedFace
from mpilr.engines.blocks.bases import IntervalBases
from mpilr.engines.blocks.corners import Corners
from mpilr.engines.blocks.costs import expected_ranks, known_costs
from mpilr.engines.blocks.data import BlockData
from mpilr.engines.blocks.network import Network
from mpilr.engines.blocks.passes import COARSEST, GAIN, Pass, solve_in_passes
from mpilr.engines.interface import Costs, Known
from mpilr.engines.scalar import Iterated, ScalarEngine
from mpilr.equations.scalar.problem import Exchange
from mpilr.equations.scalar.sources import Sources
from mpilr.equations.scalar.walls import Wall
from mpilr.errors import GaveUp
from mpilr.operators.coefficients import quotient
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_indices
from mpilr.tensor import cores, dense
from mpilr.tensor.piecewise import Piecewise
from mpilr.tensor.slabs import mean
from mpilr.tensor.tucker import Tensor

# The share of the tolerance that rounding takes. It is small, since users difference the field.
ROUNDING_SHARE = 0.05
# More modes come of many blocks, which need nearly all, and take longer to round than to find.
ROUNDED_MODES = 800
# The last pass usually leaves out columns of this importance, as a multiple of the tolerance.
USUAL_OMISSION = 2.0
# A source of no higher rank changes the cost little.
FEW_PROFILES = 4


class BlockEngine(ScalarEngine):
    @staticmethod
    def accepts(case: Case) -> bool:
        return case.blocks is not None

    @staticmethod
    def costs(case: Case) -> Costs:
        return ScalarEngine.costs(case)._replace(known=known_costs(case), has_quick_pilot=False)

    def __init__(self, case: Case, sampler: Sampler, is_repeated: bool) -> None:
        # The bases depend on the source, so there is nothing that a solve could start from.
        super().__init__(case, sampler, is_repeated=False)
        self.network = Network(self.problem, self.problem.medium, self.problem.pores.labels)

    @functools.cached_property
    def _corners(self) -> Corners:
        return Corners(self.network)

    def _driven_ranks(self, sources: Sources) -> tuple[int, ...]:
        """Rounding keeps about the same share of the modes in the first pass as in the last."""
        bases = self._bases(data := BlockData(self.problem, sources, self.network), sources)
        modes = self._expected_modes(bases)
        if min(modes) <= ROUNDED_MODES:
            first = Pass(self._corners, data, bases, [own.modes(COARSEST) for own in bases])
            first.iterate(GAIN * COARSEST)
            kept = self._rounded(first, GAIN * COARSEST)[0].ranks
            modes = list(np.multiply(modes, kept) / first.space.shape)
        return tuple(map(math.ceil, expected_ranks(modes)))

    def _expected_modes(self, bases: Sequence[IntervalBases]) -> list[float]:
        return [float(sum(own.counts(USUAL_OMISSION * self.settings.tolerance))) for own in bases]

    def _bases(self, data: BlockData, sources: Sources) -> list[IntervalBases]:
        """It gives up, before or after making them, if the data make the whole grid quicker."""

        def judge(known: Known) -> None:
            costs = ScalarEngine.costs(self.case)._replace(known=known)
            if self.settings.has_fallback and costs.favours_whole_grid(self.case.cells):
                raise GaveUp("the whole grid is quicker", max(sources.inside, key=_rank).value.key)

        if (rank := sum(map(_rank, sources.inside))) <= FEW_PROFILES:
            return data.bases()
        judge(known_costs(self.case, profiles=rank))
        bases = data.bases()
        judge(known_costs(self.case, self._expected_modes(bases)))
        return bases

    def _find(self, sources: Sources, run: Run) -> Iterated:
        run.safe_point(lambda: run.state({}))
        with run.phase("subspace"):
            data = BlockData(self.problem, sources, self.network)
            bases = self._bases(data, sources)
            found, verdict = solve_in_passes(self._corners, data, bases, self.settings, run)
            u, lost = self._rounded(found, self.settings.tolerance)
        with run.phase("residual"):
            exchange = self._exchange(found)
        added = float(found.data.added.flat[0])
        return Iterated(
            u,
            u,
            found.sizes.field,
            verdict,
            exchange,
            added,
            lost,
            self.comm.broadcast(dense.norm(u.core)),
        )

    def _rounded(self, found: Pass, accuracy: float) -> tuple[Tensor, float]:
        """(the field, what rounding has lost of it)."""
        # A good conductor varies so much less than the rest, and its flux needs the digits of that.
        share = ROUNDING_SHARE / self.problem.contrast
        error = share * accuracy * found.sizes.field
        if min(found.space.shape) > ROUNDED_MODES:
            core, kept, lost = (
                gathered(self.comm, found.core),
                list(map(np.eye, found.space.shape)),
                0.0,
            )
        else:
            core, kept, lost = cores.truncate(self.comm, found.core, error, limits.RANK)
        factors = tuple(self._factor(found, axis, own) for axis, own in enumerate(kept))
        return Tensor(self.comm, self.case.cells, core, factors), lost

    def _factor(self, found: Pass, axis: int, coordinates: Array) -> Array:
        return found.data.bases[axis].factor(found.space.modes[axis], coordinates)

    def _exchange(self, found: Pass) -> Exchange:
        """From the boxes' own outflow, which has digits that differences of `u` would lose."""
        network, space, volume = self.network, found.space, self.problem.cell_volume
        sums, faces = space.side_sums(found.outflow), {}
        for wall in self.problem.walls:
            axis, side = wall.axis, wall.side
            if wall.is_open:
                faces[axis, side] = self._open_face(wall)
                continue
            is_grounded = network.grounds[axis][side].take(-side, axis) > 0
            flux = volume * sums[axis][side].take(-side, axis)[is_grounded].sum()
            k = space.by_mode(network.conductivity[axis], axis)[..., -side]
            slope = quotient(-wall.step * space.parts(found.outflow)[axis][..., -side], k)
            faces[axis, side] = SolvedFace(np.empty(0), self._on_face(found, axis, slope), flux)
        supplied = np.zeros(network.labels.shape)
        for axis, (low, high) in enumerate(sums):
            supplied -= network.next_to(high, axis, -1) + network.next_to(low, axis, 1)
            if network.axes[axis].periodic:
                is_free = network.is_free.take(-1, axis)
                flux = volume * np.where(is_free, high.take(-1, axis), -low.take(0, axis)).sum()
                faces[axis, 0] = SolvedFace(np.empty(0), None, -flux)
                faces[axis, 1] = SolvedFace(np.empty(0), None, flux)
        density = Piecewise(network.cuts, network.is_held * supplied / network.cells)
        return Exchange(faces, [density.tensor(self.comm)] if self.problem.held else [])

    def _open_face(self, wall: Wall) -> SolvedFace:
        flux = -wall.step * mean(wall.terms[1]) * self.problem.area(wall.axis)
        return SolvedFace(np.empty(0), wall.slope, flux)

    def _on_face(self, found: Pass, axis: int, part: Array) -> Tensor:
        """From own rows of its amplitudes."""
        others, whole = without(range(self.case.ndim), axis), gathered(self.comm, part)
        core, kept = np.ones(1), [whole[:, None]]
        if whole.ndim > 1:
            error = (
                ROUNDING_SHARE * self.settings.tolerance * self.comm.broadcast(dense.norm(whole))
            )
            core, kept, _ = cores.truncate(self.comm, part, error, limits.RANK)
        factors = [self._factor(found, a, own) for a, own in zip(others, kept, strict=True)]
        factors.insert(axis, np.ones((len(own_indices(self.comm, 1)), 1)))
        shape = replaced(self.case.cells, axis, 1)
        return Tensor(self.comm, shape, np.expand_dims(core, axis), tuple(factors))


def _rank(data: Data) -> int:
    return max((max(term.ranks) for term in data.terms), default=0)
