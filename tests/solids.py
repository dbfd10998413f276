"""Random flows among solids, and their equations put together node by node."""

import itertools

import assembled
import evolution
import newton
import numpy as np
from assembled import FACES, Grid
from assemblies import inside
from cases import arrays, axis_kinds, distance, random_function, with_solver
from scipy import optimize, sparse
from scipy.sparse import csgraph

import mpilr


class Ball:
    """As a callable, a shape. Its surface is known to the reference."""

    def __init__(self, centre, radius):
        self.centre, self.radius = np.array(centre), radius

    def depth(self, *x):
        return self.radius**2 - sum((xi - c) ** 2 for xi, c in zip(x, self.centre, strict=True))

    def __call__(self, *x):
        return self.depth(*x) > 0


class SolidFlow:
    """The box's saddle point, less the unknowns that solids hold. Balls come after all else.

    `is_blocked` says that a closed body of fluid has a net inflow, so that there is no solution.
    `is_grazed` says that the way between two points leads in and out of a ball.
    """

    def __init__(self, case):
        self.grid = grid = Grid(case)
        self.is_grazed = False
        regions = list(case["regions"].values())
        self.balls = [r["where"] for r in regions if isinstance(r.get("where"), Ball)]
        self.boxes, drag = np.zeros(grid.cells, bool), np.full(grid.cells, case.get("shift", 0.0))
        for region in regions:
            if "solid" in region or "shift" in region:
                drag[inside(grid, region)] = region.get("shift", case.get("shift", 0.0))
                if not isinstance(region.get("where"), Ball):
                    self.boxes[inside(grid, region)] = region.get("solid", False)
        self.is_solid = self.boxes | self._in_ball(grid.centres)
        self.held = [self._held(c) for c in range(grid.ndim)]
        self.case = case | {"shift": drag, "boundary": self._uncovered(case["boundary"])}
        matrix, self.rhs, _, self._fields_of = assembled.saddle_point(self.case)
        *_, gains, blocks = assembled.stokes_system(self.case)
        self.rhs[-len(gains) :] = -gains
        inner = [block[-1] for block in blocks]
        friction = np.concatenate([self._friction(c)[own] for c, own in enumerate(inner)])
        self.matrix = matrix + sparse.diags(np.append(friction, 0 * gains))
        is_free = np.concatenate([~held[own] for held, own in zip(self.held, inner, strict=True)])
        self._tie_pores(matrix[len(is_free) :, : len(is_free)][:, is_free], gains)
        self.is_free = np.append(is_free, self.has_pressure)

    def _points(self, c):
        return [
            (self.grid.nodes if a == c else self.grid.centres)[a] for a in range(self.grid.ndim)
        ]

    def _in_ball(self, points):
        return sum((assembled.on(ball, points) for ball in self.balls), 0) > 0

    def _held(self, c):
        held = (assembled.on_nodes(self.grid, self.boxes * 1.0, c) > 0) | self._in_ball(
            self._points(c)
        )
        # A solid cell whose two faces are both free holds them.
        cells = np.arange(self.grid.cells[c])
        is_open = ~held & (assembled.on_nodes(self.grid, self.is_solid * 1.0, c) == 0)
        for offset in np.linspace(-0.5, 0.5, 9) * self.grid.steps[c]:
            points = [x + offset if a == c else x for a, x in enumerate(self._points(c))]
            self.is_grazed |= bool((self._in_ball(points) & is_open).any())
        is_split = self.is_solid & ~held.take(cells, c) & ~held.take(cells + 1, c, mode="wrap")
        return held | (assembled.on_nodes(self.grid, is_split * 1.0, c) > 0)

    def _uncovered(self, faces):
        faces = dict(faces)
        for c, side in itertools.product(range(self.grid.ndim), (0, 1)):
            if "velocity" in (face := faces[FACES[c][side]]):
                given, is_open = list(face["velocity"]), ~self.held[c].take([-side], c)
                given[c] = _times(given[c], is_open)
                faces[FACES[c][side]] = {"velocity": given}
        return faces

    def _friction(self, c):
        grid, held, points = self.grid, self.held[c], self._points(c)
        friction = np.zeros(held.shape)
        for node in map(tuple, np.argwhere(~held)):
            for a, step in itertools.product(range(grid.ndim), (-1, 1)):
                other = list(node)
                other[a] = (node[a] + step) % held.shape[a] if grid.periodic[a] else node[a] + step
                if 0 <= other[a] < held.shape[a] and held[tuple(other)]:
                    start = np.array([x[i] for x, i in zip(points, node, strict=True)])
                    way = step * grid.steps[a] * np.eye(grid.ndim)[a]
                    is_box = assembled.on_nodes(grid, self.boxes * 1.0, c)[tuple(other)] > 0
                    share = self._share(start, way, 0.5 if is_box and a != c else 1.0)
                    is_half = a != c and not grid.periodic[c] and node[c] in (0, grid.cells[c])
                    friction[node] += (1 / share - 1) / grid.steps[a] ** 2 / (2 if is_half else 1)
        return friction

    def _share(self, start, way, most):
        """Of the way to the nearest wall."""
        for ball in self.balls:
            nearest = np.clip((ball.centre - start) @ way / (way @ way), 0, most)
            self.is_grazed |= bool(ball(*(start + nearest * way)) > ball(*(start + most * way)))
            if ball(*(start + most * way)):
                most = optimize.brentq(
                    lambda t, b=ball: b.depth(*(start + t * way)), 0, most, xtol=1e-14
                )
        return max(most, 1e-3)

    def _tie_pores(self, divergence, gains):
        """The pressure is zero in the dry cells, and in one cell of each closed body."""
        pattern = (abs(divergence) > 0).astype(int)
        self.bodies = csgraph.connected_components(pattern @ pattern.T, directed=False)[1]
        outlets = pattern @ (np.ravel(pattern.sum(axis=0)) == 1)
        self.is_closed = np.bincount(self.bodies, outlets) == 0
        net = np.bincount(self.bodies, gains)[self.is_closed]
        self.is_blocked = np.abs(net).max(initial=0) > 1e-9 * np.abs(gains).sum()
        self.has_pressure = np.ones(len(gains), bool)
        self.has_pressure[np.unique(self.bodies, return_index=True)[1][self.is_closed]] = False

    def fields(self, free):
        whole = np.zeros(len(self.rhs))
        whole[self.is_free] = free
        fields, counts = self._fields_of(whole), ~self.is_solid.ravel()
        p = fields["p"].ravel()
        means = np.bincount(self.bodies, p * counts) / np.maximum(
            np.bincount(self.bodies, counts), 1
        )
        p = (p - (means * self.is_closed)[self.bodies]) * counts
        return fields | {"p": p.reshape(self.grid.cells)}

    def system(self):
        return self.matrix.tocsr()[self.is_free][:, self.is_free], self.rhs[self.is_free]

    def solved(self, density=0.0):
        (matrix, rhs), cells = self.system(), np.prod(self.grid.cells)
        x, momentum = assembled.solve(matrix, rhs), newton.Momentum(self.case)
        for inertia in np.linspace(0, density / self.case["viscosity"], 13)[1:] if density else []:
            for _ in range(1 if inertia < density / self.case["viscosity"] else 6):
                values, jacobian = momentum(self.fields(x), np.zeros(self.grid.cells))
                wide = sparse.block_diag([jacobian, sparse.csr_matrix((cells, cells))]).tocsr()
                left = rhs - matrix @ x - inertia * np.append(values, np.zeros(cells))[self.is_free]
                x += assembled.solve(matrix + inertia * wide[self.is_free][:, self.is_free], left)
        return self.fields(x)


