"""The discrete problems, assembled from their stencils with scipy.sparse and no code of mpilr's.

Cases are dicts whose values are numbers or callables, with every face named.
"""

import functools
import itertools

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

FACES = [("xmin", "xmax"), ("ymin", "ymax"), ("zmin", "zmax")]


def kron(matrices):
    return functools.reduce(sparse.kron, matrices).tocsr()


def on(value, coordinates):
    mesh = np.meshgrid(*coordinates, indexing="ij")
    return np.broadcast_to(value(*mesh) if callable(value) else value, mesh[0].shape).astype(float)


def solve(matrix, rhs):
    """With iterative refinement, so that the reference is good to round-off."""
    factors = splu(sparse.csc_matrix(matrix))
    x = factors.solve(rhs)
    for _ in range(3):
        x += factors.solve(rhs - matrix @ x)
    return x


def solve_modulo(matrix, rhs, kernel):
    """The solution orthogonal to the columns of `kernel`, after removing them from `rhs`."""
    if not kernel:
        return solve(matrix, rhs)
    border = sparse.csr_matrix(np.transpose(kernel))
    bordered = sparse.bmat([[matrix, border], [border.T, None]])
    return solve(bordered, np.concatenate([rhs, np.zeros(len(kernel))]))[: len(rhs)]


class Grid:
    def __init__(self, case):
        self.cells = case["grid"]["cells"]
        self.ndim = len(self.cells)
        self.box = case["grid"].get("box", [[0, 1]] * self.ndim)
        self.steps = [(b - a) / n for (a, b), n in zip(self.box, self.cells, strict=True)]
        self.faces = [[case["boundary"][name] for name in pair] for pair in FACES[: self.ndim]]
        self.periodic = [pair[0] == "periodic" for pair in self.faces]
        self.nodes = [
            np.linspace(a, b, n + 1) for (a, b), n in zip(self.box, self.cells, strict=True)
        ]
        self.centres = [(x[1:] + x[:-1]) / 2 for x in self.nodes]
        self.nodes = [x[:-1] if p else x for x, p in zip(self.nodes, self.periodic, strict=True)]

    def difference(self, axis, sign=-1.0):
        """From nodes to centres."""
        n, count = self.cells[axis], len(self.nodes[axis])
        matrix = sparse.lil_matrix((n, count))
        for i in range(n):
            matrix[i, i] += sign
            matrix[i, (i + 1) % count] += 1
        return matrix.tocsr() / (self.steps[axis] if sign < 0 else 2)

    def along(self, axis, matrix, points):
        return kron([matrix if a == axis else sparse.eye(len(x)) for a, x in enumerate(points)])

    def averaged_difference(self, axis):
        return kron([self.difference(a, -1.0 if a == axis else 1.0) for a in range(self.ndim)])

    def face(self, value, points, axis, side):
        return on(value, [[self.box[a][side]] if a == axis else x for a, x in enumerate(points)])

    def laplacian(self, points, conditions):
        """(-Δ, what the boundaries add to the right-hand side). None marks an axis on nodes."""
        matrix, lift = 0, np.zeros([len(x) for x in points])
        for axis, pair in enumerate(conditions):
            h, n, difference = self.steps[axis], self.cells[axis], self.difference(axis)
            if pair is None or self.periodic[axis]:
                line = difference.T @ difference
            else:
                line = (difference[:, 1:-1] @ difference[:, 1:-1].T).tolil()
                for side, (kind, value) in enumerate(pair):
                    data = self.face(value, points, axis, side)
                    line[side * (n - 1), side * (n - 1)] += 2 / h**2 * (kind == "dirichlet")
                    lift[layer(axis, side)] += data * (2 / h**2 if kind == "dirichlet" else 1 / h)
            matrix = matrix + self.along(axis, line, points)
        return matrix, lift


def layer(axis, side):
    return (slice(None),) * axis + ((slice(-1, None) if side else slice(0, 1)),)


def values_on(value, points):
    return value.astype(float) if isinstance(value, np.ndarray) else on(value, points)


