"""A flow with its heat and a varying viscosity, by Newton's method and with no code of mpilr's.

The residual is written on whole arrays, with ghost cells beyond the faces. It has extra digits,
which a high contrast needs, and its Jacobian comes from complex steps. Solids are boxes that leave
the fluid in one piece, and only they may be held, insulate, or have a contact.
"""

import functools
import inspect
import itertools

import numpy as np
from assembled import FACES, Grid, kron, layer
from assemblies import MATERIALS, inside
from scipy import sparse
from scipy.sparse.linalg import splu

FUNCTIONS = {name: getattr(np, name) for name in ("sin", "cos", "exp", "sqrt", "tanh", "pi")}
COMPLEX_STEP = 1e-100


def evaluated(value, points, **state):
    """A number, a callable or a formula. A law also gets the `state`."""
    mesh = np.meshgrid(*points, indexing="ij")
    if isinstance(value, str):
        names = FUNCTIONS | dict(zip("xyz", mesh, strict=False)) | state
        value = eval(value.replace("^", "**"), names)
    elif callable(value):
        value = value(*mesh, **{name: state[name] for name in state if uses(value, name)})
    return value + np.zeros(mesh[0].shape)


def uses(value, name):
    return name in (inspect.signature(value).parameters if callable(value) else str(value))


def named_faces(given, ndim, default):
    """Each as (its kind, its data)."""
    faces = {name: given.get(name, given.get("default", default)) for name in sum(FACES[:ndim], ())}
    return {
        name: (face, None) if isinstance(face, str) else next(iter(face.items()))
        for name, face in faces.items()
    }


class Stencils(Grid):
    """They act on the last axes of an array, so that one call takes many states."""

    def __init__(self, grid, faces):
        super().__init__({"grid": grid, "boundary": {name: faces[name][0] for name in faces}})
        self.axes = range(self.ndim)

    def points(self, *on_nodes):
        return [(self.nodes if a in on_nodes else self.centres)[a] for a in self.axes]

    def on_face(self, value, axis, side, *on_nodes):
        points = self.points(*on_nodes)
        points[axis] = [self.box[axis][side]]
        return evaluated(value, points)

    def end(self, values, axis, side):
        return values.take([-side], axis - self.ndim)

    def beside(self, values, axis, ghost=lambda side, inner: inner):
        """The cells below and above each node."""
        own = axis - self.ndim
        if self.periodic[axis]:
            return np.roll(values, 1, own), values
        low, high = (ghost(side, self.end(values, axis, side)) for side in (0, 1))
        return np.concatenate([low, values], own), np.concatenate([values, high], own)

    def around(self, values, axis):
        """The nodes below and above each cell."""
        own = axis - self.ndim
        if self.periodic[axis]:
            return values, np.roll(values, -1, own)
        return np.delete(values, -1, own), np.delete(values, 0, own)

    def slope(self, pair, axis):
        return (pair[1] - pair[0]) / self.steps[axis]

    def to_nodes(self, values, *axes):
        return functools.reduce(lambda x, a: mean(self.beside(x, a)), axes, values)

    def to_cells(self, values, *axes):
        return functools.reduce(lambda x, a: mean(self.around(x, a)), axes, values)


def mean(pair):
    return (pair[0] + pair[1]) / 2


class Medium:
    """What the regions make of the cells."""

    def __init__(self, grid, regions):
        self.grid, self.regions = grid, list(regions.values())
        shapes = [inside(grid, region) for region in self.regions]
        self.owner = np.full(grid.cells, -1)
        for place, region in enumerate(self.regions):
            if region.keys() & {*MATERIALS, "solid", "viscosity"}:
                self.owner[shapes[place]] = place
        self.cells = [shape & (self.owner <= place) for place, shape in enumerate(shapes)]

    def material(self, key, elsewhere, axis=0, **state):
        def on_cells(value):
            own = value[axis] if isinstance(value, list) else value
            return evaluated(own, self.grid.centres, **state)

        values = on_cells(elsewhere)
        for place, region in enumerate(self.regions):
            if key in region:
                values = np.where(self.owner == place, on_cells(region[key]), values)
        return values

    def having(self, key):
        """(the value, the cells) of each region that gives one."""
        pairs = zip(self.regions, self.cells, strict=True)
        return [(region[key], cells) for region, cells in pairs if key in region]


