"""Both engines read a system as operators/system.py defines it: random ones, against matrices."""

import functools

import numpy as np
import pytest
from scipy import sparse

from mpilr.case.model import Settings
from mpilr.engines.adaptive.system import Iterate, SmallSystem, SortedSystem
from mpilr.engines.sparse.system import SparseSystem
from mpilr.operators.stencil import Bases, Stencil
from mpilr.operators.system import Flux, Form, Load, Operand, System
from mpilr.parallel.comm import SERIAL
from mpilr.tensor.hadamard import multiplied
from mpilr.tensor.skeleton import Accuracy
from mpilr.tensor.tucker import Tensor, constant

SETTINGS = Settings("subspace", 1e-8, 100, 100)


def kron(matrices):
    return functools.reduce(np.kron, matrices)


def entries(tensor):
    return kron(tensor.factors) @ tensor.core.ravel()


def assert_same(found, expected):
    assert np.shape(found) == np.shape(expected)
    assert np.linalg.norm(found - expected) <= 1e-12 * np.linalg.norm(expected)


class Example:
    """Two coupled fields of different shapes with every kind of term, and a point in bases."""

    def __init__(self, seed, ndim, parameter):
        self.random, self.parameter = np.random.default_rng(seed), parameter
        self.shapes = {"a": (7, 6, 5)[:ndim], "b": (8, 6, 5)[:ndim]}
        own, other, face = self.shapes["a"], (6, 7, 5)[:ndim], (1, 6, 5)[:ndim]
        operand, tensor = self.operand, self.tensor
        slope, wall = operand("a", other), operand("b", face)
        plain = Operand("a", (None,) * ndim)
        forms = [
            Form(plain, constant(SERIAL, own, 1.5), plain),
            Form(slope, constant(SERIAL, other, 0.3), slope),
            Form(slope, tensor(other, 2), slope),
            Form(operand("a", other), tensor(other, 1), operand("b", other)),
            Form(operand("b", own), tensor(own, 2), plain, is_scaled=True),
            Form(wall, tensor(face, 1), wall, tensor(face, 2)),
            Form(wall, tensor(face, 2), wall, tensor(face, 1), is_scaled=True),
            # In 3D these have too many products to be projected one by one, and are sampled.
            Form(slope, tensor(other, 4), operand("a", other)),
            Form(operand("b", other), tensor(other, 4), operand("b", other), is_scaled=True),
        ]
        loads = [Load(plain, tensor(own, 2)), Load(wall, tensor(face, 1), is_scaled=True)]
        tests, on_nodes = [operand("a", other), operand("b", other)], [False] * ndim
        fluxes = [
            Flux(tests, slope, operand("b", other), on_nodes, is_scaled=True),
            Flux(tests[:1], slope, slope, on_nodes),
        ]
        self.system = System(self.shapes, forms, loads, fluxes)
        self.fields = {name: tensor(shape, 3) for name, shape in self.shapes.items()}
        self.point = np.concatenate([entries(field) for field in self.fields.values()])
        bases = {name: Bases(SERIAL, f.factors, f.shape) for name, f in self.fields.items()}
        self.iterate = Iterate(bases, {n: f.core for n, f in self.fields.items()}, parameter)

    def tensor(self, shape, rank):
        factors = tuple(np.linalg.qr(self.random.normal(size=(n, rank)))[0] for n in shape)
        return Tensor(
            SERIAL, shape, self.random.normal(size=[f.shape[1] for f in factors]), factors
        )

    def operand(self, field, points):
        """It takes the field to so many points along each axis."""

        def stencil(rows, columns):
            if rows == columns and self.random.random() < 0.5:
                return None
            band = np.triu(np.tril(self.random.normal(size=(rows, columns)), 2), -1)
            return Stencil(SERIAL, sparse.csr_array(band))

        return Operand(field, tuple(map(stencil, points, self.shapes[field])))

    def placed(self, field, block):
        """The matrix that applies `block` to that field's part of a vector of both."""
        blocks = {n: np.zeros((len(block), np.prod(shape))) for n, shape in self.shapes.items()}
        return np.hstack(list((blocks | {field: block}).values()))

    def matrix(self, operand):
        pairs = zip(operand.stencils, self.shapes[operand.field], strict=True)
        parts = [stencil.matrix.toarray() if stencil else np.eye(n) for stencil, n in pairs]
        return self.placed(operand.field, kron(parts))

    def weight(self, term):
        return self.parameter if term.is_scaled else 1.0

    def forms_matrix(self):
        return sum(
            self.weight(f) * self.matrix(f.test).T * entries(f.coefficient) @ self.matrix(f.trial)
            for f in self.system.forms
        )

    def residual(self, point):
        system, matrix = self.system, self.matrix
        terms = [(load, load.test, entries(load.term)) for load in system.loads]
        terms += [(form, form.test, entries(form.load)) for form in system.forms if form.load]
        for flux in system.fluxes:
            product = (matrix(flux.first) @ point) * (matrix(flux.second) @ point)
            terms += [(flux, test, product) for test in flux.tests]
        total = sum(self.weight(term) * matrix(test).T @ values for term, test, values in terms)
        return total - self.forms_matrix() @ point

    def projector(self, names):
        """From a vector of both fields to the cores of those that are named."""
        return np.vstack([self.placed(n, kron(self.fields[n].factors).T) for n in names])

    def in_bases(self, tested):
        """(the sorted system, its true residuals)."""
        system, accuracy = SortedSystem.of(self.system, tested, SETTINGS), Accuracy(1e-14, 0.0, 100)
        residuals = system.residuals(
            self.iterate, self.fields.get, lambda a, b: multiplied(a, b, accuracy)[0].tensor
        )
        return system, residuals


