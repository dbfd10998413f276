"""Streaming and the dense path, on any number of processes."""

import assembled
import numpy as np
import pytest
from cases import (
    arrays,
    assembled_distance,
    axis_kinds,
    distance,
    random_poisson,
    random_stokes,
    with_solver,
)
from commands import stored

import mpilr
from mpilr.parallel import planes
from mpilr.parallel.rows import own_rows
from mpilr.tensor import stream


def noise(*x):
    return np.sin(1e4 * x[0] * (x[1] + x[-1]))


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-11 * np.abs(expected).max())


@pytest.mark.many_ranks
@pytest.mark.parametrize("shape", [(2, 9), (13, 11), (5, 9, 8)])
def test_a_stream_reads_each_entry_once_and_only_on_its_own_rank(comm, random, monkeypatch, shape):
    monkeypatch.setattr(stream, "TILE_SIDE", {2: 4, 3: 4})
    monkeypatch.setattr(stream, "TILE_ENTRIES", 12)
    array, reads = random.standard_normal(shape), np.zeros(shape)
    tests = [random.standard_normal((n, 3)) for n in shape]
    own = [test[own_rows(comm, len(test))] for test in tests]

    def read(tile):
        reads[tile] += 1
        return array[tile]

    source, letters = stream.Stream(comm, shape, read), "ijk"[: len(shape)]
    for axis, found in enumerate(source.ranges(own)):
        others = ",".join(f"{letter}r" for letter in letters if letter != letters[axis])
        whole = np.einsum(
            f"{letters},{others}->{letters[axis]}r", array, *tests[:axis], *tests[axis + 1 :]
        )
        close(planes.gathered(comm, found), whole)
    assert (reads[own_rows(comm, shape[0])] == 1).all()
    assert reads.sum() == reads[own_rows(comm, shape[0])].size
    (core,), totals = source.cores(own)
    recipe = "ijk,ia,jb,kc->abc" if len(shape) == 3 else "ij,ia,jb->ab"
    close(core, np.einsum(recipe, array, *tests))
    close(totals, [array.sum(), abs(array).sum(), np.linalg.norm(array), abs(array).max()])


@pytest.mark.many_ranks
@pytest.mark.parametrize("shape", [(2, 3), (9, 40), (4, 7, 5)])
def test_fibres_are_mapped_whole_along_any_axis(comm, random, monkeypatch, shape):
    monkeypatch.setattr(planes, "BATCH_DOUBLES", 8)
    monkeypatch.setattr(planes, "LEAST_COLUMNS", 2)
    array = random.standard_normal(shape)
    for axis, length in enumerate(shape):
        matrix = random.standard_normal((length + 1, length))
        part = array[own_rows(comm, shape[0])]
        found = planes.map_fibres(comm, part, axis, (length, length + 1), matrix.__matmul__)
        close(
            planes.gathered(comm, found),
            np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis),
        )


@pytest.mark.parametrize("method", [{}, {"method": "cross"}], ids=["dense", "streamed"])
def test_a_noisy_source(random, shared_path, method):
    case = random_poisson(random, (150, 140), axis_kinds("dirichlet", "neumann")[1::3])
    exact = assembled.poisson(case | {"source": {"f": noise}})
    case["source"]["f"] = assembled.on(noise, assembled.Grid(case).centres)
    solution = mpilr.solve(with_solver(case, tolerance=1e-7, **method))
    assert ("whole grid" in solution.attrs["notes"]) == (not method)
    solution.save(shared_path / "a.h5")
    assert distance(stored(shared_path / "a.h5"), exact) < 1e-6


@pytest.mark.parametrize("method", ["cross", "full"])
@pytest.mark.parametrize("cells", [(300, 280), (84, 36, 38)])
def test_many_point_sources(random, cells, method):
    """Each lies on a cell's centre."""
    count = 700
    places, strengths = random.integers(cells, size=(count, len(cells))), random.random(count)
    f = np.zeros(cells)
    np.add.at(f, tuple(places.T), strengths * f.size)
    case = {"equation": "poisson", "grid": {"cells": list(cells)}}
    points = {"points": np.column_stack([(places + 0.5) / cells, strengths])}
    solver = {"method": method, "tolerance": 1e-2, "max_rank": 80}
    found = mpilr.solve(case | {"source": {"f": points}, "solver": solver})
    exact = mpilr.solve(case | {"source": {"f": f}, "solver": {"method": "full"}})
    assert distance(arrays(found), arrays(exact)) < 0.1


@pytest.mark.many_ranks
@pytest.mark.parametrize("cells", [(9, 6), (4, 5, 3)])
@pytest.mark.parametrize("layout", ["staggered", "semi-staggered"])
def test_stokes_on_the_whole_grid_of_a_long_box(random, layout, cells):
    box = [[0, 0.2], [0, 5], [0, 1]][: len(cells)]
    case = random_stokes(random, cells, [("velocity",) * 2] * len(cells), layout, box)
    assert assembled_distance(with_solver(case, method="full")) < 1e-7


def test_a_dense_field_in_a_loop_and_as_data(random, shared_path):
    solver = mpilr.PoissonSolver([150, 140], shift=1e6)
    f = random.standard_normal(solver.shape)
    u, smooth = solver.solve(f), solver.sample("x*y")
    assert u.ranks == u.shape
    values, plain = u.to_array(), smooth.to_array()
    close((2e6 * u - smooth)[::3, [5, 1]], (2e6 * values - plain)[::3, [5, 1]])
    close([u.dot(smooth) / u.norm(), 1], [np.vdot(values, plain) / np.linalg.norm(values), 1])
    assert u.dot(u) == pytest.approx(u.norm() ** 2)
    close(mpilr.Tucker.from_factors(u.factors, u.core, shape=u.shape)[:], values)
    assert (u.round(0.5) - u).norm() < 0.5 * u.norm()
    close(solver.solve(u)[:], solver.solve(values)[:])

    case = {"equation": "poisson", "shift": 1e6, "grid": {"cells": [150, 140]}}
    mpilr.solve(case | {"source": {"f": f}}).save(shared_path / "u.h5")
    close(solver.solve({"file": shared_path / "u.h5", "field": "u"})[:], solver.solve(u)[:])
