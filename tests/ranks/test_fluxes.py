"""Gradients and fluxes of a Poisson result, which several processes write."""

import assembled
import lattice
import numpy as np
import pytest
from assembled import FACES, layer
from cases import axis_kinds, random_poisson, with_solver

KINDS = axis_kinds("dirichlet", "neumann", "unbounded")


def differences(case, axis):
    """The scheme's own, with ghost cells beyond the walls."""
    grid, is_open = assembled.Grid(case), "unbounded" in case["boundary"].values()
    u = lattice.poisson(case, margin=True)["u"] if is_open else assembled.poisson(case)["u"]
    for other, (low, _) in enumerate(grid.faces):
        if other != axis:
            u = u.take(np.arange(grid.cells[other]) + (low == "unbounded"), other)
    step, ghosts = grid.steps[axis], [[], []]
    for side, face in enumerate(grid.faces[axis]):
        if isinstance(face, dict):
            ((kind, value),) = face.items()
            data, near = grid.face(value, grid.centres, axis, side), u[layer(axis, side)]
            ghosts[side] = [2 * data - near if kind == "dirichlet" else near + step * data]
    if grid.periodic[axis]:
        ghosts[0] = [u[layer(axis, 1)]]
    return np.diff(np.concatenate([*ghosts[0], u, *ghosts[1]], axis), axis=axis) / step


@pytest.mark.parametrize("k", range(len(KINDS)))
def test_they_are_the_schemes_own_and_balance_the_source(random, solved, k):
    ndim, shift = 2 + k % 2, 2.0 * (k % 3 == 1)
    kinds = [KINDS[k], KINDS[(3 * k + 1) % 10], KINDS[(7 * k + 2) % 10]][:ndim]
    case = random_poisson(random, (9, 2, 7)[:ndim], kinds, shift=shift)
    result = solved(with_solver(case, tolerance=1e-11, method=["cross", "full"][k % 4 == 2]))
    grid, total = assembled.Grid(case), 0.0
    for axis, letter in enumerate("xyz"[:ndim]):
        expected = differences(case, axis)
        np.testing.assert_allclose(result[f"gradient_{letter}"][...], expected, atol=1e-8)
        for side, face in enumerate(FACES[axis]):
            out = (1 - 2 * side) * expected[layer(axis, side * (not grid.periodic[axis]))].sum()
            area = np.prod(grid.steps) / grid.steps[axis]
            assert result.flux(face) == pytest.approx(out * area, abs=1e-8)
            total += result.flux(face)
    made = assembled.on(case["source"]["f"], grid.centres).sum() * np.prod(grid.steps)
    made += result.attrs.get("correction_source", 0) * np.prod(np.ptp(grid.box, axis=1))
    assert total == pytest.approx(made - shift * result["u"].integral(), abs=1e-8)
