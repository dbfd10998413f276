"""Features that the grid misses or resizes get a note, with cell counts that fit."""

import json
import re
import tomllib

import numpy as np
import pytest
from commands import ROOT

import mpilr
from mpilr.case.document.load import load_case
from mpilr.case.formulas.expression import evaluate
from mpilr.case.formulas.intervals import Interval, bounds
from mpilr.case.formulas.parser import parse
from mpilr.control.run import Run
from mpilr.driver.planning import Plan
from mpilr.driver.resolution import note_unresolved_features
from mpilr.parallel.launch import communicator
from mpilr.parallel.machine import FreeMemory


def notes(case):
    comm, run = communicator(), Run()
    note_unresolved_features(Plan(comm, load_case(comm, case), FreeMemory()), run)
    return "\n".join(run.notes)


def on_cells(case, cells):
    return case | {"grid": case["grid"] | {"cells": cells}}


def as_advised(case, text):
    return on_cells(case, json.loads(re.search(r"grid.cells = (\[.*?\]) would fit", text)[1]))


def heated(f, cells=(100, 100)):
    return {"equation": "poisson", "grid": {"cells": list(cells)}, "source": {"f": f}}


@pytest.mark.many_ranks
def test_a_thin_source_is_named_and_the_advised_grid_keeps_its_watts():
    case = {
        "equation": "poisson",
        "conductivity": 130,
        "grid": {"cells": [4, 4, 64], "box": [[0, 0.01], [0, 0.01], [0, 4.15e-3]]},
        "source": {"f": "(1.6e-3 < z < 1.65e-3) * 50 / (1e-4 * 50e-6)"},
        "boundary": {"default": {"neumann": 0}, "zmax": {"robin": {"transfer": 5000}}},
        "solver": {"method": "cross"},  # Else a note says that so small a grid was solved whole.
    }
    text = mpilr.solve(case).attrs["notes"]
    assert "source.f: the grid misses the layer 0.0016 < z < 0.00165" in text
    solution = mpilr.solve(as_advised(case, text))
    assert solution.flux("zmax") == pytest.approx(50)
    assert not solution.attrs["notes"]


def test_a_thin_joint_is_named_and_the_advised_grid_keeps_its_resistance():
    case = {
        "equation": "poisson",
        "conductivity": "where(0.05 < x < 0.0501, 0.5, 340)",
        "grid": {"cells": [100, 4], "box": [[0, 0.1], [0, 0.003]]},
        "boundary": {
            "default": {"neumann": 0},
            "xmin": {"dirichlet": 850},
            "xmax": {"dirichlet": 0},
        },
    }
    text = mpilr.solve(case).attrs["notes"]
    assert "conductivity: the grid misses the layer 0.05 < x < 0.0501" in text
    flux = mpilr.solve(as_advised(case, text)).flux("xmax")
    assert flux == pytest.approx(850 * 0.003 / (0.0999 / 340 + 0.0001 / 0.5))


@pytest.mark.parametrize("path", sorted(ROOT.glob("input/*.toml")), ids=lambda path: path.stem)
def test_the_examples_fit_their_grids(path):
    assert not notes(tomllib.loads(path.read_text()))


@pytest.mark.parametrize("seed", range(30))
def test_a_random_block_is_noted_just_if_counting_its_cells_shows_a_change(seed):
    random = np.random.default_rng(seed)
    cells = random.integers(20, 400, 2 + seed % 2).tolist()
    ends = np.sort(random.uniform(0.05, 0.95, (len(cells), 2))).round(4)
    f = " and ".join(f"{low} < {x} < {high}" for x, (low, high) in zip("xyz", ends, strict=False))

    def worst_change(counts):
        centres = [(np.arange(n) + 0.5) / n for n in counts]
        pairs = zip(centres, ends, strict=True)
        ratios = [np.mean((low < x) & (x < high)) / (high - low) for x, (low, high) in pairs]
        return np.abs(np.array([*ratios, np.prod(ratios)]) - 1).max()

    text = notes(heated(f, cells))
    assert bool(text) == (worst_change(cells) > 0.02)
    if text:
        assert worst_change(as_advised(heated(f, cells), text)["grid"]["cells"]) <= 0.02


