"""The Schur complement on low-rank pressures, which stay in the cosine basis. All is collective.

Only the bounded symbol `β² / Λ` goes through the cross. Truncating the velocity and then
differencing it would magnify the error with the size of the grid.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpilr.arrays import Array, replaced
from mpilr.engines.uzawa.problem import StokesProblem
from mpilr.equations.flow.spectrum import finite_ratios, without_checkerboard
from mpilr.grid.line import Line, change_basis
from mpilr.parallel.rows import map_columns, unit_vector
from mpilr.tensor.cross import cross
from mpilr.tensor.quotient import Divisor, Quotient
from mpilr.tensor.skeleton import Accuracy
from mpilr.tensor.slabs import Term, low_rank
from mpilr.tensor.tucker import Approximation, Tensor, constant, contracted, dots


class Schur:
    def __init__(self, problem: StokesProblem) -> None:
        self.problem, self.comm = problem, problem.comm
        self.space = space = problem.pressure_space
        # Intermediate tensors need a higher rank than the fields that come of them.
        self.max_rank = problem.case.solver.max_rank * 5 // 4 + 32
        self.insists = problem.case.solver.gives_up
        self.inverse = problem.preconditioner
        self.alternating = [
            self._alternating(a) for a, line in enumerate(space.lines) if line.averaged
        ]
        self._constant = without_checkerboard([space.first_mode()], self.alternating)
        self._constant_squared = dots(self._constant, self._constant).sum()

    def views(self, pressure: Tensor) -> list[Tensor]:
        """`pressure` in the modes of each velocity component."""
        turned = self._convert(pressure, self.space.lines, self.problem.wall_space.lines)
        return [turned.with_factor(axis, factor) for axis, factor in enumerate(pressure.factors)]

    def apply(self, pressure: Tensor, error: float) -> list[Tensor]:
        """The terms of the product, to an absolute error."""
        return self._divergence(self.views(pressure), error, with_data=False)[0]

    def residual(self, views: Sequence[Tensor], error: float) -> tuple[list[Tensor], float]:
        """(the terms of the prescribed less the actual divergence, their checked error).

        No views stand for a zero pressure.
        """
        terms, made = self._divergence(views, error, with_data=True)
        return self.without_kernel(
            [-term for term in terms] + _tensors(self.problem.divergence)
        ), made

    def velocity(self, views: Sequence[Tensor], axis: int, error: float) -> Approximation:
        """The spectrum of one component, to an absolute error."""
        component, max_rank = self.problem.components[axis], self.problem.case.solver.max_rank
        pushed = [views[axis].scaled(component.gradient)] if views else []
        return self._divide(
            _tensors(component.velocity_terms()) + pushed,
            component.laplacian,
            Accuracy(0.0, error, max_rank),
        )

    def without_kernel(self, terms: Sequence[Tensor]) -> list[Tensor]:
        """`terms`, and rank-one terms that cancel their part in the kernel."""
        if not self.space.has_constant:
            return list(terms)
        weight = -dots(terms, self._constant).sum() / self._constant_squared
        return without_checkerboard(terms, self.alternating) + [t * weight for t in self._constant]

    def dragged(self, pressure: Tensor, accuracy: Accuracy) -> Tensor:
        """`shift / Λ` times `pressure`."""
        return self._divide([pressure * self.inverse.shift], self._ratios, accuracy).tensor

    def precondition(
        self, pressure: Tensor, error: float, dragged: Tensor | None = None
    ) -> list[Tensor]:
        """The terms of the preconditioned `pressure`, to an absolute error."""
        terms = [pressure]
        if self.inverse.shift:
            terms.append(dragged or self.dragged(pressure, Accuracy(0.0, error, self.max_rank)))
        for modes in self.inverse.slow_modes:
            axis, nothing = modes.axis, [None] * self.space.ndim
            across = (
                self.alternating[axis]
                if modes.mirrored
                else unit_vector(self.comm, self.space.modes[axis], 0)
            )
            part = contracted(pressure, replaced(nothing, axis, across)) * modes.weight
            if modes.mirrored:
                terms += [
                    part.mapped(a, functools.partial(_times_ratio, line, walls), line.axis.cells)
                    for a, (line, walls) in enumerate(
                        zip(self.space.lines, self.problem.wall_space.lines, strict=True)
                    )
                    if a != axis
                ]
            else:
                accuracy = Accuracy(0.0, error, self.max_rank)
                terms.append(self._divide([part], self._ratios, accuracy).tensor)
        return self.without_kernel(terms) if self.inverse.slow_modes and self.alternating else terms

    @functools.cached_property
    def _ratios(self) -> Divisor:
        return self.space.sum_of_ratios()

    def _divergence(
        self, views: Sequence[Tensor], error: float, with_data: bool
    ) -> tuple[list[Tensor], float]:
        accuracy = Accuracy(0.0, error / math.sqrt(self.space.ndim), self.max_rank)
        fluxes, errors = [], []
        for component in self.problem.components:
            terms = _tensors(component.flux_terms()) if with_data else []
            if views:
                terms.append(views[component.axis].scaled(component.gradient_squared))
            flux = self._divide(terms, component.laplacian, accuracy)
            del terms
            errors.append(flux.error)
            fluxes.append(
                self._convert(
                    flux.tensor, component.flux_space.lines, self.space.lines, overwrite=True
                )
            )
        return fluxes, math.hypot(*errors)

    def _divide(
        self, terms: Sequence[Tensor], divisor: Divisor, accuracy: Accuracy
    ) -> Approximation:
        if not terms:
            return Approximation(constant(self.comm, divisor.shape, 0.0), 0.0, 0.0)
        return cross(Quotient(terms, divisor), replace(accuracy, insists=self.insists))

    def _convert(
        self, spectrum: Tensor, old: Sequence[Line], new: Sequence[Line], overwrite: bool = False
    ) -> Tensor:
        for axis, (source, target) in enumerate(zip(old, new, strict=True)):
            if source != target:
                change = functools.partial(change_basis, source, target)
                spectrum = spectrum.mapped(axis, change, source.axis.cells, overwrite)
        return spectrum

    def _alternating(self, axis: int) -> Array:
        """Own rows of the spectrum of the unit vector that alternates along an axis."""
        cells = self.space.modes[axis]
        values = (1.0 - 2 * (self.space.own_modes(axis) % 2)) / math.sqrt(cells)
        return map_columns(
            self.comm, values[:, None], cells, self.space.lines[axis].forward, cells
        )[:, 0]


def _tensors(terms: Sequence[Term]) -> list[Tensor]:
    tensors = low_rank(terms)
    assert tensors is not None, "only the dense path has data on the whole grid"
    return tensors


def _times_ratio(line: Line, walls: Line, columns: Array) -> Array:
    ratios = finite_ratios(walls.ratio(np.arange(len(columns))))
    return change_basis(walls, line, ratios[:, None] * change_basis(line, walls, columns))
