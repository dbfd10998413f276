"""Values beside the surfaces of regions, and the names of regions."""

import warnings

import numpy as np
import pytest

import mpilr
from mpilr.values import cells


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
    case = wall(128) | {"boundary": {"default": {"neumann": 0}, "ymin": {"dirichlet": 0}}}
    case["grid"]["cells"] = [128, 64]
    field = mpilr.solve(case)[name]
    x, y = (np.append(np.linspace(0, end, 17), end * random.random(60)) for end in (4, 1))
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


def test_a_heat_flux_that_may_be_all_error_warns():
    case = {
        "equation": "poisson",
        "grid": {"cells": [128, 128]},
        "regions": {"metal": {"box": [[0.25, 0.75], [0.25, 0.5]], "conductivity": 1e7}},
        "boundary": {"xmax": {"dirichlet": 1}},
    }
    rough, fine = (
        mpilr.solve(case | {"solver": {"method": "cross", "tolerance": t}}) for t in (1e-4, 1e-11)
    )
    with pytest.warns(RuntimeWarning, match="the heat flux in 'metal' may be off"):
        rough["heat_flux"].max("metal")
    with warnings.catch_warnings(action="error"):
        fine["heat_flux"].max("metal")
