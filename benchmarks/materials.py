"""A block of high conductivity, against PyAMG; and a long sweep of random problems."""

import contextlib
import time

import numpy as np
import pyamg
from scipy import sparse

import mpilr
from benchmarks.harness import figure, measure, on_one_and_two, publish, size, solve
from benchmarks.sweeps import publish_sweep

BLOCK = [(0.3, 0.6), (0.35, 0.7), (0.4, 0.65)]
TOLERANCE, SWEEP = 1e-8, 240


def block(n, ndim, contrast, tolerance=TOLERANCE):
    inside = " and ".join(
        f"{a} < {x} < {b}" for x, (a, b) in zip("xyz"[:ndim], BLOCK, strict=False)
    )
    return {
        "equation": "poisson",
        "conductivity": f"where({inside}, {contrast}, 1)",
        "grid": {"cells": [n] * ndim},
        "source": {"f": 1},
        "solver": {"tolerance": tolerance},
    }


def matrix(n, ndim, contrast):
    """Times the square of the cell size."""
    x, k = (np.arange(n) + 0.5) / n, np.ones([n] * ndim)
    k[np.ix_(*((a < x) & (x < b) for a, b in BLOCK[:ndim]))] = contrast
    diagonal, bands = np.zeros(k.shape), {}
    for axis in range(ndim):
        own, sums = np.moveaxis(k, axis, 0), np.moveaxis(diagonal, axis, 0)
        links = np.zeros(own.shape)
        links[:-1] = 2 / (1 / own[1:] + 1 / own[:-1])
        sums += links + np.roll(links, 1, 0)
        sums[[0, -1]] += 2 * own[[0, -1]]
        stride = n ** (ndim - 1 - axis)
        bands[stride] = bands[-stride] = -np.moveaxis(links, 0, axis).ravel()[:-stride]
    bands[0] = diagonal.ravel()
    return sparse.csr_matrix(sparse.diags(list(bands.values()), list(bands)))


def multigrid(n, ndim, contrast):
    """A measurement: PyAMG's set-up, and its iterations until it has mpilr's promised accuracy."""
    exact = mpilr.solve(block(n, ndim, contrast, TOLERANCE / 10))["u"][...].ravel()
    own = mpilr.solve(block(n, ndim, contrast))["u"][...].ravel()
    norm, operator, errors, checking = np.linalg.norm(exact), matrix(n, ndim, contrast), [], [0.0]
    own = np.linalg.norm(own - exact) / norm

    def watch(u):
        checking[0] -= time.perf_counter()
        errors.append(np.linalg.norm(u - exact) / norm)
        checking[0] += time.perf_counter()
        if errors[-1] < 10 * TOLERANCE:
            raise StopIteration

    start = time.perf_counter()
    levels = pyamg.ruge_stuben_solver(operator)
    with contextlib.suppress(StopIteration):
        levels.solve(
            np.full(len(exact), n**-2.0), tol=1e-16, maxiter=40, accel="cg", callback=watch
        )
    seconds = time.perf_counter() - start - checking[0]
    return {"seconds": seconds, "error": min(errors), "own": own}


def peer_table():
    rows, times = [], {}
    for n, ndim, contrast, goal in [(4096, 2, 1e3, 10), (4096, 2, 1e6, 3), (256, 3, 1e3, 10)]:
        peer = measure(multigrid, n, ndim, contrast)
        own = measure(solve, block(n, ndim, contrast), repeats=2)["seconds"]
        times[n, contrast] = peer["seconds"]
        figures = [
            figure(own),
            f"{peer['own']:.0e}",
            figure(peer["seconds"]),
            f"{peer['error']:.0e}",
        ]
        rows.append(
            [f"{contrast:.0e}", size(n, ndim), *figures, figure(peer["seconds"] / own), goal]
        )
    header = [
        "conductivity",
        "grid",
        "mpilr, s",
        "its error",
        "PyAMG, s",
        "its error",
        "ratio",
        "goal",
    ]
    publish("materials", header, rows)
    return times[4096, 1e3]


def large_table(peer):
    rows = []
    for n, ndim in [(65536, 2), (1024, 3)]:
        one, two = on_one_and_two(block(n, ndim, 1e3), 1)
        seconds = [
            one["seconds"],
            one["seconds"] / peer,
            two["seconds"],
            one["seconds"] / two["seconds"],
        ]
        rows.append(
            [
                size(n, ndim),
                max(one["ranks"]["u"]),
                *map(figure, seconds),
                figure(one["peaks"][0] / 1e6),
            ]
        )
    header = ["grid", "rank of u", "one process, s", "over PyAMG's time on 4,096²", "two, s"]
    publish("materials-large", [*header, "speed-up", "peak on one, MB"], rows)


def main():
    large_table(peer_table())
    publish_sweep(
        "materials-sweep",
        "transport_miss",
        [(1000 + k, (150, 16) if (1000 + k) % 6 else (400, 16)) for k in range(SWEEP)],
    )
