"""A flow with its heat or a varying viscosity in time, on any number of processes."""

import itertools

import numpy as np
import pytest
from cases import with_solver
from coupled_in_time import miss

import mpilr

INSULATED = {"default": {"neumann": 0}}
CAVITY = {
    "equation": "navier-stokes",
    "density": 1.4,
    "buoyancy": [0, 3000],
    "grid": {"cells": [10, 8]},
    "temperature": {"boundary": INSULATED | {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}}},
    "time": {"end": 0.06, "snapshots": 2, "tolerance": 1e-3},
}
MANTLE = CAVITY | {
    "equation": "stokes",
    "density": 0,
    "boundary": {"default": "free-slip"},
    "temperature": {"boundary": INSULATED | {"ymin": {"dirichlet": 1}, "ymax": {"dirichlet": 0}}},
    "initial": {"T": "1 - y + 0.01 * cos(pi * x) * sin(pi * y)"},
}
BLOCK = {"box": [[0.5, 1], [0, 0.5]], "solid": True, "conductivity": 5, "capacity": 3, "total": 2}
CHANNEL = {
    "equation": "navier-stokes",
    "viscosity": 0.2,
    "grid": {"cells": [12, 6], "box": [[0, 2], [0, 1]]},
    "boundary": {"xmin": {"velocity": ["6 * y * (1 - y)", 0]}, "xmax": {"pressure": 0}},
    "regions": {"block": BLOCK},
    "temperature": {
        "conductivity": 0.3,
        "boundary": INSULATED | {"xmin": {"dirichlet": "300 + sin(4 * t)"}},
    },
    "initial": {"T": 300},
    "time": {"end": 0.3, "snapshots": 2, "tolerance": 1e-3},
}
LID = {
    "equation": "navier-stokes",
    "grid": {"cells": [8, 7]},
    "boundary": {"ymax": {"velocity": [10, 0]}},
    "time": {"end": 0.05, "snapshots": 2, "tolerance": 1e-3},
}
CASES = {
    "cavity": CAVITY,
    "cube": CAVITY | {"buoyancy": [0, 300, 3000], "grid": {"cells": [4, 3, 5]}},
    "mantle": MANTLE,
    "channel": CHANNEL,
    "layered": LID | {"viscosity": "30^y + x * y"},
}
WITH_LAWS = {
    "mantle": MANTLE | {"viscosity": "10^(0.5 - T)"},
    "thinning": LID | {"viscosity": "(1 + shear_rate^2)^-0.25"},
}


QUICK = [("cavity", "full"), ("mantle", "subspace"), ("layered", "subspace")]
OTHERS = [pair for pair in itertools.product(CASES, ["subspace", "full"]) if pair not in QUICK]


@pytest.mark.parametrize(
    ("name", "method"), [*QUICK, *(pytest.param(*x, marks=pytest.mark.sweep) for x in OTHERS)]
)
def test_it_follows_an_independent_integration(name, method):
    assert miss(with_solver(CASES[name], method=method))[0] < 10


@pytest.mark.parametrize("name", ["thinning", pytest.param("mantle", marks=pytest.mark.sweep)])
def test_so_does_a_viscosity_that_follows_a_law(name):
    assert miss(WITH_LAWS[name])[0] < 10


def test_the_series_balance_the_heat(solved):
    result = solved(
        with_solver(CHANNEL, method="subspace") | {"time": {"end": 0.1, "tolerance": 1e-3}}
    )
    series, rise = result.series, result["T"] - 300
    assert series["energy supplied"][-1] == pytest.approx(2 * 0.1)
    stored = rise.integral() + 2 * rise.integral("block")
    assert series["energy stored"][-1] == pytest.approx(stored, rel=1e-2)
    assert stored + series["energy lost"][-1] == pytest.approx(2 * 0.1, rel=1e-2)
    assert series["xmin heat flux"][-1] == pytest.approx(result.flux("xmin", "T"))
    assert series["xmin flux"][-1] == pytest.approx(result.flux("xmin"))
    assert series["block max"][-1] == pytest.approx(result["T"].max("block"))


def test_a_fluid_that_is_warm_on_top_stays_at_rest():
    faces = INSULATED | {"ymin": {"dirichlet": 0}, "ymax": {"dirichlet": 1}}
    changes = {"temperature": {"boundary": faces}, "time": {"end": 0.01, "tolerance": 1e-3}}
    solution = mpilr.solve(with_solver(CAVITY, method="subspace") | changes)
    assert solution["speed"].max() < 1e-7
    assert np.ptp(solution["T"][...], axis=0).max() < 1e-9
