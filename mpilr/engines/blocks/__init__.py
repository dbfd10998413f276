"""A scalar in a medium of blocks, in bases that follow from the geometry.

Each axis is cut where the material changes, and each interval gets a few modes (`bases`). In a box
of that partition the equation is then a division, so only the values on the boxes' sides are
unknown (`sides`). Conjugate gradients find them, with a coarse problem on the corners (`corners`).
Each pass adds modes, until the answer no longer changes (`passes`).

A side's unknown lies a quarter of a cell from the nearest centre. Two neighbours are then joined by
the other two quarters and by any contact (`network`), so the discrete equations do not change.
"""
