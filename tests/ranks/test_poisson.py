import itertools

import numpy as np
import pytest
import scipy.fft
from cases import assembled_distance, axis_kinds, random_poisson, with_solver

import mpilr

KINDS = axis_kinds("dirichlet", "neumann")


def dirichlet_solution(f):
    """On the unit box, by full-grid transforms."""
    symbol = sum(
        np.ix_(*((2 * n * np.sin(np.arange(1, n + 1) * np.pi / (2 * n))) ** 2 for n in f.shape))
    )
    return scipy.fft.idstn(scipy.fft.dstn(f) / symbol)


def relative(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(("x", "y"), list(itertools.product(range(5), repeat=2)))
def test_all_boundary_kinds_in_2d(random, x, y):
    assert assembled_distance(random_poisson(random, (13, 8), [KINDS[x], KINDS[y]])) < 1e-8


@pytest.mark.parametrize(("x", "y"), list(itertools.product(range(5), repeat=2)))
def test_all_pairs_of_boundary_kinds_in_3d(random, x, y):
    kinds = [KINDS[x], KINDS[y], KINDS[(x + y) % 5]]
    assert assembled_distance(random_poisson(random, (5, 8, 7), kinds, shift=2.0 * (x == 1))) < 1e-8


@pytest.mark.many_ranks
@pytest.mark.parametrize("cells", [(2, 3), (5, 4, 6)])
@pytest.mark.parametrize("method", ["cross", "expsum", "full"])
@pytest.mark.parametrize("layout", ["cell", "node", "semi-staggered"])
def test_layouts_and_methods(random, layout, method, cells):
    shift = 0.0 if (layout, method) == ("semi-staggered", "expsum") else 3.0
    case = random_poisson(random, cells, [KINDS[0]] * len(cells), layout, shift)
    assert assembled_distance(with_solver(case, method=method, tolerance=1e-10)) < 1e-10


@pytest.mark.parametrize("method", ["cross", "expsum", "full"])
def test_a_singular_problem_has_zero_mean_and_reports_its_correction(random, method):
    case = with_solver(random_poisson(random, (23, 18), [KINDS[3], KINDS[4]]), method=method)
    case["source"]["f"], case["boundary"]["xmin"] = lambda x, y: x * x + 0 * y, {"neumann": -0.375}
    case["boundary"]["xmax"] = {"neumann": 0}
    solution = mpilr.solve(case)
    assert assembled_distance(case, solution) < 1e-8
    assert abs(solution["u"].to_array().mean()) < 1e-15
    assert solution.attrs["correction_source"] == pytest.approx((1.5 / 23) ** 2 / 12)


@pytest.mark.parametrize(
    "formula",
    [
        "1 + 40*(x - 0.5)*(y - 0.5)",  # even and odd blocks in frequency space
        "sin(201*pi*x)*sin(77*pi*y)",  # a single entry there
        "1e4*sin(201*pi*x)*sin(77*pi*y) + 1e-4*sin(pi*x)*sin(pi*y)",  # a weak low mode
        "(sin(pi*x) + 1e-3*sin(150*pi*x)) * y",  # a spike that no column peaks at
        "+".join(f"{k}^2*sin({7 * k}*pi*x)*sin({250 - 6 * k}*pi*y)" for k in range(1, 36)),
    ],
    ids=["blocks", "mode", "weak", "hidden", "many modes"],
)
def test_spectra_that_defeat_a_partial_pivot_cross(formula):
    solver = mpilr.PoissonSolver([256, 256])
    assert (
        relative(
            solver.solve(formula).to_array(), dirichlet_solution(solver.sample(formula).to_array())
        )
        < 1e-8
    )


def test_many_modes_in_3d():
    formula = "+".join(
        f"{k}*sin({7 * k}*pi*x)*sin({90 - 8 * k}*pi*y)*sin({3 * k * k % 89}*pi*z)"
        for k in range(1, 11)
    )
    solver = mpilr.PoissonSolver([100, 96, 90])
    f = solver.sample(f"{formula} + x*y")
    assert relative(solver.solve(f).to_array(), dirichlet_solution(f.to_array())) < 1e-8


def test_point_sources_are_shared_between_their_neighbours():
    f = np.zeros((64, 48))
    f[15:17, 35:37] += 2 * 64 * 48 / 4
    f[40, 10:12] -= 64 * 48 * np.array([0.75, 0.25])
    points = [[0.25, 0.75, 2], [40.5 / 64, 10.75 / 48, -1]]
    assert (
        relative(
            mpilr.PoissonSolver([64, 48]).solve({"points": points}).to_array(),
            dirichlet_solution(f),
        )
        < 1e-8
    )


@pytest.mark.many_ranks
def test_a_nan_in_the_last_rows_raises_on_every_rank():
    for f in ("sqrt(0.9 - x*y)", lambda x, y: np.where((x > 0.97) & (y > 0.5), np.nan, x)):
        with pytest.raises(mpilr.InputError, match=r"source.f: the value is NaN.* at x = 0\.9"):
            mpilr.solve({"equation": "poisson", "grid": {"cells": [40, 30]}, "source": {"f": f}})


def test_implicit_heat_steps_decay_each_mode_at_its_rate():
    step, n = 1e-3, 128
    solver = mpilr.PoissonSolver(
        [n, n], shift=1 / step, boundary={"default": {"neumann": 0}}, tolerance=1e-10
    )
    u = solver.sample("1 + cos(pi*x) + cos(3*pi*x)*cos(2*pi*y)")
    for _ in range(10):
        u = solver.solve(u / step)

    def decay(*waves):
        return (1 + step * sum((2 * n * np.sin(k * np.pi / (2 * n))) ** 2 for k in waves)) ** -10

    exact = solver.sample(f"1 + {decay(1)}*cos(pi*x) + {decay(3, 2)}*cos(3*pi*x)*cos(2*pi*y)")
    assert (u - exact).norm() < 1e-9 * exact.norm()


def test_a_loop_may_decay_without_limit():
    solver = mpilr.PoissonSolver([8, 9])
    f = solver.sample("x + y")
    assert relative(solver.solve(f * 1e-200).to_array() * 1e200, solver.solve(f).to_array()) < 1e-8


def test_an_increment_that_cancels_can_be_solved_for():
    solver = mpilr.PoissonSolver([64, 50])
    f, g = solver.sample("sin(5*x*y)"), solver.sample("x")
    assert solver.solve(f - f).norm() == 0
    assert (
        relative(1e10 * solver.solve(f + 1e-10 * g - f).to_array(), solver.solve(g).to_array())
        < 1e-4
    )


@pytest.mark.mpi(min_size=2)
def test_groups_of_ranks_solve_their_own_problems():
    from mpi4py import MPI

    colour = MPI.COMM_WORLD.rank % 2
    group = MPI.COMM_WORLD.Split(colour)
    shape = (20 + colour, 17)
    u = mpilr.PoissonSolver(shape, comm=group).solve(1 + colour)
    group.Free()  # The solution must outlive it.
    assert relative(u.to_array(), dirichlet_solution(np.full(shape, 1.0 + colour))) < 1e-8
    with pytest.raises(mpilr.InputError, match="different cases"):
        mpilr.PoissonSolver(shape)
