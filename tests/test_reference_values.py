"""Published values, closed forms and orders of convergence."""

import tomllib

import numpy as np
import pytest
from cases import cavity, orders
from commands import ROOT
from scipy.interpolate import RectBivariateSpline
from scipy.optimize import minimize

import mpilr

STREAM_MINIMUM = -0.10007627
LAYOUTS = ["staggered", "semi-staggered"]


def example(name, cells):
    case = tomllib.loads((ROOT / "input" / f"{name}.toml").read_text())
    case["grid"]["cells"] = cells
    return case


@pytest.mark.parametrize(
    ("n", "error"),
    [(64, 1.1711e-3), (128, 2.9231e-4), (256, 7.3048e-5), (512, 1.8260e-5), (1024, 4.5650e-6)],
)
def test_table_1_of_the_paper(n, error):
    assert mpilr.solve(example("sine", [n, n])).errors["p"] == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_donea_and_huerta(layout, solved):
    case = {
        "equation": "stokes",
        "parameters": {
            **{f"{name}0": f"{t}^2*(1-{t})^2" for name, t in ("ax", "by")},
            **{f"{name}1": f"2*{t} - 6*{t}^2 + 4*{t}^3" for name, t in ("ax", "by")},
            **{f"{name}2": f"2 - 12*{t} + 12*{t}^2" for name, t in ("ax", "by")},
            **{f"{name}3": f"24*{t} - 12" for name, t in ("ax", "by")},
        },
        "source": {"force": ["-(a2*b1 + a0*b3) + 1 - 2*x", "b2*a1 + b0*a3"]},
        "exact": {"u": "a0*b1", "v": "-b0*a1", "p": "x*(1-x) - 1/6"},
    }
    errors = [
        mpilr.solve({**case, "grid": {"cells": [n, n], "layout": layout}}).errors
        for n in (32, 64, 128)
    ]
    for name in "uvp":
        np.testing.assert_allclose(orders([error[name] for error in errors]), 2, atol=0.1)
    with solved({**case, "grid": {"cells": [8192, 8192], "layout": layout}}) as result:
        assert result["speed"].norm() == pytest.approx(0.00777615791, rel=1e-6)


