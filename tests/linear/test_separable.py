"""The separable operator and its inverse, against dense matrices."""

import functools

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse

from mpilr.linear.separable import Chain, Separable, sum_of_inverses
from mpilr.operators.stencil import Bases, Stencil
from mpilr.parallel.comm import SERIAL

STEP = 0.1
periodic_or_not = pytest.mark.parametrize("is_periodic", [False, True])


def random_chain(random, length, is_periodic=False, is_held=True, is_uniform=False):
    """(the chain, its `A`, its `M`)."""
    unit = np.eye(length)
    difference = (unit - np.roll(unit, 1, axis=0))[int(not is_periodic) :] / STEP
    links, sinks = 10 ** random.uniform(-1, 1, len(difference)), is_held * random.random(length)
    mass = np.full(length, 2.5) if is_uniform else random.uniform(0.5, 3, length)
    chain = Chain(Stencil(SERIAL, sparse.csr_array(difference)), STEP, links, sinks, mass)
    return chain, difference.T * links @ difference + np.diag(sinks), np.diag(mass)


def kron(matrices):
    return functools.reduce(np.kron, matrices)


def random_operator(random, lengths):
    """(the operator, its matrix). The first axis is periodic, and the last has a uniform mass."""
    axes = range(len(lengths))
    made = [random_chain(random, lengths[a], a == 0, is_uniform=a == axes[-1]) for a in axes]
    matrix = sum(kron([made[b][1 if b == a else 2] for b in axes]) for a in axes)
    return Separable(SERIAL, [chain for chain, _, _ in made]), matrix


@periodic_or_not
@pytest.mark.parametrize("length", [1, 2, 3, 17])
def test_a_chain_solves_each_column_with_its_own_shift(random, length, is_periodic):
    chain, stiffness, mass = random_chain(random, length, is_periodic)
    columns, shifts = random.normal(size=(length, 3)), np.array([0.0, 1.0, 1e4])
    found = chain.solved(SERIAL, columns.copy(order="F"), shifts)
    for k, shift in enumerate(shifts):
        exact = np.linalg.solve(stiffness + shift * mass, columns[:, k])
        np.testing.assert_allclose(found[:, k], exact, rtol=1e-10)


@periodic_or_not
def test_an_insulated_chain_is_solved_with_no_shift(random, is_periodic):
    chain, stiffness, _ = random_chain(random, 17, is_periodic, is_held=False)
    rhs = stiffness @ random.normal(size=(17, 2))
    np.testing.assert_allclose(stiffness @ chain.solve(0.0, rhs), rhs, atol=1e-10)


@periodic_or_not
def test_a_chain_knows_the_ends_of_its_spectrum(random, is_periodic):
    chain, stiffness, mass = random_chain(random, 40, is_periodic)
    lowest, *_, highest = scipy.linalg.eigvalsh(stiffness, mass)
    assert lowest <= chain.lowest <= 1.01 * lowest  # It is a Rayleigh quotient.
    assert highest <= chain.highest <= 4 * highest


@pytest.mark.parametrize(("lengths", "ranks"), [((9, 7), (6, 4)), ((8, 7, 6), (4, 5, 3))])
def test_the_small_inverse_is_that_of_the_projected_operator(random, lengths, ranks):
    shapes = zip(lengths, ranks, strict=True)
    columns = [np.linalg.qr(random.normal(size=shape))[0] for shape in shapes]
    bases, space, part = Bases(SERIAL, columns, lengths), kron(columns), random.normal(size=ranks)
    inverses, expected, vector = [], 0.0, part.ravel()
    for _ in range(2):
        operator, matrix = random_operator(random, lengths)
        small = space.T @ matrix @ space
        inverses.append(operator.in_bases(bases))
        assert inverses[-1].energy(SERIAL, part) ** 2 == pytest.approx(vector @ small @ vector)
        expected += np.linalg.solve(small, vector)
        found = sum_of_inverses(SERIAL, inverses, part).ravel()
        assert np.linalg.norm(found - expected) < 1e-10 * np.linalg.norm(expected)


def test_the_floor_stands_in_for_the_eigenvalue_of_the_constant(random):
    chains = [random_chain(random, 6, is_held=False, is_uniform=True)[0] for _ in range(2)]
    inverse = Separable(SERIAL, chains, floor=0.01).in_bases(Bases(SERIAL, [np.eye(6)] * 2, (6, 6)))
    found = sum_of_inverses(SERIAL, [inverse], np.ones((6, 6)))
    np.testing.assert_allclose(found, 1 / (0.01 * 2.5**2), rtol=1e-10)


def test_the_probes_see_every_mode_at_about_its_size_and_eigenvalue(random):
    chain, stiffness, mass = random_chain(random, 40)
    values, modes = scipy.linalg.eigh(stiffness, mass)
    probes, levels = Separable(SERIAL, [chain]).probes(0, 600, seed=1)
    squares = (probes.T @ mass @ modes) ** 2  # Each `M × mode` has norm one in `M⁻¹`.
    seen = squares.sum(axis=0)
    assert np.median(seen) == pytest.approx(1, rel=0.1)
    assert 0.2 < seen.min() < seen.max() < 1.5  # The filters dip where the lowest band ends.
    assert np.abs(np.log2(levels[squares.argmax(axis=0)] / values)).max() < 2.5
