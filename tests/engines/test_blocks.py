"""The engine for blocks: its parts, its iterations, and its promise."""

import numpy as np
import pytest
import scipy.linalg
from assemblies import Assembly, assert_solves, sound_assembly

import mpilr
from mpilr.engines.blocks import solver
from mpilr.engines.blocks.bases import IntervalBases
from mpilr.engines.blocks.candidates import Candidates, Intervals
from mpilr.linear.block_diagonal import BlockDiagonal
from mpilr.parallel.comm import SERIAL


@pytest.fixture
def iterations(monkeypatch):
    """Those of conjugate gradients, for each solve that asks."""
    counted, steps = [], solver.conjugate_gradient_steps

    def counting(*arguments):
        for progress in steps(*arguments):
            counted.append(progress)
            yield progress

    monkeypatch.setattr(solver, "conjugate_gradient_steps", counting)

    def of(case):
        counted.clear()
        mpilr.solve(case)
        return len(counted)

    return of


def blocks(cells, boxes, tolerance=1e-6, **more):
    regions = {f"block {i}": {"box": box, "conductivity": 1e6} for i, box in enumerate(boxes)}
    solver = {"tolerance": tolerance, "method": "cross"}
    case = {"equation": "poisson", "grid": {"cells": cells}, "source": {"f": 1}}
    return case | {"regions": regions, "solver": solver} | more


def random_boxes(seed, count, ndim):
    lows = np.random.default_rng(seed).integers(1, 44, (count, ndim)) / 64
    return np.stack([lows, lows + 0.25], axis=-1)


@pytest.mark.parametrize("seed", range(4))
def test_a_block_diagonal_matrix_equals_the_dense_one(seed):
    random = np.random.default_rng(seed)
    parts = [random.normal(size=random.integers(1, 7, 2)) for _ in range(9)]
    whole = scipy.linalg.block_diag(*parts)
    rows, axis = slice(seed, len(whole) - 2), seed % 3
    matrix = BlockDiagonal(parts, rows)
    for product, dense in ((matrix.times, whole[rows]), (matrix.transposed_times, whole[rows].T)):
        array = random.normal(size=np.insert([3, 4], axis, dense.shape[1]))
        expected = np.moveaxis(np.tensordot(dense, array, (1, axis)), 0, axis)
        np.testing.assert_allclose(product(array, axis), expected, atol=1e-13)


def test_the_modes_are_orthonormal_and_hold_every_layer():
    cuts, nothing = np.array([0, 1, 3, 900, 5000]), np.empty((5000, 0))
    candidates = Candidates(Intervals(SERIAL, cuts), np.diff(cuts), tolerance=1e-8)
    bases = IntervalBases.of(candidates, nothing)
    modes = bases.modes(1e-8)
    columns = bases.factor(modes, np.eye(len(modes.values)))
    assert max(modes.counts) < 55
    np.testing.assert_allclose(columns.T @ columns, np.eye(len(modes.values)), atol=1e-12)
    for depth in (3000, 300, 30):
        layer = np.exp(-np.arange(5000)[::-1] / depth) * (np.arange(5000) >= 900)
        assert np.linalg.norm(layer - columns @ (columns.T @ layer)) < 1e-6 * np.linalg.norm(layer)


CHECKERBOARD = "where(mod(floor(8*x) + floor(8*y), 2) < 0.5, 1e6, 1)"
RING = {"xmin": "periodic", "xmax": "periodic"}
FOILS = [[[0.25, 0.75], [0, 0.5], [z / 256, (z + 1) / 256]] for z in (100, 102, 104)]


@pytest.mark.parametrize(
    ("case", "most"),
    [
        (blocks([2048] * 2, random_boxes(0, 8, 2)), 60),
        (blocks([32768] * 2, random_boxes(1, 2, 2), boundary=RING), 75),
        (blocks([4096] * 2, [], conductivity=CHECKERBOARD), 110),
        (blocks([128] * 3, random_boxes(2, 2, 3)), 65),
        (blocks([256] * 3, FOILS, 1e-4), 70),
    ],
    ids=["blocks", "periodic", "checkerboard", "cubes", "foils"],
)
def test_the_iterations_are_few(case, most, iterations):
    assert iterations(case) <= most


