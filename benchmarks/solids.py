"""Solids and images: published drags, boxes in low rank, and pores on one process and on two.

Two tables need more than `make bench` installs, and are left as they are without it: set
TAUFACTOR_PYTHON to a Python that has TauFactor, and run `make .venv-petsc/.ready`.
"""

import json
import math
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import ndimage

import mpilr
from benchmarks import releases
from benchmarks.harness import ROOT, example, figure, measure, peak_bytes, publish, size, solve
from benchmarks.inertia import driven
from benchmarks.sweeps import sweep

PETSC_PYTHON = ROOT / ".venv-petsc/bin/python"
# Schäfer and Turek's drag and lift coefficients.
CYLINDER = (5.57953523, 0.01061895)
# (the axes, the solid's share, the cells a side, the published drag).
ARRAYS = [
    (2, 0.2, (12, 16, 24, 32, 48), 51.53),
    (2, 0.5, (16, 24, 32, 48, 64), 532.55),
    (3, 0.125, (12, 16, 24, 32), 4.292),
    (3, 0.343, (12, 16, 24, 32, 48), 15.4),
]
PLACEMENTS = {2: 12, 3: 4}
POROSITY, GRAIN_CELLS = 0.35, 3
TAUFACTOR = """
import json, sys, time, numpy, taufactor, torch
torch.set_num_threads(1)
image = numpy.fromfile(sys.argv[1], "uint8").reshape([int(sys.argv[2])] * 3).T + 1
start = time.perf_counter()
solver = taufactor.MultiPhaseSolver(image, {1: 1, 2: 0.01}, device="cpu")
solver.solve(iter_limit=int(sys.argv[3]), verbose=False)
found = {"value": float(numpy.ravel(solver.D_eff)[0]), "converged": bool(solver.converged)}
print(json.dumps(found | {"seconds": time.perf_counter() - start}))
"""
TAUFACTOR_ITERATIONS = 800


def cylinder_forces(cells):
    """A measurement."""
    flow = mpilr.solve(example("cylinder", cells))
    coefficients = [force / (0.2**2 * 0.1 / 2) for force in flow.force("cylinder")]
    return {"seconds": flow.attrs["solve_seconds"], "coefficients": coefficients}


def cylinder():
    rows = []
    for cells in ([220, 41], [440, 82], [880, 164]):
        run = measure(cylinder_forces, cells)
        pairs = zip(run["coefficients"], CYLINDER, strict=True)
        found = [f"{x:.5g} ({x / published - 1:+.2%})" for x, published in pairs]
        rows.append([f"{cells[0]} × {cells[1]}", *found, figure(run["seconds"])])
    publish("solids-cylinder", ["cells", "drag", "lift", "seconds"], rows)


def array_errors(ndim, share, counts, published):
    """A measurement: for each grid, the drag's error over random placements, and the imbalance."""
    radius = (share / (math.pi if ndim == 2 else 4 * math.pi / 3)) ** (1 / ndim)
    random, errors, imbalance = np.random.default_rng(0), [], 0.0
    for cells in counts:
        drags = []
        for centre in random.uniform(-0.5, 0.5, (PLACEMENTS[ndim], ndim)) / cells:
            squares = " + ".join(f"({a} - {c})^2" for a, c in zip("xyz", centre, strict=False))
            case = {
                "equation": "stokes",
                "grid": {"cells": [cells] * ndim, "box": [[-0.5, 0.5]] * ndim},
                "regions": {"body": {"where": f"{squares} < {radius**2}", "solid": True}},
                "source": {"force": [1] + [0] * (ndim - 1)},
                "boundary": {"default": "periodic"},
                "solver": {"tolerance": 1e-5},
            }
            flow = mpilr.solve(case)
            drags.append(1 / flow["u"].mean() / (1 if ndim == 2 else 6 * math.pi * radius))
            imbalance = flow.force("body")[0] / (1 - share) - 1
        errors.append(math.sqrt(np.mean(np.square(np.divide(drags, published) - 1))))
    return {"errors": errors, "imbalance": abs(imbalance)}


