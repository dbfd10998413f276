"""Data that are not of low rank, against plain transforms of the whole grid."""

import itertools
import time

import numpy as np
from scipy import fft

import mpilr
from benchmarks.baselines import ORTHO, conjugate_gradients
from benchmarks.harness import figure, measure, on_one_and_two, publish, size

GRIDS = [(1024, 2), (4096, 2), (256, 3)]
TOLERANCES = (1e-4, 1e-6, 1e-8)
# Each is a formula of mpilr's, and an expression of NumPy's. In 3D, a plane shape is a prism.
SHAPES = {
    "disc": (
        "(x-0.5)^2 + (y-0.5)^2 < 0.09",
        lambda x, y, *_: (x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.09,
    ),
    "triangle": (
        "y > 0.2 and y < 1.7*x - 0.1 and y < 1.6 - 1.5*x",
        lambda x, y, *_: (y > 0.2) & (y < 1.7 * x - 0.1) & (y < 1.6 - 1.5 * x),
    ),
    "thin ring": (
        "abs(sqrt((x-0.45)^2 + (y-0.53)^2) - 0.3) < 0.004",
        lambda x, y, *_: abs(np.sqrt((x - 0.45) ** 2 + (y - 0.53) ** 2) - 0.3) < 0.004,
    ),
    "ball": (
        "(x-0.5)^2 + (y-0.5)^2 + (z-0.5)^2 < 0.09",
        lambda x, y, z: (x - 0.5) ** 2 + (y - 0.5) ** 2 + (z - 0.5) ** 2 < 0.09,
    ),
    "`abs(x - y)`": ("abs(x - y)", lambda x, y, *_: abs(x - y)),
}
CHARGES = {f"{count:,} charges": count for count in (30, 300, 10_000)}


def centres(n, ndim):
    return np.ix_(*[(np.arange(n) + 0.5) / n] * ndim)


def eigenvalues(n, first):
    return (2 * n * np.sin(np.arange(first, n + first) * np.pi / (2 * n))) ** 2


def source(name, n, ndim):
    """(the value for mpilr, a function that gives the array)."""
    random = np.random.default_rng(0)
    if name in SHAPES:
        formula, function = SHAPES[name]
        return formula, lambda: np.broadcast_to(function(*centres(n, ndim)), [n] * ndim) * 1.0
    if name == "noise":
        array = 1 + 0.1 * random.standard_normal([n] * ndim)
        return array, array.copy
    table = random.uniform([0.05] * ndim + [-1], [0.95] * ndim + [1], (CHARGES[name], ndim + 1))

    def deposited():
        f, (lower, share) = np.zeros([n] * ndim), np.divmod(table[:, :-1] * n - 0.5, 1)
        for corner in itertools.product((0, 1), repeat=ndim):
            weights = np.where(corner, share, 1 - share).prod(axis=1)
            np.add.at(f, tuple((lower.astype(int) + corner).T), weights * table[:, -1] * n**ndim)
        return f

    return {"points": table}, deposited


def poisson(name, n, ndim):
    """A measurement: one source at each tolerance. It fails unless the promise holds."""
    value, evaluate = source(name, n, ndim)
    plain = np.inf
    for _ in range(2):
        start = time.perf_counter()
        spectrum = fft.dstn(evaluate(), **ORTHO)
        spectrum /= sum(np.ix_(*[eigenvalues(n, 1)] * ndim))
        exact = fft.idstn(spectrum, **ORTHO)
        plain = min(plain, time.perf_counter() - start)
    runs = []
    mpilr.solve({"equation": "poisson", "grid": {"cells": [2, 2]}})  # Loads the libraries.
    for tolerance in TOLERANCES:
        case = {"equation": "poisson", "grid": {"cells": [n] * ndim}, "source": {"f": value}}
        start = time.perf_counter()
        u = mpilr.solve(case | {"solver": {"tolerance": tolerance}})["u"]
        seconds = time.perf_counter() - start
        error = np.linalg.norm(u[...] - exact) / np.linalg.norm(exact - exact.mean()) / tolerance
        assert error < 10
        runs.append([seconds, "dense" if u.ranks == u.shape else f"rank {max(u.ranks)}", error])
    return {"plain": plain, "runs": runs}


def sinker_case(n, ndim, walls, **solver):
    squares = " + ".join(f"({x}-0.5)^2" for x in "xyz"[:ndim])
    return {
        "equation": "stokes",
        "grid": {"cells": [n] * ndim},
        "source": {"force": [0, f"-({squares} < 0.04)", 0][:ndim]},
        "boundary": {"default": walls},
        "solver": solver,
    }


def sinker_reference(n, ndim, walls):
    """The pressure and the vertical velocity, by conjugate gradients on the whole grid."""
    forward, inverse = (fft.dst, fft.idst) if walls == "no-slip" else (fft.dct, fft.idct)
    cosine, wall = eigenvalues(n, 0), eigenvalues(n, walls == "no-slip")

    def transformed(array, component, own, other):
        for axis in range(ndim):
            array = (own if axis == component else other)(array, axis=axis, norm="ortho")
        return array

    def symbols(component):
        parts = np.ix_(*(cosine if axis == component else wall for axis in range(ndim)))
        return parts[component], np.maximum(sum(parts), 1e-30)

    def apply(pressure):
        result = 0
        for c in range(ndim):
            spectrum = transformed(pressure, c, fft.dct, forward) * np.divide(*symbols(c))
            result = result + transformed(spectrum, c, fft.idct, inverse)
        return result

    def on_nodes(array, axis, norm):
        """Both ways; entry 0 is the wall's node, or the empty mode."""
        return np.insert(fft.dst(np.delete(array, 0, axis), 1, axis=axis, norm=norm), 0, 0, axis)

    x = list(centres(n, ndim))
    x[1] = x[1] - 0.5 / n
    load = transformed(-1.0 * (sum((c - 0.5) ** 2 for c in x) < 0.04), 1, on_nodes, forward)
    own, whole = symbols(1)
    rhs = transformed(-load * np.sqrt(own) / whole, 1, fft.idct, inverse)
    pressure = conjugate_gradients(apply, np.ascontiguousarray(rhs), 1e-10)
    load += np.sqrt(own) * transformed(pressure, 1, fft.dct, forward)
    return {"p": pressure, "v": transformed(load / whole, 1, on_nodes, inverse)}


def sinker(n, ndim, walls):
    """A measurement: the default and `full`. It fails unless the promise holds."""
    exact, runs = sinker_reference(n, ndim, walls), []
    for tolerance in TOLERANCES:
        solution = mpilr.solve(sinker_case(n, ndim, walls, tolerance=tolerance))
        fields = {"p": solution["p"][...], "v": solution["v"][:, :-1]}
        error = max(np.linalg.norm(fields[k] - exact[k]) / np.linalg.norm(exact[k]) for k in exact)
        assert error < 10 * tolerance
        form = "dense" if solution.attrs["method"] == "full" else f"rank {max(solution['v'].ranks)}"
        seconds = solution.attrs["solve_seconds"]
        del solution, fields
        full = mpilr.solve(sinker_case(n, ndim, walls, tolerance=tolerance, method="full"))
        runs.append([seconds, form, error / tolerance, full.attrs["solve_seconds"]])
        del full
    return {"runs": runs}


def poisson_table():
    rows, columns = [], [f"at {tolerance:.0e}" for tolerance in TOLERANCES]
    for (n, ndim), name in itertools.product(GRIDS, [*SHAPES, "noise", *CHARGES]):
        if name != "ball" or ndim == 3:
            found = measure(poisson, name, n, ndim)
            rows.append(
                [
                    name,
                    size(n, ndim),
                    figure(found["plain"]),
                    *(f"{figure(seconds)} s, {form}" for seconds, form, _ in found["runs"]),
                    f"{max(run[0] for run in found['runs']) / (3 * found['plain'] + 0.3):.2f}",
                    f"{max(run[2] for run in found['runs']):.1f}",
                ]
            )
    header = ["`f`", "grid", "plain, s", *columns, "time over the goal", "error over the tolerance"]
    publish("rough-poisson", header, rows)


def stokes_table():
    rows, columns = [], [f"at {tolerance:.0e}" for tolerance in TOLERANCES]
    for (n, ndim), walls in itertools.product([*GRIDS[:2], (128, 3)], ["free-slip", "no-slip"]):
        runs = measure(sinker, n, ndim, walls)["runs"]
        cells = [f"{figure(s)} s, {form}; {figure(full / s)} × faster" for s, form, _, full in runs]
        rows.append([size(n, ndim), walls, *cells, f"{max(run[2] for run in runs):.1f}"])
    publish("rough-stokes", ["grid", "walls", *columns, "error over the tolerance"], rows)


def large_table():
    rows = []
    for name, n, ndim, repeats in [("disc", 32768, 2, 2), ("ball", 1024, 3, 1)]:
        case = {"equation": "poisson", "grid": {"cells": [n] * ndim}, "solver": {"tolerance": 1e-6}}
        one, two = on_one_and_two(case | {"source": {"f": SHAPES[name][0]}}, repeats)
        times = [figure(run["seconds"]) for run in (one, two)]
        peaks = [figure(max(run["peaks"]) / 1e6) for run in (one, two)]
        gain = figure(one["seconds"] / two["seconds"])
        rows.append([name, size(n, ndim), max(one["ranks"]["u"]), *times, gain, *peaks])
    header = [
        "`f`",
        "grid",
        "rank of u",
        "one process, s",
        "two, s",
        "speed-up",
        "peak on one, MB",
        "on each of two, MB",
    ]
    publish("rough-large", header, rows)


def main():
    stokes_table()
    poisson_table()
    large_table()
