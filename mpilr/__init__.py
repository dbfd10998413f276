"""Low-rank Poisson, Stokes and Navier–Stokes solvers for boxes, across MPI processes.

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
    "Step",
    "StokesSolver",
    "Tucker",
    "open",
    "plot",
    "save",
    "solve",
    "steps",
]

if TYPE_CHECKING:
    from mpilr.api.course import Step
    from mpilr.api.pictures import plot
    from mpilr.api.solution import Solution, save
    from mpilr.api.solvers import PoissonSolver, StokesSolver
    from mpilr.api.solving import solve, steps
    from mpilr.fields.field import Field
    from mpilr.fields.tucker import Tucker
    from mpilr.results.result import Result, open
else:
    # Imported on first use, so that the command line can catch signals before NumPy has loaded.
    # Type checkers do not see this, so they know a misspelt name for what it is.
    _HOMES = {
        "Field": "fields.field",
        "PoissonSolver": "api.solvers",
        "Result": "results.result",
        "Solution": "api.solution",
        "Step": "api.course",
        "StokesSolver": "api.solvers",
        "Tucker": "fields.tucker",
        "open": "results.result",
        "plot": "api.pictures",
        "save": "api.solution",
        "solve": "api.solving",
        "steps": "api.solving",
    }

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'mpilr' has no attribute {name!r}")
        return getattr(import_module(f"mpilr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
