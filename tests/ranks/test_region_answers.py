"""Answers by region, in memory and from a file, against NumPy on the expanded fields."""

import numpy as np
import pytest

import mpilr
from mpilr.fields.report import reported_numbers
from mpilr.values import cells

VOID, BATH = "void", "bath / 20 °C"


def assembly(ndim, is_curved):
    """Its regions, with each one's cells as a test of the coordinates."""
    depth = [[0, 0.5]] * (ndim - 2)
    regions = {
        "die": {"box": [[0.25, 0.75], [0.25, 0.5], *depth], "conductivity": [50, 20, 5][:ndim]},
        VOID: {"box": [[1.0, 1.25], [0.25, 0.75], *depth], "conductivity": 0},
        BATH: {"box": [[1.5, 2], [0.5, 1], *depth], "dirichlet": 20, "contact": 0.2},
        "core": {"box": [[0.25, 0.5], [0.375, 0.5], *depth], "total": 3},
        "across": {"box": [[0.5, 1.75], [0.5, 0.625], *depth]},
    }
    if is_curved:
        regions["disc"] = {"where": "(x - 0.5)^2 + (y - 0.8)^2 < 0.03", "conductivity": 9}
    return {
        "equation": "poisson",
        "grid": {"cells": [16, 8, 4][:ndim], "box": [[0, 2], [0, 1], [0, 1]][:ndim]},
        "regions": regions,
        "boundary": {"default": {"neumann": 0}, "ymin": {"dirichlet": 25}, "xmin": {"influx": 2}},
        "solver": {"tolerance": 1e-10} | ({"method": "full"} if is_curved else {}),
    }


def masks(case, point):
    found = {}
    for name, region in case["regions"].items():
        if "box" in region:
            pairs = zip(point, region["box"], strict=True)
            found[name] = np.all([(low < x) & (x < high) for x, (low, high) in pairs], axis=0)
        else:
            found[name] = (point[0] - 0.5) ** 2 + (point[1] - 0.8) ** 2 < 0.03
    return found


def check_numbers(field, entries, name, mask, volume):
    found = [field.mean(name), field.min(name), field.max(name), field.integral(name)]
    chosen = entries[mask]
    expected = [chosen.mean(), chosen.min(), chosen.max(), chosen.sum() * volume]
    np.testing.assert_allclose(found, expected, atol=1e-7, err_msg=str(name))


@pytest.mark.parametrize(("ndim", "is_curved"), [(2, False), (2, True), (3, False)])
def test_numbers_by_region_are_those_of_the_masked_arrays(shared_path, ndim, is_curved):
    case = assembly(ndim, is_curved)
    solution = mpilr.solve(case)
    solution.save(shared_path / "a.h5")
    with mpilr.open(shared_path / "a.h5") as result:
        assert solution.keys() == ["u"]
        assert solution.derived == result.derived
        assert solution.regions == result.regions == list(case["regions"])
        for item in (solution, result):
            check_assembly(item, case)


def check_assembly(item, case):
    u, steps = item["u"], np.ptp(item.box, axis=1) / item["u"].shape
    point = np.meshgrid(*u.coordinates, indexing="ij")
    inside, entries, volume = masks(case, point), u.to_array(), steps.prod()
    kept, solved = ~inside[VOID], ~inside[VOID] & ~inside[BATH]
    source = 3 * inside["core"] / (inside["core"].sum() * volume)

    # Each cell's heat balances, which only the scheme's own fluxes do.
    fluxes = [item[f"heat_flux_{letter}"].to_array() for letter in "xyz"[: u.ndim]]
    divergence = sum(np.diff(q, axis=a) / steps[a] for a, q in enumerate(fluxes))
    np.testing.assert_allclose(divergence[solved], source[solved], atol=1e-3)
    centred = [
        solved * (np.delete(q, 0, a) + np.delete(q, -1, a)) / 2 for a, q in enumerate(fluxes)
    ]
    along_y = np.where(inside["die"], 20.0, 1.0) * kept + 8 * inside.get("disc", 0)
    np.testing.assert_allclose(
        item["conductivity_y"].to_array()[~inside[BATH]], along_y[~inside[BATH]]
    )
    fields = {
        "u": entries,
        "heat_flux": np.linalg.norm(centred, axis=0),
        "gradient_y": -centred[1] / np.where(solved, along_y, 1),
    }
    for name in ("die", "across", None):
        for key, array in fields.items():
            check_numbers(item[key], array, name, inside.get(name, True) & kept, volume)
    check_numbers(2 * (u - 25), 2 * (entries - 25), None, kept, volume)

    numbers = reported_numbers(item)
    assert abs(numbers["balance"]["imbalance"]) < 1e-6
    assert numbers["regions"][VOID]["mean"] is None
    for name, mask in inside.items():
        assert item.flux(name) == pytest.approx(divergence[mask].sum() * volume, abs=1e-5)
    core = numbers["regions"]["core"]
    assert u.at(*core["argmax"]) == pytest.approx(entries[inside["core"]].max())
    assert core["source"] == pytest.approx(3)


