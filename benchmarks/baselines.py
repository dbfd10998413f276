"""Two full-grid solvers for the pressure of the 2D staggered cavity, written apart from mpilr."""

import time

import numpy as np
from scipy import fft
from scipy.linalg import blas

import mpilr
from benchmarks.harness import cavity

ORTHO = {"norm": "ortho", "overwrite_x": True}


def conjugate_gradients(apply, residual, tolerance=1e-8):
    solution, direction = np.zeros_like(residual), residual.copy()
    squared = np.vdot(residual, residual)
    goal = tolerance**2 * squared
    while squared > goal:
        image = apply(direction)
        step = squared / np.vdot(direction, image)
        blas.daxpy(direction.ravel(), solution.ravel(), a=step)
        blas.daxpy(image.ravel(), residual.ravel(), a=-step)
        previous, squared = squared, np.vdot(residual, residual)
        direction *= squared / previous
        direction += residual
    return solution


def eigenvalues(n):
    """Of the cosine modes 0 to n - 1, and of the sine modes 1 to n."""
    values = (2 * n * np.sin(np.arange(n + 1) * np.pi / (2 * n))) ** 2
    return values[:-1], values[1:]


def right_hand_side(n):
    """In the cosine basis."""
    cosine, sine = eigenvalues(n)
    lid = np.concatenate([[0], fft.dst(np.ones(n - 1), 1, norm="ortho")])
    top = fft.dst(np.eye(1, n, n - 1)[0], norm="ortho")
    flux = np.outer(-2 * n**2 * np.sqrt(cosine) * lid, top) / (cosine[:, None] + sine)
    return fft.dct(fft.idst(flux, **ORTHO), **ORTHO)


def standard(n):
    """Conjugate gradients with fast transforms in every iteration."""
    cosine, sine = eigenvalues(n)
    symbol = cosine[:, None] / (cosine[:, None] + sine)
    symbols = [(1, symbol), (0, symbol.T.copy())]

    def apply(pressure):
        parts = []
        for axis, part in symbols:
            turned = fft.dst(fft.idct(pressure, axis=axis, norm="ortho"), axis=axis, **ORTHO)
            turned *= part
            parts.append(fft.dct(fft.idst(turned, axis=axis, **ORTHO), axis=axis, **ORTHO))
        return np.add(*parts, out=parts[0])

    return fft.idctn(conjugate_gradients(apply, right_hand_side(n)), **ORTHO)


def sherman_morrison(n):
    """The walls change each axis's operator by rank two, so the iteration needs no transform."""
    cosine, _ = eigenvalues(n)
    inverse = cosine[:, None] + cosine
    inverse[0, 0] = np.inf
    np.reciprocal(inverse, out=inverse)
    edge = np.sqrt(2) * fft.dct(np.eye(1, n)[0], norm="ortho")
    walls = edge[:, None] * (np.arange(n)[:, None] % 2 == [0, 1])
    gains = cosine[:, None] / (1 / (2 * n**2) + inverse @ walls**2)
    work = np.empty((n, n))

    def apply(pressure):
        np.multiply(pressure, inverse, out=work)
        rows, columns = gains * (work @ walls), gains * (walls.T @ work).T
        np.matmul(np.hstack([rows, walls]), np.hstack([walls, columns]).T, out=work)
        np.multiply(work, inverse, out=work)
        return np.subtract(pressure, work, out=work)

    return fft.idctn(conjugate_gradients(apply, right_hand_side(n)), **ORTHO)


def timed(name, n):
    """A measurement. It fails unless the answer is mpilr's."""
    start = time.perf_counter()
    pressure = {"standard": standard, "sherman_morrison": sherman_morrison}[name](n)
    seconds = time.perf_counter() - start
    difference = pressure - mpilr.solve(cavity(n))["p"].to_array()
    assert np.linalg.norm(difference) < 1e-7 * np.linalg.norm(pressure)
    return {"seconds": seconds}
