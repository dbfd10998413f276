"""Gradients and fluxes on fine grids, where differencing magnifies truncation."""

import json

import h5py
import numpy as np
import pytest
from commands import ROOT, run

import mpilr

DATA = ROOT / "tests" / "data"
FACES = ["xmin", "xmax", "ymin", "ymax"]
# Of the solution of `plate`.
SLOPES = {
    "gradient_x": lambda x, y: np.exp(x) * np.sin(2 * y) + 2 * x,
    "gradient_y": lambda x, y: 2 * np.exp(x) * np.cos(2 * y),
}
ALONG_Y = (1 - np.cos(2)) / 2
FLUXES = [ALONG_Y, -np.e * ALONG_Y - 2, 2 * (np.e - 1), -2 * (np.e - 1) * np.cos(2)]


def plate(n, layout="cell"):
    u = "exp(x)*sin(2*y) + x^2 + 293.15"
    return {
        "equation": "poisson",
        "grid": {"cells": [n, n], "layout": layout},
        "source": {"f": "3*exp(x)*sin(2*y) - 2"},
        "boundary": {"default": {"dirichlet": u}}
        | ({"ymax": {"neumann": "2*exp(x)*cos(2)"}} if layout == "cell" else {}),
    }


def check(result, slopes, fluxes):
    x = np.linspace(0, 1, 11)
    for axis, (name, slope) in enumerate(SLOPES.items()):
        points = [x if a == axis else x[1:-1] for a in (0, 1)]  # All but the corners.
        assert abs(result[name].on_grid(*points) - slope(*np.ix_(*points))).max() < slopes
    length = np.hypot(*(slope(0.3, 0.6) for slope in SLOPES.values()))
    assert result["gradient"].at(0.3, 0.6) == pytest.approx(length, abs=slopes)
    assert [result.flux(face) for face in FACES] == pytest.approx(FLUXES, abs=fluxes)


def test_at_65536_cells(solved):
    check(solved(plate(65536)), 1e-7, 1e-8)


@pytest.mark.parametrize("n", [30000, 131072])
def test_a_large_level_costs_the_fluxes_no_digits(n):
    solution = mpilr.solve(plate(n))
    assert [solution.flux(face) for face in FACES] == pytest.approx(FLUXES, abs=1e-8)


@pytest.mark.parametrize("layout", ["node", "semi-staggered"])
def test_on_the_other_layouts(solved, layout):
    check(solved(plate(65536, layout)), 3e-6, 1e-6)


@pytest.mark.parametrize("name", ["plate-without-faces-v1.h5", "plate-v1.h5"])
def test_stored_results_have_them(name):
    with mpilr.open(DATA / name) as result:
        check(result, 2e-2, 1e-2)
        source = 3 * np.outer(
            np.exp(result["u"].coordinates[0]), np.sin(2 * np.arange(0.5, 24) / 24)
        )
        assert sum(map(result.flux, FACES)) == pytest.approx(source.mean() - 2, abs=1e-7)


def test_a_wall_whose_value_jumps(solved):
    """In the half plane above a strip at 1, the slope on the wall has a closed form."""
    case = plate(65536) | {"source": {}}
    case["boundary"] = {"default": "unbounded", "ymin": {"dirichlet": "0.25 < x < 0.5"}}
    x = np.array([0.1, 0.3, 0.4, 0.7, 1])
    exact = (1 / (x - 0.5) - 1 / (x - 0.25)) / np.pi
    np.testing.assert_allclose(solved(case)["gradient_y"].at(x, 0), exact, atol=2e-5)


def test_the_charge_in_free_space_leaves_through_the_faces(solved):
    """From the centre of a cube, a sixth through each."""
    case = {
        "equation": "poisson",
        "grid": {"cells": [2048] * 3},
        "source": {"f": {"points": [[0.5, 0.5, 0.5, 6]]}},
        "boundary": {"default": "unbounded"},
    }
    result = solved(case)
    assert [result.flux(face) for face in ("xmin", "zmax")] == pytest.approx([1, 1], rel=1e-8)
    assert result["gradient_z"].at(0.5, 0.5, 1) == pytest.approx(-6 / np.pi, rel=1e-5)


def test_the_commands_show_them(tmp_path):
    path = DATA / "plate-v1.h5"
    fluxes = json.loads(run("info", path, "--json").stdout)["fluxes"]
    assert [fluxes[face] for face in FACES] == pytest.approx(FLUXES, abs=1e-2)
    run("export", path, "-o", tmp_path / "a.vtkhdf")
    with h5py.File(tmp_path / "a.vtkhdf") as file:
        at_middle = file["VTKHDF/PointData/gradient"][..., 12, 12, :].ravel()
    assert at_middle == pytest.approx([*(f(0.5, 0.5) for f in SLOPES.values()), 0], abs=1e-2)


def test_an_unknown_face_is_named():
    with mpilr.open(DATA / "plate-v1.h5") as result, pytest.raises(mpilr.InputError, match="ymax"):
        result.flux("top")
