"""The threads and buffers of the BLAS libraries behind NumPy and SciPy."""

from __future__ import annotations

import functools
from contextlib import AbstractContextManager

import numpy as np
import scipy.linalg
from threadpoolctl import ThreadpoolController

from mpilr.errors import InputError
from mpilr.parallel.machine import address_space_left, readable_size
from mpilr.threads import chosen_threads

# What NumPy's and SciPy's copies of OpenBLAS map for their first products, together.
BUFFER_BYTES = 72e6


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def blas_threads() -> int:
    """The BLAS threads of each process during a solve."""
    chosen = [found for found in _libraries().info() if chosen_threads(found["internal_api"])]
    return max((found["num_threads"] for found in chosen), default=1)


def limited_threads() -> AbstractContextManager[object]:
    """One thread for each library, unless a variable that this library reads says otherwise."""
    reserve_buffers()
    return unchosen(_libraries()).limit(limits=1)


def unchosen(pools: ThreadpoolController) -> ThreadpoolController:
    """Those of them whose threads no variable sets."""
    names = {pool.internal_api for pool in pools.lib_controllers}
    return pools.select(internal_api=[name for name in names if not chosen_threads(name)])


@functools.cache
def reserve_buffers() -> None:
    """Under `ulimit`, have OpenBLAS map its buffers now: it retries for ever if it cannot later."""
    left = address_space_left()
    if left < BUFFER_BYTES:
        raise InputError(
            f"`ulimit -v` or `-d` leaves {readable_size(left)} of memory once the libraries have "
            f"loaded, but their buffers alone need {readable_size(BUFFER_BYTES)}; raise the limit"
        )
    if np.isfinite(left):
        square = np.ones((256, 256))
        scipy.linalg.blas.dgemm(1.0, square @ square, square)
