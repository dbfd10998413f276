"""Reading results: fields, derived fields and the released formats."""

import sys

import assembled
import h5py
import numpy as np
import pytest
from cases import cavity, distance, orders
from commands import ROOT, execute, run, stored

import mpilr
from mpilr.values import extrema, terms

DATA = ROOT / "tests" / "data"
BOX = [[-1, 1], [0, 0.5], [1, 2.5]]


def harmonic(cells, layout="cell"):
    """Multilinear, so exact on the grid and under interpolation."""
    formula = "1 + 2*x - y + 3*x*y" + " + x*z" * (len(cells) == 3)
    grid = {"cells": cells, "box": BOX[: len(cells)], "layout": layout}
    return {
        "equation": "poisson",
        "grid": grid,
        "boundary": {"default": {"dirichlet": formula}},
        "solver": {"tolerance": 1e-12},
    }


def vortex(n, layout="staggered"):
    """ψ = sin(x) exp(y) + y³, which needs no force."""
    velocity = ["sin(x)*exp(y) + 3*y^2", "-cos(x)*exp(y)"]
    grid = {"cells": [n, n // 2], "box": BOX[:2], "layout": layout}
    return {"equation": "stokes", "grid": grid, "boundary": {"default": {"velocity": velocity}}}


@pytest.mark.parametrize(
    "key",
    [
        np.s_[3],
        np.s_[-1, 2],
        np.s_[::3, -1, 1:],
        np.s_[..., ::-2],
        np.s_[[4, 0, 4]],
        np.s_[[1, 2], :, [3, 0]],
        np.s_[1, None, 2:2],
        np.s_[1, 2, 3],
    ],
    ids=str,
)
def test_indexing_is_numpys(solved, key):
    field = solved(harmonic([7, 5, 6]))["u"]
    x, y, z = np.ix_(*field.coordinates)
    expected = (1 + 2 * x - y + 3 * x * y + x * z)[key]
    assert np.shape(field[key]) == np.shape(expected)
    np.testing.assert_allclose(field[key], expected, atol=1e-10)


@pytest.mark.parametrize("layout", ["cell", "node"])
def test_points_lines_and_integrals(solved, layout):
    field = solved(harmonic([40, 30], layout))["u"]
    assert field.at(-1, 0.5) == pytest.approx(-3)
    coordinates, found = field.line((-1, 0), (1, 0.5), 7)
    x, y = coordinates.T
    np.testing.assert_allclose(found, 1 + 2 * x - y + 3 * x * y, atol=1e-10)
    assert (field.integral(), field.mean()) == pytest.approx((0.75, 0.75))
    assert field.norm() == pytest.approx(np.sqrt(19 / 6), rel=1e-3)
    with pytest.raises(mpilr.InputError, match=r"y = 0\.51 is outside the box"):
        field.at(0, 0.51)
    with pytest.raises(IndexError):
        field[99]


def test_interpolation_wraps_round_a_periodic_axis(solved):
    case = {
        "equation": "poisson",
        "shift": 1e9,
        "grid": {"cells": [256, 4]},
        "source": {"f": "1e9*sin(2*pi*x + 1)"},
    }
    field = solved(case | {"boundary": {"default": "periodic"}})["u"]
    assert field.at([0, 1], 1) == pytest.approx([np.sin(1)] * 2, rel=1e-4)


@pytest.mark.parametrize("layout", ["staggered", "semi-staggered"])
def test_derived_fields_are_second_order_up_to_the_walls(solved, layout):
    x, y = np.array([-0.7, 0.1, 0.6]), np.array([0, 0.2, 0.5])
    xx, yy = np.ix_(x, y)
    expected = {
        "streamfunction": np.sin(xx) * np.exp(yy) + yy**3 + np.sin(1),
        "vorticity": -6 * yy + 0 * xx,
        "speed": np.hypot(np.sin(xx) * np.exp(yy) + 3 * yy**2, np.cos(xx) * np.exp(yy)),
    }
    results = [solved(vortex(n, layout)) for n in (40, 80, 160)]
    for name, exact in expected.items():
        assert (
            orders([np.abs(result[name].on_grid(x, y) - exact).max() for result in results]).min()
            > 1.8
        )
    correction = abs(results[-1].attrs.get("correction_divergence", 0))
    assert results[-1]["divergence"].norm() == pytest.approx(correction, abs=1e-7)


def test_vorticity_at_65536_cells_against_a_closed_form(solved):
    result = solved(vortex(65536))
    x, y = np.linspace(-0.99, 0.99, 9), np.linspace(0, 0.5, 11)
    np.testing.assert_allclose(
        result["vorticity"].on_grid(x, y), np.tile(-6 * y, (9, 1)), atol=1e-5
    )


def test_vorticity_in_3d(solved):
    velocity = ["2*y + 7*z", "3*z + 11*x", "5*x + 13*y"]
    grid = {"cells": [6, 7, 8], "box": BOX}
    result = solved(
        {"equation": "stokes", "grid": grid, "boundary": {"default": {"velocity": velocity}}}
    )
    assert [result[f"vorticity_{a}"].at(-1, 0.2, 2.5) for a in "xyz"] == pytest.approx([10, 2, 9])
    assert "streamfunction" not in result.keys()


def test_the_stream_function_of_a_periodic_channel_carries_the_flux(solved):
    case = cavity((8, 300)) | {
        "boundary": {"xmin": "periodic", "xmax": "periodic"},
        "source": {"force": [12, 0]},
    }
    assert solved(case)["streamfunction"].at([0, 0.4, 1], 1) == pytest.approx([1] * 3, rel=1e-4)


@pytest.mark.parametrize("cells", [(1500, 1200), (150, 140, 130)])
def test_the_search_for_extrema_finds_what_a_full_scan_does(solved, monkeypatch, cells):
    points = [[*[0.21, 0.77, 0.4][: len(cells)], 1], [*[0.8, 0.3, 0.6][: len(cells)], 1.02]]
    source = {
        "force": ["sin(9*x*y)", "x", 0][: len(cells)],
        "divergence": {"points": [*points, [0.5] * len(cells) + [-2.02]]},
    }
    result = solved(cavity(cells, tolerance=1e-5) | {"source": source})
    monkeypatch.setattr(extrema, "EXHAUSTIVE_ENTRIES", 0)
    monkeypatch.setattr(extrema, "COARSE_POINTS", {2: 32, 3: 16})
    for name in ("u", "p", "speed"):
        field = result[name]
        array = field[:]
        assert (field.min(), field.max()) == pytest.approx(
            (array.min(), array.max()), rel=1e-9, abs=1e-4 * np.ptp(array) * (name == "speed")
        )
        assert field.at(*field.argmax()) == pytest.approx(array.max())


def test_the_integral_of_speed_on_a_large_grid(solved, monkeypatch):
    speed = solved(cavity(1500))["speed"]
    monkeypatch.setattr(terms, "QUADRATURE_ENTRIES", 300**2)
    assert speed.integral() == pytest.approx(speed[:].mean(), rel=1e-4)


def test_an_expansion_that_will_not_fit_is_refused_with_its_size(solved):
    field = solved(harmonic([65536] * 3) | {"solver": {}})["u"]
    with pytest.raises(mpilr.InputError, match=r"gives 2\.25 PB"):
        field[:]
    assert field[::4096, 5, -1].shape == (16,)


def test_the_file_explains_itself(solved):
    with h5py.File(solved(cavity((5, 4))).path, "r", locking=False) as file:
        undescribed = []
        file.visititems(
            lambda name, item: undescribed.append(name) if "description" not in item.attrs else None
        )
        assert undescribed == ["fields"]
        np.testing.assert_allclose(file["fields/u/factor_x"].dims[0]["x"][:], np.arange(6) / 5)
        phases = [seconds for name, seconds in file.attrs.items() if name.startswith("seconds_")]
        assert len(phases) == 5
        assert sum(phases) <= file.attrs["solve_seconds"]


def test_reading_loads_no_mpi(solved):
    program = (
        f"import mpilr, sys; mpilr.open({str(solved(cavity(8)).path)!r})['speed'].max(); "
        "print('mpi4py' in sys.modules)"
    )
    assert execute([sys.executable, "-c", program]).stdout == "False\n"


def test_a_result_of_format_1_opens_whole():
    assert distance(stored(DATA / "result-v1.h5"), assembled.stokes(cavity((12, 10)))) < 1e-7
    with mpilr.open(DATA / "result-v1.h5") as result:
        assert len(result.history["residual"]) == result.attrs["iterations"] > 0
        assert result["streamfunction"].min() == pytest.approx(-0.1, abs=0.01)
    assert "converged" in run("info", DATA / "result-v1.h5").stdout


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    (tmp_path / "a.checkpoint.h5").write_bytes((DATA / "checkpoint-v1.h5").read_bytes())
    done = run("solve", DATA / "cavity-v1.toml", "-o", tmp_path / "a.h5", "--resume")
    assert distance(stored(tmp_path / "a.h5"), assembled.stokes(cavity((12, 10)))) < 1e-7
    assert "after iteration 8" in done.stderr
    with mpilr.open(tmp_path / "a.h5") as result:
        assert result.history["residual"][8] < result.history["residual"][7] < 1e-3