def arrays():
    rows = []
    for ndim, share, counts, published in ARRAYS:
        run = measure(array_errors, ndim, share, counts, published)
        order = -np.polyfit(np.log(counts), np.log(run["errors"]), 1)[0]
        grids = f"{size(counts[0], ndim)} to {size(counts[-1], ndim)}"
        figures = f"{run['errors'][-1]:.2%}", f"{order:.1f}", f"{run['imbalance']:.2%}"
        rows.append([f"{'cylinders' if ndim == 2 else 'spheres'} at {share}", grids, *figures])
    header = ["array", "grids", "error on the finest", "fitted order", "force less what drives it"]
    publish("solids-arrays", header, rows)


def step(mirrored=False):
    case = example("step", [2048, 512]) | {"parameters": {"Re": 800}}
    if mirrored:  # The flow runs down y, and the step is on the other side.
        case["grid"] = {"cells": [512, 2048], "box": [[0, 1], [-7, 1]]}
        case["regions"]["step"]["box"] = [[0.5, 1], [0, 1]]
        inlet = {"velocity": [0, "-24 * x * (0.5 - x) * (x < 0.5)"]}
        case["boundary"] = {"ymax": inlet, "ymin": {"pressure": 0}}
    return case


def duct(axis=0):
    """With the flow along that axis."""

    def turned(items):
        return [items[(a - axis) % 3] for a in range(3)]

    y, z = ("xyz"[(axis + k) % 3] for k in (1, 2))
    block = turned([[0.5, 0.75], [0.375, 0.625], [0.375, 0.625]])
    inlet = {"velocity": turned([f"16 * {y} * (1 - {y}) * {z} * (1 - {z})", 0, 0])}
    return {
        "equation": "navier-stokes",
        "viscosity": 1 / 50,
        "grid": {"cells": turned([512, 256, 256]), "box": turned([[0, 2], [0, 1], [0, 1]])},
        "regions": {"block": {"box": block, "solid": True}},
        "boundary": {f"{'xyz'[axis]}min": inlet, f"{'xyz'[axis]}max": {"pressure": 0}},
        "solver": {"tolerance": 1e-6},
    }


def as_drag(case, drag):
    """As it had to be written before there were solids."""
    ((_, region),) = case["regions"].items()
    tests = (
        f"({low} < {a} < {high})" for a, (low, high) in zip("xyz", region["box"], strict=False)
    )
    rest = {key: item for key, item in case.items() if key != "regions"}
    return rest | {"shift": " * ".join([str(drag), *tests])}


def boxes(revision="9606fc7"):
    rows = []
    cases = [
        ("the step at Re 800, 2,048 × 512", step(), 1e6),
        ("a block in a duct at Re 50, 512 × 256 × 256", duct(), 256**2 / 50),
    ]
    with tempfile.TemporaryDirectory() as folder:
        releases.export(revision, Path(folder))
        for name, case, drag in cases:
            now, before = measure(solve, case), measure(solve, as_drag(case, drag), root=folder)
            times = now["seconds"], before["seconds"], before["seconds"] / now["seconds"]
            rows.append(
                [name, max(now["ranks"]["u"]), figure(now["peaks"][0] / 1e6), *map(figure, times)]
            )
    header = ["case", "rank of u", "MB", "seconds", f"as a drag at {revision}, s", "times faster"]
    publish("solids-boxes", header, rows)


def turning():
    lids = [("ymax", [1, 0, 0]), ("zmax", [0, 1, 0]), ("xmin", [0, 0, 1]), ("ymin", [0, 0, -1])]
    families = {
        "the cube at Re 100, 1,024³": [
            driven(1024, 100, 3) | {"boundary": {face: {"velocity": lid}}} for face, lid in lids
        ],
        "the step at Re 800": [step(), step(mirrored=True)],
        "the block in a duct": [duct(axis) for axis in range(3)],
    }
    rows = []
    for name, cases in families.items():
        times = [measure(solve, case)["seconds"] for case in cases]
        rows.append([name, ", ".join(map(figure, times)), f"{max(times) / min(times):.2f}"])
    publish("solids-turning", ["case", "seconds in each position", "longest over shortest"], rows)


def write_rock(path, cells):
    """Smoothed noise, cut at the porosity. Grains are 1."""
    noise = np.random.default_rng(0).standard_normal((cells,) * 3, np.float32)
    height = ndimage.gaussian_filter(noise, GRAIN_CELLS, mode="wrap")
    (height > np.quantile(height, POROSITY)).astype(np.uint8).tofile(path)
    return {"file": str(path), "dtype": "uint8"}


