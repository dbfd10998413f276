"""Varying coefficients, Robin walls and advection: closed forms, the promise, and refusals."""

import assembled
import numpy as np
import pytest
from cases import arrays, axis_kinds, distance, orders, random_poisson, transport_miss, with_solver
from commands import ROOT, cells, run, stored

import mpilr
from mpilr.engines.adaptive import residual
from mpilr.engines.adaptive.scalar import nearest_blocks

FACES = ["xmin", "xmax", "ymin", "ymax"]
BLOCK = "0.3 < x < 0.6 and 0.35 < y < 0.7"


def plate(n, **keys):
    return {"equation": "poisson", "grid": {"cells": [n, n]}, "source": {"f": 1}} | keys


def reference(case):
    """With formulas as arrays, and every face named."""
    sampler = mpilr.PoissonSolver(case["grid"]["cells"])
    found = {
        k: np.round(sampler.sample(case[k])[...], 7) for k in ("conductivity", "shift") if k in case
    }
    faces = {face: case.get("boundary", {}).get(face, {"dirichlet": 0}) for face in FACES}
    source = {"f": np.round(sampler.sample(case["source"]["f"])[...], 7)}
    return assembled.transport(case | found | {"boundary": faces, "source": source})[0]


@pytest.mark.parametrize("seed", range(7, 32))
@pytest.mark.sweep
def test_the_promise_on_random_problems(seed):
    miss, solution = transport_miss(seed, (50, 10))
    assert miss < 10
    assert miss * solution.attrs["tolerance"] < 1e3 * solution.stored["u"]["error_estimate"] + 1e-11


@pytest.mark.parametrize("ndim", [2, 3])
def test_second_order_with_everything_at_once(ndim):
    z, curvature = "*cos(z)" * (ndim == 3), 3 + (ndim == 3)
    u, k = f"exp(x)*sin(2*y + 1){z}", "(2 + x*(1 - y)^2)"
    along_y = f"2*exp(x)*cos(2*y + 1){z}"
    case = {
        "equation": "poisson",
        "conductivity": k,
        "shift": "x^2",
        "velocity": ["3*y", "x*y - 2", 0][:ndim],
        "source": {
            "f": f"(x^2 + 3*y - (1 - y)^2 + {curvature}*{k})*{u} + (2*x - x*y - 2)*{along_y}"
        },
        "boundary": {
            "default": {"dirichlet": u},
            "xmax": {"robin": {"transfer": "1 + y", "ambient": f"{u}*(1 + {k}/(1 + y))"}},
            "ymax": {"neumann": along_y},
        },
        "exact": {"u": u},
    }
    errors = [mpilr.solve(case | {"grid": {"cells": [n] * ndim}}).errors["u"] for n in (20, 40, 80)]
    assert orders(errors).min() > 1.9


def test_layers_behind_a_convective_wall_are_exact(solved):
    resistance = 0.25 / 1 + 0.5 / 1e6 + 0.25 / 0.1 + 1 / 8
    case = plate(4096, conductivity="where(x < 0.25, 1, where(x < 0.75, 1e6, 0.1))", source={})
    case["boundary"] = {
        "default": {"neumann": 0},
        "xmin": {"dirichlet": 373.15},
        "xmax": {"robin": {"transfer": 8, "ambient": 293.15}},
    }
    result, flux = solved(case), 80 / resistance
    assert [result.flux(face) for face in FACES] == pytest.approx([-flux, flux, 0, 0], rel=1e-7)
    assert result["u"].at(1, 0.3) == pytest.approx(293.15 + flux / 8, abs=1e-6)
    slopes = result["gradient_x"].at([0, 0.1, 0.9, 1], 0.4)
    assert slopes == pytest.approx(-flux / np.array([1, 1, 0.1, 0.1]), rel=1e-5)


@pytest.mark.parametrize(
    "keys",
    [
        {"conductivity": f"where({BLOCK}, 1e6, 1)"},
        {"conductivity": f"where({BLOCK}, 1, 1e6)"},
        {"conductivity": "where((x < 0.5) == (y < 0.5), 161, 1)"},
        {"shift": f"1e8*({BLOCK}) + 1e8*(x > 0.8 and y < 0.2)", "source": {"f": f"1e8*({BLOCK})"}},
        {"velocity": [lambda x, y: 2e3 * (y - 0.5) + 0 * x, lambda x, y: 2e3 * (0.5 - x) + 0 * y]},
    ],
    ids=["conductor", "insulator", "checkerboard", "electrodes", "Pe 1000"],
)
@pytest.mark.sweep
def test_hard_media_in_low_rank(keys):
    case = plate(200, **keys)
    solution = mpilr.solve(with_solver(case, method="cross"))
    assert distance(arrays(solution), {"u": reference(case)}) < 1e-7
    assert solution.iterations <= 8
    if "shift" not in keys:
        assert sum(map(solution.flux, FACES)) == pytest.approx(1, rel=1e-7)


