"""Random flows that carry heat or whose viscosity varies, and their errors.

All data are numbers or formulas, so a case can be printed and solved again.
"""

import numpy as np
from assembled import FACES, Grid
from assemblies import inside
from cases import arrays, with_solver
from coupled import Coupled, Medium
from scipy import ndimage

import mpilr


def checked(case, **solver):
    """(the largest error of a field, over the tolerance; the solution).

    Such a flow need not be unique, so the reference is the solution next to mpilr's.
    """
    solution = mpilr.solve(with_solver(case, **solver))
    reference, found = Coupled(case), arrays(solution)
    errors = reference.errors(found, reference.solved(found))
    return np.max(list(errors.values())) / solution.attrs["tolerance"], solution


def short(number):
    return float(f"{number:.3g}")


class RandomFluid:
    """In any units. The Péclet, Reynolds and Rayleigh numbers are those that the grid resolves."""

    def __init__(self, random, cells):
        self.random, self.cells, self.axes = random, cells, range(len(cells))
        self.has_heat = self.happens(0.75)
        units = 10 ** random.uniform(-3, 3, 5) if self.happens(0.5) else np.ones(5)
        self.length, self.viscosity, self.conductivity, self.capacity, self.span = map(short, units)
        self.span = min(max(self.span, 0.1), 100.0)
        self.level = self.one_of(0, 0, 300)
        self.box = [
            [low * self.length, short((low + 10 ** random.uniform(0, 0.4)) * self.length)]
            for low in random.choice([0, -0.5, 1], len(cells)).tolist()
        ]
        self.diffusivity = self.conductivity / self.capacity
        peclet = min(self.one_of(0.3, 3, 10, 30), min(cells) / 2)
        self.speed = peclet * self.diffusivity / self.length
        self.stress = self.viscosity * self.speed / self.length
        self.flux = self.conductivity * self.span / self.length
        kinds = [
            *[("no-slip", "no-slip"), ("no-slip", "lid"), ("free-slip", "free-slip")] * 2,
            *[("periodic", "periodic"), ("inlet", "pressure")] * 2,
            *[("lid", "free-slip"), ("pressure", "pressure"), ("no-slip", "pressure")],
        ]
        self.kinds = [self.one_of(*kinds)[:: self.one_of(1, -1)] for _ in cells]
        self.is_open = any("pressure" in pair for pair in self.kinds)

    def happens(self, chance):
        return self.random.random() < chance

    def one_of(self, *options):
        return options[self.random.integers(len(options))]

    def wave(self, size, offset=0):
        """Smooth, and neither separable nor symmetric."""
        unit = [
            f"({x} - {low:.4g})/{high - low:.3g}"
            for x, (low, high) in zip("xyz", self.box, strict=False)
        ]
        phase = " + ".join(f"{self.random.uniform(0.5, 3):.2f}*{x}" for x in unit)
        phase += f" + {unit[0]}*{unit[-1]} + {self.random.uniform(0, 6):.2f}"
        return f"({offset:.6g} + {size:.3g}*sin({phase}))"

    def about(self, value):
        return self.one_of(short(value), self.wave(value / 2, short(value)))

    def some_cells(self, most_share):
        cells, (low, high) = np.array(self.cells), np.transpose(self.box)
        widths = self.random.integers(1, np.maximum(cells * most_share, 2))
        first = np.clip(self.random.integers(-1, cells + 2 - widths), 0, cells - widths)
        return (low + np.array([first, first + widths]) * (high - low) / cells).T.tolist()

    def face(self, kind, axis, side):
        if kind == "pressure":
            return {kind: self.one_of(0, self.wave(3 * self.stress))}
        if kind not in ("lid", "inlet"):
            return kind
        velocity = [self.about(self.speed * self.one_of(1, -1)) for _ in self.axes]
        if kind == "inlet":
            velocity = velocity if self.happens(0.3) else [0 for _ in self.axes]
        velocity[axis] = self.about(self.speed * (1 - 2 * side)) if kind == "inlet" else 0
        return {"velocity": velocity}

    def law_in_temperature(self):
        warmth = f"(T - {self.level})/{self.span}"
        return self.one_of(
            f"{self.one_of(3, 30, 1000)}^(0.5 - {warmth}/2)", f"(2 - tanh(2*{warmth}))"
        )

    def law_in_shear_rate(self):
        rate = f"(shear_rate*{self.one_of(0.3, 1, 5) * self.length / self.speed:.3g})"
        return self.one_of(
            f"(1 + {rate}^2)^{self.one_of(-0.35, -0.25, -0.1, 0.25)}",  # Carreau
            f"(0.1 + 1/(1 + {rate}^0.8))",  # Cross
            f"{rate}^{self.one_of(-0.5, -0.2, 0.4)}",
            f"(1 + 1/sqrt({rate}^2 + 0.01))",  # Bingham, regularised
        )

    def some_viscosity(self):
        kinds = ["space", "shear_rate", *["uniform", "uniform", "T", "T", "both"] * self.has_heat]
        kind, factors = self.one_of(*kinds), [str(self.viscosity)]
        if kind == "space":
            factors.append(f"{self.one_of(3, 100, 10**4)}^{self.wave(0.5, 0.5)}")
        if kind in ("T", "both"):
            factors.append(self.law_in_temperature())
        if kind in ("shear_rate", "both"):
            factors.append(self.law_in_shear_rate())
        return self.viscosity if kind == "uniform" else " * ".join(factors)

    def fluid_region(self):
        contrast, volume = self.one_of(10, 1e3, 1e6), self.length ** len(self.cells)
        materials = [
            {"viscosity": short(self.viscosity * contrast)},
            {"viscosity": self.some_viscosity()},
            {"shift": short(self.viscosity / self.length**2 * contrast)},
            {"force": [short(10 * self.stress / self.length) for _ in self.axes]},
        ]
        if self.has_heat:
            materials += [
                {
                    "conductivity": short(self.conductivity * contrast),
                    "capacity": self.capacity / 2,
                },
                {"total": short(self.flux * volume / self.length / 2)},
            ]
        return {"box": self.some_cells(0.7)} | self.one_of(*materials) | self.one_of(*materials)

    def solid_region(self):
        materials = [
            {},
            {"conductivity": short(self.conductivity * self.one_of(0.03, 10, 1e4))},
            {"conductivity": 50 * self.conductivity, "f": short(3 * self.flux / self.length)},
            self.one_of(
                {"conductivity": 0},
                {"dirichlet": self.level + self.span},
                {"contact": short(0.1 * self.length / self.conductivity)},
            ),
        ]
        material = self.one_of(*materials) if self.has_heat else {}
        return {"box": self.some_cells(0.45), "solid": True} | material

    def regions(self, grid):
        """Each keeps some cells, and the fluid stays in one piece."""
        while True:
            regions = {f"fluid {k}": self.fluid_region() for k in range(self.one_of(0, 0, 1, 2))}
            for k in range(self.one_of(0, 0, 0, 1, 2) if min(self.cells) > 4 else 0):
                regions[f"solid {k}"] = self.solid_region()
            shapes = [inside(grid, region) for region in regions.values()]
            is_hidden = any(
                not (shape & ~np.any(shapes[k + 1 :], axis=0)).any()
                for k, shape in enumerate(shapes)
            )
            is_fluid = Medium(grid, regions).material("solid", 0) == 0
            if not is_hidden and ndimage.label(is_fluid)[1] == 1:
                return regions

    def thermal_face(self, flow_kind, must_hold):
        warmth = self.one_of(self.wave(self.span, self.level), self.level + self.span, self.level)
        transfer = self.about(self.conductivity / self.length * 10 ** self.random.uniform(0, 2))
        held = [{"dirichlet": warmth}] * 2 + [{"robin": {"transfer": transfer, "ambient": warmth}}]
        free = [
            {"neumann": 0},
            {"neumann": self.about(self.span / self.length / 2)},
            {"influx": self.about(self.flux / 2)},
        ]
        return self.one_of(*held, *([] if must_hold or flow_kind == "inlet" else free))

    def temperature(self):
        walls = [
            (name, kind)
            for names, pair in zip(FACES, self.kinds, strict=False)
            for name, kind in zip(names, pair, strict=True)
            if kind != "periodic"
        ]
        holding = walls and self.one_of(*walls)[0]
        conductivities = [self.about(self.conductivity * self.one_of(1, 3)) for _ in self.axes]
        rate = short(10 * self.flux / self.span / self.length) * (not walls or self.happens(0.15))
        return {
            "conductivity": self.one_of(self.conductivity, conductivities[0], conductivities),
            "capacity": self.one_of(self.capacity, self.about(self.capacity)),
            "shift": rate,
            "f": f"{rate}*{self.level} + {self.wave(self.flux / self.length)}",
            "boundary": {name: self.thermal_face(kind, name == holding) for name, kind in walls},
        }

    def buoyancy(self):
        """Where the fluid can pass through the box, it moves far faster at one Rayleigh number."""
        is_shut = not any({"pressure", "periodic"} & set(pair) for pair in self.kinds)
        rayleigh = min(self.one_of(1e2, 1e3, 1e4, 3e4), 30 * min(self.cells) ** 2)
        rayleigh = rayleigh if is_shut else min(rayleigh / 10, 5 * min(self.cells))
        lift = short(rayleigh * self.viscosity * self.diffusivity / (self.span * self.length**3))
        upright = [lift * (a == len(self.cells) - 1) for a in self.axes]
        tilted = [short(lift * self.random.uniform(-0.7, 0.7)) for _ in self.axes]
        buoyancy = self.one_of(upright, upright, tilted, [self.about(part) for part in tilted])
        # The weight at the level of T drives nothing only if the pressure can bear it.
        is_borne = is_shut and buoyancy is upright
        return buoyancy, [0 if is_borne else f"-{self.level}*{part}" for part in buoyancy]

    def case(self):
        boundary = {
            FACES[axis][side]: self.face(kind, axis, side)
            for axis, pair in enumerate(self.kinds)
            for side, kind in enumerate(pair)
        }
        case = {
            "equation": "stokes",
            "viscosity": self.some_viscosity(),
            "grid": {"cells": self.cells, "box": self.box},
            "boundary": boundary,
        }
        case["regions"] = self.regions(Grid(case))
        if prandtl := self.one_of(0, 0, 7, 0.7):
            density = short(self.viscosity / self.diffusivity / prandtl)
            case |= {"equation": "navier-stokes", "density": density}
        has_friction = any({"no-slip", "lid", "inlet"} & set(pair) for pair in self.kinds)
        may_pass = any(set(pair) <= {"pressure", "periodic"} for pair in self.kinds)
        if (may_pass and not has_friction) or self.happens(0.1):
            case["shift"] = self.about(10 * self.viscosity / self.length**2)
        force = [self.wave(5 * self.stress / self.length) for _ in self.axes]
        if self.has_heat:
            case["temperature"] = self.temperature()
        if self.has_heat and self.happens(0.8):
            case["buoyancy"], weights = self.buoyancy()
            force = [f"{part} + {weight}" for part, weight in zip(force, weights, strict=True)]
        case["source"] = {"force": force}
        if self.is_open and "solid 0" not in case["regions"] and self.happens(0.2):
            case["source"]["divergence"] = self.wave(0.3 * self.speed / self.length)
        return case


