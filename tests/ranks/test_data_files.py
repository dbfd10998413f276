"""Data files as other programs write them. Each holds a known array, or must be refused."""

import itertools
import re

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray
from data_files import ENGINES, F, centres, hdf5, labelled, netcdf, reader, same, text

import mpilr
from mpilr.case.document.load import case_text, differences, load_case


@pytest.fixture
def read(comm, shared_path):
    return reader(comm, shared_path)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("order", ["yx", *map("".join, itertools.permutations("xyz"))])
def test_named_dimensions_in_any_order_and_direction(read, engine, order):
    array = labelled(len(order))
    stored = array.transpose(*order).isel(y=slice(None, None, -1)).expand_dims(time=[3.0])
    found, notes = read("f.nc", netcdf(stored, engine), array.shape)
    same(found, array.values)
    assert "reversed along y" in notes
    assert ("put in the order" in notes) == (order != "xyz")


@pytest.mark.parametrize(
    "names",
    [
        ("lon", "lat"),
        ("X", "Y"),
        ("xc", "y_centres"),
        ("x", "z"),
        ("nx", "row"),
        ("i", "j"),
        ("rlon", "rlat"),
    ],
)
def test_dimensions_by_their_usual_names_without_coordinates(read, names):
    same(read("f.nc", netcdf(xarray.DataArray(F.T, dims=names[::-1], name="f")))[0], F)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("kind", ["vectors", "meshes", "standard names", "none"])
def test_coordinates_name_the_dimensions_along_which_they_run(read, engine, kind):
    c, dimensions = centres(8), ("row", "col")
    coordinates = {
        "vectors": {"x": ("col", c), "y": ("row", c)},
        "meshes": {"x": (dimensions, X), "y": (dimensions, Y)},
        "standard names": {"col": ("col", c, {"standard_name": "projection_x_coordinate"})},
    }
    array = xarray.DataArray(F.T, coordinates.get(kind), dimensions, "f")
    found, notes = read("f.nc", netcdf(array, engine))
    same(found, F.T if kind == "none" else F)
    assert ("(row, col) name no axes" if kind == "none" else "put in the order") in notes


def test_labels_and_axis_attributes_name_dimensions_too(read):
    def label(file):
        file["f"] = F.T
        file["f"].dims[0].label, file["f"].dims[1].label = "y", "x"

    same(read("f.h5", hdf5(label))[0], F)
    array = labelled().rename(x="a", y="b").T
    array["a"].attrs["axis"] = "X"
    same(read("f.nc", netcdf(array))[0], F)


@pytest.mark.many_ranks
def test_face_data_with_named_dimensions(comm, shared_path):
    face = labelled().rename(y="z")
    comm.on_root(netcdf(face.T.isel(x=slice(None, None, -1))), shared_path / "g.nc")

    def solve(name, value):
        boundary = {name: {"dirichlet": value}}
        return mpilr.solve(
            {"equation": "poisson", "grid": {"cells": [8] * 3}, "boundary": boundary}
        )

    same(solve("ymax", {"file": shared_path / "g.nc"})["u"][:], solve("ymax", F)["u"][:])
    with pytest.raises(mpilr.InputError, match=r"dimensions \(z, x\), but .* along y, z"):
        solve("xmin", {"file": shared_path / "g.nc"})


@pytest.mark.parametrize("engine", ENGINES)
def test_packed_values(read, engine):
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 5.0, "_FillValue": -32768}
    found, notes = read("f.nc", netcdf(labelled(), engine, **packing))
    same(found, F)
    assert re.search("scale_factor = 0.01.*add_offset = 5", notes)


def test_unsigned_bytes(read):
    counts = (F * 25).astype("uint8")
    array = xarray.DataArray(counts.view("int8"), dims=["x", "y"], name="f")
    same(read("f.nc", netcdf(array.assign_attrs(_Unsigned="true"), "scipy"))[0], counts)


@pytest.mark.many_ranks
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("mark", "attributes"),
    [
        (-9999.0, {"_FillValue": -9999.0}),
        (-99.9, {"missing_value": -99.9}),
        (50.0, {"valid_range": [0.0, 10.0]}),
        (9.969209968386869e36, None),
    ],
)
def test_missing_values_are_refused_with_their_place(read, engine, mark, attributes):
    array = labelled().astype("float32").assign_attrs(attributes or {})
    array[6, 1] = mark
    write = netcdf(array.T, engine, **({} if "_FillValue" in array.attrs else {"_FillValue": None}))
    if attributes is None and engine != "scipy":  # As netCDF-4 leaves what was never written.
        write = hdf5(lambda file: file.create_dataset("f", data=array.values, fillvalue=mark))
    with pytest.raises(mpilr.InputError, match=r"missing at i = 6, j = 1 \(x = 0.8125, y = 0.1875"):
        read("f.nc", write)


