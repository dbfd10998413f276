"""A flow with heat or a varying viscosity against an assembled Newton solve, on any processes."""

import pytest
from fluids import checked
from heated import INSULATED, example, heated_cavity

BLOCK = {"box": [[0.5, 1], [0, 0.5]], "solid": True, "conductivity": 5, "total": 2}
CASES = {
    "cavity": heated_cavity([6, 9], rayleigh=2e3),
    "stiff block": example("sinking-block", [8, 8]),
    "cube": heated_cavity([5, 4, 3], rayleigh=2e3),
    "thinning": heated_cavity([7, 6], rayleigh=500)
    | {"viscosity": "3^(-T) * (1 + shear_rate^2 / 100)^-0.2"},
    "cooled block": {
        "equation": "navier-stokes",
        "buoyancy": [0, 2],
        "grid": {"cells": [12, 6], "box": [[0, 2], [0, 1]]},
        "boundary": {"xmin": {"velocity": ["6 * y * (1 - y)", 0]}, "xmax": {"pressure": 0}},
        "regions": {"block": BLOCK},
        "temperature": {"conductivity": 0.3, "boundary": INSULATED | {"xmin": {"dirichlet": 0}}},
    },
}
ON_MANY = ("cavity", "stiff block")


@pytest.mark.parametrize("method", ["subspace", "full"])
@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.many_ranks] if x in ON_MANY else []) for x in CASES],
)
def test_it_is_the_assembled_solution(name, method):
    assert checked(CASES[name], method=method, tolerance=1e-7)[0] < 10
