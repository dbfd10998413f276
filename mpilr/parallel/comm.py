"""A communicator with the few collectives that mpilr needs, which also works without MPI."""

from __future__ import annotations

import functools
import pickle
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from mpilr.arrays import Array, spans
from mpilr.errors import Interrupted

T = TypeVar("T")

# MPI libraries before version 4 fail on messages of 2**31 bytes.
MESSAGE_DOUBLES = 2**27
EXCHANGE_TAG = 2


class Comm:
    """A group of processes. Every method is collective, bar `send` and `receive`.

    Whatever steers the program is computed on the root and broadcast, because two nodes need
    not agree on the last bit of a sum or on the sign of a singular vector.
    """

    def __init__(self, mpi: Any = None) -> None:
        self.mpi = mpi
        self.size: int = 1 if mpi is None else mpi.Get_size()
        self.rank: int = 0 if mpi is None else mpi.Get_rank()
        self.is_root = self.rank == 0
        self.wants_stop: Callable[[], bool] | None = None  # while it is being watched
        if self.size > 1:
            from mpi4py.util import pkl5

            # Sends the arrays inside an object as buffers, of any size.
            self._objects = pkl5.Intracomm(mpi)

    def broadcast(self, value: T) -> T:
        """The root's `value`."""
        return value if self.size == 1 else self._objects.bcast(value)

    def allgather(self, value: T) -> list[T]:
        """Every process's `value`, which should be small, in their order."""
        return [value] if self.size == 1 else self.mpi.allgather(value)

    def allgather_large(self, value: T) -> list[T]:
        """As `allgather`, for values that may come to more than one message can carry."""
        if self.size == 1:
            return [value]
        return [self._objects.bcast(value, root) for root in range(self.size)]

    def alltoall(self, values: Sequence[T]) -> list[T]:
        """Give each process its value, and get one from each. Its own is not copied."""
        found = list(values)
        for step in range(1, self.size):
            target, source = ((self.rank + sign * step) % self.size for sign in (1, -1))
            found[source] = self._objects.sendrecv(values[target], target, source=source)
        return found

    def sum(self, local: Array) -> Array:
        """The sum of an array over the processes, the same to the last bit on each."""
        if self.size == 1:
            return local
        flat = np.ascontiguousarray(local, dtype=float).ravel()
        total = np.empty_like(flat)
        for part in spans(flat.size, MESSAGE_DOUBLES):
            self.mpi.Reduce(flat[part], total[part])
            self.mpi.Bcast(total[part])
        return total.reshape(np.shape(local))

    def exchange(self, sending: Sequence[Array], receiving: Sequence[Array]) -> None:
        """All-to-all: send each process its array, and fill another with what it sends.

        It goes pair by pair, since Alltoallv counts in 32 bits, and is slow to copy a process's
        own part.
        """
        if self.size == 1:
            receiving[0][...] = sending[0]
            return
        others = [(self.rank + step) % self.size for step in range(1, self.size)]
        packed = {
            rank: np.empty(receiving[rank].shape)
            for rank in others
            if not receiving[rank].flags.c_contiguous
        }
        incoming = [packed.get(rank, receiving[rank]).ravel() for rank in others]
        outgoing = [sending[rank].ravel() for rank in others]
        requests = [
            start(flat[piece], rank, EXCHANGE_TAG)
            for start, buffers in ((self.mpi.Irecv, incoming), (self.mpi.Isend, outgoing))
            for rank, flat in zip(others, buffers, strict=True)
            for piece in spans(flat.size, MESSAGE_DOUBLES)
        ]
        receiving[self.rank][...] = sending[self.rank]
        for request in requests:
            request.Wait()
        for rank, values in packed.items():
            receiving[rank][...] = values

    def concatenate(self, part: Array, whole: Array, counts: Sequence[int]) -> None:
        """Fill `whole` with every process's `part`, of the given numbers of doubles."""
        self.mpi.Allgatherv(part, [whole, list(counts)])

    def send(self, value: object, rank: int) -> None:
        self._objects.send(value, rank)

    def receive(self, rank: int) -> Any:
        return self._objects.recv(source=rank)

    def on_root(self, task: Callable[..., T], *arguments: Any) -> T:
        """Run `task` on the root. Every process returns its result, or raises its exception."""
        if self.size == 1:
            self.stop_point()
            return task(*arguments)
        result: Any = None
        error = None
        if self.is_root:
            try:
                with SERIAL.watched(self.wants_stop):
                    result = SERIAL.on_root(task, *arguments)
            except Exception as caught:
                error = caught
        result, copy = self.broadcast((result, _portable(error)))
        if copy is not None:
            raise _marked_as_shared(error or copy, 0)
        return result

    def dealt(self, task: Callable[..., T], jobs: Sequence[Sequence[Any]]) -> list[T]:
        """`task(*job)` for each job, each computed on one process in turn, and returned on all."""
        with self.together():
            mine = [task(*job) for job in jobs[self.rank :: self.size]]
        everyone = self.allgather(mine)
        return [everyone[k % self.size][k // self.size] for k in range(len(jobs))]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Guard work that does not communicate: an exception on any rank is raised on all."""
        if self.size == 1:
            self.stop_point()
            yield
            return
        error = None
        try:
            with SERIAL.watched(self.wants_stop):
                yield
                SERIAL.stop_point()
        except Exception as caught:
            error = caught
        for rank, copy in enumerate(self.allgather(_portable(error))):
            if copy is not None:
                raise _marked_as_shared(error if error and rank == self.rank else copy, rank)

    def stop_point(self) -> None:
        """Raise `Interrupted` if any process wants to stop. It costs nothing unless watched.

        `on_root` and `together` are stop points too. A long local loop calls
        `SERIAL.stop_point`, which acts only where its exception would reach every process.
        """
        if self.wants_stop is not None and any(self.allgather(self.wants_stop())):
            raise Interrupted

    @contextmanager
    def watched(self, wants_stop: Callable[[], bool] | None) -> Iterator[None]:
        """Have the stop points ask `wants_stop`, which is local; or with None, do nothing."""
        before, self.wants_stop = self.wants_stop, wants_stop
        try:
            yield
        finally:
            self.wants_stop = before


SERIAL = Comm()


_unused_copies: list[Any] = []


def origin_of_shared(error: BaseException) -> int | None:
    """The rank on which an error began, if it has been raised on every process."""
    return getattr(error, "origin_rank", None)


def raised_on_every_rank(error: BaseException) -> bool:
    return origin_of_shared(error) is not None


def _marked_as_shared(error: Exception, rank: int) -> Exception:
    if not raised_on_every_rank(error):
        error.origin_rank = rank  # type: ignore[attr-defined]
    return error


def _portable(error: Exception | None) -> Exception | None:
    """`error`, or a stand-in with its text if it cannot travel between processes."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def private_copy(mpi: Any) -> Comm:
    """A duplicate of a caller's communicator, so that messages never mix. Collective.

    It outlives the original for as long as any tensor or solver uses it.
    """
    while _unused_copies:
        _unused_copies.pop().Free()
    comm = mpi.Get_attr(_copy_key())
    if comm is None:
        comm = Comm(mpi.Dup())
        # Not freed at once, since the collector may run on any thread, or after MPI has ended.
        weakref.finalize(comm, _unused_copies.append, comm.mpi)
        mpi.Set_attr(_copy_key(), comm)
    return comm


@functools.cache
def _copy_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval()
