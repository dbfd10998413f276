"""Random assemblies of regions, and their equations put together face by face."""

import numpy as np
from assembled import FACES, Grid, layer, on, values_on
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

import mpilr

MATERIALS = ("conductivity", "capacity", "shift", "dirichlet", "contact")


def inside(grid, region):
    if "where" in region:
        values = values_on(region["where"], grid.centres)
        return values == region["label"] if "label" in region else values != 0
    mesh = np.meshgrid(*grid.centres, indexing="ij")
    tests = [(low <= x) & (x < high) for x, (low, high) in zip(mesh, region["box"], strict=True)]
    return np.all(tests, axis=0)


class Assembly:
    """`u`, the `fluxes` of all faces and regions, and the cells that `count`.

    `is_sealed` says that some source has no way out; there is then no solution.
    """

    def __init__(self, case):
        self.case, self.grid = case, Grid(case)
        self.volume, self.regions = np.prod(self.grid.steps), case.get("regions", {})
        self._lay_out()
        self.number = np.arange(self.owner.size).reshape(self.owner.shape)
        # Each is (a cell, another or -1, a conductance, the value beyond, a face's name).
        self.links, self.inflows = [], {}
        for axis in range(self.grid.ndim):
            self._join(axis)
            for side in () if self.grid.periodic[axis] else (0, 1):
                self._wall(axis, side)
        self._solve()

    def _lay_out(self):
        grid, regions = self.grid, list(self.regions.values())
        shapes = [inside(grid, region) for region in regions]
        self.owner = np.full(grid.cells, -1)
        for place, (region, shape) in enumerate(zip(regions, shapes, strict=True)):
            if any(key in region for key in MATERIALS):
                self.owner[shape] = place
        self.cells = {
            name: shapes[place] & (self.owner <= place) for place, name in enumerate(self.regions)
        }

        def material(key, default, axis=0):
            def sampled(value):
                return values_on(value[axis] if isinstance(value, list) else value, grid.centres)

            values = sampled(self.case.get(key, default))
            for place, region in enumerate(regions):
                if key in region:
                    values = np.where(self.owner == place, sampled(region[key]), values)
            return values.astype(np.longdouble)

        self.k = [material("conductivity", 1, axis) for axis in range(grid.ndim)]
        self.contact, self.held_value = material("contact", 0), material("dirichlet", 0)
        self.is_held = np.isin(self.owner, [p for p, r in enumerate(regions) if "dirichlet" in r])
        self.is_free = np.any(self.k, axis=0) & ~self.is_held
        self.capacity = material("capacity", 1).astype(float)
        self.shift = material("shift", 0) * self.is_free
        self.f = values_on(self.case.get("source", {}).get("f", 0), grid.centres)
        for region, cells in zip(regions, self.cells.values(), strict=True):
            density = region.get("total", 0) / (max(cells.sum(), 1) * self.volume)
            self.f = self.f + cells * (density + values_on(region.get("f", 0), grid.centres))
        self.f = self.f * self.is_free

    def _half_cell(self, axis):
        with np.errstate(divide="ignore"):
            return np.where(self.is_held, 0, self.grid.steps[axis] / (2 * self.k[axis]))

    def _held_on(self, axis, side):
        """The held value of each cell, on one of its faces."""
        points = list(self.grid.centres)
        points[axis] = points[axis] + (side - 0.5) * self.grid.steps[axis]
        values = np.zeros(self.owner.shape)
        for place, region in enumerate(self.regions.values()):
            if "dirichlet" in region:
                values = np.where(self.owner == place, on(region["dirichlet"], points), values)
        return values.ravel()

    def _join(self, axis):
        grid, half = self.grid, self._half_cell(axis).ravel()
        upper = np.arange(not grid.periodic[axis], grid.cells[axis])
        low, high = (self.number.take(i, axis).ravel() for i in (upper - 1, upper))
        differ = self.owner.flat[low] != self.owner.flat[high]
        contacts = differ * (self.contact.flat[low] + self.contact.flat[high])
        is_link = self.is_free.flat[low] | self.is_free.flat[high]
        low, high, resistance = (x[is_link] for x in (low, high, half[low] + half[high] + contacts))
        # What a held cell shows on the face, less its own value.
        offsets = [(self._held_on(axis, side) - self.held_value.ravel()) for side in (0, 1)]
        jump = offsets[1][low] - offsets[0][high]
        self.links.append((low, high, 1 / (resistance * grid.steps[axis]), jump, axis))

    def _wall(self, axis, side):
        grid, near, step = self.grid, layer(axis, side), self.grid.steps[axis]
        ((kind, value),), cells = grid.faces[axis][side].items(), self.number[near].ravel()
        half, name = self._half_cell(axis)[near].ravel(), FACES[axis][side]
        is_free, is_held = self.is_free.flat[cells], self.is_held.flat[cells]

        def given(value):
            return grid.face(value, grid.centres, axis, side).ravel()

        conductance, beyond, inflow = (np.zeros(len(cells), np.longdouble) for _ in range(3))
        with np.errstate(divide="ignore"):
            if kind == "dirichlet":
                conductance, beyond = np.where(is_free, 1 / half, 0), given(value)
            elif kind == "robin":
                conductance = 1 / (half + 1 / given(value["transfer"]))
                beyond = given(value.get("ambient", 0))
            elif kind == "influx":
                inflow = given(value) * (is_free | is_held)
            else:
                inflow = given(value) * self.k[axis].flat[cells] * is_free
        beyond = beyond - (self._held_on(axis, side) - self.held_value.ravel())[cells]
        self.inflows[name] = cells, conductance / step, beyond, inflow / step

    def _outflow(self, u):
        """Of each cell, from the differences of neighbours; and through each face."""
        out, faces = np.zeros(u.size, np.longdouble), {}
        for low, high, conductance, jump, axis in self.links:
            flow = conductance * (u[low] - u[high] + jump)
            np.add.at(out, low, flow)
            np.subtract.at(out, high, flow)
            if self.grid.periodic[axis]:
                wrapped = flow[high < low].sum()
                faces |= dict(zip(FACES[axis], (-wrapped, wrapped), strict=True))
        for name, (cells, conductance, beyond, inflow) in self.inflows.items():
            flow = conductance * (u[cells] - beyond) - inflow
            np.add.at(out, cells, flow)
            faces[name] = flow.sum()
        return out, faces

    def _solve(self):
        size, free = self.owner.size, np.flatnonzero(self.is_free)
        low, high, conductance = (np.concatenate([x[i] for x in self.links]) for i in range(3))
        links = sparse.csr_array((conductance.astype(float), (low, high)), (size, size))
        links = links + links.T
        links.eliminate_zeros()
        sinks = self.shift.ravel().astype(float) + links @ self.is_held.ravel()
        loads = self.f.ravel().copy()
        for cells, conductance, _, inflow in self.inflows.values():
            sinks[cells] += conductance
            loads[cells] += inflow
        links, sinks, loads = links[free][:, free], sinks[free], loads[free].astype(float)
        bodies = csgraph.connected_components(links, directed=False)[1]
        floats = np.bincount(bodies, sinks) == 0
        net, gross = (np.bincount(bodies, x) for x in (loads, np.abs(loads)))
        self.is_sealed = bool((floats & (np.abs(net) > 1e-12 * gross)).any())
        self.count = self.is_free | self.is_held
        if floats.any() and (len(floats) > 1 or not self.is_free.all() or self.contact.any()):
            self.count.flat[free[(floats & (gross == 0))[bodies]]] = False
        diagonal = sinks + links.sum(axis=1)
        self.matrix = sparse.diags_array(diagonal.copy()) - links  # of the free cells
        self.sinks = sinks  # the sums of its rows
        first = np.unique(bodies, return_index=True)[1][floats]
        diagonal[first] += np.where(diagonal[first] > 0, diagonal[first], 1)
        factors = splu(sparse.csc_array(sparse.diags_array(diagonal) - links), "MMD_AT_PLUS_A", 0)
        u = (self.held_value * self.is_held).ravel()
        self.loads = (self.f.ravel() - self._outflow(u)[0])[free].astype(float)
        last = np.inf
        for _ in range(100):  # The residual has extra digits, which a high contrast needs.
            residual = self.f.ravel() - self.shift.ravel() * u - self._outflow(u)[0]
            u[free] += (change := factors.solve(residual[free].astype(float)))
            if (size := np.linalg.norm(change)) >= last:
                break
            last = size
        means = np.bincount(bodies, u[free].astype(float)) / np.bincount(bodies)
        u[free] -= (means * floats)[bodies]
        out, faces = self._outflow(u)
        faces |= {name: out[cells.ravel()].sum() for name, cells in self.cells.items()}
        self.fluxes = {name: float(flux * self.volume) for name, flux in faces.items()}
        self.u = u.astype(float).reshape(self.owner.shape)
        self.throughput = float(max(np.abs(out).sum(), *map(abs, faces.values())) * self.volume)
        # Where far more enters a wall than leaves it in all, doubles hold the net only so far.
        walls = (g * (u[cells] - beyond) for cells, g, beyond, _ in self.inflows.values())
        self.flux_round_off = 1e-13 * self.volume * float(sum(np.abs(x).sum() for x in walls))

    def error(self, u):
        """Relative to the field less its mean."""
        own = self.u[self.count]
        scale = max(np.linalg.norm(own - own.mean()), 1e-6 * np.linalg.norm(own))
        return np.linalg.norm(np.asarray(u) - self.u) / (scale or 1.0)


