"""Answers by region, in memory and from a file, against NumPy on the expanded fields."""

import numpy as np
import pytest

import mpilr
from mpilr.fields.report import reported_numbers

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


@pytest.mark.parametrize(("ndim", "is_curved"), [(2, True), (3, False)])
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
    for name in ("across", None):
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
