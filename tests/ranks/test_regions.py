"""Regions, against their equations assembled face by face, and against closed forms."""

import numpy as np
import pytest
from assembled import Grid, on
from assemblies import Assembly, assert_solves, sound_assembly

import mpilr

INSULATED = {"neumann": 0}
METHODS = ["cross", "full"]


def plate(regions, cells=(40, 24), method="cross", **more):
    faces = more.pop("boundary", {"xmin": {"dirichlet": 0}})
    names = ["xmin", "xmax", "ymin", "ymax"]
    return {
        "equation": "poisson",
        "grid": {"cells": list(cells)},
        "regions": regions,
        "boundary": dict.fromkeys(names, INSULATED) | faces,
        "solver": {"tolerance": 1e-8} | ({"method": method} if method else {}),
        **more,
    }


def slab(low, high, **keys):
    return {"box": [[low, high], [-1, 2]], **keys}


@pytest.mark.many_ranks
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(5))
def test_a_random_assembly_equals_its_sparse_system(seed, method):
    case, assembly = sound_assembly(seed, most_cells=(48, 12))
    case["solver"]["method"] = method
    assert_solves(case, assembly)


@pytest.mark.many_ranks
def test_there_may_be_more_processes_than_cells():
    regions = {"corner": {"box": [[0, 0.5]] * 3, "conductivity": 50, "total": 1}}
    faces = {f"{axis}{end}": {"dirichlet": 1} for axis in "xyz" for end in ("min", "max")}
    case = plate(regions, (2, 4, 2), boundary=faces)
    assert_solves(case, Assembly(case))


@pytest.mark.parametrize("cells", [(40, 24), (40_000, 3000)])
def test_layers_and_contacts_add_their_resistances(cells):
    regions = {
        "brick": slab(0.1, 0.5, conductivity=[0.5, 7], contact=0.25),
        "bath": slab(0.9, 2, dirichlet=293.15, contact=0.1),
    }
    solution = mpilr.solve(plate(regions, cells, conductivity=2, boundary={"xmin": {"influx": 3}}))
    to_brick = 0.1 + 0.4 / 2 + 0.25
    assert solution["u"].mean("brick") == pytest.approx(293.15 + 3 * (to_brick + 0.2 / 0.5), 1e-10)
    assert solution.flux("bath") == pytest.approx(-3, 1e-8)
    assert solution.flux("xmin") == pytest.approx(-3, 1e-12)


def test_a_formula_is_held_on_the_surface_of_its_region():
    walls = {f"{axis}{end}": {"dirichlet": "x - 2*y"} for axis in "xy" for end in ("min", "max")}
    regions = {"electrode": {"box": [[0.3, 0.6], [0.25, 0.5]], "dirichlet": "x - 2*y"}}
    for method in METHODS:
        case = plate(regions, method=method, boundary=walls, exact={"u": "x - 2*y"})
        assert mpilr.solve(case).errors["u"] < 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_a_value_need_make_sense_only_in_its_region(method):
    regions = {
        "skin": {"where": "x > 0.5", "f": "exp(-100 * (x - 0.5) * (1 + y))"},
        "pin": {"box": [[0.1, 0.2], [0.25, 0.5]], "dirichlet": "log(x) + sqrt(y - 0.25)"},
        "core": {"box": [[0.25, 0.4], [0, 1]], "f": lambda x, y: np.sqrt(x - 0.25)},
    }
    solution = mpilr.solve(plate(regions, method=method))
    x, y = np.ix_((np.arange(40) + 0.5) / 40, (np.arange(24) + 0.5) / 24)
    absorbed = np.exp(-100 * (x[20:] - 0.5) * (1 + y)).sum() / (40 * 24)
    assert solution.flux("skin") == pytest.approx(absorbed, 1e-8)
    assert solution.flux("core") == pytest.approx(np.sqrt(x[10:16] - 0.25).sum() / 40, 1e-8)


def test_a_conductivity_may_be_negative_outside_its_region():
    regions = {"graded": slab(0.5, 1, conductivity="10 * (x - 0.4)")}
    faces = {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}}
    resistance = 0.5 + np.sum(1 / (10 * ((np.arange(20, 40) + 0.5) / 40 - 0.4))) / 40
    solution = mpilr.solve(plate(regions, boundary=faces))
    assert solution.flux("xmin") == pytest.approx(1 / resistance, 1e-7)