def transport_system(case):
    """Cell by cell: (the matrix, the right-hand side, the rows' sums, what makes each flux)."""
    grid, rows, columns, entries = Grid(case), [], [], []
    along_axes = case.get("conductivity", 1)
    if not isinstance(along_axes, list):
        along_axes = [along_axes] * len(grid.cells)
    *conductivities, shift, rhs = (
        values_on(value, grid.centres).astype(np.longdouble)
        for value in (*along_axes, case.get("shift", 0), case["source"]["f"])
    )
    number, outflows = np.arange(rhs.size).reshape(rhs.shape), {}
    capacity = values_on(case.get("capacity", 1), grid.centres)

    def add(row, column, entry):
        for found, part in zip(
            (rows, columns, entries), np.broadcast_arrays(row, column, entry), strict=True
        ):
            found.append(part.ravel())

    add(number, number, shift)
    sinks = shift.copy()  # The rows' sums, which adding up their entries would drown.
    for axis, (h, n) in enumerate(zip(grid.steps, grid.cells, strict=True)):
        faces = [grid.nodes[a] if a == axis else x for a, x in enumerate(grid.centres)]
        k = conductivities[axis]
        speed = values_on(case.get("velocity", [0] * 3)[axis], faces)
        upper = np.arange(not grid.periodic[axis], n)
        (low, high), v = (number.take(i, axis) for i in (upper - 1, upper)), speed.take(upper, axis)
        link = 2 / (1 / k.flat[low] + 1 / k.flat[high]) / h**2
        for row, other, weight in [
            (low, high, link - capacity.flat[low] * v / (2 * h)),
            (high, low, link + capacity.flat[high] * v / (2 * h)),
        ]:
            add(row, row, weight)
            add(row, other, -weight)
        for side, face in enumerate([] if grid.periodic[axis] else grid.faces[axis]):
            ((kind, value),), near = face.items(), layer(axis, side)
            out, conductance = (2 * side - 1) * speed[near] * capacity[near], 2 * k[near] / h

            def given(value, axis=axis, side=side):
                return grid.face(value, grid.centres, axis, side)

            # The value on the wall is `(1 - share) * u + rest`.
            if kind == "robin":
                share = given(value["transfer"]) / (given(value["transfer"]) + conductance)
                rest = share * given(value["ambient"])
            else:
                share, rest = (
                    (1, given(value)) if kind == "dirichlet" else (0, given(value) * h / 2)
                )
            add(number[near], number[near], (conductance - out) * share / h)
            sinks[near] += (conductance - out) * share / h
            rhs[near] += (conductance - out) * rest / h
            area = np.prod(grid.steps) / h
            outflows[FACES[axis][side]] = (
                near,
                area * (out * (1 - share) + conductance * share),
                area * (out - conductance) * rest,
            )
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_matrix((np.concatenate(entries), places)), rhs, sinks, outflows


def transport(case):
    """With varying coefficients, Robin walls and advection. Also the fluxes."""
    matrix, rhs, sinks, outflows = transport_system(case)
    links, loads, shape, size = matrix.tocoo(), rhs.ravel(), rhs.shape, rhs.size

    def residual(u):
        """From the differences of neighbours, so that a high level costs no digits."""
        cells, added = u[:size], u[size:]
        left = loads - sinks.ravel() * cells - added.sum()
        np.subtract.at(left, links.row, links.data * (u[links.col] - u[links.row]))
        return np.append(left, [-cells.sum()] * len(added))

    if not sinks.any():
        ones = sparse.csr_matrix(np.ones((size, 1)))
        matrix, rhs = sparse.bmat([[matrix, ones], [ones.T, None]]).tocsr(), np.append(rhs, 0)
    factors, u = splu(sparse.csc_matrix(matrix, dtype=float)), np.zeros(rhs.size, np.longdouble)
    for _ in range(6):  # The residual has extra digits, which a high contrast needs.
        u += factors.solve(residual(u).astype(float))
    u = u[:size].reshape(shape)
    fluxes = {name: float((a * u[near] + b).sum()) for name, (near, a, b) in outflows.items()}
    return u.astype(float), fluxes


