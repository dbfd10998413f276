"""Varying coefficients, Robin walls and advection, against assembled systems."""

import assembled
import numpy as np
import pytest
from cases import random_transport, transport_miss, with_solver

import mpilr
from mpilr.engines.adaptive import quadrature
from mpilr.engines.adaptive.scalar import model as scalar
from mpilr.tensor import cores


def error(u, exact):
    return np.linalg.norm(u[...] - exact) / np.linalg.norm(exact - exact.mean())


@pytest.mark.parametrize("seed", range(7))
def test_random_problems(seed):
    assert transport_miss(seed, (30, 9), method="cross")[0] < 10


@pytest.mark.many_ranks
@pytest.mark.parametrize("method", ["cross", "full"])
@pytest.mark.parametrize("cells", [(2, 5), (3, 2, 4)])
def test_fields_and_fluxes_with_more_processes_than_rows(cells, method):
    case = random_transport(np.random.default_rng(len(cells)), cells)
    solution, (exact, fluxes) = (
        mpilr.solve(with_solver(case, method=method)),
        assembled.transport(case),
    )
    assert error(solution["u"], exact) < 1e-7
    found = [solution.flux(face) for face in fluxes]
    assert found == pytest.approx(list(fluxes.values()), abs=1e-6 * max(map(abs, found)))


@pytest.mark.parametrize("cells", [(300, 41), (70, 4, 5)])
def test_with_quadrature_trimming_and_a_shared_small_problem(comm, monkeypatch, cells):
    monkeypatch.setattr(cores, "SHARED_ENTRIES", 0)
    monkeypatch.setattr(quadrature, "EXACT_LENGTH", {2: 0, 3: 0})
    monkeypatch.setattr(scalar, "BUDGETS", {2: (50, 50), 3: (20, 20)})
    case = {
        "equation": "poisson",
        "grid": {"cells": list(cells)},
        "conductivity": lambda *x: np.exp(2 * np.sin(3 * x[0] * x[-1] + x[1])),
        "velocity": [lambda *x: 9 * np.cos(4 * x[0] * x[1]), 0, 1][: len(cells)],
        "source": {"f": 1},
        "boundary": {
            face: {"dirichlet": 0} for pair in assembled.FACES[: len(cells)] for face in pair
        },
    }
    u = mpilr.solve(with_solver(case, method="cross"))["u"]
    assert error(u, assembled.transport(case)[0]) < 1e-7
    assert max(map(len, u.factors)) <= -(-max(cells) // comm.size)


def test_an_image_takes_the_dense_path_and_the_solver_can_be_used_again(random):
    case = random_transport(np.random.default_rng(3), (280, 170))
    keys = {"conductivity": 10 ** random.uniform(0, 3, (280, 170)), "boundary": case["boundary"]}
    solver = mpilr.PoissonSolver(**case["grid"], **keys)
    for f in (0, case["source"]["f"]):
        u = solver.solve(f)
        assert u.ranks == u.shape
        exact, _ = assembled.transport({"grid": case["grid"], "source": {"f": f}} | keys)
        assert error(u, exact) < 1e-7


def test_a_stored_flow_carries_dye_and_conserves_it(shared_path):
    grid, walls = {"cells": [48, 20], "box": [[0, 2], [0, 1]]}, {"default": {"neumann": 0}}
    drop = {
        "xmin": {"pressure": 200},
        "xmax": {"pressure": 0},
        "ymin": {"velocity": [0, "x*(2 - x)"]},
    }
    flow = mpilr.solve({"equation": "stokes", "grid": grid, "boundary": drop})
    flow.save(shared_path / "flow.h5")
    case = {"equation": "poisson", "grid": grid, "conductivity": 0.5, "source": {"f": 3}}
    case["boundary"] = walls | {
        "xmin": {"dirichlet": 300},
        "ymin": {"robin": {"transfer": 4, "ambient": 301}},
    }
    named = {
        face: case["boundary"].get(face, {"neumann": 0})
        for face in ("xmin", "xmax", "ymin", "ymax")
    }
    exact, _ = assembled.transport(
        case | {"boundary": named, "velocity": [flow[c][...] for c in "uv"]}
    )
    for velocity in (flow, {"file": shared_path / "flow.h5"}):
        dye = mpilr.solve(case | {"velocity": velocity})
        assert error(dye["u"], exact) < 1e-7
        assert sum(map(dye.flux, named)) == pytest.approx(6, abs=1e-4)


@pytest.mark.many_ranks
@pytest.mark.parametrize(
    ("conductivity", "message"),
    [
        ("where(x > 0.9 and y < 0.1, -1, 2)", r"must not be negative, but is -1 at x = 0\.9"),
        ("1 - 2*x*y", r"must not be negative, but is -0\.9\d* at x = 0\.9"),
        ("1/(x > 0.5)", "the value is infinite at x = 0.0"),
    ],
)
def test_a_bad_conductivity_is_refused_with_its_place(conductivity, message):
    with pytest.raises(mpilr.InputError, match=f"conductivity: {message}"):
        mpilr.PoissonSolver([40, 50], conductivity=conductivity)
