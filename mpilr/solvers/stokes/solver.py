"""The one Stokes loop: measure the true residual, judge each field's error, correct, repeat."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import cast

from mpilr.arrays import EPSILON
from mpilr.case.model import COMPONENTS
from mpilr.solvers.finishing import finished
from mpilr.solvers.run import CHECK_MARGIN, ROUND_OFF, ErrorBound, Field, Outcome, Run
from mpilr.solvers.stokes.budget import Budget
from mpilr.solvers.stokes.full import FullGrid
from mpilr.solvers.stokes.galerkin.inputs import Unsuited
from mpilr.solvers.stokes.galerkin.stage import Galerkin
from mpilr.solvers.stokes.lowrank import LowRank
from mpilr.solvers.stokes.problem import StokesProblem
from mpilr.solvers.stokes.promise import Promise, Residual, Sizes
from mpilr.solvers.stokes.weak import weak_component_notes
from mpilr.tensor.rounding import rounded
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.tucker import Approximation, Tensor

# A cycle that does not cut the residual to this fraction has met round-off or max_rank.
STAGNATION = 0.7


class StokesSolver:
    """All methods are collective."""

    def __init__(self, problem: StokesProblem, run: Run) -> None:
        self.problem, self.run, self.settings = problem, run, problem.case.solver
        with run.phase("residual"):
            self.promise = Promise(problem)
        self.budget = Budget(run, self.promise, self.settings)
        self.stage = self._first_stage()
        if not self.stage.is_zero:
            self._learn(rhs=run.resumed.rhs_norm, pressure=self.stage.norm)
        self.velocity: list[Approximation] = []

    def _first_stage(self) -> FullGrid | Galerkin | LowRank:
        problem, run, resumed = self.problem, self.run, self.run.resumed.spectrum
        if self.settings.method == "full":
            with run.phase("residual"):
                return FullGrid(problem, run, self.budget)
        if self.settings.method == "subspace" and resumed is None:
            with suppress(Unsuited), run.phase("subspace"):
                return Galerkin(problem, run, self.budget, self.promise.aims())
        return LowRank(problem, run, self.budget, resumed if isinstance(resumed, Tensor) else None)

    def solve(self) -> Outcome:
        promise, comm = self.promise, self.problem.comm
        before = math.inf
        while True:
            stage = self.stage
            self.run.safe_point(comm, stage.state, progressed=False)
            used = promise.aims()
            with self.run.phase("residual"):
                residual = stage.measure(used)
            if stage.is_zero:
                self._learn(rhs=residual.norm, pressure=residual.preconditioned)
            if self._is_done(residual):
                return self._outcome(residual)

            aims = promise.aims()
            is_coarse = residual.doubt > 0.3 * aims.residual
            is_noise = residual.norm <= max(2 * residual.doubt, promise.floor)
            has_stalled = residual.norm > STAGNATION * before
            if isinstance(stage, Galerkin) and (is_coarse or is_noise or has_stalled):
                # Its bases cannot grow, so go on from its pressure with a stage whose bases can.
                pressure = None if stage.norm <= 10 * residual.doubt else stage.state().spectrum
                self.stage = LowRank(self.problem, self.run, self.budget, cast(Tensor, pressure))
                before, self.velocity = math.inf, []
                continue
            if is_coarse and aims.residual < 0.8 * used.residual:
                continue  # The sizes were guessed too large, so measure again, more finely.
            if has_stalled and promise.caution == 1:  # Perhaps the shares of the aim just added up.
                promise.caution, has_stalled = 0.25, False
                aims = promise.aims()
            if is_noise or (has_stalled and stage.is_last_resort) or self.budget.is_spent:
                return self._outcome(residual)
            before, self.velocity = residual.norm, []
            stage.correct(aims)
            self._learn(pressure=stage.norm)
            self.run.safe_point(comm, stage.state)

    def _learn(self, **sizes: float) -> None:
        self.promise.sizes = replace(self.promise.sizes, **sizes)

    def _is_done(self, residual: Residual) -> bool:
        # The velocity is costly, so recover it only once it would pass at the size guessed for it.
        if not self.promise.holds(self.promise.errors(residual)):
            return False
        self.run.safe_point(self.problem.comm, self.stage.state, progressed=False)
        return self.promise.holds(self._errors(residual))

    def _errors(self, residual: Residual) -> Sizes:
        """Recovers the velocity, if that has not been done for this pressure."""
        relative = self.problem.velocity_accuracy
        axes, floor = range(self.problem.case.ndim), 4 * EPSILON * self.promise.drive.velocity
        while not self.velocity:
            error = max(relative * self.promise.sizes.velocity, floor)
            with self.run.phase("velocity"):
                found = [self.stage.velocity(axis, error / math.sqrt(len(axes))) for axis in axes]
            guess, norm = self.promise.sizes.velocity, math.hypot(*(part.norm for part in found))
            self._learn(velocity=norm)
            # A velocity far below the guess was cut too coarsely, unless round-off set the cut.
            is_uncut = all(isinstance(part.tensor, Slabs) for part in found)
            if norm > 0.03 * guess or error > relative * guess or not guess or is_uncut:
                self.velocity = found
                self._refine_weak_components(
                    max(floor, 0.1 * self.promise.errors(residual).velocity)
                )
        return self.promise.errors(residual, math.hypot(*(part.error for part in self.velocity)))

    def _refine_weak_components(self, floor: float) -> None:
        """Hold each to the tolerance of its own size, as far as the pressure's accuracy allows."""
        for axis, part in enumerate(self.velocity):
            error = max(self.settings.tolerance * math.hypot(part.norm, part.error), floor)
            if 3 * error < part.error and max(part.tensor.ranks) < self.settings.max_rank:
                with self.run.phase("velocity"):
                    self.velocity[axis] = self.stage.velocity(axis, error)

    def _outcome(self, residual: Residual) -> Outcome:
        promise, problem = self.promise, self.problem
        self._learn(pressure=self.stage.norm)
        errors = self._errors(residual)
        references = promise.references(errors)
        # What the pressure's error does to the velocity: any component may have it all.
        inherited = promise.errors(residual).velocity
        with self.run.phase("transforms"):
            spectrum = self._final_pressure(errors, references)
            pressure, lost = finished(
                spectrum, problem.pressure_space, [], self.settings.max_rank, True
            )
            lost += spectrum.error
            vanishes = references.velocity > promise.sizes.velocity
            fields, velocity_lost = self._final_velocity(errors.velocity * vanishes, inherited)
        errors = Sizes(errors.rhs + lost, errors.pressure + lost, errors.velocity + velocity_lost)
        relative = promise.relative(errors, references)
        failure = (
            ""
            if promise.kept(relative)
            else self._failure([pressure, *(f.tensor for f in fields.values())])
        )
        for name in ("pressure", "velocity"):
            if getattr(references, name) > getattr(promise.sizes, name):
                self.run.note(f"the {name} vanishes, so its error is measured against the data")
        if not (vanishes or failure):
            for note in weak_component_notes(fields, self.settings.tolerance):
                self.run.note(note)

        space, viscosity = problem.pressure_space, problem.case.viscosity
        error = errors.pressure + promise.from_data.pressure + ROUND_OFF * spectrum.norm
        bound = ErrorBound(error, error * space.steepest, spectrum.norm) * viscosity
        fields["p"] = Field(pressure * viscosity, space.points, bound, True)
        sources = [problem.source, *(component.force for component in problem.components)]
        excess = promise.data_excess(errors) if any(data.is_streamed for data in sources) else 0.0
        return Outcome(fields, relative.rhs, failure, self.settings, excess)

    def _final_velocity(self, noise: float, inherited: float) -> tuple[dict[str, Field], float]:
        """(the components, less any `noise`; the error that this adds)."""
        promise, fields, lost = self.promise, {}, 0.0
        for component in self.problem.components:
            spectrum, space = self.velocity.pop(0), self.stage.velocity_space(component.axis)
            before, cut = spectrum.error, 0.0
            if noise and isinstance(spectrum.tensor, Tensor):
                spectrum = rounded([spectrum.tensor], 0.0, noise)
                cut = spectrum.error
            values, capped = finished(
                spectrum,
                space,
                component.walls,
                self.settings.max_rank,
                component.space.has_constant,
            )
            lost += cut + capped
            truncation = (
                CHECK_MARGIN * before + cut + capped + ROUND_OFF * self.promise.sizes.velocity
            )
            gradient = inherited * promise.frequency + promise.gradient_from_data
            error = inherited + promise.from_data.velocity + truncation
            bound = ErrorBound(error, gradient + truncation * space.steepest, spectrum.norm)
            fields[COMPONENTS[component.axis]] = Field(
                values, space.points, bound, component.space.has_constant
            )
        return fields, lost

    def _final_pressure(self, errors: Sizes, references: Sizes) -> Approximation:
        """The pressure, less what only the velocity needed, and less noise if it vanishes."""
        sizes = self.promise.sizes
        if references.pressure > sizes.pressure:
            return self.stage.spectrum(errors.pressure)
        spare = 0.05 * self.settings.tolerance * min(references.rhs, sizes.pressure)
        return self.stage.spectrum(spare if spare > 10 * self.promise.aims().truncation else 0.0)

    def _failure(self, fields: list[Term]) -> str:
        settings = self.settings
        if self.budget.is_spent:
            return f"solver.max_iterations = {settings.max_iterations} was reached"
        if any(max(field.ranks) >= settings.max_rank for field in fields):
            return f"the solution needs more than solver.max_rank = {settings.max_rank}"
        return (
            "round-off or compression in the data prevents it; "
            "loosen solver.tolerance, or leave a hydrostatic part out of the force"
        )
