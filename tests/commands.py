"""Runs mpilr as users do, in processes of its own."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mpilr

ROOT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
CAVITY = ROOT / "input" / "cavity.toml"
MPIEXEC = shlex.split(os.environ.get("MPIEXEC", str(BIN / "mpiexec")))
TIMEOUT = 120
REPORT_PEAK = """
import atexit, re
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
"""


def environment(**extra):
    path = f"{BIN}{os.pathsep}{os.environ['PATH']}"
    return {**os.environ, "PATH": path, "MPIEXEC_TIMEOUT": str(TIMEOUT), **extra}


def command(words, ranks=1, prelude=""):
    """`prelude` is Python that runs first, on every process: the way to inject a fault."""
    program = f"import sys\n{prelude}\nfrom mpilr.cli.main import main\nsys.exit(main())"
    launcher = [*MPIEXEC, "-n", str(ranks)] if ranks > 1 else []
    return [
        *launcher,
        sys.executable,
        *(["-c", program] if prelude else ["-m", "mpilr"]),
        *map(str, words),
    ]


def execute(words, cwd=None, env=None, timeout=TIMEOUT):
    return subprocess.run(
        list(map(str, words)),
        cwd=cwd,
        env=env or environment(),
        capture_output=True,
        text=True,
        timeout=timeout,
        stdin=subprocess.DEVNULL,
    )


def run(*words, ranks=1, prelude="", cwd=None, code=0, **variables):
    done = execute(command(words, ranks, prelude), cwd, environment(**variables))
    assert code is None or done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr
    return done


def cells(*counts):
    return ["--set", f"grid.cells={list(counts)}"]


def stored(path):
    with mpilr.Result(path) as result:
        return {name: np.asarray(result[name]) for name in result.stored}


def sizes_in(forecast):
    """The bytes of memory and of the file, from the output of `mpilr check`."""
    units = {"kB": 1e3, "MB": 1e6, "GB": 1e9}
    return [float(n) * units[unit] for n, unit in re.findall(r"about ([\d.]+) (\w+)", forecast)]


def peak_of_solve(case, cwd):
    if not os.path.exists("/proc/self/status"):
        pytest.skip("the peak is read from /proc")
    return 1024 * int(run("solve", case, cwd=cwd, prelude=REPORT_PEAK).stdout.split()[-1])
