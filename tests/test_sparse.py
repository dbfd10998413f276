"""The whole grid's sparse solves: what they converge on, what they admit, and what they may use."""

import re

import assembled
import numpy as np
import pytest
from commands import run
from scipy import sparse

import mpilr
from mpilr.case.document.load import load_case
from mpilr.driver.planning import Plan
from mpilr.engines.sparse import scalar as whole_grid
from mpilr.linear import inverses, libraries
from mpilr.linear.krylov import Solved
from mpilr.parallel.comm import SERIAL
from mpilr.parallel.machine import FreeMemory
from mpilr.tensor.skeleton import RankExceeded

WALLS = {f"{axis}{end}": {"dirichlet": 0} for axis in "xyz" for end in ("min", "max")}
ADVECTION = {
    "equation": "poisson",
    "velocity": [400, 200, 133],
    "grid": {"cells": [20, 20, 20]},
    "source": {"f": 1},
    "boundary": WALLS,
    "solver": {"method": "full"},
}


@pytest.fixture
def iterative(monkeypatch):
    """As on a grid that is too large to factorise."""
    monkeypatch.setattr(whole_grid, "MOST_DIRECT_CELLS", {2: 0, 3: 0})


def test_strong_advection_converges_without_a_factorisation(iterative):
    u, exact = mpilr.solve(ADVECTION)["u"].to_array(), assembled.transport(ADVECTION)[0]
    assert np.linalg.norm(u - exact) < 1e-7 * np.linalg.norm(exact)


@pytest.mark.parametrize(("entry", "is_converged"), [(np.nan, True), (0.0, False), (1e-30, False)])
def test_a_failed_inner_solve_is_no_convergence(iterative, monkeypatch, entry, is_converged):
    gmres, calls = whole_grid.gmres, []

    def fails_after_one(comm, apply, precondition, rhs, *aims):
        calls.append(rhs)
        if len(calls) == 1:
            return gmres(comm, apply, precondition, rhs, *aims)
        return Solved(entry + 0 * rhs, 1, is_converged)

    monkeypatch.setattr(whole_grid, "gmres", fails_after_one)
    with pytest.raises(mpilr.NotConverged, match="stalled") as caught:
        mpilr.solve(ADVECTION)
    assert np.isfinite(caught.value.solution["u"].to_array()).all()


@pytest.mark.commands
def test_the_libraries_print_nothing(tmp_path):
    (tmp_path / "electrode.toml").write_text("""
        equation = "poisson"
        conductivity = "where(y < 2e-6, 3.9, 2.7)"
        shift = "1e22 * wire"
        grid = { cells = [400, 200], box = [[-10e-6, 10e-6], [0, 10e-6]] }
        parameters = { wire = "-2.5e-6 < x < -1.5e-6 and 1e-6 < y < 1.5e-6" }
        source = { f = "1e22 * wire" }
        boundary = { default = { neumann = 0 }, ymin = { dirichlet = 0 } }
        solver = { method = "full" }
    """)
    done = run("solve", "electrode.toml", "--quiet", cwd=tmp_path)
    assert [line.split()[0] for line in done.stdout.splitlines()] == ["converged:", "u:", "wrote"]
    assert not done.stderr


@pytest.mark.parametrize(
    ("use", "limit"),
    [
        (libraries.factorised, "MOST_FACTORISED_ENTRIES"),
        (libraries.multigrid_cycle, "MOST_MULTIGRID_ENTRIES"),
    ],
)
def test_a_matrix_past_32_bits_is_refused(monkeypatch, use, limit):
    monkeypatch.setattr(libraries, limit, 9)
    with pytest.raises(mpilr.InputError, match=r"grid\.cells: .* 32-bit"):
        use(sparse.eye_array(10))


def plan(cells, free, processes=1, **keys):
    case = {"equation": "poisson", "conductivity": "1 + x", "grid": {"cells": cells}} | keys
    return Plan(SERIAL, load_case(SERIAL, case), free, processes)


def test_a_grid_past_32_bits_is_not_counted_on_whatever_the_memory():
    assert plan([8000, 8000], FreeMemory()).first.has_fallback
    assert not plan([12000, 12000], FreeMemory()).first.has_fallback
    assert "32-bit" in str(plan([12000, 12000], FreeMemory()).refusal(RankExceeded()))


def test_more_processes_leave_the_one_that_solves_its_memory():
    assert plan([2000, 2000], FreeMemory(each=5e9, alone=5e9)).first.has_fallback
    assert plan([2000, 2000], FreeMemory(each=5e9 / 8, alone=5e9), processes=8).first.has_fallback


def test_a_grid_that_fits_only_if_its_medium_is_mild_is_a_last_resort():
    tight = plan([2000, 2000], FreeMemory(each=3e9, alone=3e9))
    assert tight.dense
    assert not tight.first.has_fallback


def test_multigrid_that_would_not_fit_names_the_remedy(iterative, monkeypatch):
    monkeypatch.setattr(inverses, "memory_left", lambda: 1e5)
    with pytest.raises(mpilr.InputError, match=r"grid\.cells: .* PyAMG needs .* install petsc4py"):
        mpilr.solve(ADVECTION)


def test_a_refusal_never_needs_less_than_is_free():
    plans = [plan([2000, 2000], FreeMemory(free, free)) for free in np.linspace(1e9, 3e9, 21)]
    messages = [str(each.refusal(RankExceeded())) for each in plans if not each.dense]
    assert 0 < len(messages) < len(plans)
    for message in messages:
        needed, free = re.search(r"needs about (\S+) GB .* where (\S+) GB is", message).groups()
        assert float(needed) > float(free)
