"""The commands, in one process."""

import contextlib
import json
import os
import pty
import re
import stat
import subprocess

import h5py
import matplotlib.image
import numpy as np
import pytest
from commands import CAVITY, ROOT, cells, command, environment, peak_of_solve, run, sizes_in

import mpilr
from mpilr.cli.main import main

pytestmark = pytest.mark.commands
EXAMPLES = sorted(path.stem for path in (ROOT / "input").glob("*.toml") if not path.is_symlink())
# Pictures are slow, and those of two other examples have regions.
UNDRAWN = ("capacitance", "cavity-start", "chip", "chip-pulse", "fins", "puff", "thermal-bridge")
UNDRAWN += ("mantle", "sinking-block")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A 2D result on a box with negative coordinates, a 3D one, and one that did not converge."""
    path = tmp_path_factory.mktemp("results")
    run(
        "solve", CAVITY, *cells(60, 40), "--set", "grid.box=[[-1,1],[-1,0]]", "-o", path / "flat.h5"
    )
    run("solve", ROOT / "input/cavity3d.toml", *cells(12, 10, 8), "-o", path / "cube.h5")
    run(
        "solve",
        CAVITY,
        *cells(32, 32),
        "--set",
        "solver.max_iterations=2",
        "-o",
        path / "rough.h5",
        code=3,
    )
    return path


@pytest.fixture
def call(capsys, folder, monkeypatch):
    """Runs a command that needs no MPI in this process, which is quicker."""
    monkeypatch.chdir(folder)

    def call_main(line, code=0):
        assert main(line.split()) == code
        return capsys.readouterr()

    return call_main


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_example_solves_within_a_factor_two_of_its_estimate(name, tmp_path, call):
    (tmp_path / f"{name}.toml").write_text(call(f"example {name}").out)
    estimate = run("check", f"{name}.toml", cwd=tmp_path).stdout
    memory, size = sizes_in(estimate)
    assert 0.5 < memory / peak_of_solve(f"{name}.toml", tmp_path) < 2
    assert 0.5 < size / (tmp_path / "output" / f"{name}.h5").stat().st_size < 2
    assert name in call("example").out
    if name not in UNDRAWN:
        assert "wrote" in call(f"plot {tmp_path}/output/{name}.h5").out


def test_results_go_to_stdout_and_progress_to_stderr(tmp_path):
    done = run("solve", CAVITY, *cells(16, 16), "-o", tmp_path / "a.h5")
    assert re.search(r"iteration +1 +residual \S+ +rank +\d+ +\S+ s\n", done.stderr)
    assert done.stdout.startswith("converged")
    assert "\r" not in done.stderr
    mask = os.umask(0)
    os.umask(mask)
    assert stat.S_IMODE((tmp_path / "a.h5").stat().st_mode) == 0o666 & ~mask
    assert run("solve", CAVITY, *cells(16, 16), "-o", tmp_path / "b.h5", "--quiet").stderr == ""


SLOW_PHASE = """
import time
from mpilr.cli import progress
from mpilr.engines.uzawa import solver
progress.HEARTBEAT_SECONDS, finished = 0.3, solver.finished
solver.finished = lambda *arguments: time.sleep(0.3) or finished(*arguments)
"""


def test_a_terminal_gets_the_phase_and_a_ticking_clock(tmp_path):
    screen, terminal = pty.openpty()
    words = command(["solve", CAVITY, *cells(16, 16), "-o", tmp_path / "a.h5"], 1, SLOW_PHASE)
    env = environment(TERM="xterm")
    subprocess.run(
        words, stderr=terminal, stdout=subprocess.DEVNULL, env=env, timeout=60, check=True
    )
    os.close(terminal)
    shown = ""
    with contextlib.suppress(OSError):
        while chunk := os.read(screen, 65536):
            shown += chunk.decode()
    os.close(screen)
    assert len(set(re.findall(r"([\d.]+) s  transforming the factors", shown))) > 3
    assert shown.count("\n") <= 2


def test_a_log_gets_a_line_for_each_phase(tmp_path):
    log = run("solve", CAVITY, *cells(16, 16), "-o", tmp_path / "a.h5", prelude=SLOW_PHASE).stderr
    assert re.search("(?s)sampling.*checking.*s  transforming.*still transforming.*writing", log)


def test_no_result_is_replaced_unasked(tmp_path):
    (tmp_path / "a.h5").write_text("precious")
    for flags in ([], ["--resume"]):
        assert "--overwrite" in run("solve", CAVITY, "-o", tmp_path / "a.h5", *flags, code=2).stderr
    assert (tmp_path / "a.h5").read_text() == "precious"
    for output, cause in [
        (tmp_path, "a folder"),
        (tmp_path / "a.h5/b.h5", "not a folder"),
        (CAVITY, "the case file"),
    ]:
        refusal = run("solve", CAVITY, "-o", output, "--overwrite", code=2).stderr
        assert cause in refusal
        assert "iteration" not in refusal


@pytest.mark.parametrize("limit", [3000, 100_000])
def test_a_full_disk_leaves_the_earlier_result(tmp_path, limit):
    (tmp_path / "a.h5").write_text("precious")
    quota = (
        "import resource, mpi4py.MPI; resource.setrlimit(resource.RLIMIT_FSIZE, "
        f"({limit}, {limit}))"
    )
    done = run(
        "solve",
        CAVITY,
        *cells(256, 256),
        "-o",
        tmp_path / "a.h5",
        "--overwrite",
        "--quiet",
        prelude=quota,
        code=1,
    )
    assert re.fullmatch(r"mpilr: error: cannot write .*a\.h5: the disk is full.*\n", done.stderr)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


def test_the_slower_of_two_jobs_keeps_its_result_apart(tmp_path):
    rival = f"""
