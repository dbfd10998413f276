"""`mpilr study`, against closed forms."""

import csv
import io
import math

import numpy as np
import pytest
from commands import CAVITY, cells, run

from mpilr.case.document.load import load_case
from mpilr.cli.arguments import parse
from mpilr.cli.interrupts import Interrupts
from mpilr.cli.study import solves
from mpilr.cli.study.command import study
from mpilr.cli.study.extrapolation import trend
from mpilr.cli.study.grids import ladder
from mpilr.errors import InputError, NotConverged, Stopped

# u = sin(pi x) sin(pi y), times the height.
HILL = """
equation = "poisson"
grid.cells = [50, 50]
parameters.height = 1
source.f = "height * 2 * pi^2 * sin(pi*x) * sin(pi*y)"
"""
COUNTS = np.array([20, 30, 70, 160])


@pytest.fixture
def hill(tmp_path):
    (path := tmp_path / "hill.toml").write_text(HILL)
    return path


def rows_of(text):
    return {next(iter(row.values())): row for row in csv.DictReader(io.StringIO(text))}


@pytest.fixture
def studied(comm, capsys):
    """Runs a study in this process, and returns (its rows by their first entry, its notes)."""

    def call(*words, interrupts=None):
        options = parse(["study", "--csv", *map(str, words)])
        study(comm, options, interrupts or Interrupts(0.0, listen=False))
        printed = capsys.readouterr()
        return rows_of(printed.out), printed.err

    return call


def assert_limit(row, exact, within):
    assert row["verdict"] == "converges"
    assert abs(float(row["limit"]) - exact) <= float(row["uncertainty"]) <= within


@pytest.mark.parametrize("order", [2 / 3, 1, 4 / 3, 2, 4])
def test_a_power_law_gives_its_order_and_limit_at_any_ratios(order):
    found = trend(COUNTS, 7 - 3.0 * COUNTS ** -float(order), 1e-15)
    assert found[:3] == ("converges", pytest.approx(order), pytest.approx(7, abs=1e-9))


@pytest.mark.parametrize(
    ("values", "verdict"),
    [
        ([1e-10, -3e-10, 0, 2e-10], "zero"),
        (5 + np.array([1e-10, -3e-10, 0, 2e-10]), "unchanged"),
        ([5.001, 5 + 1e-8, 5, 5 + 1e-10], "unchanged"),
        ([1, 1.1, 1.05, 1.06], "oscillates"),
        (np.log(COUNTS), "grows"),
        (np.sqrt(COUNTS), "grows"),
        (np.log(COUNTS) - 1000 / COUNTS, "irregular"),
        (1 + (20 / COUNTS) ** 7, "irregular"),
        ([1, 2, 3, 3], "irregular"),
        (1 / COUNTS + 30 / COUNTS**2, "irregular"),
    ],
)
def test_no_other_sequence_gets_a_limit(values, verdict):
    assert trend(COUNTS, values, 1e-9) == (verdict, None, None, None)


@pytest.mark.parametrize(
    ("counts", "edges", "finest"),
    [
        ([97, 97], [], [97, 97]),
        ([400, 2], [], [400, 8]),
        ([1024, 1024], [0.3, 0.65], [1024, 1020]),
        ([4000, 4000, 1660], [32 / 83, 33 / 83], [4000, 4000, 1660]),
        ([200, 200, 83], [32 / 83, 33 / 83], [200, 200, 332]),
    ],
)
def test_the_grids_are_alike_and_keep_every_edge(comm, counts, edges, finest):
    box = [[0, 1]] * (len(counts) - 1) + [edges or [0, 1]]
    case = {"equation": "poisson", "grid": {"cells": counts}, "regions": {"layer": {"box": box}}}
    found = ladder(load_case(comm, case))
    grids = np.array(found.grids)
    assert not found.obstacle
    assert (np.diff(grids, axis=0) > 0).all()
    assert grids / grids[0] == pytest.approx(np.outer(grids[:, 0] / grids[0, 0], grids[0] > 0))
    faces = np.outer(grids[:, -1], edges)
    assert faces == pytest.approx(faces.round())
    assert grids[-1] == pytest.approx(finest, rel=0.07)
    assert bool(found.note) == (list(grids[-1]) != counts)


def test_the_limits_are_the_closed_forms(studied, hill):
    rows, _ = studied(hill, *cells(100, 100))
    for name, exact in [("u mean", 4 / math.pi**2), ("u max", 1), ("xmin flux", 2)]:
        assert_limit(rows[name], exact, 1e-4)
        assert float(rows[name]["order"]) == pytest.approx(2, abs=0.02)