def test_a_mirror_image_takes_the_same_work(iterations):
    boxes = random_boxes(3, 5, 2)
    counts = [iterations(blocks([4096] * 2, own)) for own in (boxes, 1 - boxes[..., ::-1])]
    assert abs(counts[0] - counts[1]) <= 1


def test_a_checkerboard_has_the_geometric_mean_of_its_conductivities():
    """Keller, 1964. The corners slow the grid's convergence, so the contrast is low."""
    faces = {"default": {"neumann": 0}, "xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}}
    medium = "where((x < 0.5) == (y < 0.5), 4, 1)"
    case = blocks([65536] * 2, [], conductivity=medium, boundary=faces, source={"f": 0})
    assert mpilr.solve(case).flux("xmax") == pytest.approx(2, rel=1e-5)


def test_the_promise_holds_on_a_fine_grid():
    case = blocks([20_032, 8192], random_boxes(1, 4, 2), source={"f": "x > 0.3"})
    finer = mpilr.solve(case | {"solver": {"tolerance": 1e-10}})["u"]
    for tolerance in (1e-3, 1e-7):
        solution = mpilr.solve(case | {"solver": {"tolerance": tolerance}})
        error = (solution["u"] - finer).norm()
        assert error <= 10 * tolerance * (finer - finer.mean()).norm()
        assert error <= solution.stored["u"]["error_estimate"] * finer.norm()


def thin_features(seed):
    """Small sources, dipoles, steep decay and anisotropy: layers that smooth bases miss."""
    random = np.random.default_rng(seed)
    cells = random.permutation([int(10 ** random.uniform(2.7, 3.7)), random.integers(8, 40)])

    def box():
        sizes = np.ceil(cells ** random.uniform(0, 0.9, 2)).astype(int)
        low = random.integers(0, cells - sizes)
        return np.array([low, low + sizes]).T / cells[:, None]

    def shift():
        return float(random.choice([0, 10 ** random.uniform(2, 9)]))

    spot, conductivity = box(), (10 ** random.uniform(-2, 3, 2)).tolist()
    regions = {
        "block": {"box": box(), "conductivity": conductivity, "shift": shift()},
        "spot": {"box": spot, "total": 1},
    }
    if random.random() < 0.4:
        regions["sink"] = {"box": np.add(spot, [[1 / cells[0]], [0]]), "total": -1}
    faces = [{"dirichlet": 0}, {"neumann": 0}, {"dirichlet": lambda x, y: 1e-4 * (x + y > 1.3)}]
    walls = {name: faces[random.integers(3)] for name in ("xmax", "ymin", "ymax")}
    case = blocks(cells.tolist(), [], 10.0 ** -random.integers(3, 9), source={"f": 0})
    return case | {"regions": regions, "shift": shift(), "boundary": walls | {"xmin": faces[0]}}


@pytest.mark.parametrize(
    "seed", [0, 1, 34, 143, *(pytest.param(n, marks=pytest.mark.sweep) for n in range(2, 22))]
)
def test_thin_features_keep_the_promise(seed):
    assert_solves(case := thin_features(seed), Assembly(case))


def test_the_flux_through_a_film_on_copper_is_not_lost_in_round_off():
    film = {"film": {"box": [[0.4, 0.6], [0, 1]], "conductivity": 1e-7}}
    faces = {"default": {"neumann": 0}, "xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}}
    case = blocks([1000, 500], [], conductivity=1e7, boundary=faces, source={"f": 0})
    solution = mpilr.solve(case | {"regions": film})
    assert [solution.flux("xmin"), -solution.flux("xmax")] == pytest.approx([5e-7] * 2, rel=1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize("first", range(100, 400, 30))
def test_random_assemblies_keep_the_promise(first):
    for seed in range(first, first + 30):
        case, assembly = sound_assembly(seed, most_cells=(120, 16))
        case["solver"]["method"] = "cross"
        assert_solves(case, assembly)
