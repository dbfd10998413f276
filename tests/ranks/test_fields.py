"""Fields that know their points, against dense arrays."""

import numpy as np
import pytest
from cases import arrays, cavity, distance, random_poisson, random_stokes, with_solver
from fields import close, random_field

import mpilr
from mpilr import Tucker
from mpilr.tensor import hadamard, rounding

BOX = [[-0.5, 1.0], [0.0, 0.8], [1.0, 2.2]]


@pytest.mark.parametrize("seed", range(18))
def test_products_and_derivatives_match_dense_arrays(comm, seed):
    random, ndim = np.random.default_rng(seed), 2 + (seed % 3 == 2)
    cells = random.integers(2, 700 if ndim == 2 else 45, ndim).tolist()
    solver = mpilr.PoissonSolver(cells, box=BOX[:ndim], layout=["cell", "node"][seed % 2])
    (a, dense_a), (b, dense_b) = (
        random_field(random, solver, kind) for kind in random.choice(["noise", "smooth", "peak"], 2)
    )
    product = a * b
    close(product[...], dense_a * dense_b)
    assert max(map(len, product.factors)) <= -(-max(solver.shape) // comm.size)
    close((a**2 / np.float64(2))[...], dense_a**2 / 2)
    level = dense_a.flat[0]
    close((level - (a + 3 * level))[...], -2 * level - dense_a)
    for axis, x in enumerate(solver.coordinates):
        slope = a.derivative("xyz"[axis])
        close(slope[...], np.diff(dense_a, axis=axis) / (x[1] - x[0]))
        np.testing.assert_allclose(slope.coordinates[axis], (x[1:] + x[:-1]) / 2, atol=1e-14)


@pytest.mark.many_ranks
@pytest.mark.parametrize("cells", [(2, 3), (3, 2, 4)])
def test_more_processes_than_rows(random, cells):
    solver = mpilr.PoissonSolver(cells)
    (a, dense_a), (b, dense_b) = (random_field(random, solver, "noise") for _ in range(2))
    close((a * b)[...], dense_a * dense_b)
    assert a.derivative("x").on(a).integral() == pytest.approx(
        np.gradient(dense_a, 1 / cells[0], axis=0, edge_order=cells[0] - 1).mean()
    )
    assert np.max(a) == pytest.approx(dense_a.max())


@pytest.mark.parametrize("cells", [(300, 200), (40, 30, 50)])
def test_the_check_of_a_product_sees_one_wrong_entry(comm, random, cells):
    solver = mpilr.PoissonSolver(cells)
    a, b = (random_field(random, solver, "noise")[0] for _ in range(2))
    spike = Tucker.from_factors([np.eye(n)[n // 3] for n in cells]) * (1e-7 * (a * b).norm())
    source = hadamard.Hadamard(*(rounding.rounded([f._tensor]).tensor for f in (a, b)))
    error, blamed = source.check((a * b + spike)._tensor, 0.0, random)
    assert 0.3 < error / spike.norm() < 3
    assert all(n // 3 in rows for n, rows in zip(cells, blamed, strict=True))


def test_a_product_has_low_rank_on_a_huge_grid():
    solver = mpilr.PoissonSolver([2**15] * 3)
    a, b = solver.sample("sin(3*x*y + z)"), solver.sample("1/(1 + x + y*z)")
    product = a * b
    assert max(product.ranks) < 2 * max(*a.ranks, *b.ranks)
    assert product.at(0.3, 0.9, 1) == pytest.approx(np.sin(1.81) / 2.2, rel=1e-8)


def test_interpolation_and_integrals_are_second_order_up_to_the_walls():
    def errors(n):
        solver = mpilr.StokesSolver([n, n + 3], box=BOX[:2])
        u, v = solver.sample("exp(x)*sin(2*y + 1)", "u"), solver.sample(0, "v")
        x, y = np.ix_(*v.coordinates)
        slope = u.derivative("y")
        integral = (np.e - np.exp(-0.5)) * (np.sin(2.6) - np.sin(1))
        return [
            abs(u.on(v)[...] - np.exp(x) * np.sin(2 * y + 1)).max(),
            abs(slope.on(v)[...] - 2 * np.exp(x) * np.cos(2 * y + 1)).max(),
            abs(slope.integral() - integral),
            abs(slope.derivative("y").at(1, 0) + 4 * np.e * np.sin(1)),
        ]

    assert np.log2(np.divide(errors(61), errors(125))).min() > 1.9


def test_differences_wrap_round_a_periodic_axis():
    solver = mpilr.PoissonSolver([16, 5], boundary={"default": "periodic"})
    u = Tucker.from_function(lambda x, y: np.exp(np.sin(2 * np.pi * x)) + y, solver.coordinates)
    central = 8 * (np.roll(u, -1, 0) - np.roll(u, 1, 0))
    close(u.derivative("x").on(u)[...], central)
    close(u.derivative("x").derivative("x")[...], 256 * np.diff(u[np.arange(-1, 17) % 16], 2, 0))


@pytest.mark.parametrize(
    ("x", "length"),
    [
        ((np.arange(50) + 0.5) / 25, 2),
        (np.linspace(0, 2, 50), 2),
        ((np.arange(49) + 0.5) * 2 * np.pi / 49, 2 * np.pi),
        (2 * np.linspace(0, 1, 50) ** 2, 2),
    ],
    ids=["centres", "nodes", "pi", "uneven"],
)
def test_bare_coordinates_give_points(x, length):
    field = Tucker.from_function(lambda x, y: 3 * x + y, [x, np.linspace(0, 1, 4)])
    assert field.integral() == pytest.approx(length * (1.5 * length + 0.5))
    assert field.at(0.77, 0.1) == pytest.approx(2.41)
    np.testing.assert_allclose(field.derivative("x"), 3)


@pytest.mark.parametrize("cells", [(14, 9), (5, 6, 4)])
@pytest.mark.parametrize("kind", ["stokes", "poisson", "dense"])
def test_a_solution_offers_what_its_result_does(random, shared_path, cells, kind):
    if kind == "stokes":
        case = random_stokes(random, cells, [("velocity", "pressure")] * len(cells))
        del case["source"]["divergence"]
    else:
        cells = (140, 135) if kind == "dense" and len(cells) == 2 else cells
        case = random_poisson(random, cells, [("dirichlet", "neumann")] * len(cells))
        case["source"]["f"] = 100 * random.standard_normal(cells)
    solution = mpilr.solve(case)
    solution.save(shared_path / "a.h5")
    with mpilr.open(shared_path / "a.h5") as result:
        assert [*solution.keys(), *solution.derived] == result.keys()
        assert (solution.box, solution.case) == (result.box, result.case)
        assert solution.flux("ymax") == pytest.approx(result.flux("ymax"), rel=1e-12)
        point = [0.2, 0.8, 1.1][: len(cells)]
        for name in result:
            here, there = solution[name], result[name]
            if name != "divergence":
                close(np.asarray(here), np.asarray(there))
                figures = [
                    [f.at(*point), f.integral(), f.max(), *f.argmin()] for f in (here, there)
                ]
                close(*figures)
                close((here * 2.0 + there)[...], 3 * there[...])


@pytest.mark.parametrize("name", ["u", "vorticity", "speed", "streamfunction"])
@pytest.mark.parametrize("origin", ["memory", "opened", "file"])
def test_any_field_is_a_value(shared_path, name, origin):
    flow = mpilr.solve(cavity((21, 16)))
    flow.save(shared_path / "flow.h5")
    with mpilr.open(shared_path / "flow.h5") as result:
        given = {"memory": flow[name], "opened": result[name]}.get(
            origin, {"file": shared_path / "flow.h5", "field": name}
        )
        solutions = [
            mpilr.solve(
                {
                    "equation": "poisson",
                    "grid": {"cells": [30, 11], "box": [[0.1, 1], [0, 0.9]]},
                    "source": {"f": value},
                    "boundary": {"ymax": {"neumann": value}},
                }
            )
            for value in (given, result[name].at)
        ]
    assert distance(*map(arrays, solutions)) < 1e-7


def test_a_field_of_two_axes_serves_on_a_face():
    inflow = mpilr.PoissonSolver([6, 5]).solve(1)
    faces = [{"xmax": {"dirichlet": value}} for value in (inflow, inflow.to_array())]
    first, second = (mpilr.PoissonSolver([4, 6, 5], boundary=face).solve(0) for face in faces)
    close(first[...], second[...], 1e-7)


@pytest.mark.many_ranks
def test_a_stokes_solver_follows_changing_forces(random):
    case = random_stokes(random, (90, 70), [("velocity", "pressure")] * 2, shift=20.0)
    keys = {key: case[key] for key in ("boundary", "viscosity", "shift")}
    solver, counts = mpilr.StokesSolver(**case["grid"], **keys), []
    for wave in (3, 3, 3.0001, 40):
        force = [solver.sample(f"sin({wave}*x*y)", "u"), "x"]
        flow = solver.solve(force, "y")
        exact = case | {"source": {"force": [f"sin({wave}*x*y)", "x"], "divergence": "y"}}
        exact = mpilr.solve(with_solver(exact, method="full", tolerance=1e-10))
        assert distance(arrays(flow), arrays(exact)) < 1e-7
        counts.append(flow.iterations)
    assert counts[1] <= 2 < counts[2] < 0.75 * counts[0]


def test_any_fields_are_saved_as_a_result(shared_path):
    flow = mpilr.solve(cavity((24, 18)))
    x, y = (np.arange(24) + 0.5) / 24, (np.arange(18) + 0.5) / 18
    heat = Tucker.from_function(lambda x, y: x * x + y, [x, y])
    fields = {"T": heat, "u": 2 * flow["u"], "v": 2 * flow["v"], "t": heat.derivative("x")}
    mpilr.save(shared_path / "a.h5", fields | {"w": flow["vorticity"]})
    with mpilr.open(shared_path / "a.h5") as result:
        assert list(result.stored) == [*fields, "w"]
        close(result["T"][...], heat[...])
        close(result["t"][:, 3], 2 * np.linspace(0, 1, 25))
        close(result["vorticity"][...], 2 * result["w"][...])
        assert result["streamfunction"].min() == pytest.approx(2 * flow["streamfunction"].min())
    with pytest.raises(mpilr.InputError, match="overwrite=True"):
        mpilr.save(shared_path / "a.h5", fields)
    with pytest.raises(mpilr.InputError, match=r"c: fields must share one"):
        mpilr.save(shared_path / "b.h5", fields | {"c": mpilr.PoissonSolver([24, 9]).sample(1)})


def test_misuse_is_refused():
    solver = mpilr.StokesSolver([8, 8], boundary={"default": "periodic"})
    u, v = (solver.sample(1, name) for name in "uv")
    for misuse, message in [
        (lambda: u + v, "different points.*a.on"),
        (lambda: u * v, "different points.*a.on"),
        (lambda: u.derivative("z"), "axis: expected one of x, y"),
        (lambda: Tucker.from_array(np.eye(3)).at(0, 0), "does not know its points"),
        (lambda: u.on(mpilr.PoissonSolver([4, 4], box=BOX[:2]).sample(1)), "covers only x"),
        (lambda: solver.solve([Tucker.from_array(np.eye(3)), 0]), r"force\[0\]: .*shape \(8, 8\)"),
        (lambda: solver.solve(u), "source.force: expected a list"),
        (lambda: np.asarray(mpilr.PoissonSolver([2**16] * 3).sample(1)), "take a slice"),
    ]:
        with pytest.raises(mpilr.InputError, match=message):
            misuse()


@pytest.mark.mpi(min_size=2)
def test_a_field_that_differs_among_the_processes_is_refused(comm):
    from mpi4py import MPI

    own = mpilr.PoissonSolver([5, 4], comm=MPI.COMM_SELF).sample(1 + comm.rank)
    with pytest.raises(mpilr.InputError, match="differs from process to process"):
        mpilr.PoissonSolver([5, 4]).solve(own)
