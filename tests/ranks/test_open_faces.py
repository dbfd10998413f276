"""Unbounded faces, pressure faces and drag, against direct sums and assembled systems."""

import itertools

import lattice
import numpy as np
import pytest
from cases import (
    assembled_distance,
    axis_kinds,
    distance,
    random_poisson,
    random_stokes,
    with_solver,
)
from commands import stored

import mpilr


def with_kind(kind, *others):
    return [pair for pair in axis_kinds(kind, *others) if kind in pair]


def placed(pair, others, axis):
    return [*others[:axis], pair, *others[axis:]]


SCALAR_KINDS = axis_kinds("unbounded", "dirichlet", "neumann")
FLOW_KINDS = axis_kinds("pressure", "velocity", "free-slip")
UNBOUNDED = with_kind("unbounded", "dirichlet", "neumann")
PRESSURE = with_kind("pressure", "velocity", "free-slip")
POISSON_METHODS, STOKES_METHODS = ["cross", "expsum", "full"], ["subspace", "gmres", "full"]


def varied(pairs, kinds, methods):
    """Each pair by each method, in 2D and 3D. The axis and the other axes' faces go round."""
    others = itertools.cycle(kinds)
    for count, (ndim, pair, method) in enumerate(itertools.product((2, 3), pairs, methods)):
        faces = placed(pair, list(itertools.islice(others, ndim - 1)), count // 2 % ndim)
        yield pytest.param(faces, method, count % 4 == 3, id=f"{ndim}d-{'-'.join(pair)}-{method}")


@pytest.mark.parametrize(
    ("kinds", "method", "is_shifted"), list(varied(UNBOUNDED, SCALAR_KINDS, POISSON_METHODS))
)
def test_unbounded_faces_give_the_lattice_sum(random, kinds, method, is_shifted):
    case = random_poisson(random, (7, 10, 5)[: len(kinds)], kinds, shift=3.0 * is_shifted)
    assert assembled_distance(with_solver(case, method=method)) < 1e-7


@pytest.mark.parametrize(
    ("kinds", "method", "is_shifted"), list(varied(PRESSURE, FLOW_KINDS, STOKES_METHODS))
)
def test_pressure_faces_give_the_assembled_solution(random, kinds, method, is_shifted):
    is_held = any("velocity" in pair for pair in kinds)
    cells, shift = (7, 6, 4)[: len(kinds)], 40.0 * (is_shifted or not is_held)
    case = random_stokes(random, cells, kinds, shift=shift)
    assert assembled_distance(with_solver(case, method=method)) < 1e-7


@pytest.mark.many_ranks
@pytest.mark.parametrize("cells", [(2, 3), (3, 2, 4)])
def test_more_processes_than_rows(random, cells):
    kinds = [UNBOUNDED[0], ("neumann", "unbounded"), UNBOUNDED[1]][: len(cells)]
    assert assembled_distance(random_poisson(random, cells, kinds)) < 1e-7
    kinds = [PRESSURE[0], ("velocity", "pressure"), PRESSURE[2]][: len(cells)]
    assert assembled_distance(random_stokes(random, cells, kinds, shift=5.0)) < 1e-7


@pytest.mark.parametrize("solver", [{}, {"method": "cross"}], ids=["dense", "streamed"])
def test_a_noisy_source_in_a_half_space(random, shared_path, solver):
    case = random_poisson(random, (150, 140), [UNBOUNDED[0], ("dirichlet", "unbounded")])
    case["source"]["f"] = random.standard_normal((150, 140))
    solution = mpilr.solve(with_solver(case, tolerance=1e-7, **solver))
    assert ("whole grid" in solution.attrs["notes"]) == (not solver)
    solution.save(shared_path / "a.h5")
    wide = lattice.poisson(case, margin=True)["u"]
    assert distance(stored(shared_path / "a.h5"), {"u": wide[1:-1, :-1]}) < 1e-6
    with mpilr.open(shared_path / "a.h5") as result:
        found = {"u": result["gradient_x"][...]}
        assert distance(found, {"u": np.diff(wide[:, :-1], axis=0) * 100}) < 1e-5
        assert result.flux("xmax") == pytest.approx(-found["u"][-1].sum() * 0.8 / 140, rel=1e-6)


def test_a_solver_in_free_space_can_be_used_again(random):
    case = random_poisson(random, (30, 21), [UNBOUNDED[0]] * 2)
    solver = mpilr.PoissonSolver(**case["grid"], boundary=case["boundary"])
    for f in (case["source"]["f"], lambda x, y: np.sin(40 * x) + 0 * y, 1.0):
        expected = lattice.poisson(case | {"source": {"f": f}})
        assert distance({"u": solver.solve(f).to_array()}, expected) < 1e-7
