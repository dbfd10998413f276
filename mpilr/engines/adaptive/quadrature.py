"""Sums over a long axis from a few points, for products in the small problem.

The axis is cut into strata, narrow where the columns have detail, with three discrete Gauss points
in each. The rule's error only slows the passes, since each starts from the true residual.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from mpilr.arrays import Array
from mpilr.case.model import Settings
from mpilr.engines.adaptive.interpolation import Interpolation, normalised
from mpilr.engines.adaptive.projection import FEW_PRODUCTS, Forms, exact_forms, product_count
from mpilr.errors import GaveUp
from mpilr.operators.stencil import Bases
from mpilr.operators.system import ChainRule, Form, Operand
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_indices, own_rows
from mpilr.tensor import cores, dense
from mpilr.tensor.function import is_jagged
from mpilr.tensor.quotient import stratum_sums
from mpilr.tensor.rounding import rounded
from mpilr.tensor.slabs import as_tensor
from mpilr.tensor.strata import leverage_strata
from mpilr.tensor.tucker import Tensor

# Strata for each column. A form that sets the energy needs more: where the rule understates that
# by half, the passes diverge.
DENSITY, SYMMETRIC_DENSITY, SPARE_STRATA = 0.8, 1.8, 6
# By the number of axes: an axis of so few points is summed over all of them.
EXACT_LENGTH = {2: 260, 3: 50}
# A combination of columns is unseen if the rule misses this share of its squares.
UNSEEN = 0.05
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
        is_smeared = form.sets_energy and 1 not in coefficient.shape and not is_summed
        is_kept = is_smeared and not form.is_passing  # Projecting takes too long for one pass.
        if count > FEW_PRODUCTS and not (is_kept and is_jagged(coefficient)):
            sampled.append(form)
        elif count <= (JAGGED_PRODUCTS if settings.has_fallback else MOST_PRODUCTS):
            exact += [found for part in form.parts() for found in exact_forms(part)]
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
        x = self._reach * np.array([[-1.0], [0.0], [1.0]])
        at_points = np.array([np.ones_like(x), x, x**2 - self._spread])
        return np.einsum("kps,ksc->spc", at_points, self._fitted(part))[self._is_point]

    @functools.cached_property
    def _polynomials(self) -> tuple[Array, Array]:
        """On own rows: (the three that are orthogonal in each stratum, the stratum)."""
        edges, mine = self._edges, own_indices(self._comm, self._length)
        stratum = np.searchsorted(edges, mine, side="right") - 1
        x = mine - (edges[stratum] + edges[stratum + 1] - 1) / 2
        return np.array([np.ones_like(x), x, x**2 - self._spread[stratum]]), stratum

    def _fitted(self, part: Array) -> Array:
        """The weights of those polynomials, by stratum and column."""
        comm, width, spread = self._comm, self._width, self._spread
        edges = self._edges - own_rows(comm, self._length).start
        sums = comm.sum(stratum_sums(part, self._polynomials[0], edges))
        squares = np.maximum([width, width * spread, width * spread * (width**2 - 4) / 15], 0.1)
        return sums / squares[..., None]

    def unseen(self, blocks: Sequence[Array]) -> Array:
        """Own rows of orthonormal columns, for what the parabolas miss much of, such as noise."""

        def leading(gram: Array) -> Array:
            values, vectors = np.linalg.eigh(gram)
            return vectors[:, values > UNSEEN] / np.sqrt(values[values > UNSEEN])

        if len(self.weights) == self._length:
            return blocks[0][:, :0]
        comm, (polynomials, stratum) = self._comm, self._polynomials
        rest = np.hstack([_whitened(comm, block) for block in blocks])
        for polynomial, weights in zip(polynomials, self._fitted(rest), strict=True):
            rest -= polynomial[:, None] * weights[stratum]
        return rest @ comm.on_root(leading, comm.sum(rest.T @ rest))


def _whitened(comm: Comm, block: Array) -> Array:
    """Roughly orthonormal columns of the same span, which is enough to place the strata."""

    def weights(gram: Array) -> Array:
        scale = np.maximum(gram.diagonal(), 1e-300) ** -0.5
        values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
        return scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-12))

    return block @ comm.on_root(weights, comm.sum(block.T @ block))


# For each operand, a matrix along each axis.
Matrices = dict[Operand, list[Array]]


class SampledForm:
    """A form on a few points. Collective on construction; calls are for the team.

    With an `accuracy` they are those of an interpolation, and else those of the quadrature.
    """

    def __init__(self, form: Form, bases: Mapping[str, Bases], accuracy: float | None) -> None:
        coefficient, comm, self.form = form.coefficient, form.coefficient.comm, form
        assert isinstance(coefficient, Tensor)
        density = SYMMETRIC_DENSITY if form.sets_energy else DENSITY
        if accuracy:
            coefficient = rounded([coefficient]).tensor
        self._tests: Matrices = {test: [] for test in form.tests}
        self._trials: Matrices = {trial: [] for trial in form.trials}
        rows = []
        for axis, (factor, length) in enumerate(
            zip(coefficient.factors, coefficient.shape, strict=True)
        ):
            blocks = _blocks(bases, [*form.tests, *form.trials], axis)
            if accuracy:
                sizes = dense.slice_norms(coefficient.core, axis) / dense.norm(coefficient.core)
                trials = np.hstack([normalised(comm, blocks[trial]) for trial in form.trials])
                points = Interpolation(comm, factor * sizes, trials, length, accuracy)
                rows.append(points.values(factor))
                for test, matrices in self._tests.items():
                    matrices.append(points.tested(blocks[test]))
                for trial, matrices in self._trials.items():
                    matrices.append(points.values(blocks[trial]))
                continue
            rule = Rule(comm, [*_distinct(blocks), factor], length, coefficient.ndim, density)
            rows.append(rule(factor) * rule.weights[:, None])
            if not form.is_stress:
                _extend(self._tests, self._trials, rule, blocks)
                continue
            # An unseen mode would cost no energy, and grow with each pass. It counts as a point.
            unseen = rule.unseen(_distinct(blocks))
            rows[-1] = np.vstack([rows[-1], comm.sum(np.square(unseen).T @ factor)])
            _extend(self._tests, self._trials, functools.partial(_with, comm, rule, unseen), blocks)
        self._weights = functools.cache(lambda team: cores.expand(team, coefficient.core, rows))

    def __call__(self, team: Comm, parts: Mapping[str, Array]) -> Iterator[tuple[str, Array]]:
        """What it gives each test's field."""
        values = _at_points(team, self._trials, parts)
        values *= self._weights(team)
        return _tested(team, self._tests, values)


