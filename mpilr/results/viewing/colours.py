"""What is drawn of a field, and on which scale of colours."""

from __future__ import annotations

import numpy as np

from mpilr.arrays import Array
from mpilr.fields.collection import Collection
from mpilr.results.viewing.plane import PIXELS, Plane

# At a singularity, the scale leaves out this share of the picture.
CLIPPED_PERCENT = 2.0
# A peak is singular if it loses this share of its height within two cells.
SINGULAR_DROP = 0.4
# What is drawn as zero gets a remark past this share of the colour scale.
VISIBLE_SHARE = 1e-3
ZOOM = np.linspace(-2, 2, 17)


def denoised(image: Array, accuracy: float, title: str) -> tuple[Array, str]:
    """(the image, with what lies below its accuracy as zero; a remark where that shows)."""
    if not image.any():
        return image, f"{title} is zero here"
    if _rms(image) <= accuracy:
        return 0 * image, f"{title} is zero here, to within {accuracy:.0e}"
    if _rms(image - image.mean()) <= accuracy:
        return 0 * image + image.mean(), f"{title} is uniform here, to within {accuracy:.0e}"
    remark = f"{title} below {accuracy:.0e} is drawn as zero"
    is_visible = accuracy > VISIBLE_SHARE * np.abs(image).max()
    return np.where(np.abs(image) <= accuracy, 0.0, image), remark * bool(is_visible)


def _rms(image: Array) -> float:
    return float(np.sqrt(np.mean(image**2)))


def colour_limits(result: Collection, plane: Plane, name: str, image: Array) -> tuple[float, float]:
    """The whole range of the image, less the tail of a peak that the grid does not resolve."""
    bulk = np.percentile(np.ma.compressed(image), [CLIPPED_PERCENT, 100 - CLIPPED_PERCENT])
    limits, spread = [float(image.min()), float(image.max())], np.ptp(bulk)
    # Among regions a value's steep drop is a surface, and its peak is what the user is after.
    is_scalar = not result._catalogue.part_with(name).is_flow
    is_whole = bool(result.regions) and name in result.stored and is_scalar
    for end, sign in enumerate(() if is_whole else (-1, 1)):
        # A narrow peak on a flat ground is the subject, and no tail.
        has_tail = 0.5 * spread < abs(limits[end] - bulk[end]) < 1e4 * spread
        if has_tail and _is_singular(result, plane, name, image, sign):
            limits[end] = float(bulk[end])
    low, high = limits
    if high <= low:
        return low - (abs(low) or 1.0), low + (abs(low) or 1.0)
    if min(-low, high) > 0.1 * (high - low):
        return -max(-low, high), max(-low, high)
    return low, high


def _is_singular(result: Collection, plane: Plane, name: str, image: Array, sign: int) -> bool:
    """Zooms in on the image's peak until it sees single cells."""
    cells, ground = np.array(plane.steps(result)), sign * np.ma.median(image)
    at, steps, values = plane.coordinates, np.ptp(plane.window, axis=1) / PIXELS, sign * image
    while True:
        peak = np.unravel_index(values.argmax(), values.shape)[::-1]
        is_last, steps = (steps <= cells / 4).all(), np.maximum(steps, cells)
        around = zip(at, peak, steps, plane.window, strict=True)
        at = [np.clip(x[i] + step * ZOOM, low, high) for x, i, step, (low, high) in around]
        values, steps = sign * plane.sample(result, name, at), steps / 4
        if is_last:
            return bool(values.max() - values.min() > SINGULAR_DROP * (values.max() - ground))
