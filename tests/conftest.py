import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import mpilr
from mpilr.parallel.blas import limited_threads
from mpilr.parallel.launch import communicator

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=150
)
settings.register_profile("fuzz", deadline=None, max_examples=20_000)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """Tests run side by side, and their references would each take every core."""
    with limited_threads():
        yield


@pytest.fixture
def comm():
    """All ranks of the test run."""
    return communicator()


@pytest.fixture
def random():
    """The same numbers on every process."""
    return np.random.default_rng(2013)


@pytest.fixture
def shared_path(comm):
    """A scratch folder that is the same on every process."""
    path = Path(comm.on_root(tempfile.mkdtemp))
    yield path
    comm.allgather(None)
    if comm.is_root:
        shutil.rmtree(path)


@pytest.fixture
def solved(shared_path):
    """Solves a case, saves it, and opens the result."""
    results = []

    def solve_and_open(case):
        path = shared_path / f"{len(results)}.h5"
        mpilr.solve(case).save(path)
        results.append(mpilr.open(path))
        return results[-1]

    yield solve_and_open
    for result in results:
        result.close()