def test_a_pattern_that_no_smooth_basis_sees_is_not_missed():
    """At first the residual is orthogonal to the bases of both axes."""
    case = plate(256, conductivity="1 + 0.01*sin(80*pi*x)*sin(60*pi*y)")
    case["source"]["f"] = "sin(pi*x)*sin(pi*y)"
    found, exact = (mpilr.solve(with_solver(case, method=method)) for method in ("cross", "full"))
    assert distance(arrays(found), arrays(exact)) < 1e-7


@pytest.mark.parametrize("method", ["cross", "full"])
@pytest.mark.parametrize("velocity", [0, [lambda x, y: 5 + np.sin(2 * np.pi * y) + 0 * x, 0]])
def test_where_nothing_holds_u_the_data_must_balance(method, velocity):
    ends = dict.fromkeys(FACES[:2], "periodic")
    case = plate(40, solver={"method": method})
    case |= {"boundary": ends | {"ymin": {"neumann": -0.5}, "ymax": {"neumann": 0}}}
    case |= {"velocity": velocity} if velocity else {}
    case["conductivity"] = lambda x, y: 2 + np.sin(2 * np.pi * x) * y
    solution = mpilr.solve(case)
    assert distance(arrays(solution), {"u": assembled.transport(case)[0]}) < 1e-7
    assert solution.flux("xmin") == -solution.flux("xmax")
    with pytest.raises(mpilr.InputError, match=r"source.f.*not compatible"):
        mpilr.solve(case | {"source": {"f": 1.1}})


@pytest.mark.parametrize(
    ("kinds", "layout"),
    [(0, "node"), (1, "cell"), (2, "cell"), (8, "cell")],
)
def test_a_uniform_conductivity_keeps_the_fast_path(random, solved, kinds, layout):
    pair = axis_kinds("dirichlet", "unbounded", "neumann")[kinds]
    case = random_poisson(random, (12, 9), [pair] * 2, layout, shift=2.0 * (kinds != 8))
    f, plain = case["source"]["f"], solved(case)
    scaled = {
        "conductivity": 400,
        "shift": 400 * case["shift"],
        "source": {"f": lambda *x: 400 * f(*x)},
    }
    result = solved(case | scaled)
    assert "seconds_division" in result.attrs
    np.testing.assert_allclose(result["u"][...], plain["u"][...], atol=1e-8)
    assert result.flux("xmax") == pytest.approx(400 * plain.flux("xmax"), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-8], ids=["streamed", "dense"])
def test_a_sharp_source_in_a_layered_medium(tolerance):
    case = plate(
        400, conductivity="1 + 9*(y > 0.4)", source={"f": "(x - 0.5)^2 + (y - 0.4)^2 < 0.05"}
    )
    solution = mpilr.solve(with_solver(case, tolerance=tolerance))
    assert distance(arrays(solution), {"u": reference(case)}) < 10 * tolerance


def test_a_stall_is_not_taken_for_convergence(monkeypatch):
    """From the second pass on, the new columns are useless, so the corrections are tiny."""
    sketch = residual.Residual.sketch

    def blind(self, *arguments):
        found = sketch(self, *arguments)
        for columns in found.columns if self.actions else []:
            columns[:] = 1.0
        return found

    monkeypatch.setattr(residual.Residual, "sketch", blind)
    monkeypatch.setattr(nearest_blocks, "MOST_MISMATCH", 0.0)  # Their layers would all but do.
    case = plate(200, conductivity=f"where({BLOCK}, 1e3, 1 + x)")
    with pytest.raises(mpilr.NotConverged, match="stalled") as caught:
        mpilr.solve(with_solver(case, method="cross"))
    solution, exact = caught.value.solution, {"u": reference(case)}
    assert 1e-6 < distance(arrays(solution), exact) < solution.stored["u"]["error_estimate"]
    assert distance(arrays(mpilr.solve(case)), exact) < 1e-7  # The dense path takes over.


@pytest.mark.parametrize("peclet", [12, 25])
def test_inflow_through_an_insulated_wall_is_right_or_not_converged(peclet):
    """`u` grows as the exponential of the Péclet number."""
    case = plate(
        64, velocity=[peclet, 0], source={"f": lambda x, y: np.exp(-99 * (x - 0.7) ** 2) * y}
    )
    case["boundary"] = {face: {"dirichlet" if face == "xmax" else "neumann": 0} for face in FACES}
    try:
        solution = mpilr.solve(with_solver(case, method="cross", tolerance=1e-3))
    except mpilr.NotConverged:
        assert peclet > 20
    else:
        assert distance(arrays(solution), {"u": assembled.transport(case)[0]}) < 1e-2


