"""A force that is a gradient changes the pressure by its potential, and costs nothing else."""

import assembled
import newton
import numpy as np
import pytest
from cases import arrays, axis_kinds, cavity, distance, random_flow, random_stokes, with_solver

import mpilr

CHANNEL = {
    "viscosity": 1e-3,
    "grid": {"cells": [160, 32], "box": [[0, 0.2], [0, 0.1]]},
    "source": {"force": [0, -9810]},
    "boundary": {
        "xmin": {"velocity": ["0.6*y*(0.1 - y)", 0]},
        "xmax": {"pressure": "9810*(0.1 - y)"},
    },
}
INERTIA = {"equation": "navier-stokes", "density": 1000}


def drop(solution):
    return solution["p"].at(0.01, 0.05) - solution["p"].at(0.19, 0.05)


@pytest.mark.many_ranks
@pytest.mark.parametrize(
    ("keys", "solver"),
    [
        (INERTIA, {"tolerance": 1e-6}),
        (INERTIA, {"tolerance": 1e-8, "method": "full"}),
        ({"equation": "stokes"}, {"tolerance": 1e-8}),
        ({"equation": "stokes"}, {"tolerance": 1e-8, "method": "full"}),
    ],
)
def test_water_in_a_level_channel_keeps_poiseuilles_drop(keys, solver):
    case = CHANNEL | keys | {"solver": solver}
    solution = mpilr.solve(case)
    weightless = mpilr.solve(
        case | {"source": {}, "boundary": case["boundary"] | {"xmax": {"pressure": 0}}}
    )
    assert drop(solution) == pytest.approx(2.16e-4, rel=5e-3)  # The grid costs 0.4 %.
    assert drop(solution) == pytest.approx(drop(weightless), rel=20 * solver["tolerance"])
    assert solution["p"].at(0.1, 0.02) == pytest.approx(9810 * 0.08, rel=1e-6)
    assert "vanishes" not in solution.attrs["notes"]


def with_potential(case, strength, is_layered):
    """(the case with the gradient of a multilinear potential added, that potential)."""
    ndim, boundary = len(case["grid"]["cells"]), dict(case["boundary"])
    is_open = [boundary[f"{letter}min"] != "periodic" for letter in "xyz"[:ndim]]
    slopes = strength * np.array([0.6, -1.0, 0.3][:ndim]) * is_open

    def potential(*x):
        linear = [slope * coordinate for slope, coordinate in zip(slopes, x, strict=True)]
        return sum(linear) + (0 if is_layered else linear[0] * linear[-1] / strength)

    def pushed(force, axis):
        def function(*x):
            raised = [c + (a == axis) for a, c in enumerate(x)]
            return force(*x) + (potential(*raised) - potential(*x))

        return function

    for name, face in boundary.items():
        if "pressure" in face:
            boundary[name] = {"pressure": lambda *x, g=face["pressure"]: g(*x) + potential(*x)}
    force = [pushed(force, axis) for axis, force in enumerate(case["source"]["force"])]
    return case | {"source": case["source"] | {"force": force}, "boundary": boundary}, potential


def assert_only_the_potential_is_added(case, potential, exact, tolerance):
    solution = mpilr.solve(case)
    fields = arrays(solution)
    added = potential(*np.ix_(*solution.coordinates("p")))
    if not any("pressure" in face for face in case["boundary"].values()):
        added = added - added.mean()
    fields["p"] -= added
    assert distance(fields, exact) < 10 * tolerance