def _has_varying_advection(case):
    """By the fluid's capacity, or by a Robin face that the flow crosses."""
    if not (table := case.get("temperature")):
        return False
    is_uniform = not (case["regions"] or isinstance(table["conductivity"], str | list))
    has_formula = isinstance(table["capacity"], str) or any(
        isinstance(face["robin"]["transfer"], str) or not is_uniform
        for name, face in table["boundary"].items()
        if "robin" in face and not isinstance(case["boundary"][name], str)
    )
    return has_formula or any("capacity" in region for region in case["regions"].values())


def random_case(seed, most_cells=(40, 10)):
    """With its tolerance and its method, which may be left to mpilr."""
    random = np.random.default_rng(seed)
    ndim = 2 + (seed % 4 == 3)
    fluid = RandomFluid(random, random.integers(2, most_cells[ndim - 2], ndim).tolist())
    case, method = fluid.case(), fluid.one_of("subspace", "subspace", "full", None)
    needs_whole_grid = any(
        region.keys() & {"dirichlet", "contact"} or region.get("conductivity") == 0
        for region in case["regions"].values()
    )
    needs_whole_grid |= _has_varying_advection(case)
    case["solver"] = {"tolerance": fluid.one_of(1e-3, 1e-6, 1e-8, 1e-9)}
    return with_solver(case, method=method) if method and not needs_whole_grid else case


def fluid_miss(seed, most_cells=(40, 10), **solver):
    """A random flow's error, over the tolerance; and its solution."""
    return checked(random_case(seed, most_cells), **solver)