def poisson(case):
    grid, layout = Grid(case), case["grid"].get("layout", "cell")
    points = grid.centres if layout == "cell" else grid.nodes
    f = on(case.get("source", {}).get("f", 0), points)
    shift = case.get("shift", 0) * sparse.eye(f.size)
    if layout == "cell":
        conditions = [
            None if p else [next(iter(face.items())) for face in pair]
            for pair, p in zip(grid.faces, grid.periodic, strict=True)
        ]
        matrix, lift = grid.laplacian(points, conditions)
        is_singular = not case.get("shift") and not any(
            "dirichlet" in face for pair in grid.faces for face in pair
        )
        return {
            "u": solve_modulo(
                matrix + shift, (f + lift).ravel(), [np.ones(f.size)] * is_singular
            ).reshape(f.shape)
        }

    values, owners = np.zeros(f.shape), np.zeros(f.shape)
    for axis, side in itertools.product(range(grid.ndim), (0, 1)):
        values[layer(axis, side)] += grid.face(
            grid.faces[axis][side]["dirichlet"], points, axis, side
        )
        owners[layer(axis, side)] += 1
    u, inner = (values / np.maximum(owners, 1)).ravel(), owners.ravel() == 0
    if layout == "node":
        matrix, _ = grid.laplacian(points, [None] * grid.ndim)
    else:
        matrix = sum(d.T @ d for d in map(grid.averaged_difference, range(grid.ndim)))
    matrix = (matrix + shift).tocsr()[inner]
    u[inner] = solve(matrix[:, inner], f.ravel()[inner] - matrix @ u)
    return {"u": u.reshape(f.shape)}


def wall_velocity(face, component):
    return face["velocity"][component] if "velocity" in face else 0


def on_nodes(grid, values, axis):
    """The mean of the two cells at each node. On a face, that of the one."""
    pad = [(a == axis, a == axis and not grid.periodic[a]) for a in range(grid.ndim)]
    wide = np.pad(values, np.array(pad, int), "wrap" if grid.periodic[axis] else "edge")
    return (np.delete(wide, 0, axis) + np.delete(wide, -1, axis)) / 2


def staggered_blocks(grid, force, shift, stress):
    """For each component: (shift - Δ, right-hand side, divergence, known values, mask of unknowns).

    The equation of a node on a pressure face is that of its half cell.
    """
    for c in range(grid.ndim):
        points = [grid.nodes[a] if a == c else grid.centres[a] for a in range(grid.ndim)]
        conditions = [
            None
            if a == c
            else [
                ("neumann" if face == "free-slip" else "dirichlet", wall_velocity(face, c))
                for face in pair
            ]
            for a, pair in enumerate(grid.faces)
        ]
        matrix, lift = grid.laplacian(points, conditions)
        known, inner = np.zeros(lift.shape), np.ones(lift.shape, bool)
        along, weights = grid.difference(c), np.ones(lift.shape)
        load = lift + force(c, points)
        for side in () if grid.periodic[c] else (0, 1):
            if "pressure" in grid.faces[c][side]:
                weights[layer(c, side)] = 0.5
                load[layer(c, side)] += (1 - 2 * side) * 2 / grid.steps[c] * stress(c, side)
                continue
            known[layer(c, side)] = grid.face(
                wall_velocity(grid.faces[c][side], c), points, c, side
            )
            inner[layer(c, side)] = False
        normal = grid.along(c, along.T @ along, points)
        others = matrix - normal + sparse.diags(on_nodes(grid, shift, c).ravel())
        matrix = normal + sparse.diags(weights.ravel()) @ others
        yield matrix, weights * load, grid.along(c, along, points), known, inner


def semi_staggered_blocks(grid, force, walls):
    differences = [grid.averaged_difference(axis) for axis in range(grid.ndim)]
    inner = np.pad(np.ones(np.subtract(grid.cells, 1), bool), 1)
    for c in range(grid.ndim):
        known = np.zeros(inner.shape) if walls is None else walls[c] * ~inner
        yield sum(d.T @ d for d in differences), force(c, grid.nodes), differences[c], known, inner


