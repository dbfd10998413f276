"""Inexact, flexible GMRES on low-rank tensors (after Dolgov, 2013, and Saad, 1993)."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from mpilr.arrays import Array
from mpilr.engines.uzawa.schur import Schur
from mpilr.tensor.rounding import rounded
from mpilr.tensor.tucker import Approximation, Tensor, dots

RESTART = 40
# The error of a product, times the residual so far, is this share of the aim.
RELAXATION = 0.2
COARSEST_PRODUCT = 1e-2


def gmres(
    schur: Schur, residual: Approximation, aim: float
) -> Iterator[tuple[float, int, Callable[[], list[Tensor]]]]:
    """One cycle on `S x = residual`. Collective.

    Each step yields GMRES's own, optimistic, estimate of the residual, the rank of the Krylov
    vector, and a function that gives the terms of `x`. With a shift the inner product is the
    preconditioner's, since the 2-norm would overlook the modes that matter most.
    """
    is_weighted, drag = bool(schur.inverse.shift), schur.inverse.drag
    basis: list[Tensor] = []
    directions: list[Tensor] = []

    def direction(vector: Tensor, error: float) -> Tensor:
        terms = schur.precondition(vector, error)
        return terms[0] if len(terms) == 1 else rounded(terms, 0.0, error, schur.max_rank).tensor

    def extend(vector: Approximation, error: float) -> float:
        """Add the vector to the basis, and return its norm."""
        norm = vector.norm
        if is_weighted and norm:
            weighted = direction(vector.tensor, error)
            norm = math.sqrt(max(dots([vector.tensor], [weighted])[0], norm**2))
            directions.append(weighted * (1 / norm))
        basis.append(vector.tensor * (1 / (norm or 1.0)))
        return norm

    hessenberg = np.zeros((RESTART + 1, RESTART))
    estimate = start = extend(residual, min(RELAXATION * aim, COARSEST_PRODUCT * residual.norm))
    for step in range(RESTART):
        error = min(RELAXATION * aim / estimate, COARSEST_PRODUCT)
        if not is_weighted:
            directions.append(direction(basis[-1], error))
        product = schur.apply(directions[-1], error / drag)

        overlaps = dots(product, directions if is_weighted else basis)
        # The operator is symmetric, so most overlaps are noise, and not worth their columns.
        overlaps[np.abs(overlaps) < error / len(basis)] = 0.0
        product += [
            vector * -overlap for vector, overlap in zip(basis, overlaps, strict=True) if overlap
        ]
        remainder = rounded(schur.without_kernel(product), 0.0, error / drag, schur.max_rank)
        rank = max(basis[-1].ranks)
        hessenberg[: step + 2, step] = *overlaps, extend(remainder, error)

        weights, estimate = schur.comm.on_root(
            _least_squares, hessenberg[: step + 2, : step + 1], start
        )

        def solution(weights: Array = weights) -> list[Tensor]:
            return [
                direction * weight for direction, weight in zip(directions, weights, strict=False)
            ]

        yield estimate, rank, solution
        if estimate <= aim or remainder.norm == 0:
            return


def _least_squares(hessenberg: Array, norm: float) -> tuple[Array, float]:
    target = np.zeros(len(hessenberg))
    target[0] = norm
    weights = np.linalg.lstsq(hessenberg, target)[0]
    return weights, float(np.linalg.norm(target - hessenberg @ weights))
