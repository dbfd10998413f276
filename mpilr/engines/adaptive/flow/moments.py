"""The steady problems that the reviews of a flow in time solve."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from mpilr.control.run import Run
from mpilr.engines.adaptive import reviews
from mpilr.engines.adaptive.flow.equation import FlowEquation
from mpilr.engines.adaptive.flow.model import FlowModel
from mpilr.engines.adaptive.system import SortedSystem
from mpilr.engines.flow_dynamics import FlowMoments
from mpilr.engines.moments import Recent
from mpilr.equations.flow.problem import FlowProblem
from mpilr.equations.flow.scales import Sizes
from mpilr.operators.system import Form, Load, Operand, System
from mpilr.stepping.dynamics import Aims
from mpilr.tensor import slabs
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import constant

# The projection of the initial velocity is solved to this share of the tolerance.
PROJECTION_SHARE = 0.1


class MomentsInBases(FlowMoments):
    """What serves all the bases of a run. Collective."""

    def __init__(self, first: FlowProblem, run: Run, model: type[FlowModel]) -> None:
        self._model, self.is_whole_grid = model, model.is_whole_grid
        self.equation, self._operators = FlowEquation(first), Recent[SortedSystem](1)
        super().__init__(first, run, size=2 if self.is_whole_grid else max(reviews.WINDOWS) + 2)
        self.accuracy = reviews.PRODUCT_SHARE * self.settings.tolerance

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
        equation = self.equation.shifted(problem, System(system.shapes, forms, loads), rate)
        return self._model(equation, Run())

    def projected(self, time: float, fields: Mapping[str, Term]) -> FlowModel:
        """With the nearest velocity that has the given divergence, and flow across the walls."""
        problem, tolerance = self.problem(time), self.settings.tolerance
        rate = self.projecting_rate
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
