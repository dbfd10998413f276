"""A run in time from the command line: its file, stops and kills, and looking at it."""

import json
import signal
import subprocess
import time

import h5py
import numpy as np
import pytest
import xarray
from commands import command, environment, run, sizes_in
from PIL import Image

import mpilr

pytestmark = pytest.mark.commands

CASE = """
equation = "poisson"
[grid]
cells = [120, 60]
[regions.die]
box = [[0.2, 0.5], [0.3, 0.6]]
conductivity = 20
total = "5 * (mod(t, 0.2) < 0.1)"
[time]
end = 0.4
snapshots = [0.1, 0.2, 0.3]
probes = [[0.5, 0.5]]
"""
# From the tenth step on, each takes so long that the test can act in between.
SLOWED = """
import time, mpilr.fields.series as series
row = series.Series.row
series.Series.row = lambda self, at: (time.sleep(0.3 * (at.step.time > 0.11)), row(self, at))[1]
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "a.toml").write_text(CASE)
    return tmp_path


def solve(folder, *words, **options):
    return run("solve", "a.toml", "-o", "a.h5", *words, cwd=folder, **options)


def assert_as_uninterrupted(folder):
    whole = mpilr.solve(folder / "a.toml")
    with mpilr.open(folder / "a.h5") as result:
        assert list(result.times) == list(whole.times)
        assert (np.diff(result.series["time"]) > 0).all()
        assert result.series["energy supplied"][-1] == pytest.approx(1.0)
        for t in result.times:
            assert np.allclose(result.snapshot(t)["u"][...], whole.snapshot(t)["u"][...], atol=1e-3)
    assert sorted(path.name for path in folder.iterdir()) == ["a.h5", "a.toml"]


def started(folder, *flags):
    words = ["solve", "a.toml", "-o", "a.h5", "--checkpoint-every", "0:0.2", *flags]
    return subprocess.Popen(command(words, prelude=SLOWED), cwd=folder, env=environment())


def wait_until_reached(path, moment):
    for _ in range(600):
        if path.exists():
            with mpilr.Result(path) as result:
                if result.times[-1] > moment:
                    return
        time.sleep(0.1)
    raise TimeoutError


@pytest.mark.parametrize(("number", "code"), [(signal.SIGKILL, -9), (signal.SIGTERM, 75)])
def test_a_running_job_can_be_read_and_a_stopped_one_resumes(folder, number, code):
    with started(folder) as job:
        try:
            wait_until_reached(folder / "a.h5", 0.11)
        finally:
            job.send_signal(number)
    assert job.returncode == code
    with pytest.warns(RuntimeWarning, match="unfinished"), mpilr.open(folder / "a.h5") as result:
        assert not result.converged
        assert result.snapshot(0.1).flux("die") > 4
    assert "--resume to continue it" in solve(folder, code=2).stderr
    solve(folder, "--resume", ranks=2)
    assert_as_uninterrupted(folder)


def test_a_finished_run_goes_on_to_a_later_end_and_no_kill_loses_it(folder):
    solve(folder, "--set", "time.end=0.1", "--set", "time.snapshots=1")
    finished = (folder / "a.h5").read_bytes()
    with started(folder, "--resume") as job:
        try:
            wait_until_reached(folder / "a.checkpoint.h5", 0.11)
        finally:
            job.kill()
    assert (folder / "a.h5").read_bytes() == finished
    assert (
        "regions.die changed"
        in solve(folder, "--resume", "--set", "regions.die.total=1", code=2).stderr
    )
    solve(folder, "--resume")
    assert_as_uninterrupted(folder)
    assert "already" in solve(folder, "--resume").stdout


def test_an_unstable_step_exits_with_3_and_resumes_with_a_shorter_one(tmp_path):
    (tmp_path / "a.toml").write_text(
        'equation = "navier-stokes"\nviscosity = 2e-3\ngrid.cells = [48, 48]\n'
        "boundary.ymax.velocity = [1, 0]\ntime = { end = 3, step = 0.1, snapshots = 30 }\n"
        'solver.method = "full"'
    )
    assert "is unstable at t = " in solve(tmp_path, code=3).stderr
    solve(tmp_path, "--resume", "--set", "time.step=0.01")
    with mpilr.open(tmp_path / "a.h5") as result:
        assert len(result.times) == 31


def test_looking_at_a_run(folder):
    forecast = sizes_in(run("check", "a.toml", cwd=folder).stdout)[1]
    assert "t = 0.3 of 0.4" in solve(folder).stderr
    assert 0.4 < forecast / (folder / "a.h5").stat().st_size < 2.5

    def look(*words, **options):
        return run(words[0], "a.h5", *words[1:], cwd=folder, **options)

    with mpilr.open(folder / "a.h5") as result:
        early, last = (result.snapshot(t)["u"][...] for t in (0.1, 0.4))
        value, peak = result.snapshot(0.1)["u"].at(0.4, 0.4), result.snapshot(0.1)["u"].max("die")
    assert float(look("probe", "u", "--at", "0.4,0.4", "--time", "0.1").stdout) == value
    info = json.loads(look("info", "--json", "--time", "0.1").stdout)
    assert (info["time"], info["regions"]["die"]["max"]) == (0.1, peak)
    assert abs(info["balance"]["imbalance"]) < 5e-3
    assert "the nearest are at 0, 0.1, 0.2" in look("info", "--time", "0.12", code=2).stderr
    look("plot", "--series")
    look("plot", "u", "-o", "a.gif")
    with Image.open(folder / "a.gif") as film, Image.open(folder / "a_series.png") as curves:
        assert film.n_frames == 5
        assert curves.width > 1000
    with xarray.open_dataset(folder / "a.h5", engine="mpilr") as dataset:
        assert dataset["u"].dims == ("time", "x", "y")
        assert np.array_equal(dataset["u"].sel(time=0.1), early)
    with h5py.File(folder / "a.h5") as file:
        u = file["fields/u"]
        assert np.allclose(u["factor_x"][:] @ u["core"][:] @ u["factor_y"][:].T, last)
