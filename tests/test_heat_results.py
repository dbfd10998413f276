"""What a result offers of a flow's temperature and of a viscosity that varies."""

import csv
import io
import json
import tomllib

import h5py
import numpy as np
import pytest
from cases import arrays, distance
from commands import ROOT, run
from matplotlib.colors import LogNorm

import mpilr
from mpilr.api.solving import solved
from mpilr.case.document.load import load_case
from mpilr.cli import inspect
from mpilr.cli.study.grids import ladder
from mpilr.control.run import Run
from mpilr.driver.forecast import plan_within_memory
from mpilr.driver.resolution import note_unresolved_features
from mpilr.fields.report import reported_numbers
from mpilr.parallel.comm import SERIAL
from mpilr.results.viewing.export import export
from mpilr.results.writing.checkpoint import checkpoint_summary, read_checkpoint, write_checkpoint

DATA = ROOT / "tests" / "data"
FACES = ["xmin", "xmax", "ymin", "ymax"]

HEAT = {
    "conductivity": [0.2, 0.3],
    "boundary": {
        "default": {"neumann": 0},
        "xmin": {"dirichlet": "y"},
        "ymax": {"robin": {"transfer": 2, "ambient": 0.5}},
    },
}
MATERIALS = {
    "chip": {"box": [[0.5, 1], [0, 0.25]], "conductivity": 5, "total": 0.5, "contact": 0.1},
    "foam": {"box": [[1.25, 1.5], [0.75, 1]], "conductivity": 0},
    "wake": {"box": [[1, 1.5], [0, 0.5]]},
}
CHANNEL = {
    "equation": "stokes",
    "viscosity": "100^(-x / 2)",
    "grid": {"cells": [16, 8], "box": [[0, 2], [0, 1]]},
    "boundary": {"xmin": {"velocity": [1, 0]}, "xmax": {"pressure": 0}},
    "temperature": HEAT,
    "regions": {name: own | {"solid": name != "wake"} for name, own in MATERIALS.items()},
    "solver": {"tolerance": 1e-10},
}
CAVITY = {
    "equation": "stokes",
    "buoyancy": [0, 300],
    "grid": {"cells": [8, 8]},
    "temperature": {
        "boundary": {"default": {"neumann": 0}, "xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}}
    },
}


@pytest.fixture(scope="module")
def channel():
    return mpilr.solve(CHANNEL)


@pytest.fixture(scope="module")
def path(channel, tmp_path_factory):
    channel.save(path := tmp_path_factory.mktemp("heated") / "channel.h5")
    return path


@pytest.fixture(scope="module")
def poisson(channel):
    """The same heat, in that flow as a given one."""
    same = {key: CHANNEL[key] for key in ("grid", "solver")}
    return mpilr.solve(
        {"equation": "poisson", "velocity": channel, "regions": MATERIALS} | HEAT | same
    )


@pytest.fixture(params=["solution", "file"])
def heated(request, channel, path):
    with mpilr.open(path) as result:
        yield channel if request.param == "solution" else result


@pytest.fixture(scope="module")
def cavity():
    return mpilr.solve(CAVITY)


def test_the_heat_out_is_poissons_and_the_plain_flux_stays_the_volume(heated, poisson):
    for name in [*FACES, *MATERIALS]:
        assert heated.flux(name, "T") == pytest.approx(poisson.flux(name), abs=1e-8)
    assert sum(heated.flux(face, "T") for face in FACES) == pytest.approx(0.5)
    assert [heated.flux(face) for face in FACES] == pytest.approx([-1, 1, 0, 0])


@pytest.mark.parametrize(
    "name", ["T", "T_gradient_x", "T_gradient", "heat_flux_y", "heat_flux", "conductivity_y"]
)
def test_the_temperature_and_what_follows_from_it_are_poissons(heated, poisson, name):
    ours, theirs = heated[name], poisson["u" if name == "T" else name.removeprefix("T_")]
    axes = np.linspace(0, 2, 23), np.linspace(0, 1, 19)
    np.testing.assert_allclose(ours.on_grid(*axes), theirs.on_grid(*axes), atol=1e-7)
    for region in (None, "chip", "wake"):
        assert ours.mean(region) == pytest.approx(theirs.mean(region), abs=1e-7)
        assert ours.min(region) == pytest.approx(theirs.min(region), abs=1e-7)


def test_each_field_leaves_out_its_own_cells(heated):
    assert (heated["T"] - 1).max("chip") == pytest.approx(heated["T"].max("chip") - 1)
    for name, region in [("T", "foam"), ("p", "chip"), ("viscosity", "chip")]:
        with pytest.raises(mpilr.InputError, match="no mean"):
            heated[name].mean(region)
    assert heated["viscosity"].max("wake") == pytest.approx(100 ** (-1.0625 / 2))


@pytest.mark.parametrize("field", ["u", "heat_flux", "", 3])
def test_a_flux_of_another_field_is_refused(channel, field):
    with pytest.raises(mpilr.InputError, match="field: expected 'T' for the heat"):
        channel.flux("xmax", field)


def test_only_a_solved_temperature_has_a_flux(channel, poisson, tmp_path):
    assert poisson.flux("xmax", "u") == poisson.flux("xmax")
    with pytest.raises(mpilr.InputError, match="expected 'u'"):
        poisson.flux("xmax", "T")
    mpilr.save(tmp_path / "loose.h5", {name: channel[name] for name in "uvT"})
    refusal = pytest.raises(mpilr.InputError, match=r"solved with \[temperature\]")
    with mpilr.open(tmp_path / "loose.h5") as loose, refusal:
        loose.flux("xmax", "T")


def test_a_stored_result_opens_whole():
    with mpilr.open(DATA / "heated-v1.h5") as result:
        assert result.attrs["format_version"] == 1
        assert all(np.isfinite(result[name][...]).all() for name in result)
        assert [result.flux(name, "T") for name in ("ymax", "wall")] == pytest.approx([3, 3])
        assert result["T"].at(0.3, 0.6) == pytest.approx(1.5 * 0.4)
        assert result["heat_flux_y"].at(0.3, [0.125, 1]) == pytest.approx([1.5, 3])
        assert result["conductivity"].at(0.3, [0.2, 0.3]) == pytest.approx([10, 2])
        # The stress is uniform: the lid's speed over the integral of 1 + T.
        stress = result["viscosity"][0, 6:-1] * result["shear_rate"][0, 6:-1]
        assert stress == pytest.approx(1 / (0.75 + 0.75**3), rel=2e-3)


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_shear_rate_counts_stretching_and_shear_but_no_rotation(tmp_path, ndim):
    sample = mpilr.StokesSolver([4] * ndim).sample
    formulas = {"u": "2*x + 5*y", "v": "-2*y - 2*x", "w": "12*y"}
    mpilr.save(tmp_path / "a.h5", {c: sample(formulas[c], c) for c in "uvw"[:ndim]})
    with mpilr.open(tmp_path / "a.h5") as result:
        np.testing.assert_allclose(result["shear_rate"][...], {2: 5, 3: 13}[ndim])


def test_the_report_has_the_heat_as_poissons_has_it(heated, poisson):
    ours, theirs = reported_numbers(heated)["heat"], reported_numbers(poisson)
    assert ours["balance"] == pytest.approx(theirs["balance"], abs=1e-8)
    assert ours["regions"]["foam"]["mean"] is None
    for key in ("mean", "max", "argmax", "flux", "source", "volume"):
        assert ours["regions"]["chip"][key] == pytest.approx(theirs["regions"]["chip"][key])


def test_solve_and_info_print_the_heat_and_the_rayleigh_number(tmp_path):
    settings = ["--set", "grid.cells=[8,8]", "--set", "parameters.rayleigh=1e-3"]
    case, output = ROOT / "input" / "heated-cavity.toml", tmp_path / "a.h5"
    printed = run("solve", case, "-o", output, *settings).stdout
    assert "Rayleigh number: 0.001\n  heat out: xmin -1, xmax 1, ymin 0, ymax 0" in printed
    with mpilr.open(output) as result:
        lines = dict(inspect._description(result))
    assert lines["Rayleigh"].startswith("0.001 (stages: ") and "stages" not in lines["Reynolds"]
    assert lines["heat out"] == "xmin -1, xmax 1, ymin 0, ymax 0"
    assert lines["balance"].startswith("sources 0,")
    numbers = json.loads(run("info", DATA / "heated-v1.h5", "--json").stdout)
    assert numbers["heat"]["regions"]["wall"]["flux"] == pytest.approx(3)


def test_the_overview_shows_the_temperature_in_solids_and_the_viscosity_on_a_log_scale(path):
    panels = {panel.get_title(): panel for panel in mpilr.plot(path).axes}
    assert next(iter(panels)) == "temperature"
    temperature, viscosity = (panels[name].images[-1] for name in ("temperature", "viscosity"))
    assert np.ma.getmaskarray(temperature.get_array()).mean() == pytest.approx(1 / 32, rel=0.02)
    assert isinstance(viscosity.norm, LogNorm)
    assert viscosity.norm.vmin == pytest.approx(100 ** (-1.9375 / 2))


def test_an_export_has_the_heat(path, poisson, tmp_path):
    with mpilr.open(path) as result:
        export(result, tmp_path / "a.vtkhdf", result.box, None)
    with h5py.File(tmp_path / "a.vtkhdf") as file:
        points, cells = file["VTKHDF/PointData"], file["VTKHDF/CellData"]
        assert {"velocity", "T", "T_gradient", "viscosity", "shear_rate"} < set(points)
        expected = poisson["heat_flux_x"].on_grid(np.linspace(0, 2, 17), np.linspace(0, 1, 9))
        np.testing.assert_allclose(points["heat_flux"][..., 0].T, expected, atol=1e-7)
        assert [cells[name][()].sum() for name in ("left_out", "T_left_out")] == [12, 4]
        assert cells["conductivity_x"][0, 4] == 5


def test_xarray_has_the_heat(path, poisson):
    with pytest.importorskip("xarray").open_dataset(path, engine="mpilr") as dataset:
        assert dataset["heat_flux_x"].dims == ("x_node", "y")
        mean = dataset["T"].where(~dataset["T_left_out"]).mean()
        assert float(mean) == pytest.approx(poisson["u"].mean())
        assert int(dataset["left_out"].sum()) == 12


def test_a_study_extrapolates_the_temperature_and_its_fluxes(tmp_path):
    """A uniform stream, from a cold face to a warm one."""
    (tmp_path / "a.toml").write_text("""
        equation = "stokes"
        grid.cells = [64, 16]
        boundary.default = { velocity = [1, 0] }
        temperature.boundary = { default.neumann = 0, xmin.dirichlet = 0, xmax.dirichlet = 1 }
        regions.half.box = [[0.5, 1], [0, 1]]
        exact.T = "(exp(x) - 1) / (e - 1)"
    """)
    printed = run("study", tmp_path / "a.toml", "--csv").stdout
    rows = {row["number"]: row for row in csv.DictReader(io.StringIO(printed))}
    expected = {
        "xmin heat flux": 1 / (np.e - 1),
        "T mean": (np.e - 2) / (np.e - 1),
        "half T mean": (2 * np.e - 2 * np.e**0.5 - 1) / (np.e - 1),
        "T error": 0,
    }
    assert {name: float(rows[name]["limit"]) for name in expected} == pytest.approx(
        expected, abs=1e-5
    )
    assert float(rows["xmax flux"]["64x16"]) == pytest.approx(1)


def test_the_edges_in_a_law_and_in_the_temperatures_data_are_seen():
    spot = "(x > 0.5) * (x < 0.55)"
    faces = CAVITY["temperature"]["boundary"] | {"ymin": {"dirichlet": spot}}
    document = CAVITY | {
        "viscosity": f"exp(-T * {spot}) + (T > 0.5)",
        "buoyancy": [0, spot],
        "temperature": {"f": spot, "conductivity": f"1 + {spot}", "boundary": faces},
    }
    note_unresolved_features(plan_within_memory(SERIAL, load_case(SERIAL, document)), seen := Run())
    assert {note.partition(": the grid misses")[0] for note in seen.notes} == {
        "viscosity",
        "buoyancy[1]",
        "temperature.f",
        "temperature.conductivity",
        "temperature.boundary.ymin.dirichlet",
    }
    layered = CAVITY | {"viscosity": "exp(-T * (x > 0.2))", "grid": {"cells": [80, 80]}}
    assert all(cells[0] % 5 == 0 for cells in ladder(load_case(SERIAL, layered)).grids)


def test_a_checkpoint_resumes_with_its_temperature(cavity, tmp_path):
    case, checkpoint = load_case(SERIAL, CAVITY), tmp_path / "a.checkpoint.h5"

    class Saving(Run):
        def safe_point(self, state, is_before_long_call=False):
            if len(self.history) == cavity.iterations - 1:
                write_checkpoint(SERIAL, checkpoint, case, state())

    solved(plan_within_memory(SERIAL, case), Saving())
    summary = checkpoint_summary(checkpoint)
    assert "T" in summary["fields"] and "rayleigh_stages" in summary
    (resumed := Run()).resume(read_checkpoint(SERIAL, checkpoint, case))
    solution = solved(plan_within_memory(SERIAL, case), resumed)
    assert distance(arrays(solution), arrays(cavity)) < 1e-7
    assert solution.attrs["rayleigh_stages"] == cavity.attrs["rayleigh_stages"]


@pytest.mark.parametrize("kind", ["solution", "file", "by name"])
def test_an_earlier_result_is_a_first_guess_with_its_temperature(cavity, tmp_path, kind):
    cavity.save(file := tmp_path / "a.h5")
    guess = {
        "solution": {"solver": {"initial": cavity}},
        "file": {"solver": {"initial": {"file": file}}},
        "by name": {"initial": {"velocity": {"file": file}, "T": {"file": file, "field": "T"}}},
    }
    solution = mpilr.solve(CAVITY | guess[kind])
    assert set(tomllib.loads(solution.case)["initial"]) == {"velocity", "T"}
    assert solution.attrs["rayleigh_stages"] == pytest.approx([300])
    assert distance(arrays(solution), arrays(cavity)) < 1e-7


def test_a_stokes_solver_takes_a_viscosity_that_varies():
    faces = {"default": "periodic", "ymin": "no-slip", "ymax": {"velocity": [1, 0]}}
    solver = mpilr.StokesSolver([4, 8], boundary=faces, viscosity="1 + 2 * (y > 0.5)")
    assert solver.solve()["shear_rate"].at(0.5, [0.25, 0.75]) == pytest.approx([1.5, 0.5])
    solver = mpilr.StokesSolver([4, 8], boundary=faces, viscosity="1 + shear_rate")
    for _ in range(2):
        assert solver.solve()["viscosity"].mean() == pytest.approx(2)
    with pytest.raises(mpilr.InputError, match="viscosity"):
        mpilr.StokesSolver([4, 8], viscosity="1 + T")
