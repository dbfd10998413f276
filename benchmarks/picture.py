"""The manual's pictures: the README's, the tutorial's, and one for each example."""

import re
import tempfile
import tomllib
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import mpilr
from benchmarks.harness import IMAGES, ROOT, example

# The examples that are shown by their series.
CURVES = ("chip-pulse",)
CORNER = [[0.975, 1], [0, 0.025]]


def overview():
    picture = Figure(figsize=(15, 4.1), layout="constrained")
    panels = picture.subplot_mosaic("ABC;ABD", width_ratios=[1, 1, 2.1])
    flow = mpilr.solve(example("cavity-re1000", [16384, 16384]))
    mpilr.plot(flow, "speed", ax=panels["A"])
    mpilr.plot(flow, "speed", ax=panels["B"], window=CORNER)
    panels["A"].add_patch(Rectangle((0.975, 0), 0.025, 0.025, fill=False, color="red", zorder=3))
    mpilr.plot(
        mpilr.solve(ROOT / "input/step.toml"), "speed", ax=panels["C"], window=[[-1, 4], [0, 1]]
    )
    mpilr.plot(mpilr.solve(ROOT / "input/dye.toml"), "u", ax=panels["D"], window=[[0, 4], [0, 0.8]])
    titles = ["the cavity at Re 1000", "its corner", "flow over a step", "dye in a channel"]
    for letter, title in zip("ABCD", titles, strict=True):
        panels[letter].set(title=title, xlabel="", ylabel="")
    picture.savefig(IMAGES / "overview.png", dpi=100)


def gallery():
    with tempfile.TemporaryDirectory() as folder:
        for case in sorted((ROOT / "input").glob("*.toml")):
            if case.is_symlink():  # It is the old name of another.
                continue
            path = Path(folder, f"{case.stem}.h5")
            mpilr.solve(case).save(path)
            picture = (
                mpilr.plot(path, "max", series=True) if case.stem in CURVES else mpilr.plot(path)
            )
            picture.savefig(IMAGES / "gallery" / f"{case.stem}.jpg", dpi=64)


def tutorial():
    (text,) = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    picture = mpilr.plot(mpilr.solve(tomllib.loads(text)), "u", slice=("x", 5e-4))
    picture.savefig(IMAGES / "microchannel.png", dpi=70)


def main():
    overview()
    tutorial()
    gallery()
