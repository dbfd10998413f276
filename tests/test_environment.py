"""What surrounds a run: its streams, its limits, its threads, its launcher and its platform."""

import json
import os
import stat
import sys

import h5py
import pytest
from cases import cavity
from commands import CAVITY, cells, command, environment, execute, run

import mpilr
from mpilr.cli import arguments
from mpilr.parallel import machine, slurm

pytestmark = pytest.mark.commands
SMALL = ["solve", CAVITY, *cells(16, 16), "-o", "a.h5"]
WINDOWS = """
import signal, subprocess, psutil
sys.modules["resource"] = None
del signal.SIGUSR1
"""


def shell(line, words, cwd, **variables):
    """Runs `line` in bash, with "$@" for mpilr and its `words`."""
    words = ["bash", "-o", "pipefail", "-c", line, "-", *command(words)]
    done = execute(words, cwd, environment(**variables), timeout=60)
    assert "Traceback" not in done.stderr
    assert "Exception ignored" not in done.stderr
    return done


@pytest.mark.parametrize(
    ("line", "unbuffered"),
    [
        ('"$@" 2>&1 | true', "1"),
        ('"$@" 2>&1 | true', ""),
        ('"$@" > /dev/full', ""),
        ('"$@" 2> /dev/full', "1"),
        ('"$@" >&- 2>&-', ""),
    ],
)
def test_a_closed_or_full_stream_loses_no_solve(tmp_path, line, unbuffered):
    assert shell(line, SMALL, tmp_path, PYTHONUNBUFFERED=unbuffered).returncode == 0
    with mpilr.open(tmp_path / "a.h5") as result:
        assert result.converged


def test_a_closed_stream_hides_no_failure(tmp_path):
    assert shell('"$@" 2>&1 | true', [*SMALL, "--set", "a=1"], tmp_path).returncode == 2
    done = shell('"$@" > /dev/full', ["example", "cavity"], tmp_path)
    assert (done.returncode, "cannot write to standard output" in done.stderr) == (1, True)


@pytest.mark.parametrize(
    ("limit", "code"), [("-v 150000", 2), ("-v 400000", 2), ("-d 150000", 2), ("-v 900000", 0)]
)
def test_a_tight_address_space_does_not_hang(tmp_path, limit, code):
    done = shell(f'ulimit {limit}; exec "$@"', SMALL, tmp_path)
    assert (done.returncode, "ulimit" in done.stderr) == (code, bool(code))


def test_the_library_refuses_an_address_space_without_room_for_blas():
    program = f"""
import mpilr, mpi4py.MPI, psutil, resource
solve, limit = mpilr.solve, psutil.Process().memory_info().vms + 20_000_000
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
solve({cavity(512)})
"""
    assert "InputError: `ulimit" in execute([sys.executable, "-c", program], timeout=60).stderr


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/job/step", {"job/memory.max": 9e6, "job/memory.current": 7e6, "job/memory.stat": ""}),
        (
            "4:memory:/job",
            {
                "memory/job/memory.limit_in_bytes": 9e6,
                "memory/job/memory.usage_in_bytes": 7e6,
                "memory/job/memory.stat": "total_",
            },
        ),
    ],
)
def test_a_control_group_leaves_its_limit_less_its_use(tmp_path, monkeypatch, line, files):
    for name, content in (files | {"own": line}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        cached = f"anon 5\n{content}inactive_file 1000000"
        (tmp_path / name).write_text(cached if name.endswith("stat") else str(content))
    monkeypatch.setattr(machine, "GROUPS", tmp_path)
    monkeypatch.setattr(machine, "OWN_GROUPS", tmp_path / "own")
    assert machine.shared_memory_left() == 3e6


@pytest.mark.skipif(os.cpu_count() < 2, reason="OpenBLAS takes no more threads than cores")
@pytest.mark.parametrize(
    ("variables", "threads"),
    [
        ({"MKL_NUM_THREADS": "1"}, 1),
        ({"MKL_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "0"}, 1),
        ({"OMP_NUM_THREADS": "2"}, 2),
    ],
)
def test_a_thread_variable_counts_only_for_a_library_that_reads_it(variables, threads):
    program = """
import mpilr, threadpoolctl
def f(x, y):
    print(max(found["num_threads"] for found in threadpoolctl.threadpool_info()))
    return x
print(mpilr.solve({"equation": "poisson", "grid": {"cells": [4, 4]}, "source": {"f": f}})
    .attrs["blas_threads"])
"""
    plain = {k: v for k, v in environment().items() if not k.endswith("_NUM_THREADS")}
    done = execute([sys.executable, "-c", program], env=plain | variables)
    assert set(done.stdout.split()) == {str(threads)}


@pytest.mark.parametrize(
    ("library", "plugins", "pmi", "expected"),
    [
        ("MPICH Version: 4.2", "none pmi2 pmix", "", "--mpi=pmi2"),
        ("Open MPI v4.1.4", "none pmi2 pmix", "", "--mpi=pmix"),
        ("Open MPI v4.1.4", "none pmi2", "", "mpiexec"),
        ("Intel(R) MPI Library 2021", "pmi2", "", "mpiexec"),
        ("Intel(R) MPI Library 2021", "pmi2", "libpmi2.so", "--mpi=pmi2"),
        ("MPI VERSION : CRAY MPICH version 8.1", "pmi2 cray_shasta", "", "--mpi=cray_shasta"),
    ],
)
def test_the_launcher_suits_the_library(tmp_path, monkeypatch, library, plugins, pmi, expected):
    (tmp_path / "srun").write_text(f"#!/bin/sh\necho {plugins}")
    (tmp_path / "srun").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("I_MPI_PMI_LIBRARY", pmi)
    assert slurm.launch_command(library).split()[-1] == expected


def test_the_commands_start_without_what_windows_lacks(tmp_path):
    run(*SMALL, cwd=tmp_path, prelude=WINDOWS + "import mpilr; mpilr.open")
    info = run("info", "a.h5", "--json", cwd=tmp_path, prelude=WINDOWS).stdout
    assert json.loads(info)["status"] == "converged"
    run("plot", "a.h5", cwd=tmp_path, prelude=WINDOWS)


@pytest.mark.parametrize("flags", [{}, {"locking": False}, {"mode": "r+"}])
def test_h5py_opens_a_result_before_and_after_mpilr(solved, flags):
    result = solved(cavity(4))
    with h5py.File(result.path, **flags) as file, mpilr.open(result.path) as again:
        assert file.attrs["status"] == again.attrs["status"] == "converged"


def test_overwriting_keeps_a_files_mode(tmp_path):
    (tmp_path / "a.h5").touch(0o600)
    mpilr.solve(cavity(4)).save(tmp_path / "a.h5", overwrite=True)
    assert stat.S_IMODE((tmp_path / "a.h5").stat().st_mode) == 0o600


def test_every_flag_has_help():
    commands = arguments._parser()._actions[-1].choices.values()
    assert [a.dest for parser in commands for a in parser._actions if not a.help] == []