def _times(value, mask):
    return lambda *x: (value(*x) if callable(value) else value) * mask.reshape(x[0].shape)


def _random_faces(random, box):
    pairs = axis_kinds("velocity", "pressure", "free-slip")
    kinds = [pairs[i] for i in random.integers(len(pairs), size=len(box))]
    has_outlet, faces = any("pressure" in pair for pair in kinds), {}
    for axis, side in itertools.product(range(len(box)), (0, 1)):
        face = kinds[axis][side]
        if face == "velocity":
            moves = [c != axis or has_outlet for c in range(len(box))]
            face = {face: [random_function(random, box) if own else 0 for own in moves]}
        elif face == "pressure":
            face = {face: random_function(random, box)}
        faces[FACES[axis][side]] = face
    return faces


def random_solids(random, cells, kind):
    """`kind` is "boxes", "balls" or "image". Boxes may be thin, hollow, or reach the walls."""
    box = [[-0.5, 1.0], [0.0, 0.8], [1.0, 2.2]][: len(cells)]
    low, high = np.transpose(box)
    steps, regions = (high - low) / cells, {}

    def some_cells(most_share):
        widths = random.integers(1, np.maximum(np.multiply(cells, most_share), 2))
        first = np.clip(random.integers(-1, np.add(cells, 2) - widths), 0, cells - widths)
        return np.transpose([low + first * steps, low + (first + widths) * steps]).tolist()

    if random.random() < 0.3:
        regions["porous"] = {"box": some_cells(0.6), "shift": 10 ** random.uniform(0, 4)}
    if kind == "image":
        regions["rock"] = {"where": random.random(cells) < random.uniform(0.1, 0.5), "solid": True}
    for number in range(random.integers(kind == "boxes", 4) if kind != "image" else 0):
        regions[f"box {number}"] = {"box": some_cells(0.7), "solid": number != 2}
    for number in range(random.integers(1, 3) if kind == "balls" else 0):
        radius = random.uniform(0.2, 0.3)
        margin = radius + 1.5 * steps
        centre = random.uniform(*np.sort([low + margin, high - margin], axis=0))
        regions[f"ball {number}"] = {"where": Ball(centre, radius), "solid": True}
    return {
        "equation": "stokes",
        "viscosity": 0.7,
        "grid": {"cells": list(cells), "box": box},
        "regions": regions,
        "source": {"force": [random_function(random, box) for _ in cells]},
        "boundary": _random_faces(random, box),
    }


