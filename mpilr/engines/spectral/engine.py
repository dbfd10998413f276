"""Poisson's equation where sines and cosines diagonalise it."""

from __future__ import annotations

from mpilr.case.model import Case
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import Run
from mpilr.engines.interface import Costs, Engine, Prepared
from mpilr.engines.spectral.solver import Poisson, poisson_space
from mpilr.engines.spectral.unbounded import UnboundedPoisson
from mpilr.grid.space import Space
from mpilr.parallel.comm import Comm


class SpectralEngine(Engine):
    @staticmethod
    def accepts(case: Case) -> bool:
        return case.is_diagonal and not case.equation.is_flow

    @staticmethod
    def costs(case: Case) -> Costs:
        if padding := 2 ** _unbounded_axes(case) - 1:
            extra = 1.5 * padding
            return Costs(dense=1.0 + extra, factors=0.06, core=0.5, grids=3.2 + extra, copies=4.5)
        return Costs(dense=1.0, factors=0.02, core=0.25, grids=2.2)

    @staticmethod
    def spaces(comm: Comm, case: Case) -> dict[str, Space]:
        return {"u": poisson_space(comm, case)}

    def __init__(self, case: Case, sampler: Sampler, is_repeated: bool) -> None:
        self._poisson = (UnboundedPoisson if _unbounded_axes(case) else Poisson)(case, sampler)

    def prepare(self, case: Case, sampler: Sampler, run: Run) -> Prepared:
        poisson = self._poisson.for_one_solve()
        source = sampler.source(case.sources["u"], poisson.damping)
        terms = poisson.right_hand_side(source, run)
        return Prepared(
            lambda: poisson.solve(source, terms, run), [source], lambda: poisson.ranks(terms)
        )


def _unbounded_axes(case: Case) -> int:
    return sum("unbounded" in (low.kind, high.kind) for low, high in case.boundaries)
