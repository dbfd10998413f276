"""The scripts in jobs/, unedited, on a real one-node SLURM that listens on loopback only."""

import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest
from cases import arrays, cavity, distance
from commands import ROOT, cells, environment, execute, stored

import mpilr

pytestmark = pytest.mark.slurm

CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={home}/munge.sock
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/ctld.pid
SlurmdPidFile={home}/d.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=debug Nodes=ALL Default=YES State=UP
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.2)


class Cluster:
    def __init__(self, configuration, folder):
        self.folder, self.env = folder, environment(SLURM_CONF=str(configuration))

    def __call__(self, *words):
        return execute(words, self.folder, self.env).stdout

    def submit(self, *words):
        done = execute(["sbatch", "--parsable", *words], self.folder, self.env)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def log(self):
        return "".join(path.read_text() for path in self.folder.glob("*.out"))

    def finish(self, job):
        """The exit codes of a job, or of an array's tasks."""
        wait_for(lambda: not self("squeue", "-h"))
        return set(re.findall(r"ExitCode=(\d+:\d+)", self("scontrol", "show", "job", job)))


@pytest.fixture(scope="module")
def configuration():
    home = Path(tempfile.mkdtemp())
    home.chmod(0o755)
    for name in ("state", "spool"):
        (home / name).mkdir()
    path = home / "slurm.conf"
    path.write_text(CONFIGURATION.format(home=home, ports=[free_port(), free_port()]))
    cluster = Cluster(path, home)
    cluster.env["PATH"] += f"{os.pathsep}/usr/sbin"
    cluster("mungekey", "-c", "-k", home / "key")
    files = [f"--{name}-file={home}/{name}" for name in ("key", "pid", "log", "seed")]
    daemons = []
    try:
        with (home / "daemons.log").open("w") as log:
            for words in (
                ["munged", "-F", "-f", f"--socket={home}/munge.sock", *files],
                ["slurmctld", "-D"],
                ["slurmd", "-D", "-N", "localhost"],
            ):
                daemons.append(
                    subprocess.Popen(
                        words,
                        env=cluster.env,
                        cwd=home,
                        stdin=subprocess.DEVNULL,
                        stdout=log,
                        stderr=log,
                    )
                )
                wait_for((home / "munge.sock").exists)
        wait_for(lambda: "idle" in cluster("sinfo", "-h"))
        yield path
        cluster("scancel", "--user=root")
    finally:
        for daemon in reversed(daemons):
            daemon.terminate()
            daemon.wait(30)
        shutil.rmtree(home)


@pytest.fixture
def cluster(configuration, tmp_path):
    for name in ("jobs", "input"):
        shutil.copytree(ROOT / name, tmp_path / name)
    return Cluster(configuration, tmp_path)


def test_a_solve(cluster):
    job = cluster.submit("jobs/solve.sbatch")
    assert cluster.finish(job) == {"0:0"}, cluster.log()
    with mpilr.open(cluster.folder / "output/cavity.h5") as result:
        assert (result.attrs["mpi_ranks"], result.attrs["slurm_job_id"]) == (2, job)


def test_a_solve_under_open_mpi(cluster):
    cluster.env |= {"MPI4PY_LIBMPI": "libmpi.so.40", "MPILR_LAUNCHER": "srun --mpi=pmix"}
    assert cluster.finish(cluster.submit("jobs/solve.sbatch")) == {"0:0"}, cluster.log()
    with mpilr.open(cluster.folder / "output/cavity.h5") as result:
        assert (result.attrs["mpi_ranks"], result.attrs["mpi_library"][:8]) == (2, "Open MPI")


def test_a_wrong_launch(cluster):
    cluster.env["MPILR_LAUNCHER"] = "srun --mpi=none"
    assert cluster.finish(cluster.submit("jobs/solve.sbatch")) == {"2:0"}, cluster.log()
    assert cluster.log().count("2 copies were started") == 1
    assert not (cluster.folder / "output").exists()


def test_a_sweep(cluster):
    assert cluster.finish(cluster.submit("jobs/sweep.sbatch")) == {"0:0"}, cluster.log()
    speeds = []
    for path in (cluster.folder / "output").iterdir():
        with mpilr.open(path) as result:
            speeds.append(result["u"].at(0.5, 1))
    assert sorted(speeds) == pytest.approx([0.5, 1, 2], rel=1e-5)


def test_a_scaling_study(cluster):
    job = cluster.submit("jobs/scaling.sbatch")
    assert cluster.finish(job) == {"0:0"}, cluster.log()
    table = (cluster.folder / f"output/scaling-{job}/times.csv").read_text()
    assert re.fullmatch(r"ranks,solve_seconds\n1,[\d.]+\n2,[\d.]+\n", table)


def test_a_long_solve_is_signalled_requeued_and_resumed(cluster):
    job = cluster.submit(
        "jobs/requeue.sbatch",
        "input/cavity.toml",
        *cells(8192, 2048),
        "--set",
        "solver.method=gmres",
    )
    wait_for(lambda: "iteration   2" in cluster.log())
    cluster("scancel", "--batch", "--signal=USR1", job)
    wait_for(lambda: "PENDING" in cluster("squeue", "-h", "-j", job, "-o", "%T"))
    # Not at once: the node refuses a start in the second in which it revoked the job's credential.
    cluster("scontrol", "update", f"JobId={job}", "StartTime=now+4")
    assert cluster.finish(job) == {"0:0"}, cluster.log()
    assert [
        cluster.log().count(text)
        for text in ("stopped by SIGUSR1", "resuming from", "iteration   1 ")
    ] == [1, 1, 1]
    assert (
        distance(
            stored(cluster.folder / "output/cavity.h5"), arrays(mpilr.solve(cavity((8192, 2048))))
        )
        < 1e-7
    )
