"""A solver in a varying medium starts from its last answer, whatever the next source is."""

import assembled
import newton
import numpy as np
import pytest
from cases import arrays, distance, random_flow, random_function, random_transport

import mpilr
from mpilr.control.run import Run

SOLVER_KEYS = ("conductivity", "viscosity", "shift", "velocity", "boundary")


def set_up(kind, case, **more):
    keys = {key: case[key] for key in SOLVER_KEYS if key in case}
    return kind(case["grid"]["cells"], box=case["grid"]["box"], **keys, **more)


@pytest.fixture
def passes(monkeypatch):
    """A list that grows by one entry with each pass of any solve."""
    seen, record = [], Run.record
    monkeypatch.setattr(Run, "record", lambda *both: seen.append(record(*both)))
    return seen


def test_a_similar_source_takes_fewer_passes(passes):
    k = "1 + x + 99*(0.25 < x < 0.5)*(0.5 < y < 0.75)"
    solver = mpilr.PoissonSolver([128, 128], conductivity=k, max_rank=100)
    solver.solve("1 + x")
    cold = len(passes)
    u = solver.solve("1 + 1.001*x")
    assert len(passes) - cold <= cold / 2 + 1
    fresh = mpilr.PoissonSolver([128, 128], conductivity=k).solve("1 + 1.001*x")
    assert (u - fresh).norm() < 1e-7 * fresh.norm()


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(n, marks=pytest.mark.sweep) for n in range(3, 24))]
)
def test_any_run_of_sources_keeps_the_promise(seed):
    random = np.random.default_rng(seed)
    case = random_transport(random, random.integers(2, 50, 2).tolist())
    solver, first = set_up(mpilr.PoissonSolver, case, tolerance=1e-6), case["source"]["f"]
    for factor, change in [(1, 0), (1, 1e-4), (1e9, 1), (-1, 1), (0, 0)]:
        other = random_function(random, case["grid"]["box"])

        def f(*x, factor=factor, change=change, other=other):
            return factor * first(*x) * (1 + change * other(*x))

        exact, _ = assembled.transport(case | {"source": {"f": f}})
        error = np.linalg.norm(solver.solve(f)[...] - exact)
        assert error < 1e-5 * np.linalg.norm(exact - exact.mean())


def test_a_start_that_is_hopelessly_far_is_dropped():
    solver = mpilr.PoissonSolver([40, 40], conductivity="exp(3*x*y)", max_rank=40)
    large = solver.solve("1e40 * sin(9*x*y)")
    small = solver.solve("1e-40 * sin(9*x*y)")
    assert (small * 1e80 - large).norm() < 1e-7 * large.norm()


@pytest.mark.many_ranks
def test_a_flow_with_drag(random):
    kinds = [("velocity", "pressure"), ("velocity", "free-slip")]
    case = random_flow(random, [40, 30], 0, 1e2, kinds)
    solver, source = set_up(mpilr.StokesSolver, case, max_rank=40), case["source"]
    cold = solver.solve(**source)
    assert solver.solve(**source).iterations < cold.iterations
    source = source | {"force": source["force"][::-1]}
    exact = newton.navier_stokes(case | {"source": source})
    assert distance(arrays(solver.solve(**source)), exact) < 1e-7


@pytest.mark.parametrize("factor", [1e-3, 1e-10, 1e-16])
def test_a_far_weaker_flow_keeps_nothing_of_the_one_before(factor):
    solver = mpilr.StokesSolver([24, 24], shift="1 + 10*x*y")
    strong = solver.solve(["y", 0])["u"]
    weak = solver.solve([f"{factor} * y", 0])["u"]
    assert (weak / factor - strong).norm() < 1e-7 * strong.norm()


def test_a_fluid_comes_to_rest():
    solver = mpilr.StokesSolver([24, 24], shift="1 + 1e3*(0.25 < x < 0.75)*(0.25 < y < 0.75)")
    solver.solve(["y", 0])
    rest = solver.solve([0, -9.81])
    assert rest["speed"].max() == 0
    assert rest.attrs["notes"].startswith("the velocity vanishes")


@pytest.mark.parametrize("factor", [1e-8, 1e-13])
def test_a_first_guess_that_is_far_too_fast_leaves_nothing_behind(factor):
    case = {
        "equation": "navier-stokes",
        "grid": {"cells": [24, 24]},
        "source": {"force": [f"{factor} * y", 0]},
    }
    guessed = mpilr.solve(case | {"solver": {"initial": ["sin(3*x*y)", "x"]}})["u"]
    plain = mpilr.solve(case)["u"]
    assert (guessed - plain).norm() < 1e-7 * plain.norm()
