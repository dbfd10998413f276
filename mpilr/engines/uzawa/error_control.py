"""From the pressure equation's residual to a bound on each field's error, and back to tolerances.

A small residual is not a small error: a strong force that the pressure balances, or a long
box, puts the two far apart. With `M` the preconditioner and `σ` the least eigenvalue of `M S`,

    |δp| ≤ |M r| / σ        |δu| ≤ sqrt(|r| |M r| / (σ λ))

where λ is the least eigenvalue of the velocity's `shift - Δ`, and `|r|` the preconditioner's norm.
"""

from __future__ import annotations

import math
import operator
from dataclasses import astuple, dataclass

from mpilr.arrays import EPSILON
from mpilr.case.equations import SEMI_STAGGERED
from mpilr.control.run import PROMISE
from mpilr.engines.uzawa.problem import StokesProblem
from mpilr.equations.flow.spectrum import REGULARITY
from mpilr.tensor import slabs
from mpilr.tensor.slabs import filtered_size

# No aim is set below this fraction of what the data could drive.
FINEST_AIM = 16 * EPSILON
# The part of the promise that the solve aims to use; the rest is for storing the fields.
SOLVER_SHARE = 0.7


@dataclass(frozen=True)
class SchurResidual:
    norm: float
    preconditioned: float  # |M r|
    uncertainty: float  # the error of its own evaluation


@dataclass(frozen=True)
class Tolerances:
    """Absolute errors."""

    residual: float  # in the preconditioner's norm
    truncation: float  # of the pressure, in the 2-norm
    drag: float = 1.0  # the most by which the first norm exceeds the second

    @property
    def evaluation(self) -> float:
        """Of the residual, in the 2-norm."""
        return 0.15 * self.residual / self.drag

    def iteration(self, start: float) -> float:
        """Where an iteration that starts from a residual of `start` should end."""
        return max(0.25 * self.residual, 4 * EPSILON * start)


@dataclass(frozen=True)
class SchurSizes:
    """A number for each of: the pressure equation's right-hand side, the pressure, the velocity."""

    rhs: float
    pressure: float
    velocity: float


