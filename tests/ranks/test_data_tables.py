"""Text with a row for each point, profiles along a face, and gzipped text."""

import gzip
import itertools

import numpy as np
import pytest
from data_files import F, centres, labelled, reader, same, text

import mpilr


@pytest.fixture
def read(comm, shared_path):
    return reader(comm, shared_path)


def rows(array=None):
    """A frame with a row for each point, shuffled."""
    array = labelled() if array is None else array
    return array.to_dataframe().reset_index().sample(frac=1, random_state=2)


def csv(frame, above="", **keys):
    return text(above + frame.to_csv(**{"index": False} | keys))


@pytest.mark.parametrize("order", list(itertools.permutations("xyf")), ids="".join)
def test_rows_and_columns_in_any_order(read, order):
    same(read("f.csv", csv(rows()[list(order)]))[0], F)


YXF = rows()[["y", "x", "f"]]


@pytest.mark.parametrize(
    "write",
    [
        csv(YXF, index=True),
        csv(YXF, sep=";", decimal=","),
        csv(YXF, header=["z", "x", "k"]),
        csv(YXF, header=["Y", "X", "Z"]),
        csv(YXF, header=["lat", "lon", "depth"]),
        csv(YXF, header=["y (m)", "x (m)", "force_x"]),
        csv(YXF.assign(z=0.5, id=range(64))),
        csv(YXF, "# columns: y [m], x [m], f [W]\n", sep=" ", header=False),
        csv(YXF, '"y" "x" "f"\n', sep=" ", header=False, index=True),
        csv(rows(), "Source by height\n", sep=" ", header=False),
        csv(rows()[["f", "x", "y"]], header=False),
        csv(rows(labelled().drop_vars(["x", "y"]))),
        csv(YXF.round(3)),
        csv(YXF.assign(remarks="checked")),
        csv(YXF.assign(remarks="")),
    ],
    ids=range(15),
)
def test_tables_as_programs_write_them(read, write):
    found, notes = read("f.csv", write)
    same(found, F)
    assert "taken as x, y and the value" in notes


def test_three_axes_and_unequal_sides(read):
    array = labelled(3)[:, :5, :3].assign_coords(y=centres(5), z=centres(3))
    for header in (True, False):
        write = csv(rows(array)[["z", "f", "x", "y"]], header=header)
        same(read(f"{header}.csv", write, array.shape)[0], array.values)


def test_dataset_names_the_column(read):
    same(read("f.csv", csv(rows().assign(g=1.0)), dataset="f")[0], F)


def test_a_matrix_of_three_columns_is_no_list_of_points(read):
    same(read("f.txt", lambda path: np.savetxt(path, F[:, :3]), (8, 3))[0], F[:, :3])


ORDERED = labelled().to_dataframe().reset_index()


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (ORDERED.drop([9, 20]), "lacks 2 of the field's 64 points, .* x = 0.1875, y = 0.1875"),
        (ORDERED[:-1], "lacks 1 of .* x = 0.9375, y = 0.9375"),
        (ORDERED.iloc[[*range(63), 1]], "lines 3 and 65 both give .* x = 0.0625, y = 0.1875"),
        (ORDERED.replace({"y": {0.3125: 0.33}}), "line 4: y = 0.33 is off the grid"),
        (ORDERED.assign(x=2 * ORDERED.x), "from 0.125 to 1.875, but the 8 cell centres"),
        (ORDERED.assign(g=1.0), "`dataset`: one of f, g"),
        (ORDERED.rename(columns={"y": "t"}), "runs along x, y"),
        (ORDERED.replace({"f": {F[0, 2]: np.nan}}), "line 4, column 3: the value is missing"),
    ],
    ids=range(8),
)
def test_bad_tables_are_refused(read, frame, message):
    with pytest.raises(mpilr.InputError, match=f"source.f: .*{message}"):
        read("f.csv", csv(frame))


@pytest.fixture
def on_face(comm, shared_path):
    """Returns (the values on the nodes of ymax, the notes)."""

    def write_and_read(content, cells=(4, 4)):
        comm.on_root(text(content), shared_path / "g.txt")
        face = {"dirichlet": {"file": shared_path / "g.txt"}}
        grid = {"cells": list(cells), "layout": "node"}
        solution = mpilr.solve({"equation": "poisson", "grid": grid, "boundary": {"ymax": face}})
        return solution["u"][:, -1], solution.attrs["notes"]

    return write_and_read


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("0,5\n1,25\n2,5\n3,75\n4,5\n", [1.25, 2.5, 3.75]),
        ("T, °C\n0,50\n1,25\n2,50\n3,75\n4,50\n", [1.25, 2.5, 3.75]),
        ("0;\n-1,25;\n2;\n3,75E-1;\n4;\n", [-1.25, 2, 0.375]),
        ("x,u\n0,5\n1,25\n2,5\n3,75\n4,5\n", [25, 5, 75]),
        ("0,5\n1,20\n2,5\n3,75\n4,5\n", [20, 5, 75]),
        ("0, 5\n1, 25\n2, 5\n3, 75\n4, 5\n", [25, 5, 75]),
        ("Run 3\n5\n25\n5\n75\n5\n", [25, 5, 75]),
        ("0.5,3\n0,1\n1,5\n0.25,2\n0.75,4\n", [2, 3, 4]),
        ("u,x,y\n3,0.5,1\n1,0,1\n5,1,1\n2,0.25,1\n4,0.75,1\n", [2, 3, 4]),
        ("s,u_x\n1,5\n0.75,4\n0.5,3\n0.25,2\n0,1\n", [2, 3, 4]),
        ("# along x\n0 1\n0.25 2\n0.5 3\n0.75 4\n1 5\n", [2, 3, 4]),
        ("# u(y) = 4 y (1 - y)\n0 1\n0.25 2\n0.5 3\n0.75 4\n1 5\n", [2, 3, 4]),
    ],
    ids=range(12),
)
def test_profiles(on_face, content, expected):
    found, notes = on_face(content)
    same(found[1:-1], expected)  # A corner is shared with the next face.
    assert ("if they separate two columns" in notes) == (expected[1] in (2, 2.5))


def test_commas_that_may_group_thousands_are_refused(on_face):
    with pytest.raises(mpilr.InputError, match="decimal mark or group the thousands"):
        on_face("1,250\n2,500\n3,750\n4,125\n5,000\n")


@pytest.mark.parametrize(("header", "end"), [("x", ""), ("x,u", ",")])
def test_coordinates_alone_are_no_profile(on_face, header, end):
    with pytest.raises(mpilr.InputError, match="none for the values"):
        on_face(header + "".join(f"\n{x}{end}" for x in np.linspace(0, 1, 5)))


def test_a_face_in_3d_with_its_own_coordinate(on_face):
    nodes = np.linspace(0, 1, 8)
    face = labelled().rename(y="z").assign_coords(x=nodes, z=nodes).rename("k")
    found, _ = on_face(rows(face).assign(y=1.0).to_csv(index=False), (7, 7, 7))
    same(found[1:-1, 1:-1], F[1:-1, 1:-1])


def test_gzipped_text(read):
    same(read("a.txt.gz", lambda path: np.savetxt(path, F))[0], F)
    packed = gzip.compress(rows().to_csv().encode("utf-16"))
    same(read("b.csv", text(packed))[0], F)
    with pytest.raises(mpilr.InputError, match="damaged or incomplete"):
        read("c.gz", text(packed[:-30]))
    with pytest.raises(mpilr.InputError, match="unpack it with gunzip"):
        read("d.gz", text(gzip.compress(b"\x93NUMPY\1\0v\0{}")))
