"""Results and checkpoints that release 1.1 wrote. The references are assembled afresh."""

import functools
import shutil
import tomllib

import assembled
import newton
import numpy as np
import pytest
from cases import arrays, cavity, distance
from commands import ROOT, run, stored

import mpilr
from mpilr.api.solving import solved
from mpilr.case.document.load import load_case
from mpilr.control.run import Run
from mpilr.driver.forecast import plan_within_memory
from mpilr.parallel.comm import SERIAL
from mpilr.results.writing.checkpoint import read_checkpoint

DATA = ROOT / "tests" / "data" / "release-1.1"
# Ten times the cases' tolerance.
PROMISED = 1e-7


def conduction(cells):
    return {
        "conductivity": lambda x, y: 1 + 99 * np.exp(-20 * ((x - 0.4) ** 2 + (y - x) ** 2)),
        "grid": {"cells": cells},
        "source": {"f": lambda x, y: 1 + x * y},
        "boundary": {
            "xmin": {"dirichlet": lambda x, y: y},
            "xmax": {"robin": {"transfer": 5, "ambient": 2}},
            "ymin": {"neumann": 0},
            "ymax": {"dirichlet": 1},
        },
    }


def channel(cells, box=None, **faces):
    case = cavity(cells, box=box)
    case["boundary"] |= {"ymax": "no-slip", "xmax": {"pressure": 0}} | faces
    return case


def drag(x, y):
    return 1000.0 * (x > 0.3) * (x < 0.6) * (y < 0.5)


INERTIA = cavity((16, 14)) | {"equation": "navier-stokes", "viscosity": 0.0025}
# What the TOML files say, with functions for their formulas.
CASES = {
    "conduction-low-rank": conduction([56, 48]),
    "conduction-whole-grid": conduction([20, 16]),
    "inertia-low-rank": INERTIA,
    "inertia-whole-grid": INERTIA,
    "drag": channel((30, 24), xmin={"velocity": [lambda x, y: y * (1 - y), 0]}) | {"shift": drag},
    "stokes": channel(
        (12, 7, 6), [[0, 2], [0, 1], [0, 1]], xmin={"pressure": 2}, ymax={"velocity": [0, 0, 1]}
    ),
}


@functools.cache
def exact(name):
    case = CASES[name]
    if "conductivity" in case:
        return {"u": assembled.transport(case)[0]}
    return newton.navier_stokes(case) if case is INERTIA else assembled.stokes(case)


@pytest.mark.parametrize("name", CASES)
def test_a_result_opens_whole(name):
    fields = stored(DATA / f"{name}.h5")
    assert set(fields) == {*exact(name), *({"shift"} & set(CASES[name]))}
    assert distance(fields, exact(name)) < PROMISED
    with mpilr.open(DATA / f"{name}.h5") as result:
        assert result.attrs["mpilr_version"] == "1.1.0"
        assert tomllib.loads(result.case)["grid"]["cells"] == CASES[name]["grid"]["cells"]
        assert len(result.history["residual"]) == result.attrs["iterations"] > 0
        assert all(np.isfinite(result[key][...]).all() for key in result.keys())


@pytest.mark.parametrize("name", ["conduction-low-rank", "conduction-whole-grid"])
def test_a_result_keeps_the_fluxes_through_its_faces(name):
    _, fluxes = assembled.transport(CASES[name])
    with mpilr.open(DATA / f"{name}.h5") as result:
        assert {face: result.flux(face) for face in fluxes} == pytest.approx(fluxes, rel=PROMISED)


def test_a_result_keeps_its_drag_and_its_stages():
    with mpilr.open(DATA / "drag.h5") as result:
        field = result["shift"]
        np.testing.assert_allclose(field[...], drag(*np.ix_(*field.coordinates)), atol=1e-9)
    with mpilr.open(DATA / "inertia-low-rank.h5") as result:
        assert result.attrs["reynolds_stages"] == pytest.approx([0, 100, 400])


def resumed(name, *overrides):
    """(the solution, the passes that were left to do). As `--resume`, without a new process."""
    case = load_case(SERIAL, DATA / f"{name}.toml", overrides)
    state, run = read_checkpoint(SERIAL, DATA / f"{name}.checkpoint.h5", case), Run()
    run.resume(state)
    run.report = run.note  # Keeps what it says of the stages.
    solution = solved(plan_within_memory(SERIAL, case), run)
    assert solution.converged
    assert distance(arrays(solution), exact(name)) < PROMISED
    assert state.history and tuple(run.history[: len(state.history)]) == state.history
    return solution, solution.iterations - len(state.history)


@pytest.mark.parametrize("name", ["conduction-low-rank", "inertia-whole-grid", "drag", "stokes"])
def test_a_checkpoint_resumes_to_the_fresh_answer_in_fewer_passes(name):
    (solution, passes), fresh = resumed(name), mpilr.solve(DATA / f"{name}.toml")
    assert distance(arrays(solution), arrays(fresh)) < PROMISED
    assert 0 < passes < fresh.iterations


def test_a_checkpoint_of_a_stage_on_the_way_climbs_on_from_there():
    stages = resumed("inertia-low-rank")[0].attrs["notes"]
    assert "Reynolds number 0:" not in stages
    assert "Reynolds number 100: converged" in stages


def test_a_checkpoint_in_low_rank_resumes_on_the_whole_grid():
    solution, _ = resumed("conduction-low-rank", 'solver.method="full"')
    assert solution.attrs["method"] == "full"


def test_a_run_in_time_opens_whole_and_resumes(tmp_path):
    def heat(result):
        rise = result["u"] - 20
        return rise.integral() + 2 * rise.integral("die")

    path = shutil.copy(DATA.parent / "run-v2.h5", tmp_path)
    with mpilr.Result(path) as result:
        assert (result.attrs["format_version"], result.attrs["status"]) == (2, "unfinished")
        assert result.series["energy supplied"] == pytest.approx(2 * result.series["time"])
        assert len(result.times) == 3
        for time in result.times:
            assert heat(result.snapshot(time)) == pytest.approx(2 * time, abs=1e-4)
    run("solve", DATA.parent / "run-v2.toml", "-o", path, "--resume")
    with mpilr.open(path) as result:
        assert list(result.times) == [0, 0.25, 0.5, 0.75, 1]
        assert heat(result) == pytest.approx(1, abs=1e-4)
