"""Krylov solvers for arrays that are split in slabs over a team."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from mpilr.arrays import Array
from mpilr.parallel.comm import Comm
from mpilr.tensor.cores import dot

Operator = Callable[[Array], Array]

MOST_ITERATIONS = 4000
# GMRES restarts when its vectors take so many doubles on a process, within these lengths.
GMRES_DOUBLES, RESTART = 10**8, (30, 400)


class Solved(NamedTuple):
    solution: Array
    iterations: int
    is_converged: bool


class Progress(NamedTuple):
    product: float  # of the residual and the preconditioner times it
    gain: float  # by which the last step lowered the error's energy


def conjugate_gradient_steps(
    team: Comm,
    apply: Operator,
    precondition: Callable[[Array], tuple[Array, float]],
    solution: Array,
    residual: Array,
) -> Iterator[Progress]:
    """Improves both arrays, which are contiguous, in place; it ends only in a breakdown.

    Yields at the start and after each step. `precondition` also gives the product. Collective.
    """
    direction, previous, gain = np.zeros(solution.shape), 1.0, 0.0
    while True:
        team.stop_point()
        smoothed, product = precondition(residual)
        yield Progress(product, gain)
        direction *= product / previous
        direction += smoothed
        del smoothed
        image = apply(direction)
        if not (curvature := dot(team, direction, image)) > 0:
            return
        if solution.size:
            blas.daxpy(direction.ravel(), solution.ravel(), a=product / curvature)
            blas.daxpy(image.ravel(), residual.ravel(), a=-product / curvature)
        previous, gain = product, product**2 / curvature


def conjugate_gradients(
    team: Comm, apply: Operator, precondition: Operator, rhs: Array, relative: float, most: int
) -> Solved:
    """Ends when the residual has fallen and the last steps have added little energy. Collective."""

    def with_product(residual: Array) -> tuple[Array, float]:
        smoothed = precondition(residual)
        return smoothed, dot(team, residual, smoothed)

    solution, first, gains = np.zeros(rhs.shape), 0.0, []
    steps = conjugate_gradient_steps(team, apply, with_product, solution, rhs.copy(order="C"))
    for count, (product, gain) in enumerate(steps):
        first = first or product
        gains.append(gain)
        # A small residual alone can hide the error in the softest modes.
        is_settled = math.fsum(gains[-2 - count // 8 :]) <= (3 * relative) ** 2 * math.fsum(gains)
        if product <= relative**2 * first * (1.0 if is_settled else 1e-8):
            return Solved(solution, count, True)
        if count == most:
            return Solved(solution, count, False)
    return Solved(solution, len(gains), False)


def gmres(
    team: Comm,
    apply: Operator,
    precondition: Operator | None,
    rhs: Array,
    relative: float,
    most: int,
) -> Solved:
    """Minimises `r · precondition(r)`; any preconditioner must be symmetric. Collective."""
    length = int(np.clip(GMRES_DOUBLES / (2 * max(*team.allgather(rhs.size), 1)), *RESTART))
    plain = np.empty((length + 1, rhs.size))
    smoothed = np.empty_like(plain) if precondition else plain
    precondition = precondition or np.copy
    solution, residual, aim, count = np.zeros_like(rhs), rhs, 0.0, 0
    before = math.inf
    while True:
        vector, image = residual.ravel(), precondition(residual).ravel()
        start = math.sqrt(max(dot(team, vector, image), 0.0))
        aim = aim or relative * start
        # A restart that gains next to nothing will be followed by more of the kind.
        if not 1.1 * aim < start <= 0.9 * before or count >= most:
            return Solved(solution, count, start <= 3 * aim)
        before = start
        plain[0], smoothed[0] = vector / start, image / start
        hessenberg, left = np.zeros((length + 1, length)), np.ones(1)
        for k in range(length):
            team.stop_point()
            vector, count = apply(smoothed[k].reshape(rhs.shape)).ravel(), count + 1
            hessenberg[: k + 1, k] = team.sum(smoothed[: k + 1] @ vector)
            vector -= hessenberg[: k + 1, k] @ plain[: k + 1]
            image = precondition(vector.reshape(rhs.shape)).ravel()
            hessenberg[k + 1, k] = size = math.sqrt(max(dot(team, vector, image), 0.0))
            if size < 0.03 * np.abs(hessenberg[: k + 1, k]).max():  # Cancellation has cost digits.
                again = team.sum(smoothed[: k + 1] @ vector)
                hessenberg[: k + 1, k] += again
                vector -= again @ plain[: k + 1]
                image -= again @ smoothed[: k + 1]
                hessenberg[k + 1, k] = size = math.sqrt(max(dot(team, vector, image), 0.0))
            if not math.isfinite(size):
                return Solved(solution, count, False)
            if not size:
                break
            plain[k + 1], smoothed[k + 1] = vector / size, image / size
            # The left null vector of the Hessenberg matrix gives the residual without a solve.
            left = np.append(left, -(left @ hessenberg[: k + 1, k]) / size)
            if team.broadcast(bool(start <= aim * np.linalg.norm(left))) or count >= most:
                break
        target = start * np.eye(1, k + 2)[0]
        weights = team.on_root(np.linalg.lstsq, hessenberg[: k + 2, : k + 1], target)[0]
        solution += (weights @ smoothed[: k + 1]).reshape(rhs.shape)
        residual = rhs - apply(solution)
