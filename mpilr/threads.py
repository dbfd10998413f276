"""The variables by which users choose the threads of a BLAS library. It loads no such library."""

from __future__ import annotations

import os

# By the library's name in threadpoolctl, the strongest first. Each also reads OMP_NUM_THREADS.
VARIABLES = {
    "openblas": ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS"),
    "mkl": ("MKL_NUM_THREADS",),
    "blis": ("BLIS_NUM_THREADS",),
}


def chosen_threads(library: str) -> int:
    """What the environment asks of `library`; zero if nothing that it would understand."""
    for name in (*VARIABLES.get(library, ()), "OMP_NUM_THREADS"):
        count = os.environ.get(name, "").split(",")[0].strip()
        if count.isdecimal() and int(count) > 0:
            return int(count)
    return 0
