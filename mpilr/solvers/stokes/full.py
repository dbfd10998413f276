"""The same discrete problem on the full grid, in one process: the reference and the baseline."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mpilr.arrays import Array, along
from mpilr.grid.line import Line
from mpilr.solvers.fullgrid import compressed, divide_densely, expanded
from mpilr.solvers.run import Run, State
from mpilr.solvers.stokes.budget import Budget
from mpilr.solvers.stokes.dense import DenseAxis, DenseSchur, Modes, transform
from mpilr.solvers.stokes.problem import StokesProblem
from mpilr.solvers.stokes.promise import Aims, Residual
from mpilr.solvers.stokes.spectrum import slow_modes
from mpilr.tensor import dense
from mpilr.tensor.compress import ROUND_OFF
from mpilr.tensor.quotient import divide
from mpilr.tensor.tucker import Approximation


def full_schur(problem: StokesProblem) -> DenseSchur:
    """The Schur complement on pressures at the cell centres."""

    def modes(line: Line) -> Modes:
        return Modes(line.ratio(np.arange(line.axis.cells)), line.forward, line.inverse)

    axes = []
    for line, walls in zip(problem.pressure_space.lines, problem.wall_space.lines, strict=True):
        constant = np.full(line.axis.cells, line.axis.cells**-0.5)
        alternating = constant * (1 - 2 * (np.arange(len(constant)) % 2)) if line.averaged else None
        axes.append(DenseAxis(modes(line), modes(walls), constant, alternating))
    return DenseSchur(axes, slow_modes(problem.pressure_space, problem.wall_space))


class FullGrid:
    """Holds the pressure so far, at the cell centres."""

    is_last_resort = True

    def __init__(self, problem: StokesProblem, run: Run, budget: Budget) -> None:
        self.problem, self.run, self.budget = problem, run, budget
        self.lines = problem.pressure_space.lines
        self.system = full_schur(problem)
        shape = self.system.shape
        self.is_zero = run.resumed.spectrum is None
        self.pressure = np.zeros(shape)
        if run.resumed.spectrum:
            self.pressure += _values(expanded([run.resumed.spectrum], shape), self.lines)
        rhs = (
            _values(expanded(problem.divergence, shape), self.lines)
            if problem.divergence
            else np.zeros(shape)
        )
        for component in problem.components:
            if terms := component.flux_terms():
                rhs -= _values(
                    divide_densely(terms, component.laplacian), component.flux_space.lines
                )
        self.rhs = self._residual = self.system.without_kernel(rhs)

    @property
    def norm(self) -> float:
        return dense.norm(self.pressure)

    def state(self) -> State:
        spectrum = None if self.is_zero else self.spectrum(0.0).tensor
        return self.run.state(spectrum, self.budget.promise.sizes.rhs)

    def measure(self, aims: Aims) -> Residual:
        self._residual = (
            self.rhs.copy()
            if self.is_zero
            else self.system.without_kernel(self.rhs - self.system.apply(self.pressure))
        )
        preconditioned = dense.norm(self.system.precondition(self._residual))
        return Residual(dense.norm(self._residual), preconditioned, self.budget.promise.floor / 4)

    def correct(self, aims: Aims) -> None:
        aim = max(aims.iteration(dense.norm(self._residual)), 0.7 * aims.residual)
        self.is_zero = False
        with self.run.phase("conjugate_gradients"):
            for norm in self.system.iterate(self.pressure, self._residual):
                if not self.budget.spend(norm, max(self.system.shape)) or norm <= aim:
                    break
                self.run.safe_point(self.problem.comm, self.state)
        self.pressure = self.system.without_kernel(self.pressure)

    def velocity(self, axis: int, error: float) -> Approximation:
        component = self.problem.components[axis]
        spectrum = transform(self.pressure, [line.forward for line in component.flux_space.lines])
        for a, symbol in enumerate(component.gradient):
            if symbol is not None:
                spectrum *= along(symbol, a, spectrum.ndim)
        spectrum += expanded(component.velocity_terms(), spectrum.shape)
        return self._compressed(divide(spectrum, component.laplacian.own), error)

    def spectrum(self, error: float) -> Approximation:
        promise = self.budget.promise
        error = error or 0.05 * promise.tolerance * min(promise.sizes.rhs, self.norm)
        return self._compressed(
            transform(self.pressure, [line.forward for line in self.lines]), error
        )

    def _compressed(self, array: Array, error: float) -> Approximation:
        relative = max(error / (dense.norm(array) or 1.0), ROUND_OFF / 10)
        return compressed(array, relative, self.budget.max_rank)


def _values(spectrum: Array, lines: Sequence[Line]) -> Array:
    return transform(spectrum, [line.inverse for line in lines], overwrite=True)
