"""Work and communication on 1 to 16 processes, measured, and a projection from them."""

import math
import pickle
import time
from collections import Counter

import numpy as np

from benchmarks.harness import cavity, figure, measure, publish, size, solve, unsymmetric
from mpilr.parallel.comm import Comm
from mpilr.parallel.launch import communicator
from mpilr.parallel.rows import take_rows

CELLS, REPEATS = 65536, 4
# The network that the projection assumes.
LATENCY, BANDWIDTH = 2e-6, 1e10
SMALL = ("broadcast", "allgather", "allgather_large", "concatenate", "sum", "send")


def counted(case, is_alone=False):
    """A measurement: a solve, with its messages, and the CPU time between its collective calls.

    With a core for each process, a stretch would last as long as the busiest one takes. Time
    inside MPI is left out, since processes that share a core spin there. Each stretch counts at
    its quickest of a few solves. If each process `is_alone`, it solves the whole case by itself.
    """
    from mpi4py import MPI

    chosen = MPI.COMM_SELF if is_alone else None
    comm, counts, stretches = communicator(chosen), Counter(), [0.0]
    clock = [time.thread_time()]

    def count(name, volume):
        method = getattr(Comm, name)

        def counting(self, *arguments):
            if self is not comm:
                return method(self, *arguments)
            stretches[-1] += time.thread_time() - clock[0]
            result = method(self, *arguments)
            if comm.size > 1:
                counts[name] += 1
                counts[f"{name} bytes"] += volume(result, *arguments)
            stretches.extend([0.0] * (name not in ("send", "receive")))
            clock[0] = time.thread_time()
            return result

        setattr(Comm, name, counting)

    for name in ("broadcast", "allgather", "allgather_large", "receive"):
        count(name, lambda result, _: len(pickle.dumps(result)))
    count("sum", lambda result, _: 2 * result.nbytes)
    count("concatenate", lambda _, __, whole, ___: whole.nbytes)
    count("send", lambda _, value, __: len(pickle.dumps(value)))
    count("exchange", lambda _, sent, __: sum(a.nbytes for a in sent) - sent[comm.rank].nbytes)
    repeats = []
    for _ in range(REPEATS):
        counts.clear()
        stretches[:], clock[0] = [0.0], time.thread_time()
        run = solve(case, chosen)
        stretches[-1] += time.thread_time() - clock[0]
        repeats.append(list(stretches))
    everyone = comm.allgather((dict(counts), np.min(repeats, axis=0)))
    most = {key: max(c.get(key, 0) for c, _ in everyone) for c, _ in everyone for key in c}
    times = np.array([stretch for _, stretch in everyone])
    return run | {"counts": most, "seconds": times.max(axis=0).sum(), "work": times.sum()}


def large_message():
    """A measurement: it fails unless a sum, a broadcast and rows of over 2**31 bytes arrive."""
    comm, length = communicator(), 2**28 + 5
    total = comm.sum(np.full(length, comm.rank + 1.0))
    assert total.min() == total.max() == 3
    total[-1] = comm.rank + 7
    assert comm.broadcast(total)[-1] == 7
    (rows,) = take_rows(comm, [(total[:-5].reshape(2**10, -1), 2**11, np.arange(2**11))])
    assert rows.shape == (2**11, 2**18) and rows.min() == rows.max() == 3
    return {}


def totals(counts):
    return [sum(counts.get(name + suffix, 0) for name in SMALL) for suffix in ("", " bytes")]


def undivided(one, many, ranks):
    """The share `s` in Amdahl's law, `T(P) / T(1) = s + (1 - s) / P`."""
    return (many["seconds"] / one["seconds"] - 1 / ranks) / (1 - 1 / ranks)


def project(one, many, ranks):
    """Seconds on `ranks` processes, from a run on 16: (divided, undivided, the network)."""
    share, counts = max(undivided(one, many, 16), 0), many["counts"]
    calls, small = totals(counts)
    # A column, or a plane of the small problem, is not split, so any further processes wait.
    busy = min(ranks, max(one["ranks"]["p"]))
    network = (
        (calls * LATENCY + small / BANDWIDTH) * math.log2(ranks)
        + counts["exchange"] * ranks * LATENCY
        + counts["exchange bytes"] * 16 / busy / BANDWIDTH
    )
    return (1 - share) * one["seconds"] / busy, share * one["seconds"], network


def main():
    measure(large_message, ranks=2)
    rows, projections = [], []
    for label, case in [
        (size(CELLS), cavity(CELLS)),
        (size(CELLS, 3), cavity(CELLS, 3)),
        ("no symmetry, 3D", unsymmetric(CELLS, 3)),
    ]:
        one = measure(counted, case, True, ranks=2)  # So that both cores are busy in every run.
        for ranks in (1, 4, 16):
            run = measure(counted, case, ranks=ranks) if ranks > 1 else one
            counts = run["counts"]
            calls, small = totals(counts)
            share = f"{undivided(one, run, ranks):.1%}" if ranks > 1 else ""
            moved = [figure(n / 1e6) if n else "" for n in (small, counts.get("exchange bytes", 0))]
            times = [figure(run[key]) for key in ("work", "seconds")]
            messages = [calls, moved[0], counts.get("exchange", 0), moved[1]]
            rows.append([label, ranks, *times, share, *messages, figure(max(run["peaks"]) / 1e6)])
        for ranks in (16, 64, 1024):
            parts = project(one, run, ranks)
            gain = figure(one["seconds"] / sum(parts))
            projections.append([label, ranks, *(f"{part:.3f}" for part in parts), gain])
    header = ["grid", "processes", "CPU time of all, s", "longest path, s", "undivided"]
    header += ["small messages", "their MB", "all-to-alls", "their MB", "peak, MB"]
    publish("counts", header, rows)
    header = ["grid", "processes", "divided, s", "undivided, s", "network, s", "projected speed-up"]
    publish("projection", header, projections)
