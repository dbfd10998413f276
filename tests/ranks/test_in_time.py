"""Runs in time on any number of processes."""

import evolution
import numpy as np
import pytest
from cases import arrays, cavity, distance

import mpilr
from mpilr.tensor import cores

BOARD = {
    "equation": "poisson",
    "capacity": 2,
    "grid": {"cells": [40, 5]},
    "regions": {
        "die": {
            "box": [[0.25, 0.5], [0.2, 0.6]],
            "conductivity": 50,
            "capacity": 7,
            "total": "3 * (t < 0.06)",
        },
        "gap": {"box": [[0.7, 0.8], [0, 0.6]], "conductivity": 0},
    },
    "boundary": {"default": {"neumann": 0}, "xmax": {"robin": {"transfer": 9, "ambient": 293.15}}},
    "initial": {"u": 293.15},
    "time": {"end": 0.2, "snapshots": 2, "tolerance": 1e-3, "probes": [[0.3, 0.5]]},
}


@pytest.mark.parametrize(
    ("miss", "seed", "method"),
    [
        (evolution.assembly_miss, 1, "cross"),
        (evolution.assembly_miss, 2, "full"),
        (evolution.transport_miss, 1, "cross"),
        (evolution.stokes_miss, 1, "subspace"),
    ],
)
def test_a_linear_problem_follows_the_matrix_exponential(miss, seed, method):
    assert miss(seed, method=method)[0] < 10


@pytest.mark.parametrize("method", [pytest.param("cross", marks=pytest.mark.many_ranks), "full"])
def test_the_energy_balances_and_the_file_holds_the_run(solved, method):
    result = solved(BOARD | {"solver": {"method": method}})
    series, u = result.series, result["u"]
    assert list(result.times) == [0, 0.1, 0.2]
    assert 0.06 in series["time"]
    rise = u - 293.15
    stored = 2 * rise.integral() + 5 * rise.integral("die")
    assert series["energy supplied"][-1] == pytest.approx(3 * 0.06)
    assert stored + series["energy lost"][-1] == pytest.approx(3 * 0.06, rel=1e-3)
    assert series["energy stored"][-1] == pytest.approx(stored, rel=1e-3)

    middle, row = result.snapshot(0.1), list(series["time"]).index(0.1)
    expected = {
        "die mean": middle["u"].mean("die"),
        "die max": middle["u"].max("die"),
        "u min": middle["u"].min(),
        "die flux": middle.flux("die"),
        "xmax flux": middle.flux("xmax"),
        "probe 0 u": middle["u"].at(0.3, 0.5),
    }
    assert {name: series[name][row] for name in expected} == pytest.approx(expected, abs=1e-5)
    assert result.snapshot(0)["u"].max() == pytest.approx(293.15, abs=1e-9)


def test_the_series_of_a_flow_are_those_of_its_fields():
    inflow = {"xmin": {"velocity": ["(1 + t) * y * (1 - y)", 0]}, "xmax": {"pressure": 3}}
    case = cavity([30, 20], box=[[0, 2], [0, 1]]) | {"boundary": inflow, "density": 4}
    solution = mpilr.solve(case | {"time": {"end": 0.2, "step": 0.05, "probes": [[1, 0.3]]}})
    for time, row in [(0, 0), (0.2, -1)]:
        flow = solution.snapshot(time)
        squares = sum((flow[name] ** 2).integral() for name in "uv")
        expected = {"xmin flux": flow.flux("xmin"), "xmax flux": flow.flux("xmax")}
        expected |= {"kinetic energy": 2 * squares, "probe 0 p": flow["p"].at(1, 0.3)}
        assert {x: solution.series[x][row] for x in expected} == pytest.approx(expected, rel=1e-4)
    assert solution.flux("xmax") == pytest.approx(1.2 / 6, rel=2e-3)


@pytest.mark.parametrize("cells", [[70, 50], pytest.param([5, 6, 4], marks=pytest.mark.many_ranks)])
def test_a_flow_in_shared_bases_is_that_of_the_whole_grid(monkeypatch, cells):
    case = cavity(cells) | {"equation": "navier-stokes", "viscosity": 0.05}
    case["time"] = {"end": 0.1, "step": 0.01}
    whole = mpilr.solve(case | {"solver": {"method": "full"}})
    monkeypatch.setattr(cores, "SHARED_ENTRIES", 0)
    solution = mpilr.solve(case | {"solver": {"method": "subspace"}})
    assert distance(arrays(solution), arrays(whole)) < 1e-5
    assert np.abs(solution["divergence"][...]).max() < 1e-4