from mpilr.api.solution import Solution
write = Solution._write
Solution._write = lambda *a: (open({str(tmp_path / "a.h5")!r}, "w").write("first"), write(*a))
"""
    done = run("solve", CAVITY, *cells(16, 16), "-o", tmp_path / "a.h5", prelude=rival, code=1)
    assert (tmp_path / "a.h5").read_text() == "first"
    with mpilr.open(done.stderr.split()[-1]) as result:
        assert result.converged


@pytest.mark.parametrize(
    ("settings", "cap"),
    [
        ([*cells(10**5, 10**5), "--set", "solver.method=full"], 0),
        (cells(2**27, 2**27), 2**31),
        (cells(2**21, 2**21), 2**31),
    ],
)
def test_a_job_that_cannot_fit_is_refused_before_it_starts(tmp_path, settings, cap):
    prelude = f"import resource; resource.setrlimit(resource.RLIMIT_AS, ({cap}, {cap}))" * bool(cap)
    done = run(
        "solve", CAVITY, *settings, cwd=tmp_path, prelude=prelude, code=2, OPENBLAS_NUM_THREADS="1"
    )
    assert re.search(r"grid.cells: .* needs about [\d.]+ [GT]B", done.stderr)
    assert not list(tmp_path.iterdir())


def test_check_finds_faults_in_the_data():
    assert "not compatible" in run("check", CAVITY, "--set", "source.divergence=1", code=2).stderr


def test_a_flow_at_rest_can_be_plotted(call):
    mpilr.solve({"equation": "stokes", "grid": {"cells": [2, 2]}}).save("rest.h5")
    assert call("plot rest.h5").err == ""


def test_resume_does_not_take_a_damaged_result_for_a_solution(tmp_path):
    words = ["solve", CAVITY, *cells(8, 8), "-o", tmp_path / "a.h5", "--resume"]
    run(*words)
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        del file["fields/u/core"]
    assert "--overwrite" in run(*words, code=2).stderr


def test_info(call):
    assert re.search(r"problem +stokes on 60 x 40 cells", call("info flat.h5").out)
    info = json.loads(call("info flat.h5 --json").out)
    assert (info["status"], info["format_version"], info["mpi_ranks"]) == ("converged", 1, 1)
    assert info["fields"]["u"]["shape"] == [61, 40]


def test_probe(call, folder):
    with mpilr.open(folder / "flat.h5") as result:
        assert float(call("probe flat.h5 Vorticity --at -0.5,-0.25").out) == result["vorticity"].at(
            -0.5, -0.25
        )
        header, *rows = call("probe flat.h5 p --from -1,-1 --to 1,-.5 --points 5").out.split()
        x, y, p = np.loadtxt(rows, delimiter=",").T
        assert (header, x.tolist()) == ("x,y,p", [-1, -0.5, 0, 0.5, 1])
        assert p.tolist() == result["p"].at(x, y).tolist()
        several = call("probe flat.h5 p --at -1,-1 --at 1,-.5").out.split()
        assert list(map(float, several)) == pytest.approx([p[0], p[-1]])
        both = call("probe flat.h5 p --from -1,-1 --to 1,0 --from 0,0 --to 1,0 --points 3").out
        assert len(both.split()) == 7


def test_round_off_is_not_drawn_as_physics(call, folder):
    """By symmetry, the pressure and the flow in this plane are zero."""
    notes = call("plot cube.h5 --slice x=0.5 -o middle.png").out
    assert re.search("no flow in this plane.*\n.*pressure is zero here, to within", notes)
    assert "divergence is zero here" in call("plot flat.h5 divergence").out
    call("plot cube.h5 p --slice x=0.5 -o middle.png")
    pixels = matplotlib.image.imread(folder / "middle.png")
    height, width, _ = pixels.shape
    assert (
        np.ptp(pixels[height // 3 : height // 2, width // 3 : width // 2], axis=(0, 1)).max() == 0
    )
    assert "note" not in call(f"plot {ROOT}/tests/data/result-v1.h5 speed -o old.png").out


@pytest.mark.parametrize(
    "line",
    [
        "flat.h5 vorticity --window -1:-0.5,-1:-0.5",
        "cube.h5 speed --slice x=0.25",
        "flat.h5 streamfunction --range -0.2:0.1",
    ],
)
def test_plots_have_content(call, folder, line):
    assert "note" not in call(f"plot {line} -o picture.png").out
    pixels = matplotlib.image.imread(folder / "picture.png")[..., :3]
    assert (np.ptp(pixels, axis=2) > 0.1).mean() > 0.1


@pytest.mark.parametrize(
    "line",
    ["info {}", "info {} --json", "probe {} u --at 0.5,0.5", "plot {} --history", "export {}"],
)
def test_every_command_says_that_a_result_did_not_converge(call, line):
    assert "not converged: solver.max_iterations = 2" in call(line.format("rough.h5")).err


def test_the_library_says_so_too(folder):
    with pytest.warns(RuntimeWarning, match="not converged"):
        mpilr.open(folder / "rough.h5").close()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("probe flat.h5 u --at 0,0.5", "y = 0.5 is outside the box"),
        ("probe flat.h5 u --at 0,0,0", "2 coordinates"),
        ("probe flat.h5 vorticty --at 0,0", "did you mean 'vorticity'"),
        ("probe flat.h5 u --from 0,0", "--to"),
        ("plot flat.h5 --window 0:2,-1:0", "--window: x = 0:2 is outside"),
        ("plot cube.h5 --slice z=3", "--slice: z = 3 is outside"),
        ("plot flat.h5 p --range 1:0", "--range: expected an ascending"),
        ("plot flat.h5 p --history", "a picture of its own"),
        ("export flat.h5 -o flat.h5", "would destroy"),
        ("export flat.h5 -o text.h5", "would destroy"),
        ("plot flat.h5 -o text.h5", "must end in"),
        ("plot flat.h5 -o new/", "a folder"),
        ("probe spoilt.h5 u --at 0,0", "not finite"),
        ("export cube.h5 --resolution 1e6", "EB, but the disk"),
        ("example cavty", "did you mean 'cavity'"),
        ("info none.h5", "no such file"),
        ("info text.h5", "not an HDF5 file"),
        ("info cut.h5", "truncated"),
        ("info foreign.h5", "another program"),
        ("info newer.h5", "format version 3 is newer"),
        ("probe gutted.h5 u --at 0,0", "damaged"),
        ("frobnicate", "invalid choice"),
    ],
)
def test_bad_requests_exit_with_2(call, folder, line, cause):
    whole = (folder / "flat.h5").read_bytes()
    for name, content in {
        "text": b"x,y\n",
        "cut": whole[: len(whole) // 2],
        "newer": whole,
        "gutted": whole,
        "spoilt": whole,
    }.items():
        (folder / f"{name}.h5").write_bytes(content)
    with (
        h5py.File("newer.h5", "r+") as newer,
        h5py.File("gutted.h5", "r+") as gutted,
        h5py.File("foreign.h5", "w"),
    ):
        newer.attrs["format_version"] = 3
        del gutted["fields/v/factor_y"]
    with h5py.File("spoilt.h5", "r+") as spoilt:
        spoilt["fields/u/factor_x"][30] = np.nan
    assert cause in call(line, code=2).err
