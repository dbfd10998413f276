"""A scalar in a medium of blocks."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from mpilr import limits
from mpilr.arrays import Array
from mpilr.case.model import Case
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import Run
from mpilr.engines.blocks.bases import IntervalBases
from mpilr.engines.blocks.corners import Corners
from mpilr.engines.blocks.costs import expected_ranks, known_costs
from mpilr.engines.blocks.data import BlockData
from mpilr.engines.blocks.dynamics import WINDOW, started
from mpilr.engines.blocks.network import Network
from mpilr.engines.blocks.passes import COARSEST, GAIN, Pass, solve_in_passes
from mpilr.engines.blocks.reading import Reading
from mpilr.engines.interface import Costs, Known
from mpilr.engines.scalar import Iterated, ScalarEngine
from mpilr.engines.scalar_dynamics import ScalarMoments
from mpilr.engines.scalar_outcome import ROUNDING_SHARE
from mpilr.equations.scalar.sources import Sources
from mpilr.errors import GaveUp
from mpilr.parallel.planes import gathered
from mpilr.stepping.dynamics import Dynamics
from mpilr.tensor import cores, dense
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import Tensor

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
        if self.case.time:
            return tuple(map(math.ceil, known_costs(self.case).ranks))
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

    def start(self, run: Run, time: float, fields: Mapping[str, Term]) -> tuple[Dynamics, Array]:
        moments = ScalarMoments(self.problem, run, size=WINDOW + 2)
        return started(moments, time, moments.less_level(fields))

    def _find(self, sources: Sources, run: Run) -> Iterated:
        run.safe_point(lambda: run.state({}))
        with run.phase("subspace"):
            data = BlockData(self.problem, sources, self.network)
            bases = self._bases(data, sources)
            found, verdict = solve_in_passes(self._corners, data, bases, self.settings, run)
            u, lost = self._rounded(found, self.settings.tolerance)
        with run.phase("residual"):
            exchange = self._reading(found).exchange(found.outflow)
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

    def _reading(self, found: Pass) -> Reading:
        return Reading(self.problem, self.network, found.data.bases, found.space)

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
        factors = tuple(map(self._reading(found).factor, found.space.axes, kept))
        return Tensor(self.comm, self.case.cells, core, factors), lost


def _rank(data: Data) -> int:
    return max((max(term.ranks) for term in data.terms), default=0)
