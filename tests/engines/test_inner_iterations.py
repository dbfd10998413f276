"""The preconditioners, by their iterations: a worse one gives the same answer, only later.

Each limit is about a quarter above the count that was measured.
"""

import numpy as np
import pytest
from cases import cavity

import mpilr
from mpilr.engines.adaptive.flow import pressure
from mpilr.engines.adaptive.flow import small as small_flow
from mpilr.engines.adaptive.scalar import small as small_scalar

BLOCK = "(0.2 < x < 0.6) * (0.3 < y < 0.7)"
PLATE = {
    "equation": "poisson",
    "grid": {"cells": [128, 128]},
    "source": {"f": 1},
    "boundary": {"default": {"dirichlet": 0}},
    "solver": {"method": "cross"},
}
FLOW = cavity(48, method="subspace")


@pytest.fixture
def counts(monkeypatch):
    """The iterations of each Krylov solve of a small problem: preconditioned, and not."""
    preconditioned, plain = [], []

    def counted(method):
        def solve(team, apply, precondition, *rest):
            found = method(team, apply, precondition, *rest)
            (plain if precondition is np.copy else preconditioned).append(found.iterations)
            return found

        return solve

    for module in (small_scalar, small_flow):
        for name in ("conjugate_gradients", "gmres"):
            monkeypatch.setattr(module, name, counted(getattr(module, name)))
    monkeypatch.setattr(pressure, "conjugate_gradients", counted(pressure.conjugate_gradients))
    return preconditioned, plain


@pytest.mark.parametrize(
    ("change", "most"),
    [
        ({"conductivity": f"1 + x + 9 * {BLOCK}"}, 71),
        ({"conductivity": f"1 + x + 9999 * {BLOCK}"}, 25),
        ({"velocity": ["100 * (y - 0.5)", "100 * (0.5 - x)"]}, 95),
    ],
    ids=["contrast 10", "contrast 1e4", "advection"],
)
def test_the_iterations_of_a_scalar_equation(counts, change, most):
    mpilr.solve(PLATE | change)
    assert 0 < sum(counts[0]) <= most


@pytest.mark.parametrize(
    ("change", "most", "most_for_pressure"),
    [
        ({"equation": "navier-stokes", "viscosity": 0.01}, 66, 49),
        ({"shift": f"1e4 * {BLOCK}", "grid": {"cells": [64, 64]}}, 96, 56),
    ],
    ids=["inertia", "drag"],
)
def test_the_iterations_of_a_flow(counts, change, most, most_for_pressure):
    mpilr.solve(FLOW | change)
    for_velocity, for_pressure = map(sum, counts)
    assert 0 < for_velocity <= most
    assert 0 < for_pressure <= most_for_pressure


@pytest.mark.parametrize(
    ("case", "most"),
    [
        (cavity(32, method="gmres"), 16),
        (cavity(32, method="gmres") | {"shift": 1e4}, 8),
        (cavity((64, 16), box=[[0, 16], [0, 1]], method="gmres"), 19),
    ],
    ids=["square", "shift", "long box"],
)
def test_the_iterations_of_stokes_by_gmres(case, most):
    assert mpilr.solve(case).iterations <= most
