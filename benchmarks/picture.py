"""The README's picture: the cavity, and ever closer views of its lower left corner."""

import tempfile
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import mpilr
from benchmarks.harness import IMAGES, cavity
from mpilr.results.viewing.plot import Plane, draw_flow

VIEWS = {
    "speed and streamlines": 1.0,
    "first corner eddy": 0.1,
    "second eddy": 0.006,
    "third eddy": 0.0004,
}


def main():
    picture = Figure(figsize=(15, 3.6), layout="constrained")
    sides = list(VIEWS.values())
    with tempfile.TemporaryDirectory() as folder:
        mpilr.solve(cavity(2**17, tolerance=1e-12)).save(Path(folder, "cavity.h5"))
        with mpilr.open(Path(folder, "cavity.h5")) as result:
            for panel, title, side, inner in zip(
                picture.subplots(1, 4), VIEWS, sides, [*sides[1:], 0], strict=True
            ):
                draw_flow(panel, result, Plane([[0, side]] * 2))
                panel.add_patch(
                    Rectangle((0, 0), inner, inner, fill=False, color="orangered", lw=1.5, zorder=3)
                )
                panel.set(title=title, xlabel="", ylabel="")
    picture.savefig(IMAGES / "cavity.png", dpi=100)
