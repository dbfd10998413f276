"""The steady problems that the reviews of a flow in time solve."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mpilr.control.run import Run
from mpilr.engines.adaptive import reviews
from mpilr.engines.adaptive.flow.drag import Medium
from mpilr.engines.adaptive.flow.equation import FlowEquation
from mpilr.engines.adaptive.flow.model import FlowModel
from mpilr.engines.adaptive.scalar.equation import Separables
from mpilr.engines.adaptive.system import SortedSystem
from mpilr.engines.flow_dynamics import FlowMoments
from mpilr.engines.moments import Recent
from mpilr.equations.flow.problem import FlowProblem
from mpilr.equations.flow.scales import Sizes
from mpilr.errors import GaveUp
from mpilr.operators.system import Form, Load, System
from mpilr.stepping.dynamics import Aims
from mpilr.tensor import slabs
from mpilr.tensor.entrywise import uniform_value
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import constant

# The projection of the initial velocity is solved to this share of the tolerance.
PROJECTION_SHARE = 0.1


class MomentsInBases(FlowMoments):
    """What serves all the bases of a run. Collective."""

    def __init__(self, first: FlowProblem, run: Run, model: type[FlowModel]) -> None:
        if first.case.laws:
            raise GaveUp("in time, a law for the viscosity needs the whole grid", "viscosity")
        self._model, self.is_whole_grid = model, model.is_whole_grid
        self.equation, self._operators = FlowEquation(first), Recent[SortedSystem](1)
        super().__init__(first, run, size=2 if self.is_whole_grid else max(reviews.WINDOWS) + 2)
        self.accuracy = reviews.PRODUCT_SHARE * self.settings.tolerance
        self._media, self._heat_bounds = Recent[Sequence[Medium]](4), Recent[Separables](4)

    def sorted(self, forms: Sequence[Form], tested: Sequence[str]) -> SortedSystem:
        system = SortedSystem.of(System(self.first.system.shapes, forms), tested, self.settings)
        return replace(system, accuracy=self.accuracy / self.equation.contrast)

    def operator(self, problem: FlowProblem) -> SortedSystem:
        """The velocity's. It is the same object for as long as no divergence changes it."""
        is_changed = problem.inertia and problem.divergence
        forms = [form for form in problem.system.forms if form.trial.field != "T"]
        return self._operators.get(
            problem if is_changed else None, lambda: self.sorted(forms, problem.components)
        )

    @functools.cached_property
    def heat_systems(self) -> tuple[SortedSystem, SortedSystem, SortedSystem]:
        """(the conduction, the mass, the buoyancy)."""
        problem = self.first
        assert problem.heat
        forms = [form for form in problem.system.forms if form.trial.field == "T"]
        lift = self.sorted([form for form in forms if form.test.field != "T"], problem.moving)
        return self.sorted(forms, ["T"]), self.sorted([problem.heat.mass], ["T"]), lift

    def media(self, shift: float) -> Sequence[Medium]:
        """With that uniform drag more."""
        return self._media.get(shift, lambda: self.equation.medium_with(shift).media)

    def heat_bounds(self, rate: float) -> Separables:
        return self._heat_bounds.get(rate, lambda: self.equation.heat_bounds(rate))

    def steady_model(
        self, problem: FlowProblem, rate: float, pull: Mapping[str, Term], explicit: Sequence[Load]
    ) -> FlowModel:
        """Of `rate u - pull` in place of the rate of change, with those `explicit` terms."""
        system, goal = problem.system, problem.goal
        forms = [
            replace(form, coefficient=form.coefficient * form.weight(goal), is_scaled=False)
            for form in system.forms
            if not form.is_carried
        ]
        loads = [Load(load.test, load.term * load.weight(goal)) for load in system.loads]
        for mass in problem.masses(1.0):
            forms.append(replace(mass, coefficient=mass.coefficient * rate))
            term, level = pull[mass.trial.field], uniform_value(mass.coefficient)
            weighted = (
                problem.medium.maps.product(mass.coefficient, term)
                if level is None
                else term * level
            )
            loads.append(Load(mass.test, weighted))
        system = System(system.shapes, forms, [*loads, *explicit])
        return self._model(self.equation.shifted(problem, system, rate), Run())

    def projected(self, time: float, fields: Mapping[str, Term]) -> FlowModel:
        """With the nearest velocity that has the given divergence, and flow across the walls.

        With no density, that is the one which the temperature and the data drive.
        """
        problem, tolerance = self.problem(time), self.settings.tolerance
        rate, fields = self.projecting_rate, problem.unknowns(fields)
        given = {
            name: fields.get(name) or constant(problem.comm, problem.system.shapes[name], 0.0)
            for name in problem.moving
        }
        model = self.steady_model(problem, rate, {k: x * rate for k, x in given.items()}, [])
        model.start_from(given, reviews.DROPPED_SHARE**2 * tolerance)
        norm = math.hypot(*(slabs.norm([given[name]]) for name in problem.components))
        speed = max(
            norm, model.norms.velocity, 0.0 if problem.density else self.noise[0] / tolerance
        )
        if speed:
            model.least_scales = Sizes(speed, math.inf, math.inf)
            aims = Aims(np.ones(1), np.array([PROJECTION_SHARE * tolerance]), 1 / rate)
            reviews.polish(model, model.run, self.settings, aims)
        return model
