"""The whole grid on any number of processes, with PETSc and without, against assembled systems."""

import os

import numpy as np
import pytest
from assemblies import Assembly, assert_solves
from cases import flow_miss, transport_miss
from scipy import ndimage, sparse

import mpilr
from mpilr.engines.sparse import scalar
from mpilr.linear.split import SplitMatrix
from mpilr.parallel.rows import own_rows
from mpilr.tensor.bodies import bodies_of, next_to

# `make test-petsc` sets this, so that a PETSc which fails to start is no pass.
HAS_PETSC = os.environ.get("MPILR_PETSC") == "1"
MULTIGRID, DIRECT = ("PETSc (hypre)", "PETSc (MUMPS)") if HAS_PETSC else ("PyAMG", "SuperLU")


@pytest.fixture
def iterative(monkeypatch):
    """As on a grid that is too large to factorise."""
    monkeypatch.setattr(scalar, "MOST_DIRECT_CELLS", {2: 0, 3: 0})
    monkeypatch.setattr(scalar, "DIRECT_CELLS", {2: 0, 3: 0})


def image_case(seed, cells, conductivity):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=cells), 1.2)
    faces = {
        f"{axis}{end}": {"neumann": 0} for axis in "xyz"[: len(cells)] for end in ("min", "max")
    }
    return {
        "equation": "poisson",
        "grid": {"cells": list(cells)},
        "regions": {
            "grains": {"where": noise > np.quantile(noise, 0.7), "conductivity": conductivity}
        },
        "boundary": faces | {"xmin": {"dirichlet": 294.15}, "xmax": {"dirichlet": 293.15}},
        "solver": {"method": "full", "tolerance": 1e-7},
    }


@pytest.mark.many_ranks
@pytest.mark.parametrize("cells", [(37, 30), (5, 14, 12)], ids=str)
@pytest.mark.parametrize("conductivity", [100, 1e6, 1e-6, 0])
def test_a_random_image_keeps_the_promise(iterative, cells, conductivity):
    case = image_case(len(cells), cells, conductivity)
    assert_solves(case, Assembly(case))


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(40))
def test_many_random_images_keep_the_promise(iterative, seed):
    cells = [(90, 70), (22, 18, 20)][seed % 2]
    case = image_case(seed, cells, [300, 1e6, 1e-6, 0][seed // 2 % 4])
    case["solver"]["tolerance"] = [1e-3, 1e-5, 1e-7][seed % 3]
    assert_solves(case, Assembly(case))


@pytest.mark.many_ranks
@pytest.mark.parametrize(
    ("conductivity", "solver"), [(100, MULTIGRID if HAS_PETSC else "transforms"), (1e6, MULTIGRID)]
)
def test_the_result_says_which_solver_ran(iterative, comm, conductivity, solver):
    attrs = mpilr.solve(image_case(0, (20, 16), conductivity)).attrs
    assert attrs["linear_solver"] == solver
    assert ("install petsc4py" in attrs["notes"]) == (solver == "PyAMG" and comm.size > 1)


@pytest.mark.many_ranks
def test_a_small_grid_is_factorised(comm):
    solver = mpilr.solve(image_case(0, (20, 16), 1e6)).attrs["linear_solver"]
    assert solver == (DIRECT if comm.size > 1 else "SuperLU")


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.many_ranks), 1, 2, 3])
def test_random_transport_keeps_the_promise(iterative, seed):
    assert transport_miss(seed, (30, 9), method="full")[0] < 10


@pytest.mark.parametrize("seed", [0, 1, pytest.param(2, marks=pytest.mark.many_ranks)])
def test_a_random_flow_keeps_the_promise(seed):
    assert flow_miss(seed, (16, 6), method="full")[0] < 10


@pytest.mark.many_ranks
@pytest.mark.parametrize("shape", [(17, 20), (4, 9, 8)], ids=str)
def test_bodies_are_joined_across_processes(comm, random, shape):
    is_inside, rows = random.random(shape) < 1.1 / len(shape), own_rows(comm, shape[0])
    own = is_inside[rows]
    links = [own & next_to(comm, shape[0], own, axis, 1, False) for axis in range(len(shape))]
    labels, number = ndimage.label(is_inside)
    bodies = bodies_of(comm, shape[0], own, links)
    assert bodies.number == number > 3
    assert np.array_equal(bodies.labels, labels[rows] - 1)


@pytest.mark.many_ranks
def test_a_split_matrix_acts_as_the_whole_one(comm, random):
    whole = random.normal(size=(11, 11)) * (random.random((11, 11)) < 0.4)
    rows, (vector, weights) = own_rows(comm, 11), random.normal(size=(2, 11))
    matrix = SplitMatrix(comm, sparse.csr_array(whole[rows]), len(whole[rows]))
    assert np.allclose(matrix @ vector[rows], (whole @ vector)[rows])
    square = matrix.product(weights[rows], matrix).with_diagonal(vector[rows])
    assert np.allclose(square.rows.toarray(), (whole * weights @ whole + np.diag(vector))[rows])
    added = np.maximum(np.maximum(whole, whole.T), 0) * (1 - np.eye(11))
    upwinded = whole - added + np.diag(added.sum(axis=1))
    assert np.allclose(matrix.upwinded().rows.toarray(), upwinded[rows])
