"""The viscous stress `viscosity (∇u + ∇uᵀ)`, where the viscosity varies.

Normal stresses lie on the cells. A shear stress lies on the edges, with the harmonic mean of the
viscosities of the fluid cells round each. The shear rate is taken on the cells, from the mean
strain of their edges.
"""

from __future__ import annotations

import copy
import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from mpilr.arrays import Array
from mpilr.equations.flow.viscosity import Entries, FluidState, Viscosity
from mpilr.operators.coefficients import approximated, quotient
from mpilr.operators.stencil import Stencils, along_axis, applied, end_stencil
from mpilr.operators.system import LINK, ChainRule, Form, Load, Operand
from mpilr.tensor import rounding, slabs
from mpilr.tensor.piecewise import Map, Piecewise
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import Tensor

if TYPE_CHECKING:
    from mpilr.equations.flow.problem import FlowProblem

# Of the coefficients in the Jacobian, whose error only slows Newton's method.
TANGENT_ACCURACY = 2e-3

Fields = Mapping[str, Term]


def _product(*factors: Array) -> Array:
    return functools.reduce(np.multiply, factors)


class Stress:
    """For the unknown `fields`; a field that is missing is taken to be typical.

    Its terms are over the problem's viscosity, and so is `viscosity`. All is collective.
    """

    def __init__(
        self, problem: FlowProblem, medium: Viscosity, fields: Fields, accuracy: float
    ) -> None:
        self._problem, self._medium, self._fields = problem, medium, fields
        self._lines, self._maps = problem.lines, problem.medium.maps
        self._pairs = list(itertools.combinations_with_replacement(problem.axes, 2))
        self._state = self._fluid_state(accuracy)
        found = medium.at(self._state, accuracy)
        self.viscosity = found * (1 / problem.case.viscosity)
        self._field = found.term if medium.laws else medium.given
        self._accuracy = accuracy * found.least / found.most if medium.laws else 0.0
        self._means: dict[tuple[int, ...], Term] = {}

    def for_data(self, problem: FlowProblem) -> Stress:
        """The same viscosity, for the walls of another moment. Local."""
        other = copy.copy(self)
        other._problem = problem
        return other

    def mean(self, *axes: int) -> Term:
        """The viscosity on the points that are nodes along those axes."""
        if not axes:
            return self.viscosity.term
        if (axes := tuple(sorted(axes))) not in self._means:
            self._means[axes] = self._harmonic_mean(axes) * (1 / self._problem.case.viscosity)
        return self._means[axes]

    def _harmonic_mean(self, axes: Sequence[int]) -> Term:
        def around(field: Map) -> list[Map]:
            found = [field]
            for axis in axes:
                found = [side for part in found for side in self._sides(part, axis)]
            return found

        count, is_wet = 2 ** len(axes), self._medium.is_wet

        def harmonic(*values: Array) -> Array:
            weights = [np.rint(x) for x in values[count:]] or [np.ones(())] * count
            is_dry = functools.reduce(np.add, weights) == 0
            weights = [np.where(is_dry, 1.0, weight) for weight in weights]
            fluidity = functools.reduce(np.add, map(quotient, weights, values[:count]))
            return quotient(functools.reduce(np.add, weights), fluidity)

        parts = [*around(self._field), *(around(is_wet) if is_wet else ())]
        if self._accuracy:
            terms = list(map(self._maps.compact, parts))
            return approximated(harmonic, terms, self._accuracy, "viscosity")
        return self._maps.term(self._maps.apply(harmonic, *parts))

    def _sides(self, field: Map, axis: int) -> Sequence[Map]:
        line = self._lines[axis]
        if isinstance(field, Piecewise):
            return field.beside_nodes(axis, line.axis.periodic)
        return [applied(along_axis(side, axis, field.ndim), field) for side in line.sides]

    def _form(self, c: int, a: int, coefficient: Term, trials: Sequence[Operand]) -> Form:
        """That of the stress on component `c` across axis `a`, and of its twin."""
        lines, component = self._lines, self._problem.component
        tests = [component(c, {c: lines[c].slope})]
        if c != a:
            tests = [
                component(k, {k: lines[k].weighting, other: lines[other].sliding_test})
                for k, other in ((c, a), (a, c))
            ]
        return Form(
            tests[0],
            coefficient,
            trials[0],
            key="viscosity",
            more_tests=tuple(tests[1:]),
            more_trials=tuple(trials[1:]),
            is_passing=bool(self._medium.laws),
            is_stress=trials[0].field != "T",
        )

    def _strain(self, c: int, a: int, on_cells: bool = False) -> list[Operand]:
        """What adds up to `∂u/∂x`, or to `∂u/∂y + ∂v/∂x`."""
        lines, component = self._lines, self._problem.component
        if c == a:
            return [component(c, {c: lines[c].difference})]
        return [
            component(k, {k: lines[k].to_centres, other: lines[other].centred_slope})
            if on_cells
            else component(k, {other: lines[other].sliding_slope})
            for k, other in ((c, a), (a, c))
        ]

    def forms(self) -> Iterator[Form]:
        for c, a in self._pairs:
            coefficient = self.mean() * 2 if c == a else self.mean(c, a)
            yield self._form(c, a, coefficient, self._strain(c, a))

    def loads(self) -> Iterator[Load]:
        """From the walls that slide, and from a divergence at a pressure face."""
        problem = self._problem
        for c, line in enumerate(self._lines):
            for (a, side), data in problem.faces[c].items():
                if a != c and data.terms:
                    pull = 2 / problem.case.axes[a].step ** 2
                    yield self._on_face(self.mean(c, a), c, a, side, data.terms[0] * pull)
            for side in (-end for end in line.openings):
                for term in problem.openings.on_face(problem.source, c, side, 1):
                    pull = 4 * (2 * side - 1) / line.axis.step
                    yield self._on_face(self.mean(), c, c, side, term * pull)

    def _on_face(self, viscosity: Term, c: int, axis: int, side: int, strain: Term) -> Load:
        problem, ndim = self._problem, viscosity.ndim
        near = along_axis(end_stencil(problem.comm, viscosity.shape[axis], side), axis, ndim)
        stress = self._maps.product(applied(near, viscosity), strain)
        end = end_stencil(problem.comm, problem.spaces[c].points[axis].count, side)
        if axis == c:  # The node has half a cell.
            return Load(problem.component(c, {c: end}), stress * 0.5)
        return Load(problem.component(c, {c: self._lines[c].weighting, axis: end}), stress)

    @functools.cached_property
    def _strains(self) -> dict[tuple[int, int], Term]:
        """Where the stresses lie, and with what the walls add."""
        problem, found = self._problem, {}
        for c, a in self._pairs:
            terms = [applied(x.stencils, self._fields[x.field]) for x in self._strain(c, a)]
            for k, other in ((c, a), (a, c)) if c != a else ():
                for side in (0, 1):
                    if (data := problem.faces[k].get((other, side))) and data.terms:
                        end = end_stencil(problem.comm, self._lines[other].nodes, side).transposed
                        slope = (4 * side - 2) / problem.case.axes[other].step
                        terms.append(
                            applied(along_axis(end, other, len(self._lines)), data.terms[0] * slope)
                        )
            found[c, a] = slabs.total(terms)
        return found

    def _to_cells(self, c: int, a: int) -> Stencils:
        return tuple(x.to_centres if k in (c, a) else None for k, x in enumerate(self._lines))

    def _fluid_state(self, accuracy: float) -> FluidState:
        state, heat = self._medium.typical_state(self._medium.typical["T"]), self._problem.heat
        if heat and "T" in self._fields and self._medium.depends_on("T"):
            state = state._replace(temperature=heat.temperature(self._fields["T"]))
        if "u" not in self._fields or not self._medium.depends_on("shear_rate"):
            return state
        strains = []
        for (c, a), strain in self._strains.items():
            term = strain * math.sqrt(2) if c == a else self._shear_on_cells(c, a)
            if isinstance(term, Tensor):
                term = rounding.rounded([term], accuracy / 10).tensor
            strains.append(term)
        return state._replace(strains=strains)

    def _shear_on_cells(self, c: int, a: int) -> Term:
        """A solid's surface is half as far from a cell's centre as the held node behind it."""
        terms, is_wet = [applied(self._to_cells(c, a), self._strains[c, a])], self._medium.is_wet
        for k, other in ((c, a), (a, c)) if is_wet else ():
            assert is_wet
            line, name = self._lines[other], self._problem.components[k]
            to_nodes, slope = (
                along_axis(x, other, len(self._lines))
                for x in (line.mean_of_sides, line.difference)
            )
            away = applied(slope, applied(to_nodes, self._maps.term(is_wet)))
            sliding = applied(
                along_axis(self._lines[k].to_centres, k, away.ndim), self._fields[name]
            )
            terms.append(self._maps.product(away, sliding))
        return slabs.total(terms)

    @property
    def _tangent_accuracy(self) -> float:
        return TANGENT_ACCURACY * math.sqrt(self.viscosity.least / self.viscosity.most)

    def tangents(self, boldness: float) -> Iterator[Form]:
        """That share of what a change of the temperature does to the stresses."""
        heat, medium = self._problem.heat, self._medium
        if not (boldness and heat and medium.depends_on("T") and self._fields.keys() >= {"u", "T"}):
            return
        slope = medium.function_of(lambda x: x.warming(heat.span), self._state, TANGENT_ACCURACY)
        for (c, a), strain in self._strains.items():
            stencils = tuple(
                line.mean_of_sides if c != a and k in (c, a) else None
                for k, line in enumerate(self._lines)
            )
            factors = (
                self.mean() * 2 if c == a else self.mean(c, a),
                strain,
                applied(stencils, slope),
            )
            term = approximated(_product, factors, self._tangent_accuracy, "viscosity")
            yield self._form(c, a, term * (boldness / heat.unit), [Operand("T", stencils)])

    def chain_rule(self, boldness: float) -> ChainRule | None:
        """The same for the shear rate. Where the fluid thins, only that share of it is taken."""
        medium, causes, effects = self._medium, [], []
        if not (medium.depends_on("shear_rate") and "u" in self._fields):
            return None
        link, accuracy = Operand(LINK, (None,) * len(self._lines)), self._tangent_accuracy

        def cause(number: int, entries: Entries) -> Array:
            relative = entries.viscosity / self._problem.case.viscosity
            return np.sqrt(np.abs(relative)) * entries.strains[number] / entries.rate

        def effect(number: int, entries: Entries) -> Array:
            slope = entries.thickening
            return cause(number, entries) * np.where(slope > 0, slope, boldness * slope.clip(-1))

        for number, (c, a) in enumerate(self._pairs):
            first, *more = self._strain(c, a, on_cells=True)
            there, back = (
                medium.function_of(functools.partial(part, number), self._state, accuracy)
                * (math.sqrt(2) if c == a else 1.0)
                for part in (cause, effect)
            )
            causes.append(Form(link, there, first, more_trials=tuple(more)))
            effects.append(Form(first, back, link, more_tests=tuple(more)))
        return ChainRule(causes, effects)
