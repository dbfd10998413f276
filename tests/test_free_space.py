"""Unbounded faces against known values."""

import numpy as np
import pytest
from cases import assembled_distance, axis_kinds, orders, random_poisson, with_solver
from scipy.special import erf, exp1

import mpilr
from mpilr.case.document.load import load_case
from mpilr.case.sampling.sampler import Sampler
from mpilr.engines.spectral.unbounded import UnboundedPoisson
from mpilr.parallel.comm import SERIAL

KINDS = axis_kinds("unbounded", "dirichlet", "neumann")


def free_space(cells, f, box=None, boundary=None, tolerance=1e-10, **more):
    return {
        "equation": "poisson",
        "grid": {"cells": cells, "box": box or [[0, n] for n in cells]},
        "source": {"f": f},
        "boundary": {"default": "unbounded"} | (boundary or {}),
        "solver": {"tolerance": tolerance},
        **more,
    }


def random_case(seed):
    random = np.random.default_rng(seed)
    ndim = 2 + seed % 2
    cells = random.integers(2, 40 if ndim == 2 else 10, ndim).tolist()
    unit = 10 ** random.uniform(-3, 3)
    box = [[0, unit * 10 ** random.uniform(-1, 1)] for _ in cells]
    kinds = [KINDS[k] for k in (random.integers(4), *random.integers(len(KINDS), size=ndim - 1))]
    shift = random.choice([0, 0, 1e-6, 1, 1e4]) / unit**2
    return random_poisson(random, cells, kinds, shift=shift, box=box)


def test_the_lattices_green_function():
    u = mpilr.solve(free_space([9, 8, 7], {"points": [[2.5, 3.5, 4.5, 1]]}, tolerance=1e-12))["u"]
    assert u[2, 3, 4] == pytest.approx(0.252731009858663, rel=1e-11)  # Watson, 1939
    u = mpilr.solve(free_space([9, 8], {"points": [[2.5, 3.5, 1]]}, tolerance=1e-12))["u"]
    assert [u[2, 3] - u[3, 3], u[2, 3] - u[3, 4]] == pytest.approx([1 / 4, 1 / np.pi], rel=1e-11)


