"""Sums over a long axis from a few points, for products in the small problem.

The axis is cut into strata, narrow where the columns have detail, with three discrete Gauss points
in each. The rule's error only slows the passes, since each starts from the true residual.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from mpilr.arrays import Array
from mpilr.case.model import Settings
from mpilr.engines.adaptive.interpolation import Interpolation, normalised
from mpilr.engines.adaptive.projection import FEW_PRODUCTS, Forms, exact_forms, product_count
from mpilr.errors import GaveUp
from mpilr.operators.stencil import Bases
from mpilr.operators.system import Form
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_indices, own_rows
from mpilr.tensor import cores, dense
from mpilr.tensor.function import is_jagged
from mpilr.tensor.quotient import stratum_sums
from mpilr.tensor.rounding import rounded
from mpilr.tensor.strata import leverage_strata
from mpilr.tensor.tucker import Tensor

# Strata for each column. A form that sets the energy needs more: where the rule understates that
# by half, the passes diverge.
DENSITY, SYMMETRIC_DENSITY, SPARE_STRATA = 0.8, 1.8, 6
# By the number of axes: an axis of so few points is summed over all of them.
EXACT_LENGTH = {2: 260, 3: 50}
# What a form costs this way, in products of the small array with a square matrix.
QUADRATURE_PRODUCTS = {2: 17, 3: 49}
# A coefficient with jumps, which quadrature would smear, is projected exactly up to so many
# products; or up to the second number, if no dense path could take over.
JAGGED_PRODUCTS, MOST_PRODUCTS = 40, 400


def sorted_forms(forms: Sequence[Form], cells: Sequence[int], settings: Settings) -> Forms:
    """Into those to project and those to sample. Collective."""
    exact, sampled = [], []
    is_summed = max(cells) <= EXACT_LENGTH[len(cells)] or settings.is_whole_grid
    for form in forms:
        coefficient = form.coefficient
        assert isinstance(coefficient, Tensor)
        count = product_count(coefficient)
        is_smeared = form.test == form.trial and 1 not in coefficient.shape and not is_summed
        if count > FEW_PRODUCTS and not (is_smeared and is_jagged(coefficient)):
            sampled.append(form)
        elif count <= (JAGGED_PRODUCTS if settings.has_fallback else MOST_PRODUCTS):
            exact += exact_forms(form)
        else:
            raise GaveUp("its jumps take too many products of profiles", form.key)
    return Forms(exact, sampled)


class Rule:
    """For products of the given columns, of which each process has its rows. Collective."""

    def __init__(
        self, comm: Comm, blocks: Sequence[Array], length: int, ndim: int, density: float
    ) -> None:
        count = round(density * max(block.shape[1] for block in blocks)) + SPARE_STRATA
        edges = np.array([0, length])
        is_exact = length <= max(3 * count, EXACT_LENGTH[ndim])
        if not is_exact:
            edges = leverage_strata(comm, [_whitened(comm, b) for b in blocks], length, count)
        narrow = np.flatnonzero((np.diff(edges) == 2) | is_exact)
        self._edges = np.unique(
            np.concatenate([edges, *(np.arange(*edges[k : k + 2]) for k in narrow)])
        )
        self._comm, self._length = comm, length
        width = np.diff(self._edges).astype(float)
        self._is_point = np.array([width > 1, width > 0, width > 1]).T
        self._spread, self._width = (width**2 - 1) / 12, width
        self._reach = np.sqrt(np.maximum(3 * width**2 - 7, 1) / 20)
        outer = width * self._spread / (2 * self._reach**2)
        self.weights = np.array([outer, width - 2 * outer, outer]).T[self._is_point]

    def __call__(self, part: Array) -> Array:
        """The columns at the points, from the parabola that fits them best in each stratum."""
        comm, edges, mine = self._comm, self._edges, own_indices(self._comm, self._length)
        stratum = np.searchsorted(edges, mine, side="right") - 1
        x = mine - (edges[stratum] + edges[stratum + 1] - 1) / 2
        polynomials = np.array([np.ones_like(x), x, x**2 - self._spread[stratum]])
        sums = comm.sum(stratum_sums(part, polynomials, edges - own_rows(comm, self._length).start))
        width, spread = self._width, self._spread
        squares = np.maximum([width, width * spread, width * spread * (width**2 - 4) / 15], 0.1)
        x = self._reach * np.array([[-1.0], [0.0], [1.0]])
        at_points = np.array([np.ones_like(x), x, x**2 - spread]) / squares[:, None]
        return np.einsum("kps,ksc->spc", at_points, sums)[self._is_point]


def _whitened(comm: Comm, block: Array) -> Array:
    """Roughly orthonormal columns of the same span, which is enough to place the strata."""

    def weights(gram: Array) -> Array:
        scale = np.maximum(gram.diagonal(), 1e-300) ** -0.5
        values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
        return scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-12))

    return block @ comm.on_root(weights, comm.sum(block.T @ block))


class SampledForm:
    """A form on a few points. Collective on construction; calls are for the team.

    With an `accuracy` they are those of an interpolation, and else those of the quadrature.
    """

    def __init__(self, form: Form, bases: Bases, accuracy: float | None) -> None:
        coefficient, comm, self._rows = form.coefficient, bases.comm, []
        assert isinstance(coefficient, Tensor)
        density = SYMMETRIC_DENSITY if form.test == form.trial else DENSITY
        if accuracy:
            coefficient = rounded([coefficient]).tensor
        self._core, self._tests, self._trials = coefficient.core, [], []
        for axis, (factor, length) in enumerate(
            zip(coefficient.factors, coefficient.shape, strict=True)
        ):
            stencils = dict.fromkeys([form.test.stencils[axis], form.trial.stencils[axis]])
            blocks = [bases.under(axis, stencil) for stencil in stencils]
            if accuracy:
                pair = (
                    factor
                    * dense.slice_norms(coefficient.core, axis)
                    / dense.norm(coefficient.core),
                    normalised(comm, blocks[-1]),
                )
                points = Interpolation(comm, *pair, length, accuracy)
                self._rows.append(points.values(factor))
                self._tests.append(points.tested(blocks[0]))
                self._trials.append(points.values(blocks[-1]))
                continue
            rule = Rule(comm, [*blocks, factor], length, coefficient.ndim, density)
            values = list(map(rule, blocks))
            self._rows.append(rule(factor) * rule.weights[:, None])
            self._tests.append(np.ascontiguousarray(values[0].T))
            self._trials.append(values[-1])
        self._weights = functools.cache(lambda team: cores.expand(team, self._core, self._rows))

    def __call__(self, team: Comm, part: Array) -> Array:
        values = spread_out(team, part, self._trials)
        values *= self._weights(team)
        return cores.multiply_all(team, values, self._tests)


def spread_out(team: Comm, part: Array, matrices: Sequence[Array]) -> Array:
    """As `cores.multiply_all`, for matrices that enlarge, so the messages go first."""
    for axis, matrix in enumerate(matrices):
        part = cores.multiply(team, part, matrix, axis)
    return part