def test_a_background_is_no_missing_value(read):
    same(read("f.h5", hdf5(lambda f: f.create_dataset("f", (8, 8), float, fillvalue=3)))[0], 3.0)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.linspace(0, 1, 8), r"y from 0 to 1, but the cell centres .* 0\.0625 to 0\.9375"),
        (2 * centres(8), r"y from 0\.125 to 1\.875, but"),
        (centres(8) + 0.05 * (np.arange(8) == 3), r"0\.4875 stands where 0\.4375 should"),
    ],
)
def test_other_coordinates_are_refused_with_both_ranges(read, y, message):
    with pytest.raises(mpilr.InputError, match=message):
        read("f.nc", netcdf(labelled().assign_coords(y=y)))


def matlab_73(file):
    file["f"] = F.T
    file["f"].attrs["MATLAB_class"] = np.bytes_("double")
    file["#refs#/a"] = [0, 0]


X, Y = np.meshgrid(centres(8), centres(8))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("f.mat", hdf5(matlab_73, userblock_size=512)),
        ("f.mat", lambda path: scipy.io.savemat(path, {"f": F, "n": 8, "title": "a source"})),
        ("f.mat", lambda path: scipy.io.savemat(path, {"f": scipy.sparse.csc_matrix(F)})),
        ("f.mat", lambda path: scipy.io.savemat(path, {"f": F.T, "X": X, "Y": Y}, True)),
        ("f.npz", lambda path: np.savez(path, F)),
        ("f.npz", lambda path: np.savez(path, x=centres(8), f=np.asfortranarray(F))),
        ("f.npz", lambda path: np.savez_compressed(path, f=F[:, ::-1], y=centres(8)[::-1])),
        ("f.txt", lambda path: np.savetxt(path, F, header="a source, 8 x 8")),
        ("f.csv", lambda path: np.savetxt(path, F, delimiter=", ", encoding="utf-8-sig")),
        ("f.csv", lambda path: labelled().to_pandas().to_csv(path)),
        ("f.csv", lambda path: labelled().T.to_pandas().rename_axis("y\\x").to_csv(path)),
        ("f.csv", lambda path: labelled().T.to_pandas().to_csv(path)),
        ("f.csv", lambda path: xarray.DataArray(F).to_pandas().to_csv(path, index=False)),
        ("f.csv", lambda path: xarray.DataArray(F).to_pandas().to_csv(path, sep=";", decimal=",")),
        ("f.tsv", lambda path: labelled().to_pandas().to_csv(path, sep="\t", encoding="utf-16")),
    ],
)
def test_other_formats(read, name, write):
    same(read(name, write)[0], F)


@pytest.mark.parametrize(
    "content",
    [
        "0.3125,0.5625,2\n0.6875,0.0625,-1.5",
        "\ufeffx,y,charge\r\n0.3125,0.5625,2,\r\n\r\n0.6875,0.0625,−1.5,\r\n,,,\r\n",
        "sep=;\nCharges, run 3\nx (m);y (m);q (C)\n0,3125;0,5625;2\n0,6875;0,0625;-1,5\n",
        "# q y x\n2 0.5625 0.3125  # the anode\n% the other\n-0.15D1 6.25d-2 0.6875\n",
        ',name,x,y,q\n0,"anode, left",0.3125,0.5625,2\n1,cathode,0.6875,0.0625,-1.5\n',
        '"x"\t"y"\t"f"\n"0.3125"\t"0.5625"\t"2"\n"0.6875"\t"0.0625"\t"-1.5"\n'.encode("utf-16"),
        "0,3125 0,5625 2\n0,6875 0,0625 -1,5",
        "y,x,q\nm,m,-\n0.5625,0.3125,2\n0.0625,0.6875,-1.5",
    ],
    ids=range(8),
)
def test_point_sources_from_text(read, content):
    expected = np.zeros((8, 8))
    expected[2, 4], expected[5, 0] = 2 * 64, -1.5 * 64
    same(read("q.csv", text(content), kind="points")[0], expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0.5,0.5,1O\n0.5,0.5,1", "line 1, column 3: '1O' is not a finite number"),
        ("x,y,q\n0.5,,1\n", "line 2, column 2: the value is missing"),
        ("#N/A,#N/A,#N/A\n0.5,0.5,1", "line 1, column 1: the value is missing"),
        ("0.5,0.5,1\n0.5,0.5\n0.5,0.5,1", "line 2 has 2 columns, but line 1 has 3"),
        ("0\t0\t1,250", "decimal mark or group the thousands"),
        ("0,5;0,5;1.250", "has a point, but the table has decimal commas"),
        ("x,y,z,q\n0.5,0.5,0.5,1", "has the columns x, y, z, q, but"),
        ("0.5,1.5,1", "outside the box"),
        ("x,y,q\n", "no row of numbers"),
        (b"\x89PNG\0\0\1\2", "neither text nor"),
    ],
    ids=range(10),
)
def test_bad_text_is_refused_with_its_line(read, content, message):
    with pytest.raises(mpilr.InputError, match=f"source.f: .*{message}"):
        read("q.csv", text(content), kind="points")


