"""Conjugate gradients and GMRES, on matrices whose spectra are known."""

import numpy as np
import pytest

from mpilr.linear import krylov
from mpilr.linear.krylov import conjugate_gradients, gmres
from mpilr.parallel.comm import SERIAL

SHAPE, SIZE = (12, 10), 120
both = pytest.mark.parametrize("method", [conjugate_gradients, gmres])


def with_spectrum(random, values):
    vectors, _ = np.linalg.qr(random.normal(size=(SIZE, SIZE)))
    return vectors * values @ vectors.T


def drifting(random):
    """Far from symmetric, with a positive definite symmetric part."""
    noise = random.normal(size=(SIZE, SIZE))
    return with_spectrum(random, np.linspace(1, 30, SIZE)) + (noise - noise.T) / 2


def solve(method, matrix, rhs, relative=1e-10, most=1000, inverse=None):
    def times(factor):
        return lambda part: (factor @ part.ravel()).reshape(SHAPE)

    precondition = np.copy if inverse is None else times(inverse)
    found = method(SERIAL, times(matrix), precondition, rhs.reshape(SHAPE), relative, most)
    assert found.solution.shape == SHAPE
    return found._replace(solution=found.solution.ravel())


def error(found, exact):
    return np.linalg.norm(found.solution - exact) / np.linalg.norm(exact)


@both
@pytest.mark.parametrize("scale", [1e-60, 1.0, 1e60])
def test_five_eigenvalues_take_five_iterations(method, scale, random):
    matrix = with_spectrum(random, np.resize([1, 2, 3, 5, 8], SIZE))
    exact = scale * random.normal(size=SIZE)
    rhs = matrix @ exact
    found = solve(method, matrix, rhs, 1e-8)
    assert (found.iterations, found.is_converged) == (5, True)
    assert error(found, exact) < 1e-12
    np.testing.assert_array_equal(rhs, matrix @ exact)  # Callers use it again.


@both
def test_the_exact_inverse_leaves_one_iteration(method, random):
    matrix, exact = with_spectrum(random, np.geomspace(1, 1e3, SIZE)), random.normal(size=SIZE)
    found = solve(method, matrix, matrix @ exact, 1e-6, inverse=np.linalg.inv(matrix))
    assert (found.iterations, found.is_converged) == (1, True)
    assert error(found, exact) < 1e-11


@both
def test_nothing_drives_nothing(method):
    found = solve(method, np.eye(SIZE), np.zeros(SIZE))
    assert (found.solution.any(), found.iterations, found.is_converged) == (False, 0, True)


@both
def test_a_solve_that_is_cut_short_has_the_best_of_its_krylov_space(method, random):
    """In the energy for conjugate gradients; for GMRES, in the preconditioner's norm."""
    is_gmres, rhs = method is gmres, random.normal(size=SIZE)
    matrix = drifting(random) if is_gmres else with_spectrum(random, np.linspace(1, 99, SIZE))
    inverse = with_spectrum(random, np.linspace(0.2, 2, SIZE))
    powers = [np.linalg.matrix_power(inverse @ matrix, k) @ inverse @ rhs for k in range(4)]
    space, _ = np.linalg.qr(np.transpose(powers))
    tests = inverse @ matrix @ space if is_gmres else space
    found = solve(method, matrix, rhs, most=4, inverse=inverse)
    assert (found.iterations, found.is_converged) == (4, False)
    assert error(found, space @ np.linalg.solve(tests.T @ matrix @ space, tests.T @ rhs)) < 1e-10


def test_conjugate_gradients_find_a_soft_mode_that_the_residual_hides():
    values, rhs = np.append(1e-8, np.linspace(1, 1.01, SIZE - 1)), np.ones(SIZE)
    rhs[0] = 1e-3  # After two steps the residual is within the aim, and this mode is untouched.
    found = solve(conjugate_gradients, np.diag(values), rhs, 3e-4)
    assert found.is_converged
    assert error(found, rhs / values) < 1e-3


def test_conjugate_gradients_stop_at_negative_curvature():
    found = solve(conjugate_gradients, -np.eye(SIZE), np.ones(SIZE))
    assert (found.solution.any(), found.is_converged) == (False, False)


def test_gmres_restarts_when_memory_is_short(random, monkeypatch):
    matrix, rhs = drifting(random), random.normal(size=SIZE)
    whole = solve(gmres, matrix, rhs)
    monkeypatch.setattr(krylov, "GMRES_DOUBLES", 0)
    restarted = solve(gmres, matrix, rhs)
    assert krylov.RESTART[0] < whole.iterations < restarted.iterations
    for found in (whole, restarted):
        assert found.is_converged
        assert np.linalg.norm(rhs - matrix @ found.solution) <= 1.1e-10 * np.linalg.norm(rhs)


def test_gmres_gives_up_after_a_cycle_that_gains_nothing(monkeypatch):
    monkeypatch.setattr(krylov, "GMRES_DOUBLES", 0)
    found = solve(gmres, np.roll(np.eye(SIZE), 1, axis=0), np.eye(SIZE)[0])
    assert (found.iterations, found.is_converged) == (krylov.RESTART[0], False)
