"""Navier–Stokes by Newton's method on assembled sparse systems, with no code of mpilr's."""

import itertools

import assembled
import numpy as np
import scipy.sparse as sparse
from assembled import Grid, layer, wall_velocity


class Momentum:
    """`∇·(u u) - u divergence` in the cell of each unknown, from the fluxes through its sides."""

    def __init__(self, case):
        self.grid = grid = Grid(case)
        axes, blocks = range(grid.ndim), assembled.stokes_system(case)[-1]
        self.points = [[(grid.nodes if a == c else grid.centres)[a] for a in axes] for c in axes]
        starts = np.cumsum([0] + [known.size for *_, known, _ in blocks])
        self.picks = [
            sparse.eye(starts[-1]).tocsr()[slice(*pair)] for pair in itertools.pairwise(starts)
        ]
        self.is_unknown = np.concatenate([inner.ravel() for *_, inner in blocks])
        # The divergence as it was balanced, which is that of any solution.
        self.divergence = sum(b[2] @ pick for b, pick in zip(blocks, self.picks, strict=True))
        self.sides = {(c, a): self.on_sides(c, a) for c in axes for a in axes}

    def is_open(self, axis, side):
        return not self.grid.periodic[axis] and "pressure" in self.grid.faces[axis][side]

    def on_sides(self, c, a):
        """(a matrix and an offset for component c on the sides across a; the net outflow)."""
        grid, points, h = self.grid, self.points[c], self.grid.steps[a]
        if a == c:
            mean, net = grid.difference(c, 1.0), -grid.difference(c).T
            if not grid.periodic[c]:
                ends = sparse.eye(len(points[c])).tocsr()[[0, -1]]
                mean = sparse.vstack([mean, ends])
                net = sparse.hstack([net, ends.T @ sparse.diags([-1 / h, 1 / h])])
            return grid.along(c, mean, points) @ self.picks[c], 0.0, grid.along(c, net, points)
        mean = grid.difference(a, 1.0).T.tolil()
        given = np.zeros([len(grid.nodes[k] if k == a else x) for k, x in enumerate(points)])
        for side in () if grid.periodic[a] else (0, 1):
            mean[-side] = 0.0
            given[layer(a, side)] = grid.face(
                wall_velocity(grid.faces[a][side], c), points, a, side
            )
        net = grid.along(a, grid.difference(a), points)
        return grid.along(a, mean, points) @ self.picks[c], given.ravel(), net

    def __call__(self, fields, divergence):
        """(its values, their Jacobian)."""
        grid, velocity = (
            self.grid,
            np.concatenate([fields[n].ravel() for n in "uvw"[: len(self.picks)]]),
        )
        values, rows = [], []
        for c, pick in enumerate(self.picks):
            source = assembled.on_nodes(grid, divergence, c)
            for side in (0, 1):
                source[layer(c, side)] /= 1 + self.is_open(c, side)
            row = -sparse.diags(source.ravel()) @ pick
            value = row @ velocity
            for a in range(grid.ndim):
                (own, given, net), (other, other_given, _) = self.sides[c, a], self.sides[a, c]
                carried, carrier = own @ velocity + given, other @ velocity + other_given
                value += net @ (carried * carrier)
                row += net @ (sparse.diags(carrier) @ own + sparse.diags(carried) @ other)
            values.append(value)
            rows.append(row)
        jacobian = sparse.vstack(rows).tocsr()[self.is_unknown][:, self.is_unknown]
        return np.concatenate(values)[self.is_unknown], jacobian


def navier_stokes(case, stages=4):
    """From Stokes's flow, with the density raised in equal stages."""
    matrix, rhs, kernel, fields_of = assembled.saddle_point(case)
    x, momentum = assembled.solve_modulo(matrix, rhs, kernel), Momentum(case)
    cells, start = case["grid"]["cells"], fields_of(x)
    velocity = np.concatenate([start[name].ravel() for name in "uvw"[: len(cells)]])
    divergence, count = (momentum.divergence @ velocity).reshape(cells), np.prod(cells)
    density = case.get("density", case["equation"] != "stokes") / case.get("viscosity", 1.0)
    for inertia in np.linspace(0, density, stages + 1)[1:] if density else []:
        for _ in range(20):
            values, jacobian = momentum(fields_of(x), divergence)
            residual = rhs - matrix @ x - inertia * np.append(values, np.zeros(count))
            wide = sparse.block_diag([jacobian, sparse.csr_matrix((count, count))])
            step = assembled.solve_modulo(matrix + inertia * wide, residual, kernel)
            x += step
            if np.linalg.norm(step) < (1e-8 if inertia == density else 1e-2) * np.linalg.norm(x):
                break
        else:
            raise ArithmeticError("Newton's method does not converge")
    return fields_of(x)