def virtual(folder, halves=(0, 1)):
    for half in halves:
        hdf5(lambda file, k=half: file.create_dataset("g", data=F[4 * k : 4 * k + 4]))(
            folder / f"{half}.h5"
        )
    layout = h5py.VirtualLayout((8, 8), float)
    for half in halves:
        layout[4 * half : 4 * half + 4] = h5py.VirtualSource(f"{half}.h5", "g", (4, 8))
    hdf5(lambda file: file.create_virtual_dataset("f", layout))(folder / "f.h5")


def linked(folder):
    hdf5(lambda file: file.create_dataset("group/g", data=F))(folder / "1.h5")
    hdf5(lambda file: file.update(f=h5py.ExternalLink("1.h5", "group/g")))(folder / "f.h5")


def raw(folder):
    F.tofile(folder / "1.h5")
    external = [(str(folder / "1.h5"), 0, F.nbytes)]
    hdf5(lambda file: file.create_dataset("f", (8, 8), float, external=external))(folder / "f.h5")


@pytest.mark.parametrize("write", [virtual, linked, raw])
def test_data_in_other_files_are_read_hashed_and_missed(comm, read, shared_path, write):
    same(read("f.h5", lambda path: write(path.parent))[0], F)
    value, part = {"file": shared_path / "f.h5"}, shared_path / "1.h5"
    case = {"equation": "poisson", "grid": {"cells": [8, 8]}, "source": {"f": value}}
    before = case_text(load_case(comm, case))
    assert differences(before, load_case(comm, case)) == []
    changed = part.read_bytes().replace(F[7].tobytes(), F[0].tobytes())
    comm.allgather(None)
    comm.on_root(part.write_bytes, changed)
    assert differences(before, load_case(comm, case)) == ["source.f"]
    comm.on_root(part.unlink)
    with pytest.raises(mpilr.InputError, match=r"source\.f: .*1\.h5"):
        mpilr.solve(case)


def test_a_virtual_dataset_with_a_gap_is_refused(read):
    with pytest.raises(mpilr.InputError, match=r"no part that covers its entry \[4, 0\]"):
        read("f.h5", lambda path: virtual(path.parent, halves=[0]))


def test_parts_that_the_caller_holds_open_are_read(comm, read, shared_path):
    comm.on_root(virtual, shared_path)
    with h5py.File(shared_path / "1.h5"):
        same(read("f.h5", lambda _: None)[0], F)


def test_a_missing_filter_is_named(read):
    def compressed(file):
        options = {"chunks": (8, 8), "compression": 511, "allow_unknown_filter": True}
        file.create_dataset("f", (8, 8), float, **options).id.write_direct_chunk((0, 0), b"data")

    with pytest.raises(mpilr.InputError, match=r"HDF5 filter 511\), whose plugin is not installed"):
        read("f.h5", hdf5(compressed))


@pytest.mark.parametrize(
    "write",
    [
        netcdf(labelled(), "scipy"),
        lambda path: scipy.io.savemat(path, {"f": F}, False),
        lambda path: np.savez_compressed(path, F),
    ],
    ids=["netCDF", "MATLAB", "npz"],
)
def test_a_truncated_file_is_refused(read, write):
    def truncated(path):
        write(path)
        path.write_bytes(path.read_bytes()[:-200])

    with pytest.raises(mpilr.InputError, match=r"source\.f: .*damaged"):
        read("f.npz", truncated)