def test_the_centre_of_a_uniform_cube():
    def error(n):
        u = mpilr.solve(free_space([n] * 3, 1, [[0, 1]] * 3))["u"]
        return abs(u[n // 2, n // 2, n // 2] - 0.189400538709237)

    assert orders([error(n) for n in (255, 511, 1023)]).min() > 1.99


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_gaussian_converges_to_its_potential_far_field_constant_included(ndim):
    def potential(*x):
        squared = sum(c**2 for c in x) / 0.2**2
        if ndim == 3:
            return 0.2**2 * np.sqrt(np.pi / squared) * erf(np.sqrt(squared)) / 4
        return -(0.2**2) * (np.log(squared * 0.2**2) + exp1(squared)) / 4

    f = f"exp(-({' + '.join(f'{x}^2' for x in 'xyz'[:ndim])})/0.2^2)"
    errors = []
    for n in (24, 48, 96):
        solution = mpilr.solve(free_space([n] * ndim, f, [[-1, 1], [-1.1, 1], [-1, 1.3]][:ndim]))
        exact = potential(*np.ix_(*solution.coordinates("u")))
        errors.append(np.linalg.norm(solution["u"][...] - exact) / np.linalg.norm(exact))
    assert orders(errors).min() > 1.9


@pytest.mark.parametrize("shift", [0, 1e-3])
@pytest.mark.parametrize(
    "boundary",
    [{}, {"ymin": {"dirichlet": 0}}, {"ymin": {"neumann": 0}}],
    ids=["free", "grounded", "insulated"],
)
@pytest.mark.parametrize("ndim", [2, 3])
def test_the_answer_stays_when_the_box_grows(ndim, boundary, shift):
    f = {"points": [[*[3.2, 5.5, 4][:ndim], 2], [*[8, 2.1, 1.7][:ndim], -0.5]]}
    cells, box = [12, 9, 7][:ndim], [[-100, 200], [0, 77], [-13, 50]][:ndim]
    small = mpilr.solve(free_space(cells, f, None, boundary, shift=shift))["u"][...]
    large = mpilr.solve(free_space([b - a for a, b in box], f, box, boundary, shift=shift))["u"]
    inside = tuple(slice(-low, n - low) for (low, _), n in zip(box, cells, strict=True))
    np.testing.assert_allclose(large[inside], small, atol=1e-8 * abs(small).max())


@pytest.mark.parametrize("seed", range(16))
def test_random_boxes_units_and_tolerances(seed):
    tolerance = [1e-3, 1e-6, 1e-10][seed % 3]
    assert assembled_distance(with_solver(random_case(seed), tolerance=tolerance)) < 10 * tolerance


@pytest.mark.parametrize("seed", range(40))
def test_the_bound_by_which_streamed_data_are_weighted(seed):
    case = load_case(SERIAL, random_case(seed))
    poisson = UnboundedPoisson(case, Sampler(SERIAL, case.solver, print))
    modes = [np.arange(count) for count in poisson.space.modes]
    letters = "ijk"[: case.ndim]
    recipe = f"{','.join(f'{letter}t' for letter in letters)}->{letters}"
    profiles = zip(poisson.symbol.profiles, modes, strict=True)
    symbol = np.einsum(recipe, *(profile(chosen) for profile, chosen in profiles))
    symbol.flat[0] += poisson.green.level
    stiffness = sum(np.ix_(*map(lambda line, k: line.stiffness(k), poisson.space.lines, modes)))
    most, shift = poisson.green.envelope(case.shift)
    gain = abs(symbol) * (stiffness + shift)
    assert 0.3 < gain.max() < most


def test_wall_data_that_reach_an_unbounded_face_are_noted():
    def notes(value):
        return mpilr.solve(free_space([20, 10], 0, None, {"ymin": {"dirichlet": value}})).attrs

    assert "taken as zero" in notes(1)["notes"]
    assert notes("exp(-(x - 10)^2)")["notes"] == ""


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": {"cells": [4, 4], "layout": "node"}}, "boundary.default: the node layout"),
        ({"boundary": {"xmin": "periodic", "xmax": "unbounded"}}, "boundary.xm.*periodic"),
        ({"boundary": {"xmin": {"pressure": 1}}}, "boundary.xmin: .*pressure.*stokes"),
        ({"equation": "stokes", "source": {}}, "boundary.default: .*unbounded.*poisson"),
    ],
)
def test_what_is_not_built_is_refused(change, message):
    with pytest.raises(mpilr.InputError, match=message):
        mpilr.solve(free_space([4, 4], 1) | change)


@pytest.mark.parametrize("seed", range(12))
def test_the_bound_holds_in_long_thin_boxes(seed):
    case, random = random_case(seed), np.random.default_rng(seed)
    box = np.array(case["grid"]["box"])
    box[random.integers(len(box))] *= 10 ** random.uniform(2, 6)
    case = load_case(SERIAL, case | {"grid": case["grid"] | {"box": box.tolist()}, "source": {}})
    poisson = UnboundedPoisson(case, Sampler(SERIAL, case.solver, print))
    modes = [np.arange(count) for count in poisson.space.modes]
    symbol = poisson.symbol.applied(np.ones(poisson.space.modes), poisson.symbol.at(modes))
    symbol.flat[0] += poisson.green.level
    stiffness = sum(np.ix_(*map(lambda line, k: line.stiffness(k), poisson.space.lines, modes)))
    most, shift = poisson.green.envelope(case.shift)
    assert (abs(symbol) * (stiffness + shift)).max() < most


@pytest.mark.parametrize("length", [1e3, 1e5, 1e7])
def test_a_very_long_bunch(length):
    """Sampling its middle half a cell off the peak costs 0.54 %."""
    case = {
        "equation": "poisson",
        "grid": {"cells": [48] * 3, "box": [[-5, 5], [-5, 5], [-5 * length, 5 * length]]},
        "source": {"f": f"exp(-(x^2 + y^2 + (z/{length})^2)/2)"},
        "boundary": {"default": "unbounded"},
    }
    exact = np.log(2 * length) * np.exp(-((5 / 48) ** 2) / 2)
    assert mpilr.solve(case)["u"].at(0, 0, 0) == pytest.approx(exact, rel=1e-3)
