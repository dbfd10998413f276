"""A flow's data at each moment of a run, and the steady problems that its reviews solve."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import Run
from mpilr.engines.adaptive import reviews
from mpilr.engines.adaptive.flow.equation import FlowEquation
from mpilr.engines.adaptive.flow.model import FlowModel
from mpilr.engines.adaptive.system import SortedSystem
from mpilr.engines.moments import FirstNotes, Moments, Recent
from mpilr.equations.flow.problem import FlowProblem
from mpilr.equations.flow.scales import Sizes
from mpilr.operators.system import Form, Load, Operand, System
from mpilr.stepping.dynamics import Aims
from mpilr.tensor import slabs
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import constant

# The initial velocity is projected by a step so short that viscosity moves a cell's value by this
# share of the tolerance; and the projection is solved to that share of it.
VISCOUS_SHARE, PROJECTION_SHARE = 0.01, 0.1


class FlowMoments:
    """What serves all the bases of a run. Equations are over the viscosity. Collective."""

    def __init__(self, first: FlowProblem, run: Run, model: type[FlowModel]) -> None:
        self.first, self.case, self.notes, self._model = first, first.case, FirstNotes(run), model
        self.settings, self.is_whole_grid = first.case.solver, model.is_whole_grid
        self.density = self.case.capacity / self.case.viscosity
        self.accuracy = reviews.PRODUCT_SHARE * self.settings.tolerance
        self.equation, self._operators = FlowEquation(first), Recent[SortedSystem](1)
        case, notes = self.case, self.notes

        def problem_at(time: float) -> FlowProblem:
            sampler = Sampler(first.comm, case.solver, notes.note)
            return first.with_data(case.at(time), sampler, notes) if case.unsteady else first

        size = 2 if self.is_whole_grid else max(reviews.WINDOWS) + 2
        self.problem = Moments(case.inputs, problem_at, size)

    def operator(self, problem: FlowProblem) -> SortedSystem:
        """The same object for as long as no divergence changes it."""
        is_changed = problem.inertia and problem.divergence

        def system() -> SortedSystem:
            forms = replace(problem.system, loads=(), fluxes=())
            found = SortedSystem.of(forms, problem.components, self.settings)
            return replace(found, accuracy=self.accuracy)

        return self._operators.get(problem if is_changed else None, system)

    def steady_model(
        self, problem: FlowProblem, rate: float, pull: Sequence[Term], inertia: Sequence[Load]
    ) -> FlowModel:
        """Of `density (rate u - pull)` in place of the rate of change, with a given `inertia`."""
        system, shift = problem.system, self.density * rate
        forms = [
            replace(
                form, coefficient=form.coefficient * form.weight(problem.inertia), is_scaled=False
            )
            for form in system.forms
        ]
        loads = [
            Load(load.test, load.term * load.weight(problem.inertia))
            for load in (*system.loads, *inertia)
        ]
        for c, name in enumerate(problem.components):
            plain = Operand(name, (None,) * len(pull))
            drag = constant(problem.comm, system.shapes[name], shift)
            forms.append(Form(problem.weighted(c), drag, plain))
            loads.append(Load(problem.weighted(c), pull[c] * self.density))
        equation = self.equation.shifted(problem, System(system.shapes, forms, loads), shift)
        return self._model(equation, Run())

    def projected(self, time: float, fields: Mapping[str, Term]) -> FlowModel:
        """With the nearest velocity that has the given divergence, and flow across the walls."""
        problem, tolerance = self.problem(time), self.settings.tolerance
        cell = min(axis.step for axis in self.case.axes)
        rate = 4 / (self.density * cell**2 * VISCOUS_SHARE * tolerance)
        given = {
            name: fields.get(name) or constant(problem.comm, problem.system.shapes[name], 0.0)
            for name in problem.components
        }
        model = self.steady_model(problem, rate, [term * rate for term in given.values()], [])
        model.start_from(given, reviews.DROPPED_SHARE**2 * tolerance)
        norm = math.hypot(*(slabs.norm([term]) for term in given.values()))
        if scale := max(norm, model.norms.velocity):
            model.least_scales = Sizes(scale, math.inf)
            aims = Aims(scale, PROJECTION_SHARE * tolerance * scale, 1 / rate)
            reviews.polish(model, model.run, self.settings, aims)
        return model