def test_names_that_differ_only_between_their_digits_are_two():
    regions = {"via_1_11": slab(0.1, 0.2, total=1), "via_11_1": slab(0.3, 0.4, total=2)}
    solution = mpilr.solve(plate(regions))
    assert [solution.flux(name) for name in regions] == pytest.approx([1, 2])


def test_a_square_written_with_max_is_a_block_on_any_grid():
    shapes = [{"where": "max(abs(x - 0.5), abs(y - 0.5)) < 0.25"}, {"box": [[0.25, 0.75]] * 2}]
    cases = (plate({"a": s | {"dirichlet": 1}}, (20_000, 20_000)) for s in shapes)
    written, plain = (mpilr.solve(case | {"solver": {"tolerance": 1e-3}}) for case in cases)
    assert written.flux("a") == pytest.approx(plain.flux("a"), 1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_a_total_is_exact_on_a_grid_that_resizes_its_region(method):
    regions = {"heater": {"box": [[0.31, 0.42], [0.2, 0.33]], "total": 12}}
    solution = mpilr.solve(plate(regions, method=method))
    assert solution.flux("xmin") == pytest.approx(12, 1e-8)
    assert "regions.heater: the grid makes" in solution.attrs["notes"]
    cells = solution.attrs["notes"].partition("grid.cells = ")[2].partition(" would")[0]
    fitting = mpilr.solve(plate(regions, map(int, cells.strip("[]").split(","))))
    assert "regions.heater" not in fitting.attrs["notes"]


@pytest.mark.parametrize("method", METHODS)
def test_a_pore_with_balanced_sources_is_solved_and_an_empty_one_is_left_out(method):
    regions = {
        "first wall": slab(0.3, 0.4, conductivity=0),
        "second wall": slab(0.8, 0.9, conductivity=0),
        "source": {"box": [[0.4, 0.5], [0, 0.5]], "total": 2},
        "sink": {"box": [[0.6, 0.8], [0.5, 1]], "total": -2},
    }
    case = plate(regions, method=method, boundary={"xmin": {"dirichlet": 300}})
    solution, assembly = assert_solves(case, Assembly(case)), Assembly(case)
    assert not assembly.count[-1].any()
    assert solution["u"].mean() == pytest.approx(assembly.u[assembly.count].mean())


@pytest.mark.parametrize(
    "regions",
    [
        {"disc": {"where": "hypot(x - 0.5, y - 0.4) < 0.27", "conductivity": 0}},
        {"disc": {"where": "hypot(x - 0.5, y - 0.4) < 0.27", "dirichlet": 2, "contact": 0.1}},
        {"bands": {"where": "floor(3 * y)", "label": 1, "conductivity": "1 + x", "f": "x"}},
        {"half": slab(0.5, 1, shift="3 * y", conductivity=[2, 0])},
    ],
)
@pytest.mark.parametrize("velocity", [0, [0, 2]])
def test_shapes_and_materials_may_be_formulas(regions, velocity):
    case = plate(regions, method=None, boundary={"xmin": {"dirichlet": "y"}, "xmax": {"influx": 1}})
    if not velocity:
        if "dirichlet" in (disc := regions.get("disc", {})):  # The reference has a staircase.
            image = on(FUNCTIONS[disc["where"]], Grid(case).centres)
            case["regions"] = {"disc": disc | {"where": image}}
        assert_solves(case, Assembly(as_functions(case)))
        return
    case |= {"velocity": velocity}
    case["boundary"] |= {"ymin": "periodic", "ymax": "periodic"}
    solution = mpilr.solve(case)
    leaving = sum(map(solution.flux, case["boundary"]))
    is_balanced = leaving == pytest.approx(sum(map(solution.flux, regions)), abs=1e-6)
    is_blocked = "velocity runs into cells that do not conduct" in solution.attrs["notes"]
    assert is_blocked == (regions.get("disc", {}).get("conductivity") == 0) == (not is_balanced)


FUNCTIONS = {
    "hypot(x - 0.5, y - 0.4) < 0.27": lambda x, y: np.hypot(x - 0.5, y - 0.4) < 0.27,
    "floor(3 * y)": lambda x, y: np.floor(3 * y),
    "1 + x": lambda x, y: 1 + x,
    "3 * y": lambda x, y: 3 * y,
    "x": lambda x, y: x,
    "y": lambda x, y: y,
}


def as_functions(item):
    if isinstance(item, dict):
        return {key: as_functions(inner) for key, inner in item.items()}
    return FUNCTIONS.get(item, item) if isinstance(item, str) else item


@pytest.mark.parametrize(
    "conductivity",
    [
        "1 + 1e8 * (0.25 < x < 0.5) * (y > 0.5)",
        "where(max(abs(x - 0.375), abs(y - 0.75) / 2) < 0.125, 1e8 + 1, 1)",
        lambda x, y: 1 + 1e8 * (x > 0.25) * (x < 0.5) * (y > 0.5),
        1 + 1e8 * np.kron(np.outer([0, 1, 0, 0], [0, 1]), np.ones((256, 512))),
    ],
    ids=["products", "one test", "callable", "array"],
)
def test_blocks_are_recognised_however_they_are_written(conductivity):
    common = {"cells": (1024, 1024), "method": None, "source": {"f": 1}}
    block = {"block": {"box": [[0.25, 0.5], [0.5, 1]], "conductivity": 1e8 + 1}}
    expected = mpilr.solve(plate(block, **common))
    solution = mpilr.solve(plate({}, conductivity=conductivity, **common))
    assert list(solution.history["rank"]) == list(expected.history["rank"])
    assert (solution["u"] - expected["u"]).norm() <= 1e-9 * expected["u"].norm()


def test_an_image_goes_straight_to_the_whole_grid():
    image = np.where(np.random.default_rng(0).random((96, 96)) < 0.4, 100.0, 1.0)
    solution = mpilr.solve(plate({}, (96, 96), None, conductivity=image, source={"f": 1}))
    assert solution.attrs["method"] == "full"
    assert set(solution.history["rank"]) == {96}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("regions", "more", "message"),
    [
        ({"foil": slab(0.501, 0.502)}, {}, r"regions.foil: .* no cell.* \[1000, 24\]"),
        ({"away": slab(2, 3)}, {}, "regions.away: .* outside grid.box"),
        ({"none": {"where": "x > 2"}}, {}, "regions.none: .* zero at every"),
        ({"a": slab(0, 0.5), "b": slab(0, 0.6, shift=1)}, {}, "regions.a: .* later regions"),
        ({"hole": slab(0.4, 0.6, conductivity=0, total=1)}, {}, "regions.hole: .* carry it away"),
        (
            {"wall": slab(0.4, 0.5, conductivity=0), "chip": slab(0.7, 0.8, total=5)},
            {},
            "regions.chip: a total of 5 .* x = 0.5125",
        ),
        (
            {"wall": slab(0.4, 0.5, conductivity=0)},
            {"source": {"f": 1}},
            "source.f: a total of 0.5",
        ),
        (
            {"wall": slab(0.4, 1, conductivity=0)},
            {"source": {"f": "x > 0.5"}},
            "source.f: .* wholly",
        ),
        ({"chip": slab(0.7, 0.8, total=5)}, {"boundary": {}}, "regions.chip: .* not compatible"),
        ({}, {"conductivity": 0}, "conductivity: no cell conducts"),
        ({"a": slab(0, 1, conductivity="x - 0.5")}, {}, "regions.a.conductivity: must not be neg"),
        ({"a": slab(0, 1, contact=-1)}, {}, "regions.a.contact: must be from 0"),
        ({"a": slab(0, 1, dirichlet=1, total=1)}, {}, "regions.a: dirichlet holds u"),
        ({"a": {"conductivity": 2}}, {}, "regions.a: expected exactly one shape"),
        ({"a": slab(0.5, 0.2)}, {}, "regions.a.box: .* must ascend"),
        ({"XMin": slab(0, 1)}, {}, "regions.XMin: this is the name of the face"),
        ({"a": slab(0, 1, conductivty=2)}, {}, "did you mean 'conductivity'"),
    ],
)
def test_a_fault_in_the_regions_is_named(regions, more, message, method):
    with pytest.raises(mpilr.InputError, match=message):
        mpilr.solve(plate(regions, method=method, **more))


def test_a_source_everywhere_skips_a_hole_and_says_so():
    hole = {"hole": {"box": [[0.25, 0.75], [0.25, 0.75]], "conductivity": 0}}
    solution = mpilr.solve(plate(hole, source={"f": 4}))
    assert solution.flux("xmin") == pytest.approx(3)
    assert "source.f: 25 % of this falls on cells that do not conduct" in solution.attrs["notes"]
