"""What each equation has: its keys, faces, fields and methods. The other modules ask here."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mpilr import limits
from mpilr.grid.axis import AXIS_NAMES, COMPONENTS

SEMI_STAGGERED = "semi-staggered"


class Coefficient(NamedTuple):
    default: float
    low: float
    high: float
    may_vary: bool = False  # in space
    may_be_list: bool = False  # with a value for each axis
    may_be_zero: bool = False  # though `low` is not
    is_of_time: bool = False  # A steady case that does not name it is stored without it.


@dataclass(frozen=True)
class Equation:
    """The first layout and the first method are the defaults."""

    name: str
    coefficients: Mapping[str, Coefficient]  # the keys at the top of a case
    sources: tuple[str, ...]  # the keys under [source], in the order of the fields
    region_keys: tuple[str, ...]  # besides those of its shape
    face_words: tuple[str, ...]  # the kinds of face that take no data
    face_data: tuple[str, ...]  # those that do; only the first is allowed on every layout
    default_face: Any
    layouts: tuple[str, ...]
    methods: tuple[str, ...]
    scalars: Mapping[str, str]  # the fields besides the velocity, with their meanings
    is_flow: bool
    is_nonlinear: bool = False  # so that a first guess matters

    @property
    def top_keys(self) -> tuple[str, ...]:
        """A scalar may be carried by a given `velocity`, and a flow driven by `buoyancy`."""
        return (*self.coefficients, "buoyancy" if self.is_flow else "velocity")

    @property
    def initial_key(self) -> str:
        """That under [initial]."""
        return "velocity" if self.is_flow else "u"

    def fields(self, ndim: int) -> dict[str, str]:
        """The stored fields, with their meanings."""
        axes = range(ndim if self.is_flow else 0)
        return {COMPONENTS[a]: f"velocity along {AXIS_NAMES[a]}" for a in axes} | dict(self.scalars)


# The keys whose value is a list, with a component for each axis.
VECTOR_KEYS = ("force", "velocity")

SHIFT = Coefficient(0.0, 0.0, limits.DATA_MAGNITUDE[1], may_vary=True)

STOKES = Equation(
    name="stokes",
    coefficients={
        "viscosity": Coefficient(1.0, *limits.VISCOSITY, may_vary=True),
        "shift": SHIFT,
        "density": Coefficient(1.0, *limits.VISCOSITY, may_be_zero=True, is_of_time=True),
    },
    sources=("force", "divergence"),
    region_keys=("solid", "viscosity", "shift", "force"),
    face_words=("no-slip", "free-slip", "periodic"),
    face_data=("velocity", "pressure"),
    default_face="no-slip",
    layouts=("staggered", SEMI_STAGGERED),
    methods=("subspace", "gmres", "full"),
    scalars={"p": "pressure"},
    is_flow=True,
)
NAVIER_STOKES = replace(
    STOKES,
    name="navier-stokes",
    coefficients={**STOKES.coefficients, "density": Coefficient(1.0, 0.0, limits.VISCOSITY[1])},
    is_nonlinear=True,
)
POISSON = Equation(
    name="poisson",
    coefficients={
        "shift": SHIFT,
        "conductivity": Coefficient(
            1.0, *limits.VISCOSITY, may_vary=True, may_be_list=True, may_be_zero=True
        ),
        "capacity": Coefficient(1.0, *limits.VISCOSITY, may_vary=True, is_of_time=True),
    },
    sources=("f",),
    region_keys=("conductivity", "capacity", "shift", "dirichlet", "contact", "f", "total"),
    face_words=("periodic", "unbounded"),
    face_data=("dirichlet", "neumann", "robin", "influx"),
    default_face={"dirichlet": 0},
    layouts=("cell", "node", SEMI_STAGGERED),
    methods=("cross", "expsum", "full"),
    scalars={"u": "solution of shift u + velocity . grad(u) - div(conductivity grad(u)) = f"},
    is_flow=False,
)
EQUATIONS = {equation.name: equation for equation in (STOKES, NAVIER_STOKES, POISSON)}
