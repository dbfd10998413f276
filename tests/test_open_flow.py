"""Pressure faces and drag against closed forms, and the promise under them."""

import assembled
import numpy as np
import pytest
from cases import (
    arrays,
    assembled_distance,
    axis_kinds,
    cavity,
    distance,
    orders,
    random_stokes,
    with_solver,
)

import mpilr

KINDS = axis_kinds("pressure", "velocity", "free-slip")
METHODS = ["subspace", "gmres", "full"]


def channel(cells, length=3.0, level=0.0, **more):
    """A pressure gradient of -2 between walls at y = 0 and 1."""
    return {
        "equation": "stokes",
        "grid": {"cells": cells, "box": [[0, length], [0, 1], [0, 1]][: len(cells)]},
        "boundary": {"xmin": {"pressure": level + 2 * length}, "xmax": {"pressure": level}},
        **more,
    }


@pytest.mark.parametrize(
    ("shift", "profile"),
    [(0, "y*(1 - y)/0.5"), (50, "(1 - cosh(10*(y - 0.5))/cosh(5))/25")],
    ids=["Poiseuille", "Brinkman"],
)
def test_a_channel_under_a_pressure_drop(shift, profile):
    case = {"viscosity": 0.5, "shift": shift, "exact": {"u": profile, "p": "6 - 2*x"}}
    errors = [mpilr.solve(channel([n + 7, n], **case)).errors for n in (64, 128, 256)]
    assert orders([error["u"] for error in errors]).min() > 1.95
    assert max(error["p"] for error in errors) < 1e-8
    assert mpilr.solve(channel([4096, 65536], **case)).errors["u"] < 2e-8


def test_the_flow_rate_of_a_square_duct(solved):
    """It is the integral of the solution of -Δu = 2."""
    result = solved(channel([50, 2048, 2048]))
    rate = 2 * 0.0351442537388
    assert [result.flux(face) for face in ("xmin", "xmax", "ymin")] == pytest.approx(
        [-rate, rate, 0], rel=2e-6
    )


def test_atmospheric_pressure_does_not_swamp_the_flow():
    plain, raised = (mpilr.solve(channel([30, 40], 1e-3, level)) for level in (0, 101325))
    assert (plain["u"] - raised["u"]).norm() < 1e-7 * plain["u"].norm()
    np.testing.assert_allclose(raised["p"][...] - 101325, plain["p"][...], atol=2e-10)


@pytest.mark.parametrize("ndim", [2, 3])
def test_second_order_with_a_pressure_that_varies_along_its_face(ndim):
    """The flow crosses x = 0 and 1 at right angles, and has a divergence there."""
    z, square = "*cos(z)" * (ndim == 3), ndim - 2
    u, v, p = f"exp(x)*sin(2*y){z}", f"sin(pi*x)*cos(y){z}", f"cos(x + 2*y){z}"
    divergence = f"{u} - sin(pi*x)*sin(y){z}"
    force = [
        f"{5 + 3 + square}*{u} - sin(x + 2*y){z}",
        f"({5 + 1 + square} + pi^2)*{v} - 2*sin(x + 2*y){z}",
        "-cos(x + 2*y)*sin(z)",
    ]
    case = {
        "equation": "stokes",
        "shift": 5,
        "source": {"force": force[:ndim], "divergence": divergence},
        "boundary": {"default": {"velocity": [u, v, 0][:ndim]}}
        | {face: {"pressure": p} for face in ("xmin", "xmax")},
        "exact": {"u": u, "v": v, "p": p},
    }
    errors = [mpilr.solve(case | {"grid": {"cells": [n] * ndim}}).errors for n in (32, 64, 128)]
    for name in "uvp":
        assert orders([error[name] for error in errors]).min() > 1.8


@pytest.mark.parametrize("seed", range(24))
def test_the_promise_on_random_boxes_with_any_drag(seed):
    random = np.random.default_rng(seed)
    ndim, tolerance = 2 + (seed % 4 == 3), random.choice([1e-3, 1e-6, 1e-9])
    cells = random.integers(2, 40 if ndim == 2 else 8, ndim).tolist()
    sides = 10 ** random.uniform(-0.7, 0.7, ndim) if seed % 5 else [100, 1, 1][:ndim]
    kinds = [KINDS[k] for k in (random.integers(3), 4, random.integers(len(KINDS)))[:ndim]]
    shift = 0.7 * [0, 0, 1, 1e2, 1e4, 1e7, 1e10][seed % 7]
    case = random_stokes(random, cells, kinds, box=[[0, side] for side in sides], shift=shift)
    solution = mpilr.solve(with_solver(case, tolerance=tolerance, method=METHODS[seed % 3]))
    assert assembled_distance(case, solution) < 10 * tolerance
    assert solution.iterations <= 40


@pytest.mark.parametrize("shift", [0, 1e3, 1e6, 1e10])
@pytest.mark.parametrize("right", ["no-slip", {"pressure": 0}], ids=["closed", "open"])
def test_a_long_fine_box_with_any_drag(right, shift):
    case = cavity((1000, 120), box=[[0, 100], [0, 1]]) | {"shift": shift}
    case["boundary"]["xmax"] = right
    solution, full = (
        mpilr.solve(case),
        mpilr.solve(with_solver(case, method="full", tolerance=1e-9)),
    )
    assert distance(arrays(solution), arrays(full)) < 1e-7
    assert max(solution.iterations, full.iterations) <= 40


@pytest.mark.parametrize("tolerance", [1e-3, 1e-8], ids=["streamed", "dense"])
def test_a_sharp_force_in_an_open_porous_box(random, tolerance):
    case = random_stokes(random, (150, 140), [KINDS[0], ("velocity", "pressure")], shift=30.0)
    case["source"]["force"][1] = lambda x, y: 50.0 * (np.sin(1e4 * x * y) + (x < y))
    solution = mpilr.solve(with_solver(case, tolerance=tolerance))
    assert distance(arrays(solution), assembled.stokes(case)) < 10 * tolerance


def test_a_pressure_drop_that_nothing_resists_is_refused():
    case = channel([8, 6])
    case["boundary"]["default"] = "free-slip"
    with pytest.raises(mpilr.InputError, match=r"boundary.xmin.pressure.*not compatible"):
        mpilr.solve(case)
    np.testing.assert_allclose(mpilr.solve(case | {"shift": 4})["u"][...], 0.5)


@pytest.mark.parametrize("change", [{"shift": 1}, {"boundary": {"xmax": {"pressure": 0}}}])
def test_the_semi_staggered_layout_has_neither(change):
    with pytest.raises(mpilr.InputError, match=r"(shift|boundary.xmax): .*staggered"):
        mpilr.solve(cavity(8, "semi-staggered") | change)