def wall(count):
    """Heat crosses a held plate, brick, a contact, foam and a film; a gap runs alongside."""
    regions = {
        "plate": {"box": [[0, 1], [0, 1]], "dirichlet": 30},
        "foam": {"box": [[2, 3], [0, 1]], "conductivity": 0.25, "contact": 0.5},
        "air": {"box": [[3, 4], [0, 1]], "dirichlet": 10, "contact": 4},
        "gap": {"box": [[0, 4], [0.75, 1]], "conductivity": 0},
        "brick": {"box": [[1, 2], [0, 1]]},
    }
    return {
        "equation": "poisson",
        "grid": {"cells": [count, 8], "box": [[0, 4], [0, 1]]},
        "regions": regions,
        "boundary": {"default": {"neumann": 0}},
        "solver": {"tolerance": 1e-10},
    }


def test_each_side_of_a_surface_has_its_own_values(monkeypatch):
    monkeypatch.setattr(cells, "QUADRATURE_ENTRIES", 64)
    solution = mpilr.solve(wall(64))
    u, gradient, flux = solution["u"], solution["gradient"], solution["heat_flux_x"]
    for name, slope in [("brick", 2), ("foam", 8), ("air", 0)]:
        found = [gradient.min(name), gradient.max(name), gradient.mean(name)]
        np.testing.assert_allclose([*found, -solution["gradient_x"].mean(name)], slope, atol=1e-6)
    x = np.array([1, 1.01, 1.99, 2.01, 2.99, 3])
    np.testing.assert_allclose(gradient.at(x, 0.75), [2, 2, 2, 8, 8, 8], atol=1e-6)
    np.testing.assert_allclose(flux.on_grid(x, [0, 0.74, 0.76]), [[2, 2, 0]] * 6, atol=1e-6)
    np.testing.assert_allclose(solution["conductivity"].at(x[1:-1], 0.74), [1, 1, 0.25, 0.25])
    np.testing.assert_allclose(u.at(1.5, [0, 0.74, 0.75, 0.76]), [29, 29, 29, 0], atol=1e-6)
    assert u.at(3, 0.5) == pytest.approx(19, abs=0.3)  # The foam's surface, and not the air's 10.
    assert u.min() == pytest.approx(10)
    assert (2 * flux).at(2.5, 0.5) == pytest.approx(4)
    assert (2 * solution["conductivity"]).max("foam") == pytest.approx(0.5)


def test_heat_balances_beside_a_region_held_at_a_formula(solved):
    regions = {
        "coated": {"box": [[0, 0.3], [0.2, 0.6]], "conductivity": 5, "contact": "0.1 + y"},
        "held": {"box": [[0.8, 1], [0.4, 0.9]], "dirichlet": "x^2 + 2*y"},
    }
    case = {"equation": "poisson", "grid": {"cells": [10, 10]}, "regions": regions}
    ends = {"xmin": "periodic", "xmax": "periodic"}
    result = solved(case | {"boundary": ends, "solver": {"tolerance": 1e-10}})
    across, up = result["heat_flux_x"].to_array(), result["heat_flux_y"].to_array()
    leaving = (np.roll(across, -1, axis=0) - across + np.diff(up, axis=1)) / 10
    assert leaving[8:, 4:9].sum() == pytest.approx(result.flux("held"))
    leaving[8:, 4:9] = 0
    np.testing.assert_allclose(leaving, 0, atol=1e-7)
    assert result["gradient_y"].mean("held") == pytest.approx(2)


@pytest.mark.parametrize("name", ["u", "gradient_x", "heat_flux_y", "heat_flux"])
def test_a_grid_of_points_gets_what_a_list_does(random, name):
    case = assembly(2, False)
    case["grid"]["cells"] = [128, 64]
    field = mpilr.solve(case)[name]
    x, y = (np.append(np.linspace(0, end, 17), end * random.random(60)) for end in (2, 1))
    np.testing.assert_allclose(field.on_grid(x, y), field.at(x[:, None], y), atol=1e-8)


def test_a_wrong_name_or_an_empty_region_is_refused():
    solution = mpilr.solve(wall(8))
    u = solution["u"]
    assert u.max("Foam") == u.max("foam")
    assert u.integral("gap") == solution.flux("gap") == 0
    for call, message in [
        (lambda: u.mean("fome"), "unknown region 'fome'; did you mean 'foam'"),
        (lambda: solution.flux("fome"), "unknown face or region 'fome'; did you mean 'foam'"),
        (lambda: u.max(0), "region: expected the name of a region"),
        (lambda: u.argmax("gap"), "region 'gap' has no mean and no extrema"),
        (lambda: u.derivative("x").mean("foam"), "there are no regions here"),
    ]:
        with pytest.raises(mpilr.InputError, match=message):
            call()
