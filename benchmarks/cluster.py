"""Communication and memory on 1 to 16 ranks, counted, and a projection from the counts."""

import math
import pickle
import time
from collections import Counter

import numpy as np

from benchmarks.harness import cavity, figure, measure, publish, solve
from mpilr.parallel.comm import Comm
from mpilr.parallel.launch import communicator
from mpilr.parallel.rows import take_rows

CELLS = 65536
# The network that the projection assumes.
LATENCY, BANDWIDTH = 2e-6, 1e10


def counted(case):
    """A measurement: a solve, with the calls and bytes that pass through `Comm` on each rank."""
    comm, counts = communicator(), Counter()

    def count(name, size):
        method = getattr(Comm, name)

        def counting(self, *arguments):
            start = time.perf_counter()
            result = method(self, *arguments)
            if name == "on_root":
                counts["root seconds"] += time.perf_counter() - start
            elif self.size > 1:
                counts[name] += 1
                counts[f"{name} bytes"] += size(result, *arguments)
            return result

        setattr(Comm, name, counting)

    count("broadcast", lambda result, _: len(pickle.dumps(result)))
    count("allgather", lambda result, _: len(pickle.dumps(result)))
    count("sum", lambda result, _: 2 * result.nbytes)
    count("send", lambda _, value, __: len(pickle.dumps(value)))
    count("exchange", lambda _, __, sent, *___: 8 * (sum(sent) - sent[comm.rank]))
    count("on_root", None)
    run = solve(case)
    everyone = comm.allgather(dict(counts))
    return run | {
        "counts": {key: max(c.get(key, 0) for c in everyone) for c in everyone for key in c}
    }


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
    names = ("broadcast", "allgather", "sum", "send")
    return [sum(counts.get(name + suffix, 0) for name in names) for suffix in ("", " bytes")]


def project(one, many, columns, ranks):
    """Seconds on `ranks` ranks: (local work, transforms, the root's work, the network)."""
    root, transforms = one["counts"]["root seconds"], one["transforms"]
    calls, small = totals(many["counts"])
    moved = many["counts"]["exchange bytes"] * 16 * 16 / 15 / min(ranks, columns)
    rounds = many["counts"]["exchange"] * 16 / min(ranks, columns)
    network = (
        (calls * LATENCY + small / BANDWIDTH) * math.log2(ranks)
        + rounds * ranks * LATENCY
        + moved / BANDWIDTH
    )
    return (
        (one["seconds"] - root - transforms) / ranks,
        transforms / min(ranks, columns),
        root,
        network,
    )


def profiled(case):
    """A measurement: `counted` on one rank, with the time spent on whole columns."""
    from mpilr.tensor import tucker

    original, spent = tucker.map_columns, []

    def timing(*arguments):
        start = time.perf_counter()
        result = original(*arguments)
        spent.append(time.perf_counter() - start)
        return result

    tucker.map_columns = timing
    return counted(case) | {"transforms": sum(spent)}


def main():
    measure(large_message, ranks=2)
    rows, projections = [], []
    for ndim, label, sizes in [(2, "65,536²", (2, 4, 8, 16)), (3, "65,536³", (4, 16))]:
        one = measure(profiled, cavity(CELLS, ndim))
        for ranks in (1, *sizes):
            run = measure(counted, cavity(CELLS, ndim), ranks=ranks) if ranks > 1 else one
            counts, peaks = run["counts"], run["peaks"]
            calls, small = totals(counts)
            megabytes = [
                small,
                counts.get("exchange bytes", 0),
                peaks[0],
                max(peaks[1:], default=0),
            ]
            shown = [figure(count / 1e6) if count else "" for count in megabytes]
            rows.append([label, ranks, calls, shown[0], counts.get("exchange", 0), *shown[1:]])
        columns = max(one["ranks"]["p"])
        for ranks in (16, 64, 1024):
            parts = project(one, run, columns, ranks)
            projections.append(
                [
                    label,
                    ranks,
                    *(f"{part:.3f}" for part in parts),
                    figure(one["seconds"] / sum(parts)),
                ]
            )
    header = [
        "grid",
        "ranks",
        "small messages",
        "their MB",
        "all-to-alls",
        "their MB",
        "root's peak, MB",
        "others' peak, MB",
    ]
    publish("counts", header, rows)
    header = [
        "grid",
        "ranks",
        "local work, s",
        "transforms, s",
        "root alone, s",
        "network, s",
        "projected speed-up",
    ]
    publish("projection", header, projections)