@pytest.mark.parametrize("sizes", [(32, 64, 128), (33, 67, 135)], ids=["even", "odd"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_cavitys_stream_function_converges_at_second_order(layout, sizes, solved):
    errors = []
    for n in sizes:
        with solved(cavity(n, layout)) as result:
            field = result["streamfunction"]
            spline = RectBivariateSpline(*field.coordinates, field[:], kx=5, ky=5)
            errors.append(
                minimize(lambda x, s=spline: s(*x).item(), field.argmin(), tol=1e-10).fun
                - STREAM_MINIMUM
            )
    rates = np.log(np.divide(errors[:-1], errors[1:])) / np.diff(np.log(sizes))
    np.testing.assert_allclose(rates, 2, atol=0.1)


@pytest.mark.sweep
def test_the_cavity_at_65536_cells_a_side(solved):
    with solved(cavity(65536)) as result, solved(cavity(65536, tolerance=1e-11)) as fine:
        assert round(result["streamfunction"].min(), 8) == STREAM_MINIMUM
        assert result["streamfunction"].argmin() == pytest.approx((0.5, 0.765), abs=1e-4)
        assert fine.attrs["residual"] <= 1e-11
        assert result.attrs["iterations"] <= 1.5 * mpilr.solve(cavity(64)).iterations
        # The vorticity is a difference of the truncated velocity; check it on the walls too.
        x = np.array([1e-3, 0.1, 0.5, 0.9])
        found, expected = (r["vorticity"].on_grid(x, [0, 0.3, 0.999, 1]) for r in (result, fine))
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


def test_the_cube_cavity(solved):
    errors = []
    for n in (64, 128, 256):
        with solved(cavity([n] * 3)) as result:
            errors.append(result["p"].at(0.25, 0.75, 0.5) + 3.7973207)
    np.testing.assert_allclose(orders(errors), 2, atol=0.1)


def test_the_semi_staggered_cube_cavity(solved):
    errors = []
    for n in (16, 32, 64):
        with solved(cavity([n] * 3, "semi-staggered")) as result:
            errors.append(result["p"].at(0.25, 0.75, 0.5) + 3.7973207)
    assert orders(np.abs(errors)).min() > 1.8


def test_the_torsion_problem(solved):
    case = {
        "equation": "poisson",
        "grid": {"cells": [2**18] * 2},
        "source": {"f": 1},
        "solver": {"tolerance": 1e-11},
    }
    with solved(case) as result:
        assert result["u"].at(0.5, 0.5) == pytest.approx(0.0736713532815, abs=5e-12)
        assert result["u"].integral() == pytest.approx(0.0351442537388, abs=5e-12)


@pytest.mark.parametrize("name", ["free-slip-cell", "convection"], ids=["its name", "its old name"])
def test_the_free_slip_cell(name):
    errors = [mpilr.solve(example(name, [n, n])).errors for n in (512, 1024)]
    for name in "uvp":
        assert errors[1][name] < 1e-6
        assert errors[0][name] / errors[1][name] == pytest.approx(4, rel=1e-3)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("layout", ["cell", "node", "semi-staggered"])
def test_poisson_is_second_order_with_boundary_data(layout, ndim):
    u = "exp(x + y/2)" + "*cos(z)" * (ndim == 3)
    boundary = {"default": {"dirichlet": u}}
    if layout == "cell":
        boundary |= {"xmin": {"neumann": f"-{u}"}, "ymax": {"neumann": f"{u}/2"}}
    case = {
        "equation": "poisson",
        "shift": 2,
        "source": {"f": f"{0.75 + (ndim == 3)}*{u}"},
        "boundary": boundary,
        "exact": {"u": u},
    }
    grids = [{"cells": [n, 2 * n, n][:ndim], "layout": layout} for n in (32, 64, 128)]
    errors = [
        mpilr.solve({**case, "grid": grid, "solver": {"tolerance": 1e-10}}).errors["u"]
        for grid in grids
    ]
    np.testing.assert_allclose(orders(errors), 2, atol=0.1)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_stokes_is_second_order_with_flow_through_the_walls(layout, ndim):
    z = " + z" * (ndim == 3)
    velocity = [f"sin(x + 2*y{z})", f"cos(x - y{z})", "exp(x*z)"][:ndim]
    force = [f"{3 + ndim}*{velocity[0]} + y", f"{ndim}*{velocity[1]} + x", "-(x^2 + z^2)*exp(x*z)"][
        :ndim
    ]
    divergence = f"cos(x + 2*y{z}) + sin(x - y{z})" + " + x*exp(x*z)" * (ndim == 3)
    case = {
        "equation": "stokes",
        "source": {"force": force, "divergence": divergence},
        "boundary": {"default": {"velocity": velocity}},
        "exact": {"u": velocity[0], "v": velocity[1], "p": "x*y"},
    }
    sizes = (32, 64, 128) if ndim == 2 else (12, 24, 48)
    errors = [
        mpilr.solve({**case, "grid": {"cells": [n] * ndim, "layout": layout}}).errors for n in sizes
    ]
    assert min(orders([error[name] for error in errors])[-1] for name in "uv") > 1.9
    assert orders([error["p"] for error in errors])[-1] > 1.7


def test_case_2_of_iso_10211():
    """To the standard's own 0.1 W/m and 0.1 K, at its points on the two surfaces."""
    solution = mpilr.solve(example("thermal-bridge", [2000, 190]))
    corners = solution["u"].at([0, 0.5, 0, 0.5], [0.0475, 0.0475, 0, 0])
    assert corners == pytest.approx([7.1, 0.8, 16.8, 18.3], abs=0.1)
    assert solution.flux("ymax") == pytest.approx(9.5, abs=0.1)
