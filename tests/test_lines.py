import numpy as np
import pytest

from mpilr.engines.spectral.expsum import exponential_sum
from mpilr.grid import line as line_module
from mpilr.grid.axis import Axis
from mpilr.grid.line import End, Line, change_basis

D, N, P = End.DIRICHLET, End.NEUMANN, End.PERIODIC


@pytest.mark.parametrize("cells", [2, 7, 8, 9])
@pytest.mark.parametrize("ends", [(D, D), (D, N), (N, D), (N, N), (P, P)])
def test_the_transform_diagonalises_the_stencil(ends, cells):
    line, eye = Line(Axis(0.0, 3.0, cells, P in ends), ends), np.eye(cells)
    ghosts = [
        eye[-1 - side] if end is P else eye[-side] * (1 if end is N else -1)
        for side, end in enumerate(ends)
    ]
    if P in ends:
        ghosts = [eye[-1], eye[0]]
    stencil = -np.diff(np.vstack([ghosts[0], eye, ghosts[1]]), 2, axis=0) * (cells / 3) ** 2
    modes = line.forward(eye)
    np.testing.assert_allclose(line.inverse(modes), eye, atol=1e-14)
    np.testing.assert_allclose(
        modes @ stencil @ modes.T, np.diag(line.stiffness(np.arange(cells))), atol=1e-12
    )
    for side in () if P in ends else (0, 1):
        np.testing.assert_allclose(
            line.edge_row(side, np.arange(cells)), modes[:, -side], atol=1e-14
        )


@pytest.mark.parametrize("cells", [24, 25, 64])
def test_split_transforms_equal_their_definitions(monkeypatch, random, cells):
    monkeypatch.setattr(line_module, "SHORT_TRANSFORM", 2)
    monkeypatch.setattr(line_module, "LONG_TRANSFORM", 2)
    axis, modes = Axis(0.0, 1.0, cells), random.standard_normal((cells, 3))
    sines = np.sin(np.outer(np.arange(cells + 1), np.arange(cells)) * np.pi / cells) * np.sqrt(
        2 / cells
    )
    np.testing.assert_allclose(
        Line(axis, (D, D), on_nodes=True).inverse(modes), sines @ modes, atol=1e-13
    )
    for old, new in [((N, N), (D, D)), ((D, D), (N, N))]:
        source, target = Line(axis, old), Line(axis, new)
        np.testing.assert_allclose(
            change_basis(source, target, modes), target.forward(source.inverse(modes)), atol=1e-13
        )


def test_exponential_sums_grow_with_the_spectrum_and_the_accuracy(random):
    counts = []
    for high, error in [(1e3, 1e-4), (4e5, 1e-7), (1e12, 1e-7), (1e12, 1e-12)]:
        rates, weights = exponential_sum(1.0, high, error)
        x = high ** random.random(2000)
        assert np.abs(np.exp(-np.outer(x, rates)) @ weights * x - 1).max() < 1.1 * error
        counts.append(len(rates))
    assert counts == sorted(set(counts))
    assert counts[1] <= 40  # Muravleva and Oseledets needed 35 terms.
