"""Long library calls on the root, made in another thread so that a solve can still be stopped."""

from __future__ import annotations

import functools
import time
import weakref
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any, Generic, TypeVar

from mpilr.parallel.comm import Comm

T = TypeVar("T")

# The wait between two looks doubles from the first to the second, so that quick calls stay quick.
FIRST_WAIT_SECONDS, LONGEST_WAIT_SECONDS = 1e-3, 0.05

_running: set[Future[Any]] = set()


def on_root_stoppably(comm: Comm, task: Callable[..., T], *arguments: Any) -> T:
    """As `comm.on_root`, for a task with no stop points of its own. Collective.

    A stop leaves the task running, so it must not touch what a checkpoint is made from.
    """
    if comm.wants_stop is None:
        return comm.on_root(task, *arguments)
    future = _worker().submit(task, *arguments) if comm.is_root else Future()
    if comm.is_root:
        _running.add(future)
        future.add_done_callback(_running.discard)
    seconds = FIRST_WAIT_SECONDS
    while not comm.broadcast(future.done()):
        comm.stop_point()
        if comm.is_root:
            wait([future], seconds)
        else:  # It would spin in MPI, and take a core that the root might use.
            time.sleep(seconds)
        seconds = min(2 * seconds, LONGEST_WAIT_SECONDS)
    return comm.on_root(future.result)


class KeptOnRoot(Generic[T]):
    """What a long task makes. Only the root has the `value`. Construction is collective."""

    def __init__(self, comm: Comm, task: Callable[[], T]) -> None:
        self._held = held = list[T]()
        if comm.is_root and comm.wants_stop:
            weakref.finalize(self, _release_in_worker, held).atexit = False
        on_root_stoppably(comm, lambda: held.append(task()))

    @property
    def value(self) -> T:
        return self._held[0]


def _release_in_worker(held: list[Any]) -> None:
    with suppress(RuntimeError):  # The interpreter is ending.
        _worker().submit(held.clear)


def is_task_abandoned() -> bool:
    """Whether one still runs. Python would wait for it on the way out."""
    return bool(_running)


@functools.cache
def _worker() -> ThreadPoolExecutor:
    """Always the same thread: SuperLU frees its factors only in the thread that made them."""
    return ThreadPoolExecutor(max_workers=1)