def random_assembly(seed, most_cells=(160, 22)):
    """In SI units, with contrasts to 1e8, layers one cell thick, and blocks that touch at edges."""
    random = np.random.default_rng(seed)
    ndim = int(random.choice([2, 2, 3]))
    cells = random.integers(most_cells[ndim - 2] // 4, most_cells[ndim - 2] + 1, ndim)
    size = 10 ** random.uniform(-5, 1)
    lengths = size * 10 ** random.uniform(-0.7, 0.7, ndim)
    least, decades = 10 ** random.uniform(-3, 1), random.choice([1, 3, 6, 8])
    ambient = float(random.choice([0, 293.15]))

    def happens(chance):
        return random.random() < chance

    def conductivity():
        k = least * 10 ** float(random.choice([0, decades, random.uniform(0, decades)]))
        return (k * 10 ** random.uniform(0, 2, ndim)).tolist() if happens(0.25) else k

    def wave(mean, amplitude):
        numbers, phase = random.uniform(0, 9, ndim) / lengths, random.uniform(0, 6)
        return lambda *x: mean + amplitude * np.sin(phase + sum(map(np.multiply, numbers, x)))

    def value(mean, amplitude):
        return wave(mean, amplitude) if happens(0.3) else mean + amplitude * random.normal()

    # Edges come from a short list, so that blocks often share them.
    edges = [np.unique([0, n, *random.integers(0, n, 6)]) for n in cells]

    def box():
        ends = [np.sort(random.choice(own, 2, replace=False)) for own in edges]
        if happens(0.3):
            thin = ends[random.integers(ndim)]
            thin[1] = thin[0] + 1
        return (np.array(ends) * (lengths / cells)[:, None]).tolist()

    regions, power = {}, least * size ** (ndim - 2)
    for place in range(random.integers(1, 8)):
        region = regions[f"part {place}"] = {"box": box()}
        kind = random.choice(["material"] * 5 + ["insulator", "held", "source", "place"])
        if kind == "material":
            region["conductivity"] = conductivity()
            if happens(0.15):
                region["shift"] = least / size**2 * 10 ** random.uniform(-1, 6)
        elif kind == "insulator":
            region["conductivity"] = 0
        elif kind == "held":
            region["dirichlet"] = value(ambient, 5)
        if kind in ("material", "held") and happens(0.25):
            region["contact"] = size / least * 10 ** random.uniform(-5, 1)
        if kind == "source" or (kind == "material" and happens(0.3)):
            region |= {"f": wave(0, least / size**2)} if happens(0.2) else {"total": power}

    def face():
        kind = random.choice(["dirichlet", "neumann", "neumann", "robin", "influx"])
        if kind == "robin":
            transfer = least / size * 10 ** random.uniform(-2, 3)
            return {"robin": {"transfer": transfer, "ambient": value(ambient, 1)}}
        data = {"dirichlet": value(ambient, 1), "influx": value(0, least / size), "neumann": 0}
        return {str(kind): data[kind]}

    boundary = {}
    for names in FACES[:ndim]:
        is_periodic = happens(0.12)
        boundary |= {name: "periodic" if is_periodic else face() for name in names}
    return {
        "equation": "poisson",
        "conductivity": conductivity(),
        "grid": {"cells": cells.tolist(), "box": [[0, length] for length in lengths]},
        "regions": regions,
        "source": {"f": value(0, least / size**2) if happens(0.4) else 0},
        "boundary": boundary,
        "solver": {"tolerance": 10.0 ** -random.integers(4, 10)},
    }


def sound_assembly(seed, **sizes):
    """(the first random case from that seed on that has a solution, its assembly)."""
    for attempt in range(100):
        case = random_assembly([seed, attempt], **sizes)
        shapes = {name: inside(Grid(case), region) for name, region in case["regions"].items()}
        with np.errstate(all="ignore"):
            if not _has_free_cells(case, shapes):
                continue
        assembly = Assembly(case)
        is_wasted = any(
            (cells & ~assembly.is_free & ~assembly.is_held).any() or not cells.any()
            if {"f", "total"} & set(case["regions"][name])
            else not cells.any()
            for name, cells in assembly.cells.items()
        )
        is_blocked = any(
            "influx" in case["boundary"][name] and not inflow.any()
            for name, (*_, inflow) in assembly.inflows.items()
        )
        if not (assembly.is_sealed or is_wasted or is_blocked) and assembly.count.any():
            return case, assembly
    raise AssertionError("no random assembly was sound")


def _has_free_cells(case, shapes):
    blocking = [
        shapes[name]
        for name, region in case["regions"].items()
        if "dirichlet" in region or region.get("conductivity") == 0
    ]
    return not (blocking and np.any(blocking, axis=0).all())


def assert_solves(case, assembly):
    """To the promise, with every flux; and return the solution."""
    solution, tolerance = mpilr.solve(case), case["solver"]["tolerance"]
    assert assembly.error(solution["u"].to_array()) <= 10 * tolerance
    allowed = 10 * tolerance * assembly.throughput + assembly.flux_round_off
    for name, flux in assembly.fluxes.items():
        assert abs(solution.flux(name) - flux) <= allowed, name
    return solution
