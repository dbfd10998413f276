"""The experiments of Muravleva and Oseledets, on their layout, and iteration counts."""

import tempfile
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mpilr
from benchmarks.harness import (
    IMAGES,
    cavity,
    example,
    figure,
    measure,
    pressure_seconds,
    publish,
    size,
    solve,
)
from mpilr.case.document.load import load_case
from mpilr.case.sampling.sampler import Sampler
from mpilr.engines.spectral.solver import Poisson
from mpilr.parallel.comm import SERIAL
from mpilr.tensor import rounding

PAPER = {"layout": "semi-staggered", "tolerance": 5e-9}


def sine(n, method):
    return example("sine", [n, n], method=method)


def cavity_difference(n):
    found, full = (
        mpilr.solve(cavity(n, method=method, **PAPER))["p"] for method in ("gmres", "full")
    )
    return {"error": (found - full).norm() / full.norm()}


def division(method, kind):
    """A measurement: the division alone, for a right-hand side of rank 30 in frequency space."""
    document = {"equation": "poisson", "grid": {"cells": [1024] * 2, "layout": "semi-staggered"}}
    case = load_case(SERIAL, document | {"solver": {"method": method, "tolerance": 1e-7}})
    poisson = Poisson(case, Sampler(SERIAL, case.solver, print))
    if kind == "pressure":
        pressure = mpilr.solve(cavity(1024, **PAPER))["p"].round(0, max_rank=30)
        factors, core = (
            [np.pad(factor, ((1, 0), (0, 0))) for factor in pressure.factors],
            pressure.core,
        )
    else:
        factors, core = np.random.default_rng(0).standard_normal((2, 1025, 30)), None
    terms = [poisson.space.forward(mpilr.Tucker.from_factors(factors, core)._tensor)]
    times = []
    for _ in range(5):
        start = time.perf_counter()
        found = poisson.divide(terms)
        times.append(time.perf_counter() - start)
    assert found.error < 1e-7 * rounding.norm([found.tensor])
    return {"seconds": min(times), "rank": max(found.tensor.ranks)}


def times(case_of):
    runs = [measure(solve, case_of(method), repeats=2) for method in ("gmres", "subspace", "full")]
    return runs, [
        figure(run["seconds"] - run["phases"].get("exact_errors", 0)) for run in runs[:2]
    ] + [figure(pressure_seconds(runs[2]))]


def main():
    header, rows = ["n", "`gmres`, s", "`subspace`, s", "`full`, s"], []
    for n in (64, 128, 256, 512, 1024):
        runs, seconds = times(lambda method, n=n: sine(n, method))
        rows.append([n, *seconds, f"{runs[0]['errors']['p']:.4e}", f"{runs[2]['errors']['p']:.4e}"])
    publish("table-1", [*header, "error in p, `gmres`", "error in p, `full`"], rows)

    rows = []
    for n in (256, 512, 1024):
        _, seconds = times(lambda method, n=n: cavity(n, method=method, **PAPER))
        rows.append([n, *seconds, f"{measure(cavity_difference, n)['error']:.1e}"])
    publish("table-2", [*header, "p of `gmres` against `full`"], rows)

    rows = []
    for kind, label in [("pressure", "the cavity's pressure"), ("random", "random factors")]:
        cross, sums = (measure(division, method, kind) for method in ("cross", "expsum"))
        rows.append(
            [
                label,
                cross["rank"],
                figure(1e3 * cross["seconds"]),
                figure(1e3 * sums["seconds"]),
                figure(sums["seconds"] / cross["seconds"]),
            ]
        )
    publish(
        "expsum",
        ["right-hand side", "rank of the solution", "`cross`, ms", "`expsum`, ms", "ratio"],
        rows,
    )

    grids = [(size(n), [n, n], 1) for n in (64, 1024, 65536)] + [
        ("6,400 × 64 on a 100 × 1 box", [6400, 64], 100)
    ]
    rows = [
        [
            label,
            *(
                measure(solve, cavity(cells, box=[[0, length], [0, 1]], method=m))["iterations"]
                for m in ("gmres", "subspace")
            ),
        ]
        for label, cells, length in grids
    ]
    publish("iterations", ["cavity", "`gmres`", "`subspace`"], rows)
    draw_krylov()


def draw_krylov():
    with tempfile.TemporaryDirectory() as folder:
        mpilr.solve(sine(1024, "gmres")).save(Path(folder, "sine.h5"))
        mpilr.solve(cavity(1024, method="gmres", **PAPER)).save(Path(folder, "cavity.h5"))
        picture = Figure(figsize=(8, 3.2), layout="constrained")
        ranks, residuals = picture.subplots(1, 2)
        for name in ("sine", "cavity"):
            with mpilr.open(Path(folder, f"{name}.h5")) as result:
                steps = np.arange(1, result.attrs["iterations"] + 1)
                ranks.plot(steps, result.history["rank"], "o-", label=name)
                residuals.semilogy(steps, result.history["residual"], "o-")
    ranks.set(xlabel="iteration", ylabel="rank of the Krylov vector", xticks=range(0, 21, 5))
    residuals.set(xlabel="iteration", ylabel="residual", xticks=range(0, 21, 5))
    ranks.legend()
    picture.savefig(IMAGES / "krylov.png", dpi=110)
