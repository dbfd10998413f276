"""Poisson's equation on the infinite lattice, by direct sums and with no code of mpilr's.

The inverse is the integral over time of the axes' heat kernels: Bessel functions on an unbounded
axis, with an image for a wall, and the exponential of the assembled matrix on any other.
"""

import functools

import numpy as np
from assembled import Grid, layer, on
from scipy.special import ive

STEP = 0.22  # of the trapezoidal rule in log t


def bessel(distances, z):
    """`exp(-z) I_k(z)`. SciPy gives up on large arguments, where three terms of the series do."""
    if z < 1e8:
        return ive(distances, z)
    mu = 4.0 * distances**2
    return (1 - (mu - 1) / (8 * z) * (1 - (mu - 9) / (16 * z))) / np.sqrt(2 * np.pi * z)


def kind(face):
    return face if isinstance(face, str) else next(iter(face))


def heat_kernel(grid, axis):
    """t -> the matrix from the box's cells to those cells and one more at each unbounded end."""
    n, h, kinds = grid.cells[axis], grid.steps[axis], list(map(kind, grid.faces[axis]))
    if "unbounded" not in kinds:
        difference = grid.difference(axis).toarray()
        inner = difference if grid.periodic[axis] else difference[:, 1:-1]
        matrix = inner @ inner.T
        for side in (0, -1):
            matrix[side, side] += 2 / h**2 * (kinds[side] == "dirichlet")
        values, vectors = np.linalg.eigh(matrix)
        values[0] *= "dirichlet" in kinds
        return lambda t: vectors * np.exp(-t * values) @ vectors.T
    return lambda t: with_image(kinds, bessel(np.arange(2 * n + 2), 2 * t / h**2))


def with_image(kinds, table):
    """The matrix of a kernel that is given by distance."""
    n = len(table) // 2 - 1
    i = np.arange(-(kinds[0] == "unbounded"), n + (kinds[1] == "unbounded"))[:, None]
    j = np.arange(n)
    image = i + j + 1 if kinds[1] == "unbounded" else 2 * n - 1 - i - j
    return table[abs(i - j)] + (("neumann" in kinds) - ("dirichlet" in kinds)) * table[image]


def along(matrix, u, axis):
    return np.moveaxis(np.tensordot(matrix, u, (1, axis)), 0, axis)


def poisson(case, margin=False):
    grid, shift = Grid(case), case.get("shift", 0)
    f = case.get("source", {}).get("f", 0)
    f = np.array(f if isinstance(f, np.ndarray) else on(f, grid.centres))
    for axis, pair in enumerate(grid.faces):
        for side, face in enumerate(pair):
            if isinstance(face, dict):
                h, data = grid.steps[axis], grid.face(face[kind(face)], grid.centres, axis, side)
                f[layer(axis, side)] += data * (2 / h**2 if "dirichlet" in face else 1 / h)
    kernels = [heat_kernel(grid, axis) for axis in range(grid.ndim)]
    kinds = [list(map(kind, pair)) for pair in grid.faces]
    is_open = np.array(["unbounded" in pair for pair in kinds])
    bounded = tuple(np.flatnonzero(~is_open))
    floats = not shift and not any("dirichlet" in kinds[axis] for axis in bounded)
    longest, plane, charge = np.ptp(grid.box, axis=1).max(), 0.0, 0.0
    last = np.log(longest**2) + 70
    if floats and is_open.sum() == 1:  # The mean over the other axes has the kernel -r / 2.
        axis, mean, last = is_open.argmax(), f.mean(bounded, keepdims=True), last - 66
        table = -(grid.steps[axis] ** 2) * np.arange(2 * grid.cells[axis] + 2) / 2
        f, plane = f - mean, along(with_image(kinds[axis], table), mean, axis)
    elif floats and is_open.sum() == 2 and not any("dirichlet" in pair for pair in kinds):
        # The source of the logarithm: images count, and it is spread over a bounded axis.
        charge = f.sum() * np.prod(grid.steps) / np.prod(np.ptp(grid.box, axis=1)[~is_open])
        charge *= 2 ** sum("unbounded" in pair and "neumann" in pair for pair in kinds)

    def integrand(t):
        u = f
        for axis, kernel in enumerate(kernels):
            u = along(kernel(t), u, axis)
        far_field = charge * np.exp(-(longest**2) / (4 * t)) / (4 * np.pi * t)
        return STEP * t * np.exp(-shift * t) * (u - far_field)

    times = np.exp(np.arange(np.log(1 / (shift + min(grid.steps) ** -2)) - 36, last, STEP))
    u = functools.reduce(np.add, map(integrand, times))
    u += plane - charge * np.log(longest) / (2 * np.pi)
    inside = [
        slice(int(low == "unbounded"), -1 if high == "unbounded" else None) for low, high in kinds
    ]
    return {"u": u if margin else u[tuple(inside)]}
