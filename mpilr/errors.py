"""The exceptions of mpilr. Each is raised on every process, so none leaves a process waiting."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class MpilrError(Exception):
    """A failure whose message is meant for the user."""

    exit_code = 1


class InputError(MpilrError, ValueError):
    """Bad input or a wrong launch. The message names the key and the cause."""

    exit_code = 2


class NotConverged(MpilrError):
    """The tolerance was not met. `solution` holds the best answer found."""

    exit_code = 3

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class Interrupted(MpilrError):
    """A stop point found that the solve is to stop. Whoever watches it then saves a checkpoint."""


class Stopped(MpilrError):
    """A signal or a time limit ended the solve, and a checkpoint was saved."""

    exit_code = 75


class OutputError(MpilrError, OSError):
    """A file could not be written."""


class GaveUp(Exception):
    """An engine will not finish, for that `reason`. The driver decides what follows.

    `key` names the input at fault, or is empty if that is the solution. The error would be
    `excess` times what is allowed, as far as is known.
    """

    def __init__(self, reason: str, key: str = "", excess: float = math.inf) -> None:
        super().__init__(reason)
        self.reason, self.key, self.excess = reason, key, excess


@contextmanager
def prefixed(key: str) -> Iterator[None]:
    """Put `key` before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
