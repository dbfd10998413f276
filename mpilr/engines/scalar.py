"""Solves a transport problem in growing bases, or on the whole grid, and judges the answer."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpilr.case.model import Case, Settings, Value
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import PROMISE, ROUND_OFF, ErrorBound, Outcome, Run, SolvedField
from mpilr.engines.adaptive.loop import DATA_SHARE, ESTIMATE_MARGIN, Verdict, grow
from mpilr.engines.adaptive.scalar.equation import linear_equation
from mpilr.engines.adaptive.scalar.model import LOST_VARIATION, ScalarModel, error_scale
from mpilr.engines.fullgrid import kept
from mpilr.engines.sparse.scalar import Refinement, SparseScalar
from mpilr.engines.sparse.system import SparseSystem
from mpilr.engines.spectral.solver import offset_note
from mpilr.equations.balance import THRESHOLD, array_allowance
from mpilr.equations.scalar import balance
from mpilr.equations.scalar.problem import Transport
from mpilr.errors import InputError
from mpilr.operators.system import Load
from mpilr.parallel.background import on_root_stoppably
from mpilr.tensor import rounding, slabs
from mpilr.tensor.skeleton import RankExceeded
from mpilr.tensor.slabs import Slabs, Term, mean
from mpilr.tensor.tucker import constant

# The share of the tolerance that the final trimming takes.
TRIMMING_SHARE = 0.3
# By the number of axes: the operations that take as long as the dense path does for one cell.
DENSE_WORK = {2: 1e5, 3: 3e5}
# The most solves with the sparse matrix, each for what the one before has left.
REFINEMENTS = 12


@dataclass(frozen=True)
class Found:
    u: Term  # less the problem's level
    untrimmed: Term  # whose fluxes balance
    scale: float  # what the verdict's error is relative to
    verdict: Verdict
    added: float = 0.0  # the uniform source that balances the data, where nothing holds `u`


class TransportSolver:
    """Set up once for each way of solving, and then ready for any source. All is collective."""

    def __init__(self, case: Case, sampler: Sampler) -> None:
        self.case, self.comm, self.settings = case, sampler.comm, sampler.settings
        self.problem = problem = Transport(case, sampler)
        self.is_dense = self.settings.method == "full"
        if self.settings.has_dense_path and problem.round_off > 3 * self.settings.tolerance:
            raise RankExceeded(key="conductivity")
        self.equation = None if self.is_dense else linear_equation(problem, self.settings)
        # Of the whole grid; they are built by its first solve.
        self._system: SparseSystem | None = None
        self._inverse: SparseScalar | None = None

    def source(self, f: Value, sampler: Sampler, run: Run) -> Data:
        for note in self.problem.notes:
            run.note(note)
        source = sampler.source(f, self.problem.damping)
        self.problem.system(source)
        if self.problem.is_singular and self.problem.conserves:  # Else only the solve can tell.
            balance.require_balance(self.problem, source)
        return source

    def solve(self, source: Data, run: Run) -> Outcome:
        system = self.problem.system(source)
        loads = system.loads
        if not system.has_data:
            zero = constant(self.comm, self.case.cells, 0.0)
            found = Found(zero, zero, 0.0, Verdict(0.0))
        elif self.is_dense:
            with run.phase("sparse"):
                found = self._on_whole_grid(loads, run)
        else:
            found = self._in_growing_bases(loads, run)
        if self.problem.is_singular and not found.verdict.failure:
            self._report_balance(found.added, source, loads, run)
        return self._judged(found, source, run)

    def _in_growing_bases(self, loads: Sequence[Load], run: Run) -> Found:
        assert self.equation
        equation = replace(self.equation, system=self.equation.system.with_loads(loads))
        tolerance = self.settings.tolerance
        model = ScalarModel(self.comm, equation, run, tolerance)
        dense_work = DENSE_WORK[self.case.ndim] * math.prod(self.case.cells)
        verdict = grow(model, run, self.settings, tolerance, dense_work)
        added = -self.equation.anchor * mean(model.field)
        if self.problem.is_singular:
            model.core.flat[0] = 0.0
        untrimmed = model.field
        with run.phase("subspace"):
            model.trim(TRIMMING_SHARE * tolerance)
        return Found(model.field, untrimmed, model.scale, verdict, added)

    def _on_whole_grid(self, loads: Sequence[Load], run: Run) -> Found:
        comm, problem, shape = self.comm, self.problem, self.case.cells
        tolerance = self.settings.tolerance
        u: Term = slabs.expanded([run.resumed.spectrum or constant(comm, shape, 0.0)])
        run.safe_point(functools.partial(run.state, u), is_before_long_call=True)
        self._system = system = self._system or SparseSystem(comm, problem.operator)
        system.set_loads(loads)
        vector, added, before = system.vector({"u": u}), 0.0, math.inf

        def refined() -> Refinement:
            if not self._inverse:
                self._inverse = SparseScalar(system, not problem.advection, problem.is_singular)
            return self._inverse.refine(vector, added)

        for _ in range(REFINEMENTS):
            step = on_root_stoppably(comm, refined)
            u, added = system.fields(vector)["u"], step.added
            scale = error_scale(step.norm, step.variation, tolerance)
            error = step.change / scale if scale else step.change
            if not step.is_solved:  # A small change then says nothing of the error.
                error = 1.0
            run.record(error, max(shape))
            run.safe_point(functools.partial(run.state, u))
            if error <= tolerance:
                return Found(u, u, scale, Verdict(error), step.added)
            if not step.change < 0.5 * before:
                break
            before = step.change
        return Found(u, u, scale, Verdict(error, "the sparse solver has stalled"), step.added)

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

    def _judged(self, found: Found, source: Data, run: Run) -> Outcome:
        problem, settings, failure = self.problem, self.settings, found.verdict.failure
        limit, cells = PROMISE * settings.tolerance * found.scale, math.prod(self.case.cells)
        stored, lost = self._stored(found, settings)
        if problem.level:
            stored = slabs.total([stored], problem.level)
        norm = slabs.norm([stored])
        from_source = source.error * problem.error_gain
        error = (ESTIMATE_MARGIN * found.verdict.error + self._from_data()) * found.scale
        error += lost + from_source + self._from_walls()
        if not failure and error > max(limit, ROUND_OFF * norm):
            failure = "round-off or compression in the data prevents it"
            if lost > limit / 2:
                failure = settings.rank_failure
            elif settings.has_dense_path and from_source <= DATA_SHARE * limit:
                raise RankExceeded
        floor = LOST_VARIATION * norm
        is_at_floor = 0 < found.scale * settings.tolerance <= 1.01 * floor
        if not failure and is_at_floor and norm > 30 * found.scale:
            run.note(offset_note(mean(stored), found.scale, error + floor, cells))
        error += ROUND_OFF * norm
        bound = ErrorBound(error, error * problem.space.steepest, norm)
        field = SolvedField(stored, problem.space.points, bound, problem.is_singular)
        excess = from_source / (DATA_SHARE * limit) if source.is_streamed and limit else 0.0
        with run.phase("residual"):
            faces = problem.faces(found.untrimmed)  # Now, so that the large bases can be freed.
        return Outcome({"u": field}, found.verdict.error, failure, settings, excess, lambda: faces)

    def _stored(self, found: Found, settings: Settings) -> tuple[Term, float]:
        if isinstance(found.u, Slabs):
            small = kept(found.u, settings, absolute=0.01 * settings.tolerance * found.scale)
            return small.tensor, small.error
        lost = TRIMMING_SHARE * settings.tolerance * found.scale
        most = max(settings.max_rank - bool(self.problem.level), 1)
        if settings.gives_up or max(found.u.ranks) <= most:
            return found.u, lost
        small = rounding.rounded([found.u], max_rank=most)
        return small.tensor, lost + small.error

    def _from_data(self) -> float:
        """What the errors in the coefficients do to `u`, relative to it, to first order."""
        problem = self.problem
        speed = math.hypot(*(part.error for part in problem.velocity))
        transfer = sum(
            w.transfer.error / mean(w.transfer.term)
            for w in problem.walls
            if w.transfer and w.is_held
        )
        return (
            problem.round_off
            + transfer
            + problem.shift.error / problem.softest
            + speed * problem.error_gain
        )

    def _from_walls(self) -> float:
        """The same for the walls' data, in the 2-norm."""
        problem, effect = self.problem, 0.0
        for wall in problem.walls:
            line = self.case.axes[wall.axis]
            conductance = problem.conductivities[wall.axis].most / line.length
            gain = 1.0 if wall.is_held else conductance / problem.softest
            effect += gain * wall.given.error * math.sqrt(line.cells)
        return effect
