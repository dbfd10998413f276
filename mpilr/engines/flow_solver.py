"""One steady solve of a flow by Newton's method: its stages, its notes and the verdict."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from mpilr import limits
from mpilr.control.run import PROMISE, ROUND_OFF, ErrorBound, Outcome, Run, SolvedField
from mpilr.control.verdict import DATA_SHARE, ESTIMATE_MARGIN, Verdict, data_failure
from mpilr.engines.flow import flow_outcome
from mpilr.engines.flow_outcome import (
    ROUNDING_SHARE,
    carried,
    material_field,
    true_pressure,
    with_temperature,
    with_viscosity,
)
from mpilr.engines.fullgrid import kept
from mpilr.engines.scalar_outcome import Iterated, judged
from mpilr.engines.stages import Stage, Stages
from mpilr.equations.flow.notes import SOLID, coarse_grid_note, leak_note
from mpilr.equations.flow.problem import FlowProblem
from mpilr.equations.flow.scales import Sizes
from mpilr.equations.flow.weak import vanishing_note
from mpilr.equations.scalar.exchange import exchange_of
from mpilr.grid.axis import COMPONENTS
from mpilr.tensor import rounding, slabs
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.tucker import Approximation, constant

# No solid needs more drag than this multiple of the viscosity over a cell's side squared.
AMPLE_DRAG = 10.0
# The share of the tolerance that the rounding of a temperature takes. Its gradient needs the rest.
HEAT_ROUNDING = 1e-3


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
        self._note_coarse_grid(peaks, problem.inertia_at(model.parameter))
        outcome = self._judged(model, verdict, max(peaks))
        if problem.heat:
            outcome = self._with_heat(outcome, model, verdict)
        return self._described(with_viscosity(outcome, problem), model.parameter, max(peaks))

    def _with_heat(self, outcome: Outcome, model: Stage, verdict: Verdict) -> Outcome:
        """The temperature is judged as any scalar that the flow carries."""
        problem, heat = self.problem, self.problem.heat
        assert heat
        velocity = {name: outcome.fields[name].tensor for name in problem.components}
        transport = carried(problem, velocity)
        for note in transport.notes:
            self.run.note(note)
        whole = model.temperature() * (1 / heat.unit)
        scale = model.scales.temperature / heat.unit
        if model.is_whole_grid:
            whole = slabs.expanded([whole])
        exchange = exchange_of(transport, whole)
        stored, lost = transport.pores.centred(whole) if transport.has_barriers else whole, 0.0
        if not model.is_whole_grid:
            small = self._stored(stored, HEAT_ROUNDING * self.settings.tolerance * scale)
            stored, lost = small.tensor, small.error
        found = Iterated(stored, whole, scale, verdict, exchange, heat.added, lost)
        own = judged(transport, found, heat.sources, self.settings, self.run)
        return replace(
            with_temperature(outcome, own),
            failure=outcome.failure or own.failure,
            data_excess=max(outcome.data_excess, own.data_excess),
        )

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

    def _described(self, outcome: Outcome, parameter: float, speed: float) -> Outcome:
        """With its Reynolds and Rayleigh numbers, and any drag that varies."""
        problem, run, attributes = self.problem, self.run, outcome.attributes
        inertia = problem.inertia_at(parameter)
        if problem.rayleigh:
            attributes["rayleigh"] = problem.rayleigh * (parameter / problem.goal) ** 2
            attributes["rayleigh_stages"] = list(run.stages)
        if self.case.equation.is_nonlinear:
            attributes["density"] = self.case.density * (inertia / (problem.inertia or 1.0))
            attributes["reynolds"] = inertia * speed * problem.width
            if not problem.rayleigh:
                attributes["reynolds_stages"] = list(run.stages)
        if problem.medium.drag_varies:
            drag = problem.resistance
            outcome.fields["shift"] = material_field(problem, drag.term, drag.error * problem.size)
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
        norms, scales = model.norms, model.scales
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
            velocity = [self._stored(terms[name], spare.velocity) for name in problem.components]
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
        inertia = problem.inertia_at(model.parameter)
        softest = (math.pi / (2 * max(axis.length for axis in case.axes))) ** 2
        stiffness = 1 + width * (inertia * speed + width * problem.shift)
        # They amount to a residual of this size.
        stress = math.hypot(*(force.error for force in problem.force)) / case.viscosity
        stress *= math.sqrt(1 + problem.shift / softest)
        stress += 2 * stiffness * problem.source.error
        if heat := problem.heat:
            lift = math.hypot(*(part.error for part in heat.buoyancy)) * heat.span
            stress += lift / case.viscosity * width * problem.size
        stress += problem.resistance.error / case.viscosity * width * model.norms.velocity
        for faces in problem.faces:
            for (axis, _), data in faces.items():
                stress += 2 * stiffness * data.error / case.axes[axis].step
        for (axis, _), data in problem.openings.faces.items():
            stress += data.error / case.viscosity * math.sqrt(case.cells[axis])
        frequency = math.sqrt(min(space.smallest_eigenvalue() for space in problem.spaces))
        frequency *= 1 + problem.shift / softest
        gains = Sizes(*map(max, model.gains, (1 / frequency, problem.least**-0.5, 0.0)))
        found = Sizes(*(gain * stress for gain in gains))
        if not problem.stress:
            return found
        doubt = problem.stress.viscosity.error
        found = found._replace(pressure=found.pressure + model.pressure_noise)
        return Sizes(*(x + doubt * norm for x, norm in zip(found, model.norms, strict=True)))