@pytest.mark.parametrize("is_layered", [True, False])
@pytest.mark.parametrize("seed", range(8))
def test_stokes_with_any_faces(seed, is_layered):
    random, pairs = np.random.default_rng(seed), axis_kinds("velocity", "pressure", "free-slip")
    cells = random.integers(3, 12, 2 + seed % 2)
    kinds = [("velocity", "velocity"), *(pairs[i] for i in random.choice(len(pairs), 2))]
    kinds = [kinds[i] for i in random.permutation(len(cells))]
    case = random_stokes(random, cells.tolist(), kinds, shift=[0.0, 30.0][seed // 4])
    heavy, potential = with_potential(case, 1e7, is_layered)
    heavy = with_solver(heavy, tolerance=1e-6, method=["subspace", "gmres", "full"][seed % 3])
    assert_only_the_potential_is_added(heavy, potential, assembled.stokes(case), 1e-6)


@pytest.mark.parametrize(("reynolds", "drag"), [(10, 0.0), (0, 1e3)])
def test_inertia_and_drag(random, reynolds, drag):
    kinds = [("velocity", "pressure"), ("velocity", "free-slip")]
    case = random_flow(random, [14, 11], reynolds, drag, kinds)
    heavy, potential = with_potential(case, 1e7, is_layered=not drag)
    exact = newton.navier_stokes(case)
    assert_only_the_potential_is_added(with_solver(heavy, tolerance=1e-6), potential, exact, 1e-6)


@pytest.mark.parametrize("cells", [(9, 7), (8, 6), (5, 7, 4)])
def test_the_semi_staggered_layout(cells):
    force = [300, "-1e3 * (1 + y)", 0][: len(cells)]
    case = cavity(cells, "semi-staggered") | {"source": {"force": force}}
    fields = arrays(mpilr.solve(case))
    case["source"]["force"][1] = lambda x, y, *_: -1e3 * (1 + y)
    assert distance(fields, assembled.stokes(case, [fields[n] for n in fields if n != "p"])) < 1e-7


def test_a_pressure_that_cancels_the_potential_keeps_the_promise():
    """A force drives fluid through a filter, which takes all of it, and leaves a small pressure."""
    case = {
        "equation": "stokes",
        "shift": lambda x, y: 1e6 * (1 + 1e-3 * x),
        "grid": {"cells": [12, 6]},
        "source": {"force": [1e6, 0]},
        "boundary": {"xmin": {"velocity": [1, 0]}, "xmax": {"velocity": [1, 0]}}
        | dict.fromkeys(["ymin", "ymax"], "free-slip"),
        "solver": {"tolerance": 1e-6},
    }
    solution = mpilr.solve(case)
    x, _ = solution.coordinates("p")
    exact = -500 * (x**2 - np.mean(x**2))
    assert np.linalg.norm(solution["p"][:, 2] - exact) < 1e-5 * np.linalg.norm(exact)


@pytest.mark.parametrize("keys", [{"equation": "stokes"}, INERTIA])
def test_water_at_rest_beside_an_open_side(keys):
    open_side = {"xmax": {"pressure": "101325 + 9810*(0.1 - y)"}}
    solution = mpilr.solve(CHANNEL | keys | {"boundary": open_side})
    assert "the velocity vanishes" in solution.attrs["notes"]
    assert solution["speed"].max() < 1e-9
    assert solution["p"].at(0.1, 0.02) == pytest.approx(101325 + 9810 * 0.08, rel=1e-14)


def test_a_difference_that_doubles_cannot_hold_gets_a_note():
    solution = mpilr.solve(cavity(32) | {"source": {"force": [0, -1e13]}})
    plain = arrays(mpilr.solve(cavity(32)))
    del plain["p"]
    assert distance(arrays(solution), plain) < 1e-7
    assert "differs from the hydrostatic pressure by only" in solution.attrs["notes"]


TANK = {
    "equation": "stokes",
    "viscosity": 1e-3,
    "grid": {"cells": [64, 32], "box": [[0, 10], [0, 2]]},
    "source": {"force": [0, -9810]},
}
OUTLET = {"xmax": {"pressure": "9810*(2 - y)"}}


def test_a_slow_flow_through_a_deep_tank_is_that_without_gravity():
    inlet = {"xmin": {"velocity": ["1e-3*y*(2 - y)", 0]}}
    heavy = mpilr.solve(TANK | {"boundary": inlet | OUTLET})
    light = mpilr.solve(TANK | {"boundary": inlet | {"xmax": {"pressure": 0}}, "source": {}})
    assert heavy["u"].to_array() == pytest.approx(light["u"].to_array(), abs=1e-10)


def test_a_flow_that_round_off_disturbs_is_not_said_to_vanish():
    case = TANK | {"boundary": {"xmin": {"pressure": "1e-5 + 9810*(2 - y)"}} | OUTLET}
    with pytest.raises(mpilr.NotConverged, match="round-off of the hydrostatic pressure"):
        mpilr.solve(case)
    assert mpilr.solve(with_solver(case, tolerance=1e-5))["u"].max() == pytest.approx(5e-4, 5e-3)
