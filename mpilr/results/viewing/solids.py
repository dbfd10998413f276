"""Shows a flow's solids, and where its drag is high."""

from __future__ import annotations

import numpy as np
import scipy.ndimage
from matplotlib.axes import Axes

from mpilr.arrays import Array
from mpilr.fields.collection import Collection
from mpilr.results.viewing.plane import Plane
from mpilr.values.medium import numbered

GREY = (0.6, 0.6, 0.6, 1.0)
# A region of high drag is a filter, and no solid, if it carries this share of the peak speed.
PERMEABLE = 0.01


def cover(panel: Axes, plane: Plane, pixels: Array) -> None:
    """In grey."""
    if pixels.any():
        x, y = plane.window
        image, extent = np.where(pixels[..., None], GREY, 0.0), (x[0], x[1], y[0], y[1])
        panel.imshow(image, origin="lower", extent=extent, aspect="auto", zorder=4)


def mark_solids(panel: Axes, result: Collection, plane: Plane) -> Array:
    """Cover the solid regions. Returns a mask of their pixels."""
    if not ((medium := result._catalogue.medium) and medium.solids):
        return np.array(False)
    solid = plane.of_cells(medium, lambda places: numbered(places, medium.solids) > 0)
    cover(panel, plane, solid)
    return solid


def mark_drag(panel: Axes, result: Collection, plane: Plane) -> Array:
    """Cover what is solid, and outline what is porous. Returns a mask of the solid pixels."""
    if (threshold := result.attrs.get("solid_shift")) is None:
        return np.array(False)
    drag = plane.sample(result, "shift")
    regions, count = scipy.ndimage.label(drag >= threshold)
    solid = regions > 0
    if count:
        axes = [np.linspace(low, high, 65) for low, high in result.box]
        slow = PERMEABLE * result._field("speed").on_grid(*axes).max()
        speeds = scipy.ndimage.median(plane.sample(result, "speed"), regions, range(1, count + 1))
        solid &= np.append(0.0, speeds)[regions] <= slow
    cover(panel, plane, solid)
    porous = np.ma.masked_where(scipy.ndimage.binary_dilation(solid), drag)
    if porous.count() and np.ptp(porous.compressed()) > max(0.1 * porous.max(), 1e-5 * threshold):
        middle = [(porous.min() + porous.max()) / 2]
        panel.contour(*plane.coordinates, porous, middle, colors="grey", linestyles="dashed")
    return solid