class Flow:
    """Momentum and continuity, for each unit of volume."""

    def __init__(self, case, grid, faces, medium):
        self.case, self.grid, self.medium = case, grid, medium
        self.faces = [[faces[name] for name in pair] for pair in FACES[: grid.ndim]]
        self.is_fluid = medium.material("solid", 0) == 0
        self.is_held = [grid.to_nodes(1.0 * self.is_fluid, c) < 1 for c in grid.axes]
        self.density = case.get("density", 1.0) if case["equation"] == "navier-stokes" else 0.0
        self.drag = medium.material("shift", case.get("shift", 0))
        self.divergence = evaluated(case.get("source", {}).get("divergence", 0), grid.centres)
        self.viscosities = [case.get("viscosity", 1.0), *(x for x, _ in medium.having("viscosity"))]
        self.is_uniform = len(self.viscosities) == 1 and isinstance(
            self.viscosities[0], int | float
        )
        self.follows_shear = any(uses(value, "shear_rate") for value in self.viscosities)
        self.is_open = any(kind == "pressure" for kind, _ in faces.values())

    def given(self, c):
        """(where a component is given, its values there)."""
        is_given, values = self.is_held[c].copy(), np.zeros(self.is_held[c].shape)
        for side, (kind, data) in enumerate(self.faces[c]):
            is_given[layer(c, side)] |= kind not in ("periodic", "pressure")
            if kind == "velocity":
                values[layer(c, side)] = self.grid.on_face(data[c], c, side)
        return is_given, values * ~self.is_held[c]

    def beside_edges(self, u, c, a):
        """Component `c`, below and above each edge along `a`."""

        def ghost(side, inner):
            kind, data = self.faces[a][side]
            wall = self.grid.on_face(data[c], a, side, c) if kind == "velocity" else 0
            return inner if kind == "free-slip" else 2 * wall - inner

        return self.grid.beside(u[c], a, ghost)

    def shear_rate(self, u, strains):
        grid, squares = self.grid, sum(strains[c, c] ** 2 / 2 for c in self.grid.axes)
        for c, a in itertools.combinations(grid.axes, 2):
            shear = grid.to_cells(strains[c, a], c, a)
            for along, across in (c, a), (a, c):  # A solid's surface is half a cell away.
                wet = grid.around(grid.to_nodes(1.0 * self.is_fluid, across), across)
                shear = shear + grid.slope(wet, across) * grid.to_cells(u[along], along)
            squares = squares + shear**2
        least = 1e-20 * squares.real.mean(tuple(range(-grid.ndim, 0)), keepdims=True)
        return np.sqrt(np.where(self.is_fluid, squares, 1) + least)

    def harmonic_mean(self, viscosity, *axes):
        """Of the fluid cells round each point that is a node along those axes."""
        wet = self.grid.to_nodes(1.0 * self.is_fluid, *axes)
        return wet / np.where(wet, self.grid.to_nodes(self.is_fluid / viscosity, *axes), 1)

    def force(self, c, temperature):
        grid, points = self.grid, self.grid.points(c)
        force = evaluated(self.case.get("source", {}).get("force", [0] * 3)[c], points)
        for value, cells in self.medium.having("force"):
            force += evaluated(value[c], points) * grid.to_nodes(1.0 * (cells & self.is_fluid), c)
        if "buoyancy" in self.case:
            lift = evaluated(self.case["buoyancy"][c], points)
            force = force + lift * grid.to_nodes(temperature, c)
        return force

    def normal_flux(self, u, p, c, viscosity):
        """The net outflow of momentum along its own axis. A node on a face has half a cell."""
        grid, divergence = self.grid, self.divergence
        # With one number for the viscosity, the equation has Δu, and so lacks ∇(∇·u).
        stretch = 2 * grid.slope(grid.around(u[c], c), c) - self.is_uniform * divergence
        flux = p - viscosity * stretch + self.density * grid.to_cells(u[c], c) ** 2

        def ghost(side, inner):
            kind, data = self.faces[c][side]
            if kind != "pressure":
                return inner
            spread = 1.5 * divergence.take([-side], c) - 0.5 * divergence.take([1 - 3 * side], c)
            viscous = (2 - self.is_uniform) * grid.end(viscosity, c, side) * spread
            carried = self.density * grid.end(u[c], c, side) ** 2
            return 2 * (grid.on_face(data, c, side) - viscous + carried) - inner

        return grid.slope(grid.beside(flux, c, ghost), c)

    def residuals(self, u, p, temperature):
        grid, pairs = self.grid, list(itertools.permutations(self.grid.axes, 2))
        sides = {(c, a): self.beside_edges(u, c, a) for c, a in pairs}
        strains = {
            (c, a): grid.slope(sides[c, a], a) + grid.slope(sides[a, c], c) for c, a in pairs
        }
        strains |= {(c, c): 2 * grid.slope(grid.around(u[c], c), c) for c in grid.axes}
        state = {} if temperature is None else {"T": temperature}
        if self.follows_shear:
            state["shear_rate"] = self.shear_rate(u, strains)
        with np.errstate(all="ignore"):  # A law need not make sense outside its own cells.
            viscosity = self.medium.material("viscosity", self.viscosities[0], **state)
        viscosity = np.where(self.is_fluid, viscosity, 1)

        rows = []
        for c in grid.axes:
            drag = grid.to_nodes(self.drag - self.density * self.divergence, c)
            row = self.normal_flux(u, p, c, viscosity) + drag * u[c] - self.force(c, temperature)
            for a in set(grid.axes) - {c}:
                carried = self.density * mean(sides[c, a]) * mean(sides[a, c])
                flux = carried - self.harmonic_mean(viscosity, c, a) * strains[c, a]
                row = row + grid.slope(grid.around(flux, a), a)
                if self.is_held[c].any():  # A solid's surface is half as far as the held node.
                    held = sum(grid.around(2 * grid.to_nodes(1.0 * self.is_held[c], a), a))
                    row = row + held * self.harmonic_mean(viscosity, c) * u[c] / grid.steps[a] ** 2
            rows.append(row)
        return [*rows, sum(strains[c, c] for c in grid.axes) / 2 - self.divergence]


