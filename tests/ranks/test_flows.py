"""Inertia and a varying drag, against Newton's method on assembled systems."""

import newton
import numpy as np
import pytest
from cases import arrays, cavity, distance, flow_miss, random_flow, with_solver

import mpilr
from mpilr.engines.adaptive.flow import model
from mpilr.tensor import cores


@pytest.mark.parametrize("seed", [1, 2, 3, 5, 6, 8])
def test_random_flows(seed):
    assert flow_miss(seed, (24, 7), method="subspace")[0] < 10


@pytest.mark.many_ranks
@pytest.mark.parametrize(("method", "cells"), [("subspace", (2, 5)), ("full", (3, 2, 4))])
def test_with_more_processes_than_rows(method, cells):
    case = random_flow(np.random.default_rng(len(cells)), cells, reynolds=2, drag=30.0)
    solution = mpilr.solve(with_solver(case, method=method))
    assert distance(arrays(solution), newton.navier_stokes(case)) < 1e-7


def test_with_trimming_and_a_shared_small_problem(monkeypatch):
    monkeypatch.setattr(cores, "SHARED_ENTRIES", 0)
    monkeypatch.setattr(model, "BUDGETS", {2: 40})
    case = cavity((230, 9), method="subspace") | {"equation": "navier-stokes", "density": 40}
    assert distance(arrays(mpilr.solve(case)), newton.navier_stokes(case)) < 1e-7
