"""Forms projected on bases, as sums of Kronecker products."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mpilr.arrays import EPSILON, Array, along, without
from mpilr.operators.stencil import Bases, weighted_product
from mpilr.operators.system import Form
from mpilr.parallel.comm import Comm
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_rows
from mpilr.tensor import dense, rounding, slabs
from mpilr.tensor.entrywise import uniform_columns, uniform_value
from mpilr.tensor.tucker import Tensor, constant, less_constant, summed

# A matrix for each axis, whose Kronecker product is meant. None stands for the identity,
# and after `with_diagonals`, a vector for a diagonal matrix.
Kronecker = list[Array | None]
# A coefficient of so few products is quicker to project exactly than by quadrature.
FEW_PRODUCTS = 8
# A matrix that is diagonal to this share is taken to be so. That can only slow the passes.
NEARLY_DIAGONAL = 1e-5


class ExactForm:
    """A form whose coefficient is a short sum of products. All is collective."""

    def __init__(self, form: Form, coefficient: Tensor) -> None:
        """`coefficient` is the form's, or a part of it."""
        self.form, self.comm = form, coefficient.comm
        self.test, self.trial = form.test.stencils, form.trial.stencils
        levels = uniform_columns(coefficient)
        core = dense.multiply_axes(
            coefficient.core, [None if x is None else x[None] for x in levels]
        )
        self.profiles = [
            _without_dust(self.comm, factor) if level is None else None
            for factor, level in zip(coefficient.factors, levels, strict=True)
        ]
        # For each product: on each axis, the weights of the profiles.
        self.products = self.comm.on_root(_products, core)

    def projected(self, tests: Bases, trials: Bases, weight: float = 1.0) -> list[Kronecker]:
        stacks: list[Array | None] = []
        for axis, profiles in enumerate(self.profiles):
            is_plain = profiles is None and self.test[axis] is None and self.trial[axis] is None
            if is_plain and tests.columns[axis] is trials.columns[axis]:  # They are orthonormal.
                stacks.append(None)
                continue
            left, right = tests.under(axis, self.test[axis]), trials.under(axis, self.trial[axis])
            weights = [None] if profiles is None else list(profiles.T)
            stacks.append(np.array([weighted_product(left, w, right) for w in weights]))
        sums = iter(summed(self.comm, [np.zeros(1), *(s for s in stacks if s is not None)])[1:])
        stacks = [None if stack is None else next(sums) for stack in stacks]
        terms = []
        for product in self.products:
            pairs = list(zip(product, stacks, strict=True))
            term: Kronecker = [None if s is None else np.tensordot(w, s, 1) for w, s in pairs]
            scale = weight * np.prod([w.item() for w, stack in pairs if stack is None])
            place = next((a for a, matrix in enumerate(term) if matrix is not None), 0)
            matrix = term[place]
            term[place] = scale * (np.eye(tests.shape[0]) if matrix is None else matrix)
            terms.append(term)
        return terms

    def fibres(
        self, axis: int, core: Array, trials: Bases, others: Sequence[Sequence[Array]]
    ) -> Array:
        """Own rows of the form times a field, tested on the other axes.

        `others` has, for each product and other axis, a row of its projection for each fibre.
        """
        values, profiles = trials.under(axis, self.trial[axis]), self.profiles[axis]
        weights = [dense.fibre_coefficients(core, rows, axis) for rows in others]
        shares = np.array([product[axis] for product in self.products]).T

        def part(k: int) -> Array:
            rows = values @ np.tensordot(shares[k], weights, 1)
            return rows if profiles is None else np.multiply(rows, profiles[:, [k]], out=rows)

        total, stencil = functools.reduce(np.add, map(part, range(len(shares)))), self.test[axis]
        return stencil.transposed(total) if stencil else total


class Forms(NamedTuple):
    exact: Sequence[ExactForm]
    sampled: Sequence[Form]  # by quadrature in the small problem, and by the cross in the residual


def _without_dust(comm: Comm, factor: Array) -> Array:
    """Round-off outside a block becomes zero, which the products can skip."""
    peaks = np.max(comm.allgather(np.abs(factor).max(axis=0, initial=0.0)), axis=0)
    return np.where(np.abs(factor) <= 8 * EPSILON * peaks, 0.0, factor)


