"""Low-rank Poisson and Stokes solvers for boxes, across MPI ranks.

The names in `__all__` are the whole public interface; the submodules are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mpilr.errors import InputError, NotConverged

__version__ = "1.1.0"
__all__ = [
    "Field",
    "InputError",
    "NotConverged",
    "PoissonSolver",
    "Result",
    "Solution",
    "Tucker",
    "open",
    "solve",
]

if TYPE_CHECKING:
    from mpilr.api.poisson import PoissonSolver
    from mpilr.api.solution import Solution, solve
    from mpilr.api.tucker import Tucker
    from mpilr.results.reading.field import Field
    from mpilr.results.reading.result import Result, open

# Imported on first use, so that the command line can catch signals before NumPy has loaded.
_HOMES = {
    "Field": "results.reading.field",
    "PoissonSolver": "api.poisson",
    "Result": "results.reading.result",
    "Solution": "api.solution",
    "Tucker": "api.tucker",
    "open": "results.reading.result",
    "solve": "api.solution",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mpilr' has no attribute {name!r}")
    return getattr(import_module(f"mpilr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
