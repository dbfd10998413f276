"""Every error bound that a result states is true of the field that it stands beside."""

import json
import re

import assembled
import numpy as np
import pytest
from cases import axis_kinds, cavity, random_poisson, random_stokes, with_solver
from commands import ROOT

import mpilr
from mpilr.cli.main import main

# The assembled matrices have rounded entries, and condition numbers up to 1e6.
REFERENCE_ACCURACY = 1e-10


def relative(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def centred(array):
    return array - array.mean()


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.sweep
def test_bounds_hold_field_by_field(solved, seed):
    random = np.random.default_rng([seed, 4])
    ndim = random.choice([2, 2, 3])
    cells = random.integers(4, 60 if ndim == 2 else 10, ndim).tolist()
    box = [[0, 10 ** random.uniform(-1, 1)] for _ in cells]
    if seed % 3:
        kinds = [axis_kinds("velocity", "free-slip")[k] for k in random.integers(5, size=ndim)]
        case = random_stokes(random, cells, kinds, box=box)
        strong = case["source"]["force"][0]
        case["source"]["force"][0] = lambda *x: 10 ** (seed % 5) * strong(*x)
        reference = assembled.stokes(case)
    else:
        kinds = [axis_kinds("dirichlet", "neumann")[k] for k in random.integers(5, size=ndim)]
        case = random_poisson(random, cells, kinds, box=box)
        reference = assembled.poisson(case)
    result = solved(with_solver(case, tolerance=random.choice([1e-2, 1e-4, 1e-7])))
    for name, exact in reference.items():
        stated, error = result.stored[name], result[name][:] - exact
        size, slope = np.sqrt(np.mean(exact**2)), np.diff(error, axis=0) * cells[0] / box[0][1]
        if np.abs(error).max() > REFERENCE_ACCURACY * size:
            assert relative(result[name][:], exact) <= stated["error_estimate"]
            assert np.sqrt(np.mean(error**2)) <= stated["rms_error_bound"]
            assert np.sqrt(np.sum(slope**2) / error.size) <= stated["gradient_rms_error_bound"]


def test_a_weak_component_is_resolved_where_the_pressure_allows(solved):
    case = cavity((64, 32), tolerance=1e-6)
    case["boundary"] |= {"xmin": "periodic", "xmax": "periodic", "ymax": "no-slip"}

    def bump(x, y):
        return 1e-2 * np.exp(-50 * ((x - 0.3) ** 2 + (y - 0.4) ** 2))

    result = solved(case | {"source": {"force": [1e5, bump]}})
    exact = assembled.stokes(case | {"source": {"force": [0, bump]}})["v"]
    assert relative(result["v"][:], exact) < result.stored["v"]["error_estimate"] < 1e-4


def test_the_tolerance_in_the_note_resolves_a_weak_component(solved, capsys):
    case = cavity((48, 40), tolerance=1e-2)
    case["boundary"] = {
        name: {"velocity": [lambda x, y: y * (1 - y), 0]} for name in case["boundary"]
    }
    result, exact = solved(case), assembled.stokes(case)["v"]
    needed = float(
        re.search(r"v is .*tolerance = (\S+) would resolve it", result.attrs["notes"])[1]
    )
    assert relative(solved(with_solver(case, tolerance=needed))["v"][:], exact) < 1e-2
    main(["info", str(result.path)])
    assert re.search("field v .*may be zero; rms error at most", capsys.readouterr().out)
    main(["info", str(result.path), "--json"])
    stated = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)["fields"]["v"]
    assert stated["error_estimate"] >= relative(result["v"][:], exact)


def test_the_bound_of_release_1_0_is_said_to_be_the_whole_velocitys(capsys):
    main(["info", str(ROOT / "tests/data/result-v1.h5")])
    assert re.search("field v .* of the whole velocity\n", capsys.readouterr().out)


@pytest.mark.parametrize("method", ["cross", "expsum", "full"])
@pytest.mark.parametrize("layout", ["cell", "node", "semi-staggered"])
@pytest.mark.parametrize("cells", [(40, 33), (9, 12, 7)])
def test_an_offset_on_the_walls_does_not_eat_the_tolerance(random, cells, layout, method):
    case = random_poisson(random, cells, [("dirichlet",) * 2] * len(cells), layout)
    rise = assembled.poisson(case)["u"]
    for face in case["boundary"].values():
        face["dirichlet"] = lambda *x, wall=face["dirichlet"]: 1e6 + wall(*x)
    solution = mpilr.solve(with_solver(case, method=method, tolerance=1e-6))
    assert relative(centred(solution["u"][:] - 1e6), centred(rise)) < 1e-6
    assert solution.attrs["notes"] == ""


@pytest.mark.parametrize("wall", ["dirichlet", "neumann"])
def test_an_offset_in_the_source_does_not_eat_the_tolerance(random, wall):
    case = random_poisson(random, (50, 40), [("neumann", wall)] * 2, shift=100.0)
    rise, f = assembled.poisson(case)["u"], case["source"]["f"]
    case["source"]["f"] = lambda x, y: 100 * 1e5 + f(x, y)
    for face in case["boundary"].values():
        if "dirichlet" in face:
            face["dirichlet"] = lambda x, y, g=face["dirichlet"]: 1e5 + g(x, y)
    u = mpilr.solve(with_solver(case, tolerance=1e-6))["u"][:]
    assert relative(centred(u - 1e5), centred(rise)) < 1e-6


@pytest.mark.parametrize(("f", "note"), [(1, "^$"), (1e-4, "varies by only"), (0, "everywhere")])
def test_a_small_rise_above_room_temperature(f, note):
    solution = mpilr.solve(
        {
            "equation": "poisson",
            "grid": {"cells": [4096, 4096], "box": [[0, 0.01]] * 2},
            "source": {"f": f},
            "boundary": {"default": {"dirichlet": 293.15}},
        }
    )
    assert solution["u"][2048, 2048] - 293.15 == pytest.approx(f * 7.367135e-6, abs=1e-12)
    assert re.search(note, solution.attrs["notes"])
