"""NumPy's indexing, for fields that can only give products of rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpilr.arrays import Indices
from mpilr.errors import InputError
from mpilr.parallel.machine import memory_left, readable_size

# Smaller expansions are not worth asking the system about.
ALWAYS_FITS = 2**22


def split_key(key: Any, shape: Sequence[int]) -> tuple[list[Indices], tuple[Any, ...]]:
    """(ascending indices for each axis, the key that picks the answer out of their product)."""
    items = list(key) if isinstance(key, tuple) else [key]
    if not any(item is Ellipsis for item in items):
        items.append(Ellipsis)
    spare = len(shape) - sum(item is not None and item is not Ellipsis for item in items)
    if spare < 0 or sum(item is Ellipsis for item in items) > 1:
        raise IndexError(f"too many indices for a field of {len(shape)} axes")
    at = next(place for place, item in enumerate(items) if item is Ellipsis)
    items[at : at + 1] = [slice(None)] * spare
    indices: list[Indices] = []
    inner: list[Any] = []
    for item in items:
        if item is None:
            inner.append(None)
            continue
        length = shape[len(indices)]
        if isinstance(item, slice):
            start, stop, step = item.indices(length)
            order = slice(None, None, 1 if step > 0 else -1)
            indices.append(np.arange(start, stop, step)[order])
            inner.append(order)
        else:
            chosen = _integers(item, length)
            wanted, places = np.unique(chosen, return_inverse=True)
            indices.append(wanted)
            inner.append(places.reshape(chosen.shape))
    return indices, tuple(inner)


def _integers(item: Any, length: int) -> Indices:
    chosen = np.asarray(item)
    if chosen.dtype == bool and chosen.shape == (length,):
        return np.flatnonzero(chosen)
    if chosen.size and chosen.dtype.kind not in "iu":
        raise IndexError(f"indices are integers, slices or arrays of integers; got {item!r}")
    if ((chosen < -length) | (chosen >= length)).any():
        raise IndexError(f"index {item!r} is out of bounds for an axis of {length} points")
    return chosen.astype(int) % length


def require_room(shape: Sequence[int], columns: int = 0) -> None:
    """Refuse an expansion that, with the rows of `columns` columns behind it, would not fit."""
    entries = math.prod(shape)
    needed = 8 * (2 * entries + 2 * columns * sum(shape))
    if needed > 8 * ALWAYS_FITS and needed > (left := memory_left()):
        raise InputError(
            f"expanding {' x '.join(map(str, shape))} values "
            f"gives {readable_size(8 * entries)} and "
            f"needs {readable_size(needed)}, but {readable_size(left)} of memory is free; "
            "take a slice or a stride, as in [::64, ::64]"
        )
