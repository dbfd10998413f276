"""The 2D cavity in time on the whole grid, written apart from mpilr.

It is the incremental projection method: BDF2 with extrapolated inertia, and three solves by fast
transforms in each step.
"""

import time

import numpy as np
from scipy import fft

from benchmarks.baselines import ORTHO, eigenvalues


def inertia(u, v, n):
    """On the inner faces of each component."""
    corners = np.pad((u[1:-1, 1:] + u[1:-1, :-1]) * (v[1:, 1:-1] + v[:-1, 1:-1]) / 4, 1)
    along_x, along_y = np.square(u[1:] + u[:-1]) / 4, np.square(v[:, 1:] + v[:, :-1]) / 4
    return (
        n * (np.diff(along_x, axis=0) + np.diff(corners[1:-1], axis=1)),
        n * (np.diff(along_y, axis=1) + np.diff(corners[:, 1:-1], axis=0)),
    )


def steps(n, viscosity, step):
    """Yields (u, v) after each step from rest."""
    cosine, sine = eigenvalues(n)
    viscous, poisson = viscosity * np.add.outer(sine[:-1], sine), np.add.outer(cosine, cosine)
    poisson[0, 0] = np.inf
    u, v, p = np.zeros((n + 1, n)), np.zeros((n, n + 1)), np.zeros((n, n))
    old_u, old_v, rate = u, v, 1 / step

    def diffused(load):
        spectrum = fft.dst(fft.dst(load, 1, axis=0, **ORTHO), 2, axis=1, **ORTHO)
        spectrum /= viscous + rate
        return fft.idst(fft.idst(spectrum, 1, axis=0, **ORTHO), 2, axis=1, **ORTHO)

    while True:
        push_x, push_y = inertia(2 * u - old_u, 2 * v - old_v, n)
        load_x = (2 * u - old_u / 2)[1:-1] / step - push_x - n * np.diff(p, axis=0)
        load_y = (2 * v - old_v / 2)[:, 1:-1] / step - push_y - n * np.diff(p, axis=1)
        load_x[:, -1] += 2 * viscosity * n**2
        old_u, old_v = u, v
        u, v = (
            np.pad(diffused(load_x), [(1, 1), (0, 0)]),
            np.pad(diffused(load_y.T).T, [(0, 0), (1, 1)]),
        )
        divergence = n * (np.diff(u, axis=0) + np.diff(v, axis=1))
        potential = fft.idctn(fft.dctn(divergence, **ORTHO) / poisson, **ORTHO)
        u[1:-1] += n * np.diff(potential, axis=0)
        v[:, 1:-1] += n * np.diff(potential, axis=1)
        p -= rate * potential
        rate = 1.5 / step
        yield u, v


def longest_stable_step(n, viscosity, end, candidates):
    """(the first of them that reaches the end, the velocity along x there)."""
    for step in candidates:
        flow = steps(n, viscosity, step)
        for _ in range(round(end / step)):
            if not np.abs(u := next(flow)[0]).max() < 1.05:
                break
        else:
            return step, u
    raise ArithmeticError("no step is stable")


def timed_steps(n, viscosity, step, count):
    """A measurement: the quickest of so many steps."""
    flow, seconds = steps(n, viscosity, step), []
    for _ in range(count):
        start = time.perf_counter()
        next(flow)
        seconds.append(time.perf_counter() - start)
    return {"seconds": min(seconds)}