def test_a_grid_too_coarse_for_central_differences_is_noted():
    assert (
        "Péclet number along y is up to 5,"
        in mpilr.solve(plate(20, velocity=[0, 100])).attrs["notes"]
    )
    walled = plate(20, velocity=[0, "30*(x > 0.5)"], conductivity="where(x > 0.5, 1, 1e-3)")
    assert mpilr.solve(walled).attrs["notes"] == ""


def test_a_named_rank_or_iteration_limit_is_obeyed():
    case = plate(200, conductivity=f"where({BLOCK}, 1e3, 1)")
    for key, limit in [("max_rank", 12), ("max_iterations", 2)]:
        with pytest.raises(mpilr.NotConverged, match=f"{key} = {limit}") as caught:
            mpilr.solve(with_solver(case, **{key: limit}))
        assert distance(arrays(caught.value.solution), {"u": reference(case)}) < 1e-2
    assert max(mpilr.solve(with_solver(case, max_rank=40, tolerance=1e-4))["u"].ranks) <= 40


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"conductivity": -1}, "conductivity: must be from"),
        ({"shift": "x - 0.5"}, r"shift: must not be negative, but is -0\.4375 at x = 0\.0625"),
        ({"boundary": {"xmax": {"robin": {"transfer": -1}}}}, "robin.transfer: must not be neg"),
        ({"boundary": {"xmax": {"robin": {"ambient": 1}}}}, "xmax.robin: transfer is missing"),
        ({"boundary": {"xmax": {"robin": 5}}}, "xmax.robin: expected a table"),
        ({"velocity": [1]}, "velocity: expected a list of 2"),
        (
            {"velocity": [1, 0], "boundary": {"xmax": "unbounded"}},
            "xmax: .*not built for a velocity",
        ),
        ({"conductivity": "1 + x", "solver": {"method": "expsum"}}, "solver.method: expsum cannot"),
        ({"shift": "x", "grid": {"cells": [8, 8], "layout": "node"}}, 'grid.layout: .*"cell"'),
        (
            {"conductivity": "1 + (x^2 + y^2 < 0.5)", "grid": {"cells": [2**16] * 2}},
            "conductivity: this input is not of low rank.*grid.cells = ",
        ),
    ],
)
def test_what_cannot_be_solved_is_refused(keys, message):
    with pytest.raises(mpilr.InputError, match=message):
        mpilr.solve(plate(8) | keys)


@pytest.mark.commands
def test_a_solve_stops_and_resumes(tmp_path):
    words = ["solve", ROOT / "input/capacitor.toml", *cells(120, 90), "-o", tmp_path / "a.h5"]
    run(*words, "--time-limit", "0.0001", code=75)
    assert "different problem" in run(*words, "--resume", "--set", "conductivity=2", code=2).stderr
    assert "after iteration 1" in run(*words, "--resume", ranks=2).stderr
    run(*words[:-1], tmp_path / "b.h5", "--set", "solver.method=full")
    assert distance(stored(tmp_path / "a.h5"), stored(tmp_path / "b.h5")) < 1e-7


@pytest.mark.parametrize(
    ("key", "high"), [("shift", 1e10), ("shift", 1e16), ("shift", 1e25), ("conductivity", 1e12)]
)
def test_high_values_leave_no_round_off_among_the_low_ones(key, high):
    def inside(x, y):
        return (abs(x - 0.25) < 0.05) * (y < 0.6) + (abs(x - 0.65) < 0.05) * (y > 0.4)

    blocks = "(abs(x - 0.25) < 0.05) * (y < 0.6) + (abs(x - 0.65) < 0.05) * (y > 0.4)"
    walls = {face: {"dirichlet": 0} for face in ("xmin", "xmax", "ymin", "ymax")}
    case = {
        "equation": "poisson",
        "grid": {"cells": [50, 40]},
        "source": {"f": 1},
        "boundary": walls,
    }
    exact, _ = assembled.transport(case | {key: lambda x, y: 1 + high * inside(x, y)})
    u = mpilr.solve(case | {key: f"1 + {high} * ({blocks})"})["u"][...]
    assert np.linalg.norm(u - exact) < 1e-7 * np.linalg.norm(exact)


@pytest.mark.parametrize(("cells", "method"), [([1000, 4], "full"), ([2000, 2000], "cross")])
def test_a_boundary_layer_takes_few_iterations(cells, method):
    ends = {"default": {"neumann": 0}, "xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}}
    case = {"equation": "poisson", "velocity": [1000, 0], "grid": {"cells": cells}}
    solution = mpilr.solve(case | {"boundary": ends})
    assert (solution.attrs["method"], solution.iterations <= 6) == (method, True)
    # Central differences make it grow by this factor from cell to cell.
    peclet = 1000 / cells[0]
    u = solution["u"][-3:, 0]
    assert u[1:] / u[:-1] == pytest.approx((2 + peclet) / (2 - peclet), rel=1e-6)
