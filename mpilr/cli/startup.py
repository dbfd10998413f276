"""What must be settled before NumPy loads."""

from __future__ import annotations

import os

from mpilr.errors import InputError
from mpilr.threads import chosen_threads

# For each limit: its flag of `ulimit`, the bytes that the libraries take with and without MPI,
# and those of each further thread of OpenBLAS.
NEEDS = {"RLIMIT_AS": ("-v", 450e6, 310e6, 85e6), "RLIMIT_DATA": ("-d", 240e6, 190e6, 85e6)}


def require_address_space(uses_mpi: bool) -> None:
    """OpenBLAS retries for ever, deaf to signals, when it cannot map its buffers as it loads."""
    try:
        import resource
    except ImportError:  # Windows has no such limits.
        return
    for name, (flag, with_mpi, without_mpi, per_thread) in NEEDS.items():
        limit, _ = resource.getrlimit(getattr(resource, name))
        if limit == resource.RLIM_INFINITY:
            continue
        if not chosen_threads("openblas"):  # It would map a buffer for every core of the node.
            os.environ["OPENBLAS_NUM_THREADS"] = "1"
        threads = min(chosen_threads("openblas"), os.cpu_count() or 1)
        needed = (with_mpi if uses_mpi else without_mpi) + per_thread * (threads - 1)
        if limit < needed:
            raise InputError(
                f"`ulimit {flag}` allows {limit / 1e6:.0f} MB of memory, but mpilr's libraries "
                f"alone need about {needed / 1e6:.0f} MB; raise the limit"
            )
