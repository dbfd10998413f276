"""A linear equation for one field, and its Galerkin problem in a product of bases."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpilr.arrays import EPSILON, Array
from mpilr.engines.adaptive.projection import Form, Forms, kronecker_sum, merged
from mpilr.engines.adaptive.quadrature import QUADRATURE_PRODUCTS, SampledForm
from mpilr.engines.adaptive.residual import Load, tested_loads
from mpilr.linear.krylov import MOST_ITERATIONS, conjugate_gradients, gmres
from mpilr.linear.separable import Separable, sum_of_inverses
from mpilr.operators.stencil import Bases
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_rows
from mpilr.tensor import cores
from mpilr.tensor.skeleton import Accuracy
from mpilr.tensor.tucker import Tensor

# What the solve that probes for ill-conditioning leaves of its residual.
PROBING_ACCURACY = 1e-4
# How much further the small solve goes in a pass that may be the last.
LAST_ACCURACY = 1e-3
# What GMRES adds to an iteration, in products of the small array with a square matrix.
GMRES_PRODUCTS = 8


@dataclass(frozen=True)
class LinearEquation:
    """`Σ forms + anchor * (the projector on the constant)`, times the field, is `Σ loads`."""

    inside: Forms
    on_walls: Forms
    # The walls' forms with their loads. Both are huge, so their difference is taken first.
    walls: Sequence[tuple[Form, Tensor]]
    loads: Sequence[Load]  # all others
    anchor: float
    preconditioners: Sequence[Separable]  # their inverses are added
    scouts: Sequence[Separable]  # with which the residual is surveyed
    spread: float  # by how much the error may exceed what the scouts make of the residual
    # With advection, polynomials of up to this degree join the bases. With none it is zero.
    smooth_degree: int
    is_delicate: bool  # whether round-off could come near the tolerance
    product_accuracy: Accuracy
    small_accuracy: float  # what the small solve leaves of its residual

    @property
    def is_symmetric(self) -> bool:
        return not self.smooth_degree


class Correction(NamedTuple):
    core: Array  # of the corrected field
    size: float
    iterations: int
    is_solved: bool


class SmallProblem:
    """The equation in orthonormal `bases`. All methods without an underscore are collective."""

    def __init__(self, equation: LinearEquation, bases: Bases) -> None:
        self.equation, self.bases, self.team = equation, bases, cores.Team(bases.comm, bases.shape)
        self._inside, on_walls = (
            merged(term for form in forms.exact for term in form.projected(bases, bases))
            for forms in (equation.inside, equation.on_walls)
        )
        self._terms = merged([*self._inside, *on_walls])
        sampled = [*equation.inside.sampled, *equation.on_walls.sampled]
        self._sampled = [SampledForm(form, bases) for form in sampled]
        self._inverses = [operator.in_bases(bases) for operator in equation.preconditioners]

    @property
    def work(self) -> float:
        """About the floating-point operations of one iteration. Local."""
        shape = self.bases.shape
        products = sum(matrix is not None for term in self._terms for matrix in term)
        products += 2 * len(shape) * len(self._inverses)
        products += QUADRATURE_PRODUCTS[len(shape)] * len(self._sampled)
        products += GMRES_PRODUCTS * (not self.equation.is_symmetric)
        return 2.0 * products * float(np.prod(shape)) * max(shape)

    def correct(self, core: Array, loads: Sequence[Load], small: float, most: int) -> Correction:
        """`loads` hold all of the residual but the exact forms inside.

        A correction that comes out below `small` may be the last, and is solved for further.
        """
        team, rows = self.team.comm, [load.rows(self.bases) for load in loads]
        krylov = conjugate_gradients if self.equation.is_symmetric else gmres
        solve = functools.partial(krylov, team, self._apply, self._precondition)

        def corrected() -> Correction:
            own = core[own_rows(team, len(core))]
            rhs = tested_loads(team, loads, rows) - kronecker_sum(team, self._inside, own)
            change, count, is_solved = solve(rhs, self.equation.small_accuracy, most)
            if is_solved and cores.norm(team, change) < small:
                # What a loose solve leaves in the smooth modes may exceed a rough correction.
                rest = solve(rhs - self._apply(change), LAST_ACCURACY, min(most, 100 + 3 * count))
                change, count = change + rest.solution, count + rest.iterations
            size = cores.norm(team, change)
            return Correction(gathered(team, own + change), size, count, is_solved)

        return self.team.run(corrected)

    def amplification(self) -> float:
        """How far the answer to a uniform source exceeds the preconditioner's.

        Flow that enters through a wall which does not hold `u` makes this exponentially large.
        """
        team, (length, *others) = self.team.comm, self.bases.shape

        def ratio() -> float:
            rows = own_rows(team, length)
            uniform = np.zeros((rows.stop - rows.start, *others))
            uniform.flat[: team.is_root] = 1.0
            answer, _, is_solved = gmres(
                team, self._apply, self._precondition, uniform, PROBING_ACCURACY, MOST_ITERATIONS
            )
            expected = cores.norm(team, self._precondition(uniform))
            return cores.norm(team, answer) / expected if is_solved else 1 / EPSILON

        return self.team.run(ratio)

    def _apply(self, part: Array) -> Array:
        image = kronecker_sum(self.team.comm, self._terms, part)
        for form in self._sampled:
            image = image + form(self.team.comm, part)
        if self.team.comm.is_root:
            image.flat[0] += self.equation.anchor * part.flat[0]
        return image

    def _precondition(self, part: Array) -> Array:
        return sum_of_inverses(self.team.comm, self._inverses, part)
