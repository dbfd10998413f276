"""A solve stops in the middle of a step, keeps the last finished one, and goes on from there."""

import json
import os
import signal
import stat
import subprocess

import numpy as np
import pytest
from commands import CAVITY, ROOT, cells, command, environment, run, stored

import mpilr

pytestmark = [pytest.mark.launch, pytest.mark.commands]

SINK = [ROOT / "input/heat-sink.toml", *cells(20, 20, 30)]
GRADED = [ROOT / "input/heat.toml", *cells(200, 150), "--set", "conductivity=exp(3*x*y)"]
FULL = ["--set", "solver.method=full"]
INERTIA = [ROOT / "input/cavity-re1000.toml", *cells(24, 20), "--set", "parameters.Re=40"]
ROUGH = [ROOT / "input/heat.toml", *cells(400, 300), "--set", "source.f=hypot(x-0.5, y-0.5)<0.3"]


def stuck_in(module, name, after, body):
    """Once `after` iterations are done, a call of that function gets a signal and never ends."""
    return f"""
import os, signal, time
from mpi4py.MPI import COMM_WORLD as world
import {module} as module
from mpilr.cli import watching
watching.GRACE_SECONDS, runs = 0.1, []
original, resume = module.{name}, watching.WatchedRun.resume
watching.WatchedRun.resume = lambda run, state: (runs.append(run), resume(run, state))
def stuck(*arguments, **options):
    if len(runs[0].history) < {after}:
        return original(*arguments, **options)
    os.kill(os.getpid(), signal.SIGUSR1)
    {body}
module.{name} = stuck
"""


# Only the function's own stop points can end the first; the second is a deaf library.
AGAIN_AND_AGAIN = "while True: original(*arguments, **options)"
DEAF = "time.sleep(1000)"
PLACES = {
    "small problem": (
        GRADED,
        "mpilr.engines.adaptive.scalar.small",
        "conjugate_gradients",
        2,
        AGAIN_AND_AGAIN,
    ),
    "small flow": (INERTIA, "mpilr.engines.adaptive.flow.small", "gmres", 1, AGAIN_AND_AGAIN),
    "streaming": (ROUGH, "mpilr.tensor.stream", "Stream.ranges", 0, AGAIN_AND_AGAIN),
    "sparse": (
        [*SINK, *FULL],
        "mpilr.engines.sparse.scalar",
        "SparseScalar.refine",
        1,
        AGAIN_AND_AGAIN,
    ),
    "factorising": ([*INERTIA, *FULL], "scipy.sparse.linalg", "splu", 1, DEAF),
}


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("place", PLACES)
def test_a_signal_stops_a_step_that_would_not_end(tmp_path, place, ranks):
    case, module, name, after, body = PLACES[place]
    words = ["solve", *case, "-o", tmp_path / "a.h5", "--resume"]
    prelude = stuck_in(module, name, after, body)
    if place == "factorising":
        prelude += "import mpilr.engines.sparse.flow_matrix as matrix\n"
        prelude += "matrix.FACTORISED = matrix.FACTORISED._replace(stale=1)"
    done = run(*words, ranks=ranks, prelude=prelude, code=75)
    assert done.stderr.count("stopped by SIGUSR1") == 1
    saved = json.loads(run("info", tmp_path / "a.checkpoint.h5", "--json").stdout)
    assert saved["iterations"] >= after
    assert bool(saved["fields"]) == bool(after)

    assert f"iteration {saved['iterations'] + 1:3d}" in run(*words, ranks=3 - ranks).stderr
    run("solve", *case, "-o", tmp_path / "b.h5")
    resumed, straight = stored(tmp_path / "a.h5"), stored(tmp_path / "b.h5")
    for name, values in straight.items():
        assert np.linalg.norm(resumed[name] - values) < 2e-5 * np.linalg.norm(values)


def test_the_time_limit_stops_a_first_step_that_takes_hours(tmp_path):
    huge = [*cells(200_000, 200_000), "--set", "source.f=abs(sin(3e3*x*y)) < 0.5"]
    words = ["solve", ROOT / "input/heat.toml", *huge, "--time-limit", "0:01"]
    message = run(*words, cwd=tmp_path, code=75).stderr
    assert "stopped by the time limit after 0 iterations" in message
    assert "allow the next one more time" in message


def test_info_describes_a_checkpoint():
    text = run("info", ROOT / "tests/data/inertia-checkpoint-v1.h5").stdout
    for words in ("checkpoint of an unfinished solve", "navier-stokes on", "field u    ranks"):
        assert words in text


def test_a_grid_far_too_coarse_is_told_before_the_first_iteration(tmp_path):
    words = [ROOT / "input/cavity-re1000.toml", *cells(128, 128), "--set", "parameters.Re=1e6"]
    assert "grid is too coarse" in run("check", *words).stdout
    with subprocess.Popen(
        command(["solve", *words]),
        cwd=tmp_path,
        env=environment(),
        stderr=subprocess.PIPE,
        text=True,
    ) as job:
        first = next(line for line in job.stderr if "iteration" in line or "note" in line)
        job.send_signal(signal.SIGUSR1)
        job.stderr.read()
    assert "grid.cells = [500000, 128] would" in first


def test_a_forced_flow_is_told_after_its_first_stage(tmp_path):
    driven = ["--set", "parameters.speed=0", "--set", "source.force=[3e4*(y-0.5),0]"]
    words = ["solve", CAVITY, *cells(12, 12), *driven, "--set", "equation=navier-stokes"]
    lines = run(*words, cwd=tmp_path, code=None).stderr.splitlines()
    stages = [line for line in lines if "stage at" in line or "too coarse" in line]
    assert "as fast as Stokes's, the grid is too coarse" in stages[1]


def test_a_new_name_is_on_the_disk_when_saving_ends(tmp_path, monkeypatch):
    synced, fsync = [], os.fsync

    def watched(descriptor):
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), (tmp_path / "a.h5").exists()))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", watched)
    mpilr.solve({"equation": "poisson", "grid": {"cells": [4, 4]}}).save(tmp_path / "a.h5")
    assert synced == [(False, False), (True, True)]
