"""Orthonormal bases of matrices whose rank is deficient and whose rows repeat, as blocks give."""

import numpy as np
import pytest

import mpilr
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_rows
from mpilr.tensor.basis import extension, orthonormal
from mpilr.tensor.rounding import rounded
from mpilr.tensor.tucker import Tensor

pytestmark = pytest.mark.many_ranks

LENGTHS = [5, 300, 1024, 20_000]


def repeating(random, length, columns):
    """Runs of equal rows, of a rank no higher than the number of runs, and of unequal strength."""
    runs = int(random.integers(2, 9))
    rank = int(random.integers(1, runs + 1))
    strengths = 10.0 ** -random.uniform(0, 8, rank)
    rows = random.normal(size=(runs, rank)) * strengths @ random.normal(size=(rank, columns))
    return rows[np.searchsorted(np.sort(random.uniform(0, length, runs - 1)), np.arange(length))]


def own(comm, matrix):
    return np.array(matrix[own_rows(comm, len(matrix))], order="F")


def assert_orthonormal_basis(basis, matrix):
    assert np.abs(basis.T @ basis - np.eye(basis.shape[1])).max() < 1e-11
    outside = matrix - basis @ (basis.T @ matrix)
    outside -= basis @ (basis.T @ outside)
    assert np.linalg.norm(outside) < 2e-13 * np.linalg.norm(matrix)


@pytest.mark.parametrize("length", LENGTHS)
def test_a_basis_keeps_the_whole_span(comm, random, length):
    for _ in range(25):
        matrix = repeating(random, length, int(random.integers(1, 40)))
        assert_orthonormal_basis(gathered(comm, orthonormal(comm, own(comm, matrix))), matrix)


@pytest.mark.parametrize("length", LENGTHS)
def test_an_extension_keeps_the_whole_span(comm, random, length):
    for _ in range(15):
        first, more = repeating(random, length, 6), repeating(random, length, 20)
        more = np.hstack([more, first[:, :2]])
        more /= np.linalg.norm(more, axis=0)
        basis = orthonormal(comm, own(comm, first))
        new, coordinates = extension(comm, basis, own(comm, more), np.ones(22), 0.0)
        whole = gathered(comm, np.hstack([basis, new]))
        assert_orthonormal_basis(whole, more)
        assert np.abs(whole @ coordinates - more).max() < 1e-11


def test_leading_columns_span_leading_columns(comm, random):
    matrix = random.normal(size=(200, 8)) * 10.0 ** random.uniform(-3, 3, 8)
    basis = gathered(comm, orthonormal(comm, own(comm, matrix)))
    assert_orthonormal_basis(basis[:, :3], matrix[:, :3])


@pytest.mark.parametrize("length", LENGTHS[:3])
def test_rounding_keeps_factors_with_repeated_rows(comm, random, length):
    for _ in range(10):
        x, y, core = repeating(random, length, 12), repeating(random, 50, 9), random.random((12, 9))
        found = rounded([Tensor(comm, (length, 50), core, (own(comm, x), own(comm, y)))]).tensor
        left, right = (gathered(comm, factor) for factor in found.factors)
        scale = np.linalg.norm(abs(x) @ core @ abs(y).T)
        assert np.linalg.norm(left @ found.core @ right.T - x @ core @ y.T) < 1e-12 * scale


@pytest.mark.parametrize("shape", [(1024, 1024), (70, 60, 50)])
def test_arrays_of_a_few_blocks_come_back_whole(random, shape):
    for _ in range(8):
        array, blocks = np.ones(shape), int(random.integers(1, 5))
        for _ in range(blocks):
            box = tuple(slice(*np.sort(random.choice(n, 2, replace=False))) for n in shape)
            array[box] = 10 ** random.uniform(-2, 4)
        tucker = mpilr.Tucker.from_array(array)
        assert max(tucker.ranks) <= 2 * blocks + 1
        assert np.linalg.norm(tucker.to_array() - array) < 1e-12 * np.linalg.norm(array)


def test_two_plain_blocks_are_solved_in_low_rank():
    case = {
        "equation": "poisson",
        "conductivity": "where(a + b > 0, 1e4, 1)",
        "parameters": {
            "a": "0.1 < x < 0.25 and 0.15 < y < 0.3",
            "b": "0.5 < x < 0.8 and 0.2 < y < 0.6",
        },
        "grid": {"cells": [300, 300]},
        "source": {"f": 1},
        "solver": {"tolerance": 1e-2},
    }
    solution = mpilr.solve(case)
    assert solution.attrs["method"] == "cross"
    assert solution["u"].at(0.4, 0.5) == pytest.approx(0.05564, rel=2e-3)
