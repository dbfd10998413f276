"""Regions in files, `mpilr info`, pictures and exports."""

import json
import shutil
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from commands import run
from matplotlib.colors import LogNorm
from test_pictures import sines_off_course

import mpilr
from mpilr.cli.main import main

STORED = Path(__file__).parent / "data" / "regions-v1.h5"
NAMES = ["die", "void", "air / 20 °C", "core"]


def cells_of(name):
    """As the stored file's case gives them."""
    x, y = np.meshgrid((np.arange(16) + 0.5) / 8, (np.arange(8) + 0.5) / 8, indexing="ij")
    with mpilr.open(STORED) as result:
        (x0, x1), (y0, y1) = tomllib.loads(result.case)["regions"][name]["box"]
    return (x0 < x) & (x < x1) & (y0 < y) & (y < y1)


def test_a_stored_file_reads_with_h5py_as_the_manual_says(capsys):
    with h5py.File(STORED) as file:
        u, die = file["fields/u"], file["medium/regions/0"]
        entries = u["factor_x"][:] @ u["core"][:] @ u["factor_y"][:].T
        mask = die["values"][:].repeat(np.diff(die["cuts_x"]), 0).repeat(np.diff(die["cuts_y"]), 1)
    assert (mask == cells_of("die")).all()
    assert main(["info", str(STORED), "--json"]) == 0
    numbers = json.loads(capsys.readouterr().out)
    assert list(numbers["regions"]) == NAMES
    assert numbers["regions"]["die"]["max"] == pytest.approx(entries[mask == 1].max())
    assert numbers["regions"]["void"]["max"] is None
    balance = numbers["balance"]
    assert balance["source"] + balance["supplied"] == pytest.approx(sum(numbers["fluxes"].values()))
    assert main(["info", str(STORED)]) == 0
    assert "region     air / 20 °C: held at 20; flux out -" in capsys.readouterr().out


def test_cuts_that_do_not_fit_are_damage(tmp_path):
    path = shutil.copy(STORED, tmp_path)
    with h5py.File(path, "r+") as file:
        file["medium/regions/0/cuts_x"][1] = 99
    with pytest.raises(mpilr.InputError, match="damaged"):
        mpilr.open(path)


def test_exports_carry_the_regions(tmp_path):
    assert main(["export", str(STORED), "-o", str(tmp_path / "a.vtkhdf")]) == 0
    with h5py.File(tmp_path / "a.vtkhdf") as file:
        cells = {name: array[:].T for name, array in file["VTKHDF/CellData"].items()}
        assert file["VTKHDF/PointData/heat_flux"].shape == (9, 17, 3)
    assert (cells["region_air %2F 20 °C"] == cells_of(NAMES[2])).all()
    assert (cells["region"][cells_of("core")] == 4).all()
    assert (cells["left_out"] == cells_of("void")).all()
    assert (cells["conductivity_x"][cells_of("die")] == 100).all()
    with xarray.open_dataset(STORED, engine="mpilr") as dataset, mpilr.open(STORED) as result:
        assert list(dataset["region"].values) == NAMES
        die = dataset["u"].where(dataset["regions"].sel(region="die"))
        assert float(die.mean()) == pytest.approx(result["u"].mean("die"))
        assert float(dataset["u"].where(~dataset["left_out"]).min()) == pytest.approx(20)


def test_pictures_show_materials_unsmeared_and_leave_out_insulators():
    (panel,) = mpilr.plot(STORED, "conductivity").axes
    assert isinstance(panel.images[0].norm, LogNorm)
    assert set(panel.images[0].get_array().compressed()) == {1, 60}
    (outlines,) = panel.collections
    assert [[0.25, 0.25], [0.75, 0.25]] in [line.tolist() for line in outlines.get_segments()]
    with mpilr.open(STORED) as result:
        (panel,) = mpilr.plot(result["u"] + 1, "field").axes
    assert panel.images[-1].get_array().min() == pytest.approx(21)


def test_lines_follow_the_heat_flux_and_not_the_gradient():
    case = {
        "equation": "poisson",
        "conductivity": [4, 1],
        "grid": {"cells": [8, 8]},
        "regions": {"all": {"box": [[0, 1], [0, 1]]}},
        "boundary": {"default": {"dirichlet": "x + y"}},
    }
    (panel,) = mpilr.plot(mpilr.solve(case), "heat_flux").axes
    assert sines_off_course(panel, lambda x, y: (-4, -1)).max() < 0.01


@pytest.mark.commands
def test_check_draws_the_geometry(tmp_path):

    (case := tmp_path / "a.toml").write_text(
        'equation = "poisson"\ngrid.cells = [12, 12]\n'
        'regions.ball = { where = "x^2 + y^2 < 0.5", conductivity = 50 }\n'
    )
    run("check", case, "--plot", tmp_path / "a.svg")
    assert "ball" in (tmp_path / "a.svg").read_text()