def pressure_kernel(cells, is_semi_staggered):
    """Independent columns: the constant, and what alternates along two axes."""
    vectors = [np.ones(np.prod(cells))]
    signs = [(-1.0) ** np.arange(n) for n in cells]
    if is_semi_staggered and len(cells) == 2:
        vectors.append(np.kron(*signs))
    elif is_semi_staggered:
        for free, n in enumerate(cells):
            for unit in np.eye(n)[: n - (free > 0)]:
                vectors.append(
                    functools.reduce(
                        np.kron, [unit if a == free else s for a, s in enumerate(signs)]
                    )
                )
    return vectors


def stokes_system(case, walls=None):
    """(A, D, momentum's right-hand side, the divergence's, the blocks), on the unknowns."""
    grid, viscosity, source = Grid(case), case.get("viscosity", 1.0), case.get("source", {})

    def force(c, points):
        return on(source.get("force", [0] * 3)[c], points) / viscosity

    g = on(source.get("divergence", 0), grid.centres)

    def stress(axis, side):
        first, second = (g.take([i], axis) for i in [(0, 1), (-1, -2)][side])
        pressure = grid.face(grid.faces[axis][side]["pressure"], grid.centres, axis, side)
        return pressure / viscosity - (1.5 * first - 0.5 * second)

    if case["grid"].get("layout") == "semi-staggered":
        blocks = list(semi_staggered_blocks(grid, force, walls))
    else:
        shift = values_on(case.get("shift", 0), grid.centres) / viscosity
        blocks = list(staggered_blocks(grid, force, shift, stress))
    g = g.ravel()
    laplacians, divergences, loads = [], [], []
    for matrix, load, divergence, known, inner in blocks:
        rows = matrix.tocsr()[inner.ravel()]
        laplacians.append(rows[:, inner.ravel()])
        loads.append(load[inner] - rows @ known.ravel())
        divergences.append(divergence[:, inner.ravel()])
        g = g - divergence @ known.ravel()
    return laplacians, sparse.hstack(divergences), loads, g, blocks


def saddle_point(case, walls=None):
    """(the matrix, its right-hand side, its kernel, what makes the fields of a solution)."""
    laplacians, divergence, loads, g, blocks = stokes_system(case, walls)
    cells, ends = case["grid"]["cells"], np.cumsum([0] + [len(load) for load in loads])
    matrix = sparse.bmat([[sparse.block_diag(laplacians), -divergence.T], [-divergence, None]])
    modes = pressure_kernel(cells, case["grid"].get("layout") == "semi-staggered")
    if any("pressure" in face for face in case["boundary"].values()):
        modes = []
    else:
        g = g - g.mean()
    kernel = [np.concatenate([np.zeros(ends[-1]), mode]) for mode in modes]
    for c, laplacian in enumerate(laplacians):
        is_loose = abs(laplacian.sum(axis=1)).max() < 1e-13 * abs(laplacian).max()
        if is_loose and np.isscalar(case.get("shift", 0)) and not case.get("shift"):
            kernel.append(np.zeros(matrix.shape[0]))
            kernel[-1][ends[c] : ends[c + 1]] = 1

    def fields_of(x):
        fields = {"p": x[ends[-1] :].reshape(cells) * case.get("viscosity", 1.0)}
        for c, (_, _, _, known, inner) in enumerate(blocks):
            fields["uvw"[c]] = known.copy()
            fields["uvw"[c]][inner] = x[ends[c] : ends[c + 1]]
        return fields

    return matrix.tocsr(), np.concatenate([*loads, -g]), kernel, fields_of


def stokes(case, walls=None):
    """All fields. On the semi-staggered layout, `walls` gives each component's boundary nodes."""
    matrix, rhs, kernel, fields_of = saddle_point(case, walls)
    return fields_of(solve_modulo(matrix, rhs, kernel))