class ErrorControl:
    """Collective on construction only. `sizes` starts as a guess, for the solver to update."""

    def __init__(self, problem: StokesProblem) -> None:
        self.problem, case, components = problem, problem.case, problem.components
        self.tolerance, self.must_move = case.solver.tolerance, problem.must_move
        self.safety_factor = 1.0  # The solver lowers this, to aim further below what is allowed.
        self.least = problem.least
        self.gain, self.drag = problem.preconditioner.gain, problem.preconditioner.drag
        shift, (_, highest) = problem.shift, problem.pressure_space.ratio_range()
        self.frequency = math.sqrt(min(c.space.smallest_eigenvalue(shift) for c in components))
        # The most residual that a unit error in the pressure can leave.
        self.stiffness = math.sqrt(highest / (highest + shift))

        self.scales, self._flux = _scales(problem)
        guess = 0.7 * self._flux
        self.sizes = SchurSizes(guess, guess * self.drag, 0.7 * self.scales.velocity)
        self.from_data, self.gradient_from_data = self._effect_of_data_errors(problem)

    @property
    def floor(self) -> float:
        """The residual that round-off leaves: in its terms, and under drag in the pressure."""
        pressure = min(self.sizes.pressure, self.drag * self.sizes.rhs) if self.drag > 1 else 0.0
        return FINEST_AIM * max(self._flux, self.stiffness * pressure)

    def _effect_of_data_errors(self, problem: StokesProblem) -> tuple[SchurSizes, float]:
        """(on the fields, on the velocity's gradient)."""
        case, spread = problem.case, math.sqrt(self.gain / self.least)
        energy = spread * self.drag * problem.source.error
        for component in problem.components:
            for (axis, _), data in component.faces.items():
                energy += spread * self.drag * 2 * data.error / case.axes[axis].step
        forces = [component.force for component in problem.components]
        pushed = math.hypot(*(force.error for force in forces)) / case.viscosity
        velocity = pushed / self.frequency
        if case.layout != SEMI_STAGGERED and not problem.shift:
            # What streaming leaves out is fine, and moves little.
            smoothed = (min(f.smoothed_error, f.error / self.frequency) for f in forces)
            velocity = min(velocity, REGULARITY * math.hypot(*smoothed) / case.viscosity)
        for (axis, _), data in problem.openings.faces.items():  # These reach across the box.
            stress = data.error / case.viscosity + 2 * problem.source.error
            energy += stress * math.sqrt(case.cells[axis])
        velocity += energy / self.frequency
        return SchurSizes(0.0, spread * self.drag * (energy + pushed), velocity), energy + pushed

    def tolerances(self) -> Tolerances:
        allowed = self._allowed()
        pressure = allowed.pressure * self.least
        energy = allowed.velocity * self.frequency * math.sqrt(self.least)
        residual = min(
            allowed.rhs, pressure / (self.gain * self.drag), energy / math.sqrt(self.gain)
        )
        # M undoes what S does to an error in the pressure, so |M S| ≤ 2 stands in for the gain.
        gain = min(self.gain * self.drag, 2)
        truncation = 0.4 * min(min(allowed.rhs, energy / gain) / self.stiffness, pressure / gain)
        return Tolerances(
            max(self.safety_factor * residual, self.floor),
            max(self.safety_factor * truncation, self.floor / 4 / self.stiffness),
            self.drag,
        )

    def errors(self, residual: SchurResidual, velocity_error: float = 0.0) -> SchurSizes:
        """Bounds on the residual and on the errors of the fields."""
        norm, uncertainty = residual.norm, residual.uncertainty
        preconditioned = residual.preconditioned + self.gain * self.drag * uncertainty
        energy = math.sqrt(norm * min(residual.preconditioned, self.gain * norm))
        energy += math.sqrt(self.gain) * uncertainty
        velocity = energy / (math.sqrt(self.least) * self.frequency) + velocity_error
        return SchurSizes(norm + uncertainty, preconditioned / self.least, velocity)

    def is_coarse(self, residual: SchurResidual) -> bool:
        """Whether it was measured too roughly for the present aim."""
        return residual.uncertainty > 0.3 * self.tolerances().residual

    def is_noise(self, residual: SchurResidual) -> bool:
        return residual.norm <= max(2 * residual.uncertainty, self.floor)

    def holds(self, errors: SchurSizes) -> bool:
        return all(map(operator.le, astuple(errors), astuple(self._allowed())))

    def references(self, errors: SchurSizes) -> SchurSizes:
        """What each error is finally measured against: the field, or the data if it vanishes.

        It vanishes if it is zero to the tolerance, and round-off keeps it from being resolved.
        """
        allowed, chosen = self._allowed(), {}
        for name, size in vars(self.sizes).items():
            drive = getattr(self.scales, name)
            error = getattr(errors, name) + getattr(self.from_data, name)
            vanishes = size <= self.tolerance * drive and error > getattr(allowed, name)
            chosen[name] = (
                drive if vanishes and not (name == "velocity" and self.must_move) else size
            )
        return SchurSizes(**chosen)

    def relative(self, errors: SchurSizes, references: SchurSizes) -> SchurSizes:
        """The final figures, with the effect of compressing the data."""
        parts = zip(*map(astuple, (errors, self.from_data, references)), strict=True)
        return SchurSizes(
            *((own + data) / size if size else float(own + data > 0) for own, data, size in parts)
        )

    def data_excess(self, errors: SchurSizes) -> float:
        """By how much the effect of the data's errors exceeds what the solve has left for it."""
        limit, excess = 0.95 * PROMISE * self.tolerance, 0.0
        for name in ("pressure", "velocity"):
            whole = limit * getattr(self.sizes, name)
            left = max(whole - getattr(errors, name), (1 - SOLVER_SHARE) * whole / 2)
            floor = FINEST_AIM * getattr(self.scales, name)
            if allowed := max(left, floor):  # Else there are no data.
                excess = max(excess, getattr(self.from_data, name) / allowed)
        return excess

    def kept(self, relative: SchurSizes) -> bool:
        limit = PROMISE * self.tolerance
        return (
            relative.rhs <= self.tolerance
            and relative.pressure <= limit
            and relative.velocity <= limit
        )

    def _allowed(self) -> SchurSizes:
        sizes, fields = self.sizes, SOLVER_SHARE * PROMISE * self.tolerance
        return SchurSizes(
            0.9 * self.tolerance * sizes.rhs, fields * sizes.pressure, fields * sizes.velocity
        )


def _scales(problem: StokesProblem) -> tuple[SchurSizes, float]:
    """(the sizes if nothing cancels, that of the terms in the right-hand side). Collective."""
    components, space = problem.components, problem.pressure_space
    fluxes = [filtered_size(c.flux_terms(), c.laplacian) for c in components]
    flux = math.hypot(slabs.norm(problem.divergence), *fluxes)
    gradients = [
        t.scaled(space.derivative(a)) for t in problem.divergence for a in range(space.ndim)
    ]
    speeds = [filtered_size(c.velocity_terms(), c.laplacian) for c in components]
    speed = math.hypot(filtered_size(gradients, space.laplacian()), *speeds)
    if shift := problem.shift:  # No drag stops what the walls pump in.
        pumped = [
            filtered_size([t.scaled(c.gradient) for t in c.outflow], c.flux_space.laplacian())
            for c in components
        ]
        speed = math.hypot(speed, *pumped)
        flux = math.hypot(flux, speed * math.sqrt(shift))
    stress = math.hypot(flux, speed * math.sqrt(min(c.space.ratio_range()[0] for c in components)))
    return SchurSizes(stress, stress * problem.preconditioner.drag, speed), flux or stress
