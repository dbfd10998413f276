"""The discrete equations of a flow, as stencils, forms and loads.

Inertia is the difference of the fluxes of momentum, each the product of two means of neighbours.
That is central, and conserves momentum.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping

from mpilr import limits
from mpilr.arrays import replaced
from mpilr.case.model import Case
from mpilr.case.sampling.sampler import DATA_ACCURACY, Sampler
from mpilr.control.run import Run
from mpilr.engines.adaptive.projection import Form
from mpilr.equations.flow.data import FlowData
from mpilr.equations.flow.spaces import pressure_space
from mpilr.grid.axis import COMPONENTS
from mpilr.grid.space import on_wall
from mpilr.operators.coefficients import sampled
from mpilr.operators.staggering import Staggering
from mpilr.operators.stencil import Stencil, Stencils, along_axis, applied, end_stencil
from mpilr.tensor import slabs
from mpilr.tensor.hadamard import multiplied
from mpilr.tensor.skeleton import Accuracy
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import Tensor
from mpilr.values.extrema import rough_magnitude
from mpilr.values.shared import shared_term
from mpilr.values.terms import TermSum

# The transposes of the stencils, times the term.
Source = tuple[Stencils, Term]


class FlowProblem(FlowData):
    """With the pressure `p`, and `κ` at most `inertia`, the residual of component `c` is

        loads[c] - drag[c] u_c + slopeᵀ (p - difference u_c) - Σ_a viscous[c, a] u_c
        + κ (inflow[c] + expansion[c] u_c + Σ_a gaining[c, a]ᵀ flux[c, a]),

    where `flux[c, a]` is `passing[c, a] u_c` times `passing[a, c] u_a`. All is collective.
    """

    def __init__(self, case: Case, sampler: Sampler, run: Run, may_split: bool) -> None:
        space = pressure_space(sampler.comm, case)
        floor = case.viscosity / max(axis.length for axis in case.axes) ** 2
        self.resistance = sampled(
            sampler, case.coefficient("shift"), space.points, space, "not negative", floor
        )
        super().__init__(case, sampler, run, self.resistance.most, may_split)
        self.inertia, self.axes = case.density / case.viscosity, range(case.ndim)
        self.lines = [
            Staggering(self.comm, self.spaces[a].lines[a], self.wall_space.lines[a])
            for a in self.axes
        ]
        self.divergence = self.balanced_divergence(run)
        self.guess = {
            name: sampler.sample(value, space.points, space).term(self.comm)
            for name, value, space in zip(COMPONENTS, case.initial, self.spaces, strict=False)
        }
        self.walls = [list(self._on_walls(c, c)) for c in self.axes]  # the given normal velocities
        self.loads = [list(self._loads(c)) for c in self.axes]
        self.inflow = [list(self._inflow(c)) if self.inertia else [] for c in self.axes]
        drag = [self.resistance.term * (1 / case.viscosity)] * bool(self.resistance.most)
        self.drag = [self._forms(c, drag) for c in self.axes]
        self.expansion = [self._forms(c, self.divergence * bool(self.inertia)) for c in self.axes]

        self.viscous: dict[tuple[int, int], tuple[Stencils, Stencils]] = {}  # (test, trial)
        self.passing = {(c, c): self.along(c, x.passing) for c, x in enumerate(self.lines)}
        self.gaining = {(c, c): self.along(c, x.gaining) for c, x in enumerate(self.lines)}
        for (c, own), (a, other) in itertools.permutations(enumerate(self.lines), 2):
            trial = self.along(a, other.shear)
            self.viscous[c, a] = replaced(trial, c, own.weighting), trial
            self.passing[c, a] = replaced(self.along(c, own.inner), a, other.between)
            self.gaining[c, a] = replaced(self.along(c, own.inner), a, other.across)

    def along(self, axis: int, stencil: Stencil) -> Stencils:
        return along_axis(stencil, axis, self.case.ndim)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """`flux[c, a]` is `flux[a, c]`, so these are all."""
        return list(itertools.combinations_with_replacement(self.axes, 2))

    @property
    def size(self) -> float:
        """The 2-norm of a field of ones."""
        return math.sqrt(math.prod(self.case.cells))

    def peaks(self, fields: Mapping[str, Term]) -> list[float]:
        """About the largest speed of each component, in any `fields` or on the walls."""
        found = []
        for name, space, faces in zip(COMPONENTS, self.spaces, self.faces, strict=False):
            parts = [(fields[name], space.points)] if fields else []
            parts += [(term, data.points) for data in faces.values() for term in data.terms]
            sums = (TermSum([shared_term(*part)]) for part in parts)
            found.append(max((rough_magnitude(self.comm, values) for values in sums), default=0.0))
        return found

    def _on_walls(self, c: int, axis: int) -> Iterator[Tensor]:
        """The data of component `c` on the faces across `axis`, on its nearest points."""
        for side in (0, 1):
            if data := self.faces[c].get((axis, side)):
                yield from (on_wall(t, axis, side, self.spaces[c].points) for t in data.tensors)

    def _loads(self, c: int) -> Iterator[Source]:
        test = self.along(c, self.lines[c].weighting)
        yield from ((test, term) for term in self.forces(c))
        for a, line in enumerate(self.case.axes):
            if a != c:
                yield from ((test, term * (2 / line.step**2)) for term in self._on_walls(c, a))

    def _inflow(self, c: int) -> Iterator[Source]:
        """The momentum that a flow through a wall brings along that wall."""
        own, accuracy = self.lines[c], Accuracy(DATA_ACCURACY, 0.0, limits.RANK)
        for (a, side), sliding in self.faces[c].items():
            normal, line = self.faces[a][a, side], self.case.axes[a]
            if a == c or not (sliding.terms and normal.terms):
                continue
            product, _ = multiplied(
                applied(self.along(c, own.inner), sliding.terms[0]),
                applied(self.along(c, own.between), normal.terms[0]),
                accuracy,
            )
            trace = end_stencil(self.comm, line.cells, side)
            test = replaced(self.along(c, own.inner), a, trace)
            yield test, product.tensor * ((1 - 2 * side) / line.step)

    def _forms(self, c: int, terms: list[Term]) -> list[Form]:
        """The product of component `c` with a sum that is given on the centres."""
        if not terms:
            return []
        plain = (None,) * self.case.ndim
        whole = slabs.total(terms)
        return [Form(plain, applied(self.along(c, self.lines[c].to_nodes), whole), plain)]
