"""A system on the whole grid: its residual and its Jacobian, for a vector of all its fields.

A process has its own planes of each field, in turn. It evaluates every term on just the planes
that its equations test, from a *window* of each field that also has its neighbours' planes.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mpilr.arrays import Array, Indices
from mpilr.linear.krylov import Operator
from mpilr.linear.split import SplitMatrix, numbered, renumbered
from mpilr.operators.system import LINK, Flux, Form, Load, Operand, System
from mpilr.parallel.comm import Comm
from mpilr.parallel.halo import Halo
from mpilr.parallel.rows import own_indices, own_rows
from mpilr.tensor.entrywise import uniform_value
from mpilr.tensor.slabs import Slabs, Term, own_values

# For each axis. None stands for the identity.
Matrices = Sequence[sparse.csr_array | None]
Windows = Mapping[str, Array]


class Test(NamedTuple):
    """From a term's values on some `planes` to own equations of a field."""

    field: str
    planes: Indices
    matrices: Matrices


class Trial(NamedTuple):
    """From the window of a field to those planes."""

    field: str
    matrices: Matrices


class WholeForm(NamedTuple):
    form: Form
    test: Test
    trial: Trial
    coefficient: Array | float
    load: Array | float


class WholeFlux(NamedTuple):
    flux: Flux
    tests: list[Test]
    first: Trial
    second: Trial
    coefficient: Array | float  # besides any number that its weight has


