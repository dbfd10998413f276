"""Media that are nearly blocks, in the growing loop, against assembled systems."""

import assembled
import numpy as np
import pytest

import mpilr
from mpilr.engines.adaptive.scalar.nearest_blocks import BlockInverse
from mpilr.engines.blocks.engine import BlockEngine

WALLS = {
    "held": {"dirichlet": 1},
    "convective": {"robin": {"transfer": 3, "ambient": 293.15}},
    "insulated": {"neumann": 0},
    "periodic": "periodic",
}


def conductivity(*x):
    first = (abs(x[0] - 0.303) < 0.15) & (abs(x[-1] - 0.353) < 0.2)
    second = (abs(x[0] - 0.753) < 0.1) & (abs(x[-1] - 0.703) < 0.15)
    return (1 + x[0] * x[1]) * np.where(first | second, 1e4, 1)


@pytest.mark.parametrize("walls", WALLS)
@pytest.mark.parametrize(
    "cells", [(90, 70), (14, 9, 12), pytest.param((6, 7), marks=pytest.mark.many_ranks)]
)
def test_the_blocks_precondition_with_every_kind_of_wall(monkeypatch, cells, walls):
    # On so few cells any medium is one of blocks.
    monkeypatch.setattr(BlockEngine, "accepts", lambda case: False)
    calls, inverse = [], BlockInverse.__init__
    monkeypatch.setattr(BlockInverse, "__init__", lambda *given: calls.append(inverse(*given)))
    case = {
        "equation": "poisson",
        "grid": {"cells": list(cells)},
        "conductivity": conductivity,
        "source": {"f": lambda *x: np.cos(2 * np.pi * x[0]) * (1 + x[1])},
        "boundary": {face: WALLS[walls] for pair in assembled.FACES[: len(cells)] for face in pair},
    }
    if walls == "held":
        case["velocity"] = [lambda *x: 20 * x[1] * (1 - x[1])] + [0] * (len(cells) - 1)
    u = mpilr.solve(case | {"solver": {"method": "cross", "tolerance": 1e-7}})["u"]
    exact, _ = assembled.transport(case)
    assert np.linalg.norm(u[...] - exact) < 1e-6 * np.linalg.norm(exact - exact.mean())
    assert calls
