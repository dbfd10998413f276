"""What the engines for a flow with inertia or varying drag share: its stages, and the verdict."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace

from mpilr import limits
from mpilr.case.model import Case
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import PROMISE, ROUND_OFF, ErrorBound, Outcome, Run, SolvedField, State
from mpilr.control.verdict import DATA_SHARE, ESTIMATE_MARGIN, Verdict, data_failure
from mpilr.engines.adaptive.reviews import WINDOWS
from mpilr.engines.flow import FlowEngine, flow_outcome
from mpilr.engines.flow_outcome import ROUNDING_SHARE, true_pressure
from mpilr.engines.flow_regions import FlowRegions
from mpilr.engines.fullgrid import kept
from mpilr.engines.interface import Costs, Prepared
from mpilr.engines.stages import Stage, Stages
from mpilr.engines.warm_start import WarmStart
from mpilr.equations.flow.data import FlowData
from mpilr.equations.flow.notes import SOLID, coarse_grid_note, leak_note
from mpilr.equations.flow.problem import FlowProblem
from mpilr.equations.flow.scales import Sizes, error_scales
from mpilr.equations.flow.weak import vanishing_note
from mpilr.grid.axis import COMPONENTS
from mpilr.linear import petsc
from mpilr.linear.libraries import MOST_FACTORISED_ENTRIES
from mpilr.tensor import rounding, slabs
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.tucker import Approximation, constant

# Of the factorised matrix in 2D: each of two components has five neighbours, and four of the other.
ENTRIES_PER_CELL = 18
# Arrays of the whole grid that a solve by multigrid holds: for a fluid, and for a solid.
MULTIGRID_GRIDS, SOLID_GRIDS = 400, 40
# The whole grid is tried if it would fit with this share of fluid.
LEAN_FLUID_SHARE = 0.2
# By the number of axes: solids raise the ranks by about this factor.
RANKS_WITH_SOLIDS = {2: 1.2, 3: 1.7}
# No solid needs more drag than this multiple of the viscosity over a cell's side squared.
AMPLE_DRAG = 10.0


def whole_grids(case: Case, fluid_share: float = 1.0) -> float:
    """The arrays that a sparse solve holds: in 2D its factors, and in 3D its multigrid."""
    in_fluid = 45 * math.log2(math.prod(case.cells)) if case.ndim == 2 else MULTIGRID_GRIDS
    return SOLID_GRIDS + fluid_share * (in_fluid - SOLID_GRIDS)


def _steady_costs(case: Case) -> Costs:
    has_pores = case.has_solids and case.ndim == 3
    is_split = (case.ndim == 2 or has_pores) and petsc.is_installed()
    most_cells = MOST_FACTORISED_ENTRIES // ENTRIES_PER_CELL if case.ndim == 2 else math.inf
    krylov = 7000 if case.ndim == 2 else 300
    if case.varying:  # Columns are split where the drag jumps.
        krylov *= 2
    return Costs(
        dense=1000.0,
        factors=0.02,
        core=0.3,
        rough=3000,
        grids=whole_grids(case),
        copies=14.0,
        ranks=1.15 * (RANKS_WITH_SOLIDS[case.ndim] if case.has_solids else 1.0),
        is_dense_split=is_split,
        lean_grids=whole_grids(case, LEAN_FLUID_SHARE) if has_pores else math.inf,
        most_dense_cells=math.inf if is_split else most_cells,
        krylov=krylov if case.density else 0,
        has_quick_pilot=False,
    )


def _costs_in_time(case: Case) -> Costs:
    steps = _steady_costs(case)._replace(
        rough=0.0, copies=30.0, krylov=4 * max(WINDOWS) * case.ndim
    )
    if case.has_solids:
        return steps._replace(ranks=RANKS_WITH_SOLIDS[case.ndim])
    # The whole grid is one of complete bases, which are quicker past half the cells of an axis.
    return steps._replace(
        dense=0.3 * max(case.cells) / 2 ** (case.ndim + 1),
        grids=60 * case.ndim,
        ranks=1.0,
        is_dense_split=False,
        most_dense_cells=math.inf,
    )


class NewtonFlowEngine(FlowEngine):
    @staticmethod
    def costs(case: Case) -> Costs:
        return _costs_in_time(case) if case.time else _steady_costs(case)

    def __init__(self, case: Case, sampler: Sampler, is_repeated: bool) -> None:
        super().__init__(case, sampler, is_repeated)
        self._case, self._sampler, self._warm_start = case, sampler, WarmStart(is_repeated)

    def _first_problem(self, run: Run) -> FlowProblem:
        """Of a run in time."""
        return FlowProblem(self._case, self._faces, self._sampler, run, may_split=False)

    @abstractmethod
    def _model(self, problem: FlowProblem, run: Run) -> Callable[[], Stage]:
        """What makes a flow at rest. It gives up now, if the media alone show that it would."""

    def _fallback_work(self, case: Case) -> float:
        """The operations for a stage after which the engine that follows would be quicker."""
        return math.inf

    def _prepare(
        self, case: Case, sampler: Sampler, run: Run, may_split: bool
    ) -> tuple[FlowData, Prepared]:
        problem = FlowProblem(case, self._faces, sampler, run, may_split)
        solver, new_model = FlowSolver(problem, run), self._model(problem, run)

        def solve() -> tuple[Outcome, Callable[[], State]]:
            if pressure := problem.percolation.resting_pressure:
                return solver.at_rest(pressure), State
            model = new_model()
            outcome = solver.solve(model, self._fallback_work(case))
            return outcome, lambda: replace(model.state(), history=(), stages=())

        return problem, Prepared(
            lambda: self._warm_start.solve(run, solve),
            problem.sources,
            lambda: (1,) * case.ndim,
        )

    def _finished(self, outcome: Outcome, flow: FlowData, run: Run) -> Outcome:
        assert isinstance(flow, FlowProblem)
        with run.phase("velocity"):
            return FlowRegions(flow, run).added_to(outcome, flow)


class FlowSolver:
    """One solve. All is collective."""

    def __init__(self, problem: FlowProblem, run: Run) -> None:
        self.problem, self.run = problem, run
        self.case, self.comm, self.settings = problem.case, problem.comm, problem.case.solver
        self._grid_note, self._wall_speeds = "", problem.peaks({})
        self._note_coarse_grid(self._wall_speeds, problem.inertia)

    def solve(self, model: Stage, dense_work: float) -> Outcome:
        problem, run, settings = self.problem, self.run, self.settings
        if model.is_whole_grid:
            settings = replace(settings, max_rank=limits.RANK)
        stages = Stages(problem, model, run, settings, dense_work)
        verdict = stages.solve(self._warn_from_stokes)
        peaks = stages.peaks()
        self._note_coarse_grid(peaks, model.inertia)
        return self._described(self._judged(model, verdict, max(peaks)), model.inertia, max(peaks))

    def at_rest(self, pressure: Term) -> Outcome:
        problem, exact = self.problem, ErrorBound(0.0, 0.0, 0.0)
        velocity = {
            name: SolvedField(
                constant(self.comm, problem.system.shapes[name], 0.0), space.points, exact
            )
            for name, space in zip(problem.components, problem.spaces, strict=True)
        }
        found = self._pressure(pressure, 0.0)
        outcome = flow_outcome(problem, self.run, velocity, found, Verdict(0.0), (), 0.0)
        return self._described(outcome, problem.inertia, 0.0)

    def _described(self, outcome: Outcome, inertia: float, speed: float) -> Outcome:
        """With its Reynolds number, and any drag that varies."""
        problem, run, attributes = self.problem, self.run, outcome.attributes
        if self.case.equation.is_nonlinear:
            attributes["density"] = self.case.density * (inertia / (problem.inertia or 1.0))
            attributes["reynolds"] = inertia * speed * problem.width
            attributes["reynolds_stages"] = list(run.stages)
        if problem.medium.drag_varies:
            drag, points = problem.resistance, problem.pressure_space.points
            stored = drag.term
            if isinstance(stored, Slabs):
                stored = kept(stored, replace(self.settings, max_rank=limits.RANK)).tensor
            bound = ErrorBound(drag.error * problem.size, math.inf, slabs.norm([stored]))
            outcome.fields["shift"] = SolvedField(stored, points, bound)
            attributes["field_names"] = list(outcome.fields)
            fluid = self.case.viscosity * (10 / problem.width + inertia * speed)
            attributes["solid_shift"] = SOLID * (fluid / problem.width + drag.least)
            is_moving = speed and vanishing_note("velocity") not in run.notes
            may_be_solid = is_moving and "shift" in self.case.varying  # A region would say so.
            if may_be_solid and (note := leak_note(self.case, outcome.fields, drag.least)):
                run.note(note)
        return outcome

    def _note_coarse_grid(self, peaks: Sequence[float], inertia: float) -> None:
        """For a flow with those speeds; no flow is slower than its walls. It replaces the last."""
        pairs = zip(peaks, self._wall_speeds, strict=True)
        rates = [max(inertia * peak, self.problem.inertia * wall) for peak, wall in pairs]
        if self._grid_note in self.run.notes:
            self.run.notes.remove(self._grid_note)
        self._grid_note = coarse_grid_note(self.case, rates)
        if self._grid_note:
            self.run.note(self._grid_note)

    def _warn_from_stokes(self, peaks: Sequence[float]) -> None:
        """Where forces drive the flow, Stokes's is the first sign of its speed."""
        note = coarse_grid_note(self.case, [self.problem.inertia * peak for peak in peaks])
        if note and not self._grid_note:
            self.run.report(f"note: if the flow is as fast as Stokes's, {note}")

    def _judged(self, model: Stage, verdict: Verdict, speed: float) -> Outcome:
        problem, settings, tolerance = self.problem, self.settings, self.settings.tolerance
        norms = model.norms
        scales = error_scales(problem, norms, model.inertia)
        from_data = self._from_data(model, speed)
        solved = Sizes(*(ESTIMATE_MARGIN * verdict.error * scale for scale in scales))
        # All that a vanishing field holds is noise.
        spare = Sizes(
            problem.velocity_accuracy * scales.velocity / len(problem.axes),
            ROUNDING_SHARE * tolerance * scales.pressure,
        )
        spare = Sizes(
            *(2 * n if n < s else x for n, s, x in zip(norms, scales, spare, strict=True))
        )
        with self.run.phase("velocity"):
            terms = model.fields(0.03 * problem.velocity_accuracy)
            if model.is_whole_grid:
                terms = {name: slabs.expanded([t], overwrite=True) for name, t in terms.items()}
            pressure = self._stored(terms.pop("p"), spare.pressure)
            velocity = [self._stored(term, spare.velocity) for term in terms.values()]
        lost = Sizes(math.hypot(*(part.error for part in velocity)), pressure.error)
        errors = Sizes(*map(math.fsum, zip(solved, from_data, lost, strict=True)))

        fields = {}
        for c, part in enumerate(velocity):
            error, space = solved.velocity + from_data.velocity + part.error, problem.spaces[c]
            error += ROUND_OFF * norms.velocity
            # A pass corrects the stresses as it does the pressure, and smooth modes besides.
            gradient = errors.pressure + 10 * error / problem.width + part.error * space.steepest
            bound = ErrorBound(error, gradient, part.norm)
            term = problem.with_walls(part.tensor, c, spare.velocity)
            fields[COMPONENTS[c]] = SolvedField(term, space.points, bound, problem.is_singular[c])

        failure, limit = verdict.failure, PROMISE * tolerance
        if not failure and errors.relative_to(scales) > limit:
            failure = data_failure(settings, lost.relative_to(scales), limit, problem.is_streamed)
        enough = AMPLE_DRAG * self.case.viscosity / min(axis.step for axis in self.case.axes) ** 2
        if failure and problem.resistance.most > 10 * enough > 10 * problem.resistance.least:
            failure += (
                ". A large shift magnifies round-off; for a solid, use a region with solid = true"
            )
        vanishing = ["velocity"] if norms.velocity < scales.velocity else []
        if norms.pressure < scales.pressure and not problem.openings.level:
            vanishing.append("pressure")
        return flow_outcome(
            problem,
            self.run,
            fields,
            self._pressure(pressure.tensor, errors.pressure),
            Verdict(verdict.error, failure),
            vanishing,
            from_data.relative_to(scales) / (DATA_SHARE * limit),
        )

    def _stored(self, term: Term, error: float) -> Approximation:
        settings = self.settings
        if isinstance(term, Slabs):
            return kept(term, settings, absolute=error)
        most = limits.RANK if settings.gives_up else max(settings.max_rank - 2, 1)
        return rounding.rounded([term], absolute=error, max_rank=most)

    def _pressure(self, term: Term, error: float) -> Approximation:
        """In the case's units, and with its level."""
        term = true_pressure(self.problem, term)
        norm = slabs.norm([term])
        return Approximation(term, norm, error * self.case.viscosity + ROUND_OFF * norm)

    def _from_data(self, model: Stage, speed: float) -> Sizes:
        """What the errors in the data do to the fields, to first order."""
        problem, case, width = self.problem, self.case, self.problem.width
        softest = (math.pi / (2 * max(axis.length for axis in case.axes))) ** 2
        stiffness = 1 + width * (model.inertia * speed + width * problem.shift)
        # They amount to a residual of this size.
        stress = math.hypot(*(force.error for force in problem.force)) / case.viscosity
        stress *= math.sqrt(1 + problem.shift / softest)
        stress += 2 * stiffness * problem.source.error
        stress += problem.resistance.error / case.viscosity * width * model.norms.velocity
        for faces in problem.faces:
            for (axis, _), data in faces.items():
                stress += 2 * stiffness * data.error / case.axes[axis].step
        for (axis, _), data in problem.openings.faces.items():
            stress += data.error / case.viscosity * math.sqrt(case.cells[axis])
        frequency = math.sqrt(min(space.smallest_eigenvalue() for space in problem.spaces))
        frequency *= 1 + problem.shift / softest
        gains = Sizes(*map(max, model.gains, (1 / frequency, problem.least**-0.5)))
        return Sizes(*(gain * stress for gain in gains))
