"""The scripts in jobs/, unedited, on a real one-node SLURM that listens on loopback only."""

import os
import pty
import re
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import psutil
import pytest
from cases import arrays, cavity, distance
from commands import BIN, ROOT, cells, environment, execute, stored

import mpilr

pytestmark = pytest.mark.slurm

LIBRARIES = {"MPICH": {}, "Open MPI": {"MPI4PY_LIBMPI": "libmpi.so.40"}}
LONG = ["input/cavity.toml", *cells(8192, 2048), "--set", "solver.method=gmres"]
CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
KillWait=3
FirstJobId={first_job}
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

    def ranks(self, job):
        """The job's Python processes."""
        pids = re.findall(r"^(\d+) ", self("scontrol", "listpids", job), re.MULTILINE)
        return [p for p in map(psutil.Process, map(int, pids)) if p.name() == "mpilr"]

    def start_soon(self, job):
        wait_for(lambda: "PENDING" in self("squeue", "-h", "-j", job, "-o", "%T"))
        # Not at once: the node refuses a start in the second in which it revoked the credential.
        self("scontrol", "update", f"JobId={job}", "StartTime=now+4")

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
    # MPICH names files in /dev/shm after the job, and hangs on those that an earlier job has left.
    first_job = int(time.time()) % 10**6 * 50 + 100
    ports = [free_port(), free_port()]
    path.write_text(CONFIGURATION.format(home=home, ports=ports, first_job=first_job))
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


@pytest.fixture(scope="module")
def manual(tmp_path_factory):
    """Runs the manual's steps for submitting, after its steps for installing have run once."""
    page = (ROOT / "docs" / "cluster.md").read_text()
    install, _with_petsc, submit = re.findall(
        r"^```console\n(.*?)^```", page, re.DOTALL | re.MULTILINE
    )
    home = tmp_path_factory.mktemp("home")
    install = "module() { :; }\n" + install.replace("~", str(home))
    done = execute(["bash", "-e", "-c", install], ROOT, os.environ.copy(), timeout=500)
    assert done.returncode == 0, done.stderr
    return ["bash", "-e", "-c", f"source {home}/mpilr-site/bin/activate\n{submit}"]


@pytest.mark.timeout(600)
@pytest.mark.parametrize("library", ["Open MPI", "MPICH"])
def test_the_manual_followed_literally(cluster, manual, library):
    """Debian's Open MPI is the site's library; `module load mpich` is mimicked by a variable."""
    if library == "MPICH":
        cluster.env["MPI4PY_LIBMPI"] = str(BIN.parent / "lib" / "libmpi.so.12")
    (cluster.folder / ".venv").symlink_to(BIN.parent)  # What `make run` leaves in a clone.
    mpilr.solve(cavity(8)).save(cluster.folder / "output/cavity.h5")
    done = execute(manual, cluster.folder, cluster.env)
    assert done.returncode == 0, done.stderr
    assert cluster.finish(done.stdout.split()[-1]) == {"0:0"}, cluster.log()
    with mpilr.open(cluster.folder / "output/fine-cavity.h5") as result:
        assert result.attrs["mpi_ranks"] == 2
        assert result.attrs["mpi_library"].startswith(library)


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_killed_rank_ends_the_job_and_a_requeue_runs(cluster, library):
    cluster.env |= LIBRARIES[library]
    files = set(Path("/dev/shm").glob("mpich*"))
    job = cluster.submit("jobs/solve.sbatch", *LONG)
    wait_for(lambda: "iteration   2" in cluster.log())
    next(rank for rank in cluster.ranks(job) if rank.environ()["SLURM_PROCID"] == "1").kill()
    assert cluster.finish(job).isdisjoint({"0:0", "75:0"})
    # Other MPI jobs on this machine may come and go meanwhile.
    wait_for(lambda: set(Path("/dev/shm").glob("mpich*")) <= files)
    cluster("scontrol", "requeue", job)
    cluster.start_soon(job)
    assert cluster.finish(job) == {"0:0"}, cluster.log()


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_stopped_job_exits_with_75(cluster, library):
    cluster.env |= LIBRARIES[library]
    job = cluster.submit("jobs/solve.sbatch", *LONG, "--time-limit", "0:0.001")
    assert cluster.finish(job) == {"75:0"}, cluster.log()


@pytest.mark.parametrize("plugin", ["none", "pmi2"])
def test_an_interactive_shell_is_no_wrong_launch(cluster, plugin):
    solve = "mpilr solve input/cavity.toml --quiet -o"
    steps = f"{solve} alone.h5; srun --overlap --mpi=none -n 2 {solve} copies.h5; true"
    screen, terminal = pty.openpty()
    words = [
        "srun",
        f"--mpi={plugin}",
        "-n2",
        "--pty",
        "bash",
        "-c",
        f"[ -t 0 ] || exit 0; {steps}",
    ]
    streams = dict.fromkeys(["stdin", "stdout", "stderr"], terminal)
    subprocess.run(words, cwd=cluster.folder, env=cluster.env, timeout=90, check=False, **streams)
    shown = os.read(screen, 65536).decode()
    os.close(screen)
    os.close(terminal)
    assert [path.name for path in cluster.folder.glob("*.h5")] == ["alone.h5"], shown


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
    job = cluster.submit("jobs/requeue.sbatch", *LONG)
    wait_for(lambda: "iteration   2" in cluster.log())
    cluster("scancel", "--batch", "--signal=USR1", job)
    cluster.start_soon(job)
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