@pytest.mark.parametrize(
    ("f", "finding"),
    [
        ("abs(x - 0.3) < 1e-6", "misses the layer 0.299999 < x < 0.300001"),
        ("(y - 0.3)^2 < 1e-8", "misses the layer 0.2999 < y < 0.3001"),
        ("heaviside(x - 0.3) - heaviside(x - 0.301)", "misses the layer 0.3 < x < 0.301"),
        ("mod(x, 0.1) < 0.001", "misses the layer"),
        ("sin(40*x) > 0.99", "misses the layer"),
        ("0.304 < x < 0.306", "the layer 0.304 < x < 0.306 5 times as large"),
        ("0.1 < x < 0.403 and 0.1 < y < 0.304", "the block 0.1 < x < 0.403, 0.1 < y < 0.304 2.9"),
        ("hypot(x - 0.5, y - 0.5) < 1e-3", "misses the shape within 0.499 < x < 0.501"),
        ("hypot(x - 0.5, y - 0.5) > 1e-3", "misses the shape within 0.499 < x < 0.501"),
        ("hypot(x - 0.3, y - 0.5) < 0.03", "0.47 < y < 0.53 13.2 % larger"),  # 32 cells for 9π
        ("x > 0.5 and y > 0.5 and x + y < 1.004", "misses the shape within 0.5 < x < 0.504"),
        ("where(hypot(x-.5, y-.5) < .1, 2, where(hypot(x-.5, y-.5) < .1002, 5, 1))", "misses"),
    ],
)
def test_however_a_feature_is_written(f, finding):
    text = notes(heated(f))
    assert finding in text
    assert not notes(as_advised(heated(f), text))


@pytest.mark.parametrize(
    "f",
    [
        "hypot(x - 0.4, y - 0.5) < 0.3",
        "x + y < 1.1003",
        "x > 0 and y <= 1",
        "(x < 0.5) + 2 * (x >= 0.5)",
        "(x - 0.104) * (x > 0.104)",
        "1 + (0.1 < x < 0.3 and y < 0.3) + (0.3001 < x < 0.6001 and y > 0.5)",
    ],
)
def test_what_the_grid_holds_gets_no_note(f):
    assert not notes(heated(f))


def test_faces_forces_and_drags_are_judged_on_their_own_points():
    case = {
        "equation": "stokes",
        "shift": "100 * (1 - (0.5 < y < 0.503))",
        "grid": {"cells": [100, 100]},
        "source": {"force": ["0.304 < x < 0.306", "0.3 < x < 0.31"]},
        "boundary": {"xmin": {"velocity": ["0.2 < y < 0.202", 0]}, "xmax": {"pressure": 0}},
    }
    keys = [line.split(": the grid misses")[0] for line in notes(case).splitlines()]
    assert keys == ["source.force[0]", "shift", "boundary.xmin.velocity[0]"]


@pytest.mark.parametrize(
    "text",
    [
        "x*y - x/(y - 0.3) + 1/3",
        "sin(9*x) * cos(7*y) + tan(x)",
        "x^2 + y^3 + abs(x)^0.5 + 2^y + x^-2 + y^-1 + abs(y)^x",
        "where(x < y, exp(x), -erfc(y)) + mod(3*x, 0.7) + hypot(x, y) + max(x, y, 0.1)",
        "(x < 0.2 or not y >= 0.1) + 2*(x and y > 0) + 4*(floor(x) == ceil(y)) + sign(x*y)",
        "atan2(y, x)",
    ],
)
def test_bounds_hold_every_value_in_their_box(random, text):
    node, low = parse(text, 2), random.uniform(-1, 1, (2, 2000))
    sides = 10 ** random.uniform(-4, 0, low.shape)
    least, most = bounds(node, list(map(Interval, low, low + sides)))
    values = evaluate(node, low[:, None] + sides[:, None] * random.random((2, 20, 2000)))
    assert ((least <= values) & (values <= most)).all()


@pytest.mark.parametrize(
    "f",
    [
        "(hypot(x - 0.5, y - 0.5) < 0.3001) - (hypot(x - 0.5, y - 0.5) < 0.3)",
        "heaviside(x - y - 0.004) - heaviside(x - y - 0.005)",
        "abs(atan2(y - 0.5, x - 0.5)) < 0.001",
    ],
)
def test_shells_and_wedges_that_the_grid_misses(f):
    assert mpilr.PoissonSolver([64, 64]).sample(f).norm() == 0
    assert "the grid misses" in notes(heated(f, (64, 64)))


def test_a_lattice_of_a_hundred_million_spheres_is_judged_by_a_sample():
    f = " + ".join(f"(mod({x}, 0.002) - 0.001)^2" for x in "xyz") + " < 3e-7"
    assert "source.f: the grid" in notes(heated(f, (16, 16, 16)))
