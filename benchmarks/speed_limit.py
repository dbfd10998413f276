"""What a second process gains, and how near a solve comes to the cost of one transform."""

import time

import numpy as np
from scipy import fft

from benchmarks.harness import (
    cavity,
    figure,
    measure,
    on_one_and_two,
    publish,
    side_by_side,
    size,
    solve,
    unsymmetric,
)


def transform_seconds(lengths):
    """A measurement: one `idct` of a column of each length, at its quickest."""
    found = []
    for length in lengths:
        column, times = np.random.default_rng(0).random(length), []
        for _ in range(12):
            start = time.perf_counter()
            fft.idct(column)
            times.append(time.perf_counter() - start)
        found.append(min(times))
    return {"each": found}


def limit(case, run, ranks):
    """The time of one transform for each factor column of the answer, divided by the processes."""
    each = measure(transform_seconds, case["grid"]["cells"])["each"]
    return float(np.sum(list(run["ranks"].values()), axis=0) @ each) / ranks


def two_ranks_table():
    rows = []
    for label, case, repeats in [
        (f"cavity, {size(4096, 3)}", cavity(4096, 3), 9),
        (f"cavity, {size(65536, 3)}", cavity(65536, 3), 5),
        (f"cavity, {size(262144)}", cavity(262144), 9),
        ("no symmetry, 65,536 × 49,152 × 40,960", unsymmetric(65536, 3), 3),
        ("no symmetry, 262,144 × 196,608", unsymmetric(262144, 2), 3),
    ]:
        runs = on_one_and_two(case, repeats, [(side_by_side, 2)])
        one, two, both = (run["seconds"] for run in runs)
        rows.append([label, *map(figure, (one, two, one / two, 2 * one / both))])
    header = ["case", "one process, s", "two processes, s", "speed-up", "the machine allows"]
    publish("two-ranks", header, rows)


def limit_table():
    rows = []
    for label, case in [
        (f"cavity, {size(2**20)}", cavity(2**20)),
        (f"cavity, {size(2**20, 3)}", cavity(2**20, 3)),
        ("no symmetry, 1,048,576 × 786,432", unsymmetric(2**20, 2)),
        ("no symmetry, 1,048,576 × 786,432 × 655,360", unsymmetric(2**20, 3)),
    ]:
        run = measure(solve, case, ranks=2, repeats=2)
        least, peak = limit(case, run, 2), max(run["peaks"]) / 1e9
        rows.append([label, *map(figure, (run["seconds"], least, run["seconds"] / least, peak))])
    header = [
        "case, on two processes",
        "seconds",
        "the limit, s",
        "over the limit",
        "GB on each process",
    ]
    publish("limit", header, rows)


def main():
    two_ranks_table()
    limit_table()
