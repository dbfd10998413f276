"""A conductivity with a value for each axis, in every engine that takes a conductivity."""

import assembled
import numpy as np
import pytest
from cases import axis_kinds, random_medium, random_poisson, random_transport, with_solver

import mpilr


def miss(solution, exact):
    return np.linalg.norm(solution["u"][...] - exact) / np.linalg.norm(exact - exact.mean())


def assert_same_fluxes(solution, fluxes):
    found = [solution.flux(face) for face in fluxes]
    assert found == pytest.approx(list(fluxes.values()), abs=1e-6 * max(map(abs, found)))


@pytest.mark.many_ranks
@pytest.mark.parametrize("method", ["cross", "expsum", "full"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_uniform_values_by_transforms(random, ndim, method):
    pairs = axis_kinds("dirichlet", "neumann")
    kinds = [("dirichlet", "neumann"), *(pairs[i] for i in random.choice(len(pairs), ndim - 1))]
    case = random_poisson(random, random.integers(2, 14, ndim).tolist(), kinds, shift=ndim - 2)
    case["conductivity"] = (10 ** random.uniform(-2, 2, ndim)).tolist()
    solution, (exact, fluxes) = (
        mpilr.solve(with_solver(case, method=method)),
        assembled.transport(case),
    )
    assert miss(solution, exact) < 1e-7
    assert_same_fluxes(solution, fluxes)
    assert solution.attrs["iterations"] == 1


@pytest.mark.parametrize(
    ("layout", "face"),
    [("node", {"dirichlet": 1}), ("semi-staggered", {"dirichlet": 1}), ("cell", "unbounded")],
)
@pytest.mark.parametrize("ndim", [2, 3])
def test_it_is_the_same_as_a_stretched_box(random, shared_path, ndim, layout, face):
    cells, sides = [12, 9, 7][:ndim], np.array([1.0, 5.0, 2.0][:ndim])
    f = random.random(np.add(cells, layout != "cell"))
    plain = {"equation": "poisson", "source": {"f": f}, "boundary": {"default": face}}
    grid = {"cells": cells, "layout": layout}
    solution = mpilr.solve(plain | {"grid": grid, "conductivity": 3 / sides**2})
    box = [[0, side] for side in sides]
    stretched = mpilr.solve(plain | {"grid": grid | {"box": box}, "conductivity": 3})
    assert miss(solution, stretched["u"][...]) < 1e-7
    solution.save(shared_path / "result.h5")
    with mpilr.open(shared_path / "result.h5") as result:
        for name in ("xmin", "ymax"):
            assert result.flux(name) == pytest.approx(stretched.flux(name) / sides.prod(), 1e-5)


def anisotropic(seed):
    """Each axis has a medium of its own, or a multiple of the case's."""
    random = np.random.default_rng(seed)
    cells = random.integers(2, 40, 2) if seed % 3 else random.integers(2, 10, 3)
    case = random_transport(random, cells.tolist())
    base, box = case["conductivity"], case["grid"]["box"]

    def along_one_axis():
        factor = 10 ** random.uniform(0, 3)
        if random.random() < 0.5:
            return lambda *x: factor * base(*x)
        own, scale = random_medium(random, box, random.choice([3.0, 1e3])), base(*np.array(box))[0]
        return lambda *x: factor * scale * own(*x)

    return case | {"conductivity": [along_one_axis() for _ in cells]}


@pytest.mark.parametrize("method", ["cross", "full"])
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.sweep) for n in range(4, 30))]
)
def test_varying_values(seed, method):
    case = anisotropic(seed)
    solution = mpilr.solve(with_solver(case, method=method, tolerance=1e-6))
    exact, _ = assembled.transport(case)
    # A weak Robin wall may raise the level so far that doubles cannot hold the variation.
    last_digits = 10 * np.finfo(float).eps * abs(exact.mean()) / exact.std()
    assert miss(solution, exact) < 1e-5 + last_digits


def test_a_chip_on_a_laminated_board():
    chip = "abs(x) < 0.004 and abs(y) < 0.004 and z > 0.0016"
    in_plane, across = (f"where(z < 0.0016, {k}, where({chip}, 130, 0.8))" for k in (20, 0.3))
    case = {
        "equation": "poisson",
        "conductivity": [in_plane, in_plane, across],
        "grid": {"cells": [20, 20, 12], "box": [[-0.01, 0.01], [-0.01, 0.01], [0, 0.0024]]},
        "source": {"f": f"1e7 * ({chip})"},
        "boundary": {"default": {"neumann": 0}, "zmin": {"robin": {"transfer": 500}}},
    }
    low_rank, whole = (mpilr.solve(with_solver(case, method=m)) for m in ("cross", "full"))
    assert miss(low_rank, whole["u"][...]) < 1e-7
    assert low_rank.flux("zmin") == pytest.approx(1e7 * 0.008**2 * 0.0008, rel=1e-6)


@pytest.mark.parametrize("second", [4, "4 + 0*y + (y > 2)"])
def test_wall_fluxes_balance_by_the_value_across_each_wall(second):
    faces = {"default": {"neumann": 0}, "xmin": {"neumann": 1}}
    case = {"equation": "poisson", "conductivity": [2, second], "grid": {"cells": [8, 8]}}
    solution = mpilr.solve(case | {"boundary": faces | {"ymax": {"neumann": -0.5}}})
    assert solution.flux("ymax") == pytest.approx(2)
    with pytest.raises(mpilr.InputError, match="not compatible"):
        mpilr.solve(case | {"boundary": faces | {"ymax": {"neumann": -1}}})


@pytest.mark.parametrize(
    ("conductivity", "message"),
    [
        ([1, 2, 3], "conductivity: expected one value, or a list of 2"),
        ([], "conductivity: expected one value, or a list of 2"),
        ([1, -2], r"conductivity\[1\]: must be from"),
        (["x - 0.5", 1], r"conductivity\[0\].* must not be negative"),
        ([1, [2, 3]], r"conductivity\[1\]: expected a number"),
    ],
)
def test_bad_lists_are_refused_by_name(conductivity, message):
    with pytest.raises(mpilr.InputError, match=message):
        mpilr.PoissonSolver([8, 8], conductivity=conductivity)
