"""A scalar in varying media, in bases that grow until it is accurate."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from mpilr.arrays import Array
from mpilr.case.model import Case
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import Run
from mpilr.engines.adaptive.loop import grow
from mpilr.engines.adaptive.reviews import WINDOWS
from mpilr.engines.adaptive.scalar.dynamics import started
from mpilr.engines.adaptive.scalar.equation import linear_equation
from mpilr.engines.adaptive.scalar.model import ScalarModel
from mpilr.engines.scalar import ScalarEngine
from mpilr.engines.scalar_dynamics import ScalarMoments
from mpilr.engines.scalar_outcome import Iterated
from mpilr.equations.scalar.exchange import exchange_of
from mpilr.equations.scalar.sources import Sources
from mpilr.errors import GaveUp
from mpilr.stepping.dynamics import Dynamics
from mpilr.tensor.slabs import Term, mean

# By the number of axes: the operations that take as long as the whole grid does for one cell.
DENSE_WORK = {2: 1e5, 3: 3e5}
# The share of the tolerance that the final trimming takes.
TRIMMING_SHARE = 0.3


class AdaptiveScalarEngine(ScalarEngine):
    @staticmethod
    def accepts(case: Case) -> bool:
        return not case.equation.is_flow

    def __init__(self, case: Case, sampler: Sampler, is_repeated: bool) -> None:
        super().__init__(case, sampler, is_repeated)
        if self.settings.has_fallback and self.problem.round_off > 3 * self.settings.tolerance:
            raise GaveUp("its low-rank form has too much round-off", "conductivity")
        self._equation = linear_equation(self.problem, self.settings)

    def start(self, run: Run, time: float, fields: Mapping[str, Term]) -> tuple[Dynamics, Array]:
        moments = ScalarMoments(self.problem, run, size=max(WINDOWS) + 2)
        return started(moments, moments.less_level(fields))

    def _find(self, sources: Sources, run: Run) -> Iterated:
        if at_rest := self._at_rest(loads := sources.loads):
            return at_rest
        equation = replace(self._equation, system=self._equation.system.with_loads(loads))
        tolerance = self.settings.tolerance
        model = ScalarModel(self.comm, equation, run, tolerance)
        dense_work = DENSE_WORK[self.case.ndim] * math.prod(self.case.cells)
        verdict = grow(model, run, self.settings, tolerance, dense_work)
        added = -equation.anchor * mean(model.field)
        if self.problem.is_singular:
            model.core.flat[0] = 0.0
        untrimmed = model.field
        with run.phase("residual"):
            exchange = exchange_of(self.problem, untrimmed)
        with run.phase("subspace"):
            model.trim(TRIMMING_SHARE * tolerance)
        lost = TRIMMING_SHARE * tolerance * model.scale
        return Iterated(model.field, untrimmed, model.scale, verdict, exchange, added, lost)
