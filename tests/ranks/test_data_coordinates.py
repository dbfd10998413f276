"""Coordinates beside the data, CF attributes, MATLAB's structs, and arrays from xarray."""

import math

import h5py
import numpy as np
import pytest
import scipy.io
import xarray
from data_files import ENGINES, F, as_source, centres, hdf5, labelled, netcdf, reader, same

import mpilr

C, EDGES = centres(8), np.linspace(0, 1, 9)
ROW, COLUMN = C[None, :], C[:, None]


@pytest.fixture
def read(comm, shared_path):
    return reader(comm, shared_path)


def matlab_73(arrays):
    def fill(group, items):
        for name, item in items.items():
            if isinstance(item, dict):
                fill(group.create_group(name), item)
                kind = "struct"
            elif isinstance(item, str):
                group[name], kind = np.array([list(item.encode())], "uint16").T, "char"
            else:
                group[name], kind = np.atleast_2d(item).T, "double"
            group[name].attrs["MATLAB_class"] = np.bytes_(kind)

    return hdf5(lambda file: fill(file, arrays), userblock_size=512)


def npz(arrays):
    def write(path):
        with path.open("wb") as file:
            np.savez(file, **arrays)

    return write


WRITERS = {
    "npz": npz,
    "HDF5": lambda arrays: hdf5(lambda file: file.update(arrays)),
    "MATLAB 4": lambda arrays: lambda path: scipy.io.savemat(path, arrays, False, "4"),
    "MATLAB 5": lambda arrays: lambda path: scipy.io.savemat(path, arrays, False),
    "MATLAB 7.3": matlab_73,
}
BESIDE = {
    "row and column": ({"f": F.T, "x": ROW, "y": COLUMN}, "put in the order"),
    "column and row": ({"f": F[::-1], "x": COLUMN[::-1], "y": ROW}, "reversed along x"),
    "vectors": ({"f": F, "x": C, "y": C}, "first index along x"),
    "two columns": ({"f": F, "x": COLUMN, "y": COLUMN}, "first index along x"),
    "one vector": ({"f": F, "x": C}, "first index along x"),
    "z descends": ({"f": F[:, ::-1], "x": C, "z": C[::-1]}, "reversed along y"),
    "z is no axis": ({"f": F, "x": C, "y": C, "z": C[::-1]}, "first index along x"),
    "edges": ({"f": F[:, ::-1], "x": EDGES, "y": EDGES[::-1]}, "reversed along y"),
    "named edges": ({"f": F[::-1], "x_edges": EDGES[::-1], "yedges": EDGES}, "reversed along x"),
    "meshes of edges": (
        dict(zip("XY", np.meshgrid(EDGES, EDGES[::-1]), strict=True), f=F.T[::-1]),
        "put in the order",
    ),
    "latitudes": ({"f": F[:, ::-1], "lat": 50 - C}, "only the direction of y"),
    "another length": ({"f": F, "x": centres(20)}, "x beside it has 20 entries"),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("kind", BESIDE)
def test_coordinates_beside_the_data(read, writer, kind):
    arrays, note = BESIDE[kind]
    found, notes = read("f", WRITERS[writer](arrays))
    same(found, F)
    assert note in notes
    if "row" in kind or "meshes" in kind:
        assert "either way" not in notes


@pytest.mark.parametrize("writer", ["npz", "MATLAB 5", "MATLAB 7.3"])
def test_open_meshes_in_3d(read, writer):
    values = labelled(3).values
    x, y, z = np.meshgrid(C, C, C[::-1], sparse=True)
    if writer != "npz":  # MATLAB drops trailing dimensions of length one.
        x, y = x[..., 0], y[..., 0]
    arrays = {"f": values.transpose(1, 0, 2)[..., ::-1], "x": x, "y": y, "z": z}
    same(read("f", WRITERS[writer](arrays), values.shape)[0], values)


def test_the_lengths_of_vectors_tell_the_order(read):
    found, notes = read("f", npz({"f": F[:, :5].T, "x": C, "y": centres(5)}), (8, 5))
    same(found, F[:, :5])
    assert "by the lengths of x, y" in notes


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"y": EDGES**2}, "but the cell edges of this field run evenly from 0 to 1"),
        ({"z": 2 * C}, "y from 0.125 to 1.875"),
        ({"x": np.roll(C, 4)}, "x out of order"),
    ],
)
def test_other_coordinates_beside_the_data_are_refused(read, arrays, message):
    with pytest.raises(mpilr.InputError, match=f"source.f: .*{message}"):
        read("f", npz({"f": F, **arrays}))


