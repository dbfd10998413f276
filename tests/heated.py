"""Flows with heat or a varying viscosity that have published values or closed forms."""

import math
import tomllib

import numpy as np
from commands import ROOT
from coupled_in_time import Evolution

import mpilr

INSULATED = {"default": {"neumann": 0}}
# Between free-slip plates, in a box as wide as the first roll.
ONSET, ROLL_WIDTH = 27 * math.pi**4 / 4, math.sqrt(2)


def example(name, cells, tolerance=1e-6, **parameters):
    case = tomllib.loads((ROOT / "input" / f"{name}.toml").read_text())
    case["grid"]["cells"], case["solver"] = cells, {"tolerance": tolerance}
    case["parameters"] = case.get("parameters", {}) | parameters
    if len(cells) == 3:
        case["buoyancy"].append(0)
    return case


def heated_cavity(cells, rayleigh):
    """With no parameters, which the assembled system does not know."""
    buoyancy = [0, rayleigh, 0][: len(cells)]
    return example("heated-cavity", cells) | {"density": 1.4, "buoyancy": buoyancy}


def numbers(case):
    """(the Nusselt number, the root mean square of the speed), for a unit box."""
    flow = mpilr.solve(case)
    speed = math.sqrt(sum((flow[x] * flow[x]).integral() for x in "uvw" if x in flow.keys()))
    return np.array([flow.flux("xmax", "T") + flow.flux("ymax", "T"), speed])


def extrapolated(coarse, fine):
    """From two grids, of which one has half the other's step."""
    return fine + (fine - coarse) / 3


def layer(rayleigh, cells):
    """Heated from below."""
    case = example("mantle", cells, rayleigh=rayleigh)
    case["grid"]["box"] = [[0, ROLL_WIDTH], [0, 1]]
    return case


def onset(cells):
    """Just above it, the heat that the flow carries grows in proportion to the excess."""
    rayleighs = np.array([1.01, 1.02]) * ONSET
    carried = [mpilr.solve(layer(x, cells)).flux("ymax", "T") / ROLL_WIDTH - 1 for x in rayleighs]
    return np.polyfit(carried, rayleighs, 1)[1]


def rests_if_stable(seed):
    """Whether a random layer is found at rest if, and only if, its rest is stable."""
    random = np.random.default_rng(seed)
    floor = random.choice([{"dirichlet": 1}, {"influx": 1}, {"neumann": 0}])
    table = {"boundary": INSULATED | {"ymin": floor, "ymax": {"dirichlet": 0}}}
    table["f"] = 2 if "neumann" in floor else float(random.choice([0, 0, 5, -5]))
    case = {
        "equation": "navier-stokes",
        "density": 10 ** random.uniform(-2, 1),
        "buoyancy": [0, 10 ** random.uniform(2.7, 4.3)],
        "grid": {"cells": [12, 10], "box": [[0, random.uniform(0.6, 3)], [0, 1]]},
        "boundary": {"default": str(random.choice(["no-slip", "free-slip"]))},
        "temperature": table,
        "solver": {"tolerance": 1e-5, "method": str(random.choice(["full", "subspace"]))},
    }
    conduction = mpilr.solve(case | {"buoyancy": [0, 0]})
    rest = Evolution(case, {name: conduction[name][...] for name in conduction})
    start = rest.state[rest.first.is_free][rest.is_moving]
    is_stable = np.linalg.eigvals(rest.jacobian(0, start)).real.max() < 1e-4
    return is_stable == (mpilr.solve(case)["speed"].max() < 1e-3)


def slope(function, axis):
    """By differences of the fourth order."""

    def derivative(*point, step=1e-3):
        def at(steps):
            return function(*(x + steps * step * (a == axis) for a, x in enumerate(point)))

        return (8 * (at(1) - at(-1)) - at(2) + at(-2)) / (12 * step)

    return derivative


def manufactured(law, density=0.0, lift=None):
    """A case in the unit square with exact fields. The `law` takes x, y, T and the shear rate."""

    def stream(x, y):
        return np.sin(np.pi * x) ** 2 * np.sin(np.pi * y) ** 2 * np.exp(x - y) / 3

    def pressure(x, y):
        return np.cos(np.pi * x) * np.cos(2 * y)

    def temperature(x, y):
        return np.sin(2 * x + y) + x * y

    velocity = [slope(stream, 1), slope(lambda x, y: -stream(x, y), 0)]

    def strain(c, a, *point):
        return slope(velocity[c], a)(*point) + slope(velocity[a], c)(*point)

    def stress(c, a):
        def function(*point):
            rate = np.hypot(strain(0, 0, *point), strain(0, 1, *point))
            return law(*point, temperature(*point), rate) * strain(c, a, *point)

        return function

    def carried(function, *point):
        return sum(velocity[a](*point) * slope(function, a)(*point) for a in (0, 1))

    def force(c):
        def function(*point):
            viscous = sum(slope(stress(c, a), a)(*point) for a in (0, 1))
            buoyant = lift[c] * temperature(*point) if lift else 0
            inertia = density * carried(velocity[c], *point)
            return inertia + slope(pressure, c)(*point) - viscous - buoyant

        return function

    def source(*point):
        conducted = sum(slope(slope(temperature, a), a)(*point) for a in (0, 1))
        return 3 * carried(temperature, *point) - conducted

    case = {
        "equation": "navier-stokes",
        "density": density,
        "source": {"force": [force(0), force(1)]},
        "exact": {"u": velocity[0], "v": velocity[1], "p": pressure},
    }
    if lift:
        faces = {"default": {"dirichlet": temperature}, "xmax": {"neumann": slope(temperature, 0)}}
        case |= {"buoyancy": lift, "temperature": {"capacity": 3, "f": source, "boundary": faces}}
        case["exact"]["T"] = temperature
    return case


def power_law_channel(index, cells):
    """Driven by a unit force between walls at y = -1 and 1."""
    power = 1 + 1 / index
    return {
        "equation": "stokes",
        "viscosity": f"shear_rate^({index - 1})",
        "grid": {"cells": [4, cells], "box": [[0, 1], [-1, 1]]},
        "source": {"force": [1, 0]},
        "boundary": {"xmin": "periodic", "xmax": "periodic"},
        "exact": {"u": f"(1 - abs(y)^{power}) / {power}"},
    }
