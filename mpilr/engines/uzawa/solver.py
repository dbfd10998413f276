"""The one Stokes loop: measure the true residual, judge each field's error, correct, repeat."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from mpilr.arrays import EPSILON
from mpilr.control.run import CHECK_MARGIN, ROUND_OFF, ErrorBound, Outcome, Run, SolvedField
from mpilr.control.verdict import IMPRECISE_DATA, Verdict
from mpilr.engines.finishing import finished
from mpilr.engines.flow import flow_outcome
from mpilr.engines.uzawa.error_control import ErrorControl, SchurResidual, SchurSizes
from mpilr.engines.uzawa.galerkin.stage import GalerkinStage
from mpilr.engines.uzawa.lowrank import GrowingStage
from mpilr.engines.uzawa.problem import StokesProblem
from mpilr.engines.uzawa.stage import PressureStage
from mpilr.grid.axis import COMPONENTS
from mpilr.tensor import slabs
from mpilr.tensor.rounding import rounded
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.tucker import Approximation, Tensor, constant

# A cycle that does not cut the residual to this fraction has met round-off or max_rank.
STAGNATION = 0.7


class StokesLoop:
    """All methods are collective."""

    def __init__(
        self,
        problem: StokesProblem,
        run: Run,
        first_stage: Callable[[ErrorControl, Run], PressureStage],
    ) -> None:
        self.problem, self.run, self.settings = problem, run, problem.case.solver
        # The stages hold the pressure less this offset, whose 2-norm is `_level`.
        self._offset = problem.openings.level / problem.case.viscosity
        self._level = abs(self._offset) * math.sqrt(math.prod(problem.case.cells))
        with run.phase("residual"):
            self.control = ErrorControl(problem)
        self._first_stage, self.stage = first_stage, first_stage(self.control, run)
        if not self.stage.is_zero:
            self._learn(rhs=run.resumed.rhs_norm, pressure=self._pressure_norm())
        self.velocity: list[Approximation] = []  # that the present pressure drives, once needed

    def solve(self) -> Outcome:
        while isinstance(self.stage, GalerkinStage):
            if residual := self._iterate_in_small_spaces(self.stage):
                return self._outcome(residual)
        return self._outcome(self._iterate())

    def _iterate(self) -> SchurResidual:
        """Until the errors are small enough, or can be made no smaller."""
        control, before = self.control, math.inf
        while True:
            aim = control.tolerances().residual
            residual = self._measure()
            if self._is_done(residual):
                return residual
            if control.is_coarse(residual) and control.tolerances().residual < 0.8 * aim:
                continue  # The sizes were guessed too large, so measure again, more finely.
            if residual.norm > STAGNATION * before:
                if control.safety_factor == 1:  # Perhaps the tolerance's shares just added up.
                    control.safety_factor = 0.25
                elif self.stage.is_last_resort:
                    return residual
            if control.is_noise(residual) or self.run.is_spent(self.settings):
                return residual
            before = residual.norm
            self._correct()

    def _iterate_in_small_spaces(self, stage: GalerkinStage) -> SchurResidual | None:
        """These cannot grow. If they fall short, it returns None, and another stage goes on."""
        control, before = self.control, math.inf
        while not self._is_done(residual := self._measure()):
            has_stalled = residual.norm > STAGNATION * before
            if has_stalled or control.is_coarse(residual) or control.is_noise(residual):
                self.stage, self.velocity = self._successor(stage, residual), []
                return None
            if self.run.is_spent(self.settings):
                break
            before = residual.norm
            self._correct()
        return residual

    def _successor(self, stage: GalerkinStage, residual: SchurResidual) -> PressureStage:
        if stage.is_reused:  # The data have moved on, so choose the spaces afresh.
            stage.discard()
            return self._first_stage(self.control, self.run)
        is_known = stage.norm > 10 * residual.uncertainty
        return GrowingStage(self.control, self.run, stage.spectrum_so_far() if is_known else None)

    def _measure(self) -> SchurResidual:
        self.run.safe_point(self.stage.state)
        with self.run.phase("residual"):
            residual = self.stage.measure(self.control.tolerances())
        if self.stage.is_zero:
            pressure = math.hypot(residual.preconditioned, self._level)
            self._learn(rhs=residual.norm, pressure=pressure)
        return residual

    def _correct(self) -> None:
        self.velocity = []
        self.stage.correct(self.control.tolerances())
        self._learn(pressure=self._pressure_norm())

    def _learn(self, **sizes: float) -> None:
        self.control.sizes = replace(self.control.sizes, **sizes)

    def _pressure_norm(self) -> float:
        """With the offset; no more than the true norm, and at least half of it."""
        norm = self.stage.norm
        if not self._level / 3 < norm < 3 * self._level:
            return abs(norm - self._level)
        return self._norm_with_offset(self.stage.spectrum_so_far(), norm)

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
        control, space = self.control, self.problem.pressure_space
        self._learn(pressure=self._pressure_norm())
        errors = self._errors(residual)
        references = control.references(errors)
        vanishing = [
            name
            for name in ("pressure", "velocity")
            if getattr(references, name) > getattr(control.sizes, name)
        ]
        with self.run.phase("transforms"):
            spare = errors.pressure if "pressure" in vanishing else self._spare(references)
            spectrum = self.stage.spectrum(spare)
            norm = self._norm_with_offset(spectrum.tensor, spectrum.norm)
            pressure, lost = finished(
                spectrum, space, [], self.settings.max_rank, space.has_constant, self._offset
            )
            lost += spectrum.error
            velocity, velocity_lost = self._final_velocity(
                noise=errors.velocity if "velocity" in vanishing else 0.0,
                inherited=control.errors(residual).velocity,
            )
        errors = SchurSizes(
            errors.rhs + lost * control.stiffness,
            errors.pressure + lost,
            errors.velocity + velocity_lost,
        )
        relative, failure = control.relative(errors, references), ""
        if not control.kept(relative):
            failure = self._failure([pressure, *(field.tensor for field in velocity.values())])
        error = errors.pressure + control.from_data.pressure + ROUND_OFF * spectrum.norm
        error += 4 * EPSILON * self._level
        viscosity = self.problem.case.viscosity
        return flow_outcome(
            self.problem,
            self.run,
            velocity,
            Approximation(pressure * viscosity, norm * viscosity, error * viscosity),
            Verdict(relative.rhs, failure),
            vanishing,
            control.data_excess(errors),
        )

    def _final_velocity(
        self, noise: float, inherited: float
    ) -> tuple[dict[str, SolvedField], float]:
        """(the components, less any `noise`; the error that this adds).

        `inherited` is what the pressure's error does to them: any one may have it all.
        """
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

    def _spare(self, references: SchurSizes) -> float:
        """What the pressure may lose, since only the velocity needed it; zero if that is little."""
        control = self.control
        size = min(references.rhs / control.stiffness, control.sizes.pressure)
        spare = 0.05 * self.settings.tolerance * size
        return spare if spare > 10 * control.tolerances().truncation else 0.0

    def _failure(self, fields: list[Term]) -> str:
        settings = self.settings
        if self.run.is_spent(settings):
            return settings.iteration_failure
        if any(max(field.ranks) >= settings.max_rank for field in fields):
            return settings.rank_failure
        return f"{IMPRECISE_DATA}; loosen solver.tolerance"
