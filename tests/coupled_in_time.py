"""A flow with its heat in time: the equations of `coupled`, integrated by SciPy.

The pressure is projected out. A flow with no density is solved for at every moment.
"""

import re

import numpy as np
from coupled import Coupled, evaluated
from scipy.integrate import solve_ivp

import mpilr


def at(case, time):
    """With a number for `t` in every formula."""
    if isinstance(case, dict):
        return {key: at(value, time) for key, value in case.items()}
    if isinstance(case, list):
        return [at(value, time) for value in case]
    return re.sub(r"\bt\b", f"({float(time)!r})", case) if isinstance(case, str) else case


class Evolution:
    """The flow across the walls must not change, and the initial velocity must fit it."""

    def __init__(self, case, start):
        self.case, self.first = case, Coupled(at(case, 0))
        first, self.density = self.first, case.get("density", 1.0)
        self.state = np.where(first.is_free, first.joined(start), first.given)
        kinds = first.joined({name: np.full(shape, name) for name, shape in first.shapes.items()})
        self.kinds = kinds[first.is_free]
        self.is_moving = self.kinds != "p" if self.density else self.kinds == "T"
        self.is_pressure = self.kinds == "p"
        masses = {name: np.full(shape, float(self.density)) for name, shape in first.shapes.items()}
        masses |= {"T": first.heat.capacity} if first.heat else {}
        self.projector = np.diag(1 / first.joined(masses)[first.is_free][self.is_moving])
        if self.density:
            matrix = first.jacobian(self.state + 1e-3).toarray()
            gradient = matrix[self.is_moving][:, self.is_pressure]
            divergence = matrix[self.is_pressure][:, self.is_moving]
            inverse = np.linalg.pinv(divergence @ gradient, rcond=1e-10)
            self.projector -= gradient @ inverse @ divergence @ self.projector

    def completed(self, time, moving):
        """(the equations at that time, the whole state)."""
        is_steady = at(self.case, time) == self.case
        problem = self.first if is_steady else Coupled(at(self.case, time))
        state, places = (
            np.where(problem.is_free, self.state, problem.given),
            np.flatnonzero(problem.is_free),
        )
        state[places[self.is_moving]] = moving
        rest = ~self.is_moving
        for _ in range(0 if self.density else 30):
            matrix = problem.jacobian(state)[rest][:, rest].toarray()
            change = np.linalg.solve(matrix, problem.residual(state)[rest])
            state[places[rest]] -= change
            is_linear = not problem.flow.follows_shear
            if is_linear or np.linalg.norm(change) < 1e-7 * np.linalg.norm(state):
                break
        self.state = state
        return problem, state

    def slope(self, time, moving):
        problem, state = self.completed(time, moving)
        return -self.projector @ problem.residual(state)[self.is_moving]

    def jacobian(self, time, moving):
        problem, state = self.completed(time, moving)
        return -self.projector @ problem.jacobian(state)[self.is_moving][:, self.is_moving]

    def fields(self, times, accuracy):
        start = self.state[self.first.is_free][self.is_moving]
        found = solve_ivp(
            *(self.slope, (0, times[-1]), start, "LSODA", times),
            jac=self.jacobian,
            rtol=accuracy,
            atol=accuracy,
        )
        assert found.success
        return [self.first.split(self.completed(*x)[1]) for x in zip(times, found.y.T, strict=True)]


def miss(case):
    """(the largest error of a snapshot's velocity or `T`, over the tolerance; the solution)."""
    solution, tolerance = mpilr.solve(case), case["time"]["tolerance"]
    reference, times = Coupled(at(case, 0)), list(solution.times[1:])
    start = {name: solution.snapshot(0)[name][...] for name in reference.shapes}
    if reference.heat:
        start["T"] = evaluated(case.get("initial", {}).get("T", 0), reference.grid.centres)
    errors = []
    for time, exact in zip(
        times, Evolution(case, start).fields(times, tolerance / 300), strict=True
    ):
        found = {name: solution.snapshot(time)[name][...] for name in exact}
        errors += [x for name, x in reference.errors(found, exact).items() if name != "p"]
    return max(errors) / tolerance, solution
