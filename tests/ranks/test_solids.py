"""Flows among solids, on any number of processes."""

import numpy as np
import pytest
import solids
from cases import arrays, distance, with_solver

import mpilr
from mpilr.engines.sparse import flow_matrix

METHODS = ["subspace", "full"]


def channel(regions, cells=(24, 12), **more):
    return {
        "equation": "stokes",
        "viscosity": 0.3,
        "grid": {"cells": list(cells), "box": [[0, 2], [0, 1]]},
        "regions": regions,
        "boundary": {"xmin": {"pressure": 5}, "xmax": {"pressure": 2}},
    } | more


def solid(*box):
    return {"box": list(box), "solid": True}


@pytest.mark.many_ranks
@pytest.mark.parametrize(
    ("seed", "kind", "method"),
    [(10, "boxes", "subspace"), (3, "boxes", "full"), (6, "balls", "full"), (2, "image", "full")],
)
def test_the_engines_solve_the_assembled_equations(seed, kind, method):
    miss, solution = solids.solids_miss(seed, kind, (18, 6), method=method)
    assert miss < 10
    assert solution.attrs["method"] == method


@pytest.mark.parametrize(("seed", "kind"), [(7, "image"), (11, "balls")])
def test_multigrid_solves_them_too(seed, kind, monkeypatch):
    monkeypatch.setattr(flow_matrix, "FACTORISED_CELLS", {3: 0})
    miss, solution = solids.solids_miss(seed, kind, (0, 9), method="full")
    assert miss < 10
    assert solution.attrs["linear_solver"] in ("PyAMG", "PETSc (hypre)")


@pytest.mark.parametrize("method", METHODS)
def test_a_solid_slab_is_a_wall(method):
    """It bears half of what drives the flow beside it, and the pressure on its face."""
    cut = channel({"floor": solid([0, 2], [0, 0.25])}, solver={"method": method})
    narrow = channel({}) | {"grid": {"cells": [24, 9], "box": [[0, 2], [0.25, 1]]}}
    found, exact = mpilr.solve(cut), mpilr.solve(narrow)
    assert not found["u"][:, :3].any()
    assert not found["p"][:, :3].any()
    assert distance({n: found[n][:, 3:] for n in found}, arrays(exact)) < 1e-7
    assert found.force("floor") == pytest.approx((3 * 0.75 / 2, -3.5 * 2), rel=1e-7)
    assert found["p"].mean() == pytest.approx(3.5)


