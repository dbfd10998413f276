"""The tolerance promise where it is hardest to keep."""

import assembled
import numpy as np
import pytest
from cases import (
    arrays,
    assembled_distance,
    axis_kinds,
    cavity,
    distance,
    random_poisson,
    random_stokes,
    with_solver,
)

import mpilr
from mpilr.engines.uzawa import subspace
from mpilr.engines.uzawa.galerkin import choice

METHODS = ["subspace", "gmres", "full"]


def poisson(n, f, **more):
    return {"equation": "poisson", "grid": {"cells": [n, n]}, "source": {"f": f}, **more}


def relative(found, expected):
    return (found - expected).norm() / expected.norm()


@pytest.mark.parametrize("seed", range(30))
def test_random_problems(seed):
    random = np.random.default_rng(seed)
    ndim, tolerance = random.choice([2, 2, 3]), random.choice([1e-2, 1e-5, 1e-8, 1e-10])
    cells = random.integers(2, 50 if ndim == 2 else 9, ndim).tolist()
    box = [[low, low + 10 ** random.uniform(-0.7, 0.7)] for low in random.uniform(-1, 1, ndim)]
    if seed % 3:
        kinds = [axis_kinds("velocity", "free-slip")[k] for k in random.integers(5, size=ndim)]
        case = with_solver(
            random_stokes(random, cells, kinds, box=box), method=METHODS[seed // 3 % 3]
        )
    else:
        kinds = [axis_kinds("dirichlet", "neumann")[k] for k in random.integers(5, size=ndim)]
        case = random_poisson(random, cells, kinds, box=box)
    assert assembled_distance(with_solver(case, tolerance=tolerance)) < 10 * tolerance


def test_a_source_survives_large_wall_values():
    """x·y is harmonic on the grid too, and a sine mode is solved in closed form."""
    n = 2**18
    eigenvalue = 2 * (2 * n * np.sin(np.pi / (2 * n))) ** 2
    case = poisson(
        n, f"{eigenvalue}*sin(pi*x)*sin(pi*y)", boundary={"default": {"dirichlet": "1e4*(1 + x*y)"}}
    )
    case["exact"] = {"u": "1e4*(1 + x*y) + sin(pi*x)*sin(pi*y)"}
    assert mpilr.solve(with_solver(case, tolerance=1e-11)).errors["u"] < 1e-10


def test_a_force_survives_large_wall_velocities():
    """A linear flow and a linear pressure solve the discrete equations exactly."""
    case = {
        "equation": "stokes",
        "grid": {"cells": [2**18, 2**12]},
        "source": {"force": [100, 200]},
        "boundary": {"default": {"velocity": ["1e3*(1 + y)", "1e3*x"]}},
        "exact": {"u": "1e3*(1 + y)", "v": "1e3*x", "p": "100*x + 200*y"},
    }
    assert max(mpilr.solve(case).errors.values()) < 1e-7


@pytest.mark.parametrize("method", METHODS)
def test_gravity_does_not_spoil_the_velocity(method):
    case = cavity(48, method=method) | {"source": {"force": [0, -1e4]}}
    fields, plain = arrays(mpilr.solve(case)), assembled.stokes(cavity(48))
    assert distance(fields, {name: plain[name] for name in "uv"}) < 1e-7


def test_a_velocity_lost_in_round_off_is_not_called_converged():
    with pytest.raises(mpilr.NotConverged, match="round-off"):
        mpilr.solve(cavity(64) | {"source": {"force": [0, "-1e12 + x"]}})


def test_a_weak_flow_under_strong_gravity_does_not_pass_for_vanishing():
    def buoyant(density, tolerance):
        force = [0, f"-({density} + 0.01*exp(-100*((x - 0.5)^2 + (y - 0.5)^2)))"]
        return mpilr.solve(
            cavity(256, tolerance=tolerance) | {"boundary": {}, "source": {"force": force}}
        )

    assert relative(buoyant(1000, 1e-7)["v"], buoyant(0, 1e-10)["v"]) < 1e-6
    with pytest.raises(mpilr.NotConverged, match="hydrostatic"):
        buoyant(1000, 1e-11)


def test_a_background_does_not_hide_a_peak():
    solver = mpilr.PoissonSolver([65536] * 2)
    peak = "exp(-((x + y - 0.9)^2 + 4*(x - y - 0.13)^2)/5e-5^2)/5e-5^2"
    added = solver.sample(f"sin(x*y) + {peak}") - solver.sample("sin(x*y)")
    assert added.dot(solver.sample(1)) / 65536**2 == pytest.approx(np.pi / 4, rel=1e-3)


def test_a_short_plane_wave():
    n, wave = 4096, "sin(2*pi*500*(x + 2*y))"
    eigenvalue = sum((2 * n * np.sin(k * np.pi / n)) ** 2 for k in (500, 1000))
    case = poisson(n, wave, boundary={"default": "periodic"}, exact={"u": f"{wave}/{eigenvalue}"})
    assert mpilr.solve(case).errors["u"] < 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_a_fluid_at_rest_has_low_rank(method):
    case = {
        "equation": "stokes",
        "grid": {"cells": [256, 200]},
        "source": {"force": [0, -9.81]},
        "exact": {"p": "-9.81*y"},
    }
    solution = mpilr.solve(with_solver(case, method=method))
    assert max(max(solution[name].ranks) for name in solution) == 1
    assert solution.errors["p"] < 1e-8
    assert np.abs(solution["v"].to_array()).max() < 1e-12
    assert "velocity vanishes" in solution.attrs["notes"]


@pytest.mark.parametrize("ends", ["periodic", {"velocity": ["y", 0]}], ids=["periodic", "inflow"])
@pytest.mark.parametrize("method", METHODS)
def test_couette_flow_has_low_rank(method, ends):
    case = cavity((300, 256), method=method) | {"exact": {"u": "y"}}
    case["boundary"] |= {"xmin": ends, "xmax": ends}
    solution = mpilr.solve(case)
    assert max(max(solution[name].ranks) for name in solution) == 1
    assert solution.errors["u"] < 1e-8
    assert np.abs(solution["p"].to_array()).max() < 1e-10


@pytest.mark.parametrize("method", METHODS)
def test_a_long_channel_needs_no_more_iterations_and_keeps_the_promise(method):
    channel = cavity((200, 24), box=[[0, 100], [0, 1]], method=method)
    solution = mpilr.solve(channel)
    assert solution.iterations <= 1.5 * mpilr.solve(cavity(64, method=method)).iterations
    assert assembled_distance(channel, solution) < 1e-7


@pytest.mark.parametrize("method", ["subspace", "gmres"])
def test_the_reported_residual_is_the_true_one(method):
    case = cavity((40, 33), method=method, tolerance=1e-6)
    solution = mpilr.solve(case)
    laplacians, divergence, loads, g, _ = assembled.stokes_system(case)

    def residual(pressure):
        gradients = np.split(divergence.T @ pressure, [len(loads[0])])
        velocity = [
            assembled.solve(a, f + b) for a, f, b in zip(laplacians, loads, gradients, strict=True)
        ]
        return np.linalg.norm(g - divergence @ np.concatenate(velocity))

    true = residual(solution["p"].to_array().ravel()) / residual(0 * g)
    assert true <= solution.residual <= min(1e-6, true + 3e-7)


def test_truncation_is_not_magnified_by_the_grid():
    coarse, fine = (mpilr.solve(cavity(4096, tolerance=tolerance)) for tolerance in (1e-8, 1e-12))
    assert max(relative(coarse[name], fine[name]) for name in coarse) < 1e-8


def test_gmres_finishes_what_the_subspace_cannot(monkeypatch):
    monkeypatch.setattr(subspace, "shift_count", lambda *_: 1)
    monkeypatch.setattr(choice, "shift_count", lambda *_: 1)
    monkeypatch.setattr(subspace, "BASIS_SHARE", 1e30)
    solution = mpilr.solve(cavity(64))
    assert {"seconds_subspace", "seconds_gmres"} <= set(solution.attrs)
    assert assembled_distance(cavity(64), solution) < 1e-7


def test_the_subspace_alone_solves_general_data(random):
    case = random_stokes(random, (700, 600), [("free-slip", "velocity"), ("velocity",) * 2])
    solution = mpilr.solve(case)
    assert "seconds_gmres" not in solution.attrs
    assert (
        distance(
            arrays(solution), arrays(mpilr.solve(with_solver(case, method="full", tolerance=1e-10)))
        )
        < 1e-7
    )


def test_the_subspace_alone_solves_a_thin_slab():
    flow = {
        "xmin": {"velocity": ["abs(y - 5) < 1", 0, 0]},
        "ymax": {"velocity": [0, "abs(x - 7) < 1", 0]},
    }
    case = cavity((160, 160, 6), box=[[0, 10], [0, 10], [0, 0.1]]) | {"boundary": flow}
    solution = mpilr.solve(case)
    assert "seconds_gmres" not in solution.attrs
    assert distance(arrays(solution), arrays(mpilr.solve(with_solver(case, method="full")))) < 1e-7


@pytest.mark.parametrize("n", [8, 9])
def test_the_semi_staggered_lid(n):
    lid = [0, 0.5, *[1] * (n - 3), 0.5, 0]
    solution = mpilr.solve(cavity(n, "semi-staggered"))
    np.testing.assert_allclose(solution["u"][:, -1], lid, atol=1e-13)
    assert solution.attrs["correction_wall_velocity"] == pytest.approx(0.5)
    cube = mpilr.solve(cavity([n] * 3, "semi-staggered"))
    np.testing.assert_allclose(cube["u"][:, -1], np.outer(lid, [0, *[1] * (n - 1), 0]), atol=1e-13)


@pytest.mark.parametrize("cells", [(8, 9), (3, 7), (6, 7, 8), (2, 5, 3)])
def test_any_semi_staggered_data_become_solvable_by_a_local_change(random, cells):
    case = random_stokes(random, cells, [("velocity",) * 2] * len(cells), "semi-staggered")
    solution = mpilr.solve(case)
    walls = [solution[name].to_array() for name in solution if name != "p"]
    g = assembled.stokes_system(case, walls)[3] + solution.attrs.get("correction_divergence", 0)
    assert np.abs(np.array(assembled.pressure_kernel(cells, True)) @ g).max() < 1e-10
    x, *_, z = solution.coordinates("u")
    given = assembled.on(case["boundary"]["ymax"]["velocity"][0], [x, [0.8], z][: len(cells)])[:, 0]
    inner = (slice(2, -2),) * (len(cells) - 1)
    np.testing.assert_allclose(walls[0][:, -1][inner], given[inner], atol=1e-12)


@pytest.mark.parametrize("inflow", ["6*y*(1 - y)", "where(0.31 < y < 0.56, 4, 0)"])
def test_sampling_error_in_the_flux_is_removed_and_reported(inflow):
    case = cavity(25) | {
        "boundary": {"xmin": {"velocity": [inflow, 0]}, "xmax": {"velocity": [1, 0]}}
    }
    solution = mpilr.solve(case)
    u, v = (solution[name].to_array() for name in "uv")
    divergence = 25 * (np.diff(u, axis=0) + np.diff(v, axis=1))
    assert abs(solution.attrs["correction_divergence"]) > 1e-4
    np.testing.assert_allclose(divergence, solution.attrs["correction_divergence"], atol=1e-6)


@pytest.mark.parametrize("n", [4, 4096])
def test_a_real_imbalance_is_refused_on_any_grid(n):
    flow = {"xmin": {"velocity": ["6*y*(1 - y)", 0]}, "xmax": {"velocity": [1.001, 0]}}
    with pytest.raises(mpilr.InputError, match=r"boundary.xmin.*net flux.* is 0\.000?[19]"):
        mpilr.solve(cavity(n) | {"boundary": flow})
    with pytest.raises(mpilr.InputError, match=r"source.f.*not compatible"):
        mpilr.solve(poisson(n, "cos(pi*x) + 0.001", boundary={"default": {"neumann": 0}}))
    with pytest.raises(mpilr.InputError, match=r"source.force\[0\].*mean of u"):
        mpilr.solve(cavity(n) | {"boundary": {"default": "periodic"}, "source": {"force": [1, 0]}})


def test_a_round_off_flux_is_no_imbalance():
    velocity = ["sin(pi*x)*exp(y)", "sin(pi*y)*x"]
    solution = mpilr.solve(cavity(16) | {"boundary": {"default": {"velocity": velocity}}})
    assert solution.attrs["notes"] == ""


def test_a_round_inlet_is_judged_though_it_is_not_of_low_rank():
    inlet = "where((y - 0.5)^2 + (z - 0.5)^2 < 0.09, 1, 0)"
    case = cavity([12] * 3) | {
        "boundary": {"xmin": {"velocity": [inlet, 0, 0]}, "xmax": {"velocity": ["0.09*pi", 0, 0]}}
    }
    assert mpilr.solve(case).attrs["correction_divergence"] == pytest.approx(
        0.09 * np.pi - 44 / 144
    )
    case["boundary"]["xmax"]["velocity"][0] = 0.284
    with pytest.raises(mpilr.InputError, match="not compatible"):
        mpilr.solve(case)


@pytest.mark.parametrize(
    ("f", "integral"),
    [
        ("exp(-((x - 0.3)^2 + (y - 0.61)^2) / 0.003^2)", np.pi * 0.003**2),
        ("exp(-((x + y - 0.7)^2 + (x - y + 0.1)^2) / 0.003^2)", np.pi * 0.003**2 / 2),
        ("(1 + ((x - 0.3)^2 + (y - 0.61)^2) / 1e-4^2)^-6", np.pi * 1e-8 / 5),
        (lambda x, y: np.exp(-((x - 0.3) ** 2 + (y - 0.61) ** 2) / 0.003**2), np.pi * 0.003**2),
    ],
    ids=["separable", "rotated", "rational", "callable"],
)
def test_a_narrow_peak_is_not_missed(f, integral):
    solver = mpilr.PoissonSolver([65536] * 2)
    assert solver.sample(f).dot(solver.sample(1)) / 65536**2 == pytest.approx(integral, rel=1e-7)


@pytest.mark.parametrize(
    ("cells", "radii"),
    [(65536, (0.001, 0.001)), (65536, (0.004, 0.0004)), (4096, (0.006, 0.005, 0.007))],
)
@pytest.mark.sweep
def test_a_small_sharp_shape_on_a_fine_grid_is_right_in_every_cell(cells, radii):
    centre, solver = (0.3, 0.61, 0.47), mpilr.PoissonSolver([cells] * len(radii))
    squares = " + ".join(
        f"(({x} - {c})/{r})^2" for x, c, r in zip("xyz", centre, radii, strict=False)
    )
    window = [
        np.flatnonzero(abs(x - c) < 2 * r)
        for x, c, r in zip(solver.coordinates, centre, radii, strict=False)
    ]
    mesh = np.ix_(*(x[rows] for x, rows in zip(solver.coordinates, window, strict=True)))
    inside = sum(((x - c) / r) ** 2 for x, c, r in zip(mesh, centre, radii, strict=False)) < 1
    assert np.abs(solver.sample(f"{squares} < 1")[np.ix_(*window)] - inside).max() < 1e-11


@pytest.mark.parametrize("ndim", [2, 3])
def test_data_of_high_rank_are_refused_with_advice(ndim):
    ball = f"where((x - 0.5)^2 + (y - 0.5)^2{' + z^2' * (ndim == 3)} < 0.09, 1, 0)"
    with pytest.raises(
        mpilr.InputError, match=r"source.f: .*not of low rank.*grid.cells = .*Smooth"
    ):
        mpilr.solve(poisson(2, ball) | {"grid": {"cells": [2**20] * ndim}})


@pytest.mark.parametrize(
    "case", [cavity(256), cavity(256, method="gmres"), cavity(64, method="full"), poisson(256, 1)]
)
def test_max_rank_is_obeyed_and_reported(case):
    with pytest.raises(mpilr.NotConverged, match="max_rank = 4") as caught:
        mpilr.solve(with_solver(case, max_rank=4))
    assert max(caught.value.solution["u"].ranks) == 4


@pytest.mark.parametrize(
    ("length", "speed", "viscosity"), [(1e6, 1e-9, 1e21), (1e-6, 1e-40, 1e-3), (1, 1e50, 1)]
)
def test_units_do_not_matter(length, speed, viscosity):
    case = cavity(32, box=[[0, length]] * 2) | {"viscosity": viscosity}
    case["boundary"]["ymax"] = {"velocity": [speed, 0]}
    scales = {"u": speed, "v": speed, "p": speed * viscosity / length}
    fields = {name: values / scales[name] for name, values in arrays(mpilr.solve(case)).items()}
    assert distance(fields, assembled.stokes(cavity(32))) < 1e-7


@pytest.mark.parametrize(
    "f", ["1e-200*(x + y)", "1e-200*sin(x*y)", np.full((8, 8), 1e-200), 1e-200, "1e100*x"]
)
def test_data_whose_squares_would_leave_the_doubles_are_refused(f):
    with pytest.raises(mpilr.InputError, match=r"source\.f: .*limit"):
        mpilr.solve(poisson(8, f))


@pytest.mark.parametrize("equation", ["poisson", "stokes"])
def test_no_data_give_zero(equation):
    solution = mpilr.solve({"equation": equation, "grid": {"cells": [8, 9]}})
    assert not any(values.any() for values in arrays(solution).values())
