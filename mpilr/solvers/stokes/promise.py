"""From the residual of the pressure equation to bounds on each field's error, and back to aims.

A small residual is not a small error: a strong force that the pressure balances, or a long
box, puts the two far apart. With `M` the preconditioner and `σ` the least eigenvalue of `M S`,

    |δp| ≤ |M r| / σ        |δu| ≤ sqrt(|r| |M r| / (σ λ))

where λ is the least eigenvalue of the velocity's Laplacian.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from dataclasses import astuple, dataclass

from mpilr.arrays import EPSILON
from mpilr.solvers.run import PROMISE, Run
from mpilr.solvers.stokes.problem import StokesProblem
from mpilr.solvers.stokes.spectrum import LEAST_EIGENVALUE, slow_modes
from mpilr.tensor import rounding
from mpilr.tensor.quotient import Divisor, Quotient
from mpilr.tensor.tucker import Tensor

# A field that round-off keeps from the tolerance counts as vanishing below this fraction of
# what the data could drive.
VANISHING = 1e-6
# No aim is set below this fraction of what the data could drive.
ROUND_OFF = 16 * EPSILON
# The part of the promise that the solve aims to use; the rest is for storing the fields.
BUDGET = 0.7


@dataclass(frozen=True)
class Residual:
    norm: float
    preconditioned: float  # |M r|
    doubt: float  # the error of its own evaluation


@dataclass(frozen=True)
class Aims:
    """Absolute errors, in the 2-norm."""

    residual: float
    truncation: float  # of the pressure

    @property
    def evaluation(self) -> float:
        return 0.15 * self.residual

    def iteration(self, start: float) -> float:
        """Where an iteration that starts from a residual of `start` should end."""
        return max(0.25 * self.residual, 4 * EPSILON * start)


@dataclass(frozen=True)
class Sizes:
    """A number for each of: the pressure equation's right-hand side, the pressure, the velocity."""

    rhs: float
    pressure: float
    velocity: float


class Promise:
    """Collective on construction only. `sizes` starts as a guess, for the solver to update."""

    def __init__(self, problem: StokesProblem) -> None:
        case, components = problem.case, problem.components
        self.tolerance, self.must_move = case.solver.tolerance, problem.must_move
        self.caution = 1.0  # The solver lowers this, to aim further below what is allowed.
        self.least = LEAST_EIGENVALUE[case.ndim]
        self.gain = 1 + sum(m.gain for m in slow_modes(problem.pressure_space, problem.wall_space))
        self.frequency = math.sqrt(min(c.space.smallest_eigenvalue() for c in components))

        source = rounding.norm(problem.divergence)
        flux = math.hypot(source, *(_size(c.flux_terms(), c.laplacian) for c in components))
        smoothest = math.sqrt(min(c.space.ratio_range()[0] for c in components))
        space = problem.pressure_space
        gradients = [
            t.scaled(space.derivative(a)) for t in problem.divergence for a in range(case.ndim)
        ]
        speed = math.hypot(
            _size(gradients, space.laplacian()),
            *(_size(c.velocity_terms(), c.laplacian) for c in components),
        )
        stress = math.hypot(flux, speed * smoothest)
        self.drive = Sizes(stress, stress, speed)
        self.floor = ROUND_OFF * (flux or stress)
        self.sizes = Sizes(0.7 * (flux or stress), 0.7 * (flux or stress), 0.7 * speed)

        forces = sum(
            c.force.error
            / case.viscosity
            / math.sqrt(c.space.smallest_eigenvalue(beyond=c.force.exact_modes))
            for c in components
        )
        fluxes = problem.source.error + sum(
            2 * data.error / case.axes[axis].step
            for c in components
            for (axis, _), data in c.faces.items()
        )
        spread = math.sqrt(self.gain / self.least)
        self._from_data = Sizes(
            0.0, spread * (forces + spread * fluxes), (forces + spread * fluxes) / self.frequency
        )

    def aims(self) -> Aims:
        allowed = self._allowed()
        pressure = allowed.pressure * self.least
        energy = allowed.velocity * self.frequency * math.sqrt(self.least)
        residual = min(allowed.rhs, pressure / self.gain, energy / math.sqrt(self.gain))
        # M undoes only what S does to an error in the pressure, so the gain plays no part here.
        truncation = 0.4 * min(allowed.rhs, pressure, energy)
        return Aims(
            max(self.caution * residual, self.floor), max(self.caution * truncation, self.floor / 4)
        )

    def errors(self, residual: Residual, velocity_error: float = 0.0) -> Sizes:
        """Bounds on the residual and on the errors of the fields."""
        plain, preconditioned = (
            residual.norm + residual.doubt,
            residual.preconditioned + self.gain * residual.doubt,
        )
        velocity = math.sqrt(plain * preconditioned / self.least) / self.frequency + velocity_error
        return Sizes(plain, preconditioned / self.least, velocity)

    def holds(self, errors: Sizes) -> bool:
        return all(map(operator.le, astuple(errors), astuple(self._allowed())))

    def references(self, errors: Sizes) -> Sizes:
        """What each error is finally measured against: the field, or the data if it vanishes."""
        allowed, chosen = self._allowed(), {}
        for name, size in vars(self.sizes).items():
            drive = getattr(self.drive, name)
            vanishes = size <= VANISHING * drive and getattr(errors, name) > getattr(allowed, name)
            chosen[name] = (
                drive if vanishes and not (name == "velocity" and self.must_move) else size
            )
        return Sizes(**chosen)

    def relative(self, errors: Sizes, references: Sizes) -> Sizes:
        """The final figures, with the effect of compressing the data."""
        parts = zip(*map(astuple, (errors, self._from_data, references)), strict=True)
        return Sizes(
            *((own + data) / size if size else float(own + data > 0) for own, data, size in parts)
        )

    def kept(self, relative: Sizes) -> bool:
        limit = PROMISE * self.tolerance
        return (
            relative.rhs <= self.tolerance
            and relative.pressure <= limit
            and relative.velocity <= limit
        )

    def _allowed(self) -> Sizes:
        sizes, fields = self.sizes, BUDGET * PROMISE * self.tolerance
        return Sizes(
            0.9 * self.tolerance * sizes.rhs, fields * sizes.pressure, fields * sizes.velocity
        )


def _size(terms: Sequence[Tensor], divisor: Divisor) -> float:
    return math.hypot(*Quotient(terms, divisor).term_sizes()) if terms else 0.0


class Budget:
    """Counts iterations against `max_iterations`, and records each."""

    def __init__(self, run: Run, promise: Promise, max_iterations: int, max_rank: int) -> None:
        self.run, self.promise, self.max_iterations, self.max_rank = (
            run,
            promise,
            max_iterations,
            max_rank,
        )

    @property
    def is_spent(self) -> bool:
        return len(self.run.history) >= self.max_iterations

    def spend(self, residual: float, rank: int) -> bool:
        """Record an iteration, and say whether another is allowed."""
        self.run.record(residual / (self.promise.sizes.rhs or 1.0), rank)
        return not self.is_spent