class Heat:
    """The balance of heat, for each unit of volume."""

    def __init__(self, table, grid, medium):
        self.grid, self.shift = grid, evaluated(table.get("shift", 0), grid.centres)
        faces = named_faces(table.get("boundary", {}), grid.ndim, {"dirichlet": 0})
        self.faces = [[faces[name] for name in pair] for pair in FACES[: grid.ndim]]
        self.capacity = medium.material("capacity", table.get("capacity", 1))
        self.f = evaluated(table.get("f", 0), grid.centres)
        for value, cells in medium.having("f"):
            self.f += cells * evaluated(value, grid.centres)
        for total, cells in medium.having("total"):
            self.f += cells * total / (cells.sum() * np.prod(grid.steps))

        held = medium.material("dirichlet", np.nan)
        own = [medium.material("conductivity", table.get("conductivity", 1), a) for a in grid.axes]
        is_held, self.held = ~np.isnan(held), np.nan_to_num(held)
        self.counts = is_held | (own[0] > 0)
        self.is_given = is_held | ~self.counts
        self.conductivities = [np.where(self.is_given, 1, k) for k in own]
        self.links = []  # Each face's conductance. Those on the box's faces are to a ghost cell.
        for a, k in enumerate(self.conductivities):
            halves = np.where(self.counts, ~is_held * grid.steps[a] / (2 * k), np.inf)
            is_surface = np.not_equal(*grid.beside(medium.owner, a))
            contacts = is_surface * sum(grid.beside(medium.material("contact", 0), a))
            resistance = sum(grid.beside(halves, a)) + contacts
            self.links.append(1 / np.where(resistance, resistance, np.inf))
        walls = [kind for a in grid.axes if not grid.periodic[a] for kind, _ in self.faces[a]]
        self.floats = not ({"dirichlet", "robin"} & {*walls} or is_held.any() or self.shift.any())

    def ghost(self, axis, side, inner):
        grid, (kind, data) = self.grid, self.faces[axis][side]
        step, k = grid.steps[axis], grid.end(self.conductivities[axis], axis, side)
        if kind == "robin":
            transfer = grid.on_face(data["transfer"], axis, side)
            excess = grid.on_face(data.get("ambient", 0), axis, side) - inner
            return inner + 2 * excess * transfer / (transfer + 2 * k / step)
        given = grid.on_face(data, axis, side)
        if kind == "dirichlet":
            return 2 * given - inner
        return inner + step * (given / k if kind == "influx" else given)

    def residual(self, u, temperature):
        grid, row = self.grid, self.shift * temperature - self.f
        for a in grid.axes:
            slope = grid.slope(grid.beside(temperature, a, functools.partial(self.ghost, a)), a)
            row = row - grid.slope(grid.around(self.links[a] * grid.steps[a] * slope, a), a)
            row = row + self.capacity * grid.to_cells(u[a] * slope, a)
        return row