class SampledChain:
    """The same for a chain rule, by quadrature. Its link exists only at the points."""

    def __init__(self, rule: ChainRule, bases: Mapping[str, Bases]) -> None:
        coefficients = [as_tensor(form.coefficient) for form in (*rule.causes, *rule.effects)]
        self._trials: list[Matrices] = [{x: [] for x in form.trials} for form in rule.causes]
        self._tests: list[Matrices] = [{x: [] for x in form.tests} for form in rule.effects]
        operands = [operand for own in (*self._trials, *self._tests) for operand in own]
        first, rows = coefficients[0], [list[Array]() for _ in coefficients]
        for axis, length in enumerate(first.shape):
            blocks = _blocks(bases, operands, axis)
            points = Rule(first.comm, _distinct(blocks), length, first.ndim, SYMMETRIC_DENSITY)
            for own, coefficient in zip(rows, coefficients, strict=True):
                own.append(points(coefficient.factors[axis]))
            for own in rows[len(rule.causes) :]:
                own[axis] *= points.weights[:, None]
            for tests, trials in zip(self._tests, self._trials, strict=True):
                _extend(tests, trials, points, blocks)
        self._weights = functools.cache(
            lambda team: [
                cores.expand(team, x.core, r) for x, r in zip(coefficients, rows, strict=True)
            ]
        )

    def __call__(self, team: Comm, parts: Mapping[str, Array]) -> Iterator[tuple[str, Array]]:
        weights = iter(self._weights(team))
        link = sum(next(weights) * _at_points(team, trials, parts) for trials in self._trials)
        for tests in self._tests:
            yield from _tested(team, tests, next(weights) * link)


def _blocks(
    bases: Mapping[str, Bases], operands: Sequence[Operand], axis: int
) -> dict[Operand, Array]:
    """Each one's columns along an axis; one array for all that are alike."""
    under = functools.cache(lambda name, stencil: bases[name].under(axis, stencil))
    return {operand: under(operand.field, operand.stencils[axis]) for operand in operands}


def _distinct(blocks: Mapping[Operand, Array]) -> list[Array]:
    return list({id(block): block for block in blocks.values()}.values())


def _with(comm: Comm, rule: Rule, unseen: Array, block: Array) -> Array:
    return np.vstack([rule(block), comm.sum(unseen.T @ block)])


def _extend(
    tests: Matrices,
    trials: Matrices,
    rule: Callable[[Array], Array],
    blocks: Mapping[Operand, Array],
) -> None:
    """By the matrices along one more axis."""
    wanted = {operand: blocks[operand] for operand in (*tests, *trials)}
    values = {id(block): rule(block) for block in _distinct(wanted)}
    for test, matrices in tests.items():
        matrices.append(np.ascontiguousarray(values[id(blocks[test])].T))
    for trial, matrices in trials.items():
        matrices.append(values[id(blocks[trial])])


def _at_points(team: Comm, trials: Matrices, parts: Mapping[str, Array]) -> Array:
    values = (spread_out(team, parts[trial.field], own) for trial, own in trials.items())
    return functools.reduce(operator.iadd, values)


def _tested(team: Comm, tests: Matrices, values: Array) -> Iterator[tuple[str, Array]]:
    for test, matrices in tests.items():
        yield test.field, cores.multiply_all(team, values, matrices)


def spread_out(team: Comm, part: Array, matrices: Sequence[Array]) -> Array:
    """As `cores.multiply_all`, for matrices that enlarge, so the messages go first."""
    for axis, matrix in enumerate(matrices):
        part = cores.multiply(team, part, matrix, axis)
    return part
