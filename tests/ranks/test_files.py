"""Data from files, and results to them."""

import h5py
import numpy as np
import pytest
from cases import arrays, cavity, distance, random_stokes
from commands import stored

import mpilr


def poisson(f, cells=(24, 17), **more):
    return {"equation": "poisson", "grid": {"cells": list(cells)}, "source": {"f": f}, **more}


def centres(*cells):
    return np.meshgrid(*((np.arange(n) + 0.5) / n for n in cells), indexing="ij")


@pytest.mark.many_ranks
@pytest.mark.parametrize("cells", [(40, 3), (5, 2, 6)])
def test_the_file_holds_the_solution(comm, shared_path, cells):
    solution = mpilr.solve(cavity(cells))
    solution.save(shared_path / "a.h5")
    assert distance(stored(shared_path / "a.h5"), arrays(solution)) < 1e-14
    with mpilr.open(shared_path / "a.h5") as result:
        assert result.attrs["mpi_ranks"] == comm.size
    with pytest.raises(mpilr.InputError, match="overwrite=True"):
        solution.save(shared_path / "a.h5")


@pytest.mark.parametrize("kind", ["float64", "float32", ">f8", "int16", "bool", "fortran", "hdf5"])
def test_arrays_of_any_type_and_order(comm, shared_path, kind):
    x, y = centres(24, 17)
    values = 50 * np.sin(5 * x * y + x)
    values = (
        np.asfortranarray(values)
        if kind == "fortran"
        else values
        if kind == "hdf5"
        else values.astype(kind)
    )
    value = {"file": shared_path / "f.npy"}

    def write():
        np.save(value["file"], values)
        with h5py.File(shared_path / "f.h5", "w") as file:
            file["group/f"], file["other"] = values, 0

    comm.on_root(write)
    if kind == "hdf5":
        value = {"file": shared_path / "f.h5", "dataset": "group/f"}
    expected = mpilr.solve(poisson(lambda x, y: values[(24 * x).astype(int), (17 * y).astype(int)]))
    assert distance(arrays(mpilr.solve(poisson(value))), arrays(expected)) < 2e-8


def test_face_arrays_drop_their_axis(random):
    case = random_stokes(random, (6, 5, 4), [("velocity",) * 2] * 3)
    expected = mpilr.solve(case)
    x, _, z = expected.coordinates("u")
    velocity = case["boundary"]["ymax"]["velocity"]
    velocity[0] = velocity[0](x[:, None], 0.8, z)
    assert distance(arrays(mpilr.solve(case)), arrays(expected)) < 2e-8


def test_a_single_cell_of_an_array_is_not_missed():
    f = np.ones((300, 200))
    f[123, 77] += 6e4
    point = mpilr.solve(poisson({"points": [[123.5 / 300, 77.5 / 200, 1]]}, f.shape))["u"]
    difference = mpilr.solve(poisson(f, f.shape))["u"] - mpilr.solve(poisson(1, f.shape))["u"]
    assert (difference - point).norm() < 1e-7 * point.norm()


def test_single_precision_noise_past_max_rank_keeps_the_promise():
    x, y = centres(400, 380)
    f = np.exp(np.sin(3 * x * y)).astype("float32")
    full = mpilr.solve(poisson(f, f.shape, solver={"method": "full", "tolerance": 1e-12}))
    assert (
        distance(arrays(mpilr.solve(poisson(f, f.shape, solver={"max_rank": 96}))), arrays(full))
        < 1e-8
    )


def test_an_earlier_field_is_interpolated(shared_path):
    first = poisson(0, (9, 12), boundary={"default": {"dirichlet": "1 + x*y"}})
    mpilr.solve(first).save(shared_path / "first.h5")
    field = {"file": shared_path / "first.h5", "field": "u"}
    chained = poisson(field, boundary={"xmax": {"dirichlet": field}})
    direct = poisson("1 + x*y", boundary={"xmax": {"dirichlet": "1 + y"}})
    assert distance(arrays(mpilr.solve(chained)), arrays(mpilr.solve(direct))) < 1e-7
    chained["grid"]["box"] = [[0, 2], [0, 1]]
    with pytest.raises(mpilr.InputError, match="covers only x from 0 to 1"):
        mpilr.solve(chained)


@pytest.mark.many_ranks
@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.ones((17, 24)), r"expected shape is \(24, 17\).*transposed"),
        (np.ones((25, 18)), r"n \+ 1 nodes"),
        (np.pad([[np.inf]], ((23, 0), (3, 13))), "infinite at i = 23, j = 3"),
        (np.ones((24, 17)) * 1j, "complex"),
        (np.full((24, 17), "a"), "not real numbers"),
        (np.full((24, 17), None), "damaged"),
    ],
)
def test_bad_arrays_are_refused(comm, shared_path, values, message):
    comm.on_root(np.save, shared_path / "f.npy", values)
    with pytest.raises(mpilr.InputError, match=f"source.f: .*{message}"):
        mpilr.solve(poisson({"file": shared_path / "f.npy"}))
