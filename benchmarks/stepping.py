"""Runs in time: a cavity from rest, a chip's warm-up, and a flow whose rank keeps growing."""

import re
import sys
from importlib import import_module

import numpy as np

import mpilr
from benchmarks.baselines import timed
from benchmarks.harness import (
    ROOT,
    cavity,
    example,
    figure,
    measure,
    peak_bytes,
    publish,
    size,
    solve,
)
from benchmarks.projection import longest_stable_step, timed_steps

CAVITY_CELLS, CAVITY_VISCOSITY, CAVITY_END = 4096, 1e-3, 3.0
# The projection method's stable step is found on a grid of so many cells a side, among those.
TRIAL_CELLS, TRIAL_STEPS = 384, (0.012, 0.01, 0.0075, 0.006, 0.005, 0.004, 0.003, 0.002)
CHIP_CELLS, CUBE_CELLS, SHEAR_CELLS = [2000, 2000, 830], 512, 256


def run(case):
    """A measurement: one run in time."""
    solution = mpilr.solve(case)
    return {
        "seconds": solution.attrs["solve_seconds"],
        "steps": solution.attrs["steps"],
        "rank": int(solution.series["rank"].max()),
        "peak": peak_bytes(),
        "notes": solution.attrs["notes"],
    }


def from_rest(cells, ndim, viscosity, end):
    keys = {"equation": "navier-stokes", "viscosity": viscosity, "time": {"end": end}}
    return cavity(cells, ndim) | keys


def cavity_table():
    own = measure(run, from_rest(CAVITY_CELLS, 2, CAVITY_VISCOSITY, CAVITY_END))
    stokes = measure(timed, "standard", CAVITY_CELLS)["seconds"]
    step, u = longest_stable_step(TRIAL_CELLS, CAVITY_VISCOSITY, CAVITY_END, TRIAL_STEPS)
    ours = mpilr.solve(from_rest(TRIAL_CELLS, 2, CAVITY_VISCOSITY, CAVITY_END))["u"][...]
    difference = np.linalg.norm(u - ours) / np.linalg.norm(u)
    each = measure(timed_steps, CAVITY_CELLS, CAVITY_VISCOSITY, step, 4)["seconds"]
    whole = each * CAVITY_END / step
    columns = {
        "grid": size(CAVITY_CELLS),
        "mpilr, s": figure(own["seconds"]),
        "steps": own["steps"],
        "most columns": own["rank"],
        "one Stokes solve, s": figure(stokes),
        "in such solves": figure(own["seconds"] / stokes),
        "the projection's step": step,
        "one of those, s": figure(each),
        "all, projected, s": figure(whole),
        "times faster": figure(whole / own["seconds"]),
        f"their difference on {size(TRIAL_CELLS)}": f"{difference:.0e}",
    }
    publish("time-cavity", list(columns), [list(columns.values())])


def chip_table():
    steady = [
        measure(solve, example("chip", CHIP_CELLS, tolerance=tolerance), repeats=2)["seconds"]
        for tolerance in (1e-6, 1e-4)
    ]
    case, pulsed = example("chip", CHIP_CELLS), example("chip-pulse", CHIP_CELLS)
    for name in case["regions"].keys() & pulsed["regions"].keys():
        case["regions"][name]["capacity"] = pulsed["regions"][name]["capacity"]
    case |= {"capacity": pulsed["capacity"], "initial": pulsed["initial"], "time": {"end": 2}}
    own = measure(run, case | {"solver": {}})
    ratios = [x for seconds in steady for x in (seconds, own["seconds"] / seconds)]
    header = ["grid", "warm-up, s", "steps", "peak, MB", "steady at 1e-6, s", "in such solves"]
    row = [" × ".join(f"{n:,}" for n in CHIP_CELLS), figure(own["seconds"]), own["steps"]]
    row += map(figure, [own["peak"] / 1e6, *ratios])
    publish("time-chip", [*header, "steady at 1e-4, s", "in such solves"], [row])


def cube_table():
    one, two = (measure(run, from_rest(CUBE_CELLS, 3, 1 / 400, 2), ranks=n) for n in (1, 2))
    times = map(figure, [one["seconds"], two["seconds"], one["seconds"] / two["seconds"]])
    row = [size(CUBE_CELLS, 3), one["steps"], one["rank"], *times]
    header = ["grid", "steps", "most columns", "one process, s", "two, s", "speed-up"]
    publish("time-cube", header, [row])


def limit_table():
    rows = []
    for reynolds in (250, 1000, 4000):
        case = example("shear-layer", [SHEAR_CELLS] * 2) | {"viscosity": 1 / reynolds}
        own, whole = measure(run, case), measure(run, case | {"solver": {"method": "full"}})
        moved = re.search(r"whole grid at t = (\S+),", own["notes"])
        limit = figure(float(moved[1])) if moved else f"never; {own['rank']} columns"
        rows.append([f"{reynolds:,}", limit, figure(own["seconds"]), figure(whole["seconds"])])
    header = ["Reynolds number", "moves to the whole grid at t", "seconds"]
    publish("time-limit", [*header, "on the whole grid throughout, s"], rows)


def worst_miss(name, seeds, method):
    """A measurement, which fails on any miss. `name` is a function in tests/evolution.py."""
    sys.path.insert(0, str(ROOT / "tests"))
    miss = getattr(import_module("evolution"), name)
    worst = max(miss(seed, method=method)[0] for seed in seeds)
    assert worst < 10, name
    return {"worst": float(worst)}


def sweep_table():
    sweeps = [
        ("assemblies in time", "assembly_miss", range(24), "cross"),
        ("assemblies in time, on the whole grid", "assembly_miss", range(2, 24, 3), "full"),
        ("transport in time", "transport_miss", [1, 2, 4, 5, 9, 14], "cross"),
        ("Stokes flows in time", "stokes_miss", [0, 3, 4, 5], "subspace"),
    ]
    rows = [
        [label, len(seeds), f"{measure(worst_miss, name, list(seeds), method)['worst']:.2f}"]
        for label, name, seeds, method in sweeps
    ]
    publish("time-sweep", ["sweep", "problems", "worst error over the tolerance"], rows)


def main():
    for table in (cavity_table, chip_table, cube_table, limit_table, sweep_table):
        table()
