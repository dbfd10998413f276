"""A known array, and ways to write it and to see what mpilr reads."""

import h5py
import numpy as np
import xarray

import mpilr

ENGINES = ["h5netcdf", "scipy"]


def centres(n):
    return (np.arange(n) + 0.5) / n


def labelled(ndim=2, n=8):
    """Equal sides, so that the shape cannot tell the axes apart."""
    values = np.random.default_rng(1).integers(1, 999, [n] * ndim) / 100
    return xarray.DataArray(values, dict.fromkeys("xyz"[:ndim], centres(n)), name="f")


F = labelled().values


def as_source(value, cells=(8, 8), **grid):
    """(the source that mpilr takes from a value, the notes)."""
    case = {
        "equation": "poisson",
        "shift": 1e20,  # Then u = f / shift.
        "grid": {"cells": list(cells), **grid},
        "source": {"f": value},
        "boundary": {"default": {"neumann": 0}},
        "solver": {"tolerance": 1e-12},
    }
    solution = mpilr.solve(case)
    return 1e20 * solution["u"].to_array(), solution.attrs["notes"]


def reader(comm, folder):
    """Has the root write a file, and returns what `as_source` does for it."""

    def write_and_read(name, write, cells=(8, 8), kind="file", box=None, **keys):
        comm.on_root(lambda: write(folder / name) and None)
        return as_source({kind: folder / name, **keys}, cells, **({"box": box} if box else {}))

    return write_and_read


def netcdf(array, engine="h5netcdf", **encoding):
    return lambda path: array.to_netcdf(path, engine=engine, encoding={"f": encoding})


def hdf5(fill, **keys):
    def write(path):
        with h5py.File(path, "w", **keys) as file:
            fill(file)

    return write


def text(content):
    return lambda path: path.write_bytes(content if type(content) is bytes else content.encode())


def same(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())
