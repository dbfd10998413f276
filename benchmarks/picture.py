"""The manual's pictures: ever closer views of the cavity's corner, and every example."""

import re
import tempfile
import tomllib
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import mpilr
from benchmarks.harness import IMAGES, ROOT, cavity

VIEWS = {
    "speed and streamlines": 1.0,
    "first corner eddy": 0.1,
    "second eddy": 0.006,
    "third eddy": 0.0004,
}


def eddies():
    picture, sides = Figure(figsize=(15, 3.6), layout="constrained"), list(VIEWS.values())
    flow = mpilr.solve(cavity(2**17, tolerance=1e-12))
    for panel, title, side, inner in zip(
        picture.subplots(1, 4), VIEWS, sides, [*sides[1:], 0], strict=True
    ):
        mpilr.plot(flow, "speed", ax=panel, window=[[0, side]] * 2)
        panel.add_patch(
            Rectangle((0, 0), inner, inner, fill=False, color="orangered", lw=1.5, zorder=3)
        )
        panel.set(title=title, xlabel="", ylabel="")
    picture.savefig(IMAGES / "cavity.png", dpi=100)


def gallery():
    with tempfile.TemporaryDirectory() as folder:
        for case in sorted((ROOT / "input").glob("*.toml")):
            path = Path(folder, f"{case.stem}.h5")
            mpilr.solve(case).save(path)
            mpilr.plot(path).savefig(IMAGES / "gallery" / f"{case.stem}.jpg", dpi=64)


def tutorial():
    (text,) = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    picture = mpilr.plot(mpilr.solve(tomllib.loads(text)), "u", slice=("x", 5e-4))
    picture.savefig(IMAGES / "microchannel.png", dpi=70)


def main():
    eddies()
    tutorial()
    gallery()
