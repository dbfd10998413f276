"""Solids and images: published values, sweeps, bad input, and what a user sees of them."""

import json
import re
import sys
import tomllib

import numpy as np
import pytest
import solids
from assembled import FACES
from assemblies import Assembly, assert_solves
from cases import arrays, distance, with_solver
from commands import MPIEXEC, ROOT, execute, run

import mpilr

BAFFLE = {
    "equation": "stokes",
    "grid": {"cells": [64, 32], "box": [[0, 2], [0, 1]]},
    "regions": {
        "plate": {"where": "(1 < x < 1.0625) * (y < 0.75)", "solid": True},
        "gap": {"box": [[1, 1.0625], [0.75, 1]]},
    },
    "boundary": {"xmin": {"velocity": ["6*y*(1 - y)", 0]}, "xmax": {"pressure": 0}},
    "solver": {"tolerance": 1e-6},
}


def array_of(shape, cells, ndim):
    """One of many in a periodic box, under a unit gradient of the pressure."""
    return {
        "equation": "stokes",
        "grid": {"cells": [cells] * ndim, "box": [[-0.5, 0.5]] * ndim},
        "regions": {"body": {"where": shape, "solid": True}},
        "source": {"force": [1] + [0] * (ndim - 1)},
        "boundary": {"default": "periodic"},
        "solver": {"tolerance": 1e-5},
    }


def test_an_array_of_cylinders_has_the_drag_of_sangani_and_acrivos():
    flow = mpilr.solve(array_of("x^2 + y^2 < 0.2 / pi", 48, 2))
    assert 1 / flow["u"].mean() == pytest.approx(51.53, rel=0.005)
    assert flow.force("body") == pytest.approx((0.8, 0), abs=1e-3)


@pytest.mark.sweep
def test_an_array_of_spheres_has_the_drag_of_zick_and_homsy():
    radius = (3 * 0.125 / 4 / np.pi) ** (1 / 3)
    flow = mpilr.solve(array_of(f"x^2 + y^2 + z^2 < {radius}^2", 32, 3))
    assert 1 / (6 * np.pi * radius * flow["u"].mean()) == pytest.approx(4.292, rel=0.005)


def test_a_curved_wall_is_of_second_order():
    """Between two cylinders at rest, a force drives the swirl `(r - 0.3) (0.9 - r)`."""
    errors, push = [], "(3 - 0.27 / (x^2 + y^2)) / hypot(x, y)"
    for cells in (24, 64):
        case = {
            "equation": "stokes",
            "grid": {"cells": [cells] * 2, "box": [[-1.01, 1], [-1, 1.02]]},
            "regions": {"walls": {"where": "not 0.3 < hypot(x, y) < 0.9", "solid": True}},
            "source": {"force": [f"-y * {push}", f"x * {push}"]},
        }
        u = mpilr.solve(case)["u"]
        x, y = np.meshgrid(*u.coordinates, indexing="ij")
        r = np.hypot(x, y)
        errors.append((u[...] + y / r * (r - 0.3) * (0.9 - r))[abs(r - 0.6) < 0.2].std())
    assert errors[0] / errors[1] > (64 / 24) ** 1.8


@pytest.mark.parametrize("method", ["subspace", "full"])
def test_nothing_passes_through_a_baffle(method):
    flow = mpilr.solve(with_solver(BAFFLE, method=method))
    assert flow["speed"].max("plate") == 0
    assert flow["u"].integral("gap") / 0.0625 == pytest.approx(-flow.flux("xmin"), rel=1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(8))
def test_boxes_in_low_rank_equal_the_whole_grid_where_the_bases_are_far_from_complete(seed):
    random = np.random.default_rng(seed)
    case, _ = solids.sound_solids(random, [8, 8], 16, "boxes")
    case["grid"]["cells"] = [10 * n for n in case["grid"]["cells"]]
    found = mpilr.solve(with_solver(case, tolerance=1e-6, method="subspace"))
    exact = mpilr.solve(with_solver(case, method="full"))
    assert distance(arrays(found), arrays(exact)) < 1e-5
    names = [name for name, region in case["regions"].items() if region.get("solid")]
    forces = [np.array(list(map(flow.force, names))) for flow in (found, exact)]
    assert forces[0] == pytest.approx(forces[1], abs=1e-5 * np.abs(forces[1]).max())


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    ("kind", "method"), [("boxes", "subspace"), ("balls", "full"), ("image", "full")]
)
def test_random_solids(seed, kind, method):
    assert solids.solids_miss(seed, kind, (24, 8), method=method)[0] < 10


@pytest.mark.sweep
@pytest.mark.parametrize("weak", [1e-6, 0])
@pytest.mark.parametrize("cells", [(300, 290), (24, 22, 20)])
def test_the_promise_holds_on_a_random_image(cells, weak, random):
    faces = {name: {"neumann": 0} for pair in FACES[1 : len(cells)] for name in pair}
    case = {
        "equation": "poisson",
        "conductivity": np.where(random.random(cells) < 0.65, 1.0, weak),
        "grid": {"cells": list(cells)},
        "boundary": {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}} | faces,
        "solver": {"tolerance": 1e-6},
    }
    assert_solves(case, Assembly(case))


