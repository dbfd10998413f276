"""The solver of each equation: how it starts, where its fields live, and what it costs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from mpilr.case.equations import NAVIER_STOKES, POISSON, STOKES
from mpilr.case.model import Case, Value
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import Outcome, Run
from mpilr.engines.flow import FlowSolver
from mpilr.engines.scalar import TransportSolver
from mpilr.engines.sparse.flow import ENTRIES_PER_CELL
from mpilr.engines.sparse.scalar import GMRES_RESTART
from mpilr.engines.spectral.solver import Poisson, poisson_space
from mpilr.engines.spectral.unbounded import UnboundedPoisson
from mpilr.engines.uzawa.galerkin.stage import Reusable
from mpilr.engines.uzawa.problem import StokesProblem
from mpilr.engines.uzawa.solver import StokesLoop
from mpilr.equations.flow.data import FlowData
from mpilr.equations.flow.spaces import pressure_space, velocity_space
from mpilr.equations.scalar.problem import transport_space
from mpilr.grid.axis import COMPONENTS
from mpilr.grid.space import Space
from mpilr.linear.libraries import MOST_FACTORISED_ENTRIES, MOST_MULTIGRID_ENTRIES
from mpilr.parallel.comm import Comm


@dataclass(frozen=True)
class Prepared:
    """A case whose data have been sampled and found sound."""

    solve: Callable[[], Outcome]
    sources: list[Data]
    ranks: Callable[[], tuple[int, ...]]  # roughly, of what the data alone drive


class Costs(NamedTuple):
    """Times are in units of one cell of a dense Poisson solve; benchmarks/rough.py shows them."""

    dense: float  # for each cell of the whole grid
    factors: float  # in low rank, times `n r²` for each axis
    core: float  # and times `r³`, in 3D `r⁴`
    rough: float  # more, where a source is streamed into `k` columns: times `k²`, in 3D `k³`
    grids: float  # arrays of the whole grid that the dense path holds at once
    copies: float = 0.0  # of the factors, beyond those that the method usually holds
    ranks: float = 1.0  # as a multiple of those of a driven cavity
    is_dense_split: bool = True  # over the processes
    most_dense_cells: float = math.inf  # that the sparse libraries' 32-bit indices allow
    krylov: float = 0.0  # the vectors of GMRES, in copies of a core
    has_quick_pilot: bool = True  # a solve on a small grid, which shows the ranks


class Solver(NamedTuple):
    """`prepare` does everything that can find fault with the data. All is collective."""

    prepare: Callable[[Case, Sampler, Run], Prepared]
    spaces: Callable[[Comm, Case], dict[str, Space]]
    costs: Callable[[Case], Costs]


def solver_of(case: Case) -> Solver:
    return _SOLVERS[case.equation.name, case.is_diagonal]


class ScalarOperator:
    """The operator and the boundary data of a Poisson case, for any source. All is collective."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self._ready: dict[str, Poisson | TransportSolver] = {}

    def set_up(self, sampler: Sampler) -> Poisson | TransportSolver:
        """Once; where the coefficients vary, once for each method."""
        case = self.case
        if (key := "" if case.is_diagonal else sampler.settings.method) not in self._ready:
            kind = UnboundedPoisson if _unbounded_axes(case) else Poisson
            self._ready[key] = (kind if case.is_diagonal else TransportSolver)(case, sampler)
        return self._ready[key]

    def prepare(self, f: Value, sampler: Sampler, run: Run) -> Prepared:
        solver = self.set_up(sampler)
        if isinstance(solver, TransportSolver):
            data = solver.source(f, sampler, run)
            return Prepared(lambda: solver.solve(data, run), [data], lambda: (1,) * self.case.ndim)
        poisson = solver.with_settings(sampler.settings)
        source = sampler.source(f, poisson.damping)
        terms = poisson.right_hand_side(source, run)
        return Prepared(
            lambda: poisson.solve(source, terms, run), [source], lambda: poisson.ranks(terms)
        )


def _prepare_scalar(case: Case, sampler: Sampler, run: Run) -> Prepared:
    return ScalarOperator(case).prepare(case.sources[0], sampler, run)


def _unbounded_axes(case: Case) -> int:
    return sum("unbounded" in (low.kind, high.kind) for low, high in case.boundaries)


def _poisson_costs(case: Case) -> Costs:
    if padding := 2 ** _unbounded_axes(case) - 1:
        return Costs(1.0 + 1.5 * padding, 0.06, 0.5, 0.0, 3.2 + 1.5 * padding, 4.5)
    return Costs(1.0, 0.02, 0.25, 0.0, 2.2)


