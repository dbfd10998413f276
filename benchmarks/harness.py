"""Runs each measurement in a fresh process with one BLAS thread, and publishes tables."""

import json
import os
import re
import shlex
import subprocess
import sys
import tomllib
from importlib import import_module
from pathlib import Path

import mpilr

ROOT = Path(__file__).parents[1]
TABLES = ROOT / "benchmarks" / "measurements.md"
IMAGES = ROOT / "docs" / "images"
MPIEXEC = shlex.split(os.environ.get("MPIEXEC", str(Path(sys.executable).with_name("mpiexec"))))


def measure(function, *arguments, ranks=1, repeats=1, root=ROOT, python=None):
    """What `function` returns on the root of a new job; of repeats, the quickest.

    The job imports mpilr and the benchmarks from the folder `root`. Another `python` has its
    own mpiexec beside it.
    """
    module = sys.modules[function.__module__].__spec__.name
    words = [
        python or sys.executable,
        "-m",
        __name__,
        module,
        function.__name__,
        json.dumps(arguments),
    ]
    env = {
        **os.environ,
        "OPENBLAS_NUM_THREADS": "1",
        "OMP_NUM_THREADS": "1",
        "MPIEXEC_TIMEOUT": "1800",
    }
    mpiexec = [python.with_name("mpiexec")] if python else MPIEXEC
    launcher = [*mpiexec, "-n", str(ranks)] if ranks > 1 else []
    runs = []
    for _ in range(repeats):
        done = subprocess.run(
            [*launcher, *words], cwd=root, env=env, stdout=subprocess.PIPE, check=True
        )
        runs.append(json.loads(done.stdout.splitlines()[-1]))
    return min(runs, key=lambda run: run.get("seconds", 0))


def on_one_and_two(case, repeats, also=()):
    """The quickest solve on one process, and on two. They take turns, as the machine drifts."""
    kinds = [(solve, 1), (solve, 2), *also]
    runs = [[measure(job, case, ranks=ranks) for job, ranks in kinds] for _ in range(repeats)]
    return [min(column, key=lambda run: run["seconds"]) for column in zip(*runs, strict=True)]


def side_by_side(case):
    """A measurement: every process solves the whole case, and the slowest counts."""
    from mpi4py import MPI

    return {"seconds": max(MPI.COMM_WORLD.allgather(solve(case, MPI.COMM_SELF)["seconds"]))}


def peak_bytes():
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def solve(case, comm=None):
    """A measurement: one solve."""
    from mpi4py.MPI import COMM_WORLD

    solution = mpilr.solve(case, comm)
    phases = {
        k.removeprefix("seconds_"): v for k, v in solution.attrs.items() if k.startswith("seconds_")
    }
    return {
        "seconds": solution.attrs["solve_seconds"],
        "phases": phases,
        "iterations": solution.iterations,
        "residual": solution.residual,
        "errors": solution.errors,
        "ranks": {name: solution[name].ranks for name in solution},
        "peaks": COMM_WORLD.allgather(peak_bytes()),
    }


def pressure_seconds(full):
    """The baseline: the `full` method up to its pressure, with no velocity and no compression."""
    return full["seconds"] - sum(
        full["phases"].get(name, 0) for name in ("velocity", "transforms", "exact_errors")
    )


def cavity(cells, ndim=2, layout="staggered", box=None, **solver):
    grid = {"cells": cells if isinstance(cells, list) else [cells] * ndim, "layout": layout}
    lid = {"ymax": {"velocity": [1] + [0] * (ndim - 1)}}
    return {
        "equation": "stokes",
        "grid": grid | ({"box": box} if box else {}),
        "boundary": lid,
        "solver": solver,
    }


def unsymmetric(cells, ndim):
    """Unequal cell counts and sides, mixed walls, and a force that does not separate."""
    grid = {"cells": [cells, 3 * cells // 4, 5 * cells // 8], "box": [[0, 1.3], [0, 1], [0, 0.8]]}
    lid = {"velocity": ["sin(pi*x/1.3)^2", 0, 0][:ndim]}
    return {
        "equation": "stokes",
        "grid": {key: items[:ndim] for key, items in grid.items()},
        "source": {"force": ["sin(5*x*y)", "cos(4*x*y + 3*x)", "x*z"][:ndim]},
        "boundary": {"xmin": "free-slip", "ymax": lid},
    }


def example(name, cells, **solver):
    case = tomllib.loads((ROOT / "input" / f"{name}.toml").read_text())
    case["grid"]["cells"] = cells
    return case | {"solver": case.get("solver", {}) | solver}


def size(cells, ndim=2):
    return f"{cells:,}{'²' if ndim == 2 else '³'}"


def figure(number):
    """Three significant digits, without an exponent."""
    return f"{number:,.0f}" if number >= 100 else f"{number:#.3g}"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def publish(name, header, rows):
    """Replace the table between the two markers of this name in measurements.md."""
    text = table(header, rows)
    print(text, flush=True)
    before, _, after = TABLES.read_text().split(f"<!-- {name} -->\n")
    TABLES.write_text(f"<!-- {name} -->\n".join([before, text, after]))


if __name__ == "__main__":
    from mpi4py.MPI import COMM_WORLD

    module_name, function_name, given = sys.argv[1:]
    measured = getattr(import_module(module_name), function_name)(*json.loads(given))
    if COMM_WORLD.rank == 0:
        print(json.dumps(measured))