@pytest.mark.parametrize("method", ["subspace", "full"])
def test_a_start_up_with_inertia_settles_on_the_steady_force(method):
    case = BAFFLE | {"equation": "navier-stokes", "density": 5, "solver": {"method": method}}
    case |= {"grid": {"cells": [32, 8], "box": [[0, 2], [0, 1]]}}
    case["boundary"] = BAFFLE["boundary"] | {"xmax": {"pressure": 300}}
    run_in_time = mpilr.solve(case | {"time": {"end": 2, "snapshots": 1, "tolerance": 1e-3}})
    steady = mpilr.solve(case).force("plate")
    assert run_in_time.force("plate") == pytest.approx(steady, rel=1e-3)
    assert run_in_time.series["plate force_x"][-1] == pytest.approx(steady[0], rel=1e-3)
    assert run_in_time.series["plate force_y"][-2] == pytest.approx(steady[1], rel=1e-3)
    assert run_in_time.series["xmax flux"] == pytest.approx(-run_in_time.series["xmin flux"])


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ({"solid": "yes"}, "regions.plate.solid: expected true or false"),
        ({"dirichlet": 0}, 'regions.plate.dirichlet: unknown key; .* "poisson"'),
        ({"force": 3}, "regions.plate.force: expected a list of 2"),
        ({"shift": "-x"}, "regions.plate.shift: must not be negative"),
        ({"where": "x > 3"}, "regions.plate: this region holds no cell"),
        ({"where": 1}, "the solids fill the whole box"),
    ],
)
def test_bad_regions_are_refused(region, message):
    with pytest.raises(mpilr.InputError, match=message):
        mpilr.solve(BAFFLE | {"regions": {"plate": BAFFLE["regions"]["plate"] | region}})


def test_only_a_solid_has_a_force():
    with pytest.raises(mpilr.InputError, match="region 'gap' is not solid"):
        mpilr.solve(BAFFLE).force("gap")
    with pytest.raises(mpilr.InputError, match="there is no solid here"):
        mpilr.solve(BAFFLE | {"regions": {}}).force("plate")


@pytest.mark.parametrize("method", ["subspace", "full"])
def test_a_result_file_answers_as_the_solution_does(method, solved):
    case = with_solver(BAFFLE, method=method)
    result, solution = solved(case), mpilr.solve(case)
    assert result.regions == ["plate", "gap"]
    assert result.force("plate") == pytest.approx(solution.force("plate"))
    assert result["p"].mean() == pytest.approx(solution["p"][...].sum() / (64 * 32 - 2 * 24))
    assert result["u"].mean() == pytest.approx(-result.flux("xmin"), rel=1e-6)
    # Beside a solid, the pressure is not drawn towards the zeros inside it.
    assert result["p"].at(0.9999, 0.5) == pytest.approx(result["p"].at(0.99, 0.5), rel=0.01)
    assert result["vorticity"].min("gap") < 0 < result["vorticity"].max("gap")


def test_a_file_gives_the_gradient_at_a_curved_electrode(solved):
    regions = {
        "wire": {"where": "hypot(x, y) < 0.3", "dirichlet": 0},
        "shield": {"where": "hypot(x, y) > 0.9", "dirichlet": "log(3)"},
    }
    grid = {"cells": [64, 64], "box": [[-1, 1]] * 2}
    faces = {"default": {"neumann": 0}}
    result = solved({"equation": "poisson", "grid": grid, "regions": regions, "boundary": faces})
    assert 0.93 / 0.3 < result["gradient"].max() < 1.01 / 0.3


def test_a_contact_on_a_curved_surface_gets_a_note():
    regions = {"rod": {"where": "hypot(x, y) < 0.6", "contact": 2}}
    case = {"equation": "poisson", "grid": {"cells": [8, 8]}, "source": {"f": 1}}
    assert "by up to 41%" in mpilr.solve(case | {"regions": regions}).attrs["notes"]


@pytest.mark.commands
def test_the_commands_on_a_cylinder(tmp_path):
    case, coarse = ROOT / "input/cylinder.toml", ("--set", "grid.cells=[220, 41]")
    run("check", case, *coarse, "--plot", "shape.png", cwd=tmp_path)
    run("solve", case, *coarse, "-o", "flow.h5", ranks=2, cwd=tmp_path)
    force = json.loads(run("info", "flow.h5", "--json", cwd=tmp_path).stdout)["regions"]
    scale = tomllib.loads(case.read_text())["parameters"]
    drag = 2 * force["cylinder"]["force"][0] / (scale["speed"] ** 2 * scale["diameter"])
    assert drag == pytest.approx(5.57953523, rel=0.006)
    assert "cylinder: solid; the fluid's force" in run("info", "flow.h5", cwd=tmp_path).stdout
    run("plot", "flow.h5", cwd=tmp_path)
    run("export", "flow.h5", cwd=tmp_path)
    assert {path.suffix for path in tmp_path.glob("flow.*")} == {".h5", ".png", ".vtkhdf"}
    assert "cylinder force_x" in run("study", case, *coarse, cwd=tmp_path).stdout


@pytest.mark.commands
def test_the_example_of_a_porous_rock(tmp_path):
    """Its conductivity is below that of straight pores, as its permeability is below a voxel's."""
    done = execute([*MPIEXEC, "-n", 2, sys.executable, ROOT / "examples/pores.py", 16], tmp_path)
    found = re.search(r"permeability (\S+) m².*\nconductivity (\S+) of", done.stdout)
    assert found, done.stderr
    assert 0 < float(found[1]) < 2e-6**2
    assert 0 < float(found[2]) < 0.35