def test_even_edges_in_other_units_give_only_the_direction(read):
    found, notes = read("f", npz({"f": F[:, ::-1], "y": 1000 * EDGES[::-1]}))
    same(found, F)
    assert "y is not on this grid" in notes


@pytest.mark.parametrize("writer", ["MATLAB 5", "MATLAB 7.3"])
def test_fields_of_structs(read, writer):
    write = WRITERS[writer]
    only = {"s": {"f": F.T, "x": ROW, "n": 8.0, "title": "a source"}, "y": COLUMN}
    same(read("a", write(only))[0], F)
    several = {"s": {"g": 2 * F, "inner": {"f": F[::-1], "x": C[::-1]}, "x": C}}
    same(read("b", write(several), dataset="s.inner.f")[0], F)
    same(read("c", write(several), dataset="s.g")[0], 2 * F)
    with pytest.raises(mpilr.InputError, match=r"needs `dataset`.*s\.g, s\.inner\.f"):
        read("d", write(several))


def test_a_variable_comes_before_a_field_and_an_array_of_structs_is_indexed(read):
    write = WRITERS["MATLAB 5"]({"f": F, "s": np.array([(2 * F,), (3 * F,)], [("f", object)])})
    found, notes = read("a", write)
    same(found, F)
    assert "f was read, and not s(1).f" in notes
    same(read("b", write, dataset="s(2).f")[0], 3 * F)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("name", "attributes"),
    [
        ("a", {"units": "degrees_east"}),
        ("b", {"units": "degree_N"}),
        ("b", {"units": "hPa"}),
        ("b", {"positive": "up"}),
    ],
)
def test_units_and_positive_name_an_axis(read, engine, name, attributes):
    array = labelled().rename(x="a", y="b").T
    array[name].attrs.update(attributes)
    same(read("f.nc", netcdf(array, engine))[0], F)


@pytest.mark.parametrize("engine", ENGINES)
def test_depths_are_negative_heights_where_the_box_says_so(read, engine):
    array = labelled().rename(y="d").T
    array["d"].attrs["positive"] = "down"
    found, notes = read("a.nc", netcdf(array, engine), box=[[0, 1], [-1, 0]])
    same(found, F[:, ::-1])
    assert "taken as -y" in notes
    found, notes = read("b.nc", netcdf(array, engine))
    same(found, F)
    assert "y points down" in notes


@pytest.mark.parametrize("engine", ENGINES)
def test_coordinates_on_other_dimensions(read, engine):
    def write(**others):
        dataset = xarray.Dataset({"f": (("y", "x"), F.T[::-1])}, others)
        return lambda path: dataset.to_netcdf(path, engine=engine)

    same(read("a.nc", write(y_edge=EDGES[::-1], lon=("station", C[::-1])))[0], F)
    same(read("b.nc", write(northing=("y", C[::-1], {"units": "m"})))[0], F)


