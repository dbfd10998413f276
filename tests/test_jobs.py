"""Jobs on several processes: signals, checkpoints, kills, faults and wrong launches."""

import signal
import subprocess
import tomllib

import assembled
import newton
import psutil
import pytest
from cases import arrays, cavity, distance
from commands import CAVITY, ROOT, cells, command, environment, run, stored

import mpilr

pytestmark = [pytest.mark.launch, pytest.mark.commands]

SMALL = [CAVITY, *cells(48, 40)]
GMRES = [*SMALL, "--set", "solver.method=gmres"]
AT_ONCE = "0:0.000001"


def signal_after(iterations, name="SIGUSR1"):
    """The last rank alone gets the signal."""
    return f"""
import os, signal
from mpilr.control.run import Run
record = Run.record
def record_and_signal(run, *figures):
    from mpi4py.MPI import COMM_WORLD as world
    record(run, *figures)
    if len(run.history) == {iterations} and world.rank == world.size - 1:
        os.kill(os.getpid(), signal.{name})
Run.record = record_and_signal
"""


def killed_while_writing(count):
    """The writer dies halfway through its `count`th file."""
    return f"""
import os, signal
from mpilr.results.writing import tensors as storing
stream, seen = storing.stream_to_root, []
def stream_and_die(*arguments):
    for item in stream(*arguments):
        yield item
        seen.append(item)
        if len(seen) > 4 * ({count} - 1):
            os.kill(os.getpid(), signal.SIGKILL)
storing.stream_to_root = stream_and_die
"""


@pytest.fixture(scope="module")
def answer():
    return assembled.stokes(cavity((48, 40)))


def test_a_solve_on_two_ranks_speaks_once_and_records_its_launch(tmp_path, answer):
    done = run("solve", *SMALL, "-o", tmp_path / "a.h5", ranks=2, SLURM_JOB_ID="77")
    assert (done.stdout.count("converged"), done.stderr.count("iteration   1 ")) == (1, 1)
    assert distance(stored(tmp_path / "a.h5"), answer) < 1e-7
    assert run("probe", tmp_path / "a.h5", "u", "--at", "0,0", ranks=2).stdout == "0.0\n"
    with mpilr.open(tmp_path / "a.h5") as result:
        assert [result.attrs[name] for name in ("mpi_ranks", "blas_threads", "slurm_job_id")] == [
            2,
            1,
            "77",
        ]
        assert "MPI" in result.attrs["mpi_library"]


def test_stopped_on_two_ranks_and_resumed_on_three(tmp_path, answer):
    output = ["-o", tmp_path / "a.h5"]
    run("solve", *GMRES, *output, ranks=2, prelude=signal_after(8), code=75)
    assert [path.name for path in tmp_path.iterdir()] == ["a.checkpoint.h5"]
    assert "--resume" in run("solve", *GMRES, *output, code=2).stderr
    refusal = run(
        "solve", *GMRES, *output, "--resume", "--set", "parameters.speed=2", ranks=2, code=2
    ).stderr
    assert refusal.count("different problem: parameters.speed changed") == 1

    done = run("solve", *GMRES, *output, "--resume", "--set", "solver.max_rank=99", ranks=3)
    assert "iteration   9" in done.stderr
    assert "iteration   8" not in done.stderr
    assert distance(stored(tmp_path / "a.h5"), answer) < 1e-7
    with mpilr.open(tmp_path / "a.h5") as result:
        assert (
            result.attrs["iterations"]
            <= mpilr.solve(cavity((48, 40), method="gmres")).iterations + 2
        )

    before = (tmp_path / "a.h5").read_bytes()
    assert "already" in run("solve", *SMALL, *output, "--resume").stdout
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]
    run("solve", *SMALL, *output, "--resume", "--set", "solver.tolerance=1e-10", code=2)


@pytest.mark.parametrize(("method", "name"), [("subspace", "SIGTERM"), ("full", "SIGINT")])
def test_every_method_stops_and_resumes(tmp_path, answer, method, name):
    words = [
        "solve",
        *SMALL,
        "--set",
        f"solver.method={method}",
        "-o",
        tmp_path / "a.h5",
        "--resume",
    ]
    assert f"stopped by {name}" in run(*words, prelude=signal_after(5, name), code=75).stderr
    assert "iteration   5" not in run(*words, ranks=2).stderr
    assert distance(stored(tmp_path / "a.h5"), answer) < 1e-7


@pytest.mark.parametrize(
    ("example", "counts"), [("duct", (12, 7, 6)), ("free-space", (20, 18, 17))], ids=str
)
def test_open_faces_stop_and_resume(tmp_path, example, counts):
    """Their spectra have more modes than the grid has cells."""
    words = ["solve", ROOT / f"input/{example}.toml", *cells(*counts), "-o", tmp_path / "a.h5"]
    run(*words, "--time-limit", AT_ONCE, code=75)
    assert "iteration   1 " not in run(*words, "--resume", ranks=2).stderr
    with mpilr.open(tmp_path / "a.h5") as result:
        fresh = mpilr.solve(tomllib.loads(result.case))
    assert distance(stored(tmp_path / "a.h5"), arrays(fresh)) < 1e-7


