"""A linear equation for one field, and its Galerkin problem in a product of bases."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpilr.arrays import EPSILON, Array
from mpilr.engines.adaptive.residual import Residual
from mpilr.engines.adaptive.scalar.nearest_blocks import NearestBlocks
from mpilr.engines.adaptive.system import Iterate, SmallSystem, SortedSystem
from mpilr.linear.drift import drift_of, swept_gmres
from mpilr.linear.krylov import MOST_ITERATIONS, Solved, conjugate_gradients, gmres
from mpilr.linear.separable import Separable, sum_of_inverses
from mpilr.parallel.comm import Comm
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_rows
from mpilr.tensor import cores
from mpilr.tensor.skeleton import Accuracy

# What the solve that probes for ill-conditioning leaves of its residual.
PROBING_ACCURACY = 1e-4
# How much further the small solve goes in a pass that may be the last.
LAST_ACCURACY = 1e-3
# What GMRES adds to an iteration, in products of the small array with a square matrix.
GMRES_PRODUCTS = 8
# The same for the iterations inside the inverse of a medium of blocks.
BLOCK_PRODUCTS = 60
# The operations that take as long as a product does, however small it is.
CALL_WORK = 3e5


@dataclass(frozen=True)
class LinearEquation:
    """The `system`, whose operator also has `anchor` times the projector on the constant."""

    system: SortedSystem
    anchor: float
    preconditioners: Sequence[Separable]  # their inverses are added
    blocks: NearestBlocks | None  # preconditions in their place, and splits the columns
    inverses: Sequence[Separable]  # with which the residual is sketched
    spread: float  # by how much the error may exceed what the inverses make of the residual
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
    """The equation in orthonormal bases. All methods without an underscore are collective."""

    def __init__(self, equation: LinearEquation, iterate: Iterate, residual: Residual) -> None:
        self.equation, self.bases, self.core = equation, iterate.bases["u"], iterate.cores["u"]
        self.team = cores.Team(self.bases.comm, self.bases.shape)
        self._system = SmallSystem(equation.system, iterate, {"u": residual}, self.team.comm)
        self._inverse: Callable[[Comm, Array], Array]
        self._krylov: Callable[..., Solved] = (
            conjugate_gradients if equation.is_symmetric else gmres
        )
        if equation.blocks:
            self._inverse = equation.blocks.in_bases(self.bases)
        else:
            inverses = [operator.in_bases(self.bases) for operator in equation.preconditioners]
            self._inverse = lambda team, part: sum_of_inverses(team, inverses, part)
            first, *others = equation.preconditioners
            if not others and (drift := drift_of(first, inverses[0], self.bases)):
                sweep = functools.partial(drift, self.team.comm)
                self._krylov = functools.partial(swept_gmres, sweep)

    @property
    def work(self) -> float:
        """About the floating-point operations of one iteration. Local."""
        shape = self.bases.shape
        products = self._system.products + 2 * len(shape) * len(self.equation.preconditioners)
        if self.equation.blocks:
            products += BLOCK_PRODUCTS
        if not self.equation.is_symmetric:
            products += GMRES_PRODUCTS
        return products * (2.0 * float(np.prod(shape)) * max(shape) + CALL_WORK)

    def correct(self, small: float, most: int) -> Correction:
        """A correction that comes out below `small` may be the last, and is solved for further."""
        team = self.team.comm
        solve = functools.partial(self._krylov, team, self._apply, self._precondition)

        def corrected() -> Correction:
            own, (rhs,) = self.core[own_rows(team, len(self.core))], self._system.residual()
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
            if team.is_root:
                uniform.flat[0] = 1.0
            answer, _, is_solved = self._krylov(
                team, self._apply, self._precondition, uniform, PROBING_ACCURACY, MOST_ITERATIONS
            )
            expected = cores.norm(team, self._precondition(uniform))
            return cores.norm(team, answer) / expected if is_solved else 1 / EPSILON

        return self.team.run(ratio)

    def _apply(self, part: Array) -> Array:
        (image,) = self._system.apply([part])
        if self.team.comm.is_root:
            image.flat[0] += self.equation.anchor * part.flat[0]
        return image

    def _precondition(self, part: Array) -> Array:
        return self._inverse(self.team.comm, part)
