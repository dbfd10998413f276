"""Python functions as the values of a case."""

from __future__ import annotations

import inspect
from typing import Any


class Component:
    """One component of a callable that returns them all."""

    def __init__(self, function: Any, axis: int) -> None:
        self.function, self.axis = function, axis

    def __call__(self, *coordinates: Any, **time: float) -> Any:
        components = self.function(*coordinates, **time)
        if len(components) != len(coordinates):
            raise ValueError(f"expected {len(coordinates)} components")
        return components[self.axis]


def takes_keyword(function: Any, name: str, ndim: int) -> bool:
    """Whether it has that argument, besides those that get the coordinates."""
    try:
        arguments = inspect.signature(
            function.function if isinstance(function, Component) else function
        ).parameters
    except (TypeError, ValueError):  # It is built in.
        return False
    if not (found := arguments.get(name)):
        return False
    is_after_coordinates = list(arguments).index(name) >= ndim
    return found.kind is found.KEYWORD_ONLY or (
        found.kind is found.POSITIONAL_OR_KEYWORD and is_after_coordinates
    )
