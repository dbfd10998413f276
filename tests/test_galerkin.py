"""The solve in small spaces, where they are far smaller than the grid; and its check."""

from dataclasses import replace

import assembled
import numpy as np
import pytest
from cases import arrays, axis_kinds, cavity, distance, random_stokes, with_solver

import mpilr
from mpilr.engines.uzawa import lowrank
from mpilr.engines.uzawa.galerkin import choice, space, stage


@pytest.fixture
def no_second_stage(monkeypatch):
    monkeypatch.setattr(lowrank.GrowingStage, "measure", lambda *_: pytest.fail("the check failed"))


@pytest.mark.usefixtures("no_second_stage")
@pytest.mark.parametrize("seed", range(8))
def test_general_data_need_no_second_stage(seed):
    random = np.random.default_rng([seed, 12])
    kinds = [axis_kinds("velocity", "free-slip")[k] for k in (seed % 5, random.integers(4))]
    box = [[0, 10 ** random.uniform(-0.5, 0.5)] for _ in kinds]
    case = random_stokes(random, random.integers(200, 330, 2).tolist(), kinds, box=box)
    exact = arrays(mpilr.solve(with_solver(case, method="full", tolerance=1e-11)))
    assert distance(arrays(mpilr.solve(case)), exact) < 1e-7


def few_shifts(monkeypatch):
    monkeypatch.setattr(choice, "shift_count", lambda *_: 7)


def wrong(name, factor):
    def spoil(monkeypatch):
        right = space.block_eigenbases

        def spoilt(block):
            bases = right(block)
            return replace(bases, **{name: getattr(bases, name) * factor})

        monkeypatch.setattr(space, "block_eigenbases", spoilt)

    return spoil


@pytest.mark.parametrize(
    "spoil",
    [
        few_shifts,
        *(
            wrong(name, 1 + 1e-5)
            for name in ("sliding_values", "pressure_values", "wall_values", "turn")
        ),
    ],
    ids=["shifts", "sliding", "pressure", "walls", "turn"],
)
def test_the_check_sees_a_fault_in_the_small_problem(monkeypatch, spoil):
    """It bounds the true residual, and the solve still keeps the control."""
    case, measured = cavity((70, 56)), []
    spoil(monkeypatch)
    measure = stage.GalerkinStage.measure

    def spy(self, tolerances):
        residual = measure(self, tolerances)
        if not self.is_zero:
            pressure = self.problem.pressure_space.inverse(self.spectrum(0.0).tensor)
            measured.append((residual, mpilr.Tucker(pressure).to_array()))
        return residual

    monkeypatch.setattr(stage.GalerkinStage, "measure", spy)
    solution = mpilr.solve(case)
    assert distance(arrays(solution), assembled.stokes(case)) < 1e-7

    (residual, pressure), laplacians, divergence, loads, g, _ = (
        measured[0],
        *assembled.stokes_system(case),
    )
    pushes = np.split(divergence.T @ pressure.ravel(), [len(loads[0])])
    velocity = [
        assembled.solve(*system)
        for system in zip(laplacians, map(np.add, loads, pushes), strict=True)
    ]
    true = np.linalg.norm(g - divergence @ np.concatenate(velocity))
    assert true <= residual.norm + residual.uncertainty
    assert residual.uncertainty > 10 * residual.norm
