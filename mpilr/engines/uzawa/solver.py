"""The one Stokes loop: measure the true residual, judge each field's error, correct, repeat."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import cast

from mpilr.arrays import EPSILON
from mpilr.control.run import CHECK_MARGIN, ROUND_OFF, ErrorBound, Outcome, Run, SolvedField
from mpilr.engines.finishing import finished
from mpilr.engines.uzawa.error_control import ErrorControl, SchurResidual, SchurSizes
from mpilr.engines.uzawa.full import FullGridStage
from mpilr.engines.uzawa.galerkin.stage import GalerkinStage
from mpilr.engines.uzawa.iterations import IterationCount
from mpilr.engines.uzawa.lowrank import GrowingStage
from mpilr.engines.uzawa.problem import StokesProblem
from mpilr.equations.flow.weak import vanishing_note, weak_component_notes
from mpilr.grid.axis import COMPONENTS
from mpilr.tensor import slabs
from mpilr.tensor.rounding import rounded
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.tucker import Approximation, Tensor, constant

# A cycle that does not cut the residual to this fraction has met round-off or max_rank.
STAGNATION = 0.7

PressureStage = FullGridStage | GalerkinStage | GrowingStage
FirstStage = Callable[[StokesProblem, Run, IterationCount], PressureStage]


class StokesLoop:
    """All methods are collective."""

    def __init__(self, problem: StokesProblem, run: Run, first_stage: FirstStage) -> None:
        self.problem, self.run, self.settings = problem, run, problem.case.solver
        self._first_stage = first_stage
        # The stages hold the pressure less this offset, whose 2-norm is `_level`.
        self._offset = problem.openings.level / problem.case.viscosity
        self._level = abs(self._offset) * math.sqrt(math.prod(problem.case.cells))
        with run.phase("residual"):
            self.control = ErrorControl(problem)
        self.iterations = IterationCount(run, self.control, self.settings)
        self.stage = self._first_stage(self.problem, self.run, self.iterations)
        if not self.stage.is_zero:
            self._learn(rhs=run.resumed.rhs_norm, pressure=self._pressure_norm())
        self.velocity: list[Approximation] = []

    def solve(self) -> Outcome:
        control = self.control
        before = math.inf
        while True:
            stage = self.stage
            self.run.safe_point(stage.state)
            used = control.tolerances()
            with self.run.phase("residual"):
                residual = stage.measure(used)
            if stage.is_zero:
                self._learn(
                    rhs=residual.norm, pressure=math.hypot(residual.preconditioned, self._level)
                )
            if self._is_done(residual):
                return self._outcome(residual)

            tolerances = control.tolerances()
            is_coarse = residual.uncertainty > 0.3 * tolerances.residual
            is_noise = residual.norm <= max(2 * residual.uncertainty, control.floor)
            has_stalled = residual.norm > STAGNATION * before
            if isinstance(stage, GalerkinStage) and (is_coarse or is_noise or has_stalled):
                before, self.velocity = math.inf, []
                if stage.is_reused:  # The data have moved on, so choose the bases afresh.
                    stage.discard()
                    self.stage = self._first_stage(self.problem, self.run, self.iterations)
                    continue
                # Its bases cannot grow, so go on from its pressure with a stage whose bases can.
                is_known = stage.norm > 10 * residual.uncertainty
                pressure = stage.state().fields.get("p") if is_known else None
                self.stage = GrowingStage(
                    self.problem, self.run, self.iterations, cast(Tensor, pressure)
                )
                continue
            if is_coarse and tolerances.residual < 0.8 * used.residual:
                continue  # The sizes were guessed too large, so measure again, more finely.
            if has_stalled and control.safety_factor == 1:
                # Perhaps the shares of the tolerance just added up.
                control.safety_factor, has_stalled = 0.25, False
                tolerances = control.tolerances()
            if is_noise or (has_stalled and stage.is_last_resort) or self.iterations.is_at_limit:
                return self._outcome(residual)
            before, self.velocity = residual.norm, []
            stage.correct(tolerances)
            self._learn(pressure=self._pressure_norm())
            self.run.safe_point(stage.state)

    def _learn(self, **sizes: float) -> None:
        self.control.sizes = replace(self.control.sizes, **sizes)

    def _pressure_norm(self) -> float:
        """With the offset; no more than the true norm, and at least half of it."""
        norm = self.stage.norm
        if not self._level / 3 < norm < 3 * self._level:
            return abs(norm - self._level)
        return self._norm_with_offset(self.stage.state().fields.get("p"), norm)

    def _norm_with_offset(self, spectrum: Term | None, norm: float) -> float:
        if not (spectrum and self._offset):
            return math.hypot(norm, self._level)
        offset = constant(self.problem.comm, self.problem.case.cells, self._offset)
        overlap = slabs.dot([spectrum], self.problem.pressure_space.forward(offset))
        return math.sqrt(max(norm**2 + 2 * overlap + self._level**2, 0.0))

    def _is_done(self, residual: SchurResidual) -> bool:
        # The velocity is costly, so recover it only once it would pass at the size guessed for it.
        if not self.control.holds(self.control.errors(residual)):
            return False
        self.run.safe_point(self.stage.state)
        return self.control.holds(self._errors(residual))

    def _errors(self, residual: SchurResidual) -> SchurSizes:
        """Recovers the velocity, if that has not been done for this pressure."""
        relative = self.problem.velocity_accuracy
        axes, floor = range(self.problem.case.ndim), 4 * EPSILON * self.control.scales.velocity
        while not self.velocity:
            error = max(relative * self.control.sizes.velocity, floor)
            with self.run.phase("velocity"):
                found = [self.stage.velocity(axis, error / math.sqrt(len(axes))) for axis in axes]
            guess, norm = self.control.sizes.velocity, math.hypot(*(part.norm for part in found))
            self._learn(velocity=norm)
            # A velocity far below the guess was cut too coarsely, unless round-off set the cut.
            is_uncut = all(isinstance(part.tensor, Slabs) for part in found)
            if norm > 0.03 * guess or error > relative * guess or not guess or is_uncut:
                self.velocity = found
                self._refine_weak_components(
                    max(floor, 0.1 * self.control.errors(residual).velocity)
                )
        return self.control.errors(residual, math.hypot(*(part.error for part in self.velocity)))

    def _refine_weak_components(self, floor: float) -> None:
        """Hold each to the tolerance of its own size, as far as the pressure's accuracy allows."""
        for axis, part in enumerate(self.velocity):
            error = max(self.settings.tolerance * math.hypot(part.norm, part.error), floor)
            if 3 * error < part.error and max(part.tensor.ranks) < self.settings.max_rank:
                with self.run.phase("velocity"):
                    self.velocity[axis] = self.stage.velocity(axis, error)

    def _outcome(self, residual: SchurResidual) -> Outcome:
        control, problem = self.control, self.problem
        self._learn(pressure=self._pressure_norm())
        errors = self._errors(residual)
        references = control.references(errors)
        # What the pressure's error does to the velocity: any component may have it all.
        inherited = control.errors(residual).velocity
        with self.run.phase("transforms"):
            spectrum = self._final_pressure(errors, references)
            space, norm = (
                problem.pressure_space,
                self._norm_with_offset(spectrum.tensor, spectrum.norm),
            )
            pressure, lost = finished(
                spectrum, space, [], self.settings.max_rank, space.has_constant, self._offset
            )
            lost += spectrum.error
            vanishes = references.velocity > control.sizes.velocity
            fields, velocity_lost = self._final_velocity(errors.velocity * vanishes, inherited)
        errors = SchurSizes(
            errors.rhs + lost * control.stiffness,
            errors.pressure + lost,
            errors.velocity + velocity_lost,
        )
        relative = control.relative(errors, references)
        failure = (
            ""
            if control.kept(relative)
            else self._failure([pressure, *(f.tensor for f in fields.values())])
        )
        for name in ("pressure", "velocity"):
            if getattr(references, name) > getattr(control.sizes, name):
                self.run.note(vanishing_note(name))
        if not (vanishes or failure):
            for note in weak_component_notes(fields, self.settings.tolerance):
                self.run.note(note)

        viscosity = problem.case.viscosity
        error = errors.pressure + control.from_data.pressure + ROUND_OFF * spectrum.norm
        error += 4 * EPSILON * self._level
        bound = ErrorBound(error, error * space.steepest, norm) * viscosity
        fields["p"] = SolvedField(pressure * viscosity, space.points, bound, space.has_constant)
        excess = (
            control.data_excess(errors)
            if any(data.is_streamed for data in problem.sources)
            else 0.0
        )
        return Outcome(fields, relative.rhs, failure, self.settings, excess)

    def _final_velocity(
        self, noise: float, inherited: float
    ) -> tuple[dict[str, SolvedField], float]:
        """(the components, less any `noise`; the error that this adds)."""
        control, fields, lost = self.control, {}, 0.0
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
                self.problem.is_singular[component.axis],
            )
            lost += cut + capped
            truncation = (
                CHECK_MARGIN * before + cut + capped + ROUND_OFF * self.control.sizes.velocity
            )
            gradient = inherited * control.frequency + control.gradient_from_data
            error = inherited + control.from_data.velocity + truncation
            bound = ErrorBound(error, gradient + truncation * space.steepest, spectrum.norm)
            fields[COMPONENTS[component.axis]] = SolvedField(
                values, space.points, bound, self.problem.is_singular[component.axis]
            )
        return fields, lost

    def _final_pressure(self, errors: SchurSizes, references: SchurSizes) -> Approximation:
        """The pressure, less what only the velocity needed, and less noise if it vanishes."""
        sizes = self.control.sizes
        if references.pressure > sizes.pressure:
            return self.stage.spectrum(errors.pressure)
        spare = (
            0.05
            * self.settings.tolerance
            * min(references.rhs / self.control.stiffness, sizes.pressure)
        )
        return self.stage.spectrum(
            spare if spare > 10 * self.control.tolerances().truncation else 0.0
        )

    def _failure(self, fields: list[Term]) -> str:
        settings = self.settings
        if self.iterations.is_at_limit:
            return settings.iteration_failure
        if any(max(field.ranks) >= settings.max_rank for field in fields):
            return settings.rank_failure
        return "round-off or compression in the data prevents it; loosen solver.tolerance"
