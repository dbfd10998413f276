"""The time steps of examples/unsteady.py on a fine grid, against one full-grid Stokes solve."""

import time

import numpy as np

import mpilr
from benchmarks.baselines import timed
from benchmarks.harness import cavity, figure, measure, pressure_seconds, publish, size, solve
from examples.unsteady import advance

CELLS, STEPS, STEP = 4096, 200, 0.1
STRETCH = 50


def stepped():
    """A measurement: for each step, its seconds, the velocity's rank and its rate of change."""
    faces = {"ymax": {"velocity": [1, 0]}}
    solver = mpilr.StokesSolver([CELLS] * 2, boundary=faces, viscosity=0.01, shift=1 / STEP)
    u, v, steps = solver.sample(0, "u"), solver.sample(0, "v"), []
    for _ in range(STEPS):
        start = time.perf_counter()
        before, (u, v) = u, advance(solver, STEP, u, v)
        seconds = time.perf_counter() - start
        steps.append([seconds, max(*u.ranks, *v.ranks), (u - before).norm() / (STEP * u.norm())])
    return {"steps": steps}


def main():
    own = pressure_seconds(measure(solve, cavity(CELLS, method="full")))
    plain, fastest = (measure(timed, n, CELLS)["seconds"] for n in ("standard", "sherman_morrison"))
    rows = []
    for k, part in enumerate(np.split(np.array(measure(stepped)["steps"]), STEPS // STRETCH)):
        seconds = part[:, 0].mean()
        gains = [f"{figure(t)} s: {figure(t / seconds)} ×" for t in (min(own, plain), fastest)]
        label = f"{k * STRETCH + 1} to {(k + 1) * STRETCH}"
        rows.append([label, figure(seconds), *gains, int(part[:, 1].max()), f"{part[-1, 2]:.1e}"])
    header = [f"steps on {size(CELLS)}", "seconds a step", "the full grid", "Sherman–Morrison"]
    publish("stepping", [*header, "highest rank", "last rate of change"], rows)