def _transport_costs(case: Case) -> Costs:
    grids = 55 * case.ndim**2 / 2
    if case.velocity:
        grids += 20 + GMRES_RESTART
    # The loop counts its own work against the dense path's, so the rank is left all but free.
    return Costs(
        dense=100.0 * (case.ndim - 1),
        factors=0.02,
        core=0.3,
        rough=3000,
        grids=grids,
        copies=9.0,
        ranks=2.0,
        is_dense_split=False,
        most_dense_cells=MOST_MULTIGRID_ENTRIES // (2 * case.ndim + 1),
    )


def prepare_stokes(
    case: Case, sampler: Sampler, run: Run, reusable: Reusable | None = None
) -> Prepared:
    """`reusable` carries bases from one solve to the next. Collective."""

    def prepare(may_split: bool) -> tuple[FlowData, Prepared]:
        problem = StokesProblem(case, sampler, run, may_split)
        return problem, Prepared(
            lambda: StokesLoop(problem, run, reusable).solve(),
            problem.sources,
            problem.driven_ranks,
        )

    return _with_whole_pressure(prepare, run)


def _with_whole_pressure(
    prepare: Callable[[bool], tuple[FlowData, Prepared]], run: Run
) -> Prepared:
    """`prepare` is told whether it may take a hydrostatic part out of the flow."""
    flow, prepared = prepare(True)
    if not (hydrostatic := flow.hydrostatic):
        return prepared

    def solve() -> Outcome:
        notes = len(run.notes)
        if outcome := hydrostatic.restored(prepared.solve(), run, notes):
            return outcome
        del run.notes[notes:]
        run.forget_state()
        return prepare(False)[1].solve()

    return replace(prepared, solve=solve)


def _stokes_spaces(comm: Comm, case: Case) -> dict[str, Space]:
    velocity = {COMPONENTS[axis]: velocity_space(comm, case, axis) for axis in range(case.ndim)}
    return {**velocity, "p": pressure_space(comm, case)}


def _stokes_costs(case: Case) -> Costs:
    grids = 10 + case.ndim + 2 * sum(not value.is_zero for value in case.sources)
    grids += 2 * bool(case.shift)
    if any(face.kind == "velocity" for pair in case.boundaries for face in pair):
        return Costs(35 * (case.ndim - 1), 0.2, 4.0, 6000 if case.ndim == 2 else 2000, grids)
    return Costs(8 * (case.ndim - 1), 0.1, 2.0, 2000, grids)  # One iteration solves it.


def _prepare_flow(case: Case, sampler: Sampler, run: Run) -> Prepared:
    def prepare(may_split: bool) -> tuple[FlowData, Prepared]:
        solver = FlowSolver(case, sampler, run, may_split)
        return solver.problem, Prepared(
            solver.solve, solver.problem.sources, lambda: (1,) * case.ndim
        )

    return _with_whole_pressure(prepare, run)


def _flow_costs(case: Case) -> Costs:
    # In 2D the dense path holds the sparse factors, and in 3D the vectors of GMRES.
    grids = 45 * math.log2(math.prod(case.cells)) if case.ndim == 2 else 400
    krylov = (7000 if case.ndim == 2 else 300) * bool(case.density)
    krylov *= 2 if case.varying else 1  # Columns are split where the drag jumps.
    return Costs(
        dense=1000.0,
        factors=0.02,
        core=0.3,
        rough=3000,
        grids=grids,
        copies=14.0,
        ranks=1.15,
        is_dense_split=False,
        most_dense_cells=MOST_FACTORISED_ENTRIES // ENTRIES_PER_CELL
        if case.ndim == 2
        else math.inf,
        krylov=krylov,
        has_quick_pilot=False,
    )


_STOKES = Solver(prepare_stokes, _stokes_spaces, _stokes_costs)
_FLOW = Solver(_prepare_flow, _stokes_spaces, _flow_costs)
# By the equation, and by whether transforms diagonalise the case.
_SOLVERS = {
    (POISSON.name, True): Solver(
        _prepare_scalar, lambda comm, case: {"u": poisson_space(comm, case)}, _poisson_costs
    ),
    (POISSON.name, False): Solver(
        _prepare_scalar, lambda comm, case: {"u": transport_space(comm, case)}, _transport_costs
    ),
    (STOKES.name, True): _STOKES,
    (STOKES.name, False): _FLOW,
    (NAVIER_STOKES.name, True): _STOKES,  # It has no density.
    (NAVIER_STOKES.name, False): _FLOW,
}