def _products(core: Array) -> list[list[Array]]:
    products = []
    for unit, layer in zip(np.eye(len(core)), core, strict=True):
        if layer.ndim == 1:
            products.append([unit, layer])
            continue
        left, values, right = dense.svd(layer)
        for k in np.flatnonzero(values > EPSILON * dense.norm(layer)):
            products.append([unit, left[:, k] * values[k], right[k]])
    return products


def product_count(coefficient: Tensor) -> int:
    most = coefficient.ranks[0] * min(coefficient.ranks[1:]) ** (coefficient.ndim - 2)
    return min(most, int(np.count_nonzero(coefficient.core)))


def exact_forms(form: Form) -> list[ExactForm]:
    """A uniform background is split off where that lowers the ranks. Collective."""
    whole = form.coefficient
    assert isinstance(whole, Tensor)
    if whole.core.size == 1 and uniform_value(whole):
        return [ExactForm(form, whole)]
    signs = whole.comm.sum(np.array([float(np.any(factor < 0)) for factor in whole.factors]))
    if max(whole.ranks) > 1 and not signs.any():  # It was left unrounded, to keep its digits.
        return [ExactForm(form, whole)]
    level = whole.comm.broadcast(slabs.entries(whole, [np.zeros(1, int)] * whole.ndim).item())
    noise = 20 * EPSILON * rounding.norm([whole])
    rest, parts = rounding.rounded([less_constant(whole, level)], 0.0, noise).tensor, [whole]
    if not rest.core.any() or sum(rest.ranks) < sum(whole.ranks):
        parts = [constant(whole.comm, whole.shape, level), rest]
    return [ExactForm(form, part) for part in parts if part.core.any()]


def merged(terms: Iterable[Kronecker]) -> list[Kronecker]:
    """The same sum, with one term for all that act along a single axis."""
    single: dict[int, Kronecker] = {}
    others = []
    for term in terms:
        axes = [axis for axis, matrix in enumerate(term) if matrix is not None]
        if len(axes) > 1:
            others.append(term)
        elif (axis := axes[0]) in single:
            single[axis][axis] = np.add(single[axis][axis], term[axis])  # type: ignore[arg-type]
        else:
            single[axis] = list(term)
    return [*single.values(), *others]


def with_diagonals(terms: Iterable[Kronecker], free: Sequence[Array]) -> list[Kronecker]:
    """The same sum for the `free` columns of each axis, where it is quicker to apply."""

    def diagonal(matrix: Array | None, is_free: Array) -> Array | None:
        if matrix is None:
            return None
        block = matrix[np.ix_(is_free, is_free)]
        sizes = np.sqrt(np.abs(block.diagonal()))
        off_diagonal = np.abs(block - np.diag(block.diagonal()))
        is_diagonal = (off_diagonal <= NEARLY_DIAGONAL * np.outer(sizes, sizes)).all()
        return matrix.diagonal().copy() if is_diagonal else matrix

    return [list(map(diagonal, term, free)) for term in merged(terms)]


def kronecker_sum(team: Comm, terms: Sequence[Kronecker], part: Array) -> Array:
    """The sum of the terms, times an array in slabs. Collective.

    The array is gathered once at most, which is quicker than an exchange for each term.
    """
    total, whole = np.zeros_like(part), functools.cache(lambda: gathered(team, part))
    for first, *others in terms:
        product = part
        if first is not None:
            own = first[own_rows(team, len(first))]
            product = _times(part if own.ndim == 1 else whole(), own, 0)
        for axis, matrix in enumerate(others, 1):
            product = product if matrix is None else _times(product, matrix, axis)
        total += product
    return total


def _times(array: Array, matrix: Array, axis: int) -> Array:
    if matrix.ndim == 1:
        return array * along(matrix, axis, array.ndim)
    return dense.multiply_axis(array, matrix, axis)


def other_rows(term: Sequence[Array | None], axis: int, through: Sequence[Array]) -> list[Array]:
    matrices = without(term, axis)
    return [matrix[rows] for matrix, rows in zip(matrices, through, strict=True)]