def sound_solids(random, least_cells, most_cells, kind):
    """(a case in which each region keeps some cells, and no flow is blocked; its reference)."""
    while True:
        case = random_solids(random, random.integers(least_cells, most_cells).tolist(), kind)
        grid, taken = Grid(case), False
        for region in reversed(case["regions"].values()):
            if not (inside(grid, region) & ~np.array(taken)).any():
                break
            taken = taken | inside(grid, region)
        else:
            reference = SolidFlow(case)
            if not (reference.is_blocked or reference.is_grazed):
                return case, reference


def solids_miss(seed, kind, most_cells=(36, 12), **solver):
    """A random flow's error, over the tolerance; and its solution."""
    random = np.random.default_rng(seed)
    ndim, tolerance = 2 + (seed % 4 == 3), random.choice([1e-3, 1e-6, 1e-8])
    most = most_cells[ndim - 2]
    case, reference = sound_solids(
        random, [2 * most // 3 if kind == "balls" else 4] * ndim, most, kind
    )
    exact = reference.solved()
    if reynolds := min(random.choice([0, 0, 3, 15]), min(case["grid"]["cells"])):
        speed = max(np.abs(exact[name]).max() for name in exact if name != "p")
        case |= {"equation": "navier-stokes", "density": reynolds * case["viscosity"] / speed}
        exact = reference.solved(case["density"])
    solution = mpilr.solve(with_solver(case, tolerance=tolerance, **solver))
    return distance(arrays(solution), exact) / tolerance, solution


def start_up_miss(seed, kind, most_cells=(20, 8), **solver):
    """The same for Stokes's flow from a random start, against the matrix exponential."""
    random = np.random.default_rng(seed)
    ndim = 2 + (seed % 4 == 3)
    most = most_cells[ndim - 2]
    case, reference = sound_solids(random, [2 * most // 3] * ndim, most, kind)
    case["initial"] = {
        "velocity": [random_function(random, case["grid"]["box"]), *[0] * (ndim - 1)]
    }
    time = evolution.timing(random, 10 ** random.uniform(-2.5, -1))
    solution = mpilr.solve(case | {"time": time, "solver": solver})
    mass, *_, start = evolution.flow_system(reference.case | {"initial": case["initial"]})
    mass, start, errors = mass[reference.is_free], start[reference.is_free], []
    first = arrays(solution.snapshot(0))
    for t in solution.times[1:]:
        exact = reference.fields(evolution.exponential(mass, *reference.system(), start, t))
        found = arrays(solution.snapshot(t))
        pressure = np.linalg.norm(found.pop("p") - exact["p"]) / np.linalg.norm(exact["p"])
        missed, change, variation = np.linalg.norm(
            [
                [
                    np.linalg.norm(exact[name] - x)
                    for x in (found[name], first[name], exact[name].mean())
                ]
                for name in found
            ],
            axis=0,
        )
        errors += [pressure, missed / max(change, variation)]
    return max(errors) / time["tolerance"], solution
