"""A system on the whole grid: its residual and its Jacobian, for a vector of all its fields."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mpilr.arrays import Array
from mpilr.operators.stencil import Stencils
from mpilr.operators.system import Form, Load, Operand, System
from mpilr.parallel.comm import Comm
from mpilr.parallel.planes import collected, scattered
from mpilr.tensor import slabs
from mpilr.tensor.entrywise import uniform_value
from mpilr.tensor.slabs import Slabs, Term


class WholeForm(NamedTuple):
    form: Form
    coefficient: Array | float
    load: Array | float


class SparseSystem:
    """Only the root has the data and the vectors. Methods are for it alone, unless collective."""

    def __init__(self, comm: Comm, system: System) -> None:
        """Collective."""
        self.comm, self.shapes, self.fluxes = comm, system.shapes, system.fluxes
        self._ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        self._forms = [
            WholeForm(form, _whole(form.coefficient), _whole(form.load) if form.load else 0.0)
            for form in system.forms
        ]
        self._loads: list[tuple[Load, Array]] = []
        self.set_loads(system.loads)

    def set_loads(self, loads: Sequence[Load]) -> None:
        """Collective."""
        self._loads = [(load, at_root(load.term)) for load in loads]

    def vector(self, fields: Mapping[str, Term]) -> Array:
        """Of those fields, and zero for any that is missing. Collective."""
        vector = np.zeros(self._ends[-1] if self.comm.is_root else 0)
        for name, term in fields.items():
            whole = at_root(term)
            if self.comm.is_root:
                self.split(vector)[name][...] = whole
        return vector

    def fields(self, vector: Array) -> dict[str, Slabs]:
        """The reverse. Collective."""
        parts = zip(self.shapes.items(), np.split(vector, self._ends[:-1]), strict=True)
        return {
            name: Slabs(self.comm, shape, scattered(self.comm, part, shape))
            for (name, shape), part in parts
        }

    def split(self, vector: Array) -> dict[str, Array]:
        """A view of each field."""
        parts = zip(self.shapes.items(), np.split(vector, self._ends[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def residual(self, point: Array, parameter: float = 0.0) -> Array:
        """Term by term, which keeps the digits that a matrix's sums would lose."""
        total = np.zeros_like(point)
        for load, values in self._loads:
            self._add(total, load.test, load.weight(parameter) * values)
        for form, coefficient, given in self._forms:
            values = given - coefficient * self._at(form.trial, point)
            self._add(total, form.test, form.weight(parameter) * values)
        for flux in self.fluxes:
            product = self._at(flux.first, point) * self._at(flux.second, point)
            for test in flux.tests:
                self._add(total, test, flux.weight(parameter) * product)
        return total

    def times(self, point: Array, change: Array, parameter: float) -> Array:
        """`jacobian(point) @ change`, without the matrix."""
        total = np.zeros_like(point)
        for test, factor, trial in self._linearised(point, parameter):
            self._add(total, test, factor * self._at(trial, change))
        return total

    def jacobian(self, point: Array, parameter: float = 0.0) -> sparse.sparray:
        """What a change of the fields takes from the residual."""
        blocks: dict[tuple[str, str], sparse.sparray] = {}
        for test, factor, trial in self._linearised(point, parameter):
            right = kronecker(trial.stencils, self.shapes[trial.field])
            left = right if test == trial else kronecker(test.stencils, self.shapes[test.field])
            diagonal = np.broadcast_to(np.ravel(factor), right.shape[0])
            block = sparse.csr_array(left.T @ (sparse.diags_array(diagonal) @ right))
            place = test.field, trial.field
            blocks[place] = blocks[place] + block if place in blocks else block
        if len(blocks) == 1:
            return next(iter(blocks.values()))
        rows = [[blocks.get((test, trial)) for trial in self.shapes] for test in self.shapes]
        return sparse.block_array(rows, format="csr")

    def _linearised(
        self, point: Array, parameter: float
    ) -> Iterator[tuple[Operand, Array | float, Operand]]:
        """(test, coefficient, trial) for each term of the Jacobian."""
        for form, coefficient, _ in self._forms:
            if weight := form.weight(parameter):
                yield form.test, weight * coefficient, form.trial
        for flux in self.fluxes:
            if weight := flux.weight(parameter):
                for carrier, moved in ((flux.first, flux.second), (flux.second, flux.first)):
                    factor = -weight * self._at(carrier, point)
                    yield from ((test, factor, moved) for test in flux.tests)

    def _at(self, operand: Operand, vector: Array) -> Array:
        return _on_grid(operand.stencils, self.split(vector)[operand.field])

    def _add(self, total: Array, test: Operand, values: Array) -> None:
        self.split(total)[test.field] += _on_grid(test.stencils, values, transposed=True)


def at_root(term: Term) -> Array:
    """All its entries on the root, and none elsewhere. Collective."""
    return collected(term.comm, slabs.expanded([term], overwrite=True).values, term.shape)


def _whole(term: Term) -> Array | float:
    value = uniform_value(term)
    return at_root(term) if value is None else value


def _on_grid(stencils: Stencils, values: Array, transposed: bool = False) -> Array:
    for axis, stencil in enumerate(stencils):
        if stencil:
            matrix = stencil.matrix.T if transposed else stencil.matrix
            turned = np.moveaxis(values, axis, 0)
            product = matrix @ turned.reshape(len(turned), -1)
            values = np.moveaxis(product.reshape(-1, *turned.shape[1:]), 0, axis)
    return values


def kronecker(stencils: Stencils, shape: Sequence[int]) -> sparse.sparray:
    """The matrix of the stencils, for a field of that shape."""
    parts = (s.matrix if s else sparse.eye_array(n) for s, n in zip(stencils, shape, strict=True))
    product = functools.reduce(functools.partial(sparse.kron, format="coo"), parts)
    return sparse.csr_array(product)
