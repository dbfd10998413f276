"""What a picture's lines claim, and whether its text can be read."""

import io
import itertools

import numpy as np
import pytest
from matplotlib.collections import LineCollection

import mpilr
from mpilr.results.viewing import figures, panels


def sines_off_course(panel, vector):
    """For each step of each line, the sine of its angle to `vector(x, y)`; 1 if it runs against."""
    (lines,) = (item for item in panel.collections if isinstance(item, LineCollection))
    starts = np.concatenate([line[:-1] for line in lines.get_segments()])
    steps = np.concatenate([np.diff(line, axis=0) for line in lines.get_segments()])
    starts, steps = starts[steps.any(axis=1)], steps[steps.any(axis=1)]
    u, v = vector(*(starts + steps / 2).T)
    turns = (steps[:, 0] + 1j * steps[:, 1]) / (u + 1j * v)
    return np.where(turns.real > 0, abs(np.sin(np.angle(turns))), 1)


def sampled(formula, box=((0, 1), (0, 1))):
    return mpilr.PoissonSolver([40] * len(box), box=box).sample(formula)


@pytest.fixture
def coarse(monkeypatch):
    """Every field has an error bound of 0.3."""
    monkeypatch.setattr(panels, "accuracy", lambda *_: 0.3)


@pytest.mark.parametrize("ndim", [2, 3])
def test_field_lines_keep_a_component_below_the_error_bound(coarse, ndim):
    figure = mpilr.plot(sampled("x^2/2 + y/4", [[0, 1]] * ndim), "gradient")
    (panel,) = figure.axes
    assert sines_off_course(panel, lambda x, y: (-x, -0.25)).max() < 0.02
    least_x = min(line[:, 0].min() for line in panel.collections[0].get_segments())
    assert least_x == pytest.approx(np.sqrt(0.3**2 - 0.25**2), abs=0.03)


@pytest.mark.parametrize("ndim", [2, 3])
def test_streamlines_keep_a_component_below_the_error_bound(coarse, ndim):
    parts = {"u": "x + 0.5", "v": "0.25*x", "w": "1"}
    flow = {name: sampled(parts[name], [[0, 1]] * ndim) for name in "uvw"[:ndim]}
    (panel,) = mpilr.plot(flow, "speed").axes
    assert sines_off_course(panel, lambda x, y: (x + 0.5, 0.25 * x)).max() < 0.02


def test_a_vector_below_its_error_bound_has_no_lines(coarse):
    (panel,) = mpilr.plot(sampled("0.2*x + 0.1*y + z", [[0, 1]] * 3), "gradient").axes
    assert panel.get_title() == "gradient"
    assert not panel.collections


def test_field_lines_follow_a_weak_gradient_in_a_good_conductor():
    case = {
        "equation": "poisson",
        "conductivity": "where(abs(x) < 3 and z > 0.5, 100, 1)",
        "grid": {"cells": [64, 8, 32], "box": [[-4, 4], [0, 1], [0, 1]]},
        "source": {"f": "abs(x) < 1 and 0.25 < z < 0.5"},
        "boundary": {"default": {"neumann": 0}, "zmax": {"robin": {"transfer": 5, "ambient": 0}}},
    }
    rough, fine = (mpilr.solve(case | {"solver": {"tolerance": t}}) for t in (1e-2, 1e-8))
    (panel,) = mpilr.plot(rough, "gradient", slice=("y", 0.5)).axes
    sines = sines_off_course(
        panel, lambda x, z: [-fine[f"gradient_{a}"].at(x, 0.5, z) for a in "xz"]
    )
    assert np.quantile(sines, 0.9) < 0.05  # The rest are chords across the corners of the blocks.


def assert_legible(figure):
    """Each panel with all its text, and the heading, lie apart and on the page."""
    figure.draw_without_rendering()
    boxes = [item.get_tightbbox() for item in (*figure.axes, *figure.texts)]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)


@pytest.mark.parametrize("count", [1, 2, 3, 5])
@pytest.mark.parametrize("height", [0.05, 0.3, 1, 20])
@pytest.mark.sweep
def test_captions_overprint_nothing(coarse, count, height):
    field = sampled("10*x^4", [[0, 1], [0, height]])
    fields = {f"concentration of species {k}": field for k in range(count)}
    name = next(iter(fields)) if count == 1 else None
    figure = mpilr.plot(fields, name, window=[[0.3, 0.5], [0, height / 5]])
    assert len(figure.axes[0].get_xlabel().splitlines()) >= 3
    assert_legible(figure)


def test_a_long_heading_and_a_resized_figure_stay_legible():
    case = {"equation": "poisson", "grid": {"cells": [8, 40], "box": [[0, 1], [0, 9]]}}
    solution = mpilr.solve(case | {"source": {"f": 1}})
    solution.attrs |= {"status": "not-converged", "failure": "the residual stopped falling " * 8}
    figure = mpilr.plot(solution)
    assert_legible(figure)
    assert figures.remarks(figure) == ["x is stretched 1.5 times"]
    figure.set_size_inches(7, 5)
    assert_legible(figure)
    for kind in ("pdf", "svg"):
        figure.savefig(io.BytesIO(), format=kind, bbox_inches="tight")
