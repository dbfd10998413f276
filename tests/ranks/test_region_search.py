"""Means and extrema over regions of grids that count as too large to scan, against NumPy."""

import numpy as np
import pytest

import mpilr
from mpilr.tensor.piecewise import Piecewise
from mpilr.values import cells
from mpilr.values.medium import Medium, NamedCells


def as_blocks(mask):
    return Piecewise(tuple(np.arange(n + 1) for n in mask.shape), mask.astype(float)).simplified()


def bumps(random, ndim):
    centres, widths = random.random((4, ndim)), random.uniform(0.03, 0.4, 4)

    def function(*point):
        return sum(
            (-1) ** k
            * np.exp(-sum((x - c) ** 2 for x, c in zip(point, centre, strict=True)) / w**2)
            for k, (centre, w) in enumerate(zip(centres, widths, strict=True))
        )

    return function


@pytest.mark.parametrize("shape", [(700, 500), (70, 60, 50)])
def test_a_search_finds_peaks_on_edges_and_in_thin_layers(monkeypatch, comm, random, shape):
    if len(shape) == 3 and comm.size > 1:
        pytest.skip("the processes take the same steps in 2D")
    monkeypatch.setattr(cells, "SCANNED_CELLS", 0)
    monkeypatch.setattr(cells, "START_POINTS", {2: 8, 3: 4})
    index, ndim = np.indices(shape), len(shape)

    def box(low, high):
        return np.all(
            [(i >= a) & (i < n - high) for i, n, a in zip(index, shape, low, strict=False)], 0
        )

    masks = {
        "block": box([21, 7, 30], 13),
        "layer": index[-1] == 17,
        "shell": box([9, 9, 9], 9) & ~box([10, 10, 10], 10),
        "far apart": (index[0] == 3) & (index[1] == 5) | (index[0] == 61) & (index[1] == 43),
    }
    left_out = box([25, 20, 0], 22)
    u = mpilr.Tucker.from_function(bumps(random, ndim), mpilr.PoissonSolver(shape).coordinates)
    u._medium = Medium(
        axes=tuple(points.axis for points in u._points),
        regions={name: NamedCells(as_blocks(mask)) for name, mask in masks.items()},
        conductivity=(Piecewise.uniform(shape, 1.0),) * ndim,
        left_out=as_blocks(left_out),
    )
    entries = u.to_array()
    for name, mask in [*masks.items(), (None, True)]:
        chosen = entries[mask & ~left_out]
        found = [u.mean(name), u.min(name), u.max(name), u.at(*u.argmax(name))]
        expected = [chosen.mean(), chosen.min(), chosen.max(), chosen.max()]
        np.testing.assert_allclose(found, expected, atol=1e-11, err_msg=str(name))