@pytest.mark.parametrize("method", METHODS)
def test_the_forces_balance_what_drives_the_flow(method):
    """Round a periodic box, with inertia; a force inside a solid is no part of it."""
    regions = {
        "fan": {"box": [[0, 0.5], [0, 1]], "force": [8, 0]},
        "post": solid([0.25, 0.75], [0.5, 0.75]) | {"force": [99, 99]},
        "plate": solid([1.25, 1.5], [0, 0.5]),
    }
    case = channel(regions, (8, 4), equation="navier-stokes", boundary={"default": "periodic"})
    flow = mpilr.solve(case | {"source": {"force": [1, -2]}, "solver": {"method": method}})
    fluid, in_fan = 2 - 0.125 - 0.125, 0.5 - 0.0625
    total = np.add(flow.force("post"), flow.force("plate"))
    assert total == pytest.approx([fluid + 8 * in_fan, -2 * fluid], rel=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_a_block_in_still_water_feels_its_buoyancy(method):
    tank = channel({"block": solid([0.5, 1], [0.25, 0.5])}, boundary={"ymax": {"pressure": 1e5}})
    flow = mpilr.solve(tank | {"source": {"force": [0, -9810]}, "solver": {"method": method}})
    assert flow.force("block") == pytest.approx((0, 9810 * 0.125), abs=1e-7)
    assert flow["speed"].max() == 0


@pytest.mark.many_ranks
@pytest.mark.parametrize("method", METHODS)
def test_a_blocked_channel_is_at_rest_or_refused(method):
    dam = {
        "dam": solid([0.5, 1.5], [0, 1]),
        "cave": solid([0.75, 1], [0.25, 0.5]) | {"solid": False},
    }
    case = channel(dam, (8, 4), solver={"method": method})
    flow = mpilr.solve(case)
    assert (flow.iterations, flow["speed"].max(), flow.attrs["closed_pores"]) == (0, 0, 1)
    assert "do not percolate" in flow.attrs["notes"]
    assert flow["p"][:, 1] == pytest.approx([5, 5, 0, 0, 0, 0, 2, 2])
    assert flow.force("dam") == pytest.approx((3, 0))
    case["boundary"]["xmin"] = {"velocity": [1, 0]}
    with pytest.raises(mpilr.InputError, match=r"boundary.xmin: .* 1 is forced into .* block it"):
        mpilr.solve(case)


def test_a_periodic_image_percolates_only_by_a_path_round_the_box():
    """The pore touches both periodic faces in either case."""
    image = np.ones((6, 6))
    image[:3, 1] = image[2, 1:5] = image[2:, 4] = 0
    case = channel({"rock": {"where": image, "solid": True}}, (6, 6), source={"force": [3, 0]})
    case["boundary"] = {"default": "periodic"}
    still = mpilr.solve(case)
    assert (still.iterations, still["speed"].max(), still.attrs["closed_pores"]) == (0, 0, 1)
    assert still.force("rock") == pytest.approx((3 * 2 * (1 - image.mean()), 0))
    image[0, 1:5] = 0
    moving = mpilr.solve(case)
    assert moving.flux("xmax") > 1e-4
    assert moving.attrs["closed_pores"] == 0


@pytest.mark.parametrize(
    "plate",
    [
        "abs(x - 1 - 0.61 * y) < 0.048",
        "abs(x - 1 - 0.61 * y) < 0.006",
        "abs(x - 0.5 - y) < 0.001",
        "abs(x - 1.04 - 0 * x * y) < 0.01",
    ],
)
def test_a_plate_thinner_than_a_cell_does_not_leak(plate):
    flow = mpilr.solve(channel({"plate": {"where": plate, "solid": True}}))
    assert flow.flux("xmax") == 0


@pytest.mark.parametrize("method", METHODS)
def test_the_part_of_an_inlet_that_a_solid_covers_is_left_out(method):
    faces = {"xmin": {"velocity": [2, 0]}, "xmax": {"velocity": [1, 0]}}
    case = channel({"step": solid([0, 0.5], [0, 0.5])}, boundary=faces)
    flow = mpilr.solve(with_solver(case, method=method))
    assert flow.flux("xmin") == pytest.approx(-1)
    assert "boundary.xmin: part of this falls on a solid" in flow.attrs["notes"]
    assert flow["divergence"].norm() < 1e-7


@pytest.mark.parametrize(("kind", "method"), [("boxes", "subspace"), ("balls", "full")])
def test_a_start_up_follows_the_matrix_exponential(kind, method):
    assert solids.start_up_miss(1, kind, (14, 0), method=method)[0] < 10


def test_a_curved_electrode_is_of_second_order():
    """Between two cylinders, held at the values that a harmonic function has on them."""
    exact, radius = "log(hypot(x, y)) + x", "hypot(x, y)"
    errors, slopes = [], []
    for cells in (32, 96):
        regions = {
            "wire": {"where": f"{radius} < 0.31", "dirichlet": "log(0.31) + x"},
            "shield": {"where": f"{radius} > 0.93", "dirichlet": exact},
        }
        grid = {"cells": [cells] * 2, "box": [[-1, 1]] * 2}
        solution = mpilr.solve({"equation": "poisson", "grid": grid, "regions": regions})
        x, y = np.meshgrid(*solution["u"].coordinates, indexing="ij")
        is_free = (np.hypot(x, y) > 0.31) & (np.hypot(x, y) < 0.93)
        error = (solution["u"][...] - np.log(np.hypot(x, y)) - x)[is_free]
        errors.append([np.abs(error).max(), abs(solution.flux("wire") + 2 * np.pi)])
        slopes.append(
            np.abs(solution["gradient"][...] - np.hypot(x / (x**2 + y**2) + 1, y / (x**2 + y**2)))[
                is_free
            ].max()
        )
    assert (np.divide(*errors) > 3**1.7).all()
    assert slopes[1] < 0.1


@pytest.mark.parametrize("method", ["cross", "full"])
def test_a_conductor_that_does_not_percolate(method):
    image = np.ones((8, 4))
    image[3:6], image[4, 1] = 0, 1
    case = {
        "equation": "poisson",
        "conductivity": image,
        "grid": {"cells": [8, 4]},
        "boundary": {"default": {"neumann": 0}, "xmin": {"dirichlet": 7}, "xmax": {"dirichlet": 3}},
        "solver": {"method": method},
    }
    solution = mpilr.solve(case)
    assert solution.flux("xmax") == pytest.approx(0, abs=1e-12)
    assert solution["u"][:, 1] == pytest.approx([7, 7, 7, 0, 0, 0, 3, 3])
    assert "does not percolate" in solution.attrs["notes"]
    assert solution.attrs["closed_pores"] == 1
    image[3:6, 1] = 1
    assert "percolate" not in mpilr.solve(case).attrs["notes"]