def test_a_layer_that_the_grid_resizes_does_not_spoil_the_limit(studied, hill):
    walls = ["boundary.default={neumann=0}", "boundary.xmin={dirichlet=0}", "source.f=0.3<x<0.4"]
    rows, notes = studied(hill, *cells(128, 128), *(f"--set={wall}" for wall in walls))
    assert "edge inside a cell" in notes
    assert float(rows["xmin flux"]["128x128"]) == pytest.approx(13 / 128)
    assert rows["xmin flux"]["verdict"] == "unchanged"
    assert rows["ymin flux"]["verdict"] == "zero"
    moments = [(0.4**n - 0.3**n) / n for n in (2, 3)]
    assert_limit(rows["u mean"], moments[0] - moments[1] / 2, 1e-6)


def test_a_layer_one_cell_thick_is_refined(studied, hill):
    """All of its heat crosses the two fifths of the box below it."""
    layer = "regions.u={box=[[0,1],[0.4,0.42]], conductivity=0.01, total=3}"
    walls = ["boundary.default={neumann=0}", "boundary.ymin={dirichlet=0}", "source.f=0"]
    rows, notes = studied(hill, *(f"--set={setting}" for setting in [layer, *walls]))
    assert "finer" in notes
    assert_limit(rows["region u mean"], 3 * (0.4 + 0.02 / 0.01 / 3), 0.01)
    assert float(rows["region u flux"]["50x50"]) == pytest.approx(3)


@pytest.mark.parametrize(
    ("source", "cause"), [("hypot(x - 0.5, y - 0.5) < 0.3", "curved"), ("x < 1/pi", "x = 0.31831")]
)
def test_an_edge_that_no_grid_fits_withholds_every_limit(studied, hill, source, cause):
    rows, notes = studied(hill, "--set", f"source.f={source}")
    assert {(row["verdict"], row["limit"]) for row in rows.values()} == {("withheld", "")}
    assert cause in notes


def test_an_array_is_refused_where_it_cannot_fit(studied, hill, monkeypatch):
    monkeypatch.setattr(solves, "solved", None)
    np.save(hill.with_name("f.npy"), np.ones((50, 50)))
    words = [hill, "--set", 'source.f={file="f.npy"}']
    with pytest.raises(InputError, match=r"source\.f: .* fits one grid only"):
        studied(*words)
    with pytest.raises(InputError, match=r"^grid.cells=\[40,40\]: source\.f"):
        studied(*words, "--vary", "grid.cells=[50,50],[40,40]")


def test_a_sweep_has_a_row_for_each_value(studied, hill):
    rows, _ = studied(hill, "--vary", "parameters.height=-1, max(2,3),'0.5'")
    fluxes = {value: float(row["ymax flux"]) for value, row in rows.items()}
    assert fluxes == pytest.approx({"-1": -2, "max(2,3)": 6, "'0.5'": 1}, rel=1e-3)


@pytest.mark.parametrize(
    "variation", ["height", "a=1,,2", "a=[1,2", "=1,2", "a=1,1", "parameters.heigth=1,2", "a=1,2"]
)
def test_a_bad_variation_is_refused(studied, hill, variation):
    with pytest.raises(InputError):
        studied(hill, "--vary", variation)


def test_a_grid_that_fails_leaves_no_limit(studied, capsys):
    with pytest.raises(NotConverged, match="64x64"):
        studied(CAVITY, *cells(64, 64), "--set", "solver.max_rank=11")
    rows = rows_of(capsys.readouterr().out)
    assert {(row["verdict"], row["64x64"]) for row in rows.values()} == {("withheld", "")}


def test_a_signal_keeps_the_finished_solves(studied, hill, capsys, monkeypatch):
    interrupts, numbers_of = Interrupts(0.0, listen=False), solves.numbers_of

    def signalled(*arguments):
        numbers = numbers_of(*arguments)
        interrupts.received = "SIGTERM"
        return numbers

    monkeypatch.setattr(solves, "numbers_of", signalled)
    with pytest.raises(Stopped, match="after 1 of 2"):
        studied(hill, "--vary", "parameters.height=1,2", interrupts=interrupts)
    rows = rows_of(capsys.readouterr().out).values()
    assert [row["status"] for row in rows] == ["converged", "stopped"]


@pytest.mark.commands
def test_two_processes_print_one_table_and_outlive_a_failure():
    words = ["study", CAVITY, *cells(32, 32), "--vary", "solver.max_rank=2,100"]
    done = run(*words, ranks=2, code=3)
    assert [line.split() for line in done.stdout.splitlines() if "status" in line] == [
        ["status", "not-converged", "converged"]
    ]
    assert done.stderr.count("solver.max_rank=2: not converged") == 1