@pytest.fixture(params=[(0, 2, 0.7), (1, 2, 0.0), (2, 3, 2.5), (3, 3, 0.0)], ids=str)
def example(request):
    return Example(*request.param)


def test_the_residual_on_the_whole_grid(example):
    whole = SparseSystem(SERIAL, example.system)
    point = whole.vector(example.fields)
    assert_same(point, example.point)
    assert_same(whole.residual(point, example.parameter), example.residual(point))


def test_the_jacobian_on_the_whole_grid(example):
    whole, point = SparseSystem(SERIAL, example.system), example.point
    changes = example.random.normal(size=(len(point), 2))
    jacobian = whole.jacobian(point, example.parameter)
    for change in changes.T:
        # The residual is quadratic, so a central difference of any width is exact.
        expected = (example.residual(point - change) - example.residual(point + change)) / 2
        assert_same(jacobian @ change, expected)
        assert_same(whole.linearised(point, example.parameter)(change), expected)
    # At rest the fluxes drop out.
    assert_same(whole.jacobian(0 * point, example.parameter).rows.toarray(), example.forms_matrix())


def test_the_true_residual_has_every_entry_and_not_just_those_in_the_bases(example):
    system, residuals = example.in_bases(["a", "b"])
    assert bool(system.inside.sampled) == (len(example.shapes["a"]) == 3)
    found = []
    for name, shape in example.shapes.items():
        units, residual = Bases(SERIAL, list(map(np.eye, shape)), shape), residuals[name]
        total = sum(kron(load.rows(units)) @ load.tensor.core.ravel() for load in residual.loads)
        for action in residual.actions:
            terms = action.form.projected(units, action.trials)
            total = total - sum(map(kron, terms)) @ action.core.ravel()
        found.append(total)
    assert_same(np.concatenate(found), example.residual(example.point))


@pytest.mark.parametrize("tested", [["a", "b"], ["b", "a"], ["a"], ["b"]], ids="".join)
def test_the_small_problem_is_the_galerkin_projection(example, tested):
    """A field that is not tested, as a flow's pressure, enters the residual and does not change."""
    system, residuals = example.in_bases(tested)
    small = SmallSystem(system, example.iterate, residuals, SERIAL)
    projector = example.projector(tested)
    assert_same(np.ravel(small.residual()), projector @ example.residual(example.point))
    changes = example.random.normal(size=(len(tested), *example.fields["a"].ranks))
    expected = projector @ example.forms_matrix() @ projector.T @ changes.ravel()
    assert_same(np.ravel(small.apply(list(changes))), expected)


def test_a_system_has_data_if_a_load_or_a_wall_drives_it():
    u, one = Operand("u", (None, None)), constant(SERIAL, (3, 3), 1.0)
    shapes = {"u": (3, 3)}
    assert not System(shapes, [Form(u, one, u), Form(u, one, u, one * 0.0)]).has_data
    assert System(shapes, [Form(u, one, u, one)]).has_data
    assert System(shapes, [Form(u, one, u)], [Load(u, one)]).has_data