def test_a_time_limit_always_lets_the_solve_advance(tmp_path):
    words = [
        "solve",
        ROOT / "input/heat.toml",
        *cells(64, 32),
        "-o",
        tmp_path / "a.h5",
        "--resume",
        "--time-limit",
        AT_ONCE,
    ]
    assert "stopped by the time limit" in run(*words, ranks=2, code=75).stderr
    assert "iteration   1" not in run(*words).stderr
    with mpilr.open(tmp_path / "a.h5") as result:
        (tmp_path / "case.toml").write_text(result.case)
    assert distance(stored(tmp_path / "a.h5"), arrays(mpilr.solve(tmp_path / "case.toml"))) < 1e-7


def test_a_signal_to_the_launcher_reaches_the_ranks(tmp_path):
    words = [
        "solve",
        CAVITY,
        *cells(8192, 8192),
        "--set",
        "solver.method=gmres",
        "-o",
        tmp_path / "a.h5",
    ]
    with subprocess.Popen(
        command(words, 2),
        env=environment(),
        stdin=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as job:
        next(line for line in job.stderr if "iteration" in line)
        job.send_signal(signal.SIGUSR1)
        assert job.stderr.read().count("stopped by SIGUSR1") == 1
    assert job.returncode == 75
    assert (tmp_path / "a.checkpoint.h5").exists()


def test_a_kill_during_a_checkpoint_leaves_the_previous_one(tmp_path, answer):
    words = ["solve", *GMRES, "-o", tmp_path / "a.h5"]
    done = run(
        *words, "--checkpoint-every", AT_ONCE, ranks=2, prelude=killed_while_writing(4), code=None
    )
    assert done.returncode not in (0, 75)
    assert "after iteration 3" in run(*words, "--resume").stderr
    assert distance(stored(tmp_path / "a.h5"), answer) < 1e-7


def test_a_kill_during_the_final_write_leaves_the_earlier_result(tmp_path):
    (tmp_path / "a.h5").write_text("precious")
    words = ["solve", *SMALL, "-o", tmp_path / "a.h5", "--overwrite"]
    assert run(*words, prelude=killed_while_writing(1), code=None).returncode == -signal.SIGKILL
    assert (tmp_path / "a.h5").read_text() == "precious"
    assert len(list(tmp_path.iterdir())) == 2
    run(*words)
    assert [path.name for path in tmp_path.iterdir()] == ["a.h5"]


@pytest.mark.parametrize(
    ("ranks", "error", "message"),
    [
        ("1", "MemoryError", "out of memory on process 1"),
        ("1, 2", "OSError", "on process 1: OSError"),
    ],
)
def test_a_fault_on_other_ranks_ends_the_job_with_one_message(tmp_path, ranks, error, message):
    fault = f"""
from mpi4py.MPI import COMM_WORLD as world
from mpilr.parallel import tsqr
def fail(*_):
    raise {error}("injected")
if world.rank in [{ranks}]:
    tsqr.local_triangle = fail
"""
    done = run("solve", *SMALL, "-o", tmp_path / "a.h5", ranks=3, prelude=fault, code=1)
    assert done.stderr.count("mpilr: error") == done.stderr.count(message) == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("words", "message"),
    [(["--set", "source.force=[0,sqrt(0.9-x*y)]"], "NaN"), (["--frob"], "--frob")],
)
def test_bad_input_is_reported_once(tmp_path, words, message):
    done = run("solve", *SMALL, *words, ranks=2, cwd=tmp_path, code=2)
    assert done.stderr.count("mpilr: error") == done.stderr.count(message) == 1
    assert not list(tmp_path.iterdir())


def test_separate_copies_are_refused(tmp_path):
    done = run("solve", *SMALL, cwd=tmp_path, code=2, SLURM_STEP_NUM_TASKS="4")
    assert "srun --mpi=pmi2" in done.stderr
    assert not list(tmp_path.iterdir())
    run("solve", *SMALL, cwd=tmp_path, SLURM_NTASKS="4")


def test_crowded_cores_get_a_warning(tmp_path):
    cores = psutil.cpu_count()
    crowd = f"import mpilr.parallel.blas as blas; blas.blas_threads = lambda: {cores}"
    done = run("solve", *SMALL, "--quiet", ranks=2, cwd=tmp_path, prelude=crowd)
    assert done.stderr.count(f"2 processes x {cores} BLAS threads exceed") == 1


@pytest.mark.parametrize("method", ["subspace", "full"])
def test_a_flow_with_inertia_resumes_in_its_stage(tmp_path, method):
    words = ["solve", ROOT / "input/cavity-re1000.toml", *cells(48, 40), "--resume"]
    words += ["--set", "parameters.Re=300", "--set", f"solver.method={method}"]
    words += ["-o", tmp_path / "a.h5"]
    run(*words, ranks=2, prelude=signal_after(3), code=75)
    assert "Reynolds number 100:" not in run(*words, ranks=3).stderr
    case = cavity((48, 40)) | {"equation": "navier-stokes", "viscosity": 1 / 300}
    assert distance(stored(tmp_path / "a.h5"), newton.navier_stokes(case)) < 1e-7