def across(image, cells, contrast=None):
    """A flow through the pores; or with a contrast, a current."""
    grains, face, others = {"solid": True}, "pressure", "free-slip"
    if contrast:
        grains, face, others = {"conductivity": 1 / contrast}, "dirichlet", {"neumann": 0}
    return {
        "equation": "poisson" if contrast else "stokes",
        "grid": {"cells": [cells] * 3},
        "regions": {"grains": {"where": image} | grains},
        "boundary": {"default": others, "xmin": {face: 1}, "xmax": {face: 0}},
        "solver": {"tolerance": 1e-6},
    }


def through(case):
    """A measurement."""
    from mpi4py.MPI import COMM_WORLD

    found = mpilr.solve(case)
    peak = max(COMM_WORLD.allgather(peak_bytes()))
    attrs, flux = found.attrs, found.flux("xmax")
    return {
        "seconds": attrs["solve_seconds"],
        "by": attrs["linear_solver"],
        "value": flux,
        "peak": peak,
    }


def pyamg_poisson(cells):
    """A measurement: set-up and conjugate gradients to 1e-6, with no assembly."""
    import pyamg

    matrix, start = pyamg.gallery.poisson((cells,) * 3, format="csr"), time.perf_counter()
    pyamg.ruge_stuben_solver(matrix).solve(np.ones(cells**3), tol=1e-6, accel="cg")
    return {"seconds": time.perf_counter() - start}


def images():
    if not (python := os.environ.get("TAUFACTOR_PYTHON")):
        return
    with tempfile.TemporaryDirectory() as folder:
        small, large = (write_rock(Path(folder, f"{n}.raw"), n) for n in (128, 256))
        flow, poisson = measure(through, across(small, 128)), measure(pyamg_poisson, 128)
        current = measure(through, across(large, 256, 100))
        words = [python, "-c", TAUFACTOR, large["file"], "256", str(TAUFACTOR_ITERATIONS)]
        peer = json.loads(
            subprocess.run(words, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1]
        )
    state = "converged" if peer["converged"] else f"stopped at {TAUFACTOR_ITERATIONS} sweeps"
    missed = f"TauFactor, {state}, {abs(peer['value'] / current['value'] - 1):.2%} off"
    rows = [
        [
            name,
            run["by"],
            figure(run["seconds"]),
            figure(run["peak"] / n**3),
            beside,
            figure(other["seconds"]),
            figure(run["seconds"] / other["seconds"]),
        ]
        for name, n, run, beside, other in [
            ("permeability, 128³", 128, flow, "one Poisson solve by PyAMG", poisson),
            ("conductivity at contrast 100, 256³", 256, current, missed, peer),
        ]
    ]
    header = ["image", "by", "seconds", "bytes a cell", "beside", "its seconds", "ratio"]
    publish("solids-images", header, rows)


def with_petsc():
    if not PETSC_PYTHON.exists():
        return
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, n, contrast in (("permeability", 128, None), ("conductivity", 256, 100)):
            case = across(write_rock(Path(folder, f"{n}.raw"), n), n, contrast)
            one, two = (measure(through, case, ranks=k, python=PETSC_PYTHON) for k in (1, 2))
            times = one["seconds"], two["seconds"], one["seconds"] / two["seconds"]
            memory = figure(one["peak"] / n**3), f"{two['peak'] / one['peak']:.0%}"
            rows.append([f"{name}, {size(n, 3)}", two["by"], *map(figure, times), *memory])
    header = ["image", "by", "one process, s", "two, s", "times faster", "bytes a cell on one"]
    publish("solids-petsc", [*header, "each of two needs"], rows)


def random_flows():
    rows = []
    for kind in ("boxes", "balls", "image"):
        problems = [(seed, kind, (60, 12)) for seed in range(1000, 1040)]
        rows.append([kind, *measure(sweep, "solids.solids_miss", problems)["row"]])
    header = ["solids", "problems", "in low rank", "on the whole grid", "exit 3"]
    publish("solids-sweep", [*header, "worst error over the tolerance"], rows)


def main():
    for part in (cylinder, arrays, boxes, turning, images, with_petsc, random_flows):
        part()
