import itertools

import numpy as np
import pytest
from cases import (
    arrays,
    assembled_distance,
    axis_kinds,
    cavity,
    distance,
    random_stokes,
    with_solver,
)

import mpilr

KINDS = axis_kinds("velocity", "free-slip")
LAYOUTS = ["staggered", "semi-staggered"]


@pytest.mark.parametrize(("x", "y"), list(itertools.product(range(5), repeat=2)))
def test_all_boundary_kinds_in_2d(random, x, y):
    assert assembled_distance(random_stokes(random, (13, 8), [KINDS[x], KINDS[y]])) < 1e-7


@pytest.mark.parametrize("x", range(5))
@pytest.mark.parametrize("offsets", [(0, 0), (1, 3)])
def test_every_boundary_kind_on_every_axis_in_3d(random, x, offsets):
    kinds = [KINDS[x], *(KINDS[(x + offset) % 5] for offset in offsets)]
    assert assembled_distance(random_stokes(random, (5, 6, 7), kinds)) < 1e-7


@pytest.mark.parametrize("cells", [(11, 6), (4, 5, 3)])
@pytest.mark.parametrize("method", ["subspace", "gmres", "full"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_and_methods(random, layout, method, cells):
    case = random_stokes(random, cells, [KINDS[0]] * len(cells), layout)
    solution = mpilr.solve(with_solver(case, method=method, tolerance=1e-6))
    assert assembled_distance(case, solution) < 1e-5
    assert abs(solution["p"].to_array().mean()) < 1e-13
    assert assembled_distance(with_solver(case, method=method)) < 1e-7


@pytest.mark.many_ranks
@pytest.mark.parametrize("method", ["subspace", "gmres"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_cavity_matches_the_full_grid(layout, method):
    case = cavity((128, 97), layout)
    full = arrays(mpilr.solve(with_solver(case, method="full", tolerance=1e-12)))
    assert distance(arrays(mpilr.solve(with_solver(case, method=method))), full) < 1e-7


@pytest.mark.many_ranks
@pytest.mark.parametrize("cells", [(2, 3), (3, 2, 4)])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_more_ranks_than_rows(random, layout, cells):
    assert assembled_distance(random_stokes(random, cells, [KINDS[0]] * len(cells), layout)) < 1e-7


def test_no_rank_holds_a_whole_factor(comm):
    solution = mpilr.solve(cavity(600))
    assert all(len(f) <= -(-601 // comm.size) for name in solution for f in solution[name].factors)


def test_a_missed_tolerance_raises_with_the_best_answer():
    with pytest.raises(mpilr.NotConverged, match="max_iterations = 6") as caught:
        mpilr.solve(cavity(32, max_iterations=6))
    solution = caught.value.solution
    assert (solution.converged, solution.iterations) == (False, 6)
    assert 1e-7 < assembled_distance(cavity(32), solution) < 1e-2
    assert np.isfinite(solution.residual)
