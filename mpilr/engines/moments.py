"""What an engine makes of a case at some moment, kept for as long as the data stay the same."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, TypeVar

from mpilr.case.formulas.expression import Node, fingerprint
from mpilr.case.value import Value
from mpilr.control.run import Run
from mpilr.errors import InputError

T = TypeVar("T")


class Recent(Generic[T]):
    """The last few things asked for. Unlike a cached method, it frees them with its owner."""

    def __init__(self, size: int) -> None:
        self._size, self._kept = size, dict[Hashable, T]()

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        if key in self._kept:
            self._kept[key] = self._kept.pop(key)
            return self._kept[key]
        if len(self._kept) == self._size:  # First, to make room.
            del self._kept[next(iter(self._kept))]
        self._kept[key] = found = build()
        return found


class Moments(Generic[T]):
    """What `build` makes for a time, which depends on it through those `values` alone."""

    def __init__(self, values: Sequence[Value], build: Callable[[float], T], size: int) -> None:
        self._values = [value for value in values if value.unsteady]
        self._build, self._recent = build, Recent[T](size)

    def __call__(self, time: float) -> T:
        contents = (value.at(time).content for value in self._values)
        key = tuple(fingerprint(x) if isinstance(x, Node) else time for x in contents)
        try:
            return self._recent.get(key, lambda: self._build(time))
        except InputError as error:
            if not self._values or "(at t = " in str(error):
                raise
            raise InputError(f"{error} (at t = {time:.6g})") from None


class FirstNotes(Run):
    """Passes each note on to a run, unless an earlier moment had it with other numbers."""

    def __init__(self, run: Run) -> None:
        super().__init__()
        self._run, self.corrections = run, run.corrections

    def note(self, text: str) -> None:
        if _wording(text) not in map(_wording, self._run.notes):
            self._run.note(text)


def _wording(text: str) -> str:
    return re.sub(r"(?<= )[-+\[]?\d[-+\d.e,\]]*", "", text)