class SparseSystem:
    """All is collective, unless it says otherwise."""

    def __init__(self, comm: Comm, system: System) -> None:
        self.comm, self.shapes = comm, system.shapes
        self._own_shapes = {
            name: (len(own_indices(comm, first)), *others)
            for name, (first, *others) in self.shapes.items()
        }
        self.ends = np.cumsum([math.prod(shape) for shape in self._own_shapes.values()])
        forms, tangents = (
            [part for form in own for part in form.parts()]
            for own in (system.forms, system.tangents)
        )
        products = [([form.test], [form.trial]) for form in (*forms, *tangents)]
        products += [(list(flux.tests), [flux.first, flux.second]) for flux in system.fluxes]
        needed = {name: [own_indices(comm, shape[0])] for name, shape in self.shapes.items()}
        for tests, trials in products:
            for trial in trials:
                needed[trial.field].append(self._first(trial)[self._planes(tests)].indices)
        self._halos = {
            name: Halo.of_planes(comm, self.shapes[name][0], np.unique(np.concatenate(planes)))
            for name, planes in needed.items()
        }
        self._forms = list(map(self._whole_form, forms))
        self._tangents = list(map(self._whole_form, tangents))
        self._chain: SparseSystem | None = None  # It has the link as one more field.
        if rule := system.chain_rule:
            shapes = {**self.shapes, LINK: rule.causes[0].coefficient.shape}
            self._chain = SparseSystem(comm, System(shapes, [*rule.causes, *rule.effects]))
        self._fluxes = list(map(self._whole_flux, system.fluxes))
        self._loads: dict[bool, Array] = {}  # by whether they are scaled
        self.set_loads(system.loads)

    def _first(self, operand: Operand) -> sparse.csr_array:
        stencil, length = operand.stencils[0], self.shapes[operand.field][0]
        return stencil.matrix if stencil else sparse.eye_array(length, format="csr")

    def _own_columns(self, test: Operand) -> sparse.csr_array:
        return self._first(test)[:, own_rows(self.comm, self.shapes[test.field][0])]

    def _planes(self, tests: Sequence[Operand]) -> Indices:
        """Those of a term that enter own equations."""
        return np.flatnonzero(sum(np.diff(self._own_columns(test).indptr) for test in tests))

    def _test(self, test: Operand, planes: Indices) -> Test:
        matrices = [self._own_columns(test)[planes], *_other_axes(test)]
        turned = [None if m is None else sparse.csr_array(m.T) for m in matrices]
        return Test(test.field, planes, list(map(_unless_identity, turned)))

    def _trial(self, trial: Operand, planes: Indices) -> Trial:
        first = self._first(trial)[planes][:, self._halos[trial.field].wanted]
        return Trial(trial.field, [_unless_identity(first), *_other_axes(trial)])

    def _whole_form(self, form: Form) -> WholeForm:
        planes = self._planes([form.test])
        coefficient, load = (
            0.0 if term is None else self._on_planes(term, planes, may_be_number=True)
            for term in (form.coefficient, form.load)
        )
        test, trial = self._test(form.test, planes), self._trial(form.trial, planes)
        return WholeForm(form, test, trial, coefficient, load)

    def _whole_flux(self, flux: Flux) -> WholeFlux:
        planes = self._planes(flux.tests)
        first, second = (self._trial(operand, planes) for operand in (flux.first, flux.second))
        term, tests = flux.coefficient, [self._test(test, planes) for test in flux.tests]
        coefficient = 1.0 if isinstance(term, float) else self._on_planes(term, planes)
        return WholeFlux(flux, tests, first, second, coefficient)

    def _on_planes(self, term: Term, planes: Indices, may_be_number: bool = False) -> Array | float:
        if may_be_number and (value := uniform_value(term)) is not None:
            return value
        return Halo.of_planes(self.comm, term.shape[0], planes)(own_values(term))

    def set_loads(self, loads: Sequence[Load]) -> None:
        self._loads = {}
        for load in loads:
            test = self._test(load.test, self._planes([load.test]))
            total = self._loads.setdefault(load.is_scaled, self.zeros())
            self._add(total, test, np.asarray(self._on_planes(load.term, test.planes)))

    def zeros(self) -> Array:
        """Local."""
        return np.zeros(self.ends[-1])

    def vector(self, fields: Mapping[str, Term]) -> Array:
        """Of those fields, and zero for any that is missing."""
        vector = self.zeros()
        for name, term in fields.items():
            self.split(vector)[name][...] = own_values(term)
        return vector

    def fields(self, vector: Array) -> dict[str, Slabs]:
        """The reverse, in memory of their own. Local."""
        parts = self.split(vector.copy()).items()
        return {name: Slabs(self.comm, self.shapes[name], part) for name, part in parts}

    def split(self, vector: Array) -> dict[str, Array]:
        """A view of own planes of each field. Local."""
        parts = zip(self._own_shapes.items(), np.split(vector, self.ends[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def _windows(self, vector: Array) -> Windows:
        return {name: self._halos[name](part) for name, part in self.split(vector).items()}

    def residual(self, point: Array, parameter: float = 0.0, carrier: Array | None = None) -> Array:
        """Term by term, which keeps the digits that a matrix's sums would lose.

        The fluxes are those of any `carrier`, in place of the point.
        """
        total, windows = self.zeros(), self._windows(point)
        for is_scaled, loads in self._loads.items():
            total += parameter * loads if is_scaled else loads
        carried = windows if carrier is None else self._windows(carrier)
        for form, test, trial, coefficient, given in self._forms:
            if weight := form.weight(parameter):
                values = _at(trial, carried if form.is_carried else windows)
                self._add(total, test, weight * (given - coefficient * values))
        for flux, tests, first, second, coefficient in self._fluxes:
            if weight := flux.weight(parameter):
                product = weight * coefficient * _at(first, carried) * _at(second, carried)
                for test in tests:
                    self._add(total, test, product)
        return total

    def linearised(self, point: Array | None, parameter: float) -> Operator:
        """The `jacobian` there, without its matrix, and with any chain rule."""
        terms = list(self._linearised(point, parameter))
        links = self._chain.linearised(None, parameter) if self._chain else None

        def times(change: Array) -> Array:
            total, windows = self.zeros(), self._windows(change)
            for test, factor, trial in terms:
                self._add(total, test, factor * _at(trial, windows))
            if self._chain and links:
                causes = self._chain.zeros()
                causes[: len(change)] = change
                total += links(links(causes))[: len(change)]
            return total

        return times

    def jacobian(
        self,
        point: Array | None = None,
        parameter: float = 0.0,
        is_free: Array | None = None,
        is_picard: bool = False,
    ) -> SplitMatrix:
        """What a change of the free entries takes from their residual; by default at zero.

        In Picard's, a flux carries the change of its own field, but its carrier does not change.
        """
        is_free = np.ones(self.ends[-1], bool) if is_free is None else is_free
        numbers, count = numbered(self.comm, is_free)
        windows, free = self._windows(numbers), self.split(is_free)
        rows = {name: sparse.csr_array((np.count_nonzero(x), count)) for name, x in free.items()}
        for test, factor, trial in self._linearised(point, parameter, is_picard):
            self.comm.stop_point()
            left = kronecker(test.matrices, free[test.field].shape)
            if not free[test.field].all():
                left = left[free[test.field].ravel()]
            left.data *= np.ravel(factor)[left.indices] if np.ndim(factor) else factor
            product = left @ kronecker(trial.matrices, windows[trial.field].shape)
            del left
            rows[test.field] += renumbered(product, windows[trial.field].ravel(), count)
        blocks = list(rows.values())
        whole = sparse.vstack(blocks, format="csr") if len(blocks) > 1 else blocks[0]
        return SplitMatrix(self.comm, sparse.csr_array(whole), int(is_free.sum()))

    def _linearised(
        self, point: Array | None, parameter: float, is_picard: bool = False
    ) -> Iterator[tuple[Test, Array | float, Trial]]:
        """(test, coefficient, trial) for each term of the Jacobian."""
        for form, test, trial, coefficient, _ in (*self._forms, *self._tangents):
            if (weight := form.weight(parameter)) and not (form.is_carried and point is None):
                yield test, coefficient if weight == 1 else weight * coefficient, trial
        if point is None or not self._fluxes:
            return
        windows = self._windows(point)
        for flux, tests, first, second, coefficient in self._fluxes:
            if weight := flux.weight(parameter):
                pairs = [(first, second), (second, first)]
                if is_picard and first.field == second.field:
                    pairs.pop()
                for carrier, moved in pairs:
                    factor = -weight * coefficient * _at(carrier, windows)
                    own = (test for test in tests if not is_picard or test.field == moved.field)
                    yield from ((test, factor, moved) for test in own)

    def _add(self, total: Array, test: Test, values: Array) -> None:
        self.split(total)[test.field] += _on_grid(test.matrices, values)


def _other_axes(operand: Operand) -> Matrices:
    return [stencil.matrix if stencil else None for stencil in operand.stencils[1:]]


def _unless_identity(matrix: sparse.csr_array | None) -> sparse.csr_array | None:
    if matrix is None or matrix.shape != (matrix.nnz, matrix.nnz):
        return matrix
    return None if (matrix.diagonal() == 1).all() else matrix


def _at(trial: Trial, windows: Windows) -> Array:
    return _on_grid(trial.matrices, windows[trial.field])


def _on_grid(matrices: Matrices, values: Array) -> Array:
    for axis, matrix in enumerate(matrices):
        if matrix is not None:
            turned = np.moveaxis(values, axis, 0)
            product = matrix @ turned.reshape(len(turned), math.prod(turned.shape[1:]))
            values = np.moveaxis(product.reshape(len(product), *turned.shape[1:]), 0, axis)
    return values


def kronecker(matrices: Matrices, lengths: Sequence[int]) -> sparse.csr_array:
    """Their product, with identities of those lengths."""
    parts = (
        sparse.eye_array(n) if m is None else m for m, n in zip(matrices, lengths, strict=True)
    )
    return sparse.csr_array(functools.reduce(functools.partial(sparse.kron, format="coo"), parts))
