"""A loop of your own round `StokesSolver`, with products and derivatives of low-rank fields.

It steps the Navier-Stokes equations. A case with a table [time] does that sooner, and controls its
error: see cavity-start.toml. Run this as `mpiexec -n 2 python unsteady.py`.
"""

import numpy as np

import mpilr


def advance(solver, step, u, v):
    """One step: viscosity and pressure are implicit, and the advection is explicit."""
    advect_u = u * u.derivative("x").on(u) + v.on(u) * u.derivative("y").on(u)
    advect_v = u.on(v) * v.derivative("x").on(v) + v * v.derivative("y").on(v)
    flow = solver.solve([u / step - advect_u, v / step - advect_v])
    return flow["u"], flow["v"]


def taylor_green(cells=256, viscosity=0.1, step=0.01, steps=20):
    """The rate at which the vortex decays; it should be twice the viscosity."""
    box, faces = [[0, 2 * np.pi]] * 2, {"default": "periodic"}
    solver = mpilr.StokesSolver(
        [cells] * 2, box=box, boundary=faces, viscosity=viscosity, shift=1 / step
    )
    u, v = solver.sample("sin(x) * cos(y)", "u"), solver.sample("-cos(x) * sin(y)", "v")
    first = u.norm()
    for _ in range(steps):
        u, v = advance(solver, step, u, v)
    return np.log(first / u.norm()) / (steps * step)


def cavity(cells=512, reynolds=100, step=0.1, steps=150):
    """Starts from rest, and yields the velocity and its rate of change after each step."""
    faces = {"ymax": {"velocity": [1, 0]}}
    solver = mpilr.StokesSolver([cells] * 2, boundary=faces, viscosity=1 / reynolds, shift=1 / step)
    u, v = solver.sample(0, "u"), solver.sample(0, "v")
    for _ in range(steps):
        before, (u, v) = u, advance(solver, step, u, v)
        yield u, v, (u - before).norm() / (step * u.norm())


if __name__ == "__main__":
    rate = taylor_green()
    for u, v, change in cavity():  # noqa: B007
        pass
    mpilr.save("unsteady.h5", {"u": u, "v": v}, overwrite=True)
    print(f"decay rate {rate:.4f}; the cavity changes by {change:.1e}, u = {u.at(0.5, 0.5):.4f}")