class Coupled:
    """A state is one vector of all fields, with the values that are given too."""

    def __init__(self, case):
        ndim = len(case["grid"]["cells"])
        faces = named_faces(case.get("boundary", {}), ndim, "no-slip")
        self.grid = grid = Stencils(case["grid"], faces)
        medium = Medium(grid, case.get("regions", {}))
        self.flow = flow = Flow(case, grid, faces, medium)
        self.heat = heat = "temperature" in case and Heat(case["temperature"], grid, medium)
        self.components = "uvw"[:ndim]
        given = {name: flow.given(c) for c, name in enumerate(self.components)}
        given["p"] = ~flow.is_fluid, np.zeros(grid.cells)
        if heat:
            given["T"] = heat.is_given, heat.held
        self.shapes = {name: values.shape for name, (_, values) in given.items()}
        self.is_free = ~self.joined({name: where for name, (where, _) in given.items()})
        self.given = self.joined({name: values for name, (_, values) in given.items()})
        # A field with a free constant has zero mean, in place of one equation that follows anyway.
        self.means = sparse.lil_array((len(self.given),) * 2)
        for name in ["p"] * (not flow.is_open) + ["T"] * (heat and heat.floats):
            numbers = self.split(np.arange(len(self.given)))[name][~given[name][0]]
            self.means[numbers[0], numbers] = 1
        self.means = self.means.tocsr()
        self.is_stated = self.means.sum(axis=1) == 0

    def joined(self, fields):
        flat = [fields[n].reshape(*fields[n].shape[: -self.grid.ndim], -1) for n in self.shapes]
        return np.concatenate(flat, -1)

    def split(self, state):
        parts = np.split(state, np.cumsum([np.prod(shape) for shape in self.shapes.values()]), -1)
        return {
            name: part.reshape(*state.shape[:-1], *shape)
            for (name, shape), part in zip(self.shapes.items(), parts, strict=False)
        }

    def equations(self, state):
        fields = self.split(state)
        u = [fields[name] for name in self.components]
        rows = self.flow.residuals(u, fields["p"], fields.get("T"))
        rows += [self.heat.residual(u, fields["T"])] if self.heat else []
        return self.joined(dict(zip(self.shapes, rows, strict=True))) * self.is_stated

    def residual(self, state):
        return (self.equations(state) + self.means @ state)[self.is_free]

    @functools.cached_property
    def colouring(self):
        """(a colour for each unknown, which no other in an equation has; the pairs that meet)."""
        grid, reach = self.grid, 1 + self.flow.follows_shear
        period = 2 * reach + 1

        def along(axis, count):
            index, whole = np.arange(count), count - count % period
            return np.where(grid.periodic[axis] & (index >= whole), -1 - index, index % period)

        def near(axis, rows, columns):
            gap = np.abs(np.subtract.outer(np.arange(rows), np.arange(columns)))
            gap = np.minimum(gap, rows - gap) if grid.periodic[axis] else gap
            return sparse.csr_array(1.0 * (gap <= reach))

        shapes, labels = list(self.shapes.values()), []
        for field, shape in enumerate(shapes):
            labels += itertools.product([field], *map(along, grid.axes, shape))
        blocks = [[kron(map(near, grid.axes, one, other)) for other in shapes] for one in shapes]
        colours = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
        return colours, sparse.bmat(blocks).nonzero()

    def jacobian(self, state):
        colours, (rows, columns) = self.colouring
        steps = 1j * COMPLEX_STEP * np.equal.outer(np.arange(colours.max() + 1), colours)
        slopes = self.equations(state.astype(float) + steps).imag / COMPLEX_STEP
        matrix = sparse.csr_array((slopes[colours[columns], rows], (rows, columns)))
        return (matrix + self.means)[self.is_free][:, self.is_free]

    def inverse(self, state):
        """Of the Jacobian, with rows and columns scaled so that the units do not matter."""
        matrix = self.jacobian(state)
        left = right = np.ones(matrix.shape[0])
        for _ in range(20):
            left = 1 / (abs(matrix) @ right)
            right = 1 / (left @ abs(matrix))
        factors = splu(sparse.csc_matrix(sparse.diags(left) @ matrix @ sparse.diags(right)))
        return lambda residual: right * factors.solve(left * residual.astype(float))

    def errors(self, found, exact):
        """Relative, as promised: the velocity is one field, and `T` is taken less its mean."""

        def relative(names, scale):
            missed = sum(np.sum((found[name] - exact[name]) ** 2) for name in names)
            return float(np.sqrt(missed / sum(np.sum(part**2) for part in scale)))

        errors = {
            "velocity": relative(self.components, [exact[name] for name in self.components]),
            "p": relative("p", [exact["p"]]),
        }
        if self.heat:
            counted = exact["T"][self.heat.counts]
            errors["T"] = relative("T", [counted - counted.mean()])
        return errors

    def solved(self, start):
        """The solution next to those fields. A Jacobian is kept while it gains a digit a step."""
        state = np.where(self.is_free, self.joined(start), self.given).astype(np.longdouble)
        inverse, last = None, np.inf
        for _ in range(30):
            inverse, before = inverse or self.inverse(state), self.split(state.copy())
            state[self.is_free] -= inverse(self.residual(state))
            change = max(self.errors(before, self.split(state)).values())
            if change < 1e-12:
                return self.split(state.astype(float))
            inverse, last = inverse if change < last / 10 else None, change
        raise RuntimeError("Newton's method finds no solution near the start")
