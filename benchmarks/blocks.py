"""Media of blocks: against hypre's PFMG, against mpilr's own whole grid, and a chip package."""

import tempfile
import time
from pathlib import Path

import numpy as np

import mpilr
from benchmarks.harness import example, figure, measure, on_one_and_two, publish, size
from benchmarks.hypre import library_path, measure_hypre

TOLERANCE, REFERENCE_TOLERANCE, CONTRAST = 1e-6, 1e-8, 1e3
# The slices across x on which errors are measured.
SLICES = 64
# A solve that is quicker than this many seconds is repeated, and the quickest counts.
BRIEF = 3.0

# Blocks, cells a side, axes; and the goal for the ratio of the times.
AGAINST_HYPRE = [
    (8, 2048, 2, 15),
    (8, 8192, 2, 200),
    (64, 8192, 2, 20),
    (1, 256, 3, 100),
    (6, 256, 3, 5),
    (20, 48, 3, ""),
]
AGAINST_WHOLE_GRID = [
    (8, 64, 2),
    (8, 512, 2),
    (64, 256, 2),
    (200, 256, 2),
    (6, 24, 3),
    (6, 64, 3),
    (20, 32, 3),
]
MIRRORED = [(8, 8192, 2), (3, 256, 3)]
# With the repeats of each.
CHIP_GRIDS = [([4000, 4000, 1660], 4), ([40000, 40000, 16600], 4)]


def random_blocks(count, n, ndim):
    """The first cell of each along each axis, and the one after its last. They may overlap."""
    random, blocks = np.random.default_rng(count + ndim), []
    for _ in range(count):
        sides = random.uniform(0.24, 0.48, ndim) / count ** (1 / ndim)
        low = random.uniform(0.02, 0.98 - sides)
        blocks.append(np.rint(n * np.round([low, low + sides], 3)).astype(int).T.tolist())
    return blocks


def medium(n, blocks, **solver):
    """In a unit box with a unit source, and walls at zero."""
    regions = {
        f"block{k}": {"box": (np.array(block) / n).tolist(), "conductivity": CONTRAST}
        for k, block in enumerate(blocks)
    }
    return {
        "equation": "poisson",
        "grid": {"cells": [n] * len(blocks[0])},
        "regions": regions,
        "source": {"f": 1},
        "solver": {"tolerance": TOLERANCE} | solver,
    }


def sliced(case, path):
    """A measurement: the whole call of `mpilr.solve`. Slices of its answer go to a file."""
    mpilr.solve(medium(16, [[[4, 8], [4, 8]]]))  # So that no import is timed.
    times = []
    while len(times) < 3 and sum(times) < BRIEF:
        start = time.perf_counter()
        solution = mpilr.solve(case)
        times.append(time.perf_counter() - start)
    u = solution["u"]
    indices = np.unique(np.linspace(0, u.shape[0] - 1, SLICES).astype(int))
    np.savez(path, indices=indices, values=[u[int(index)] for index in indices])
    return {"seconds": min(times)}


def distance(path, reference):
    with np.load(path) as own, np.load(reference) as exact:
        return np.linalg.norm(own["values"] - exact["values"]) / np.linalg.norm(exact["values"])


def hypre_table(folder):
    own_file, reference, rows = str(folder / "own.npz"), str(folder / "reference.npz"), []
    for count, n, ndim, goal in AGAINST_HYPRE:
        blocks = random_blocks(count, n, ndim)
        measure(sliced, medium(n, blocks, tolerance=REFERENCE_TOLERANCE), reference)
        own = measure(sliced, medium(n, blocks), own_file)["seconds"]
        error = distance(own_file, reference)
        targets = [max(error, REFERENCE_TOLERANCE), max(error, TOLERANCE)]
        equal, enough = measure_hypre(n, blocks, CONTRAST, reference, targets)
        figures = [figure(own), f"{error:.0e}", figure(equal["seconds"]), f"{equal['error']:.0e}"]
        ratio, least = (figure(peer["seconds"] / own) for peer in (equal, enough))
        rows.append([count, size(n, ndim), *figures, ratio, goal, figure(enough["seconds"]), least])
    header = ["blocks", "grid", "mpilr, s", "its error", "hypre, s", "its error", "times faster"]
    publish("blocks-hypre", [*header, "goal", "hypre to 1e-6 only, s", "times faster"], rows)


def whole_grid_table(folder):
    files, rows = [str(folder / "own.npz"), str(folder / "whole.npz")], []
    for count, n, ndim in AGAINST_WHOLE_GRID:
        blocks = random_blocks(count, n, ndim)
        own = measure(sliced, medium(n, blocks), files[0])["seconds"]
        whole = measure(sliced, medium(n, blocks, method="full"), files[1])["seconds"]
        figures = map(figure, [own, whole, own / whole])
        rows.append([count, size(n, ndim), *figures, f"{distance(*files):.0e}"])
    header = ["blocks", "grid", "by default, s", "whole grid, s", "share of its time"]
    publish("blocks-whole-grid", [*header, "difference of the answers"], rows)


def mirror_table(folder):
    rows = []
    for count, n, ndim in MIRRORED:
        blocks = random_blocks(count, n, ndim)
        mirrored = [[[n - high, n - low], *others] for (low, high), *others in blocks]
        own, image = (
            measure(sliced, medium(n, shapes), str(folder / "own.npz"))["seconds"]
            for shapes in (blocks, mirrored)
        )
        rows.append([count, size(n, ndim), *map(figure, [own, image, image / own])])
    publish("blocks-mirror", ["blocks", "grid", "seconds", "mirrored in x, s", "ratio"], rows)


def chip_table():
    rows = []
    for cells, repeats in CHIP_GRIDS:
        one, two = on_one_and_two(example("chip", cells, tolerance=TOLERANCE), repeats)
        times = [one["seconds"], two["seconds"], one["seconds"] / two["seconds"]]
        peaks = [one["peaks"][0] / 1e6, max(two["peaks"]) / 1e6]
        grid, ranks = (" × ".join(f"{n:,}" for n in sizes) for sizes in (cells, one["ranks"]["u"]))
        rows.append([grid, ranks, *map(figure, times + peaks)])
    header = ["grid", "ranks of u", "one process, s", "two, s", "speed-up"]
    publish("blocks-chip", [*header, "peak on one, MB", "on each of two, MB"], rows)


def main():
    library_path()
    with tempfile.TemporaryDirectory() as name:
        for table in (hypre_table, whole_grid_table, mirror_table):
            table(Path(name))
    chip_table()
