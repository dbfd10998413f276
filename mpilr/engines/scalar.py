"""What the engines for a scalar in varying media share: its data, and their balance."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace

from mpilr.case.model import Case
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import Outcome, Run, State
from mpilr.control.verdict import (
    Verdict,
)
from mpilr.engines.interface import Costs, Engine, Prepared
from mpilr.engines.scalar_outcome import Iterated, judged
from mpilr.engines.warm_start import WarmStart
from mpilr.equations.balance import THRESHOLD, array_allowance
from mpilr.equations.scalar import balance
from mpilr.equations.scalar.exchange import exchange_of
from mpilr.equations.scalar.materials import transport_space
from mpilr.equations.scalar.percolation import NO_PATH, still_field
from mpilr.equations.scalar.problem import Transport
from mpilr.equations.scalar.sources import Sources
from mpilr.errors import InputError
from mpilr.grid.space import Space
from mpilr.linear import petsc
from mpilr.linear.libraries import MOST_MULTIGRID_ENTRIES
from mpilr.operators.system import Load
from mpilr.parallel.comm import Comm
from mpilr.tensor import slabs
from mpilr.tensor.tucker import constant

# The arrays of the whole grid that a solve on it holds, by its method and the number of axes.
PYAMG_GRIDS, HYPRE_GRIDS, TRANSFORM_GRIDS = {2: 110, 3: 247}, {2: 110, 3: 140}, 60
# Those that the vectors of GMRES and an upwinded matrix add.
ADVECTION_GRIDS = 50


class ScalarEngine(Engine):
    @staticmethod
    def costs(case: Case) -> Costs:
        is_split, most_cells = petsc.is_installed(), MOST_MULTIGRID_ENTRIES // (2 * case.ndim + 1)
        grids = (HYPRE_GRIDS if is_split else PYAMG_GRIDS)[case.ndim]
        if case.velocity:
            grids += ADVECTION_GRIDS
        # The loop counts its own work against the whole grid's, so the rank is left all but free.
        return Costs(
            dense=100.0 * (case.ndim - 1),
            factors=0.02,
            core=0.3,
            rough=3000,
            grids=grids,
            copies=9.0,
            ranks=0.6 if case.time else 2.0,
            least_rank=24,
            is_dense_split=is_split,
            lean_grids=math.inf if is_split or case.velocity or case.time else TRANSFORM_GRIDS,
            most_dense_cells=math.inf if is_split else most_cells,
        )

    @staticmethod
    def spaces(comm: Comm, case: Case) -> dict[str, Space]:
        return {"u": transport_space(comm, case)}

    def __init__(self, case: Case, sampler: Sampler, is_repeated: bool) -> None:
        self.case, self.comm, self.settings = case, sampler.comm, sampler.settings
        self.problem, self._warm_start = Transport(case, sampler), WarmStart(is_repeated)

    @abstractmethod
    def _find(self, sources: Sources, run: Run) -> Iterated:
        """It may start from `run.resumed`."""

    def prepare(self, case: Case, sampler: Sampler, run: Run) -> Prepared:
        for note in self.problem.notes:
            run.note(note)
        sources = Sources(self.problem, case, sampler, run)
        if self.problem.is_singular and self.problem.conserves:  # Else only the solve can tell.
            balance.require_balance(self.problem, sources.inside)
        return Prepared(
            lambda: self._warm_start.solve(run, lambda: self._solve(sources, run)),
            [sources.given],
            lambda: self._driven_ranks(sources),
        )

    def _driven_ranks(self, sources: Sources) -> tuple[int, ...]:
        """Roughly, of what the data alone drive, where that can be told."""
        return (1,) * self.case.ndim

    def _solve(self, sources: Sources, run: Run) -> tuple[Outcome, Callable[[], State]]:
        found = self._without_path(sources, run) or self._find(sources, run)
        if self.problem.is_singular and not found.verdict.failure:
            self._report_balance(found.added, sources.given, sources.loads, run)
        outcome = judged(self.problem, found, sources, self.settings, run)
        return outcome, lambda: State({"u": found.u})

    def _without_path(self, sources: Sources, run: Run) -> Iterated | None:
        """The solution, if insulators let nothing pass. Blocks need no short cut to it."""
        if not (field := still_field(sources)):
            return None
        run.note(NO_PATH)
        if not self.settings.is_whole_grid:
            return None
        u = slabs.expanded([self.problem.maps.term(field)])
        return Iterated(u, u, u.norm(), Verdict(0.0), exchange_of(self.problem, u))

    def _at_rest(self, loads: Sequence[Load]) -> Iterated | None:
        """The solution, if nothing drives it."""
        if replace(self.problem.operator, loads=loads).has_data:
            return None
        zero = constant(self.comm, self.case.cells, 0.0)
        return Iterated(zero, zero, 0.0, Verdict(0.0), exchange_of(self.problem, zero))

    def _report_balance(self, added: float, source: Data, loads: Sequence[Load], run: Run) -> None:
        cells = math.prod(self.case.cells)
        terms = [load.term for load in loads]
        gross = sum(slabs.norm([t]) * math.sqrt(math.prod(t.shape)) for t in terms) / cells
        if not self.problem.conserves and abs(added) > self._allowed_imbalance(gross):
            raise InputError(
                f"{source.value.key}: the data are not compatible: a steady state needs a uniform "
                f"{added:.6g} added to f. {balance.ADVICE}"
            )
        if abs(added) > max(1e-13, self.settings.tolerance) * gross:
            run.corrections["source"] = added
            run.note(f"a uniform {added:.3g} was added to f, to balance the sampled data")

    def _allowed_imbalance(self, gross: float) -> float:
        """As a uniform source, for loads of that mean magnitude."""
        volume = math.prod(axis.length for axis in self.case.axes)
        sampling = (THRESHOLD + array_allowance(min(self.case.cells))) * gross
        return sampling + balance.wall_flux_doubt(self.problem) / volume
