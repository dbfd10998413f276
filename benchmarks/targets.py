"""The headline figures: the default method against full grids."""

from matplotlib.figure import Figure

from benchmarks.baselines import timed
from benchmarks.harness import (
    IMAGES,
    cavity,
    figure,
    measure,
    pressure_seconds,
    publish,
    size,
    solve,
)

PHASES = ("sampling", "subspace", "residual", "velocity", "transforms")
GENERAL = {
    "equation": "stokes",
    "source": {"force": ["sin(22*x*y)", "cos(20*x*y + 3*x)"]},
    "boundary": {"xmin": "free-slip", "ymax": {"velocity": ["sin(pi*x)^2", 0]}},
}


def baselines(n, repeats):
    """Seconds of the faster code for the standard method, of Sherman-Morrison; and a table row."""
    full = pressure_seconds(measure(solve, cavity(n, method="full"), repeats=repeats))
    plain, fastest = (
        measure(timed, name, n, repeats=repeats)["seconds"]
        for name in ("standard", "sherman_morrison")
    )
    return min(full, plain), fastest, [size(n), *map(figure, (full, plain, fastest))]


def main():
    standard, fastest, rows, runs = {}, {}, [], {}
    for n, repeats in [(1024, 3), (2048, 1), (4096, 1)]:
        standard[n], fastest[n], row = baselines(n, repeats)
        rows.append(row)
        runs[n, 2, 1] = measure(solve, cavity(n), repeats=3)
    runs[2**20, 2, 2] = measure(solve, cavity(2**20), ranks=2, repeats=2)
    for n in (16384, 65536, 262144):
        runs[n, 2, 1] = measure(solve, cavity(n), repeats=2)
    cube = pressure_seconds(measure(solve, cavity(256, 3, method="full")))
    for n in (256, 65536):
        runs[n, 3, 1] = measure(solve, cavity(n, 3))
    header = ["grid", "`full`, s", "independent code, s", "Sherman–Morrison, s"]
    publish("baselines", header, [*rows, [size(256, 3), figure(cube), "", ""]])

    seconds = {key: run["seconds"] for key, run in runs.items()}
    million, gmres = (
        seconds[2**20, 2, 2],
        measure(solve, cavity(2048, method="gmres"), repeats=2)["seconds"],
    )
    general = GENERAL | {"grid": {"cells": [4096] * 2}}
    mixed = measure(solve, general, repeats=3)["seconds"]
    mixed_full = pressure_seconds(measure(solve, general | {"solver": {"method": "full"}}))
    fine = measure(solve, cavity(65536, tolerance=1e-11))

    def faster(label, own, n, goal):
        return [
            label,
            figure(own),
            f"{figure(standard[n] / own)} × faster",
            goal,
            f"{figure(fastest[n] / own)} × faster",
        ]

    publish(
        "targets",
        ["case", "seconds", "against the full grid", "goal", "against Sherman–Morrison"],
        [
            faster(size(1024), seconds[1024, 2, 1], 1024, "10 ×"),
            faster(size(4096), seconds[4096, 2, 1], 4096, "75 ×"),
            [
                f"{size(2**20)}, two processes",
                figure(million),
                f"takes {figure(million / standard[4096])} times what that takes on 4,096²",
                "at most 1.5",
                f"takes {figure(million / fastest[4096])} times what that takes on 4,096²",
            ],
            [
                size(256, 3),
                figure(seconds[256, 3, 1]),
                f"{figure(cube / seconds[256, 3, 1])} × faster",
                "20 ×",
                "",
            ],
            [
                size(65536, 3),
                figure(seconds[65536, 3, 1]),
                f"takes {figure(seconds[65536, 3, 1] / cube)} times what that takes on 256³",
                "at most 0.5",
                "",
            ],
            faster(f"{size(2048)}, `gmres`", gmres, 2048, "3 ×"),
            [
                f"{size(4096)}, general force",
                figure(mixed),
                f"{figure(mixed_full / mixed)} × faster",
                "",
                f"{figure(fastest[4096] / mixed)} × faster than that is on the cavity",
            ],
        ],
    )
    publish(
        "scaling",
        ["figure", "measured", "goal"],
        [
            [
                "time at 262,144² over time at 16,384²",
                figure(seconds[262144, 2, 1] / seconds[16384, 2, 1]),
                "at most 35",
            ],
            [
                "peak memory at 1,048,576², both processes",
                f"{figure(sum(runs[2**20, 2, 2]['peaks']) / 1e9)} GB",
                "at most 10",
            ],
            [
                "tolerance 1e-11 at 65,536²",
                f"residual {fine['residual']:.1e} in {figure(fine['seconds'])} s",
                "met",
            ],
        ],
    )
    publish(
        "phases",
        ["grid", "processes", "rank of u, p", *PHASES],
        [
            [
                size(n, ndim),
                ranks,
                ", ".join(str(max(run["ranks"][name])) for name in "up"),
                *(f"{run['phases'][phase] / run['seconds']:.0%}" for phase in PHASES),
            ]
            for (n, ndim, ranks), run in runs.items()
            if n in (1024, 65536, 2**20)
        ],
    )
    draw(
        standard,
        fastest,
        {n: s for (n, ndim, ranks), s in seconds.items() if (ndim, ranks) == (2, 1)},
        million,
    )


def draw(standard, fastest, subspace, million):
    picture = Figure(figsize=(6.4, 3.8), layout="constrained")
    panel = picture.subplots()
    for label, times in [
        ("whole grid", standard),
        ("whole grid, Sherman–Morrison", fastest),
        ("mpilr", subspace),
    ]:
        panel.loglog(*zip(*sorted(times.items()), strict=True), "o-", label=label)
    panel.loglog(2**20, million, "s", color="C2", label="mpilr, two processes")
    panel.set(xlabel="cells along a side of the cavity", ylabel="seconds")
    panel.grid(alpha=0.3)
    panel.legend()
    picture.savefig(IMAGES / "times.png", dpi=110)
