"""Navier–Stokes: speed, published values, how far the stages go, and the step."""

import numpy as np
from scipy.optimize import brentq, minimize_scalar

import mpilr
from benchmarks.harness import (
    cavity,
    example,
    figure,
    measure,
    peak_bytes,
    pressure_seconds,
    publish,
    size,
    solve,
)
from benchmarks.sweeps import publish_sweep

# By the number of axes: each published value, and how near to it the goal is.
PUBLISHED = {
    2: {
        "least ψ": (-0.1189366, 2e-7),
        "its x": (0.5308, 1e-4),
        "its y": (0.5652, 1e-4),
        "least u on x = ½": (-0.3885698, 1e-6),
        "least v on y = ½": (-0.5270771, 1e-6),
        "greatest v on y = ½": (0.3769447, 1e-6),
    },
    3: {"least u on the centre line": (-0.2803833, 5e-4)},
}


def driven(cells, reynolds, ndim=2, **solver):
    return cavity(cells, ndim, **solver) | {"equation": "navier-stokes", "viscosity": 1 / reynolds}


def least(function):
    """On the unit interval."""
    x = np.linspace(0, 1, 201)
    start = x[np.argmin(function(x)[1:-1]) + 1]
    near = (start - x[1], start + x[1])
    return float(minimize_scalar(function, bounds=near, options={"xatol": 1e-7}).fun)


def extremes(case):
    """A measurement: a solve of the cavity, and its values in the order of PUBLISHED."""
    try:
        flow = mpilr.solve(case)
    except mpilr.NotConverged as failure:
        flow = failure.solution
    peak, u, v = peak_bytes(), flow["u"], flow["v"]
    values = [least(lambda y: u.at(0.5, y, *[0.5] * (u.ndim - 2)))]
    if u.ndim == 2:
        stream = flow["streamfunction"]
        values = [stream.min(), *stream.argmin(), *values]
        values += [least(lambda x: v.at(x, 0.5)), -least(lambda x: -v.at(x, 0.5))]
    attrs = flow.attrs
    return {
        "seconds": attrs["solve_seconds"],
        "values": values,
        "ranks": {"u": u.ranks},
        "peaks": [peak],
        "stages": attrs["reynolds_stages"],
        "status": attrs["status"],
    }


def speed_and_values():
    square, cube = (
        pressure_seconds(measure(solve, cavity(n, ndim, method="full")))
        for n, ndim in [(4096, 2), (256, 3)]
    )
    large = measure(extremes, driven(65536, 1000), ranks=2)
    hard = measure(extremes, driven(512, 1000, 3, tolerance=1e-4), ranks=2)
    alone = measure(solve, driven(512, 1000, 3, tolerance=1e-4))
    finer = driven(512, 1000, 3, tolerance=1e-6)
    runs = [
        ("4,096², Re 1000", 1, measure(solve, driven(4096, 1000)), square, 1.5),
        ("4,096², Re 1000", 2, measure(solve, driven(4096, 1000), ranks=2), square, ""),
        ("65,536², Re 1000", 2, large, square, 10),
        ("1,024³, Re 100", 1, measure(solve, driven(1024, 100, 3)), cube, 2),
        ("1,024³, Re 100", 2, measure(solve, driven(1024, 100, 3), ranks=2), cube, ""),
        ("512³, Re 1000, tolerance 1e-4", 1, alone, cube, ""),
        ("512³, Re 1000, tolerance 1e-4", 2, hard, cube, ""),
        ("512³, Re 1000, tolerance 1e-6", 1, measure(solve, finer), cube, ""),
        ("512³, Re 1000, tolerance 1e-6", 2, measure(solve, finer, ranks=2), cube, ""),
    ]
    rows = [
        [
            name,
            ranks,
            max(run["ranks"]["u"]),
            figure(run["peaks"][0] / 1e6),
            figure(run["seconds"]),
            f"{figure(baseline)} s on {'4,096²' if baseline == square else '256³'}",
            figure(run["seconds"] / baseline),
            goal,
        ]
        for name, ranks, run, baseline, goal in runs
    ]
    header = ["case", "processes", "rank of u", "MB a process", "seconds", "baseline", "ratio"]
    publish("inertia-speed", [*header, "goal"], rows)

    rows = [
        [size(n, ndim), name, f"{found:.8f}", value, f"{abs(found - value):.1e}", f"{goal:g}"]
        for n, ndim, run in [(65536, 2, large), (512, 3, hard)]
        for (name, (value, goal)), found in zip(PUBLISHED[ndim].items(), run["values"], strict=True)
    ]
    publish("inertia-values", ["grid", "value", "mpilr", "published", "difference", "goal"], rows)


def against_newton():
    rows = []
    for n in (128, 256, 512):
        own, full = (measure(solve, driven(n, 1000, method=m)) for m in ("subspace", "full"))
        figures = (x for run in (own, full) for x in (run["seconds"], run["peaks"][0] / 1e6))
        rows.append([size(n), *map(figure, figures), figure(full["seconds"] / own["seconds"])])
    header = ["grid", "low rank, s", "MB", "full-grid Newton, s", "MB", "times faster"]
    publish("inertia-newton", header, rows)


def reach():
    rows = []
    for reynolds in (2500, 5000, 10000, 100000):
        run = measure(extremes, driven(4096, reynolds, tolerance=1e-6), ranks=2)
        stages, (stream, *_) = run["stages"], run["values"]
        figures = [f"{stages[-1]:,.0f}", len(stages), f"{stream:.6f}", figure(run["seconds"])]
        rows.append([f"{reynolds:,}", run["status"], *figures])
    header = ["Re", "status", "last stage's Re", "stages", "its least ψ", "seconds"]
    publish("inertia-reach", header, rows)


def reattachment(case):
    """A measurement: where the velocity in the cells on the floor last turns forward."""
    flow = mpilr.solve(case)
    u = flow["u"]
    (x, y), floor = u.coordinates, u[:, 0]
    last = np.flatnonzero(floor < 0)[-1]
    place = brentq(u.at, x[last], x[last + 1], args=(y[0],))
    return {"seconds": flow.attrs["solve_seconds"], "length": place / 0.5}


def step():
    rows = []
    for n in (128, 256, 512, 1024, 2048):
        run = measure(reattachment, example("step", [4 * n, n]))
        rows.append([f"{4 * n:,} × {n:,}", f"{run['length']:.4f}", figure(run["seconds"])])
    publish("inertia-step", ["cells", "length", "seconds"], rows)


def main():
    speed_and_values()
    against_newton()
    reach()
    step()
    publish_sweep(
        "inertia-sweep", "cases.flow_miss", [(seed, (60, 10)) for seed in range(1000, 1120)]
    )
