"""One input of a case, in any of the forms that it may be given in."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpilr.arrays import Array
from mpilr.case.files.stored import StoredArray
from mpilr.case.formulas.expression import TIME, Node, number, substitute
from mpilr.case.law import Law, at_some_state
from mpilr.tensor.slabs import Term
from mpilr.tensor.stream import Stream
from mpilr.values.terms import Values


@dataclass(frozen=True)
class DataFile:
    """An array in a file, named `dataset` if there are several; or a `field` of a result.

    With a `dtype`, the file is raw bytes.
    """

    path: Path
    dataset: str | None = None
    field: str | None = None
    dtype: str | None = None


@dataclass(frozen=True, eq=False)
class PointSources:
    table: Array  # a row for each: coordinates, strength
    note: str = ""  # on how their file was read


class GivenField:
    """A field of mpilr's own, which a case takes as a value."""

    def _content(self) -> Values | Term:
        """Its values; or its bare entries, if it does not know its points."""
        raise NotImplementedError


class GivenFields:
    """A solution or a result, whose velocity a case takes as a vector."""

    def __getitem__(self, name: str) -> GivenField:
        raise NotImplementedError

    def keys(self) -> list[str]:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Value:
    """One scalar input, with the dotted key that messages name."""

    key: str
    content: (
        Node
        | Callable[..., Any]
        | DataFile
        | PointSources
        | Array
        | StoredArray
        | Term
        | Values
        | Stream
    )
    # If it depends on `t`, its formula or callable. The `content` is then that at some moment.
    unsteady: Node | Callable[..., Any] | None = None
    law: Law | None = None  # of a viscosity that has one, whose `content` is then one

    def at(self, time: float) -> Value:
        if self.unsteady is None:
            return self
        if isinstance(self.unsteady, Node):
            return replace(self, content=substitute(self.unsteady, TIME, time))
        return replace(self, content=functools.partial(self.unsteady, t=time))

    @property
    def is_zero(self) -> bool:
        """At all times."""
        node = self.unsteady or self.content
        return isinstance(node, Node) and node.operation == "number" and node.value == 0

    @property
    def in_space(self) -> Value:
        """With a law's formula at one state, so that the edges which it draws can be found."""
        if self.law and isinstance(self.law.function, Node):
            return Value(self.key, at_some_state(self.law.function))
        return self

    @property
    def is_function(self) -> bool:
        """Whether it can be evaluated anywhere, and not only on the case's grid."""
        return isinstance(self.content, Node) or callable(self.content)


ZERO = Value("", number(0))
