"""Every case in input/ beside another revision: the same answer, and how much slower or quicker.

    python -m benchmarks.releases REVISION [CASE ...]

It prints its table, and exits with 1 if two answers differ by more than both promises allow.
"""

import argparse
import io
import math
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

import mpilr
from benchmarks.harness import ROOT, figure, measure, table

# The two revisions take so many turns, as the machine drifts.
TURNS = 2
# In each turn a solve is repeated for about this long, after one that warms the process up.
SECONDS = 1.5
# Fields are compared on about so many points, evenly spread.
POINTS = 10**5
# Each answer is promised to within ten times the tolerance.
ALLOWED = 20


def warm(case, result):
    """A measurement: the quickest of repeated solves, of which the last is saved."""
    assert Path(mpilr.__file__).is_relative_to(Path.cwd())
    try:
        solution, times = mpilr.solve(case), []
    except mpilr.InputError:  # It may be from before the case's keys.
        return {}
    while sum(times) < SECONDS:
        start = time.perf_counter()
        solution = mpilr.solve(case)
        times.append(time.perf_counter() - start)
    solution.save(result, overwrite=True)
    return {"seconds": min(times), "iterations": solution.iterations}


def export(revision, folder):
    """Its package, with today's benchmarks beside it."""
    words = ["git", "archive", revision, "mpilr"]
    archive = subprocess.run(words, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    shutil.copytree(ROOT / "benchmarks", folder / "benchmarks")


def difference(old_path, new_path):
    """Over the tolerance, for the worst field that both store. The velocity counts as one."""
    squares = {}
    with mpilr.open(old_path) as old, mpilr.open(new_path) as new:
        for name in set(old.stored) & set(new.stored):
            shape = old[name].shape
            side = POINTS ** (1 / len(shape))
            sample = tuple(slice(None, None, math.ceil(count / side)) for count in shape)
            before, after = old[name][sample], new[name][sample]
            group = "u" if name in ("u", "v", "w") else name
            sums = np.array([np.sum((after - before) ** 2), np.sum(before**2)])
            squares[group] = squares.get(group, 0.0) + sums
        worst = max(math.sqrt(error / (size or 1.0)) for error, size in squares.values())
        return worst / new.attrs["tolerance"]


def compared(case, folder):
    """(the table's row, the difference)."""
    results = {folder: folder / "old.h5", ROOT: folder / "new.h5"}
    turns = [
        [measure(warm, str(case), str(result), root=root) for root, result in results.items()]
        for _ in range(TURNS)
    ]
    assert turns[0][1], f"{case} is refused"
    if not turns[0][0]:
        return [case.stem, "refused", "", "", "", ""], 0.0
    old, new = (min(runs, key=lambda run: run["seconds"]) for runs in zip(*turns, strict=True))
    times = [
        figure(old["seconds"]),
        figure(new["seconds"]),
        f"{new['seconds'] / old['seconds']:.2f}",
    ]
    miss = difference(*results.values())
    return [case.stem, *times, f"{old['iterations']}, {new['iterations']}", f"{miss:.2g}"], miss


def main():
    cases = {path.stem: path for path in sorted((ROOT / "input").glob("*.toml"))}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("revision", help="a commit or a tag")
    parser.add_argument("names", nargs="*", metavar="case", help="such as cavity; all by default")
    given = parser.parse_args()
    if unknown := sorted(set(given.names) - set(cases)):
        parser.error(f"unknown case {unknown[0]!r}; choose from {', '.join(cases)}")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary).resolve()
        export(given.revision, folder)
        found = [compared(cases[name], folder) for name in given.names or cases]
    rows, misses = zip(*found, strict=True)
    header = ["case", f"{given.revision}, s", "now, s", "ratio", "iterations"]
    print(table([*header, "difference over the tolerance"], rows))
    if not all(miss <= ALLOWED for miss in misses):
        sys.exit(1)


if __name__ == "__main__":
    main()
