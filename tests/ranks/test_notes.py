"""Data that must balance, and what a user is told of a flow that may mislead."""

import numpy as np
import pytest
from cases import cavity

import mpilr


def insulated(conductivity, inflow, outflow, cells=(256, 4), **keys):
    faces = {"default": {"neumann": 0}, "xmin": {"neumann": inflow}, "xmax": {"neumann": outflow}}
    grid = {"cells": list(cells)}
    return {
        "equation": "poisson",
        "conductivity": conductivity,
        "grid": grid,
        "boundary": faces,
    } | keys


RISING = {
    "formula": "1 + x",
    "callable": lambda x, y: 1 + x,
    "array": np.repeat(1 + (np.arange(256)[:, None] + 0.5) / 256, 256, axis=1),
}


@pytest.mark.many_ranks
@pytest.mark.parametrize("form", RISING)
def test_fluxes_balance_by_the_conductivity_on_the_walls(form):
    u = mpilr.solve(insulated(RISING[form], 1, -0.5, (256, 256)))["u"]
    assert u.at(0, 0.5) - u.at(1, 0.5) == pytest.approx(np.log(2), abs=1e-3)
    with pytest.raises(mpilr.InputError, match="not compatible"):
        mpilr.solve(insulated(RISING[form], 1, -0.485, (256, 256)))


@pytest.mark.parametrize("velocity", [0, ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"]])
def test_a_coarse_axis_excuses_no_imbalance(velocity):
    assert mpilr.solve(insulated("1 + y", 1, -1, (64, 8), velocity=velocity)).converged
    with pytest.raises(mpilr.InputError, match=r"walls is 0\.045, not zero"):
        mpilr.solve(insulated("1 + y", 1, -0.97, (64, 8), velocity=velocity))


@pytest.mark.parametrize("kind", ["lognormal", "binary"])
def test_a_rough_conductivity_excuses_no_imbalance(random, kind):
    noise = random.normal(size=(64, 64))
    k = np.exp(noise) if kind == "lognormal" else np.where(noise > 0, 10.0, 1.0)
    outflow = -k[0].mean() / k[-1].mean()
    assert mpilr.solve(insulated(k, 1, outflow, (64, 64))).converged
    with pytest.raises(mpilr.InputError, match="not compatible"):
        mpilr.solve(insulated(k, 1, 1.1 * outflow, (64, 64)))


@pytest.mark.parametrize(
    ("k", "ratio"), [("1e-6 + x", 1e-6 / (1 + 1e-6)), ("0.1 + sqrt(x)", 1 / 11)]
)
def test_a_conductivity_that_is_steep_at_the_wall(k, ratio):
    assert mpilr.solve(insulated(k, 1, -ratio)).converged


def test_a_conductivity_that_jumps_on_the_wall_counts_from_inside():
    assert mpilr.solve(insulated("where(0 < x < 1, 1 + x, 7)", 1, -0.5)).converged


def test_exact_data_are_taken_beside_a_flow_through_the_box():
    """The slope of u = -ln(1 + x), which the flow along y leaves alone."""
    case = insulated("1 + x", 1, -0.5, (200, 200), velocity=[0, 1])
    u = mpilr.solve(case)["u"]
    assert u.at(0, 0.5) - u.at(1, 0.5) == pytest.approx(np.log(2), abs=1e-3)


@pytest.mark.parametrize("method", ["cross", "full"])
@pytest.mark.parametrize(
    ("velocity", "is_noted"),
    [
        ([0, "1 - y/2"], True),
        (["x", "y"], True),
        (["x", "-y"], False),
        (["4*y*(1 - y)", 0.3], False),
        (["2*sin(pi*x)*cos(2*pi*y)", "-cos(pi*x)*sin(2*pi*y)"], False),
    ],
)
def test_a_velocity_with_a_divergence(velocity, is_noted, method):
    case = {"equation": "poisson", "grid": {"cells": [30, 24]}, "source": {"f": 1}}
    solution = mpilr.solve(case | {"velocity": velocity, "solver": {"method": method}})
    assert ("velocity has a divergence" in solution.attrs["notes"]) == is_noted
    lost = 1 - sum(solution.flux(face) for face in ("xmin", "xmax", "ymin", "ymax"))
    assert (abs(lost) > 1e-2) == is_noted


@pytest.mark.parametrize(
    ("shift", "is_noted"),
    [
        ("1e6 * (1 < x < 1.5)", True),
        ("1e6 * (1 < x < 1.5) * (y < 0.5)", False),
        ("50 * (1 < x < 1.5)", False),
    ],
)
def test_a_flow_forced_through_a_solid(shift, is_noted):
    case = {
        "equation": "stokes",
        "shift": shift,
        "grid": {"cells": [48, 16], "box": [[0, 3], [0, 1]]},
        "boundary": {"xmin": {"velocity": ["4*y*(1 - y)", 0]}, "xmax": {"pressure": 0}},
        "solver": {"tolerance": 1e-4},
    }
    text = mpilr.solve(case).attrs["notes"]
    assert ("100 % of the flow is forced through a solid" in text) == is_noted
    assert ("solid" in text) == is_noted


def test_a_first_guess_from_another_box():
    case = cavity(16, tolerance=1e-4) | {"equation": "navier-stokes"}
    for box, count in [([[0, 2], [0, 1]], 1), (None, 0)]:
        case["solver"]["initial"] = mpilr.solve(cavity(12, box=box))
        text = mpilr.solve(case).attrs["notes"]
        assert text.count("solver.initial: the field is on another box, [0, 2] x [0, 1]") == count


@pytest.mark.parametrize("kind", [mpilr.PoissonSolver, mpilr.StokesSolver])
def test_a_solver_cannot_be_changed(kind):
    solver = kind([8, 8])
    for name in ("boundary", "shift", "tolerance", "tol"):
        with pytest.raises(AttributeError, match=f"{name}: .* make a new one"):
            setattr(solver, name, 1)

    class Counting(kind):
        def __init__(self):
            super().__init__([8, 8])
            self.calls = 0

    assert Counting().calls == 0


@pytest.mark.parametrize("method", ["cross", "full"])
@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"conductivity": "1e-300*(1 + x)"}, "conductivity"),
        ({"boundary": {"default": {"robin": {"transfer": 1e-300}}}}, "default.robin.transfer"),
        ({"boundary": {"default": {"neumann": 0}}, "shift": 1e-300}, "shift"),
        ({"boundary": {"default": {"neumann": 0}}, "shift": "1e-300*(1 + x)"}, "shift"),
    ],
)
def test_what_would_overflow_is_refused_by_name(keys, key, method):
    case = {"equation": "poisson", "grid": {"cells": [9, 8]}, "source": {"f": 1}}
    with pytest.raises(mpilr.InputError, match=f"{key}: this is so small"):
        mpilr.solve(case | keys | {"solver": {"method": method}})


def test_a_vanishing_transfer_beside_a_held_wall_insulates():
    case = {"equation": "poisson", "grid": {"cells": [9, 8]}, "source": {"f": 1}}
    faint, none = (
        mpilr.solve(case | {"boundary": {"xmax": face}})["u"].to_array()
        for face in ({"robin": {"transfer": 1e-300}}, {"neumann": 0})
    )
    assert faint == pytest.approx(none, rel=1e-7)


def test_a_loop_that_blows_up_is_told_so():
    solver = mpilr.PoissonSolver([8, 8], shift=1)
    u = solver.sample(1)
    with pytest.raises(mpilr.InputError, match="blown up, so shorten its time step"):
        for _ in range(50):
            u = solver.solve(1e6 * u)
