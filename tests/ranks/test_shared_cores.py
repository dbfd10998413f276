"""The work on cores and samples gives the same when the processes share it."""

import numpy as np
import pytest
from cases import (
    arrays,
    assembled_distance,
    axis_kinds,
    cavity,
    distance,
    random_poisson,
    random_stokes,
    with_solver,
)

import mpilr
from mpilr.parallel.rows import own_rows
from mpilr.tensor import cores, skeleton

pytestmark = pytest.mark.many_ranks
KINDS = axis_kinds("velocity", "free-slip")


@pytest.fixture
def always_shared(monkeypatch):
    """Even the smallest arrays are split, so that some processes hold nothing of them."""
    monkeypatch.setattr(cores, "SHARED_ENTRIES", 0)
    monkeypatch.setattr(skeleton, "WHOLE_SAMPLE_ENTRIES", 0)


@pytest.mark.parametrize("shape", [(2, 9), (3, 2, 8), (12, 9, 10)])
def test_truncation_makes_the_error_that_it_states(comm, random, shape):
    array = 1 / (1 + sum(np.ix_(*(random.random(n) for n in shape))))
    core, bases, lost = cores.truncate(comm, array[own_rows(comm, shape[0])], 1e-5, 99)
    for axis, basis in enumerate(bases):
        core = np.moveaxis(np.tensordot(basis, core, (1, axis)), 0, axis)
    assert np.linalg.norm(core - array) == pytest.approx(lost, abs=1e-13)
    assert lost <= 1e-5
    assert max(basis.shape[1] for basis in bases) <= 4


@pytest.mark.usefixtures("always_shared")
@pytest.mark.parametrize(
    ("cells", "kinds", "layout"),
    [
        ((9, 12), [1, 4], "staggered"),
        ((3, 6, 5), [0, 2, 0], "staggered"),
        ((4, 3, 5), [0, 0, 0], "semi-staggered"),
    ],
)
def test_stokes_with_every_core_split(random, cells, kinds, layout):
    box = [[0, 0.3], [0, 4], [0, 1]][: len(cells)]
    case = random_stokes(random, cells, [KINDS[k] for k in kinds], layout, box)
    assert assembled_distance(with_solver(case, tolerance=1e-5)) < 1e-4


@pytest.mark.usefixtures("always_shared")
def test_poisson_with_every_sample_split(random):
    case = random_poisson(random, (4, 17, 12), axis_kinds("dirichlet", "neumann")[:3])
    assert assembled_distance(case) < 1e-8


@pytest.mark.mpi(min_size=2)
def test_all_ranks_together_agree_with_one_alone():
    from mpi4py import MPI

    case = cavity((70, 60, 50)) | {"source": {"force": ["x*z", 0, "sin(3*y)"]}}
    case["boundary"]["zmin"] = "free-slip"
    together, alone = mpilr.solve(case), mpilr.solve(case, comm=MPI.COMM_SELF)
    assert distance(arrays(together), arrays(alone)) < 1e-8
