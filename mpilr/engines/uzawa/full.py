"""The same discrete problem on the whole grid: the dense path, the reference and the baseline."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpilr.arrays import Array
from mpilr.control.run import Run
from mpilr.engines.fullgrid import kept
from mpilr.engines.uzawa.dense import DenseAxis, DenseSchur, Modes
from mpilr.engines.uzawa.error_control import ErrorControl, SchurResidual, Tolerances
from mpilr.engines.uzawa.problem import StokesProblem
from mpilr.engines.uzawa.stage import PressureStage
from mpilr.grid.line import Line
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


class FullGridStage(PressureStage):
    """Holds own rows of the pressure so far, at the cell centres. All methods are collective."""

    def __init__(self, control: ErrorControl, run: Run) -> None:
        super().__init__(control, run)
        problem, self.is_last_resort = self.problem, True
        self.space, self.system = problem.pressure_space, full_schur(problem)
        self.pressure, rhs = np.zeros(self.system.own_shape), np.zeros(self.system.own_shape)
        if resumed := run.resumed.fields.get("p"):
            self.pressure += self.space.inverse(expanded([resumed])).values
            self.is_zero, self.norm = False, self.system.norm(self.pressure)
        if problem.divergence:
            rhs += self.space.inverse(expanded(problem.divergence)).values
        for component in problem.components:
            if terms := component.flux_terms():
                flux = filtered(terms, component.laplacian, overwrite=True)
                rhs -= component.flux_space.inverse(flux).values
        self.rhs = self._residual = self.system.without_kernel(rhs)

    def measure(self, tolerances: Tolerances) -> SchurResidual:
        self._residual = (
            self.rhs.copy()
            if self.is_zero
            else self.system.without_kernel(self.rhs - self.system.apply(self.pressure))
        )
        norm, preconditioned = self.system.measured(self._residual)
        return SchurResidual(norm, self.system.norm(preconditioned), self.control.floor / 4)

    def correct(self, tolerances: Tolerances) -> None:
        self.is_zero = False
        with self.run.phase("conjugate_gradients"):
            norms = self.system.iterate(self.pressure, self._residual)
            aim = max(tolerances.iteration(next(norms)), 0.7 * tolerances.residual)
            for norm in norms:
                if not self.record(norm, max(self.system.shape)) or norm <= aim:
                    break
                self.run.safe_point(self.state)
            del norms
        self.pressure = self.system.without_kernel(self.pressure)
        self.norm = self.system.norm(self.pressure)

    def velocity(self, axis: int, error: float) -> Approximation:
        component = self.problem.components[axis]
        pushed = component.flux_space.forward(self._slabs()).scaled(component.gradient)
        spectrum = filtered([pushed, *component.velocity_terms()], component.laplacian, True)
        return kept(spectrum, self.settings, absolute=error)

    def spectrum(self, error: float) -> Approximation:
        if not error:  # A stop asks in the middle of a correction, so the norm is taken afresh.
            size = min(self.control.sizes.rhs / self.control.stiffness, self._slabs().norm())
            error = 0.05 * self.settings.tolerance * size
        return kept(self.space.forward(self._slabs()), self.settings, absolute=error)

    def _slabs(self) -> Slabs:
        return Slabs(self.comm, self.system.shape, self.pressure)
