"""The same discrete problem on the whole grid: the dense path, the reference and the baseline."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpilr.arrays import Array
from mpilr.control.run import Run, State
from mpilr.engines.fullgrid import kept
from mpilr.engines.uzawa.dense import DenseAxis, DenseSchur, Modes
from mpilr.engines.uzawa.error_control import SchurResidual, Tolerances
from mpilr.engines.uzawa.iterations import IterationCount
from mpilr.engines.uzawa.problem import StokesProblem
from mpilr.grid.line import Line
from mpilr.grid.space import Space
from mpilr.parallel.comm import Comm
from mpilr.parallel.planes import map_fibres
from mpilr.tensor.slabs import Slabs, expanded, filtered
from mpilr.tensor.tucker import Approximation


def full_schur(problem: StokesProblem) -> DenseSchur:
    """The Schur complement on pressures at the cell centres."""

    def modes(line: Line) -> Modes:
        forward, inverse = (
            functools.partial(_along, problem.comm, transform, line.axis.cells)
            for transform in (line.forward, line.inverse)
        )
        return Modes(line.ratio(np.arange(line.axis.cells)), forward, inverse)

    axes = []
    for pair in zip(problem.pressure_space.lines, problem.wall_space.lines, strict=True):
        line, walls = (replace(line, spare_mode=False) for line in pair)
        constant = np.full(line.axis.cells, line.axis.cells**-0.5)
        alternating = constant * (1 - 2 * (np.arange(len(constant)) % 2)) if line.averaged else None
        kernel = constant if line.has_constant else None
        axes.append(DenseAxis(modes(line), modes(walls), kernel, alternating))
    return DenseSchur(problem.comm, axes, problem.preconditioner)


def _along(
    comm: Comm,
    transform: Callable[..., Array],
    cells: int,
    part: Array,
    axis: int,
    overwrite: bool,
) -> Array:
    if axis:  # Along these, SciPy works in place, which is quicker.
        return transform(part, axis, overwrite)
    return map_fibres(comm, part, axis, (cells, cells), transform, overwrite)


class FullGridStage:
    """Holds own rows of the pressure so far, at the cell centres. All methods are collective."""

    is_last_resort = True

    def __init__(self, problem: StokesProblem, run: Run, iterations: IterationCount) -> None:
        self.problem, self.run, self.iterations = problem, run, iterations
        self.space, self.system = problem.pressure_space, full_schur(problem)
        resumed = run.resumed.fields.get("p")
        self.is_zero = resumed is None
        self.pressure, rhs = np.zeros(self.system.own_shape), np.zeros(self.system.own_shape)
        if resumed:
            self.pressure += self.space.inverse(expanded([resumed])).values
        if problem.divergence:
            rhs += self.space.inverse(expanded(problem.divergence)).values
        for component in problem.components:
            if terms := component.flux_terms():
                flux = filtered(terms, component.laplacian, overwrite=True)
                rhs -= component.flux_space.inverse(flux).values
        self.rhs = self._residual = self.system.without_kernel(rhs)

    @property
    def norm(self) -> float:
        return self.system.norm(self.pressure)

    def state(self) -> State:
        spectrum = None if self.is_zero else self.spectrum(0.0).tensor
        return self.run.state({"p": spectrum}, self.iterations.control.sizes.rhs)

    def measure(self, tolerances: Tolerances) -> SchurResidual:
        self._residual = (
            self.rhs.copy()
            if self.is_zero
            else self.system.without_kernel(self.rhs - self.system.apply(self.pressure))
        )
        norm, preconditioned = self.system.measured(self._residual)
        return SchurResidual(
            norm, self.system.norm(preconditioned), self.iterations.control.floor / 4
        )

    def correct(self, tolerances: Tolerances) -> None:
        self.is_zero = False
        with self.run.phase("conjugate_gradients"):
            norms = self.system.iterate(self.pressure, self._residual)
            aim = max(tolerances.iteration(next(norms)), 0.7 * tolerances.residual)
            for norm in norms:
                if not self.iterations.record(norm, max(self.system.shape)) or norm <= aim:
                    break
                self.run.safe_point(self.state)
            del norms
        self.pressure = self.system.without_kernel(self.pressure)

    def velocity_space(self, axis: int) -> Space:
        return self.problem.components[axis].space

    def velocity(self, axis: int, error: float) -> Approximation:
        component = self.problem.components[axis]
        pushed = component.flux_space.forward(self._slabs()).scaled(component.gradient)
        spectrum = filtered([pushed, *component.velocity_terms()], component.laplacian, True)
        return kept(spectrum, self.problem.case.solver, absolute=error)

    def spectrum(self, error: float) -> Approximation:
        control = self.iterations.control
        error = error or 0.05 * control.tolerance * min(
            control.sizes.rhs / control.stiffness, self.norm
        )
        return kept(self.space.forward(self._slabs()), self.problem.case.solver, absolute=error)

    def _slabs(self) -> Slabs:
        return Slabs(self.problem.comm, self.system.shape, self.pressure)
