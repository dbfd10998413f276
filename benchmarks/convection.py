"""Convection and varying viscosity: published values, speed, and random fluids."""

import sys

import mpilr
from benchmarks.baselines import timed
from benchmarks.harness import (
    ROOT,
    figure,
    measure,
    on_one_and_two,
    publish,
    side_by_side,
    size,
    solve,
)
from benchmarks.stepping import run
from benchmarks.sweeps import publish_sweep

sys.path.insert(0, str(ROOT / "tests"))
import heated
from heated import INSULATED, example

VARYING = {"viscosity": "1000^(-T)"}
DYE_CELLS = [4096, 1024, 512]


def square(cells, rayleigh, ndim=2):
    return example("heated-cavity", [cells] * ndim, rayleigh=rayleigh)


def mantle(cells, rayleigh=1e4):
    return example("mantle", [cells, cells], rayleigh=rayleigh)


def block(cells, contrast):
    case = example("sinking-block", [cells, cells])
    case["regions"]["block"]["viscosity"] = contrast
    return case


def dye():
    """A spot of it enters a duct, whose floor absorbs it. The Péclet number is 500."""
    spot = {"dirichlet": "exp(-((y - 0.4)^2 + (z - 0.25)^2) / 0.005)"}
    faces = INSULATED | {"xmin": spot, "ymin": {"dirichlet": 0}}
    return {
        "equation": "stokes",
        "grid": {"cells": DYE_CELLS, "box": [[0, 4], [0, 1], [0, 0.5]]},
        "boundary": {"xmin": {"velocity": [1, 0, 0]}, "xmax": {"pressure": 0}},
        "temperature": {"conductivity": 1 / 500, "boundary": faces},
        "solver": {"tolerance": 1e-4},
    }


def dye_after_its_flow():
    """A measurement: the same as a scalar, with the velocity of an earlier solve."""
    case = dye()
    table = case.pop("temperature")
    flow = mpilr.solve(case)
    found = solve(case | table | {"equation": "poisson", "velocity": flow})
    return found | {"seconds": found["seconds"] + flow.attrs["solve_seconds"]}


def limits(coarse, fine):
    """A measurement."""
    return {"found": heated.extrapolated(heated.numbers(coarse), heated.numbers(fine)).tolist()}


def onset(cells):
    """A measurement."""
    return {"found": heated.onset([cells, cells])}


def published():
    def row(name, cases, values):
        grids = " and ".join(size(x["grid"]["cells"][0], len(x["grid"]["cells"])) for x in cases)
        found = measure(limits, *cases)["found"]
        quantities = ("Nusselt number", "rms speed")
        for quantity, own, value in zip(quantities, found, values, strict=False):
            yield [name, quantity, grids, f"{own:.8g}", value, f"{own / value - 1:+.1e}"]

    rows = []
    for exponent, nusselt in {3: 1.118, 4: 2.243, 5: 4.519}.items():
        cases = [square(n, 10.0**exponent) for n in (512, 1024)]
        rows += row(f"the square, Ra 1e{exponent}", cases, [nusselt])
    rows += row("the cube, Ra 1e5", [square(n, 1e5, ndim=3) for n in (256, 512)], [4.3371])
    rows += row("mantle 1a", [mantle(n) for n in (1024, 2048)], [4.884409, 42.864947])
    rows += row("mantle 1b", [mantle(n, 1e5) for n in (1024, 2048)], [10.534095, 193.21454])
    rows += row("mantle 2a", [mantle(n) | VARYING for n in (512, 1024)], [10.066, 480.4334])
    found = measure(onset, 1024)["found"]
    figures = f"{found:.6g}", f"{heated.ONSET:.6g}", f"{found / heated.ONSET - 1:+.1e}"
    rows.append(["the onset", "Rayleigh number", size(1024), *figures])
    publish("convection-values", ["case", "of", "grids", "mpilr", "published", "difference"], rows)


def speed():
    unit = measure(timed, "standard", 4096)["seconds"]
    cases = [
        ("the square, Ra 1e6, 4,096²", square(4096, 1e6), 2),
        ("the square, Ra 1e7, 4,096²", square(4096, 1e7), ""),
        ("mantle 1a, 4,096²", mantle(4096), 0.5),
        ("mantle 2a, 1,024²", mantle(1024) | VARYING, ""),
        ("a block 1,000 times stiffer, 4,096²", block(4096, 1e3), 2),
        ("a block 1e6 times stiffer, 4,096²", block(4096, 1e6), ""),
        ("the shear-thinning cavity, 1,024²", example("shear-thinning", [1024, 1024]), ""),
        ("dye in a duct, 4,096 × 1,024 × 512, tolerance 1e-4", dye(), 4),
    ]
    runs = [(name, measure(solve, case), goal) for name, case, goal in cases]
    runs.append(("the same, as a scalar after its flow", measure(dye_after_its_flow), 4))
    rows = [
        [
            name,
            max(map(max, found["ranks"].values())),
            *map(figure, (found["peaks"][0] / 1e6, found["seconds"], found["seconds"] / unit)),
            goal,
        ]
        for name, found, goal in runs
    ]
    header = ["case", "rank", "MB", "seconds", f"in units of {figure(unit)} s", "target"]
    publish("convection-speed", header, rows)


def whole_grid():
    rows = []
    for name, case in [("the square, Ra 1e6", square(256, 1e6)), ("mantle 1a", mantle(256))]:
        low, whole = (
            measure(solve, case | {"solver": case["solver"] | {"method": method}})["seconds"]
            for method in ("subspace", "full")
        )
        rows.append([f"{name}, {size(256)}", *map(figure, (low, whole, whole / low))])
    header = ["case", "in low rank, s", "on the whole grid, s", "times faster"]
    publish("convection-whole", header, rows)


def two_processes():
    rows = []
    for exponent, cells in [(5, 512), (5, 8192), (6, 512)]:
        case = square(cells, 10.0**exponent, ndim=3)
        one, two, both = (x["seconds"] for x in on_one_and_two(case, 2, [(side_by_side, 2)]))
        figures = map(figure, (one, two, one / two, 2 * one / both))
        rows.append([f"the cube, Ra 1e{exponent}, {size(cells, 3)}", *figures])
    header = ["case", "one process, s", "two, s", "times faster", "the machine allows"]
    publish("convection-ranks", header, rows)


def in_time():
    rows, start = [], {"T": "1 - y + 0.01 * cos(pi * x) * sin(pi * y)"}
    creeping = {"density": 0, "initial": start}
    for name, case, end in [
        ("the square, Ra 1e5, 1,024²", square(1024, 1e5), 0.1),
        ("mantle 1a, 1,024²", mantle(1024) | creeping, 0.3),
        ("mantle 2a, 64², on the whole grid", mantle(64) | creeping | VARYING, 0.002),
    ]:
        found = measure(run, case | {"time": {"end": end}, "solver": {}})
        rows.append([name, end, found["steps"], found["rank"], figure(found["seconds"])])
    publish("convection-time", ["case", "end", "steps", "rank", "seconds"], rows)


def random_fluids():
    publish_sweep("convection-sweep", "fluids.fluid_miss", [[seed] for seed in range(1000, 1100)])


def main():
    for part in (published, speed, whole_grid, two_processes, in_time, random_fluids):
        part()