@pytest.mark.parametrize("spelt", [str, np.bytes_, lambda s: [s], lambda s: np.array([s], "S")])
def test_attributes_stored_as_strings(read, spelt):
    counts = np.rint(F * 6000).astype("uint16")

    def write(**extra):
        def fill(file):
            file["f"], file["a"] = counts.T.view("int16"), C
            file["a"].make_scale()
            file["a"].attrs["axis"] = spelt("X")
            file["f"].dims[1].attach_scale(file["a"])
            stated = {"_Unsigned": "true", "scale_factor": "0.5f", "valid_range": "0, 65000"}
            file["f"].attrs.update({key: spelt(item) for key, item in (stated | extra).items()})

        return hdf5(fill)

    same(read("a.h5", write())[0], counts / 2)
    with pytest.raises(mpilr.InputError, match="missing"):
        read("b.h5", write(missing_value=str(counts.max())))


@pytest.mark.parametrize("name", ["mode", "data", "dimensions", "variables", "fp", "typecode"])
def test_classic_netcdf_with_attributes_of_any_name(read, name):
    def write(path):
        stand_in = "Q" * len(name)  # SciPy could not write the name either.
        array = labelled().T.assign_attrs({stand_in: "forecast"})
        array["x"].attrs[stand_in] = 1
        array.to_dataset().assign_attrs({stand_in: "w"}).to_netcdf(path, engine="scipy")
        path.write_bytes(path.read_bytes().replace(stand_in.encode(), name.encode()))

    same(read("f.nc", write)[0], F)


def turned(array):
    """The same data, stored with the dimensions reversed and the last of them descending."""
    return array.T.isel({array.dims[0]: slice(None, None, -1)})


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_data_array_is_read_by_its_names(ndim):
    array = labelled(ndim)
    stored = turned(array).expand_dims(time=[2.0])
    same(as_source(stored, array.shape)[0], array.values)
    same(mpilr.Tucker.from_array(stored)[:], array.values)
    solver = mpilr.PoissonSolver(array.shape)
    same(solver.sample(stored)[:], array.values)
    same(solver.solve(stored)[:], solver.solve(array.values)[:])


@pytest.mark.parametrize("names", [("y", "z"), ("x", "depth"), ("x", "member")])
def test_a_tucker_from_a_section(names):
    same(mpilr.Tucker.from_array(xarray.DataArray(F.T, dims=names[::-1]))[:], F)


def test_data_arrays_on_a_face_as_a_coefficient_and_as_a_vector():
    def solve(face, conductivity, velocity):
        case = {"equation": "poisson", "grid": {"cells": [8, 8]}, "solver": {"tolerance": 1e-11}}
        case |= {"conductivity": conductivity, "velocity": velocity}
        return mpilr.solve(case | {"boundary": {"xmin": {"dirichlet": face}}})["u"][:]

    array = labelled()
    u, v = turned(array), turned(array / 2)
    expected = solve(F[0], 5 + F, [F, F / 2])
    same(solve(array[0, ::-1], 5 + u, [u, v]), expected)
    both = xarray.concat([v, u], "component").assign_coords(component=["v", "u"])
    same(solve(F[0], 5 + F, both.transpose("y", "component", "x")), expected)


def test_each_process_reads_only_its_part_of_a_lazy_data_array(comm, shared_path, monkeypatch):
    comm.on_root(netcdf(labelled().T), shared_path / "f.nc")
    sizes, plain = [], h5py.Dataset.__getitem__

    def counted(self, *arguments, **keys):
        block = plain(self, *arguments, **keys)
        if self.name == "/f":
            sizes.append(block.size)
        return block

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counted)
    with xarray.open_dataarray(shared_path / "f.nc", engine="h5netcdf") as array:
        same(as_source(array)[0], F)
        assert not array.variable._in_memory
    assert 0 < max(sizes) <= 8 * math.ceil(8 / comm.size)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (labelled().assign_coords(y=2 * C), "coordinates y from 0.125"),
        (labelled().where(labelled() != F[6, 1]), "NaN"),
        (labelled().to_dataset(), "give one variable"),
    ],
    ids=range(3),
)
def test_bad_data_arrays_are_refused(value, message):
    with pytest.raises(mpilr.InputError, match=f"source.f: .*{message}"):
        as_source(value)
