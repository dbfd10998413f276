"""The snapshots of a run, as an animated GIF. Pillow comes with Matplotlib."""

from __future__ import annotations

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from mpilr.results.atomic import replacing
from mpilr.results.result import Result
from mpilr.results.viewing.plane import Plane

DOTS_PER_INCH = 80
# A film takes about so many seconds, with frames whose milliseconds lie in that range.
SECONDS, FRAME_MILLISECONDS = 5, (40, 500)
# The colours leave out this share of the values at either end, since a corner may be singular.
CLIPPED = 1e-3


def common_range(result: Result, plane: Plane, field: str) -> tuple[float, float] | None:
    """Of a field over all snapshots; about zero, if it has both signs."""
    samples = (np.ma.compressed(plane.sample(result.snapshot(t), field)) for t in result.times)
    ends = np.array([np.quantile(x, [CLIPPED, 1 - CLIPPED]) for x in samples if x.size])
    if not ends.size or (low := ends.min()) == (high := ends.max()):
        return None
    if min(-low, high) > 0.1 * max(-low, high):
        low, high = -max(-low, high), max(-low, high)
    return float(low), float(high)


def write_film(figures: Iterator[Figure], last: Figure, path: Path) -> None:
    """Every frame gets the size of the `last`."""
    size = _frame(last).size
    first, *others = (_frame(figure).resize(size).quantize() for figure in figures)
    duration = int(np.clip(1000 * SECONDS / (len(others) + 1), *FRAME_MILLISECONDS))
    with replacing(path) as file:
        first.save(file, "GIF", save_all=True, append_images=others, duration=duration, loop=0)


def _frame(figure: Figure) -> Image.Image:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=DOTS_PER_INCH)
    return Image.open(buffer).convert("RGB")
