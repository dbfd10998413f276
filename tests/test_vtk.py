"""The export, read back by VTK itself."""

import numpy as np
import pytest
from commands import run

import mpilr

pytestmark = pytest.mark.vtk


def read(path):
    """(a row of coordinates for each point, the point arrays)."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOHDF import vtkHDFReader

    reader = vtkHDFReader()
    reader.SetFileName(str(path))
    reader.Update()
    image = reader.GetOutput()
    data = image.GetPointData()
    arrays = {
        data.GetArrayName(k): vtk_to_numpy(data.GetArray(k))
        for k in range(data.GetNumberOfArrays())
    }
    return np.array([image.GetPoint(k) for k in range(image.GetNumberOfPoints())]), arrays


@pytest.mark.parametrize("zoomed", [False, True])
@pytest.mark.parametrize("ndim", [2, 3])
def test_values_lie_at_their_coordinates(tmp_path, ndim, zoomed):
    gradient = np.array([[1, 2, 3], [5, -1, 7], [11, 13, 0]])[:ndim, :ndim]
    velocity = [
        "+".join(f"{k}*{letter}" for k, letter in zip(row, "xyz", strict=False)) for row in gradient
    ]
    box = [[-1, 1], [0, 0.5], [1, 2.5]][:ndim]
    case = {
        "equation": "stokes",
        "grid": {"cells": [9, 6, 7][:ndim], "box": box},
        "source": {"force": [1, 20, 300][:ndim]},
        "boundary": {"default": {"velocity": velocity}},
    }
    mpilr.solve(case).save(tmp_path / "a.h5")
    window = [[-0.5, 0], [0.1, 0.5], [1, 2]][:ndim] if zoomed else box
    flags = ["--window", ",".join(f"{a}:{b}" for a, b in window), "--resolution", 5] * zoomed
    blocks = "import mpilr.results.viewing.export as export; export.BLOCK_ENTRIES = 20"
    run("export", tmp_path / "a.h5", "-o", tmp_path / "a.vtkhdf", *flags, prelude=blocks)

    points, arrays = read(tmp_path / "a.vtkhdf")
    points = points[:, :ndim]
    assert len(points) == (5**ndim if zoomed else np.prod([10, 7, 8][:ndim]))
    np.testing.assert_allclose(
        np.transpose([points.min(axis=0), points.max(axis=0)]), window, atol=1e-14
    )
    np.testing.assert_allclose(
        arrays["velocity"], np.pad(points @ gradient.T, [(0, 0), (0, 3 - ndim)]), atol=1e-5
    )
    np.testing.assert_allclose(
        arrays["p"], (points - np.mean(box, axis=1)) @ [1, 20, 300][:ndim], atol=1e-4
    )
    np.testing.assert_allclose(arrays["vorticity"] - (3 if ndim == 2 else [6, -8, 3]), 0, atol=1e-4)


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_run_in_time_is_one_series(tmp_path, ndim):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOHDF import vtkHDFReader

    case = {
        "equation": "poisson",
        "grid": {"cells": [8, 6, 4][:ndim]},
        "regions": {"left": {"box": [[0, 0.5], [0, 1], [0, 1]][:ndim]}},
        "source": {"f": "x + 2 * y"},
        "boundary": {"default": {"dirichlet": "t * (x + 2 * y)"}},
        "time": {"end": 3, "snapshots": [0.5]},
    }
    mpilr.solve(case).save(tmp_path / "a.h5")
    run("export", tmp_path / "a.h5")
    reader = vtkHDFReader()
    reader.SetFileName(str(tmp_path / "a.vtkhdf"))
    reader.UpdateInformation()
    assert reader.GetNumberOfSteps() == 3
    for time in (0.5, 3, 0):
        reader.UpdateTimeStep(time)
        image = reader.GetOutput()
        points = np.array([image.GetPoint(k) for k in range(image.GetNumberOfPoints())])
        u, slopes = (vtk_to_numpy(image.GetPointData().GetArray(x)) for x in ("u", "gradient"))
        np.testing.assert_allclose(u, time * (points @ [1, 2, 0]), atol=3e-3)
        np.testing.assert_allclose(slopes - time * np.array([1, 2, 0]), 0, atol=3e-2)
        assert vtk_to_numpy(image.GetCellData().GetArray("region")).mean() == 0.5
