"""The package as users install it: in a fresh environment, used outside the checkout."""

import json
import sys

import pytest
from commands import ROOT, environment, execute

pytestmark = [pytest.mark.install, pytest.mark.timeout(600)]


def succeed(*words, cwd=None, **variables):
    done = execute(words, cwd, environment(**variables), timeout=500)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_wheel_without_mpi_then_the_repository_with_mpich(tmp_path):
    succeed(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", tmp_path, ROOT)
    succeed(sys.executable, "-m", "venv", tmp_path / "env")
    tools = tmp_path / "env" / "bin"

    def solve_the_cavity(*launcher, **variables):
        (tmp_path / "cavity.toml").write_text(
            succeed(tools / "mpilr", "example", "cavity", cwd=tmp_path)
        )
        succeed(
            *launcher,
            tools / "mpilr",
            "solve",
            "cavity.toml",
            "--overwrite",
            cwd=tmp_path,
            **variables,
        )
        info = json.loads(
            succeed(tools / "mpilr", "info", "output/cavity.h5", "--json", cwd=tmp_path)
        )
        return info["status"], info["mpi_ranks"], info["mpi_library"][:5]

    succeed(tools / "pip", "install", "--no-compile", *tmp_path.glob("mpilr-*.whl"))
    # The machine may have an MPI library of its own, so point mpi4py away from it.
    assert solve_the_cavity(MPI4PY_LIBMPI=str(tmp_path / "none.so")) == ("converged", 1, "none")
    assert "#SBATCH" in succeed(tools / "mpilr", "example", "solve.sbatch", cwd=tmp_path)
    refusal = execute([tools / "mpilr", "plot", "output/cavity.h5"], tmp_path)
    assert (refusal.returncode, "Matplotlib" in refusal.stderr) == (2, True)

    succeed(tools / "pip", "uninstall", "-y", "mpilr")
    succeed(tools / "pip", "install", f"mpilr[mpich] @ git+file://localhost{ROOT}")
    assert solve_the_cavity(tools / "mpiexec", "-n", 2) == ("converged", 2, "MPICH")
